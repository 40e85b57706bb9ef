"""One compiled stretch of one chain."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.likelihood import draw_noise_variance, marginal
from agp_jax.model.model import Model, log_prior
from agp_jax.model.state import State
from agp_jax.sampling.run import Draws, compact, compact_extras
from agp_jax.steps.base import LightlyKeyed, MoveInfo, Step

CAPACITY = 64  # iterations in a chunk; the program holds room for so many records


class Window(NamedTuple):
    """Which iterations to run. These are values, so that no change to them compiles anything."""

    first: Any
    count: Any  # at most CAPACITY
    n_warmup: Any


class Record(NamedTuple):
    draw: Draws
    score: Array
    moves: dict[str, Array]


def run_chunk(
    step: Step,
    model: Model,
    window: Window,
    seed: Array,
    chain: Array,
    state: State,
    sharded: bool = False,
) -> tuple[State, Record]:
    """The state after the window, and CAPACITY records, of which the first `count` are real.

    An iteration's key comes from its own number, so the cuts between chunks leave no trace.
    """
    # XLA cannot lower Philox within `shard_map`.
    generator = "philox2x32" if isinstance(step, LightlyKeyed) and not sharded else None
    chain_key = jax.random.fold_in(jax.random.key(seed, impl=generator), chain)
    if isinstance(step, LightlyKeyed):
        model = model.likelihood.primed(model, state)

    @jax.jit
    def iterate(state: State, iteration: Array) -> tuple[State, Record]:
        step_key, noise_key = jax.random.split(jax.random.fold_in(chain_key, iteration))
        tuning = state.tuning._replace(adapting=iteration < window.n_warmup)
        state, info = step(step_key, state._replace(tuning=tuning), model)
        return state, record(noise_key, state, model, info)

    shapes = iterate.eval_shape(state, window.first)[1]
    blank = jax.tree.map(lambda one: jnp.zeros((CAPACITY, *one.shape), one.dtype), shapes)

    def keep(turn: Array, carry: tuple[State, Record]) -> tuple[State, Record]:
        state, latest = iterate(carry[0], window.first + turn)
        write = functools.partial(lax.dynamic_update_index_in_dim, index=turn, axis=0)
        return state, jax.tree.map(write, carry[1], latest)

    return lax.fori_loop(0, window.count, keep, (state, blank))


def record(key: Array, state: State, model: Model, info: object) -> Record:
    likelihood, structure = model.likelihood, state.structure
    terms = likelihood.terms(model, likelihood.prepare(model, state))
    log_likelihood = marginal(model, *terms)
    draw = Draws(
        structure=compact(structure),
        tau=state.tau,
        noise_variance=draw_noise_variance(key, model, terms[1]),
        log_likelihood=log_likelihood,
        log_prior=log_prior(state, model),
        latent=state.latent,
        extras=compact_extras(state),
    )
    # Chains are compared by a mode's mass and not by one state's density, which falls with every
    # label and scale that it fixes.
    score = log_likelihood + model.noise.log_prior(state)
    score += sum(term.log_mass(model, state) for term in model.terms)
    return Record(draw, score, _move_counts(info))


def _move_counts(info: object) -> dict[str, Array]:
    """The MoveInfos within any pytree of infos, each by the last name on its path."""
    counts: dict[str, Array] = {}
    for path, leaf in jax.tree.leaves_with_path(info, lambda node: isinstance(node, MoveInfo)):
        if isinstance(leaf, MoveInfo):
            name = jax.tree_util.keystr(path[-1:], simple=True) or "step"
            counts[name] = counts.get(name, 0) + jnp.stack(leaf)
    return counts
