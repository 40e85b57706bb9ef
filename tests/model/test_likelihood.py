import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from agp_jax import steps
from agp_jax.model import (
    DenseLikelihood,
    LowRankLikelihood,
    Prior,
    Structure,
    build_model,
    initial_state,
    log_likelihood,
    log_prior,
)
from agp_jax.model.low_rank import default_rank
from agp_jax.model.state import with_scales
from agp_jax.model.truncated import Bounds, draw_between, mirrored
from agp_jax.model.uniforms import draw_gamma
from benchmarks.enumeration import TINY
from tests.compiling import jit
from tests.steps.exact import draw_states, tiny_model
from tests.steps.test_trial import on_rows

batched_likelihood = jit(jax.vmap(log_likelihood, (0, None)))


def condition(state, model):
    return model.likelihood.condition(model, model.likelihood.prepare(model, state))


def any_states(tiny, model, count=30):
    uniform = np.full(len(tiny.states), 1 / len(tiny.states))
    return draw_states(tiny, model, uniform, count, np.random.default_rng(0))


def smooth_data(n, p=5):
    rng = np.random.default_rng(0)
    X = rng.random((n, p))
    y = np.sin(3 * X[:, 0] * X[:, 1]) + X[:, 2] + 0.1 * rng.normal(size=n)
    return X, (y - y.mean()) / y.std()


@pytest.mark.parametrize("prior", ["paper", "default"])
@pytest.mark.parametrize(
    "likelihood", [DenseLikelihood(), LowRankLikelihood(rank=15)], ids=["dense", "full_rank"]
)
def test_log_likelihood_is_a_multivariate_t(prior, likelihood):
    tiny = dataclasses.replace(
        TINY[prior], settings=TINY[prior].settings | {"noise_shape": 1.5, "noise_scale": 0.4}
    )
    model = tiny_model(tiny, likelihood=likelihood)
    listed, states = any_states(tiny, model)
    expected = [
        stats.multivariate_t(shape=0.4 / 1.5 * s, df=3).logpdf(tiny.y) for s in tiny.sigma(listed)
    ]
    np.testing.assert_allclose(batched_likelihood(states, model), expected, rtol=1e-9)


def test_categories_covariates_and_weights_enter_the_covariance():
    X, y = smooth_data(20, 3)
    X[:, 1] = np.arange(20) % 4
    age, weights = np.linspace(-1, 1, 20)[:, None], np.linspace(0.5, 2, 20)
    prior = Prior.paper(rho_grid=(2.0,), lambda_grid=(1.5,), max_components=1)
    model = build_model(X, y, prior, levels=[0, 4, 0], covariates=age, observation_weights=weights)
    distances = np.subtract.outer(X[:, 0], X[:, 0]) ** 2 + np.not_equal.outer(X[:, 1], X[:, 1])
    sigma = np.diag(1 / weights) + 1e3 * age @ age.T + 4 * np.exp(-2.25 * distances)
    expected = stats.multivariate_t(shape=sigma, df=2).logpdf(y)
    assert jit(log_likelihood)(initial_state(model, [[0, 1]]), model) == pytest.approx(
        expected, rel=1e-9
    )


def test_log_prior_matches_the_listed_prior():
    tiny = TINY["default"]
    model = tiny_model(tiny)
    listed, states = any_states(tiny, model)
    expected = tiny.log_prior[np.ravel_multi_index(listed.T, tiny.states[-1] + 1)]
    assert np.ptp(jit(jax.vmap(log_prior, (0, None)))(states, model) - expected) < 1e-10


def test_a_revised_workspace_scores_as_a_fresh_one():
    tiny = TINY["default"]
    model = tiny_model(tiny)
    states = any_states(tiny, model)[1]

    def revise(workspace, structure):
        workspace = model.likelihood.revise(
            model, workspace, workspace.point._replace(structure=structure)
        )
        return workspace, model.likelihood.score(model, workspace)

    start = model.likelihood.prepare(model, initial_state(model))
    scores = jax.lax.scan(revise, start, states.structure)[1]
    np.testing.assert_allclose(scores, batched_likelihood(states, model), rtol=1e-11)


