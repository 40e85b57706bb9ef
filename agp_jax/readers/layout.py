"""Find the table among a file's rows: its header, its body and the columns that are data."""

import itertools
import re
from collections.abc import Collection
from typing import NamedTuple

import pandas as pd

from agp_jax.readers.footer import without_footer
from agp_jax.readers.header import check_header, header_position
from agp_jax.readers.rows import Row, Uncomputed
from agp_jax.readers.sizes import CELL_BYTES, check_unpacked
from agp_jax.tables.messages import DataError, listing, warn
from agp_jax.tables.names import check_distinct

_UNIT = re.compile(r"-|\(.*\)|\[.*\]")


class Grid(NamedTuple):
    """The cells of each named column, and how messages name each row."""

    columns: dict[str, tuple[str, ...]]
    rows: pd.Index
    row_names: tuple[str, ...] | None = None

    def transposed(self) -> "Grid":
        """The table whose columns are this one's rows, named by their first cells."""
        columns = dict(self.columns)
        given = self.row_names or columns.pop(next(iter(columns)))
        if not columns:
            raise DataError("There are names of predictors, but no samples beside them.")
        names = [name or f"row_{line}" for name, line in zip(given, self.rows, strict=True)]
        check_distinct(names)
        turned = dict(zip(names, zip(*columns.values(), strict=True), strict=True))
        return Grid(turned, pd.Index(list(columns)), tuple(columns))


def find_table(
    rows: list[Row],
    header_line: int | None,
    *,
    trained: Collection[str],
    expected: Collection[str],
    spaced: bool,
) -> Grid:
    """The table under `header_line`, or under the header that is found if that is None."""
    if header_line is None:
        start = header_position(rows) if rows else 0
    elif header_line in (lines := [row.line for row in rows]):
        start = lines.index(header_line)
    else:
        raise DataError(f"The header cannot be on line {header_line}, which is blank or absent.")
    if len(rows) < start + 2:
        raise DataError("There are no rows of data under a header.")
    header = rows[start]
    body = without_footer(rows[start + 1 :], header, is_new=bool(trained))
    if not body:
        raise DataError("There are no rows of data under a header.")
    for cell in header.cells:
        if isinstance(cell, Uncomputed):
            raise cell.error("The header")
    if len(body) > 1 and header.filled > 1 and _is_units(body[0]):
        warn(f"Line {body.pop(0).line} is left out as a row of units under the header.")
    skipped = [row.line for row in rows[:start] if row.filled > 1 and row.has_values]
    if skipped and header_line is None:
        warn(f"The header is taken from line {header.line}, leaving out line {listing(skipped)}.")

    names = [" ".join(name.splitlines()) for name in header.cells]
    one_more = all(len(row.cells) == len(names) + 1 for row in body)
    if one_more and any(row.cells[-1] for row in body):
        if len({row.cells[0] for row in body}) < len(body):
            raise DataError(f"The header on line {header.line} has one name too few.")
        warn("The header has one name too few, so the first column is taken for row names.")
        names.insert(0, "")  # as R's write.table does

    table = [(name, cells) for name, cells in _columns(body, names, spaced) if name or any(cells)]
    if header_line is None:
        check_header(header.line, table, trained, expected)
    name, cells = table[0]
    row_names = None
    if name in ("", "Unnamed: 0", "...1") and len(set(cells)) == len(cells) and len(table) > 1:
        row_names = table.pop(0)[1]  # from R or pandas
    names = [name or f"column_{j}" for j, (name, _) in enumerate(table, start=1)]
    check_distinct(names)
    named = {name: cells for name, (_, cells) in zip(names, table, strict=True)}
    return Grid(named, _lines(body), row_names)


def table_without_header(rows: list[Row], least_width: int, *, spaced: bool) -> Grid:
    """Every row but leading comments. Empty columns at the end go, down to `least_width`."""
    body = list(itertools.dropwhile(_is_comment, rows))
    if body and body[-1].is_summary:
        body = without_footer(body, body[0], is_new=bool(least_width))
    if not body:
        raise DataError("There are no rows of data.")
    names = [f"column_{j + 1}" for j in range(max(len(row.cells) for row in body))]
    while len(names) > least_width and not any(any(row.cells[len(names) - 1 :]) for row in body):
        names.pop()
    return Grid(dict(_columns(body, names, spaced)), _lines(body))


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return first == "#" or first.startswith(("# ", "##")) or (first[:1] == "#" and row.filled == 1)


def _lines(body: list[Row]) -> pd.Index:
    return pd.Index([row.line for row in body], name="line")


def _is_units(row: Row) -> bool:
    return not row.has_values and all(_UNIT.fullmatch(cell) for cell in row.cells if cell)


def _columns(body: list[Row], names: list[str], spaced: bool) -> list[tuple[str, tuple[str, ...]]]:
    """Each name with its cells. Short rows are filled up with empty cells."""
    width = len(names)
    lacking = sum(max(0, width - len(row.cells)) for row in body)
    check_unpacked(CELL_BYTES * lacking, 0, "short rows, once filled up,")
    for row in body:
        if any(row.cells[width:]):
            raise DataError(
                f"Line {row.line} has {len(row.cells)} cells, but the header has {width}. "
                "Quote values that contain the delimiter, or give the delimiter option."
            )
    named = max((j + 1 for j, name in enumerate(names) if name), default=0)
    if short := [row.line for row in body if len(row.cells) < named]:
        if spaced:
            raise DataError(
                f"Cells are lacking in line {listing(short)}, and spaces do not show which. "
                "Write NA for a missing value, and quote names that contain a space."
            )
        warn(f"Cells are lacking at the end of line {listing(short)}, and are taken as missing.")
    filled = [(row.cells + [""] * (width - len(row.cells)))[:width] for row in body]
    return list(zip(names, zip(*filled, strict=True), strict=True))
