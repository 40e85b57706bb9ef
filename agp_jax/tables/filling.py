"""Fill the gaps in a measured column by its regression on other columns, never on the response.

All of it works on encoded values, in which a gap starts at its column's median.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from agp_jax.model.rows import spread_rows

Column = Callable[[int], np.ndarray]
"""A function that gives the values of the column at a position. They may be written to."""

_MOST_SOURCES = 12  # for one regression, which keeps it cheap to fit and small to save
_PASSES = 2  # so that a filled source can inform another gap in its row
_MOST_MARKED = 8  # columns that get an indicator of being blank, as each is one more predictor


class Filling(NamedTuple):
    """The regressions of g target columns on up to q sources. Unused slopes are 0."""

    targets: np.ndarray  # (g,)
    sources: np.ndarray  # (g, q)
    levels: np.ndarray  # (g, q) the level that a source marks, or -1 for a number
    slopes: np.ndarray  # (g, q)
    intercepts: np.ndarray  # (g,)
    doubts: np.ndarray  # (g,) the sd of the residuals, as a share of the column's

    def fill(self, column: Column, gaps: np.ndarray) -> None:
        """Fill the values in place, wherever `gaps` (p, m) says."""
        places = np.flatnonzero(gaps[self.targets].any(axis=1) & self.slopes.any(axis=1)).tolist()
        for place in places * _PASSES:
            rows = gaps[self.targets[place]]
            sources = _features(column, self.sources[place], self.levels[place], rows)
            values = self.intercepts[place] + self.slopes[place] @ sources
            column(self.targets[place])[rows] = values.clip(0, 1)


def fit_filling(
    column: Column, gaps: np.ndarray, levels: np.ndarray, medians: np.ndarray, named: Sequence[int]
) -> Filling:
    """Learn the regressions, and fill the gaps. `named` columns are sources wherever rows allow.

    `levels` (p,) are the numbers of categories, and `medians` (p,) are NaN for columns not in use.
    """
    used = ~np.isnan(medians)
    # In a narrow table even a complete column gets a regression, for the gaps of new rows.
    is_target = used & (levels == 0) & (gaps.any(axis=1) | (used.sum() <= 200))
    targets = np.flatnonzero(is_target)
    shape = len(targets), _MOST_SOURCES
    filling = Filling(
        targets, np.zeros(shape, int), np.full(shape, -1), np.zeros(shape), *np.zeros((2, shape[0]))
    )
    if not len(targets):
        return filling
    usable = np.flatnonzero(used & (levels <= 30))  # each level is a candidate source
    width = 1000  # sources are sought in a block of columns and its neighbours, so cost is O(p)
    for _ in range(_PASSES if gaps.any() else 1):
        for places in np.split(range(len(targets)), np.flatnonzero(np.diff(targets // width)) + 1):
            is_near = np.abs(usable // width - targets[places[0]] // width) <= 1
            near = usable[is_near | np.isin(usable, named)].tolist()
            pairs = [(j, k) for j in near for k in (range(1, levels[j]) if levels[j] else [-1])]
            filling.intercepts[places] = medians[targets[places]]
            _regress(filling, places, np.transpose(pairs), column, gaps, named)
        for j in targets.tolist():  # as new rows start
            column(j)[gaps[j]] = medians[j]
        filling.fill(column, gaps)
    return filling


def _regress(
    filling: Filling,
    places: np.ndarray,
    candidates: np.ndarray,
    column: Column,
    gaps: np.ndarray,
    named: Sequence[int],
) -> None:
    """Write in the regressions at these places. `candidates` (2, f) are sources and levels."""
    (sources, levels), targets = candidates, filling.targets[places]
    rows = spread_rows(gaps.shape[1], 4000)  # more rows would hardly change the slopes
    features, seen = _features(column, sources, levels, rows), ~gaps[np.ix_(targets, rows)]
    values = _features(column, targets, np.full(len(targets), -1), rows)
    scores = _standard_scores(values, seen, features) + np.where(np.isin(sources, named), np.inf, 0)
    scores[targets[:, None] == sources] = 0
    least = 1 + np.sqrt(2 * np.log(len(sources)))  # standard errors, which chance seldom reaches
    filling.slopes[places], filling.doubts[places] = 0, 1
    for place, own, is_seen, y in zip(places, scores, seen, values, strict=True):
        y, chosen = y[is_seen], np.flatnonzero(own > least)
        count = min(_MOST_SOURCES, len(y) // 10, len(chosen))  # ten rows for each slope
        if count and np.ptp(y):
            chosen = chosen[np.argsort(-own[chosen], kind="stable")[:count]]
            design = np.vstack([np.ones(len(y)), features[np.ix_(chosen, is_seen)]]).T
            fitted = np.linalg.lstsq(design, y, rcond=1e-6)[0]
            filling.intercepts[place], filling.slopes[place, :count] = fitted[0], fitted[1:]
            filling.sources[place, :count], filling.levels[place, :count] = candidates[:, chosen]
            filling.doubts[place] = (y - design @ fitted).std() / y.std()


def _features(
    column: Column, sources: np.ndarray, levels: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    values = np.array([column(j)[rows] for j in sources.tolist()], float)
    return np.where(levels[:, None] < 0, values, values == levels[:, None])


def _standard_scores(values: np.ndarray, seen: np.ndarray, features: np.ndarray) -> np.ndarray:
    """(g, f) each correlation over its standard error, on the rows where the target is seen."""

    def unit(block: np.ndarray) -> np.ndarray:
        return block / np.linalg.norm(block, axis=1, keepdims=True).clip(1e-30)

    means = (values * seen).sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True).clip(1)
    sides = (values - means) * seen, features - features.mean(axis=1, keepdims=True)
    left, right = (unit(side).astype(np.float32) for side in sides)
    return np.abs(left @ right.T) * seen.shape[1] ** 0.5


def telling_blanks(gaps: np.ndarray, guides: np.ndarray) -> list[int]:
    """The columns whose being blank becomes a candidate effect: those most related to a response.

    Of columns that are blank in just the same rows, the first stands for all.
    """
    counts = gaps.sum(axis=1)
    # The effect of fewer than three blanks, or of fewer than three values, would only fit noise.
    columns = np.flatnonzero(np.minimum(counts, gaps.shape[1] - counts) >= 3)
    if not len(columns):
        return []
    columns = columns[np.unique(gaps[columns], axis=0, return_index=True)[1]]
    scores = _standard_scores(guides, np.ones(guides.shape, bool), 1.0 * gaps[columns]).max(axis=0)
    return sorted(columns[np.argsort(-scores, kind="stable")[:_MOST_MARKED]].tolist())
