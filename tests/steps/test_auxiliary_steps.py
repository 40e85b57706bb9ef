"""Steps that tune the proposals, or that draw what is integrated out."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from agp_jax import steps
from agp_jax.model import Prior, build_model, initial_state
from agp_jax.model.state import with_scales
from benchmarks.enumeration import TINY
from tests.compiling import jit
from tests.steps.exact import PASS, tiny_model

KEYS = jax.random.split(jax.random.key(0), 4000)


def many(step, state, model):
    return jit(jax.vmap(step, (0, None, None)))(KEYS, state, model)


def test_importance_follows_the_papers_schedule_and_freezes():
    model = tiny_model(TINY["paper"])
    state = initial_state(model, [[0, 1], [1], [3]])
    state = state._replace(structure=with_scales(state.structure, 2, 0, 0))
    adapt = steps.repeat(steps.adapt_importance(ramp=2), 4)
    adapted = adapt(KEYS[0], state, model)[0]
    gain = (1 / 2 + 1 + 1 + 2 ** (-2 / 3)) / 3 ** (2 / 3)
    np.testing.assert_allclose(adapted.tuning.importance, 1 + gain * np.array([1, 2, 0, 0]))
    frozen = state._replace(tuning=state.tuning._replace(adapting=jnp.array(False)))
    assert (adapt(KEYS[0], frozen, model)[0].tuning.importance == 1).all()


def test_the_active_set_keeps_what_is_in_use_and_wakes_about_one():
    rng = np.random.default_rng(0)
    model = build_model(rng.random((5, 100)), rng.normal(size=5), Prior.paper())
    states, info = many(
        steps.update_active_set(), initial_state(model, [[j] for j in range(5)]), model
    )
    assert states.tuning.active[:, :5].all()
    assert info.n_active.mean() == pytest.approx(6, abs=0.06)
    assert many(steps.update_active_set(), initial_state(model), model)[1].n_active.min() == 4


def test_noise_and_components_are_drawn_from_their_joint_posterior():
    tiny = TINY["default"]
    model = tiny_model(tiny)
    state = initial_state(model, [[0, 1], [1]])
    listed = tiny.from_arrays(*state.structure)
    sigma, kernels = tiny.sigma(listed)[0], tiny.kernels[listed[0, :-1]]
    noise = stats.invgamma(1 + 15 / 2, scale=1 + tiny.y @ np.linalg.solve(sigma, tiny.y) / 2)
    assert (
        stats.kstest(many(steps.draw_noise(), state, model)[1].noise_variance, noise.cdf).pvalue
        > PASS
    )

    drawn = many(steps.draw_components(), state, model)[1]
    for signs in ((1, 0), (0, 1), (1, 1), (1, -1)):
        cross, own = np.tensordot(signs, kernels, 1)[3], np.abs(signs) @ kernels[:, 3, 3]
        mean, variance = (
            cross @ np.linalg.solve(sigma, tiny.y),
            own - cross @ np.linalg.solve(sigma, cross),
        )
        z = (drawn.components[:, :, 3] @ np.array(signs) - mean) / np.sqrt(
            variance * drawn.noise_variance
        )
        assert stats.kstest(z, "norm").pvalue > PASS


@pytest.mark.parametrize(
    "step",
    [steps.griddy_gibbs(), steps.interleave(steps.scale_walk(), times=60)],
    ids=["grid", "walk"],
)
def test_a_failed_factorisation_is_a_counted_rejection(step):
    model = tiny_model(TINY["default"])
    broken = dataclasses.replace(model.prior, rho=jnp.array([0.6, 1e30]))
    state = initial_state(model, [[0]])
    state = state._replace(structure=with_scales(state.structure, 0, 0, 0))
    moved, info = jit(step)(KEYS[0], state, dataclasses.replace(model, prior=broken))
    info = info["scale_walk"] if isinstance(info, dict) else info
    assert info.failed > 0
    assert moved.structure.rho_index[0] == 0
