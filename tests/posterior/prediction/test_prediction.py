import pickle
import tracemalloc

import jax
import numpy as np
import pytest
from scipy import stats

from agp_jax.model import LowRankLikelihood
from agp_jax.posterior.draws.ensemble import default_draws
from agp_jax.posterior.mixture import Mixture
from tests.posterior.support import (
    FIRST,
    PAPER,
    PAPER_FIRST,
    PAPER_SECOND,
    RICH,
    ROUGH_FIRST,
    ROUGH_SECOND,
    SECOND,
    WIDE,
    Case,
    mixed_table,
)

NEW = mixed_table(9, seed=1)[0]
ROUGH = ROUGH_FIRST, ROUGH_SECOND
WEIGHTS = np.array([2 / 3, 1 / 3])


def direct_mixture(case, draws, X, noise):
    """Centres and scales, (2, m), in the user's units."""
    found = [case.direct(draw, case.encoder.transform(X)) for draw in draws]
    centers = np.array([mean for mean, _, _ in found])
    scales = np.sqrt([factor * (np.diag(matrix) + noise) for _, matrix, factor in found])
    return case.response.center + case.response.scale * centers, case.response.scale * scales


@pytest.mark.parametrize(
    ("settings", "draws"),
    [
        ({}, (FIRST, SECOND)),
        ({"prior": PAPER}, (PAPER_FIRST, PAPER_SECOND)),
        pytest.param(
            {"options": {"likelihood": LowRankLikelihood(rank=40)}},
            (FIRST, SECOND),
            marks=pytest.mark.slow,
        ),
        ({"prior": RICH}, ROUGH),
        ({"prior": RICH, "options": {"likelihood": LowRankLikelihood(rank=40)}}, ROUGH),
    ],
    ids=["wide", "paper", "full-rank", "extras", "extras-full-rank"],
)
def test_predictions_equal_a_direct_computation(case, settings, draws):
    case = Case(case.X, case.y, covariates="age", weights=case.weights, **settings)
    posterior = case.posterior([[draws[0], draws[1], draws[0]]])
    centers, scales = direct_mixture(case, draws, NEW, noise=1)
    mean = WEIGHTS @ centers
    variance = WEIGHTS @ (stats.t(case.dof, centers, scales).var() + (centers - mean) ** 2)
    np.testing.assert_allclose(posterior.predict(NEW), mean, rtol=1e-6)
    np.testing.assert_allclose(
        posterior.predict(NEW, return_std=True), [mean, variance**0.5], rtol=1e-6
    )
    for noise in (False,) if draws is ROUGH else (True, False):  # wild rows have their own test
        parts = stats.t(case.dof, *direct_mixture(case, draws, NEW, noise))
        lower, upper = posterior.predict_interval(NEW, 0.9, noise=noise).T
        np.testing.assert_allclose(WEIGHTS @ parts.cdf(lower), 0.05, atol=1e-6)
        np.testing.assert_allclose(WEIGHTS @ parts.cdf(upper), 0.95, atol=1e-6)


def test_a_float32_fit_predicts_as_well_as_its_data_allow(case, posterior):
    narrow = Case(case.X, case.y, covariates="age", weights=case.weights, options={"dtype": "f4"})
    found = narrow.posterior([[FIRST, FIRST, SECOND]])
    np.testing.assert_allclose(
        found.predict(NEW, return_std=True), posterior.predict(NEW, return_std=True), rtol=1e-5
    )
    assert "float32" in " ".join(found.diagnostics().notes)


def test_class_probabilities_use_each_draws_own_latent_response(case):
    signs = np.where(case.y > case.y.median(), 1.0, -1.0)
    case = Case(case.X, signs, covariates="age", options={"binary": True})
    latent = signs * np.random.default_rng(0).exponential(size=(1, 3, 40))
    draws = [FIRST, FIRST, SECOND]
    posterior = case.posterior(case.run([draws], latent))
    new = case.encoder.transform(NEW)
    found = [case.direct(draw, new, z) for draw, z in zip(draws, latent[0], strict=True)]
    expected = np.mean([stats.norm.cdf(m / np.sqrt(1 + np.diag(c))) for m, c, _ in found], axis=0)
    np.testing.assert_allclose(posterior.predict_proba(NEW), expected, rtol=1e-7)
    assert list(posterior.leave_one_out()["observed"]) == ["yes" if s > 0 else "no" for s in signs]
    assert "probit scale of 'yes'" in str(posterior.summary())
    assert "noise sd" not in str(posterior.summary())
    assert "yes" in posterior.plot.predictions().get_xlabel()


