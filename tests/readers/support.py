"""One small table, which every format must give back."""

import numpy as np
import openpyxl
from numpy.testing import assert_array_equal

CLEAN = "site,dose,y\nZürich,1.5,10\nBern,,20\nBern,-1234.25,30\n"
LINES = CLEAN.splitlines()
CELLS = [["site", "dose", "y"], ["Zürich", 1.5, 10], ["Bern", None, 20], ["Bern", -1234.25, 30]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def assert_clean(frame):
    assert list(frame.columns) == ["site", "dose", "y"]
    assert frame.site.tolist() == ["Zürich", "Bern", "Bern"]
    assert_array_equal(frame.dose, [1.5, np.nan, -1234.25])
    assert_array_equal(frame.y.to_numpy(), np.array([10, 20, 30]), strict=True)
