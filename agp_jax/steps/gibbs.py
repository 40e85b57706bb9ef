"""Gibbs draws of a component's scales, and of τ."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from agp_jax.model.model import Model
from agp_jax.model.state import State
from agp_jax.model.uniforms import draw_gamma
from agp_jax.steps.base import Components, Configured, MoveInfo, Step, check_components, move_info
from agp_jax.steps.multiple_try import Sweep, at_cell, grid_size
from agp_jax.steps.proposal import Proposal, Turn, proposal


def griddy_gibbs(*, components: Components = "all") -> Step:
    """Draw a component's (ρ, λ) from their conditional over the whole grid.

    Args:
        components: "all" in turn, this many at random, or the "active" set.
    """
    return _GriddyGibbs(check_components(components))


def update_tau(*, active_only: bool = False) -> Step:
    """Draw the inclusion probability τ. It does nothing under a prior without τ.

    Args:
        active_only: Count the active components only, as the paper does. That is approximate.
    """
    return Configured("update_tau", _update_tau, (active_only,))


@dataclasses.dataclass(frozen=True)
class _GriddyGibbs(Sweep):
    name = "griddy_gibbs"

    def gibbs_size(self, model: Model) -> int:
        return grid_size(model)

    def propose(self, turn: Turn) -> Proposal:
        component, takes_part = self.component(turn)
        structure = at_cell(turn.model, turn.here.structure, component, turn.place)
        made = proposal(turn, structure, True, jnp.inf)
        return made._replace(size=takes_part * made.size * grid_size(turn.model))


@dataclasses.dataclass(frozen=True)
class FilledGibbs(_GriddyGibbs):
    """Griddy Gibbs on a component in use, so that no batch is spent on the prior."""

    def component(self, turn: Turn) -> tuple[Array, Array]:
        filled = turn.here.structure.sizes > 0
        return turn.draws.choose(filled), filled.any()


def _update_tau(
    key: Array, state: State, model: Model, active_only: bool
) -> tuple[State, MoveInfo]:
    prior = model.prior
    if not prior.bernoulli:
        return state, move_info()
    counted = state.tuning.active | (not active_only)
    n_in = jnp.where(counted, state.structure.sizes, 0).sum()
    a, b = prior.tau_shapes
    shapes = jnp.stack([a + n_in, b + counted.sum() * prior.n_selectable - n_in])
    if model.likelihood.batch_size == 1:
        tau = jax.random.beta(key, *shapes)
    else:  # JAX's own gamma variates loop until one is accepted
        gammas = jax.vmap(draw_gamma)(jax.random.split(key), shapes)
        tau = gammas[0] / gammas.sum()
    limits = jnp.finfo(tau.dtype)
    return state._replace(tau=jnp.clip(tau, limits.tiny, 1 - limits.eps)), move_info(1, 1)