def test_many_columns_are_cut_down_to_those_in_use():
    rng = np.random.default_rng(0)
    X, new = rng.uniform(size=(30, 3000)), rng.uniform(size=(4, 3000))
    case = Case(X, X[:, 2999] + rng.normal(size=30))
    draws = [([(3, 2, {2999: 0, 1500: 1})], 2), ([(2, 1, {7: 0}), (1, 1, {2999: 0})], 0)]
    posterior = case.posterior([[draws[0], draws[0], draws[1]]])
    parts = stats.t(case.dof, *direct_mixture(case, draws, new, noise=0))
    lower = posterior.predict_interval(new, noise=False)[:, 0]
    np.testing.assert_allclose(WEIGHTS @ parts.cdf(lower), 0.025, atol=1e-8)
    # The linear term is mostly outside the training rows' span here, yet a row equals itself.
    twins = posterior.sample(new[[0, 0]], 50)
    np.testing.assert_allclose(twins[:, 0], twins[:, 1], atol=1e-5)


@pytest.mark.slow
def test_a_row_does_not_depend_on_its_batch_and_memory_does_not_on_the_rows(posterior):
    X = mixed_table(100_000, seed=3)[0]
    peaks = []
    for rows in (10_000, 100_000):
        tracemalloc.start()
        mean, sd = posterior.predict(X[:rows], return_std=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 90_000 * 8 * 8  # a few copies of the answers, and no more
    bounds, picked = posterior.predict_interval(X[:5000]), [4999, 4096, 255, 256, 0]
    some = X.iloc[picked]
    np.testing.assert_allclose(
        posterior.predict(some, return_std=True), [mean[picked], sd[picked]], rtol=1e-10
    )
    np.testing.assert_allclose(posterior.predict_interval(some), bounds[picked], rtol=1e-10)
    np.testing.assert_allclose(posterior.predict(X[-1:]), mean[-1:], rtol=1e-10)


def test_few_rows_and_many_agree_over_more_draws_than_one_batch_holds(case):
    draws = [([(rho, lam, {j: 0})], 1) for rho, lam, j in np.ndindex(5, 4, 4)]
    posterior, X = case.posterior([draws]), mixed_table(300, seed=3)[0]
    mean, sd = posterior.predict(X, return_std=True)
    picked = [299, 256, 255]
    found = posterior.predict(X.iloc[picked], return_std=True)
    np.testing.assert_allclose(found, [mean[picked], sd[picked]], rtol=1e-10)
    centers = direct_mixture(case, draws, X.iloc[picked], noise=1)[0]
    np.testing.assert_allclose(found[0], centers.mean(axis=0), rtol=1e-6)


@pytest.mark.parametrize("dof", [2.2, 100.0, np.inf])
@pytest.mark.parametrize("level", [0.01, 0.95, 0.99999])
def test_quantiles_of_far_apart_and_unequal_parts(dof, level):
    rng = np.random.default_rng(0)
    centers, scales = 30 * rng.normal(size=(50, 7)), np.exp(2 * rng.normal(size=(50, 7)))
    weights = rng.dirichlet(np.ones(7))
    bounds = Mixture(weights, centers, scales, dof).interval(level)
    below = stats.t.cdf(bounds[:, :1], dof, centers, scales) @ weights
    above = stats.t.sf(bounds[:, 1:], dof, centers, scales) @ weights
    np.testing.assert_allclose([below, above], (1 - level) / 2, rtol=1e-5)


def test_a_quantile_can_sit_on_a_point_mass():
    centers, scales = np.array([[0.0, 10.0], [0.0, 0.0]]), np.array([[0.0, 1.0], [0.0, 0.0]])
    bounds = Mixture(np.array([0.5, 0.5]), centers, scales, np.inf).interval(0.5)
    np.testing.assert_allclose(bounds, [[0, 10], [0, 0]], atol=1e-8)


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize(("prior", "pair"), [(WIDE, (FIRST, SECOND)), (RICH, ROUGH)])
def test_joint_draws_have_the_mixtures_mean_and_covariance(case, prior, pair, noise):
    case = Case(case.X, case.y, prior, covariates="age", weights=case.weights)
    posterior = case.posterior([[pair[0], pair[0], pair[1]]])
    X = NEW.iloc[[0, 0, 1, 2]].assign(a=[0.5, 0.55, 0.1, 0.9])
    found = [case.direct(draw, case.encoder.transform(X)) for draw in pair]
    mean = WEIGHTS @ [m for m, _, _ in found]
    covariance = sum(
        w * (s * (c + noise * np.eye(4)) / (1 - 2 / case.dof) + np.outer(m - mean, m - mean))
        for w, (m, c, s) in zip(WEIGHTS, found, strict=True)
    )
    draws = (posterior.sample(X, 40_000, noise=noise) - case.response.center) / case.response.scale
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=4 / 200)
    np.testing.assert_allclose(np.cov(white), np.eye(4), atol=0.04)
    assert np.array_equal(posterior.sample(X, 5, seed=3), posterior.sample(X, 5, seed=3))


