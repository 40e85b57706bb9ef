"""Archives, workbooks, and the files of Arrow, SPSS, Stata, SAS and R."""

import bz2
import datetime
import gzip
import io
import lzma
import pickle
import sys
import tarfile
import tracemalloc
import types
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import rdata.unparser
import xlsxwriter
from numpy.testing import assert_array_equal

from agp_jax.readers import read_table, split_target, unpacking
from agp_jax.tables import DataError, DataWarning, fit_encoder
from tests.readers.support import CELLS, CLEAN, assert_clean, r_object, workbook, zipped

pytestmark = pytest.mark.filterwarnings("error")

FRAME = pd.DataFrame(CELLS[1:], columns=CELLS[0])
ARMS = {1: "placebo", 2: "low", 3: "high"}


def tarred(content):
    file, member = io.BytesIO(), tarfile.TarInfo("data/table.csv")
    member.size = len(content)
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


def arrow(frame, writer):
    file, table = io.BytesIO(), pa.Table.from_pandas(frame)
    with writer(file, table.schema) as stream:
        stream.write_table(table)
    return file.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": lambda data: zipped({"d/": "", "d/t": data, "__MACOSX/d/._t": "x", "README.md": "x"}),
    "tar.gz": tarred,
}


@pytest.mark.parametrize("kind", PACKERS)
def test_archives(read, kind):
    assert_clean(read(PACKERS[kind](CLEAN.encode())))
    assert_clean(read(PACKERS[kind](FRAME.to_parquet())))
    with pytest.raises(DataError, match=r"cannot be read|damaged"):
        read(PACKERS[kind](CLEAN.encode())[:-20])


