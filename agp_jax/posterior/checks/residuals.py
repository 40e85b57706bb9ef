"""What the residuals show: wild rows, and noise that varies with the fit."""

import math

import numpy as np
import pandas as pd

from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.prediction.pointwise import leave_one_out, left_out

_DRAWS = 8
_FEWEST_ROWS = 30
_LEAST_Z = 3.3  # one fit in a thousand, where the noise is even
_LEAST_RATIO = 1.5


def wild_rows(fit: Fit, threshold: float = 0.5) -> np.ndarray:
    """Positions, the most probable first."""
    chances = fit.wild_chance
    return np.argsort(-chances, kind="stable")[: np.count_nonzero(chances > threshold)]


def outlier_table(fit: Fit, threshold: float) -> pd.DataFrame:
    if not 0 <= threshold < 1:
        raise ValueError(f"threshold must be at least 0 and below 1, not {threshold!r}.")
    rows, observed, expected = wild_rows(fit, threshold), np.zeros(0), np.zeros(0)
    if len(rows):
        observed, expected = leave_one_out(fit, 0.95)[["observed", "predicted"]].to_numpy()[rows].T
    columns = {
        "probability": fit.wild_chance[rows],
        "observed": observed,
        "expected": expected,
    }
    return pd.DataFrame({"row": fit.rows[rows], **columns})


def uneven_noise(fit: Fit) -> list[str]:
    """A note, if the size of the standardised leave-one-out errors follows the predictions."""
    model, tame = fit.model, fit.wild_chance <= 0.5
    n = int(tame.sum())
    # With f level, a row's prediction falls as its own response rises, and says nothing else.
    if model.outcome.has_latent or n < _FEWEST_ROWS or not _mostly_has_signal(fit):
        return []
    mixture = left_out(fit, _DRAWS)
    errors = np.abs(np.asarray(model.y) - mixture.mean()) / mixture.sd()
    errors = errors[tame][np.argsort(mixture.mean()[tame], kind="stable")]
    low, high = errors[: n // 3].mean(), errors[-(n // 3) :].mean()
    if not max(low, high) > _LEAST_RATIO * min(low, high) > 0:
        return []
    if abs(np.corrcoef(np.arange(n), pd.Series(errors).rank())[0, 1]) * math.sqrt(n) < _LEAST_Z:
        return []
    noisy, quiet = ("highest", "lowest") if high > low else ("lowest", "highest")
    still = ", even after the transform" if fit.response.transform else ""
    return [
        f"The noise varies with the fit{still}: errors are {max(low / high, high / low):.1f} times "
        f"as large in the third of the rows with the {noisy} predictions as in the {quiet}. "
        "Intervals are too narrow for the former and too wide for the latter, and a predictor of "
        "little importance may be selected only because it fits the noisiest rows. If you know "
        "each row's precision, pass it as sample_weight."
    ]


def _mostly_has_signal(fit: Fit) -> bool:
    is_on = fit.pooled.counts["components"] > 0
    for term in fit.model.terms:
        if term.is_dense and term.name in fit.pooled.scales:
            is_on = is_on | fit.scales(term).any(axis=-1)
    return len(fit.model.rows.covariates) > 0 or is_on.mean() > 0.5