@pytest.mark.parametrize(
    ("prior", "draw"), [(WIDE, SECOND), (RICH, (*SECOND, ROUGH_SECOND[2]._replace(wild={})))]
)
def test_leave_one_out_equals_conditioning_on_the_other_rows(case, prior, draw):
    case = Case(case.X, case.y, prior, covariates="age", weights=case.weights)
    table = case.posterior([[draw]]).leave_one_out(0.8)
    sigma, y, scale = case.sigma(draw), case.encoded, case.response.scale
    for row in (0, 17, 39):
        rest = np.arange(40) != row
        solved = np.linalg.solve(sigma[rest][:, rest], np.stack([y[rest], sigma[rest, row]], 1))
        factor = (2 * case.prior.noise_scale + y[rest] @ solved[:, 0]) / (case.dof - 1)
        sd = np.sqrt(factor * (sigma[row, row] - sigma[row, rest] @ solved[:, 1]))
        mean = case.response.center + scale * sigma[row, rest] @ solved[:, 0]
        bounds = stats.t.interval(0.8, case.dof - 1, mean, scale * sd)
        np.testing.assert_allclose(table.iloc[row], [case.y[row], mean, *bounds], rtol=1e-7)


@pytest.mark.slow
def test_low_rank_makes_nothing_of_size_n_by_n():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(6000, 3))
    truth = np.sin(3 * X[:, 0]) * X[:, 1]
    y = truth + 0.1 * rng.normal(size=6000)
    case = Case(X, y, options={"likelihood": LowRankLikelihood(rank=30)})
    posterior = case.posterior([[([(4, 1, {0: 1, 1: 0})], 1)]])
    tracemalloc.start()
    mean, effect = posterior.predict(X[:100]), posterior.effect(0)
    posterior.tables()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000**2 * 8 / 2
    assert np.abs(mean - truth[:100]).max() < 0.05
    expected = (np.sin(3 * effect.index) - np.sin(3 * X[:, 0]).mean()) * X[:, 1].mean()
    assert np.abs(effect["effect"] - expected).max() < 0.05


def test_max_draws_picks_evenly_spaced_draws(case):
    assert [default_draws(n) for n in (20, 100, 1000, 10_000, 10**6)] == [400, 400, 126, 40, 40]
    posterior = case.posterior([[FIRST, SECOND, FIRST]] * 2)
    before = posterior.predict(NEW)
    posterior.max_draws = 2
    assert np.array_equal(posterior.predict(NEW), case.posterior([[SECOND]]).predict(NEW))
    assert not np.allclose(posterior.predict(NEW), before)


def test_roots_that_are_too_large_to_keep_are_made_again(case, posterior, monkeypatch):
    monkeypatch.setattr("agp_jax.posterior.draws.ensemble._ROOT_CACHE_BYTES", 0)
    lean = case.posterior(posterior.run)
    assert np.array_equal(lean.predict(NEW), posterior.predict(NEW))
    assert np.array_equal(lean.predict_interval(NEW), posterior.predict_interval(NEW))


def test_a_draw_that_cannot_be_factorised_is_left_out(case):
    signs = np.sign(case.encoded)
    case = Case(case.X, signs, covariates="age", options={"binary": True})
    latent = np.stack([signs, signs * np.nan])[None]
    both = case.posterior(case.run([[FIRST, SECOND]], latent))
    alone = case.posterior(case.run([[FIRST]], latent[:, :1]))
    assert np.array_equal(both.predict_proba(NEW), alone.predict_proba(NEW))
    with pytest.raises(FloatingPointError, match="factorised"):
        case.posterior(case.run([[SECOND]], latent[:, 1:])).predict_proba(NEW)


def test_pickles_hold_no_caches_and_keep_float64(case):
    posterior = case.posterior([[FIRST, SECOND]])
    with jax.enable_x64(False):
        size = len(pickle.dumps(posterior))
        expected = posterior.predict_interval(NEW)
        assert len(pickle.dumps(posterior)) == size
        assert np.array_equal(pickle.loads(pickle.dumps(posterior)).predict_interval(NEW), expected)
        assert not jax.config.jax_enable_x64


def test_bad_arguments_are_named(posterior):
    with pytest.raises(ValueError, match="level must be between 0 and 1"):
        posterior.predict_interval(NEW, 95)
    with pytest.raises(ValueError, match="binary"):
        posterior.predict_proba(NEW)
    with pytest.raises(ValueError, match="at most 4,096 rows"):
        posterior.sample(mixed_table(4097, seed=0)[0])
    with pytest.raises(ValueError, match="max_draws"):
        posterior.max_draws = 0
