"""Data that users really have, and that invites a confident wrong answer."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import agp_jax as agp
from agp_jax.model import build_model, initial_state, log_likelihood
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.zeros import ZerosResponse, has_many_zeros
from agp_jax.tables import fit_encoder
from benchmarks import audit, kernels, recipes
from tests.compiling import jit
from tests.estimator.support import (
    N_ROWS,
    PLAIN,
    SETTINGS,
    assert_same_draws,
    problem,
    regressor,
    truth,
    use_quick_sampler,
)

X, Y = problem()
NEW, NEW_Y = problem(seed=1, n=600)


def widths(estimator, rows, **options):
    return np.diff(estimator.predict_interval(rows, **options))[:, 0]


def test_covariates_give_the_restricted_likelihood(x64):
    """Between two structures, it differs as that of the contrasts that no covariate can move."""
    rng = np.random.default_rng(0)
    x, y, covariates = rng.random((30, 1)), rng.normal(size=30), rng.normal(size=(30, 9))
    covariates[:, -1] = covariates[:, 0]  # it takes no degree of freedom
    prior = dataclasses.replace(PLAIN, rho_grid=(64.0,), lambda_grid=(16.0,), intercept_variance=0)
    model = build_model(x, y + 30 * covariates[:, 1], prior, covariates=covariates)
    found = [jit(log_likelihood)(initial_state(model, each), model) for each in ([], [[0]])]
    contrasts, expected = np.linalg.svd(covariates)[0][:, 8:], []
    for rho in (0, 64):
        sigma = contrasts.T @ (np.eye(30) + rho**2 * np.exp(-256 * (x - x.T) ** 2)) @ contrasts
        quadratic = y @ contrasts @ np.linalg.solve(sigma, contrasts.T @ y)
        expected.append(-np.linalg.slogdet(sigma)[1] / 2 - 11.1 * np.log(0.001 + quadratic / 2))
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=0.05)


@pytest.mark.parametrize(("n", "p"), [(30, 10), (60, 12), (120, 4)])
def test_a_dense_term_has_less_odds_the_more_it_is_like_noise(n, p, x64):
    x = np.random.default_rng(0).random((n, p))
    terms = (
        build_model(x, x[:, 0], agp.Prior(nonlinear_contrast=each)).term("nonlinear")
        for each in (0, 10)
    )
    before, after = (float(term.log_grid[1] - term.log_grid[0]) for term in terms)
    shared = np.triu(kernels.nonlinear(x, np.ones(p), 2.5, False), 1)
    assert np.exp(after - before) == pytest.approx(min(1, (shared**2).sum() / 20), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_keeps_its_sd_among_many_columns(seed):
    *x, y = np.random.default_rng(seed).normal(size=(21, 60))
    fit = agp.AGPRegressor(random_state=seed, progress=False).fit(np.transpose(x), y)
    assert np.quantile(fit.posterior_._fit.noise_sd, 0.1) > 0.75 * y.std()


def test_a_mean_on_the_log_scale_stays_within_its_interval_far_out():
    fitted = regressor(transform="log").fit(X, np.exp(Y))
    far = NEW.assign(c=np.linspace(1, 2.9, len(NEW)))
    (mean, sd), (low, high) = fitted.predict(far, return_std=True), fitted.predict_interval(far).T
    assert np.log(high / low).max() > 10
    assert ((low < mean) & (mean < high) & (sd > 0)).all()
    ratios = fitted.predict(NEW) / np.exp(truth(NEW) + 0.02)
    assert abs(np.log(ratios).mean()) < 0.08


def test_a_new_row_has_its_own_weight_or_the_median(tmp_path):
    weights = np.where(np.arange(N_ROWS) < 6, 800.0, 8.0)
    y = truth(X) + (Y - truth(X)) * np.sqrt(8 / weights)
    fitted, scaled = (regressor().fit(X, y, w) for w in (weights, weights / 1024))
    plain = widths(fitted, NEW)
    np.testing.assert_allclose(widths(scaled, NEW), plain)
    assert 0.9 < NEW_Y.between(*fitted.predict_interval(NEW).T).mean() < 0.995
    fitted.save(tmp_path / "fit.agp")
    own = widths(agp.load(tmp_path / "fit.agp"), NEW, sample_weight=np.resize([8, 0.08], len(NEW)))
    np.testing.assert_allclose(own[::2], plain[::2])
    assert 8 < np.median(own[1::2] / plain[1::2]) < 10
    for bad in (0, [1, 2], np.nan):
        with pytest.raises(ValueError, match="sample_weight"):
            fitted.predict_interval(NEW, sample_weight=bad)


def test_intervals_follow_a_cause_of_noise_and_name_it():
    def noisy(rows, y):
        return truth(rows) + (y - truth(rows)) * np.exp(4 * rows["e"] - 2)

    fitted = regressor().fit(X, noisy(X, Y))
    covered = noisy(NEW, NEW_Y).between(*fitted.predict_interval(NEW).T)
    assert covered.groupby(NEW["e"] > 0.7).mean().min() > 0.88
    assert np.median(widths(fitted, NEW.assign(e=0.9)) / widths(fitted, NEW.assign(e=0.1))) > 2.5
    assert "noise varies with 'e'" in " ".join(fitted.posterior_.diagnostics().notes)


def test_noise_by_level_goes_into_the_likelihood_and_its_checkpoint(monkeypatch, tmp_path):
    use_quick_sampler(monkeypatch)
    labs = X.assign(e=np.where(X["e"] > 0.5, "q", "p"))
    y = truth(X) + (Y - truth(X)) * np.where(labs["e"] == "q", 4, 0.4)
    fitted = regressor(sampler="default", n_draws=30, checkpoint=tmp_path / "run.agp").fit(labs, y)
    variances = np.asarray(fitted.posterior_.model.noise.ordinary)
    assert 20 < variances[labs["e"] == "q"][0] / variances[labs["e"] == "p"][0] < 300
    resumed = fitted.set_params(n_draws=60).fit(labs, y)
    assert_same_draws(resumed, regressor(sampler="default").fit(labs, y))
    loaded = agp.load(tmp_path / "run.agp")
    assert np.median(widths(loaded, NEW.assign(e="q")) / widths(loaded, NEW.assign(e="p"))) > 4


def test_a_gap_widens_the_interval_if_its_column_matters(fitted):
    with pytest.warns(agp.DataWarning, match="Filled"):
        null, real = (widths(fitted, NEW.assign(**{name: np.nan})) for name in "ba")
        covered = NEW_Y.between(*fitted.predict_interval(NEW.assign(a=np.nan)).T)
    np.testing.assert_allclose(null, widths(fitted, NEW), rtol=0.1)
    assert covered.mean() > 0.93 and real.min() > 3 * np.median(null)


def test_a_row_far_out_is_named(fitted):
    with pytest.warns(agp.DataWarning, match="far outside the training range in 'a', 'd',"):
        fitted.predict(NEW[:2].assign(a=[0.5, 40], d=-3))
    with warnings.catch_warnings(action="error"):
        fitted.predict(NEW.assign(a=1.5))


def test_new_rows_get_one_warning_of_each_kind(monkeypatch):
    def labelled(rows, *labels):
        return rows.assign(**{name: np.resize(labels, len(rows)) for name in "bde"})

    fitted = regressor().fit(labelled(X, "u", "v"), Y)
    monkeypatch.setattr("agp_jax.posterior.prediction.batches._BLOCK_ROWS", 100)
    new = labelled(NEW, "u", "new").assign(a=np.resize([40, np.nan, 0.5], len(NEW)))
    for answer in (fitted.predict, lambda rows: fitted.posterior_.sample(rows, 2, noise=True)):
        with pytest.warns(agp.DataWarning) as caught:
            answer(new)
        unseen, far, gaps = (str(each.message) for each in caught)
        assert all(f"Column '{name}' has levels unseen" in unseen for name in "bde")
        assert "far outside" in far and "Filled 200 missing" in gaps


def test_an_unselected_predictor_has_a_band_of_about_its_standard_error(fitted):
    posterior = fitted.posterior_
    error = 0.2 / np.sqrt(N_ROWS / 12)  # of a slope by least squares
    _, lower, upper = posterior.contrast({"b": 0}, {"b": 1})
    assert 0.5 < (upper - lower) / (4 * error) < 2
    for table in (posterior.effect("b"), posterior.effect("a", "c", interaction_only=True)):
        assert (table["upper"] - table["lower"]).min() > 0.1 * error


def test_unselected_near_copies_share_one_band():
    jitter = 0.01 * np.random.default_rng(0).random((N_ROWS, 2))
    alike = X.assign(d=X["b"] + jitter[:, 0], e=X["b"] + jitter[:, 1])
    posterior = regressor().fit(alike, Y + 0.1 * X["b"]).posterior_
    one, three = (
        np.diff(posterior.contrast(dict.fromkeys(names, 0.1), dict.fromkeys(names, 0.9))[1:])
        for names in ("b", "bde")
    )
    assert three == pytest.approx(one, rel=0.25)


@pytest.mark.parametrize(("effect", "is_straight"), [(lambda x: x / 10, True), (np.log, False)])
def test_a_long_tail_stays_straight_if_the_response_follows_it(effect, is_straight):
    rng = np.random.default_rng(0)
    tail, slip = (
        np.r_[each, rng.lognormal(size=55)] for each in ([12, 15, 19, 22, 25], [1e4, 1, 1, 1, 1])
    )
    y = effect(tail) + 0.2 * rng.normal(size=60)
    encoder, _ = fit_encoder(np.c_[tail, slip], robust=True, guides=y[None])
    assert encoder.scaling.warped.tolist() == [not is_straight, True]


@pytest.mark.parametrize("order", ["time", "by a predictor", "by the response"])
def test_drift_is_told_from_sorting(order):
    rows, y = X, Y
    if order == "time":
        walks = np.random.default_rng(0).normal(size=(N_ROWS, 6)).cumsum(axis=0)
        rows, y = pd.DataFrame(walks[:, 1:]), walks[:, 0]
    else:
        places = np.argsort((X["a"] if order == "by a predictor" else Y).to_numpy())
        rows, y = X.iloc[places], Y.iloc[places]
    with warnings.catch_warnings(record=True, action="always") as caught:
        regressor().fit(rows, y)
    assert any("rows' order" in str(each.message) for each in caught) == (order == "time")


def test_many_zeros_are_told_from_small_counts():
    rng = np.random.default_rng(0)
    amounts = rng.gamma(2, size=100) * (rng.random(100) < 0.5)
    assert has_many_zeros(amounts)
    assert not any(map(has_many_zeros, (amounts - 1, amounts > 0, rng.poisson(1.0, 100))))


@pytest.mark.slow
def test_many_zeros_keep_their_total_and_survive_a_file(tmp_path):
    rng = np.random.default_rng(0)
    y = np.exp(3 + 1.5 * X["b"]) * rng.gamma(2, 0.5, N_ROWS) * (rng.random(N_ROWS) < X["a"])
    fitted = agp.AGPRegressor(progress=False).fit(X, y)
    assert fitted.predict(X).mean() == pytest.approx(y.mean(), rel=0.1)
    assert fitted.posterior_.outliers().empty and fitted.predict_interval(NEW).min() == 0
    assert "values are 0" in str(fitted.posterior_.summary())
    fitted.save(tmp_path / "fit.agp")
    np.testing.assert_allclose(agp.load(tmp_path / "fit.agp").predict(NEW), fitted.predict(NEW))


def test_amounts_that_are_seldom_above_0_and_then_large_keep_their_mean():
    """The square of a latent response would make such a group's amounts small as well as rare."""
    is_often = np.arange(N_ROWS) % 2 == 1
    amounts = (40.0 + np.arange(N_ROWS) % 7) * (np.arange(N_ROWS) // 2 % 5 < 1 + 3 * is_often)
    response = ZerosResponse(
        "y", transform="sqrt", values=amounts, sides=-1 * (amounts == 0), has_floor=True
    )
    centres = 5 * norm.ppf(np.where(is_often, 0.8, 0.2))[:, None]
    mixture = Mixture(np.ones(1), centres, np.full_like(centres, 5.0), np.inf)
    gains = response.gains(mixture, np.ones(N_ROWS, bool))
    means = response.mean(mixture._replace(gains=gains))[:2]
    assert means == pytest.approx([amounts[~is_often].mean(), amounts[is_often].mean()], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["count", "censored"])
def test_one_wrong_value_between_bounds_is_set_aside(outcome):
    y, row = Y.clip(lower=-0.5), int(truth(X).argmax())
    if outcome == "count":
        y = pd.Series(np.random.default_rng(0).poisson(np.exp(2 + truth(X) / 2)))
        estimator, options = agp.AGPCountRegressor(progress=False), {}
        y[row] = 99_999
    else:
        y[row] = -0.5
        estimator, options = agp.AGPRegressor(progress=False), {"censored": -1 * (y == -0.5)}
    with pytest.warns(agp.DataWarning, match=f"in row {row}"):
        estimator.fit(X, y, **options)
    assert np.flatnonzero(estimator.inclusion_probabilities_ > 0.5).tolist() == [0, 2]
    assert estimator.posterior_.outliers()["row"].tolist() == [row]


def test_the_audit_draws_every_feature_and_the_recipes_are_tabulated():
    cases = [
        audit.draw(outcome, 60, True, seed) for outcome in audit.ESTIMATORS for seed in range(9)
    ]
    assert {name for case in cases for name in case.features} == set(audit.FEATURES)
    assert all(len(case.X) == len(case.y) >= 60 for case in cases)
    found = [
        {"kind": "recipe", "name": "gaps", "found": {"held": k > 0, "coverage": k / 4}}
        for k in range(3)
    ]
    assert "| gaps | held | 2 of 3 |\n| gaps | coverage | 25.0% |" in recipes.TABLES["recipes"](
        found
    )


@pytest.mark.parametrize(("shape", "low", "high"), [(1e9, 0, 0.02), (4, 0.1, 0.7)])
def test_overdispersion_is_told_from_the_signal(shape, low, high, monkeypatch):
    use_quick_sampler(monkeypatch)
    rng = np.random.default_rng(0)
    exposure = 10 ** rng.uniform(0, 3, N_ROWS)
    counts = rng.poisson(exposure * np.exp(2 * X["a"]) * rng.gamma(shape, 1 / shape, N_ROWS))
    fitted = agp.AGPCountRegressor(**SETTINGS | {"sampler": "default"})
    response = fitted.fit(X, counts, exposure=exposure).posterior_._fit.response
    assert low <= response.dispersion <= high