@pytest.mark.parametrize("kind", [*PACKERS, "xlsx"])
def test_an_archive_past_the_limit_is_refused_without_being_held(read, monkeypatch, kind):
    monkeypatch.setattr(unpacking, "MOST_UNPACKED_BYTES", 2**20)
    pack = PACKERS.get(kind, lambda data: zipped({"[Content_Types].xml": data}))
    content = pack(b"0" * 2**24)
    tracemalloc.start()
    with pytest.raises(DataError, match="unpacks to more than the limit"):
        read(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


def saved_array():
    np.save(file := io.BytesIO(), np.eye(2))
    return file.getvalue()


REFUSED = {
    "holds 'a.csv', 'b.csv'": zipped({"a.csv": CLEAN, "b.csv": CLEAN}),
    "holds no table": zipped({}),
    "OpenDocument": zipped({"mimetype": "", "content.xml": ""}),
    "Word": zipped({"[Content_Types].xml": "", "word/document.xml": ""}),
    "not a readable xlsx": zipped({"[Content_Types].xml": ""}),
    "NumPy": saved_array(),
    "pickle": pickle.dumps(CELLS),
    "HDF5": b"\x89HDF\r\n\x1a\n\0\0",
    "PDF": b"%PDF-1.7\n%\xe2\xe3",
    "an image": b"\x89PNG\r\n\x1a\n",
    "PLINK": b"l\x1b\x01\xff\xfe",
    "HTML": b"<html><table>",
    "JSON": FRAME.to_json(orient="records"),
    "binary file of an unknown": np.random.default_rng(0).bytes(500),
    "of an unknown format": np.arange(500, dtype=np.int16).tobytes(),
    "Feather file is damaged": arrow(FRAME, pa.ipc.new_file)[:-30],
    "SPSS file cannot be read": b"$FL2 cut short",
    "Stata file cannot be read": b"<stata_dta> cut short",
    "RDS file is damaged": b"X\n\0\0\0\3\0",
}


@pytest.mark.parametrize("message", REFUSED)
def test_other_files_are_named_for_what_they_are(read, message):
    with pytest.raises(DataError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize("first", ["A", "X", "PAR1", "BZh9", "CDF", "ARROW1", "RDA2"])
def test_a_name_is_not_taken_for_a_signature(read, first):
    assert read(f"{first}\n2\n3\n")[first].tolist() == [2, 3]


@pytest.mark.parametrize("writer", [pa.ipc.new_file, pa.ipc.new_stream])
def test_arrow(read, writer):
    assert_clean(read(arrow(FRAME, writer)))
    grades = pd.Categorical(["high", None, "low"], ["low", "high"], ordered=True)
    y = split_target(read(arrow(FRAME.assign(y=grades), writer)), "y")[1]
    assert y.dtype == grades.dtype and y.tolist() == ["high", "low"]


@pytest.mark.parametrize("writer", ["sav", "por", "dta", "xport", "sas7bdat"])
def test_statistical_packages(tmp_path, writer):
    frame = FRAME.assign(site=["Basel", "Bern", "Bern"])
    getattr(pyreadstat, f"write_{writer}")(frame, str(tmp_path / "t"))
    found = read_table(tmp_path / "t").rename(columns=str.lower)
    pd.testing.assert_frame_equal(found, frame, check_dtype=False)


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_and_dates(tmp_path, version):
    frame = pd.DataFrame({"arm": [3, 1, 2], "day": pd.to_datetime(["2024-01-01"] * 3)})
    options = {"value_labels": {"arm": ARMS}, "convert_dates": {"day": "td"}, "version": version}
    frame.to_stata(tmp_path / "t", write_index=False, **options)
    found = read_table(tmp_path / "t")
    assert found.arm.tolist() == ["high", "placebo", "low"]
    assert found.day.tolist() == [datetime.datetime(2024, 1, 1)] * 3


def test_stata_missing_codes(tmp_path):
    frame = pd.DataFrame({"x": pd.Series([1.5, "a", 2.5], dtype=object)})
    pyreadstat.write_dta(frame, str(tmp_path / "t"), missing_user_values={"x": ["a"]})
    assert_array_equal(read_table(tmp_path / "t").x, [1.5, np.nan, 2.5])


@pytest.fixture
def read_spss(tmp_path):
    def read_spss(columns, written, **options):
        pyreadstat.write_sav(pd.DataFrame(columns), str(tmp_path / "t.sav"), **written)
        return read_table(tmp_path / "t.sav", **options)

    return read_spss


def test_spss_labels_and_missing_codes(read_spss):
    columns = {
        "arm": [3, 1, 9, 2],
        "grade": [3, 1, 2, 1],
        "x": [1.5, 99, -2, 4],
        "sex": list("fmfu"),
    }
    written = {
        "variable_value_labels": {
            "arm": ARMS | {9: "refused"},
            "grade": ARMS,
            "x": {99: "unknown"},
            "sex": {"f": "female", "m": "male"},
        },
        "missing_ranges": {"arm": [9], "x": [99, {"lo": -5, "hi": -1}], "sex": ["u"]},
        "variable_measure": {"arm": "nominal", "grade": "ordinal"},
    }
    frame = read_spss(columns, written)
    assert frame.arm.dropna().tolist() == ["high", "placebo", "low"] and not frame.arm.cat.ordered
    assert frame.grade.dtype == pd.CategoricalDtype(list(ARMS.values()), ordered=True)
    assert frame.sex.dropna().tolist() == ["female", "male", "female"]
    assert_array_equal(frame.x, [1.5, np.nan, np.nan, 4])
    for code in ("grade=3", "grade=high"):
        assert read_spss(columns, written, missing=[code]).grade.isna().tolist() == [1, 0, 0, 0]


def test_partly_labelled_numbers_stay_numbers_in_new_rows_too(read_spss):
    written = {"variable_value_labels": {"pain": {0: "no pain", 10: "worst"}}}
    with pytest.warns(DataWarning, match="'pain' is read as numbers.* '10 = worst'"):
        encoder, _ = fit_encoder(read_spss({"pain": [0, 4, 10]}, written), robust=True)
    assert encoder.transform(read_spss({"pain": [10]}, written, like=encoder)).x == 1


def test_sas_labels_come_from_the_catalog_beside_the_file(tmp_path, monkeypatch):
    path = tmp_path / "t.sas7bdat"
    frame = pd.DataFrame({"arm": [3.0, 1.0]})
    pyreadstat.write_sas7bdat(frame, str(path), variable_format={"arm": "ARMS"})
    (tmp_path / "formats.sas7bcat").touch()
    catalog = types.SimpleNamespace(value_labels={"ARMS": ARMS})  # only SAS can write one
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda path: (None, catalog))
    assert read_table(path).arm.tolist() == ["high", "placebo"]


def test_a_lacking_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(DataError, match=r"SPSS files needs pyreadstat.*\.\[formats\]"):
        read(b"$FL2")


def test_r_files(tmp_path):
    frame = FRAME.astype({"site": "category"}).set_axis(pd.Index(list("pqr"), dtype=object))
    for file_format in ("xdr", "ascii"):
        rdata.write_rds(tmp_path / "t", frame, file_format=file_format)
        found = read_table(tmp_path / "t", id_column="id")
        assert found.pop("id").tolist() == list("pqr")
        assert_clean(found.astype({"y": np.int64}))
    rdata.write_rda(tmp_path / "t", {"n": 3, "old": frame[["y"]], "new": frame}, compression="xz")
    assert list(read_table(tmp_path / "t", sheet="new")) == list(frame)
    with pytest.warns(DataWarning, match="'old' is read"):
        assert list(read_table(tmp_path / "t")) == ["y"]
    rdata.write_rds(tmp_path / "t", np.array([[1.0, 2], [3, 4]]))
    assert read_table(tmp_path / "t").to_dict("list") == {"V1": [1, 3], "V2": [2, 4]}
    rdata.write_rds(tmp_path / "t", [1, 2])
    with pytest.raises(DataError, match="no data frame or matrix"):
        read_table(tmp_path / "t")


def test_r_classes_are_not_taken_for_their_storage(read):
    def classed(name, values, **attributes):
        return r_object(np.array(values), **{"class": np.array(name.split())}, **attributes)

    columns = {
        "day": classed("Date", [1.0, np.nan]),
        "time": classed("POSIXct POSIXt", [90.0, np.nan]),
        "wait": classed("difftime", [2.0, np.nan], units="hours"),
        "big": classed("integer64", np.array([5, -(2**63)]).view(float)),
        "grade": classed("ordered factor", [2, 1], levels=np.array(["low", "high"])),
        "arm": classed(
            "haven_labelled_spss haven_labelled",
            [2.0, 9.0],
            labels=r_object(np.array([1.0, 2.0]), names=np.array(["placebo", "low"])),
            na_values=np.array([9.0]),
        ),
    }
    parsed = rdata.conversion.convert_python_to_r_data(pd.DataFrame(dict.fromkeys(columns, (0, 0))))
    parsed.object.value = list(columns.values())
    frame = read(rdata.unparser.unparse_data(parsed, file_type="rds"))
    assert frame.iloc[0].tolist() == [
        pd.Timestamp("1970-01-02"),
        pd.Timestamp("1970-01-01 00:01:30"),
        pd.Timedelta(hours=2),
        5,
        "high",
        "low",
    ]
    assert frame.iloc[1].drop("grade").isna().all() and frame.grade.cat.ordered


def with_formulas(*results):
    """As XlsxWriter leaves them: with a result of 0, unless it is told another."""
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["a", "twice", "zero"])
        for i, result in enumerate(results, start=1):
            sheet.write_row(i, 0, [i - 1, None, 0])
            sheet.write_formula(i, 1, f"=2*A{i + 1}", None, result)
    return file.getvalue()


