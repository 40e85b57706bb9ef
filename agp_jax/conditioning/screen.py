"""Which main effects, levels and pairs are worth a place among the candidates.

A score is a rough log Bayes factor from Σ⁻¹y, with the diagonal of Σ⁻¹ in place of the whole.
It only ranks, so it can be rough.
"""

import itertools
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from agp_jax.model.model import Model
from agp_jax.model.ranking import FEATURE_COST, cosines, main_effect_gains
from agp_jax.model.rows import predictor_blocks

Candidate = tuple[int, int, int]
"""A predictor, a second one or -1, and one level of the first or -1."""

# A category with more levels has no features as a whole, or in a pair, and stays in the base.
_MOST_LEVELS, _MOST_PAIRED_LEVELS = 128, 8
# The candidates' features then number about a thousand, which a sweep of the sampler can afford.
_MOST_ALONE, _MOST_SINGLE_LEVELS, _MOST_PAIRS = 40, 16, 28
# In a component that is sure and more than smooth, a less correlated one would fit far worse.
_LEAST_LIKENESS = 0.95


class Scores(NamedTuple):
    alone: np.ndarray  # (p,) and -inf for a predictor that may not be selected
    candidates: list[Candidate]


def screen(model: Model, solved: np.ndarray, precision: np.ndarray, used: Iterable[int]) -> Scores:
    """Σ⁻¹y and the diagonal of Σ⁻¹ are for σ² = 1. Pairs are first sought among `used`."""
    levels, x = model.levels, model.rows.x
    alone, by_level = main_effect_gains(x, solved, precision), dict[Candidate, float]()
    for j in np.flatnonzero((levels > 2) & np.isfinite(model.prior.log_predictor)).tolist():
        sums, weights = (np.bincount(x[j].astype(int), each) for each in (solved, precision))
        gains = sums**2 / weights.clip(1e-300) / 2 - FEATURE_COST
        alone[j] = gains.sum()
        by_level |= {(j, -1, k): gain - np.log(len(gains)) for k, gain in enumerate(gains.tolist())}
    alone += model.prior.log_predictor
    ranked = [j for j in np.argsort(-alone, kind="stable").tolist() if np.isfinite(alone[j])]
    whole = [(j, -1, -1) for j in ranked if levels[j] <= _MOST_LEVELS][:_MOST_ALONE]
    single = [each for each in sorted(by_level, key=by_level.__getitem__) if by_level[each] > 0]
    pool = list(dict.fromkeys([*used, *ranked]))
    pairs = _best_pairs(model, solved, precision, pool) if model.prior.max_size > 1 else []
    return Scores(alone, [*whole, *single[-_MOST_SINGLE_LEVELS:], *pairs])


def within(model: Model, sets: Iterable[tuple[int, ...]]) -> list[Candidate]:
    """The main effects of these components, and the pairs of the small ones."""
    found: list[Candidate] = []
    for members in sets:
        found += [(j, -1, -1) for j in members if model.levels[j] <= _MOST_LEVELS]
        paired = [j for j in sorted(members) if model.levels[j] <= _MOST_PAIRED_LEVELS]
        found += [(*pair, -1) for pair in itertools.combinations(paired, 2) if len(members) <= 3]
    return found


def near_copies(model: Model, j: int, taken: Collection[int], most: int = 6) -> list[int]:
    """The predictors of the same kind that are most correlated with this one."""
    x, likeness = model.rows.x, np.zeros(model.n_predictors)
    own = (x[j] - x[j].mean()) / max(x[j].std(), 1e-30)
    for block in predictor_blocks(*x.shape):
        likeness[block] = np.abs(x[block] @ own) / len(own) / x[block].std(axis=1).clip(1e-30)
    likeness *= (model.levels == model.levels[j]) & np.isfinite(model.prior.log_predictor)
    likeness[list(taken)] = 0
    nearest = np.argsort(-likeness, kind="stable")[:most]
    return nearest[likeness[nearest] > _LEAST_LIKENESS].tolist()


def _best_pairs(
    model: Model, solved: np.ndarray, precision: np.ndarray, pool: list[int]
) -> list[Candidate]:
    n_cosines, multiplications = 2, 2e10  # the cost grows as the square of the pool
    size = int((multiplications / model.n_rows) ** 0.5) // n_cosines
    pool = [j for j in pool if model.levels[j] <= _MOST_PAIRED_LEVELS][:size]
    if len(pool) < 2:
        return []

    def features(j: int) -> np.ndarray:
        x, n_levels = model.rows.x[j], int(model.levels[j])
        if n_levels <= 2:
            return cosines(x[None], n_cosines, precision)[0]
        return cosines(x == np.arange(n_levels)[:, None], 1, precision)[:, 0]

    each = [features(j) for j in pool]
    starts, stacked = np.cumsum([0, *map(len, each[:-1])]), np.vstack(each)
    sums = (stacked * solved.astype(np.float32)) @ stacked.T
    variances = (stacked**2 * precision.astype(np.float32)) @ (stacked**2).T
    gains = np.where(variances > 0, sums**2 / variances.clip(1e-37) / 2 - FEATURE_COST, 0)
    totals = np.add.reduceat(np.add.reduceat(gains, starts), starts, axis=1)
    # The first feature of each may be all that matters.
    totals = np.maximum(totals, gains[np.ix_(starts, starts)])
    firsts, seconds = np.triu_indices(len(pool), 1)
    best = np.argsort(-totals[firsts, seconds], kind="stable")[:_MOST_PAIRS]
    pairs = np.sort(np.array(pool)[np.c_[firsts[best], seconds[best]]], axis=1)
    return [(first, second, -1) for first, second in pairs.tolist()]