def test_a_grid_factorises_no_matrix_twice_in_a_row():
    model = tiny_model(TINY["default"])
    step, cells = jit(steps.griddy_gibbs()), len(model.prior.rho) * len(model.prior.lambdas)
    full, half = (
        step(jax.random.key(0), initial_state(model, sets), model)[1].factorisations
        for sets in ([[0], [1, 2]], [[0]])
    )
    assert 2 * (cells - 1) <= full <= 2 * cells
    assert half <= cells + 1  # no scale of an empty component changes the matrix


def test_some_rows_of_a_low_rank_model_keep_the_whole_linear_term():
    (X, y), index = smooth_data(40, 30), np.arange(0, 40, 2)
    prior = Prior.paper(linear_grid=(0.0, 3.0))
    few = on_rows(build_model(X, y, prior, likelihood=LowRankLikelihood(rank=4)), index)
    state = initial_state(few)
    state = state._replace(structure=state.structure._replace(linear_index=np.array(1)))
    z = stats.zscore(X)[index] / 30**0.5
    expected = np.linalg.solve(np.eye(20) + 9 * z @ z.T, y[index])
    np.testing.assert_allclose(jit(condition)(state, few).solved, expected, atol=1e-9)


@pytest.mark.parametrize("shape", [0.6, 1.1, 50.0])
def test_gamma_draws_have_their_law(shape):
    drawn = jax.vmap(draw_gamma, (0, None))(jax.random.split(jax.random.key(0), 50_000), shape)
    assert stats.kstest(drawn, stats.gamma(shape).cdf).pvalue > 1e-4


def test_low_rank_is_a_pivoted_cholesky_with_a_diagonal_correction():
    X, y = smooth_data(24)
    model = build_model(
        X,
        y,
        Prior.paper(rho_grid=(3.0,), lambda_grid=(2.0,), max_components=1),
        likelihood=LowRankLikelihood(rank=8),
    )
    kernel = 9 * np.exp(-4 * ((X[:, None, :3] - X[:, :3]) ** 2).sum(axis=-1))
    left = kernel.copy()
    for _ in range(8):
        pivot = left.diagonal().argmax()
        left -= np.outer(left[pivot], left[pivot]) / left[pivot, pivot]
    sigma = np.eye(24) + kernel - left + np.diag(left.diagonal())
    state = initial_state(model, [[0, 1, 2]])
    assert jit(log_likelihood)(state, model) == pytest.approx(
        stats.multivariate_t(shape=sigma, df=2).logpdf(y), rel=1e-9
    )
    conditional = jit(condition)(state, model)
    assert conditional.left_out == pytest.approx(left.diagonal().mean())
    np.testing.assert_allclose(conditional.solved, np.linalg.solve(sigma, y), atol=1e-9)
    np.testing.assert_allclose(conditional.precision, np.linalg.inv(sigma).diagonal(), rtol=1e-8)


def test_the_default_rank_is_the_papers():
    assert [default_rank(n) for n in (5, 100, 10_000)] == [5, 54, 213]


def test_float32_drops_the_largest_scales_and_stays_close():
    X, y = smooth_data(200)
    single = build_model(X, y, dtype="float32")
    assert 10 < single.prior.rho[-1] < Prior().rho_grid[-1]
    state = initial_state(single, [[0, 1], [2]])
    state = state._replace(structure=with_scales(state.structure, 0, len(single.prior.rho) - 1, 2))
    score = jit(log_likelihood)
    assert abs(score(state, single) - score(state, build_model(X, y))) < 0.1


@pytest.mark.parametrize("mean", [2.0, -1.0, -60.0])
@pytest.mark.parametrize("upper", [0.05, np.inf])
def test_draws_between_bounds_invert_the_truncated_distribution(mean, upper):
    uniforms, bounds = jnp.array([0.05, 0.5, 0.95]), Bounds(0.0, upper)
    expected = stats.truncnorm(-mean, upper - mean, loc=mean).ppf(uniforms)
    drawn = np.sort(draw_between(uniforms, bounds, mean, 1.0))
    np.testing.assert_allclose(drawn, expected, rtol=1e-3)
    below = draw_between(uniforms, Bounds(-upper, 0.0), -mean, 1.0)
    np.testing.assert_allclose(np.sort(-below), expected, rtol=1e-3)
    if mean > -30:
        np.testing.assert_allclose(mirrored(expected, bounds, mean, 1.0), expected[::-1])


