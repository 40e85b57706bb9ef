"""Headers, predictors in rows, a second file and missing codes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from agp_jax.readers import join_by_id
from agp_jax.tables import DataError, DataWarning, fit_encoder
from tests.readers.support import CELLS, CLEAN, assert_clean, workbook

pytestmark = pytest.mark.filterwarnings("error")

SPECTRA = "".join(f"s{i},0.{i}1,0.{9 - i}2,0.{i}5\n" for i in range(8))
GENES = "gene\t001\t002\t003\nx1\t0.5\t1.5\t2.5\nx2\t3\tNA\t5\n"


@pytest.mark.parametrize(
    "text",
    [
        "north,0.8,4.2\nsouth,0.4,6.5\nnorth,0.2,7.1\n",
        "p1,0.8,4.2\np2,0.4,6.5\np3,0.2,7.1\n",
        "p1,NA,4.2\np2,0.4,6.5\np3,0.2,7.1\n",
        "p1,1,1\np2,0,2\np3,2,1\n",
        "p1,2024-01-01\np2,2024-01-02\np3,2024-01-03\n",
        "yes,low\nno,low\nyes,high\n",
        "p1 0.8 4.2\np2 0.4 6.5\np3 0.2 7.1\n",
    ],
)
def test_a_lacking_header_is_noticed(read, text):
    with pytest.raises(DataError, match=r"seems to have no header.* no-header option"):
        read(text)
    frame = read(text, header=0)
    assert frame.index.tolist() == [1, 2, 3] and list(frame)[:2] == ["column_1", "column_2"]


def test_a_first_row_of_data_with_a_stray_word_is_doubted(read):
    with pytest.warns(DataWarning, match="seems to have no header"):
        read("<LOD,0.8,0.1,4.2\n1,0.4,0.3,6.5\n2,0.9,0.1,4.1\n")


def test_numbers_may_be_a_header(read):
    assert list(read("id,400,410,y\n" + SPECTRA)) == ["id", "400", "410", "y"]
    with pytest.warns(DataWarning, match="Line 1 is read as the header"):
        assert len(read("id,400,410,420\n" + SPECTRA)) == 8
    with pytest.warns(DataWarning, match="Line 1 is read as the header"):
        assert list(read("id,1,2\na,2,1\nb,1,3\n", expected=["2"])) == ["id", "1", "2"]
    assert list(read("3,1\n2,1\n1,3\n", header=1)) == ["3", "1"]


def test_a_given_header_line(read):
    assert_clean(read("a,b,c\n1,2,3\n\n" + CLEAN, header=4))
    assert_clean(read(workbook(data=[["a", "b", "c"], [1, 2, 3], *CELLS]), "t.xlsx", header=3))
    with pytest.raises(DataError, match="cannot be on line 40"):
        read(CLEAN, header=40)


def test_new_rows_without_a_header(read):
    encoder, design = fit_encoder(read("9,1,a\n8,2,b\n7,3,a\n", header=0).iloc[:, 1:], robust=True)
    assert_array_equal(encoder.transform(read("2,b\n", header=0, like=encoder)).x, design.x[:, [1]])
    with pytest.warns(DataWarning, match="leaving out 'column_1'"):
        whole = read("8,2,b\n", header=0, like=encoder)
    assert_array_equal(encoder.transform(encoder.aligned(whole)).x, design.x[:, [1]])
    with pytest.raises(DataError, match="the model's 2 columns"):
        read("1,2,3\n", header=0, like=fit_encoder(read("a,b\n1,2\n3,4\n"), robust=True)[0])


def test_a_file_is_matched_to_numeric_labels(read):
    X = pd.DataFrame([[0, 10], [1, 30], [4, 20]], columns=[400.0, 410.5])
    encoder, design = fit_encoder(X, robust=True)
    frame = read(X.iloc[:, ::-1].to_csv(index=False), like=encoder)
    assert_array_equal(encoder.transform(encoder.aligned(frame)).x, design.x)
    with pytest.warns(DataWarning, match="by position"):
        other = encoder.transform(encoder.aligned(read("a,b\n1,30\n", like=encoder)))
    assert_array_equal(other.x, design.x[:, [1]])


def genes_as_frame():
    return pd.DataFrame(
        {"gene": ["x1", "x2"], "001": [0.5, 3], "002": [1.5, None], "003": [2.5, 5]}
    )


@pytest.mark.parametrize(
    "content",
    [
        GENES,
        GENES.removeprefix("gene"),
        genes_as_frame().to_parquet(),
        genes_as_frame().set_index("gene").rename_axis(None).to_parquet(),
    ],
    ids=["text", "empty corner", "parquet", "row names"],
)
def test_predictors_in_rows(read, content):
    frame = read(content, transpose=True, header=1, id_column="sample")
    assert list(frame) == ["sample", "x1", "x2"]
    assert frame["sample"].tolist() == ["001", "002", "003"]
    assert_array_equal(frame[["x1", "x2"]], [[0.5, 3], [1.5, np.nan], [2.5, 5]])
    fewer = read(content, transpose=True, header=1, exclude=["001", "x2"])
    assert fewer.to_dict() == {"x1": {"002": 1.5, "003": 2.5}}


def test_rows_are_joined_by_their_id():
    X = pd.DataFrame({"id": ["007", "b", "c", "b", None], "x": [1, 2, 3, 4, 5]})
    y = pd.DataFrame({"name": ["b", "z", 7, None], "y": [20, 90, 10, 0]})
    with (
        pytest.warns(DataWarning, match="2 samples of the predictors .*: 'c'"),
        pytest.warns(DataWarning, match="1 sample of the response file .*: 'z'"),
    ):
        joined = join_by_id(X, y, "id", "name")
    assert joined.to_dict("list") == {"x": [1, 2, 4], "y": [10, 20, 20]}
    with pytest.raises(DataError, match="more than one row for 'b'"):
        join_by_id(y, X, "name", "id")
    with pytest.raises(DataError, match="share no ID"):
        join_by_id(X[2:3], y, "id", "name")


def test_ids_that_differ_only_in_spelling_are_not_merged():
    X = pd.DataFrame({"id": ["1.1", "1.10"], "x": [1, 2]})
    with pytest.warns(DataWarning, match="'1.10'"):
        assert join_by_id(X, pd.DataFrame({"id": ["1.1"], "y": 5}), "id", "id").x.tolist() == [1]


def test_missing_codes(read):
    text = "a,b,c\n-999.0,99,lost\n99,1,x\nlost,-999,y\n"
    typed = pd.DataFrame({"a": [-999, 99, None], "b": [99, 1, -999], "c": ["lost", "x", "y"]})
    for content in (text, typed.to_parquet()):
        frame = read(content, missing=["-999", "lost", "B=99"])
        assert frame.isna().to_numpy().tolist() == [[1, 1, 1], [0, 0, 0], [1, 1, 0]]
        assert (frame.a.iloc[1], frame.b.iloc[1]) == (99, 1)


@pytest.mark.parametrize("delimiter", " \t")
def test_plink(read, delimiter):
    text = (
        "FID IID PAT MAT SEX PHENOTYPE rs1_A\n1 01 0 0 1 {} 0\n1 02 0 0 0 {} NA\n2 03 0 0 2 {} 2\n"
    )
    text = text.replace(" ", delimiter)
    frame = read(text.format("-9.0", 0, 1.5))
    assert list(frame) == ["SEX", "PHENOTYPE", "rs1_A"]
    assert_array_equal(frame, [[1, np.nan, 0], [np.nan, 0, np.nan], [2, 1.5, 2]])
    with pytest.warns(DataWarning, match="PHENOTYPE of 0"):
        cases = read(text.format(1, 0, 2), id_column="IID", exclude=["FID"])
    assert_array_equal(cases.PHENOTYPE, [1, np.nan, 2])
    assert cases.IID.tolist() == ["01", "02", "03"]
