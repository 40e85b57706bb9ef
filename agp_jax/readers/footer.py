"""Leave out the notes and the rows of sums or averages under a table."""

import re

import numpy as np

from agp_jax.readers.rows import Row
from agp_jax.tables import spelling
from agp_jax.tables.messages import warn

_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|mean|average|avg\.?|median):?", re.IGNORECASE)
_DECIMALS = {mark: re.compile(rf"[{mark}](\d+)") for mark in ".,"}
_FEWEST_ROWS = 3  # Fewer values than this say too little about their sum or mean.


def without_footer(body: list[Row], header: Row, *, is_new: bool) -> list[Row]:
    """`is_new` says that the rows are to be predicted, and so may well include an average one."""
    end = len(body)
    while end > 1 and header.filled > 1:
        if body[end - 1].is_summary or _is_marked(body, end - 1):
            end -= 1
        elif count := _count_summaries(body[:end], is_new):
            end -= count
        else:
            break
    kept = [row for row in body[:end] if not row.is_summary]
    for row in (*(row for row in body[:end] if row.is_summary), *body[end:]):
        text = next(filter(None, row.cells))
        what = (
            "a row of sums or averages" if row.is_summary else "a note or a total under the table"
        )
        warn(f"Line {row.line} ({text!r}) is left out as {what}.")
    return kept


def _is_marked(body: list[Row], place: int) -> bool:
    row = body[place]
    j, first = next((j, cell) for j, cell in enumerate(row.cells) if cell)
    is_note = row.filled == 1 and not row.has_values and not spelling.is_gap(first)
    if not (is_note or _TOTAL.fullmatch(first)):
        return False
    return not any(each.cells[j : j + 1] == [first] for each in body[:place])  # or it is a level


def _count_summaries(body: list[Row], is_new: bool) -> int:
    """How many last rows hold nothing but sums, means or deviations of the rows above them."""
    most_summaries = 4
    for count in range(min(most_summaries, len(body) - _FEWEST_ROWS), 0, -1):
        above, last = body[:-count], body[-count:]
        # Where blank lines are everywhere, one more says nothing.
        is_apart = last[0].line - above[-1].line > above[-1].line - above[-2].line
        # A row of data must seldom match by chance. A blank line above it is evidence too.
        most = 0.05 if is_apart else 1e-5
        only_sums = is_new and not is_apart
        if all(min(_chance(row, above, mark, only_sums) for mark in ".,") < most for row in last):
            return count
    return 0


def _chance(row: Row, above: list[Row], mark: str, only_sums: bool) -> float:
    """Roughly the chance that a row of data would look so like a summary of those above it."""
    chance, mismatches = 1.0, 0
    for j, cell in enumerate(row.cells):
        if spelling.is_gap(cell, among_numbers=True):
            continue
        cells = [each.cells[j] for each in above if j < len(each.cells)]
        value = spelling.parse_number(cell, mark)
        if value is None:
            if cell in cells or spelling.is_date(cell):
                return 1.0
            continue
        own = _chance_of_value(value, _last_place(cell, mark), _numbers(cells, mark), only_sums)
        # The first column may mismatch, since pandas numbers an added row like any other.
        if own is None and (mismatches := mismatches + 1) > (j == 0):
            return 1.0
        chance *= own or 1.0
    return chance


def _chance_of_value(value: float, step: float, above: np.ndarray, only_sums: bool) -> float | None:
    """The same for one value that is rounded to `step`, or None if it matches no summary."""
    if len(above) < _FEWEST_ROWS or not np.isfinite(above).all():
        return None
    slack = step / 2 + 1e-9 * abs(value)
    with np.errstate(all="ignore"):
        chance = min(1.0, 2 * slack / above.std())
        # Each value may have been rounded after the sum was taken.
        if abs(above.sum() - value) <= slack * (1 + (step < 1) * len(above) ** 0.5):
            is_beyond = abs(value) > 2 * np.abs(above).max()
            return chance / len(above) if is_beyond else chance
        moments = above.mean(), above.std(), above.std(ddof=1)
    if only_sums or not any(abs(each - value) <= slack for each in moments):
        return None
    # The centre of a designed experiment is the mean of its few levels.
    if len(np.unique(above)) < 6 and value == round(value):
        return 1.0
    return max(min(1.0, 2 * chance), float(np.mean(above == value)))


def _numbers(cells: list[str], mark: str) -> np.ndarray:
    if mark == ".":
        try:  # most columns of most files, at a fraction of the cost
            return np.array([cell for cell in cells if cell not in ("", "NA")], dtype=float)
        except ValueError:
            pass
    found = (spelling.parse_number(cell, mark) for cell in cells)
    return np.array([value for value in found if value is not None])


def _last_place(cell: str, mark: str) -> float:
    """What one unit of a number's last digit is worth."""
    digits = match[1] if (match := _DECIMALS[mark].search(cell)) else ""
    exponent = int(match[1]) if (match := re.search(r"[eE]([-+]?\d{1,2})$", cell)) else 0
    return 10.0 ** (exponent - len(digits) - 2 * cell.endswith("%"))
