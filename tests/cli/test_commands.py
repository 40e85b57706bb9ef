"""The commands, run in this process with a default sampler that is quick to compile."""

import errno
import functools
import io
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_predict

import agp_jax as agp
from agp_jax.cli import demo, main
from agp_jax.cli.validation import Folds
from agp_jax.sampling import driver
from tests.estimator.support import (
    PLAIN,
    ROOT,
    assert_same_draws,
    classifier,
    labelled_problem,
    output_of,
    problem,
    regressor,
    rmse,
    start_python,
    use_quick_sampler,
)
from tests.estimator.test_classes import regions
from tests.estimator.test_outcomes import CASES, ORDER

QUICK = ["--init=empty", "--max-components=4", "--chains=2", "--warmup=60", "--draws=60"]
FIXTURE = ROOT / "tests" / "fixtures" / "format-1.agp"

pytestmark = pytest.mark.filterwarnings("ignore::agp_jax.ConvergenceWarning")


@pytest.fixture(autouse=True)
def _quick_default_sampler_in_an_empty_folder(monkeypatch, tmp_path):
    use_quick_sampler(monkeypatch)
    monkeypatch.setattr("agp_jax.fitting.settings.as_prior", lambda name: PLAIN)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(capsys):
    """Runs a command line, checks its status and returns what it printed."""

    def run(line, *more, status=0):
        try:
            returned = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            returned = stop.code
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("agp_jax.cli.results._write_pictures", lambda *_: None)


def write(path, X, y):
    X.join(y).to_csv(path, index=False)


def test_fit_writes_results_and_predict_agrees_with_the_library(command, tmp_path):
    X, y = problem()
    X = X.rename(columns={"a": "=A1"})
    write("data.csv", X, y)
    printed = command("fit data.csv --target OUTCOME --out results", *QUICK)
    folder, expected = tmp_path / "results", regressor().fit(X, y)
    assert printed.out == (folder / "summary.txt").read_text(encoding="utf-8")
    assert "regression of outcome" in printed.out
    inclusion = pd.read_csv(folder / "inclusion.csv")
    assert set(inclusion["predictor"][inclusion["probability"] > 0.5]) == {"'=A1", "c"}
    assert (folder / "overview.png").read_bytes().startswith(b"\x89PNG")
    assert not (folder / "interactions.png").exists()  # it would be empty
    assert "by =A1." in (folder / "report.html").read_text(encoding="utf-8")
    scales = pd.read_csv(folder / "scales.csv", index_col="file")["scale"]
    assert set(scales[["effects.csv", "sensitivity.csv"]]) == {"the response's own scale"}
    curves = pd.read_csv(folder / "effects.csv", index_col="predictor")
    np.testing.assert_allclose(curves.loc["'=A1"], expected.posterior_.effect("=A1").reset_index())

    new = problem(seed=1, n=7)[0].rename(columns={"a": "=A1"})
    shuffled = new.iloc[:, ::-1].assign(id=[f"00{i}" for i in range(7)], note="anything")
    shuffled.to_csv("new.csv", sep=";", decimal=",", index=False)
    printed = command("predict results new.csv --level 0.8 --keep id")
    found = pd.read_csv(io.StringIO(printed.out), dtype={"id": str})
    assert list(found) == ["id", "mean", "sd", "lower", "upper"] and found["id"][1] == "001"
    values = [*expected.predict(new, return_std=True), expected.predict_interval(new, 0.8)]
    np.testing.assert_allclose(found.iloc[:, 1:], np.column_stack(values), atol=1e-9)
    command("predict results/model.agp new.csv --level 0.8 --keep id --out scored.csv")
    assert (tmp_path / "scored.csv").read_text() == printed.out


@pytest.mark.parametrize(
    ("name", "flags", "more", "columns"),
    [
        ("survival", "--event event", "--times 2", ["median", "lower", "upper", "survival_2"]),
        ("count", "--exposure exposure", "", ["mean", "lower", "upper"]),
        ("censored", "--censored censored --transform none", "", ["mean", "sd", "lower", "upper"]),
        ("ordinal", "--order low medium high", "", ["label", *(f"probability_{c}" for c in ORDER)]),
        ("repeated", "--random-intercepts who --id who", "", ["mean", "sd", "lower", "upper"]),
    ],
)
@pytest.mark.slow
def test_each_outcome_agrees_with_the_library(command, monkeypatch, name, flags, more, columns):
    estimator, X, y, per_row = CASES[name]
    monkeypatch.setattr("agp_jax.cli.fit.write_results", lambda *_: None)
    X.assign(y=y, **per_row).to_csv("data.csv", index=False)
    command(f"fit data.csv --target y --out o --max-time 1e6 {flags}", *QUICK)
    found = pd.read_csv(io.StringIO(command(f"predict o data.csv {more}").out))
    assert list(found) == columns
    fitted = clone(estimator).set_params(sampler="default").fit(X, y, **per_row)
    expected = fitted.predict(X, **per_row if name == "count" else {})
    pd.testing.assert_series_equal(found.iloc[:, 0], pd.Series(expected, name=columns[0]))


