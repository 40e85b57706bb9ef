"""The flags that say how a file is laid out, from the command line to the estimator."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

import agp_jax as agp
from agp_jax.cli import main
from tests.estimator.support import ROOT, output_of, start_python

MODEL = ROOT / "tests" / "fixtures" / "format-1.agp"
ROWS = ROOT / "tests" / "fixtures" / "format-1.csv"


@pytest.fixture
def given_to_fit(monkeypatch, tmp_path, capsys):
    """Runs `fit` on these files. Returns what the estimator gets, and the messages."""
    monkeypatch.chdir(tmp_path)

    def run(flags, **files):
        seen = {}

        def fit(self, X, y, sample_weight=None):
            seen.update(self.get_params(), X=X, y=y, weights=sample_weight)
            raise ValueError("Far enough.")

        monkeypatch.setattr(agp.AGPRegressor, "fit", fit)
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        assert main(["fit", *flags.split()]) == 1
        return seen, capsys.readouterr().err

    return run


def test_predictors_in_rows_with_a_response_in_a_second_file(given_to_fit):
    seen, told = given_to_fit(
        "genes --transpose --response-file traits --id sample --response-id name --target y "
        "--covariates site --categorical site --weights w --missing -999",
        genes="gene\tA\tB\tC\tD\tE\ng1\t1\t2\t3\t4\t5\ng2\t6\t7\t-999\t9\t10\n",
        traits="name,y,site,w,other\nD,4.5,1,1,1\nA,1.5,2,2,2\nC,3.5,1,3,?!\nE,-999,2,4,3\n",
    )
    assert seen["y"].to_dict() == {"A": 1.5, "C": 3.5, "D": 4.5}
    assert list(seen["X"]) == ["g1", "g2", "site"] and seen["weights"].tolist() == [2, 3, 1]
    np.testing.assert_array_equal(seen["X"][["g1", "g2"]], [[1, 6], [3, np.nan], [4, 9]])
    assert seen["covariates"] == seen["categorical"] == ["site"]
    assert "Left out 1 sample of the predictors" in told and "Left out 1 row with no" in told


def test_the_response_is_never_its_own_predictor(given_to_fit):
    seen, told = given_to_fit(
        "a --response-file b --id id --target y",
        a="id,x,Y\n1,5,0\n2,6,0\n3,7,0\n",
        b="id,y\n3,30\n2,20\n1,10\n",
    )
    assert list(seen["X"]) == ["x"] and seen["y"].tolist() == [10, 20, 30]
    assert "Both files have 'y'" in told


def test_no_header(given_to_fit):
    table = "7,north,1.5\n8,south,2.5\n9,north,3.5\n"
    assert "seems to have no header" in given_to_fit("t --target column_3", t=table)[1]
    seen, _ = given_to_fit("t --target column_3 --no-header --id column_1")
    assert list(seen["X"]) == ["column_2"] and seen["y"].tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--response-file t", "needs --id"),
        ("--response-id id", "need --response-file"),
        ("--response-file u --id id", "u: There is no column 'y'"),
        ("--missing agee=99", "'agee', which is no column"),
    ],
)
def test_errors(given_to_fit, flags, message):
    files = {"t": "id,age,y\n1,2,3\n2,3,4\n", "u": "id,z\n1,2\n"}
    assert message in given_to_fit(f"t --target y {flags}", **files)[1]


def test_predict_takes_the_same_flags_and_writes_utf8_to_any_pipe(tmp_path, monkeypatch):
    def predict(path, *flags):
        pipe = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
        monkeypatch.setattr(sys, "stdout", pipe)
        assert main(["predict", str(MODEL), str(path), *flags]) == 0
        return pd.read_csv(io.StringIO(pipe.buffer.getvalue().decode("utf-8")))

    rows = pd.read_csv(ROWS, dtype=str)
    rows.index = [f"Zürich 東京 {i}" for i in rows.index]
    rows.T.to_csv(tmp_path / "turned", sep="\t")
    found = predict(tmp_path / "turned", "--transpose", "--id", "sample")
    assert found.pop("sample").tolist() == rows.index.tolist()
    pd.testing.assert_frame_equal(found, predict(ROWS))


def test_reading_text_loads_no_library_of_another_format():
    code = (
        "import sys, agp_jax.cli.predict; agp_jax.readers.read_table(sys.argv[1]); "
        "print(*{'sklearn', 'matplotlib', 'openpyxl', 'pyreadstat', 'rdata'} & set(sys.modules))"
    )
    assert output_of(start_python(code, str(ROWS))) == "\n"
