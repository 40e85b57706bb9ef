"""Take rows of cells from a sheet of an xlsx workbook."""

import datetime
import io
import re
import warnings
import zipfile
from collections import Counter, defaultdict
from typing import Any

from agp_jax.readers.rows import Row, StoredNumber, Uncomputed
from agp_jax.tables.columns import as_text
from agp_jax.tables.messages import DataError, listing, warn

# Wider stretches of empty columns are cut to this, so that a far cell does not widen every row.
_MOST_EMPTY_COLUMNS = 20
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def read_workbook(data: bytes, sheet: str | int | None) -> list[Row]:
    """The rows that are not blank, from the given sheet or else the first that has a table."""
    book = _load(data, values=True)
    sheets = {each.title: each for each in book.worksheets}
    if sheet is None:
        title = _first_table(sheets)
    elif sheet in sheets:
        title = str(sheet)
    elif str(sheet).isdecimal() and int(sheet) < len(sheets):
        title = list(sheets)[int(sheet)]
    else:
        raise DataError(f"There is no sheet {sheet!r}. The sheets are {listing(list(sheets))}.")

    texts = {place: _text(cell.value) for place, cell in _stored(sheets[title]).items()}
    texts |= _uncomputed(data, sheets[title])
    lines: dict[int, dict[int, str]] = defaultdict(dict)
    for (line, column), text in texts.items():
        if text:
            lines[line][column] = text
    for merged in sheets[title].merged_cells.ranges:  # a label merged downwards is every row's
        if label := texts.get((merged.min_row, merged.min_col)):
            for line in range(merged.min_row + 1, merged.max_row + 1):
                if line in lines:
                    lines[line][merged.min_col] = label
    used = {column for cells in lines.values() for column in cells}
    columns = sorted({j for c in used for j in range(max(1, c - _MOST_EMPTY_COLUMNS), c + 1)})
    return [Row(line, [lines[line].get(j, "") for j in columns]) for line in sorted(lines)]


def _stored(sheet: Any) -> dict[tuple[int, int], Any]:
    # openpyxl's public ways through a sheet create every cell up to the last formatted one.
    return dict(sheet._cells)


def _text(value: Any) -> str:
    return StoredNumber(as_text(value)) if isinstance(value, float) else as_text(value)


def _load(data: bytes, *, values: bool) -> Any:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
            return openpyxl.load_workbook(io.BytesIO(data), data_only=values)
    except Exception as error:  # damage surfaces as zip, XML, key and type errors alike
        raise DataError("This is not a readable xlsx workbook. Save it as xlsx or CSV.") from error


def _first_table(sheets: dict[str, Any]) -> str:
    def holds_rows(sheet: Any, width: int) -> bool:
        filled = Counter(cell.row for cell in _stored(sheet).values() if cell.value is not None)
        return sum(count >= width for count in filled.values()) >= 2

    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    for width in (2, 1):
        tables = [title for title in visible if holds_rows(sheets[title], width)]
        if len(tables) > 1:
            warn(
                f"The sheets {listing(tables)} all hold tables, and {tables[0]!r} is read. "
                "Give the sheet option to choose."
            )
        if tables:
            return tables[0]
    raise DataError("No sheet has a header and rows of data.")


def _uncomputed(data: bytes, sheet: Any) -> dict[tuple[int, int], str]:
    """Programs store no value for a formula, or else a zero and a request to recalculate."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        if not any(_FORMULA.search(archive.read(name)) for name in parts):
            return {}
        # openpyxl reports this request whether or not the file makes it.
        stale = any(_RECALCULATE.search(archive.read(name)) for name in parts if "workbook" in name)
    stored, results = _stored(sheet), defaultdict(list)
    for place, cell in _stored(_load(data, values=False)[sheet.title]).items():
        if cell.data_type == "f":
            results[cell.column_letter].append(stored[place])
    # Zeros with a date's format come back as times.
    zeros = (None, 0, datetime.time(0), datetime.timedelta(0))
    blank = [name for name, cells in results.items() if all(c.value in zeros for c in cells)]
    has_zero = any(cell.value == 0 for name in blank for cell in results[name])
    if not stale and len(blank) == len(results) and has_zero:
        warn(
            f"Every formula gives 0, in column {listing(blank)}. If that is wrong, recalculate "
            "the workbook in a spreadsheet and save it."
        )
    found: dict[tuple[int, int], str] = {}
    for name, cells in results.items():
        for cell in cells:
            # A formula that gives empty text has been computed, and is typed as text.
            if (stale and name in blank) or (cell.value is None and cell.data_type == "n"):
                found[cell.row, cell.column] = marker = Uncomputed("0")
                marker.coordinate = cell.coordinate
    return found
