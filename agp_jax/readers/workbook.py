"""Take rows of cells from a sheet of an xlsx workbook."""

import bisect
import datetime
import re
from collections import Counter, defaultdict

from openpyxl.utils import get_column_letter

from agp_jax.readers.rows import Row, StoredNumber, Uncomputed
from agp_jax.readers.sizes import check_cells
from agp_jax.readers.xlsx import Cell, Package, Sheet
from agp_jax.tables.columns import as_text
from agp_jax.tables.messages import DataError, listing, warn

Lines = dict[int, dict[int, str]]

_UNREADABLE = "This is not a readable xlsx workbook. Save it as xlsx or CSV."
_SUMMARY = re.compile(
    r"\b(?:SUM|AVERAGE|SUBTOTAL|AGGREGATE|MEDIAN|MIN|MAX|COUNT|STDEV|VAR)[A-Z.]*\((?:\d+, ?)*"
    r"(?:\$?([A-Z]+)\$?\d+:\$?\1\$?(\d+)|\w*\[[^@\]]+\])"
)


def read_workbook(data: bytes, sheet: str | int | None) -> list[Row]:
    """The rows that are not blank, from the given sheet or else the first that has a table."""
    try:
        package = Package(data)
        chosen = _chosen(package, sheet)
    except (DataError, MemoryError, Warning):
        raise
    except Exception as error:  # damage surfaces as zip, XML, key and type errors alike
        raise DataError(_UNREADABLE) from error

    totals = _summary_lines(chosen)
    texts = {place: _text(cell.value) for place, cell in chosen.cells.items()}
    texts |= _uncomputed(chosen, totals, package.asks_to_recalculate)
    # A row of uncomputed sums is kept too, so that it is named when it is left out.
    texts |= {p: f"={c.formula}" for p, c in chosen.cells.items() if p[0] in totals and c.formula}
    lines: Lines = defaultdict(dict)
    for (line, column), text in texts.items():
        if text:
            lines[line][column] = text
    _unmerge(lines, chosen.merged)
    used = {column for cells in lines.values() for column in cells}
    most_empty = 20  # Wider gaps are cut to this, so that a far cell does not widen every row.
    columns = sorted({j for c in used for j in range(max(1, c - most_empty), c + 1)})
    check_cells(len(lines), len(columns))
    return [
        Row(line, [lines[line].get(j, "") for j in columns], line in totals)
        for line in sorted(lines)
        if lines[line]
    ]


def _text(value: object) -> str:
    return StoredNumber(as_text(value)) if isinstance(value, float) else as_text(value)


def _chosen(package: Package, sheet: str | int | None) -> Sheet:
    titles = list(package.sheets)
    if not titles:
        raise DataError(_UNREADABLE)
    if sheet is None:
        return _first_table({title: package.read(title) for title in package.visible})
    if sheet in titles:
        return package.read(str(sheet))
    if str(sheet).isdecimal() and int(sheet) < len(titles):
        return package.read(titles[int(sheet)])
    raise DataError(f"There is no sheet {sheet!r}. The sheets are {listing(titles)}.")


def _first_table(sheets: dict[str, Sheet]) -> Sheet:
    def holds_rows(sheet: Sheet, width: int) -> bool:
        filled = Counter(line for line, _ in sheet.cells)
        return sum(count >= width for count in filled.values()) >= 2

    for width in (2, 1):
        tables = [title for title, sheet in sheets.items() if holds_rows(sheet, width)]
        if len(tables) > 1:
            warn(
                f"The sheets {listing(tables)} all hold tables, and {tables[0]!r} is read. "
                "Give the sheet option to choose."
            )
        if tables:
            return sheets[tables[0]]
    raise DataError("No sheet has a header and rows of data.")


def _unmerge(lines: Lines, merged: list[tuple[int, int, int, int]]) -> None:
    """Copy a merged label to each row that it spans, and drop the cells that a range hides.

    Only lines and columns that hold something are visited, however large a range is.
    """
    filled, used = sorted(lines), sorted({column for cells in lines.values() for column in cells})
    check_cells(len(filled), len(used))
    spans = [
        [
            range(bisect.bisect_left(each, first), bisect.bisect_right(each, last))
            for each, first, last in ((filled, top, bottom), (used, left, right))
        ]
        for left, top, right, bottom in merged
    ]
    if sum(len(down) * len(across) for down, across in spans) > 2 * len(filled) * len(used):
        raise DataError("This sheet's merged ranges overlap. Unmerge them, or save it as CSV.")
    for (left, top, _, _), (down, across) in zip(merged, spans, strict=True):
        label = lines.get(top, {}).get(left)
        for line in (filled[i] for i in down) if across else ():
            for j in across:
                lines[line].pop(used[j], None)
            if label and (lines[line] or line == top):
                lines[line][left] = label


def _summary_lines(sheet: Sheet) -> set[int]:
    """The lines where a formula sums up the cells above it, and no number was typed."""
    summed, typed = set(), set()
    for (line, column), cell in sheet.cells.items():
        if cell.formula is None and not isinstance(cell.value, str):
            typed.add(line)
        for letter, last in _SUMMARY.findall(cell.formula or ""):
            is_above = letter == get_column_letter(column) and int(last) < line
            if is_above or (not letter and "SUBTOTAL" in str(cell.formula)):  # in a named table
                summed.add(line)
    return summed - typed


def _uncomputed(sheet: Sheet, totals: set[int], stale: bool) -> dict[tuple[int, int], str]:
    """Programs store no value for a formula, or else a zero and a request to recalculate."""
    results: dict[str, dict[tuple[int, int], Cell]] = defaultdict(dict)
    for (line, column), cell in sheet.cells.items():
        if cell.formula is not None and line not in totals:
            results[get_column_letter(column)][line, column] = cell
    # Zeros with a date's format come back as times.
    zeros = (None, 0, datetime.time(0), datetime.timedelta(0))
    blank = [name for name, own in results.items() if all(c.value in zeros for c in own.values())]
    has_zero = any(cell.value == 0 for name in blank for cell in results[name].values())
    if not stale and len(blank) == len(results) and has_zero:
        warn(
            f"Every formula gives 0, in column {listing(blank)}. If that is wrong, recalculate "
            "the workbook in a spreadsheet and save it."
        )
    found: dict[tuple[int, int], str] = {}
    for name, cells in results.items():
        for place, cell in cells.items():
            # A formula that gives empty text has been computed, and is typed as text.
            if (stale and name in blank) or (cell.value is None and not cell.is_text):
                found[place] = marker = Uncomputed("0")
                marker.coordinate = f"{name}{place[0]}"
    return found
