"""A model at another response or other predictors, and the slopes of its likelihood in them."""

import dataclasses

import jax
import numpy as np
import pytest

from agp_jax import steps
from agp_jax.model import (
    DenseLikelihood,
    LowRankLikelihood,
    Prior,
    build_model,
    initial_state,
    log_likelihood,
)
from agp_jax.model.build import with_rows
from agp_jax.model.outcomes import Censored
from agp_jax.model.state import with_fields
from benchmarks.jobs import timed
from tests.compiling import jit

N, P = 20, 5
RNG = np.random.default_rng(0)
X, OTHER_X = RNG.random((2, N, P)) ** 3
Y, OTHER_Y = RNG.normal(size=(2, N))
PRIOR = Prior(linear_min_predictors=1, max_components=2, max_component_size=2)


def every_term_on(model):
    state = initial_state(model, [[0, 1], [2]])
    fields = {"linear_index": 2, "nonlinear_index": 2, "roughness": [0, 2], "warps": [1] * P}
    assert {"linear", "nonlinear"} <= {term.name for term in model.terms}
    return with_fields(state, **{name: jax.numpy.array(value) for name, value in fields.items()})


def test_with_response_is_the_model_built_on_it():
    found = jit(lambda model, y: model.with_response(y))(build_model(X, Y), OTHER_Y)
    jax.tree.map(np.testing.assert_array_equal, found, build_model(X, OTHER_Y))


@pytest.mark.parametrize(
    "likelihood",
    [DenseLikelihood(), LowRankLikelihood(rank=4)],
    ids=type,
)
@pytest.mark.slow
def test_scores_are_those_of_the_new_data_and_slopes_are_finite_differences(likelihood):
    model = build_model(X, Y, PRIOR, likelihood=likelihood)
    state = every_term_on(model)

    @jit
    @jax.vmap
    def scored(X, y):
        def score(X, y):
            return log_likelihood(state, model.with_predictors(X).with_response(y))

        return jax.value_and_grad(score, (0, 1))(X, y)

    rng, size = np.random.default_rng(1), 1e-6
    along_x, along_y = rng.normal(size=(N, P)), rng.normal(size=N)
    xs = OTHER_X + size * np.array([0, 1, -1, 0, 0])[:, None, None] * along_x
    ys = OTHER_Y + size * np.array([0, 0, 0, 1, -1])[:, None] * along_y
    values, (x_slopes, y_slopes) = scored(xs, ys)
    differences = (values[1::2] - values[2::2]) / (2 * size)
    slopes = (x_slopes[0] * along_x).sum(), y_slopes[0] @ along_y
    np.testing.assert_allclose(slopes, differences, rtol=1e-5)

    design = OTHER_X.T, np.zeros((0, N)), np.zeros((0, N))
    rebuilt = with_rows(model, design, OTHER_Y, np.ones(N), model.outcome, likelihood)
    score = jit(lambda m: m.likelihood.score(m, m.likelihood.prepare(m, state)))
    np.testing.assert_allclose(values[0], score(rebuilt), rtol=1e-9)
    assert abs(values[0] - score(model.with_response(OTHER_Y))) > 0.01


def test_new_data_compile_nothing_new_under_jit_vmap_and_scan():
    model, step = build_model(X, Y, PRIOR), steps.scale_walk()
    state, key = every_term_on(model), jax.random.key(0)

    @jit
    def chains(model, Xs, ys):
        def turn(state, data):
            own = model.with_predictors(data[0]).with_response(data[1])
            return step(key, state, own)[0], own.y

        return jax.vmap(lambda *data: jax.lax.scan(turn, state, data)[1])(Xs, ys)

    data = RNG.random((2, 2, 3, N, P)), RNG.normal(size=(2, 2, 3, N))
    moved = model.with_predictors(OTHER_X).with_response(OTHER_Y)
    with timed() as first:
        chains(model, data[0][0], data[1][0])
    with timed() as second:
        seen = chains(moved, data[0][1], data[1][1])
    assert first.compilations > 0 == second.compilations
    np.testing.assert_array_equal(seen, data[1][1])


def test_wrong_data_are_refused_when_traced():
    model = build_model(X, Y)
    with pytest.raises(ValueError, match=r"y must have the model's shape \(20,\), not \(20, 1\)"):
        jit(model.with_response)(Y[:, None])
    with pytest.raises(ValueError, match=r"X must have the model's shape \(20, 5\), not \(5, 20\)"):
        jit(model.with_predictors)(X.T)
    with pytest.raises(ValueError, match="X holds NaN"):
        model.with_predictors(X * np.nan)
    with pytest.raises(ValueError, match="-1 and 1"):
        build_model(X, np.sign(Y), binary=True).with_response(Y)
    censored = dataclasses.replace(model, outcome=Censored(Y, np.zeros(N, int)))
    with pytest.raises(ValueError, match="continuous or binary"):
        jit(censored.with_response)(Y)
