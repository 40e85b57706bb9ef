"""The dense nonlinear term: rows that are alike in all predictors have like responses.

Its correlation is exp(-c Σ gain_j |u_j - u'_j|), where u is halfway from values to ranks. That is
a product over predictors, so its main effects are known in closed form and can be taken out.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from agp_jax.model.warps import Warps, warped

FEWEST_PREDICTORS, MOST_PREDICTORS = 4, 25_000
_RANK_SHARE = 0.5
_CATEGORY_SD = 0.5
_BLOCK_CELLS = 2**16
# With main effects the term also competes with the linear one, which is the better guess.
_BEST_ODDS, _BEST_ODDS_WITH_MAIN_EFFECTS = 0.25, 0.05


class NonlinearBasis(NamedTuple):
    """The term's q predictors, and the a training rows that its correlations are kept against."""

    columns: Any  # (q,)
    warps: Warps  # of those q
    is_category: Any  # (q,)
    gains: Any  # (q,) scaled so that two rows are 1 apart on average
    rates: Any  # (c,)
    anchors: Any  # (q, a) those rows' coordinates
    means: Any  # (c, q, a) each factor averaged over them; None if main effects stay in
    norms: Any  # (c,) what gives the term a mean variance of 1


def fit_nonlinear_basis(
    x: np.ndarray,
    levels: np.ndarray,
    weights: np.ndarray,
    warps: Warps,
    rates: tuple[float, ...],
    *,
    main_effects: bool,
) -> tuple[NonlinearBasis, float] | None:
    """A basis on the rows `x` (p, a) and the term's prior odds, unless too few predictors vary.

    Among many unrelated predictors all rows are equally far apart, and the term is merely noise
    under another name. Its odds fall with the spread of the distances.
    """
    columns = np.flatnonzero((weights > 0) & (np.ptp(x, axis=1) > 0))
    if len(columns) < FEWEST_PREDICTORS:
        return None
    own = Warps(*(part[columns] for part in warps))
    is_category, n_rates = levels[columns] > 0, len(rates)
    points = warped(own, slice(None), x[columns].astype(float), _RANK_SHARE)
    gains = weights[columns] / np.where(levels[columns] > 2, _CATEGORY_SD, points.std(axis=1))
    basis = NonlinearBasis(
        columns, own, is_category, gains, np.array(rates), points, None, np.ones(n_rates)
    )
    apart = _distances(basis, points, points)[np.triu_indices(x.shape[1], 1)]
    basis = basis._replace(gains=gains / apart.mean())
    spread = float(np.clip(x.shape[1] * (apart / apart.mean()).var(), 1e-3, 1.0))
    if main_effects:
        return basis, _BEST_ODDS_WITH_MAIN_EFFECTS * spread
    means = [factors(basis, j, row, row).mean(axis=1) for j, row in enumerate(points)]
    basis = basis._replace(means=np.stack(means, axis=1))
    return basis._replace(norms=_variances(basis, basis.means).mean(axis=1)), _BEST_ODDS * spread


def coordinates(basis: NonlinearBasis, x: np.ndarray) -> np.ndarray:
    """(q, m) from encoded rows (p, m)."""
    return warped(basis.warps, slice(None), x[basis.columns].astype(float), _RANK_SHARE)


def factors(basis: NonlinearBasis, place: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(c, l, r) one predictor's factor, between two sets of its coordinates."""
    gaps = left[:, None] - right
    gaps = gaps != 0 if basis.is_category[place] else np.abs(gaps)
    return np.exp(-basis.gains[place] * basis.rates[:, None, None] * gaps)


def nonlinear_features(basis: NonlinearBasis, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariances (c, a, m) of the rows `x` (p, m) with the anchors, and their variances."""
    width = max(1, _BLOCK_CELLS // basis.anchors.shape[1])
    blocks = []
    for start in range(0, x.shape[1], width):
        points = coordinates(basis, x[:, start : start + width])
        means = _means(basis, points)
        variances = np.ones((len(basis.rates), points.shape[1]))
        if means is not None:
            variances = _variances(basis, means) / basis.norms[:, None]
        blocks.append((_covariances(basis, basis.anchors, basis.means, points, means), variances))
    covariances, variances = (np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True))
    return covariances, variances


def nonlinear_gram(basis: NonlinearBasis, x: np.ndarray) -> np.ndarray:
    """The covariances (c, m, m) among any rows."""
    points = coordinates(basis, x)
    means = _means(basis, points)
    return _covariances(basis, points, means, points, means)


def _distances(basis: NonlinearBasis, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    numeric = ~basis.is_category
    scaled = (
        np.ascontiguousarray(each[numeric].T * basis.gains[numeric]) for each in (left, right)
    )
    total = cdist(*scaled, "cityblock") if numeric.any() else 0.0
    for j in np.flatnonzero(basis.is_category):
        total = total + basis.gains[j] * (left[j][:, None] != right[j])
    return np.asarray(total)


def _means(basis: NonlinearBasis, points: np.ndarray) -> np.ndarray | None:
    if basis.means is None:
        return None
    means = [factors(basis, j, basis.anchors[j], row).mean(axis=1) for j, row in enumerate(points)]
    return np.maximum(np.stack(means, axis=1), 1e-30)


def _level_parts(basis: NonlinearBasis, means: np.ndarray) -> np.ndarray:
    """A factor is the outer product of these, plus a part that averages to 0 over the anchors."""
    return means / np.sqrt(basis.means.mean(axis=2, keepdims=True))


def _covariances(
    basis: NonlinearBasis, left: np.ndarray, left_means: Any, right: np.ndarray, right_means: Any
) -> np.ndarray:
    whole = np.exp(-basis.rates[:, None, None] * _distances(basis, left, right))
    if basis.means is None:
        return whole
    here, there = _level_parts(basis, left_means), _level_parts(basis, right_means)
    # Expanding the product, these are the terms in which at most one factor is not level.
    lowest = np.full(whole.shape, 1.0 - len(left))
    for j in range(len(left)):
        lowest += factors(basis, j, left[j], right[j]) / here[:, j, :, None] / there[:, j, None]
    lowest *= here.prod(axis=1)[:, :, None] * there.prod(axis=1)[:, None]
    return (whole - lowest) / basis.norms[:, None, None]


def _variances(basis: NonlinearBasis, means: np.ndarray) -> np.ndarray:
    level = _level_parts(basis, means) ** 2
    return 1 - level.prod(axis=1) * (1 + (1 / level - 1).sum(axis=1))
