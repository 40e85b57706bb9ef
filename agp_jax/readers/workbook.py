"""Take rows of cells from a sheet of an xlsx workbook."""

import io
import warnings
from typing import Any

from agp_jax.readers.layout import Row
from agp_jax.tables.columns import as_text
from agp_jax.tables.messages import DataError, listing, warn


class StoredNumber(str):
    """The text of a cell that is stored as a number, so that its point is a decimal point."""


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

    grid = [list(values) for values in sheets[title].iter_rows(values_only=True)]
    _check_computed(data, sheets[title])
    for merged in sheets[title].merged_cells.ranges:  # a label merged downwards is every row's
        for values in grid[merged.min_row : merged.max_row]:
            values[merged.min_col - 1] = grid[merged.min_row - 1][merged.min_col - 1]
    rows = (Row(line, list(map(_text, values))) for line, values in enumerate(grid, start=1))
    return [row for row in rows if any(row.cells)]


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
        rows = sheet.iter_rows(max_row=min(sheet.max_row, 100), values_only=True)
        return sum(sum(value is not None for value in row) >= width for row in rows) >= 2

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


def _check_computed(data: bytes, sheet: Any) -> None:
    """Formulas that a program wrote have no value until a spreadsheet has saved them."""
    # A formula that gives empty text has been computed, and is typed as text.
    empty = [c for row in sheet.iter_rows() for c in row if c.value is None and c.data_type == "n"]
    formulas = _load(data, values=False)[sheet.title] if empty else None
    for cell in empty:
        if formulas is not None and formulas[cell.coordinate].data_type == "f":
            raise DataError(
                f"The formula in cell {cell.coordinate} has no stored value. "
                "Open the workbook in a spreadsheet and save it."
            )
