"""Copies of rows, as a join leaves them. They would prove that there is no noise."""

import numpy as np
from scipy.special import bdtrc

from agp_jax.model.rows import predictor_blocks
from agp_jax.tables import Design

_LEAST_CHANCE = 0.05
_OFTEN_TIED = 0.1
# Replicates that are typically d apart tie, at a resolution r, with a chance of 0.4 r/d. This errs
# on the side of chance.
_TIES_PER_RESOLUTION = 1.2


def find_copies(design: Design, y: np.ndarray) -> np.ndarray:
    """(n,) True for each row that repeats an earlier one, unless chance can explain the ties.

    Real replicates share their predictors, and differ in `y` about as often as its resolution lets
    them.
    """
    cells = _cells(design)
    order = np.lexsort((y, cells))
    is_replicate, steps = np.diff(cells[order]) == 0, np.diff(y[order])
    copies = np.zeros(len(y), bool)
    copies[order[1:]] = is_replicate & (steps == 0)
    if not copies.any():
        return copies
    values, counts = np.unique(y[~copies], return_counts=True)
    chance = ((counts / counts.sum()) ** 2).sum()
    if (differing := steps[is_replicate & (steps > 0)]).size:
        chance = max(chance, _TIES_PER_RESOLUTION * np.diff(values).min() / np.median(differing))
    elif chance > _OFTEN_TIED and _is_grid(design, counts.sum()):
        chance = 1.0  # each cell of a design may well have one class
    return copies & (bdtrc(copies.sum() - 1, is_replicate.sum(), min(chance, 1)) < _LEAST_CHANCE)


def _cells(design: Design) -> np.ndarray:
    """A code for each distinct row. Only rows that are still alike are compared further."""
    n = design.x.shape[1]
    cells, alike = np.zeros(n, int), np.arange(n)
    for part in design.arrays:
        for block in predictor_blocks(len(part), n):
            if len(alike):
                keys = np.column_stack([cells[alike], part[block][:, alike].T + 0.0])
                whole = np.ascontiguousarray(keys).view(f"V{keys.shape[1] * keys.itemsize}")[:, 0]
                _, codes, counts = np.unique(whole, return_inverse=True, return_counts=True)
                cells[alike] = cells.max() + 1 + codes
                alike = alike[counts[codes] > 1]
    return cells


def _is_grid(design: Design, n_distinct: int) -> bool:
    """Whether every column has so few values that rows could meet by design or by chance."""
    columns = (column for part in design.arrays[:2] for column in part)
    return all(len(np.unique(column)) <= max(n_distinct / 4, 12) for column in columns)