def test_cross_validation_is_that_of_scikit_learn(command, no_figures):
    X, y = problem()
    write("data.csv", X, y)
    printed = command("fit data.csv --target outcome --cv 6 --out o", *QUICK).out
    expected = cross_val_predict(regressor(), X, y, cv=KFold(6, shuffle=True, random_state=0))
    table = pd.read_csv("o/cross_validation.csv")
    np.testing.assert_allclose(table["predicted"], expected, atol=1e-9)
    assert f"held-out rows, the RMSE is {rmse(expected, y):.3g}" in printed
    assert f"cover {y.between(table['lower'], table['upper']).mean():.0%}" in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags", "words"),
    [
        ("survival", "--event event", "On held-out rows, the chances of surviving"),
        ("count", "--exposure exposure", "On held-out rows, the RMSE"),
        ("censored", "--censored censored --transform none", "rows that are not censored"),
        ("ordinal", "--order low medium high", "commonest label"),
        ("repeated", "--random-intercepts who", "Each 'who' was held out whole"),
    ],
)
def test_each_outcome_is_cross_validated(command, tmp_path, name, flags, words):
    _, X, y, per_row = CASES[name]
    X.assign(y=y, **per_row).to_csv("data.csv", index=False)
    # Five sixths of the rows are padded to the size of all, so the folds compile nothing.
    short = *QUICK, "--warmup=8", "--draws=8"
    printed = command(f"fit data.csv --target y --cv 6 --out o {flags}", *short).out
    assert words in " ".join(printed.split()) and "nan" not in printed.split()
    assert "Cross-validation (6 folds)" in (tmp_path / "o" / "report.html").read_text("utf-8")
    assert (tmp_path / "o" / "survival.png").exists() == (name == "survival")


@pytest.mark.parametrize("rule", ["auto", "keep", "drop"])
@pytest.mark.parametrize("make", [problem, labelled_problem])
def test_a_row_and_its_copy_share_a_fold(make, rule):
    rows = np.r_[:60, :40, :10]
    X, y = (each.iloc[rows].reset_index(drop=True) for each in make())
    estimator = (regressor if make is problem else classifier)(repeated_rows=rule)
    splits = Folds(estimator, X, y, {}, 5)._splits
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(110))
    assert not any(set(rows[train]) & set(rows[test]) for train, test in splits)


def test_the_replicates_of_a_design_are_spread_over_the_folds():
    X = pd.DataFrame({"arm": np.arange(120) % 2})
    y = pd.Series(np.random.default_rng(0).poisson(1 + X["arm"]))
    found = Folds(agp.AGPCountRegressor(), X, y, {}, 5)._splits
    expected = KFold(5, shuffle=True, random_state=0).split(X)
    np.testing.assert_array_equal(*([test for _, test in each] for each in (found, expected)))


def test_rows_that_are_left_out_for_any_reason_are_counted_first(command):
    X, y = problem(n=66)
    table = X.assign(y=y.mask(y.index == 64), w=1.0 * (y.index != 65), id=range(66)).iloc[2:]
    table = pd.concat([table.iloc[2:], table[4:7].assign(id=[70, 71, 72])])
    table.drop(columns="y").to_csv("data.csv", index=False)
    pd.concat([table[["id", "y"]], pd.DataFrame({"id": [99], "y": [1]})]).to_csv(
        "y.csv", index=False
    )
    printed = command("fit data.csv --response-file y.csv --id id --target y --weights w", *QUICK)
    assert printed.out.splitlines()[1].startswith("  60 of 66 rows, ")
    for why in ("1 row that only one", "1 row with no value", "1 row of weight 0", "3 repeated"):
        assert f"Left out {why}" in printed.out


