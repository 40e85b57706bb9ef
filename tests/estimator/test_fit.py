"""What a fit finds, and what each argument does to it."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn import exceptions
from sklearn.metrics import log_loss

import agp_jax as agp
from agp_jax import steps
from tests.estimator.support import (
    N_ROWS,
    NAMES,
    assert_same_draws,
    classifier,
    labelled_problem,
    problem,
    regressor,
    rmse,
    truth,
)

# Births and deaths alone can neither grow a component nor trade a predictor for its twin.
FULLER_STEP = steps.interleave(
    steps.birth_death(), steps.add_remove(), steps.correlated_swap(), steps.scale_walk(), times=30
)


def test_the_regressor_finds_the_predictors_and_predicts(fitted):
    X, y = problem(seed=1, n=400)
    assert list(fitted.feature_names_in_[fitted.inclusion_probabilities_ > 0.5]) == ["a", "c"]
    mean, sd = fitted.predict(X, return_std=True)
    assert rmse(mean, truth(X)) < 0.15
    assert 0.15 < np.median(sd) < 0.3
    lower, upper = fitted.predict_interval(X).T
    assert 0.88 < y.between(lower, upper).mean() < 0.995
    inner = fitted.predict_interval(X, noise=False)
    assert (lower < inner[:, 0]).all() and (inner[:, 1] < upper).all()
    assert (np.diff(fitted.predict_interval(X, 0.5))[:, 0] < upper - lower).all()
    assert not jax.config.jax_enable_x64


def test_the_classifier_finds_the_predictor_and_keeps_the_labels(fitted_classifier):
    X, y = labelled_problem(seed=1, n=400)
    assert list(fitted_classifier.classes_) == ["healthy", "sick"]
    assert list(np.flatnonzero(fitted_classifier.inclusion_probabilities_ > 0.5)) == [1]
    assert fitted_classifier.score(X, y) > 0.9
    assert log_loss(y, fitted_classifier.predict_proba(X)) < 0.25


def test_a_custom_step_moves_the_latent_response(fitted_classifier):
    latent = fitted_classifier.posterior_.run.draws.latent
    assert (latent.std(axis=1) > 0).all()
    assert ((latent > 0) == (labelled_problem()[1] == "sick").to_numpy()).all()


@pytest.mark.brief
@pytest.mark.slow
def test_a_custom_step_is_given_the_moves_that_it_lacks():
    """STEP moves only the components and their scales."""
    X, y = problem()
    y[17] = 30
    with pytest.warns(agp.DataWarning, match="row 17"):
        posterior = regressor(prior="default").fit(X, y).posterior_
    assert posterior.outliers()["row"].tolist() == [17]
    assert set(posterior.select()["predictor"]) == {"a", "c"}
    extras = posterior.run.draws.extras
    assert all(
        np.ptp(each) > 0 for each in (extras.roughness, extras.warps, extras.nonlinear_index)
    )


def test_the_seed_decides_the_draws(fitted):
    X, y = problem()

    def noise(random_state):
        return regressor(random_state=random_state).fit(X, y).posterior_.run.draws.noise_variance

    assert_same_draws(fitted, regressor().fit(X, y))
    assert (noise(1) != noise(0)).all()
    assert (noise(None) != noise(None)).all()
    assert (noise(np.random.RandomState(3)) == noise(np.random.RandomState(3))).all()


def test_more_draws_equal_a_longer_fit(fitted):
    short = regressor(n_draws=25).fit(*problem())
    assert_same_draws(short.sample_more(35), fitted)
    np.testing.assert_array_equal(short.inclusion_probabilities_, fitted.inclusion_probabilities_)
    with pytest.raises(ValueError, match="n_draws must be"):
        short.sample_more(-1)


@pytest.mark.parametrize(("shift", "scale"), [(0.0, 1e-9), (0.0, 1e12), (1.7e9, 1e5), (-40.0, 3.0)])
def test_shifting_and_rescaling_change_only_the_units(fitted, shift, scale):
    (X, y), (new, _) = problem(), problem(seed=1)
    scales = scale * np.arange(1, 6)
    moved = regressor().fit(shift + X * scales, shift + scale * y)
    np.testing.assert_array_equal(moved.inclusion_probabilities_, fitted.inclusion_probabilities_)
    intervals = (moved.predict_interval(shift + new * scales) - shift) / scale
    np.testing.assert_allclose(intervals, fitted.predict_interval(new), atol=1e-6)
    means = (moved.predict(shift + new * scales) - shift) / scale
    np.testing.assert_allclose(means, fitted.predict(new), atol=1e-6)


@pytest.mark.slow
def test_a_covariate_is_adjusted_for_and_never_selected():
    X, _ = problem()
    rng = np.random.default_rng(1)
    X["b"] = X["a"] + 0.1 * rng.normal(size=N_ROWS)
    X["a"], y = X["a"] + 0.02 * rng.normal(size=N_ROWS), 5 * X["a"] + 0.3 * rng.normal(size=N_ROWS)
    adjusted = regressor(covariates="a").fit(X, y)
    assert adjusted.inclusion_probabilities_[0] == 0
    assert adjusted.inclusion_probabilities_.max() < 0.5
    slope = adjusted.predict(X.assign(a=1.0)) - adjusted.predict(X.assign(a=0.0))
    np.testing.assert_allclose(slope, 5, atol=0.6)
    # Without the adjustment, its proxy takes the credit.
    assert regressor(predictor_weights={"a": 0}).fit(X, y).inclusion_probabilities_[1] > 0.9


@pytest.mark.slow
def test_predictor_weights_decide_between_twins_and_can_exclude():
    X, y = problem()
    X["b"] = X["a"]
    for favoured, weights in enumerate(({"a": 1000}, [1, 1000, 1, 1, 1])):
        fit = regressor(sampler=FULLER_STEP, predictor_weights=weights).fit(X, y)
        found = fit.inclusion_probabilities_
        assert found[favoured] > 0.9 and found[1 - favoured] < 0.1
    excluding = regressor(predictor_weights={"c": 0}).fit(X, y)
    assert excluding.inclusion_probabilities_[2] == 0
    np.testing.assert_array_equal(excluding.predict(X.assign(c=9.0)), excluding.predict(X))


def test_observation_weights_discount_noisy_rows():
    (X, y), (new, _) = problem(), problem(seed=1, n=400)
    noisy = np.arange(N_ROWS) % 3 == 0
    y = y + 4 * noisy * np.random.default_rng(2).normal(size=N_ROWS)
    weights = np.where(noisy, (0.2 / 4) ** 2, 1.0)
    weighted = regressor().fit(X, y, sample_weight=weights)
    plain = regressor().fit(X, y)
    assert rmse(weighted.predict(new), truth(new)) < rmse(plain.predict(new), truth(new)) / 2
    assert_same_draws(regressor().fit(X, y, sample_weight=weights * 2.0**900), weighted)


def test_a_row_of_vanishing_weight_gives_no_nan():
    X, y = problem()
    assert regressor().fit(X, y, np.r_[1e-320, np.ones(N_ROWS - 1)]).score(X, y) > 0.9


def test_rows_of_weight_zero_are_as_if_absent(fitted):
    (X, y), (junk, _) = problem(), problem(seed=5, n=7)
    padded = regressor().fit(
        pd.concat([100 * junk, X]), np.r_[np.full(7, 1e9), y], np.r_[np.zeros(7), np.ones(N_ROWS)]
    )
    assert_same_draws(padded, fitted)
    assert "7 rows of weight 0" in str(padded.posterior_.summary())


@pytest.mark.slow
def test_a_mixed_table_recovers_a_category_by_number_interaction():
    rng = np.random.default_rng(0)
    X, _ = problem()
    X["b"] = rng.choice(["north", "south", "west"], N_ROWS)
    X["d"] = rng.choice(["x", "y", None], N_ROWS)
    X.loc[::7, "e"] = np.nan
    slope = X["b"].map({"north": -4.0, "south": 0.0, "west": 4.0})
    y = slope * (X["a"] - 0.5) + 0.1 * rng.normal(size=N_ROWS)
    with pytest.warns(agp.DataWarning, match="missing values"):
        fit = regressor(sampler=FULLER_STEP, n_warmup=200).fit(X, y)
    assert list(np.flatnonzero(fit.inclusion_probabilities_ > 0.5)) == [0, 1]
    top = fit.posterior_.interactions().iloc[0]
    assert {top["first"], top["second"]} == {"a", "b"} and top["probability"] > 0.9
    row = pd.DataFrame([[0.9, "north", 0.5, "x", 0.5]], columns=NAMES)
    assert fit.predict(row) == pytest.approx(-1.6, abs=0.3)


@pytest.mark.slow
@pytest.mark.brief
def test_low_rank_and_float32_predict_as_the_exact_fit_does(fitted):
    X, _ = problem(seed=1)
    rough = regressor(rank=30, dtype="float32").fit(*problem())
    assert rough.posterior_.model.likelihood == agp.model.LowRankLikelihood(rank=30)
    assert rough.posterior_.model.y.dtype == np.float32
    assert rmse(rough.predict(X), fitted.predict(X)) < 0.1


@pytest.mark.slow
def test_only_an_unconverged_fit_warns():
    with pytest.warns(exceptions.ConvergenceWarning) as caught:
        regressor(n_warmup=0, n_draws=8).fit(*problem())
    assert caught[0].category is agp.ConvergenceWarning and caught[0].filename == __file__
    with warnings.catch_warnings(action="error", category=agp.ConvergenceWarning):
        regressor(n_warmup=300, n_draws=500, thin=6).fit(*problem())


def test_a_constant_response_is_predicted_exactly():
    X, _ = problem()
    with pytest.warns(agp.DataWarning, match="is constant"):
        fit = regressor().fit(X, np.full(N_ROWS, 7.5))
    np.testing.assert_allclose(fit.predict(X), 7.5)
    np.testing.assert_allclose(fit.predict_interval(X), 7.5, atol=0.2)
    assert fit.inclusion_probabilities_.max() < 0.5


def test_a_noiseless_response_with_duplicate_rows_and_a_constant_column():
    X, y = problem(n=N_ROWS // 2, noise=0.0)
    X, y = pd.concat([X, X]).assign(e=3.0), np.r_[y, y]
    fit = regressor().fit(X, y)
    assert rmse(fit.predict(X), y) < 0.02
    assert np.isfinite(fit.predict_interval(X)).all()
    assert fit.inclusion_probabilities_[4] == 0


@pytest.mark.slow
@pytest.mark.brief
@pytest.mark.filterwarnings("error:invalid value")
def test_two_rows_of_one_predictor():
    fit = regressor().fit([[0.0], [1.0]], [3.0, 5.0])
    mean, sd = fit.predict([[0.0], [1.0]], return_std=True)
    assert 3 <= mean[0] <= 4 <= mean[1] <= 5 and (sd > 0).all()
    assert np.isfinite(fit.predict_interval([[0.5]])).all()
    assert 0 <= fit.inclusion_probabilities_[0] <= 1


def test_separable_classes_of_any_type():
    X, _ = labelled_problem()
    fit = classifier().fit(X, X["a"] > 0.5)
    assert fit.predict(X).dtype == bool and fit.score(X, X["a"] > 0.5) > 0.95
