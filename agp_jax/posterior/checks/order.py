"""Rows that are in time order. Any two drifting series seem to explain each other."""

import numpy as np

from agp_jax.model.rows import predictor_blocks
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.prediction.left_out import left_out
from agp_jax.posterior.selection.inclusion import probabilities

_FEWEST_ROWS, _DRAWS, _NAMED = 20, 8, 5
_DRIFTING = 0.5  # the correlation of a series with itself one row later
_LEAST_Z, _LEAST_CORRELATION = 3.3, 0.3
# With independent noise, a mean of two neighbours has 1.5 times the noise variance as its error.
_AS_GOOD = 1.1


def drift(fit: Fit) -> list[str]:
    """A caution, if the fit leans on drifting predictors and the noise drifts too."""
    model, is_inlier = fit.host.model, fit.wild_chance <= 0.5
    y = model.y[is_inlier]
    is_sorted = (np.diff(y) >= 0).all() or (np.diff(y) <= 0).all()
    if len(y) < _FEWEST_ROWS or is_sorted or not (suspects := _suspects(fit)).size:
        return []
    predicted = left_out(fit, _DRAWS).mean()[is_inlier]
    slope, level = np.polyfit(predicted, y, 1) if np.ptp(predicted) else (0, y.mean())
    errors, from_neighbours = y - level - slope * predicted, np.diff(y, 2) / 2
    limit = max(_LEAST_CORRELATION, _LEAST_Z / len(y) ** 0.5)
    # A flexible fit can follow the drift itself, and leave errors that look independent.
    follows = _persistence(y) > _DRIFTING and from_neighbours.var() < _AS_GOOD * errors.var()
    if not follows and (_persistence(errors) < limit or 4 * errors.var() < from_neighbours.var()):
        return []
    named = ", ".join(map(repr, fit.names(suspects[:_NAMED])))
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
    return used[_persistence(model.rows.x[used].astype(float)) > _DRIFTING]


def _persistence(values: np.ndarray) -> np.ndarray:
    """The autocorrelation at a lag of one row, along the last axis."""
    centred = values - values.mean(axis=-1, keepdims=True)
    return (centred[..., 1:] * centred[..., :-1]).sum(-1) / (centred**2).sum(-1).clip(1e-300)
