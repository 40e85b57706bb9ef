import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import agp_jax as agp
from agp_jax.posterior.effects.importance import importance_table
from tests.estimator.support import ROOT
from tests.posterior.support import PAPER, PAPER_FIRST, RICH, ROUGH_FIRST, ROUGH_SECOND, Case, More


def test_coefficients_are_in_the_users_units_and_give_the_importance(case):
    draw = ([(3, 2, {0: 0})], 2)
    posterior, row = case.posterior([[draw]]), case.X.iloc[[0, 0]]
    moved = case.encoder.transform(row.assign(b=row["b"] + [0, 1]))
    mean, covariance, factor = case.direct(draw, moved)
    weights = case.response.scale * np.array([-1, 1])
    slope, scale = weights @ mean, np.sqrt(factor * weights @ covariance @ weights)
    expected = np.array([slope, *stats.t.interval(0.95, case.dof, slope, scale)])
    table = posterior.coefficients().set_index("predictor")
    assert list(table.index) == ["a", "b", "c", "d"]
    np.testing.assert_allclose(table.loc["b"], expected, rtol=1e-5)
    importance = posterior.importance().set_index("predictor")
    expected = np.maximum(expected, 0) * case.X["b"].std(ddof=0)
    np.testing.assert_allclose(importance.loc["b"], expected, rtol=1e-5)
    assert not importance.loc[["kind", "age"]].to_numpy().any()


def test_a_coefficient_of_two_labels_says_which_way_it_goes(case):
    X = case.X.assign(kind=np.where(case.X["kind"] == "u", "yes", "no"))
    y = 5.0 * (X["kind"] == "yes") + X["d"]
    table = Case(X, y, covariates="age", weights=case.weights).posterior([[([], 2)]]).coefficients()
    sign = {"kind: yes against no": 1, "kind: no against yes": -1}[table.loc[4, "predictor"]]
    assert table.loc[4, "coefficient"] == pytest.approx(5 * sign, rel=0.01)


def test_draws_are_averaged_whatever_the_blocks(case, monkeypatch):
    case = Case(case.X, case.y, RICH, covariates="age", weights=case.weights)
    draws = [ROUGH_FIRST, ROUGH_SECOND, ([], 0)]
    alone = [case.posterior([[draw]]).importance()["importance"].sort_index() for draw in draws]
    monkeypatch.setattr("agp_jax.posterior.effects.importance._BLOCK_CELLS", 240)
    table = case.posterior([draws]).importance().sort_index()
    np.testing.assert_allclose(table["importance"], np.mean(alone, axis=0), atol=1e-9)
    assert (table["lower"] == 0).all() and (table["upper"] >= table["importance"]).all()


@pytest.mark.parametrize("draws", [[ROUGH_FIRST, ROUGH_SECOND], [([(3, 2, {0: 0})], 2)]])
def test_the_top_rows_are_those_of_the_whole_table(case, draws, x64):
    case = Case(case.X, case.y, RICH, covariates="age", weights=case.weights)
    posterior = case.posterior([draws])
    found = importance_table(posterior._fit, 0.95, top=3)
    pd.testing.assert_frame_equal(found, posterior.importance().head(3), rtol=1e-9)


def test_a_model_without_the_term_has_no_coefficients(case):
    case = Case(case.X, case.y, PAPER, covariates="age", weights=case.weights)
    posterior = case.posterior([[PAPER_FIRST]])
    assert posterior.coefficients().empty
    table = posterior.importance()
    assert set(table["predictor"][table["importance"] > 0]) == {"a", "b", "kind"}


@pytest.mark.slow
def test_nothing_is_of_size_p_by_p():
    rng, p = np.random.default_rng(0), 3000
    X = rng.uniform(size=(30, p))
    draws = [([(3, 2, {j: 0})], 2, More(nonlinear=1)) for j in range(5)]
    posterior = Case(X, X[:, 0] + rng.normal(size=30), RICH).posterior([draws])
    posterior.leave_one_out()
    tracemalloc.start()
    posterior.tables()
    posterior.overall_effect(range(p // 10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < p * p * 8 / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["regressor", "classifier", "low-rank"])
def test_a_format_1_fit_has_the_new_answers(name):
    posterior = agp.load(ROOT / "tests" / "fixtures" / f"format-1-{name}.agp").posterior_
    tables = posterior.tables()
    assert tables["variance_shares"]["share"].sum() == pytest.approx(1)
    assert tables["outliers"].empty and len(tables["importance"]) == 30
    assert np.isfinite(tables["importance"].iloc[:, 1:]).all(axis=None)
    chance = pd.Series(posterior.inclusion_probabilities)[0]
    assert posterior.group_probability(["dose"]) == pytest.approx(chance)
    found = posterior.overall_effect(["dose", "gene0"], [0.9]).iloc[0]
    assert found["lower"] < found["effect"] < found["upper"]
    assert "Left out one at a time" in str(posterior.summary())
