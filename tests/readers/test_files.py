"""Files as people save them."""

import csv
import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from agp_jax.readers import read_table, split_target, write_csv
from agp_jax.tables import DataError, DataWarning, fit_encoder
from tests.readers.support import CELLS, CLEAN, LINES, assert_clean, workbook

pytestmark = pytest.mark.filterwarnings("error")


def with_row_names(first):
    return "\n".join(f"{name},{line}" for name, line in zip([first, 1, 2, 3], LINES, strict=True))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace(",", each) for each in ("\t", ";", "|", " , ")),
        *(CLEAN.replace("\n", each) for each in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n")),
        *(CLEAN.replace(",,", f",{each},") for each in ("NA", "n/a", "NULL", "#N/A", ".", "?")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        CLEAN.replace("-1234.25", '"-1,234.25"'),
        CLEAN.replace("-1234.25", "−1 234.25"),
        CLEAN.replace("1.5", "１．５"),
        CLEAN.replace("ü", "u\u0308"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Trial of 2024\n\n" + CLEAN,
        "Trial,,\nExported by,someone,\n" + CLEAN,
        "# made by hand, with care, today\n" + CLEAN,
        with_row_names('""'),
        with_row_names("Unnamed: 0"),
    ],
)
def test_resavings_read_as_the_clean_file(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "read as cp1252. If 'Zürich' looks wrong"),
        (CLEAN + "Total,-1232.75,60\n", r"Line 5 \('Total'\) is left out"),
        (CLEAN + "\nSource: a survey\n", "Line 6 .* is left out"),
        (with_row_names("").removeprefix(","), "row names"),
        (CLEAN.replace("y\n", "y\n,(mg),\n"), "Line 2 .* units"),
    ],
)
def test_guesses_are_announced(read, content, message):
    with pytest.warns(DataWarning, match=message):
        assert_clean(read(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.5", "high"), "'dose' holds numbers, but also 'high' in line 2"),
        (CLEAN + "Bern,1,2,3\n", "Line 5 has 4 cells"),
        (CLEAN.replace("Zürich", '"Zürich'), "quote on line 2 is not closed"),
        (CLEAN.replace("dose", "y"), "More than one column is named 'y'"),
        (CLEAN.encode() + b"B\xe9rn,1,2\n", "Line 5 is not valid UTF-8"),
        ("a,y\nМосква,1\n".encode("cp1251"), "Line 2 .* encoding option"),
        (CLEAN.replace("Bern", "Be\0rn", 1), "Line 3 has a NUL"),
        ("a;y\n1.234;1\n2.500;2\n", "may be 1.234 or 1234"),
        ("a,y\n01/02/2024,1\n03/04/2024,2\n", "day or the month"),
        ("a,y\n2024-02-28,1\n2024-02-30,2\n", "also '2024-02-30' in line 3"),
        ("1.5,2\n2.5,3\n", "seems to have no header"),
        ("a,y\n", "no rows"),
        ("", "no rows"),
        (b"PK\x03\x04broken", "zip file or xlsx workbook is damaged"),
        (b"PAR1\0broken", "damaged"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted"),
    ],
)
def test_errors_are_one_line_with_the_file_and_the_cause(read, content, message):
    with pytest.raises(DataError, match=rf"table\.csv: .*{message}") as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_options_settle_what_is_ambiguous(read):
    assert read("a,y\nМосква,1\n".encode("cp1251"), encoding="cp1251").a.tolist() == ["Москва"]
    assert read("a;y\n1.234;1\n", decimal=",").a.tolist() == [1234]
    assert read("a;y\n1.234;1\n", decimal=".").a.tolist() == [1.234]
    assert read("a,y\n01/02/2024,1\n", dayfirst=True).a.tolist() == [pd.Timestamp("2024-02-01")]
    assert read("a,y\n1,1\n2,2\n3+,3\n", categorical=["A"]).a.tolist() == ["1", "2", "3+"]
    assert list(read("a,y\n1,1\n2,2\n3+,3\n", exclude="a")) == ["y"]
    assert_clean(read(CLEAN.replace(",", ":"), delimiter=":"))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["12.5%", "3%"], [0.125, 0.03]),
        (["$1200.50", "($3)"], [1200.5, -3]),
        (["1,5", "2,125"], [1.5, 2.125]),
        (["TRUE", "false"], [True, False]),
        (["01", "10"], ["01", "10"]),
        (["007", "1200"], [7, 1200]),
        (["none", "some"], ["none", "some"]),
        (["13/01/2024", "01/02/2024"], pd.to_datetime(["2024-01-13", "2024-02-01"]).tolist()),
        (["1/13/24", "Feb 1, 2024"], pd.to_datetime(["2024-01-13", "2024-02-01"]).tolist()),
    ],
)
def test_spellings(read, cells, expected):
    assert read("a\ty\n" + "".join(f"{cell}\t1\n" for cell in cells)).a.tolist() == expected


def test_one_column_with_decimal_commas(read):
    assert read("dose\n1,5\n2\n3,25\n").dose.tolist() == [1.5, 2, 3.25]