@pytest.mark.slow
def test_a_full_disk_leaves_an_earlier_runs_results_whole(command, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def results():
        return {file.name: file.read_bytes() for file in (tmp_path / "o").iterdir()}

    write("data.csv", *problem())
    line = "fit data.csv --target outcome --out o"
    monkeypatch.setattr("agp_jax.cli.results._write_pictures", lambda *_: None)
    command(line, *QUICK)
    (tmp_path / "o" / "model.agp").unlink()
    before = results()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("agp_jax.cli.results._write_pictures", full)
        printed = command(line, *QUICK, "--seed=1", status=1)
    assert "could not be written to o: No space left on device" in printed.err
    after = results()
    assert after.pop("unfinished.agp") and after == before
    assert "earlier run" in command(line, *QUICK, "--seed=1").err
    assert results().keys() == {*before, "model.agp"}
    assert results()["summary.txt"] != before["summary.txt"]


def test_flags_of_different_tasks_are_refused(command):
    assert "needs --event" in command("fit a.csv --target y --task survival", status=1).err
    assert "with --event" in command("fit a.csv --target y --event d --exposure e", status=1).err


def test_two_labels_are_classified(command, no_figures):
    X, y = labelled_problem()
    write("data.csv", X, y)
    assert "classification of status" in command("fit data.csv --target status --out o", *QUICK).out
    found = pd.read_csv(io.StringIO(command("predict o data.csv").out))
    assert list(found) == ["label", "probability_healthy", "probability_sick"]
    assert (found["label"] == y).mean() > 0.9
    assert ((found["probability_sick"] > 0.5) == (found["label"] == "sick")).all()

    write("data.csv", X, (y == "sick").astype(int))
    assert "classifying" in command("fit data.csv --target status", *QUICK).err
    printed = command("fit data.csv --target status --task regression", *QUICK)
    assert "regression of status" in printed.out


def test_the_flags_reach_the_fit(command, monkeypatch):
    seen = {}

    def fit(self, X, y, sample_weight):
        seen.update(self.get_params(), X=X, weights=sample_weight)
        raise ValueError("Far enough.")

    monkeypatch.setattr(agp.AGPRegressor, "fit", fit)
    X, y = problem()
    X.assign(d=np.arange(60) % 3).join(y.mask(y.index < 2)).to_csv("data.txt", sep="\t")
    printed = command(
        "fit data.txt --target outcome --delimiter tab --ignore b --weights E --covariates A "
        "--categorical D --prior paper --sampler dmtm --thin 3 --seed 7 --rank dense "
        "--dtype float32 --device cpu --batch-size 5 --progress --repeated-rows keep "
        "--reference D=2",
        *QUICK,
        status=1,
    )
    assert "Left out 2 rows with no value of 'outcome'" in printed.err
    assert list(seen.pop("X")) == ["a", "c", "d"]
    np.testing.assert_allclose(seen.pop("weights"), X["e"][2:])
    expected = regressor(
        prior="paper",
        sampler="dmtm",
        covariates=["a"],
        categorical=["d"],
        thin=3,
        random_state=7,
        rank=None,
        dtype="float32",
        device="cpu",
        batch_size=5,
        repeated_rows="keep",
        reference={"d": "2"},
        progress=True,
    )
    assert seen == expected.get_params()


@pytest.mark.slow
def test_an_interrupted_fit_is_finished_by_the_same_command(command, no_figures):
    write("data.csv", *problem())
    advance = driver._advance

    def interrupted(run, *arguments):
        if run.n_kept > 10:
            raise KeyboardInterrupt  # not SIGINT, which a background job ignores
        return advance(run, *arguments)

    line = "fit data.csv --target outcome --out"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "_advance", interrupted)
        patch.setattr(driver, "CAPACITY", 10)
        printed = command(line, "broken", *QUICK, status=130)
    assert "Selected predictors" in printed.out and "same command" in printed.err
    assert "earlier run" in command(line, "broken", *QUICK).err
    command(line, "whole", *QUICK)
    whole = agp.load("whole/model.agp")
    assert_same_draws(agp.load("broken/model.agp"), whole)
    assert (
        "other settings (random_state)" in command(line, "whole", *QUICK, "--seed=1", status=1).err
    )
    # A named sampler needs nothing more to go on from a file.
    assert whole.sample_more(5).posterior_.run.n_kept == 65


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required: command"),
        ("fit data.csv", 2, "required: --target"),
        ("fit data.csv --target outcome --draws 0", 2, "--draws: '0' is not a whole number"),
        ("fit data.csv --target outcome --rank low", 2, "--rank: 'low'"),
        ("fit data.csv --target outcome --cv 1", 2, "--cv: '1' is not a whole number"),
        ("fit data.csv --target outcome --cv 61", 1, "as many rows, but there are 60"),
        ("fit data.csv --target outcome --reference a", 2, "not COLUMN=LEVEL"),
        ("predict model.agp data.csv --level 95", 2, "between 0 and 1"),
        ("fit absent.csv --target outcome", 1, "absent.csv: The file cannot be read"),
        ("fit data.csv --target outcom", 1, "Did you mean 'outcome'"),
        ("fit data.csv --target outcome --ignore z", 1, "no column 'z'"),
        ("fit data.csv --target outcome --task classification", 1, "is continuous"),
        ("fit data.csv --target outcome --out data.csv", 1, "data.csv: File exists"),
        ("fit data.csv --target outcome --device abacus", 1, "not available"),
        ("fit data.csv --target outcome --encoding klingon", 1, "klingon"),
        ("fit data.csv --target outcome --draws 1000000000000", 1, "GB is free"),
        ("predict absent.agp data.csv", 1, "absent.agp: No such file"),
        ("predict data.csv data.csv", 1, "not a model saved by agp-jax"),
        ("predict model.agp data.csv", 1, "lacks columns that the model needs: 'dose'"),
        ("predict model.agp data.csv --out data.csv", 1, "would overwrite an input"),
    ],
)
def test_an_error_is_one_line(command, tmp_path, line, status, message):
    write("data.csv", *problem())
    (tmp_path / "model.agp").write_bytes(FIXTURE.read_bytes())
    printed = command(line, status=status)
    assert printed.out == "" and printed.err.count("\n") == 1
    assert printed.err.startswith("agp-jax: error: ") and message in printed.err


