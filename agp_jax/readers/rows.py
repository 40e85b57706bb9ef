"""A file's rows of cells, before any is known to be a header or a number."""

from typing import NamedTuple

from agp_jax.tables import spelling
from agp_jax.tables.messages import DataError

# The delimiter is judged on this many lines, so that rows of data outnumber any titles.
SAMPLE_ROWS = 50


class StoredNumber(str):
    """The text of a cell that is stored as a number, so that its point is a decimal point."""


class Uncomputed(str):
    """Stands in for the result of a formula that no spreadsheet has computed."""

    coordinate: str

    def error(self, place: str) -> DataError:
        return DataError(
            f"{place} has formulas that were never computed, as in cell {self.coordinate}. "
            "Open the workbook in a spreadsheet, recalculate it and save it."
        )


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_summary: bool = False  # known from a workbook's formulas

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def has_values(self) -> bool:
        return any(spelling.is_number(cell) or spelling.is_date(cell) for cell in self.cells)
