"""The suites of real tables and of wrong values, on made-up data."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import frames, real, robust
from benchmarks.jobs import Options
from benchmarks.report import real as tables
from tests.estimator.support import SETTINGS, problem


@pytest.fixture
def folder(tmp_path):
    X, y = problem(n=90)  # a split has the 60 rows that other tests compile for
    X.join(y).to_csv(tmp_path / "plain.csv", index=False)
    X["b"], X["d"] = np.where(X["b"] > 0.5, "high", "low"), X["d"].mask(X["d"] > 0.8)
    X.join(y).to_csv(tmp_path / "messy.csv", index=False)
    (tmp_path / "peers.tsv").write_text("set\tridge\tgp\nplain\t0.5\t\n")
    return tmp_path


@pytest.mark.parametrize(("n", "n_train", "n_test"), [(64, 42, 22), (1000, 200, 300)])
def test_a_split_takes_the_stated_rows(n, n_train, n_test):
    split = frames.random_split(pd.DataFrame({"x": 0, "y": range(n)}), 2)
    order = np.random.default_rng(2).permutation(n).tolist()
    assert split.y_train.tolist() == order[:n_train]
    assert split.y_test.tolist() == order[n_train : n_train + n_test]


def test_a_published_split_tests_the_listed_rows(folder):
    (folder / "splits").mkdir()
    (folder / "splits" / "plain.txt").write_text("1 2\n7 0 89\n")
    split = frames.long_split(folder, "plain", 1)
    assert list(split.X_test.index) == [0, 7, 89] and len(split.X_train) == 87


def test_a_long_split_that_is_not_published_tests_a_tenth(folder):
    split = frames.long_split(folder, "plain", 1)
    assert list(split.X_test.index) == np.random.default_rng(1).permutation(90)[:9].tolist()
    assert sorted([*split.X_train.index, *split.X_test.index]) == list(range(90))


def test_copies_hold_the_same_values_in_another_order(folder):
    frame = frames.read(folder, "messy")
    wide = frames.with_shuffled_copies(frame, 12, 0)
    assert wide.shape == (90, 13) and wide[list(frame)].equals(frame)
    assert wide.columns[-1] == "outcome"
    for j in range(5, 12):
        copy, source = wide.iloc[:, j], frame.iloc[:, j % 5]
        assert sorted(copy.dropna()) == sorted(source.dropna()) and not copy.equals(source)


def test_peers_get_numbers_learnt_from_the_training_rows(folder):
    split = frames.random_split(frames.read(folder, "messy"), 0)
    numbers, gaps = frames.as_numbers(split), split.X_test["d"].isna().to_numpy()
    assert numbers.X_train.shape == (60, 6) and gaps.any()
    assert (numbers.X_test[gaps, 2] == split.X_train["d"].median()).all()
    error = real.real("matern_gp", "messy", 0, folder)["rmse"]
    assert error < real.real("ridge", "messy", 0, folder)["rmse"] / 2


def test_peers_run_only_on_tables_that_are_not_listed(folder):
    names = [job.name for job in real.jobs(Options(data=folder))]
    assert [name for name in names if "plain" in name and "default" not in name] == [
        "listed_peers(data=plain)",
        "yardstick(data=plain)",
    ]
    assert "real(method=catboost,data=messy,split=2)" in names
    assert real.listed_peers("plain", folder) == {"errors": {"ridge": 0.5}}


@pytest.mark.slow
def test_our_fit_is_recorded_and_tabulated(folder):
    job = {"kind": "real", "method": "default", "data": "plain"}
    fits = [job | real.real("default", "plain", s, folder, **SETTINGS) for s in (0, 1)]
    longer = real.longer("plain", 1, folder, **SETTINGS)
    assert longer["longer"]["other"]["draws"] == 20 * fits[1]["draws"]
    assert all(0 < fit["other_seed"]["predictions"] < 1 for fit in fits)
    assert "| another seed | 2 |" in tables.TABLES["repeatability"](fits)
    assert all({0, 2} <= set(fit["selected"]) and fit["rmse"] < 0.5 for fit in fits)
    peers = {"kind": "listed_peers", "data": "plain"} | real.listed_peers("plain", folder)
    assert "| plain | 60 × 5 | ridge |" in tables.TABLES["real"]([*fits, peers])


def test_the_ratio_is_to_the_best_peers_mean():
    def run(method, data, rmse):
        return {"kind": "real", "method": method, "data": data, "rmse": rmse}

    ours = {"coverage": 0.9, "problems": ["Not converged."], "setting": {}}
    records = [
        *(run("default", data, rmse) | ours for data, rmse in [("a", 1), ("a", 3), ("b", 8)]),
        *(run("ridge", "a", rmse) for rmse in (1, 9)),
        *(run("lasso", "a", rmse) for rmse in (4, 4)),
        run("released", "a", 0.4) | ours,
        {"kind": "listed_peers", "data": "b", "errors": {"forest": 1.0, "ridge": 2.0}},
    ]
    assert tables.ratios(records, records[:3]) == {"a": 0.5, "b": 8.0}
    overall = tables.TABLES["real-overall"](records)
    assert "| Shaped the defaults | 2 | 2.000 | 8.000 | 1 | 0.9 | 3 of 3 |" in overall


def test_each_robust_case_is_the_clean_data_with_one_change():
    clean, none = robust.simulate("clean", 1)
    assert none is None
    for case, change in [("times_ten", lambda y: 10 * y), ("minus_999", lambda y: -999)]:
        split, wrong = robust.simulate(case, 1)
        (row,) = np.flatnonzero(split.y_train != clean.y_train)
        assert split.y_train[row] == wrong == change(clean.y_train[row])
    skewed = robust.simulate("log_normal", 1)[0]
    np.testing.assert_allclose(np.log(skewed.y_train) / 1.5 + 5, clean.y_train)
    assert robust.simulate("t3_noise", 1)[0].y_test.equals(clean.y_test)
