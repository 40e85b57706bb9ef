"""The change in the mean response when some predictors move together, and the rest stay."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from agp_jax.model.averaging import Kernel, Points
from agp_jax.posterior.draws.ensemble import Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects import settings
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.prediction.units import is_curved, mean_response

_MOST_ROWS = 512
_STEP = 1e-4


def contrast(fit: Fit, a: Mapping[Any, Any], b: Mapping[Any, Any], level: float) -> pd.Series:
    return _changes(fit, settings.from_values(fit, a, b), level).iloc[0].rename(None)


def overall_effect(
    fit: Fit, columns: Any, quantiles: Sequence[float], level: float
) -> pd.DataFrame:
    table = _changes(fit, settings.from_quantiles(fit, columns, [0.5, *quantiles]), level)
    return table.set_axis(pd.Index(quantiles, float, name="quantile"))


def _changes(fit: Fit, moved: settings.Settings, level: float) -> pd.DataFrame:
    """From the first setting to each of the others."""
    rows, size = fit.host.spread(_MOST_ROWS), len(next(iter(moved.values())))
    if is_curved(fit):
        mixture = _along_tangents(fit, Points(rows, moved), size)
    else:
        weights = np.full((size, rows.size), fit.response.scale / rows.size)
        points = Points(rows, moved, weights=weights)
        mixture = fit.ensemble.functionals(size - 1, moved, lambda k: _differences(fit, k, points))
    values = np.c_[mixture.mean(), mixture.interval(level)]
    return pd.DataFrame(values, columns=["effect", "lower", "upper"])


def _differences(fit: Fit, kernel: Kernel, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """Of each point less the first: covariances with the anchors, and variances."""
    cross, among = (kernel.between(points, other) for other in (fit.ensemble.anchors, points))
    return cross[1:] - cross[0], among.diagonal()[1:] - 2 * among[0, 1:] + among[0, 0]


def _along_tangents(fit: Fit, points: Points, size: int) -> Mixture:
    """Under a transform each row counts by its slope, so even what does not move has a part."""
    ensemble, rows = fit.ensemble, fit.host.spread(_MOST_ROWS)
    _, members, shared = ensemble.shared(ensemble.few)
    fitted = np.zeros((len(members), size, rows.size))
    for kernel, owners, _, loads in shared:
        fitted[owners] += kernel.sums(points, ensemble.anchors, loads)
    by_draw = {member.draw: f for member, f in zip(members, fitted, strict=True)}

    def moments(member: Member) -> tuple[np.ndarray, np.ndarray]:
        groups = (ensemble.group_effects(member, t) for t in ensemble.model.terms if t.blocks)
        f = by_draw[member.draw] + sum(each[rows.index] for each in groups)
        sigma = np.sqrt(ensemble.noise_variance(member.given.quadratic))
        low, high = (mean_response(fit, f + step, sigma) for step in (-_STEP, _STEP))
        weighted = Points(rows, points.values, weights=(high - low) / (2 * _STEP * rows.size))
        cross, prior = np.zeros((size - 1, len(ensemble.model.anchors))), np.zeros(size - 1)
        for kernel, variance in member.parts.items():
            if not ensemble.term_of[kernel].blocks:
                against, own = _differences(fit, kernel, weighted)
                cross, prior = cross + variance * against, prior + variance * own
        means = (high + low).mean(axis=1) / 2
        return means[1:] - means[0], ensemble.moments(member, cross, prior)[1]

    return ensemble.mixture(moments)