def test_formulas_that_were_never_computed(read):
    for result in (0, ""):
        with pytest.raises(DataError, match=r"'twice' has formulas .* B2\. Open the workbook"):
            read(with_formulas(result, result))
    assert list(read(with_formulas(0, 0), exclude=["twice"])) == ["a", "zero"]
    assert read(with_formulas(0, 2)).twice.tolist() == [0, 2]
    with pytest.raises(DataError, match="The header has formulas"):
        read(workbook(data=[["a", '="b"'], [1, 2]]))


def test_zeros_that_a_spreadsheet_saved_are_read_with_a_warning(read):
    with zipfile.ZipFile(io.BytesIO(with_formulas(0, 0))) as book:
        parts = {n: book.read(n).replace(b' fullCalcOnLoad="1"', b"") for n in book.namelist()}
    with pytest.warns(DataWarning, match="Every formula gives 0, in column 'B'"):
        assert read(zipped(parts)).twice.tolist() == [0, 0]


def test_a_far_formatted_cell_costs_no_memory(read):
    book = workbook(data=CELLS)
    book["data"]["ALL2000"].font = openpyxl.styles.Font(bold=True)
    tracemalloc.start()
    frame = read(book)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_clean(frame)
    assert peak < 2000 * 1000  # less than a byte for each cell up to it
