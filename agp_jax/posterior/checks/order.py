"""A check for rows in time order, since any two drifting series seem to explain each other."""

import numpy as np

from agp_jax.model.rows import predictor_blocks
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.prediction.left_out import left_out
from agp_jax.posterior.selection.inclusion import probabilities
from agp_jax.tables.messages import listing

# A series drifts if its autocorrelation is above this, halfway from noise to a random walk.
_DRIFTING = 0.5
# With independent noise, a mean of two neighbours has 1.5 times the noise variance as its error.
_AS_GOOD = 1.1


def drift(fit: Fit) -> list[str]:
    """A caution, if the fit leans on drifting predictors and the noise drifts too."""
    model, is_inlier = fit.host.model, fit.is_inlier
    y = model.y[is_inlier]
    is_sorted = (np.diff(y) >= 0).all() or (np.diff(y) <= 0).all()
    fewest_rows, n_draws = 20, 8
    if len(y) < fewest_rows or is_sorted or not (suspects := _suspects(fit)).size:
        return []
    predicted = left_out(fit, n_draws).mean()[is_inlier]
    slope, level = np.polyfit(predicted, y, 1) if np.ptp(predicted) else (0, y.mean())
    errors, from_neighbours = y - level - slope * predicted, np.diff(y, 2) / 2
    # The errors' autocorrelation must be large, and 3.3 standard errors (p = 0.001) from 0.
    limit = max(0.3, 3.3 / len(y) ** 0.5)
    # A flexible fit can follow the drift itself, and leave errors that look independent.
    follows = _lag_one(y) > _DRIFTING and from_neighbours.var() < _AS_GOOD * errors.var()
    if not follows and (_lag_one(errors) < limit or 4 * errors.var() < from_neighbours.var()):
        return []
    named = listing(fit.names(suspects[:5]))
    return [
        f"The rows' order matters: {fit.response.name!r} drifts from row to row, as in time, along "
        f"with {named}. Series that drift seem related even when they are not, so do not trust "
        "the selection or the intervals. Fit the changes from row to row, or if the rows come in "
        "groups, give each group its own intercept (`random_intercepts`)."
    ]


def _suspects(fit: Fit) -> np.ndarray:
    """The drifting predictors that the fit may lean on, the most probable first."""
    model, chances = fit.host.model, probabilities(fit)
    has_dense = np.mean([fit.scales(t).any(axis=-1).mean() for t in model.terms if t.is_dense] or 0)
    used = np.flatnonzero(chances > 0.5)
    if not len(used) and has_dense > 0.25:
        used = np.arange(model.n_predictors)[next(iter(predictor_blocks(*model.rows.x.shape)))]
    used = used[np.argsort(-chances[used], kind="stable")]
    return used[_lag_one(model.rows.x[used].astype(float)) > _DRIFTING]


def _lag_one(values: np.ndarray) -> np.ndarray:
    """The autocorrelation at a lag of one row, along the last axis."""
    centred = values - values.mean(axis=-1, keepdims=True)
    return (centred[..., 1:] * centred[..., :-1]).sum(-1) / (centred**2).sum(-1).clip(1e-300)
