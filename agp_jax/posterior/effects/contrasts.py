"""The change in the mean response when some predictors move together, and the rest stay."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from agp_jax.model.averaging import Kernel, Points
from agp_jax.model.rows import Rows
from agp_jax.posterior.draws.ensemble import Member, reading
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.unseen import band
from agp_jax.posterior.effects.values import (
    AVERAGED_ROWS,
    Moved,
    encoded_setting,
    in_order,
    shown_values,
)
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.prediction.units import fitted_values, is_curved, mean_response
from agp_jax.tables.kinds import ByColumn, Names

# The step of a central difference in f, whose scale is about 1. The error is about its square.
_STEP = 1e-4


def contrast(fit: Fit, moved: Moved, level: float) -> pd.Series:
    return _changes(fit, moved, level).iloc[0].rename(None)


def change_band(fit: Fit, rows: Rows, moved: Moved, level: float) -> np.ndarray:
    """(2,) the band of a change in f, averaged over some rows."""
    points = Points(rows, moved, weights=np.full((2, rows.size), 1 / rows.size))
    covariances = functools.partial(differences, fit, points=points)
    mixture = fit.ensemble.functionals(1, reading(moved, covariances))
    return band(fit, mixture, [(j,) for j in moved], covariances, level)[0]


def overall_effect(
    fit: Fit, columns: Names, quantiles: Sequence[float], level: float
) -> pd.DataFrame:
    moved = _from_quantiles(fit, columns, [0.5, *quantiles])
    if set(quantiles) != {0.5} and not any(map(np.ptp, moved.values())):
        raise ValueError(
            f"{' and '.join(map(repr, fit.names(moved)))} would stay at the median at every one of "
            "these quantiles, so there is no change to give. Use single_effects or contrast."
        )
    return _changes(fit, moved, level).set_axis(pd.Index(quantiles, float, name="quantile"))


def single_effects(fit: Fit, columns: Names, level: float) -> pd.DataFrame:
    quantiles = 0.25, 0.5, 0.75
    quartiles, rows, compared = _from_quantiles(fit, columns, quantiles), [], {}
    for j, own in quartiles.items():
        ends = compared_values(fit, j, own)
        compared[fit.encoder.names[j]] = tuple(shown_values(fit, j, ends).tolist())
        for place, quantile in enumerate(quantiles):
            held = {other: values[[place, place]] for other, values in quartiles.items()}
            change = _changes(fit, held | {j: ends}, level).iloc[0]
            rows.append((fit.encoder.names[j], quantile, *change))
    table = pd.DataFrame(rows, columns=["predictor", "others_at", "effect", "lower", "upper"])
    table.attrs["compared"] = compared
    return table


def compared_values(fit: Fit, j: int, quartiles: np.ndarray) -> np.ndarray:
    """The outer quartiles, or where one value fills them, that and the median of the others."""
    values = in_order(fit, j)
    if j in fit.encoder.categories:
        return values[[0, -1]]
    if quartiles[0] < quartiles[-1]:
        return quartiles[[0, -1]]
    others = max(values[values > quartiles[0]], values[values < quartiles[0]], key=len)
    return np.sort([quartiles[0], others[len(others) // 2]])


def _changes(fit: Fit, moved: Moved, level: float) -> pd.DataFrame:
    """The changes in f from the first setting to each of the others."""
    rows, size = fit.host.spread(AVERAGED_ROWS), len(next(iter(moved.values())))
    slopes = np.full(rows.size, fit.response.scale)
    if is_curved(fit):
        fitted, sigma = fitted_values(fit)
        low, high = (mean_response(fit, fitted[rows.index] + s, sigma) for s in (-_STEP, _STEP))
        slopes = (high - low) / (2 * _STEP)
    points = Points(rows, moved, weights=np.tile(slopes / rows.size, (size, 1)))
    covariances = functools.partial(differences, fit, points=points)
    if is_curved(fit):
        mixture = _along_tangents(fit, Points(rows, moved), size)
    else:
        mixture = fit.ensemble.functionals(size - 1, reading(moved, covariances))
    values = np.c_[mixture.mean(), band(fit, mixture, [(j,) for j in moved], covariances, level)]
    return pd.DataFrame(values, columns=["effect", "lower", "upper"])


def differences(fit: Fit, kernel: Kernel, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """Covariances with the anchors, and variances, of each point less the first."""
    cross, among = (kernel.between(points, other) for other in (fit.ensemble.anchors, points))
    among = np.broadcast_to(among, (len(cross),) * 2)
    return cross[1:] - cross[0], among.diagonal()[1:] - 2 * among[0, 1:] + among[0, 0]


def _along_tangents(fit: Fit, points: Points, size: int) -> Mixture:
    """The changes under a transform, with their spread by the delta method.

    Each row counts by its own slope, so even kernels of unmoved predictors add to the spread.
    """
    ensemble, rows = fit.ensemble, fit.host.spread(AVERAGED_ROWS)
    _, members, shared = ensemble.shared(ensemble.few)
    fitted = np.zeros((len(members), size, rows.size))
    for kernel, owners, _, loads in shared:
        fitted[owners] += kernel.sums(points, ensemble.anchors, loads)
    by_draw = {member.draw: f for member, f in zip(members, fitted, strict=True)}

    def moments(member: Member) -> tuple[np.ndarray, np.ndarray]:
        if not any(j in kernel.predictors for kernel in member.parts for j in points.values):
            return np.zeros(size - 1), np.zeros(size - 1)  # and not what rounding leaves of them
        groups = (ensemble.group_effects(member, t) for t in ensemble.model.terms if t.blocks)
        f = by_draw[member.draw] + sum(each[rows.index] for each in groups)
        sigma = np.sqrt(ensemble.noise_variance(member.given.quadratic))
        low, high = (mean_response(fit, f + step, sigma) for step in (-_STEP, _STEP))
        weighted = Points(rows, points.values, weights=(high - low) / (2 * _STEP * rows.size))
        cross, prior = np.zeros((size - 1, ensemble.width)), np.zeros(size - 1)
        for kernel, variance in member.parts.items():
            if not ensemble.term_of[kernel].blocks:
                against, own = differences(fit, kernel, weighted)
                cross[:, ensemble.columns(kernel)] += variance * against
                prior += variance * own
        means = (high + low).mean(axis=1) / 2
        return means[1:] - means[0], ensemble.moments(member, cross, prior)[1]

    return ensemble.mixture(moments)


def from_values(fit: Fit, a: ByColumn, b: ByColumn) -> Moved:
    given = [encoded_setting(fit, each, or_covariates=True) for each in (a, b)]
    if odd := sorted(given[0].keys() ^ given[1].keys()):
        raise ValueError(f"a and b must name the same columns, but one lacks {fit.names(odd)}.")
    return {j: np.array([each[j] for each in given]) for j in given[0]}


def _from_quantiles(fit: Fit, columns: Names, quantiles: Sequence[float]) -> Moved:
    if len(quantiles) < 2 or not all(0 <= each <= 1 for each in quantiles):
        raise ValueError(f"quantiles must be numbers from 0 to 1, not {quantiles[1:]!r}.")
    found = {}
    for j in fit.positions(columns):
        if np.asarray(fit.model.levels)[j] > 2:
            raise ValueError(
                f"Column {fit.encoder.names[j]!r} holds categories, which have no quantiles. "
                "Use contrast to compare its levels."
            )
        values = in_order(fit, j)
        if fit.encoder.has_labels(j) or len(np.unique(values)) == 2:  # nothing lies between them
            places = np.quantile(range(len(values)), quantiles, method="inverted_cdf")
            found[j] = values[np.asarray(places, int)]
        else:
            found[j] = np.quantile(values, quantiles)
    return found
