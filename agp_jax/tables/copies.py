"""Which repeated rows are copies, as a join leaves them, and which may be real observations.

A copy would prove that there is no noise. But counts, labels, zeros and censored times tie all the
time, so a row is only called a copy on evidence. docs/data.md gives the three kinds.
"""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from agp_jax.model.rows import predictor_blocks
from agp_jax.tables.encoder import Design

# Ties count as copies only if real observations would show them less often than this. It is small
# because leaving out a real row loses data that the user gave.
_HONEST_CHANCE = 1e-3


def check_rule(rule: object) -> None:
    if not isinstance(rule, str) or rule not in ("auto", "keep", "drop"):
        raise ValueError(f"repeated_rows must be 'auto', 'keep' or 'drop', not {rule!r}.")


class Repeats:
    """The rows of a table, grouped by their predictors and their response.

    A cell is a set of rows with equal predictors, and a record is a cell's rows of equal response.
    """

    def __init__(self, design: Design, y: np.ndarray) -> None:
        self._design, cells = design, _cell_codes(design.arrays)
        self._record_of = _cell_codes([cells[None], y[None]])
        _, self._first, self._counts = np.unique(
            self._record_of, return_index=True, return_counts=True
        )
        self._cells, self._values = cells[self._first], y[self._first]
        _, self._ranks, cells_by_value = np.unique(
            self._values, return_inverse=True, return_counts=True
        )
        self._other_cells = cells_by_value[self._ranks] - 1  # that have the record's value

    @property
    def count(self) -> int:
        """How many rows repeat an earlier one, whether or not they are copies."""
        return len(self._record_of) - len(self._first)

    def originals(self, rule: str) -> np.ndarray:
        """(n,) the place of the row that each row is a copy of, or its own if it is no copy."""
        kept = self._counts
        if self.count and rule != "keep":
            kept = np.ones_like(kept) if rule == "drop" else self._honest_counts()
        record = self._record_of
        turns = pd.Series(record).groupby(record).cumcount().to_numpy()
        starts = np.cumsum(self._counts) - self._counts
        return np.argsort(record, kind="stable")[starts[record] + turns % kept[record]]

    def predictors_are_distinctive(self) -> bool:
        """Whether they are measured so finely that two rows would not share them by chance."""
        columns, n_levels = self._columns_by_cell
        # In a design, or among a few whole-numbered columns, far fewer cells are told apart.
        enough = 0.9 * columns.shape[1]
        most_doses = 30  # a design seldom replicates more values of one column
        others = np.delete(columns, n_levels.argmax(), axis=0)
        return bool(
            n_levels.max() >= max(enough, most_doses) or _cell_codes([others]).max() + 1 >= enough
        )

    @functools.cached_property
    def _columns_by_cell(self) -> tuple[np.ndarray, np.ndarray]:
        """(columns, cells) the predictors, and how many values each column has."""
        rows = self._first[np.unique(self._cells, return_index=True)[1]]
        columns = np.vstack([part[:, rows] for part in self._design.arrays])
        return columns, 1 + np.count_nonzero(np.diff(np.sort(columns, axis=1), axis=1), axis=1)

    def _fill_a_grid(self) -> bool:
        """Whether the cells are at least half of all combinations of levels, as in a design."""
        columns, n_levels = self._columns_by_cell
        return bool(np.log(n_levels).sum() <= np.log(2 * columns.shape[1]))

    def _honest_counts(self) -> np.ndarray:
        """How many of each record's rows to keep."""
        counts, n_differing = self._counts, len(self._counts) - self._cells.max() - 1
        # Replicates that differ in under 1% of cases would add nothing, even if they were real.
        agree = n_differing <= 0.01 * np.count_nonzero(counts > 1) and self._agree_too_often()
        times = np.gcd.reduce(counts)
        if agree and self.predictors_are_distinctive():
            return np.ones_like(counts)
        # A balanced design fixes each cell's total, which leaves its other records to chance.
        if float(times) ** -n_differing < _HONEST_CHANCE or (
            agree and times > 1 and not self._fill_a_grid()
        ):
            return counts // times
        # A value that other cells have too, or one at either end, may be a heap or a limit.
        is_own = (self._other_cells == 0) & (self._ranks > 0) & (self._ranks < self._ranks.max())
        if self._tie_only_within_cells(is_own) and self._tie_beyond_rounding():
            # Heaps were copied as often as the rest, so keeping them whole would bias the mean.
            thinned = np.rint(counts / counts[is_own].mean()).astype(int).clip(min=1)
            return np.where(is_own, 1, thinned)
        return counts

    def _agree_too_often(self) -> bool:
        """Whether so many cells of several rows would each have one response by chance."""
        size = len(self._counts)
        unseen_ties = 1 - self._ranks.max() / size
        chances = (self._other_cells + unseen_ties) / size
        return bool(np.log(chances[self._counts > 1]).sum() < np.log(_HONEST_CHANCE))

    def _tie_only_within_cells(self, is_own: np.ndarray) -> bool:
        """Whether equal responses share a cell far more often than neighbouring responses do."""
        order = np.argsort(self._ranks, kind="stable")
        is_step = np.diff(self._ranks[order]) > 0
        together = is_step & (np.diff(self._cells[order]) == 0)
        chance = (together.sum() + 1) / (is_step.sum() + 1)
        # Where one cell has a stretch of values to itself, its ties say nothing.
        is_mixed = ~(np.append(together, False) | np.append(False, together))
        within = np.count_nonzero((is_own & (self._counts > 1))[order] & is_mixed)
        across = len(np.unique(self._ranks[self._other_cells > 0]))
        return bool(within and bdtrc(within - 1, within + across, chance) < _HONEST_CHANCE)

    def _tie_beyond_rounding(self) -> bool:
        """Whether replicates tie more often than their spread and the last digit explain."""
        order = np.lexsort((self._values, self._cells))
        steps = np.diff(self._values[order])[np.diff(self._cells[order]) == 0]
        if not steps.size:
            return True
        resolution = np.diff(np.unique(self._values)).min()
        # Replicates that are typically d apart tie, at a resolution r, with a chance of 0.4 r/d.
        # Three times that errs on the side of keeping rows.
        chance = min(1.0, 1.2 * resolution / np.median(steps))
        n_tied = np.count_nonzero(self._counts > 1)
        return bool(bdtrc(n_tied - 1, n_tied + len(steps), chance) < _HONEST_CHANCE)


def _cell_codes(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Codes from 0 for the distinct columns of (k, n) arrays. Only ties are compared further."""
    n = parts[0].shape[1]
    cells, alike = np.zeros(n, int), np.arange(n)
    for part in parts:
        for block in predictor_blocks(len(part), n):
            if len(alike):
                keys = np.column_stack([cells[alike], part[block][:, alike].T + 0.0])
                whole = np.ascontiguousarray(keys).view(f"V{keys.shape[1] * keys.itemsize}")[:, 0]
                _, codes, counts = np.unique(whole, return_inverse=True, return_counts=True)
                cells[alike] = cells.max() + 1 + codes
                alike = alike[counts[codes] > 1]
    return np.unique(cells, return_inverse=True)[1]