def test_the_papers_prior_has_the_papers_values():
    model = build_model(*smooth_data(10, 50), Prior.paper(rho_decay=2.0, lambda_decay=0.5))
    prior = model.prior
    np.testing.assert_allclose(np.exp(-0.01 * prior.lambdas**2), [0.99, 0.94, 0.88, 0.8, 0.7])
    np.testing.assert_allclose(prior.rho**2 / (1 + prior.rho**2), [0, 0.25, 0.5, 0.7, 0.85, 0.99])
    assert np.ptp(prior.log_rho + 2 * np.log1p(prior.rho)) < 1e-12
    assert np.ptp(prior.log_lambda + 0.5 * prior.lambdas) < 1e-12
    assert prior.n_components == 8
    assert isinstance(initial_state(model).structure, Structure)


@pytest.mark.parametrize(
    "settings",
    [
        {"rho_grid": (2.0, 1.0)},
        {"lambda_grid": (0.0, 1.0)},
        {"linear_grid": (1.0,)},
        {"noise_scale": 0},
        {"max_components": 0},
        {"inclusion": "other"},
        {"offset_spread": -1},
        {"roughness_weights": (1, 1, 1, 1, 1)},
        {"warp_weights": (1, 0)},
        {"nonlinear_grid": (1.0,)},
        {"wild_rate": -1},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_a_bad_prior_is_refused_by_name(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Prior(**settings)


def test_bad_arrays_are_refused():
    X, y = smooth_data(10)
    with pytest.raises(ValueError, match="y must hold 10"):
        build_model(X, y[:-1])
    with pytest.raises(ValueError, match="NaN"):
        build_model(X * np.nan, y)
    with pytest.raises(ValueError, match="distinct predictors"):
        initial_state(build_model(X, y), [[1, 1]])
    with jax.enable_x64(False), pytest.raises(ValueError, match="enable_x64"):
        build_model(X, y)


def test_the_dense_term_is_off_where_components_can_hold_every_predictor():
    assert build_model(*smooth_data(10, 24)).term("linear") is None
    assert build_model(*smooth_data(10, 25)).term("linear") is not None


@pytest.mark.parametrize(("p", "odds"), [(50, 1 / 256), (100, 1), (900, 1)])
def test_the_dense_term_gains_odds_as_predictors_grow_many(p, odds):
    off = np.exp(build_model(*smooth_data(10, p)).term("linear").log_grid[0])
    assert (1 - off) / off == pytest.approx(odds)


def test_float32_low_rank_is_finite_at_every_scale():
    model = build_model(*smooth_data(2000), dtype="float32", likelihood=LowRankLikelihood())
    state, score = initial_state(model, [[0, 1], [2]]), jit(log_likelihood)
    for rho_index in range(len(model.prior.rho)):
        for lambda_index in (0, 4, 10):
            structure = with_scales(state.structure, 0, rho_index, lambda_index)
            assert np.isfinite(score(state._replace(structure=structure), model))


def test_rescaling_rows_in_turn_gives_what_a_new_factorisation_gives():
    X, y = smooth_data(30)
    model = build_model(X, y, observation_weights=np.linspace(0.5, 2, 30))
    state, likelihood = initial_state(model, [[0, 1], [2]]), model.likelihood
    at = jit(lambda wild: condition(model.noise.with_classes(state, wild), model))
    wild = np.zeros(30, np.int8)
    given = at(wild)
    for row, multiple in [(3, len(model.noise.multiples) - 1), (7, 1), (3, 0), (29, 2)]:
        wild[row] = multiple
        fresh = at(wild)
        factor = given.precision[row] / fresh.precision[row]
        given = likelihood.row_rescaler(model)(given, row, factor)
        for name in ("solved", "precision", "quadratic"):
            np.testing.assert_allclose(getattr(given, name), getattr(fresh, name), rtol=1e-6)
        np.testing.assert_allclose(given.root.T @ given.root, fresh.root.T @ fresh.root, atol=1e-7)
