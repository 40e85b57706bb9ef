"""The default model's kernels in plain NumPy, for tests and calibration.

They are written from the formulas in docs/model.md and share no code with the package.
"""

import itertools

import numpy as np
from scipy.stats import rankdata

WILD_VARIANCES = np.array([1.0, 1e2, 1e4, 1e7, 1e11])


def wild_weights(rate: float) -> np.ndarray:
    odds = np.array([1.0, rate, 0.3 * rate, 0.3 * rate, 0.3 * rate])
    return odds / odds.sum()


def warp(column: np.ndarray, share: float) -> np.ndarray:
    """Part of the way to the ranks, as interpolated between nine of the distinct values."""
    distinct, first = np.unique(column, return_index=True)
    chosen = np.unique(np.floor(np.linspace(0, len(distinct) - 1, 9) + 0.5).astype(int))
    ranks = rankdata(column)[first][chosen]
    heights = distinct[0] + np.ptp(distinct) * (ranks - ranks[0]) / np.ptp(ranks)
    bend = np.abs(heights - distinct[chosen]).max() / np.ptp(distinct)
    share *= np.clip((bend * len(column) ** 0.5 - 1.2) / 0.6, 0, 1)
    return (1 - share) * column + share * np.interp(column, distinct[chosen], heights)


def factor(t: np.ndarray, roughness: int) -> np.ndarray:
    """One predictor's correlation at t = λ|x - x'|."""
    if roughness == 0:
        return np.exp(-(t**2))
    s = (2.0, 1.3, 0.45)[roughness - 1] * t
    return (1 + s + s**2 / 3, 1 + s, 1)[roughness - 1] * np.exp(-s)


def component(columns: list[np.ndarray], lambdas: list[float], roughness: int) -> np.ndarray:
    gaps = (lam * np.abs(x[:, None] - x) for x, lam in zip(columns, lambdas, strict=True))
    return np.prod([factor(gap, roughness) for gap in gaps], axis=0)


def _distances(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(p, n, n), adding up to 1 for an average pair of rows."""
    halfway = [warp(column, 0.5) for column in X.T]
    gaps = np.array(
        [w * np.abs(u[:, None] - u) / u.std() for u, w in zip(halfway, weights, strict=True)]
    )
    return gaps / gaps.sum(axis=0)[np.triu_indices(len(X), 1)].mean()


def nonlinear_odds(X: np.ndarray, weights: np.ndarray) -> float:
    """Of the term without main effects."""
    apart = _distances(X, weights).sum(axis=0)[np.triu_indices(len(X), 1)]
    return float(np.clip(len(X) * apart.var(), 1e-3, 1)) / 4


def nonlinear(X: np.ndarray, weights: np.ndarray, rate: float, main_effects: bool) -> np.ndarray:
    """The dense nonlinear term, or its interactions of every order added up one order at a time."""
    factors = np.exp(-rate * _distances(X, weights))
    if main_effects:
        return factors.prod(axis=0)
    orders = [np.ones(factors.shape[1:])]
    for each in factors:
        level = np.outer(each.mean(axis=0), each.mean(axis=0)) / each.mean()
        pairs = itertools.pairwise([0, *orders, 0])
        orders = [lower * (each - level) + same * level for lower, same in pairs]
    total = np.sum(orders[2:], axis=0)
    return total / total.diagonal().mean()