def test_labels_say_nothing_of_the_decimal_mark(read):
    assert read('a,b\n"1,2",1.234\nx,2.345\nz,3.456\n').b.tolist() == [1.234, 2.345, 3.456]


def test_parquet_gzip_and_absent_files(read, tmp_path):
    frame = read(CLEAN).reset_index(drop=True)
    assert_clean(read(frame.to_parquet(), "table.parquet"))
    assert_clean(read(frame.set_index("site").to_parquet(), "table.parquet"))
    assert_clean(read(gzip.compress(CLEAN.encode()), "table.csv.gz"))
    with pytest.raises(DataError, match=r"absent\.csv: The file cannot be read"):
        read_table(tmp_path / "absent.csv")


def test_workbooks(read):
    offset = [["A title"], [], *([None, *row] for row in CELLS)]
    assert_clean(read(workbook(notes=[["See the next sheet"]], data=offset), "t.xlsx"))
    merged = workbook(data=CELLS)
    merged["data"].merge_cells("A3:A4")
    assert_clean(read(merged, "t.xlsx"))
    two = workbook(old=[["a", "b"], [1, 2]], new=CELLS)
    assert_clean(read(two, "t.xlsx", sheet="new"))
    with pytest.warns(DataWarning, match="'old' is read"):
        read(two, "t.xlsx")
    with pytest.raises(DataError, match="The sheets are 'old', 'new'"):
        read(two, "t.xlsx", sheet="other")
    with pytest.raises(DataError, match="'b' has formulas that were never computed, as in cell B2"):
        read(workbook(data=[["a", "b"], [1, "=A2*2"]]), "t.xlsx")
    typed = read(workbook(data=[["text", "stored"], ["1,5", 1.234]]), "t.xlsx")
    assert typed.to_numpy().tolist() == [[1.5, 1.234]]


def test_a_single_new_row_is_read_as_in_training(read):
    training = "code,dose,id\nA,1,p\nB,2,q\nA,3,r\n01,5,s\n1,5,t\nA,1,u\n"
    with pytest.warns(DataWarning, match="identifiers"):
        encoder, _ = fit_encoder(read(training), robust=True)
    for label, code in (("01", 2), ("1", 3)):
        new = read(f"Dose,extra,code\n03,01/02/2024,{label}\n", like=encoder)
        assert_array_equal(encoder.transform(encoder.aligned(new)).x, [[code], [0.5], [0]])
    with pytest.raises(DataError, match="'dose' should hold numbers or dates, not 'high'"):
        read("dose,code\nhigh,A\n", like=encoder)


def test_later_errors_name_the_line_of_the_file(read):
    with pytest.raises(DataError, match="'a' is infinite in line 5"):
        fit_encoder(read("Title\na,b\n1,2\n\nInf,3\n"), robust=True)


@pytest.mark.parametrize("labels", [["case", "control"], [0, 1]])
def test_rows_without_a_response_are_counted(read, labels):
    X, y, dropped = split_target(read("a,Y\n1,{}\n2,NA\n3,\n4,{}\n".format(*labels)), "y")
    assert (X.to_dict("list"), y.name, dropped) == ({"a": [1, 4]}, "Y", 2)
    assert list(map(repr, y.tolist())) == list(map(repr, labels))


def test_target_errors():
    frame = pd.DataFrame({"mass": [1], "Mass": [2], "blank": [None]})
    assert split_target(frame, "Mass")[1].tolist() == [2]
    for target, message in (("MASS", "any of"), ("mas", "mean 'mass'"), ("blank", "every row")):
        with pytest.raises(DataError, match=message):
            split_target(frame, target)


def test_written_names_are_not_formulas(tmp_path):
    frame = pd.DataFrame({"=A1": ["=A1", "-x", "@b", "-2", "é"], "n": [-1.5, 0, 1, 2, np.nan]})
    write_csv(frame, tmp_path / "out.csv")
    rows = list(csv.reader((tmp_path / "out.csv").read_text(encoding="utf-8").splitlines()))
    assert [row[0] for row in rows] == ["'=A1", "'=A1", "'-x", "'@b", "-2", "é"]
    assert [row[1] for row in rows] == ["n", "-1.5", "0.0", "1.0", "2.0", ""]
    assert frame.iloc[0, 0] == "=A1"


@pytest.mark.parametrize(("trained", "new"), [".,", ",."])
def test_numeric_levels_match_across_decimal_marks(read, trained, new):
    table = "dose;weight\n0.5;1.25\n2.0;3.5\n0.5;4.75\n"
    frame = read(table.replace(".", trained), categorical=["dose"])
    encoder, design = fit_encoder(frame, robust=True)
    assert_array_equal(encoder.transform(read(table.replace(".", new), like=encoder)).x, design.x)


def test_lists_of_answers_are_not_matched_as_numbers():
    frame = pd.DataFrame({"answers": pd.Categorical(["1,2", "3", "3"])})
    encoder, _ = fit_encoder(frame, robust=True)
    with pytest.warns(DataWarning, match="unseen in training: '1,20'"):
        encoder.transform(pd.DataFrame({"answers": ["1,20"]}))
