"""Predictors that are in every draw, against least squares with the true form."""

import numpy as np
import pytest

import agp_jax as agp
from agp_jax.sampling import strategy
from tests.estimator.support import N_ROWS, problem, regressor, use_quick_sampler

UNTREATED, TREATED = {"b": 0}, {"b": 1}


def study(effect, n=N_ROWS):
    """`a` drives both the treatment `b` and, through a curve, the outcome."""
    X, rng = problem(n=n)[0], np.random.default_rng(5)
    bend = 8 * (X["a"] - 0.5) ** 2
    X["b"] = 1.0 * (bend + rng.normal(size=n) > 0.7)
    return X, effect * X["b"] + bend + 0.4 * rng.normal(size=n), bend


def assert_like_least_squares(found, X, y, bend):
    design = np.column_stack([X["b"], X["a"], bend, np.ones(len(y))])
    slopes, squares = np.linalg.lstsq(design, y)[:2]
    error = np.sqrt(squares[0] / (len(y) - 4) * np.linalg.inv(design.T @ design)[0, 0])
    assert abs(found["effect"] - slopes[0]) < 0.5 * error
    assert 0.85 < (found["upper"] - found["lower"]) / (4 * error) < 1.2


def test_a_weak_effect_is_not_shrunk_beside_a_curved_confounder(tmp_path):
    X, y, bend = study(0.25)
    fitted = regressor(always=["a", "b"], transform=None).fit(X, y)
    found = fitted.posterior_.contrast(UNTREATED, TREATED)
    assert_like_least_squares(found, X, y, bend)
    assert fitted.inclusion_probabilities_[:2].tolist() == [1, 1]
    assert "always in" in str(fitted.posterior_.summary())
    moved = fitted.predict(X.assign(**TREATED)) - fitted.predict(X.assign(**UNTREATED))
    assert moved.mean() == pytest.approx(found["effect"], abs=0.01)
    np.testing.assert_allclose(
        fitted.posterior_.explain(X).sum(axis=1), fitted.predict(X), atol=1e-6
    )
    fitted.save(tmp_path / "fit.agp")
    loaded = agp.load(tmp_path / "fit.agp")
    assert loaded.always == ["a", "b"]
    np.testing.assert_allclose(loaded.posterior_.contrast(UNTREATED, TREATED), found)


@pytest.mark.slow
@pytest.mark.parametrize("rank", ["auto", 40])
def test_the_same_holds_in_a_last_stage_and_under_low_rank(rank, monkeypatch):
    use_quick_sampler(monkeypatch)
    monkeypatch.setattr(strategy, "_MOST_DENSE_ROWS", N_ROWS)
    X, y, bend = study(0.1, 300)
    settings = {"sampler": "default", "transform": None, "n_draws": 20, "rank": rank}
    posterior = regressor(always=["a", "b"], **settings).fit(X, y).posterior_
    assert_like_least_squares(posterior.contrast(UNTREATED, TREATED), X, y, bend)
    assert_like_least_squares(posterior.contrast(UNTREATED, TREATED, among=X), X, y, bend)
    levels = posterior.effect("b", scale="response")
    assert levels["effect"].mean() == pytest.approx(y.mean(), abs=0.02)
    assert (levels["upper"] - levels["lower"]).between(0.1, 0.2).all()


@pytest.mark.slow
def test_each_level_of_a_category_has_its_own_effect_and_a_new_one_is_average():
    X, y = problem()
    X["b"] = np.resize(["none", "low", "high"], N_ROWS)
    y += X["b"].map({"none": 0, "low": 0.1, "high": 0.2})
    fitted = regressor(always="b", transform=None).fit(X, y)
    _, lower, upper = fitted.posterior_.contrast({"b": "none"}, {"b": "high"})
    assert lower < 0.2 < upper < lower + 0.4
    with pytest.warns(agp.DataWarning, match="unseen"):
        mean, sd = fitted.predict(X.assign(b="other"), return_std=True)
    assert abs(mean.mean() - y.mean()) < 0.05
    assert (sd > fitted.predict(X, return_std=True)[1]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"always": ["b"], "covariates": ["b"]}, "in both always and covariates"),
        ({"always": ["b"], "predictor_weights": {"b": 0}}, "a weight of 0"),
        ({"always": ["e"]}, "can have no effect"),
        ({"always": ["f"]}, "'f'"),
    ],
)
def test_a_column_that_cannot_be_always_in_is_refused(options, message):
    X, y = problem()
    with pytest.raises(agp.DataError, match=message):
        regressor(**options).fit(X.assign(e=1.0), y)
