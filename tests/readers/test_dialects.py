"""Random tables, written in every text dialect, are read back equal."""

import csv
import datetime
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from agp_jax.tables import DataError, fit_encoder
from tests.readers.support import CLEAN, assert_clean

pytestmark = pytest.mark.filterwarnings("error")

LABELS = ["north", "Zürich", "New York", "a,b", "x; y", "p|q", 'say "no"', "5'", "東京", "B#2"]
NAMES = ["x1", "dose", "body mass", "größe", "a,b", "u;v", "rs12_A", "t (s)", "y"]
VALUES = {
    "integer": st.integers(-(10**6), 10**6),
    "real": st.floats(-1e9, 1e9, allow_subnormal=False),
    "label": st.sampled_from(LABELS),
    "date": st.dates(datetime.date(1700, 1, 1), datetime.date(2200, 1, 1)),
}


@st.composite
def tables(draw):
    """Columns by name. The last is a response, whose first value shows the decimal mark."""
    n_rows = draw(st.integers(3, 8))
    names = draw(st.lists(st.sampled_from(NAMES), min_size=2, max_size=5, unique=True))
    table = {}
    for name in names[:-1]:
        values = VALUES[draw(st.sampled_from(list(VALUES)))]
        rest = st.lists(values | st.none(), min_size=n_rows - 1, max_size=n_rows - 1)
        table[name] = [draw(values), *draw(rest)]
    rest = st.lists(VALUES["real"], min_size=n_rows - 1, max_size=n_rows - 1)
    return table | {names[-1]: [0.25, *draw(rest)]}


def delimited(delimiter, quoting=csv.QUOTE_MINIMAL):
    def write(rows):
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerows(rows)
        return text.getvalue()

    return write


def quoted(cell):
    """As R quotes text."""
    return '"' + cell.replace('"', '\\"') + '"' if cell in LABELS + NAMES else cell or "NA"


def write_table(rows):
    names = [[], *([f'"{i}"'] for i in range(1, len(rows)))]
    lines = (name + list(map(quoted, row)) for name, row in zip(names, rows, strict=True))
    return "".join(" ".join(line) + "\n" for line in lines)


def aligned(justify):
    def write(rows):
        rows = [list(map(quoted, row)) for row in rows]
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        return "".join("".join(map(justify, row, widths)) + "\n" for row in rows)

    return write


DIALECTS = {
    "comma": delimited(","),
    "comma, all quoted": delimited(",", csv.QUOTE_ALL),
    "semicolon": delimited(";"),
    "tab": delimited("\t"),
    "bar": delimited("|"),
    "space": delimited(" "),
    "write.table": write_table,
    "left": aligned(str.ljust),
    "right": aligned(str.rjust),
}


@pytest.mark.parametrize("dialect", DIALECTS)
@settings(
    max_examples=40,
    derandomize=True,
    database=None,
    phases=[Phase.generate],  # shrinking a failure takes minutes
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    table=tables(),
    decimal=st.sampled_from(".,"),
    gap=st.sampled_from(["", "NA", "NaN", "-9999999999"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
    layout=st.sampled_from(["plain", "plain", "no header", "preamble", "transposed"]),
)
def test_round_trip(read, dialect, table, decimal, gap, newline, encoding, layout):
    def spelled(value):
        if isinstance(value, float):
            return repr(value).replace(".", decimal)
        return gap if value is None else str(value)

    columns = [[name, *map(spelled, values)] for name, values in table.items()]
    rows, names = list(zip(*columns, strict=True)), list(table)
    options = {"missing": [gap] if gap.startswith("-") else []}
    if layout == "transposed":
        rows = [["gene", *(f"S{i}" for i in range(len(rows) - 1))], *columns]
        options["transpose"] = True
    elif layout == "no header" and dialect != "write.table":
        rows, names = rows[1:], [f"column_{j + 1}" for j in range(len(names))]
        options["header"] = 0
    if layout == "transposed" and dialect == "write.table":
        rows[0] = rows[0][1:]
        text = "".join(" ".join(map(quoted, row)) + "\n" for row in rows)
    else:
        text = DIALECTS[dialect](rows)
    if dialect == "space" and re.search(r"a,b|u;v|p\|q", text):
        options["delimiter"] = "space"  # another delimiter stands unquoted, and may fit as well
    if layout == "preamble":
        text, options["header"] = 'Run 7, "draft\n1;2;3\n' + text, 3
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The header has one name too few")
        frame = read(text.replace("\n", newline).encode(encoding), **options)

    def plain(value):
        return None if pd.isna(value) else getattr(value, "date", lambda: value)()

    assert list(frame) == names
    assert [list(map(plain, frame[name])) for name in frame] == list(table.values())


@pytest.mark.parametrize(
    "text",
    [
        "site dose y\nZürich 1.5 10\nBern  20\nBern -1234.25 30\n",
        "site dose y\nZürich 1,5 10\nBern NA 20\nBern -1234,25 30\n",
        "# made by hand, today\nsite dose y\nZürich 1.5 10\nBern . 20\nBern -1234.25 30\n",
        "site dose y \nZürich 1.5 10 \nBern NA 20 \nBern -1234.25 30 \n",
        "site\t\tdose\t\ty\nZürich\t\t1.5\t\t10\nBern\t\tNA\t\t20\nBern\t\t-1234.25\t30\n",
        "Trial\n\nsite       dose   y\nZürich      1.5  10\n"
        "Bern             20\nBern   -1234.25  30\n",
    ],
)
def test_spaces(read, text):
    assert_clean(read(text))


def test_aligned_labels_may_hold_spaces(read):
    frame = read(
        "city         body mass\nNew York     1234567.5\n"
        "Bern               2.0\nLa Paz             3.0\n"
    )
    assert frame.to_dict("list") == {
        "city": ["New York", "Bern", "La Paz"],
        "body mass": [1234567.5, 2, 3],
    }


def test_a_printed_frame(read):
    frame = pd.DataFrame({"a": [1.5, -20.25], "site": ["x", "y"], "y": [1, 2]})
    assert read(frame.to_string()).to_dict("list") == frame.to_dict("list")


def test_spaces_within_values_are_no_delimiter(read):
    assert read("city\nNew York\nLa Paz\n").city.tolist() == ["New York", "La Paz"]
    assert list(read("my site,my dose\nNew York,1 200\nLa Paz,3 400\n")) == ["my site", "my dose"]
    assert_clean(read("The trial of 2024\n" + CLEAN.replace(",", ", ")))
    assert_clean(read("A long title here\n" * 6 + CLEAN))
    encoder, _ = fit_encoder(pd.DataFrame({"body mass": [1, 2]}), robust=True)
    assert read("body mass\n1 200\n", like=encoder).to_dict("list") == {"body mass": [1200]}


def test_numpy_savetxt(read):
    np.savetxt(file := io.StringIO(), [[1.5, 2], [3, 4]], header="a y")
    assert read(file.getvalue()).to_dict("list") == {"a": [1.5, 3], "y": [2, 4]}


def test_a_short_row_among_spaces_is_not_guessed(read):
    with pytest.raises(DataError, match="lacking in line 3, and spaces do not show which"):
        read("a b y\n1.5 2 3\n14 6\n7 8.25 9\n")
