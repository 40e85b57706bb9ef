"""Find the table among a file's rows: its header, its body and the columns that are data."""

import re
from collections.abc import Collection
from typing import NamedTuple

from agp_jax.tables import spelling
from agp_jax.tables.messages import DataError, listing, warn
from agp_jax.tables.names import check_distinct

_SAMPLE_ROWS = 200
_UNIT = re.compile(r"-|\(.*\)|\[.*\]")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def has_values(self) -> bool:
        return any(spelling.is_number(cell) or spelling.is_date(cell) for cell in self.cells)


def find_table(
    rows: list[Row], known_names: Collection[str]
) -> tuple[dict[str, tuple[str, ...]], list[int]]:
    """The cells of each named column, and the line of each row."""
    start = _header_position(rows) if rows else 0
    if len(rows) < start + 2:
        raise DataError("There are no rows of data under a header.")
    header, body = rows[start], _without_footer(rows[start + 1 :], rows[start])
    _check_header(header, known_names)
    if len(body) > 1 and header.filled > 1 and _is_units(body[0]):
        warn(f"Line {body.pop(0).line} is left out as a row of units under the header.")
    if skipped := [row.line for row in rows[:start] if row.filled > 1 and row.has_values]:
        warn(f"The header is taken from line {header.line}, leaving out line {listing(skipped)}.")

    names = [" ".join(name.splitlines()) for name in header.cells]
    one_more = all(len(row.cells) == len(names) + 1 for row in body)
    if one_more and any(row.cells[-1] for row in body):
        if len({row.cells[0] for row in body}) < len(body):
            raise DataError(f"The header on line {header.line} has one name too few.")
        warn("The header has one name too few, so the first column is taken for row names.")
        names.insert(0, "")  # as R's write.table does
    columns = zip(*_rectangular(body, names), strict=True)

    table = [
        (name, cells) for name, cells in zip(names, columns, strict=True) if name or any(cells)
    ]
    name, cells = table[0]
    if name in ("", "Unnamed: 0", "...1") and len(set(cells)) == len(cells) and len(table) > 1:
        del table[0]  # row names from R or pandas
    names = [name or f"column_{j}" for j, (name, _) in enumerate(table, start=1)]
    check_distinct(names)
    lines = [row.line for row in body]
    return {name: cells for name, (_, cells) in zip(names, table, strict=True)}, lines


def _header_position(rows: list[Row]) -> int:
    """The first row about as full as the table's, which titles and notes are not."""
    sample = rows[:_SAMPLE_ROWS]
    width = sorted(row.filled for row in sample)[len(sample) * 3 // 4]
    for i, row in enumerate(sample[:-1]):
        after_row_names = width == 2 and row.cells[0] == "" and row.filled == len(row.cells) - 1
        if 2 * row.filled <= width and not after_row_names:
            continue
        # A fuller row of words between this one and the numbers is the real header.
        following, later = sample[i + 1], sample[i + 2 : i + 7]
        outranks = following.filled > row.filled or row.cells[0].startswith("#") or row.has_values
        gappy = any(c and spelling.is_gap(c, among_numbers=True) for c in following.cells)
        is_names = following.filled >= width and not gappy and not following.has_values
        if not (outranks and is_names and later and all(each.has_values for each in later)):
            return i
    return len(sample) - 1 if len(sample) == len(rows) else 0


def _check_header(header: Row, known_names: Collection[str]) -> None:
    names = [name for name in header.cells if name]
    counting = names == [str(j) for j in range(len(names))]  # what pandas calls nameless columns
    if all(map(spelling.is_number, names)) and not counting and names[0] not in known_names:
        raise DataError(
            f"Line {header.line} should name the columns, but holds only numbers: "
            f"{listing(names)}. Add a header."
        )


def _is_units(row: Row) -> bool:
    return not row.has_values and all(_UNIT.fullmatch(cell) for cell in row.cells if cell)


def _without_footer(body: list[Row], header: Row) -> list[Row]:
    """Leave out notes and a row of totals under the table."""
    end = len(body)
    while end > 1 and header.filled > 1:
        row = body[end - 1]
        j, first = next((j, cell) for j, cell in enumerate(row.cells) if cell)
        is_note = row.filled == 1 and not row.has_values and not spelling.is_gap(first)
        if not (is_note or _TOTAL.fullmatch(first)):
            break
        if any(each.cells[j : j + 1] == [first] for each in body[: end - 1]):
            break  # a level of its column
        end -= 1
    for row in body[end:]:
        text = next(filter(None, row.cells))
        warn(f"Line {row.line} ({text!r}) is left out as a note or a total under the table.")
    return body[:end]


def _rectangular(body: list[Row], names: list[str]) -> list[list[str]]:
    width = len(names)
    for row in body:
        if any(row.cells[width:]):
            raise DataError(
                f"Line {row.line} has {len(row.cells)} cells, but the header has {width}. "
                "Quote values that contain the delimiter, or give the delimiter option."
            )
    named = max((j + 1 for j, name in enumerate(names) if name), default=0)
    if short := [row.line for row in body if len(row.cells) < named]:
        warn(f"Cells are lacking at the end of line {listing(short)}, and are taken as missing.")
    return [(row.cells + [""] * (width - len(row.cells)))[:width] for row in body]