@pytest.mark.parametrize(("own_process", "working"), [(True, True), (True, False), (False, True)])
def test_an_interrupt_does_not_wait_for_compiling(monkeypatch, own_process, working):
    def interrupted(options):
        raise KeyboardInterrupt

    exits = []
    monkeypatch.setattr(demo, "run", interrupted)
    monkeypatch.setattr("agp_jax.runtime.threads.still_working", lambda: working)
    monkeypatch.setattr("os._exit", exits.append)
    monkeypatch.setattr("sys.argv", ["agp-jax", "demo"])
    assert main(None if own_process else ["demo"]) == 130
    assert exits == ([130] if own_process and working else [])


@pytest.mark.slow
def test_the_demo_beats_the_mean(command, monkeypatch):
    quick = functools.partial(agp.AGPRegressor, init="empty", n_chains=1, n_warmup=40, n_draws=20)
    monkeypatch.setattr(demo, "AGPRegressor", quick)
    printed = command("demo").out
    table = printed.partition("Held-out root mean squared error")[2]
    errors = {name: float(value) for name, value in re.findall(r"  (\S.*?) +([\d.]+)\n", table)}
    assert list(errors) == ["agp-jax", "lasso", "random forest", "training mean"]
    assert errors["agp-jax"] < 0.85 * errors["training mean"]
    assert "bmi" in printed


def test_the_module_runs_as_the_command():
    code = "import runpy; runpy.run_module('agp_jax', run_name='__main__')"
    assert output_of(start_python(code, "--version")) == f"agp-jax {agp.__version__}\n"


def test_text_is_classified_into_any_number_of_classes(command, tmp_path, monkeypatch):
    monkeypatch.setattr("agp_jax.cli.results._FIGURES", ("inclusion",))
    X, y = regions()
    write("data.csv", X, y)
    (tmp_path / "results").mkdir()
    (tmp_path / "results" / "class_4_inclusion.png").touch()
    printed = command("fit data.csv --target region --out results --cv 2", *QUICK).out
    assert "in 3 classes" in printed
    assert "On held-out rows" in printed
    figures = sorted(path.name for path in (tmp_path / "results").glob("*.png"))
    assert figures == [f"class_{number}_inclusion.png" for number in (1, 2, 3)]
    assert set(pd.read_csv("results/inclusion.csv")["class"]) == set(y)
    page = (tmp_path / "results" / "report.html").read_text(encoding="utf-8")
    assert all(f"<h2>{label} against the rest</h2>" in page for label in set(y))
    table = pd.read_csv(io.StringIO(command("predict results data.csv").out))
    expected = agp.load("results/model.agp").predict_proba(X)
    np.testing.assert_allclose(table.filter(like="probability_"), expected, rtol=1e-5)
    assert (table["label"] == y).mean() > 0.9
