"""Our steps with a user's own, under the user's own loop."""

import pickle

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from agp_jax import steps
from agp_jax.model import initial_state, log_likelihood, log_prior
from benchmarks.enumeration import TINY
from tests.compiling import jit
from tests.steps.exact import PASS, draw_states, p_values, tiny_model

KEY = jax.random.key(0)


def uniform_rho(key, state, model):
    """A user's step: propose any ρ for the first component."""
    index_key, accept_key = jax.random.split(key)
    index = jax.random.randint(index_key, (), 0, len(model.prior.rho))
    structure = state.structure._replace(rho_index=state.structure.rho_index.at[0].set(index))
    proposed = state._replace(structure=structure)
    gain = sum(f(proposed, model) - f(state, model) for f in (log_likelihood, log_prior))
    accepted = jnp.log(jax.random.uniform(accept_key)) < gain
    return jax.lax.cond(accepted, lambda: proposed, lambda: state), {"accepted": accepted}


@pytest.mark.slow
def test_a_users_step_composes_with_ours_under_their_own_scan():
    tiny = TINY["default_three"]
    model = tiny_model(tiny)
    step = steps.sequence(uniform_rho, steps.birth_death())

    def chain(key, state):
        return jax.lax.scan(lambda s, k: step(k, s, model), state, jax.random.split(key, 5))

    states = draw_states(tiny, model, tiny.posterior, 4000, np.random.default_rng(0))[1]
    states, info = jit(jax.vmap(chain))(jax.random.split(KEY, 4000), states)
    assert min(p_values(tiny, tiny.posterior, states).values()) > PASS
    assert 0.3 < info["uniform_rho"]["accepted"].mean() < 1
    assert info["birth_death"].accepted.sum() > 0


@pytest.mark.slow
def test_blackjax_runs_our_kernel_to_the_posterior():
    tiny = TINY["default_three"]
    algorithm = steps.as_blackjax(steps.griddy_gibbs(), tiny_model(tiny))
    start = initial_state(tiny_model(tiny), [[0]]).structure
    _, (history, info) = blackjax.util.run_inference_algorithm(
        KEY, algorithm, 3000, initial_position=start
    )
    listed = tiny.from_arrays(*history.structure)
    sets = tiny.membership[tiny.states[:, :-1]]
    reachable = (sets == tiny.membership[listed[0, :-1]]).all(axis=(1, 2)) & (
        tiny.states[:, -1] == 0
    )
    expected = np.bincount(tiny.states[:, 0], tiny.posterior * reachable)
    observed = np.bincount(listed[:, 0], minlength=len(expected))[expected > 0]
    assert stats.chisquare(observed, expected[expected > 0] / expected.sum() * 3000).pvalue > PASS
    assert (info.proposed == 3).all()


def adding(amount):
    return lambda key, state, model: (state._replace(tau=state.tau + amount), jnp.ones((), int))


def test_combinators_order_choose_and_count():
    model = tiny_model(TINY["paper"])
    state = initial_state(model)._replace(tau=jnp.zeros(()))

    def double(key, state, model):
        return state._replace(tau=2 * state.tau), None

    moved, info = steps.sequence(adding(1), double, adding(1), last=adding(5))(KEY, state, model)
    assert moved.tau == 8
    assert list(info) == ["<lambda>", "double", "<lambda>_2", "last"]
    choice = steps.random_choice(one=adding(1), none=adding(0), weights=(1, 3))
    moved, info = steps.repeat(choice, 2000)(KEY, state, model)
    assert moved.tau == info["one"] == 2000 - info["none"]
    assert stats.binomtest(int(info["one"]), 2000, 0.25).pvalue > PASS


def test_equal_settings_make_equal_steps_that_pickle():
    def make():
        return steps.sequence(steps.dmtm(budget=3), steps.interleave(steps.scale_walk(), times=2))

    assert len({make(), make(), pickle.loads(pickle.dumps(make()))}) == 1
    assert steps.dmtm(budget=3) != steps.dmtm(budget=4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: steps.sequence(), "at least one"),
        (lambda: steps.sequence("dmtm"), "function of"),
        (lambda: steps.repeat(steps.dmtm(), 0), "times"),
        (lambda: steps.random_choice(steps.dmtm(), weights=(1, 2)), "weights"),
        (lambda: steps.interleave(steps.wild_rows(), times=2), "cannot be interleaved"),
        (lambda: steps.dmtm(budget=0), "budget"),
        (lambda: steps.griddy_gibbs(components="some"), "components"),
        (lambda: steps.cross_donate(among="some"), "among"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_state_of_another_model_is_refused():
    with pytest.raises(AssertionError, match="shape"):
        steps.dmtm()(KEY, initial_state(tiny_model(TINY["paper"])), tiny_model(TINY["default"]))
