"""Proposals from Newton steps preserve the listed posteriors, and their steps are Newton's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from agp_jax import datasets, steps
from agp_jax.model import build_model, initial_state, log_likelihood
from agp_jax.model.state import EXCHANGED, Exchanges, Repertoire
from agp_jax.steps.lattice import LatticeNormal
from benchmarks.enumeration import TINY
from tests.compiling import jit
from tests.steps import test_extras_enumeration as extras
from tests.steps.exact import EFFORT, PASS, stepper, tiny_model
from tests.steps.test_enumeration import check


def listed_exchanges(width, *pairs):
    """Each pair is two lists of sets, and then the two sides' indices of the dense terms."""
    rng, shape = np.random.default_rng(0), (len(pairs), 2, EXCHANGED)
    predictors = np.full((*shape, width), -1)
    for row, (*sides, _) in enumerate(pairs):
        for side, sets in enumerate(sides):
            for place, members in enumerate(sets):
                predictors[row, side, place, : len(members)] = members
    scales = rng.integers(2, size=predictors.shape), rng.integers(2, size=shape)
    parts = Repertoire(predictors, *scales, np.zeros(shape, int))
    return Exchanges(parts, np.array([dense for *_, dense in pairs]))


SAME = [[-1, -1], [-1, -1]]
KNOWN = listed_exchanges(
    3,
    ([[0]], [[1]], SAME),
    ([[0]], [[1, 2]], SAME),
    ([[0], [3]], [[0, 1]], SAME),
    ([[2]], [[0], [1, 3]], SAME),
    ([], [[0]], [[2, -1], [0, -1]]),
    ([[3]], [[1], [2]], [[1, -1], [0, -1]]),
    ([], [], SAME),
)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scales", "births", "additions", "splits", "exchanges"])
def test_each_kind_preserves_the_posterior_and_needs_its_hastings_term(kind):
    step = steps.fitted_jumps(times=8, **{"scales": 0.0, kind: 1.0})
    check(TINY["default"], tiny_model(TINY["default"]), step, 8000, 1, exchanges=KNOWN)


@pytest.mark.slow
def test_all_kinds_preserve_roughness_and_the_nonlinear_term():
    # Offsets are allowed, but so unlikely that the list needs none.
    model, rng = extras.tiny_model(offset_spread=0.05), np.random.default_rng(0)
    known = listed_exchanges(2, ([[0]], [[1]], SAME), ([], [[0, 1]], [[-1, 1], [-1, 0]]))
    listed = extras.STATES[rng.choice(len(extras.STATES), 12000 * EFFORT, p=extras.posterior())]
    states = extras.as_states(model, listed)
    known = jax.tree.map(lambda part: np.stack([part] * len(listed)), known)
    states = states._replace(tuning=states.tuning._replace(exchanges=known))
    run = stepper(steps.fitted_jumps(times=12, births=2, additions=2, splits=2, exchanges=2), 1)
    moved = extras.as_listed(run(states, model, True))
    assert extras.smallest_p_value(moved) > PASS
    assert (moved != listed)[:, [0, 4]].any(axis=1).mean() > 0.3
    assert run.is_rejected(
        states, model, False, lambda wrong: extras.smallest_p_value(extras.as_listed(wrong))
    )


def test_draws_on_the_lattice_have_the_chances_that_are_stated():
    precision, start = np.array([[2.0, -1.2, 0], [-1.2, 1.0, 0], [0, 0, 1]]), np.array([1, 5, 7])
    bounds = np.array([0, 0, 0]), np.array([3, 20, 20])
    parts = start, *bounds, np.array([0.4, -1.0, 0]), np.linalg.cholesky(precision), 2
    walk = jit(jax.vmap(LatticeNormal(*map(jnp.asarray, parts)).walk, (0, 0, None)))
    uniforms = np.random.default_rng(0).random((20_000, 3))
    drawn, log_chances = map(np.asarray, walk(uniforms, np.zeros((20_000, 3), int), True))
    np.testing.assert_allclose(walk(uniforms, drawn, False)[1], log_chances)
    values, first, counts = np.unique(drawn, axis=0, return_index=True, return_counts=True)
    expected = 20_000 * np.exp(log_chances[first])
    assert (np.abs(counts - expected) < 5 * np.sqrt(expected) + 3).all()
    assert set(values[:, 0]) == {0, 1, 2, 3}
    assert set(values[:, 2]) == {7}


@pytest.mark.slow
def test_a_few_steps_take_all_scales_from_far_off_to_their_posterior():
    data = datasets.friedman(n=150, p=7)
    model = build_model(data.X, (data.y - data.y.mean()) / data.y.std())
    state = initial_state(model, [[0, 1], [2], [3, 4, 5], [6]])
    runs = steps.fitted_jumps(times=25), steps.interleave(steps.scale_walk(), times=1500)
    newton, walked = (
        log_likelihood(jit(step, optimised=True)(jax.random.key(0), state, model)[0], model)
        for step in runs
    )
    assert newton > walked - 8 > log_likelihood(state, model) + 8


def test_a_prior_without_offsets_is_refused():
    model = tiny_model(TINY["paper"])
    with pytest.raises(ValueError, match="offset_spread above 0"):
        jax.eval_shape(steps.fitted_jumps(), jax.random.key(0), initial_state(model), model)
