"""Monte Carlo errors: how far the answers would move if the chains were run again."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from agp_jax.posterior.checks.convergence import FEWEST_DRAWS
from agp_jax.posterior.draws.ensemble import Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.pooled import standard_error

# Two runs differ by √2 errors. They are to agree within 0.2 predictive sd, and 0.5 in probability.
_PREDICTIONS, _INCLUSION = 0.1, 0.15


def precision_table(fit: Fit) -> pd.DataFrame:
    """Each answer's Monte Carlo error and its limit. Errors are NaN if the draws are too few."""
    rows = {"predictions": (np.nan, _PREDICTIONS), "inclusion": (np.nan, _INCLUSION)}
    if fit.pooled.n_kept >= FEWEST_DRAWS:
        errors = fit.pooled.inclusion["mc_error"].to_numpy()
        rows["predictions"] = _prediction_error(fit), _PREDICTIONS
        rows["inclusion"] = errors.max(initial=0.0), _INCLUSION
        if fit.model.outcome.learns_noise:
            log_sd = np.log(fit.pooled.by_chain(fit.pooled.noise_variance)) / 2
            # σ may be off by 7%, or where it is in much doubt, by 0.3 of its posterior sd.
            limit = max(0.07, 0.3 * log_sd.std())
            rows["noise_sd"] = float(_error(log_sd[..., None])[0]), limit
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["mc_error", "limit"])
    return table.rename_axis("answer")


def _prediction_error(fit: Fit) -> float:
    """The Monte Carlo error of leave-one-out predictions, in predictive sds."""
    ensemble, noise = fit.ensemble, fit.host.model.noise.ordinary

    def left_out(member: Member) -> np.ndarray:
        given = member.given
        own = np.maximum(1 / given.precision - member.noise, 0) + noise
        centres = member.response - given.solved / given.precision
        if not fit.model.outcome.learns_noise:  # the chances of classes depend on this ratio alone
            return np.stack([centres / np.sqrt(own), np.ones_like(own)])
        return np.stack([centres, ensemble.noise_variance(given.quadratic) * own])

    centres, variances = np.moveaxis(ensemble.by_chain(left_out), 2, 0)
    total = variances.mean(axis=(0, 1)) + centres.var(axis=(0, 1))
    if fit.model.binary:
        # Far from the boundary f may wander and move no chance. At even odds the measures agree.
        centres = ndtr(centres)
        total = (
            2 / np.pi * (centres.mean(axis=(0, 1)) * (1 - centres).mean(axis=(0, 1))).clip(1e-12)
        )
    return float(np.sqrt(np.mean(_error(centres) ** 2 / total)))


def _error(values: np.ndarray) -> np.ndarray:
    """(m,) standard errors of the means of (chain, draw, m) values. Half chains show a drift."""
    halves = [part.mean(axis=1) for part in np.array_split(values, 2, axis=1)]
    return np.fmax(*(standard_error(m.T) for m in (values.mean(axis=1), np.concatenate(halves))))
