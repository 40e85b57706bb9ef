"""Gibbs draws of a component's scales, and of τ."""

import jax
import jax.numpy as jnp
from jax import Array

from agp_jax.model.model import Model
from agp_jax.model.state import State
from agp_jax.steps.base import (
    Components,
    Configured,
    MoveInfo,
    Step,
    add_infos,
    check_components,
    move_info,
    sweep,
)
from agp_jax.steps.multiple_try import weigher


def griddy_gibbs(*, components: Components = "all") -> Step:
    """Draw a component's (ρ, λ) from their conditional over the whole grid.

    Args:
        components: "all" in turn, this many at random, or the "active" set.
    """
    return Configured("griddy_gibbs", _griddy_gibbs, (check_components(components),))


def update_tau(*, active_only: bool = False) -> Step:
    """Draw the inclusion probability τ. It does nothing under a prior without τ.

    Args:
        active_only: Count the active components only, as the paper does. That is approximate.
    """
    return Configured("update_tau", _update_tau, (active_only,))


def _griddy_gibbs(
    key: Array, state: State, model: Model, components: Components
) -> tuple[State, MoveInfo]:
    def update(key: Array, state: State, component: Array) -> tuple[State, MoveInfo]:
        weigh, setup = weigher(model, state, [component])
        old, drawn = state.structure, weigh(key, state.structure)
        new = drawn.structure
        moved = (old.rho_index != new.rho_index) | (old.lambda_index != new.lambda_index)
        info = add_infos(add_infos(setup, drawn.cost), move_info(1, moved.any()))
        return state._replace(structure=new), info

    return sweep(key, state, components, update)


def _update_tau(
    key: Array, state: State, model: Model, active_only: bool
) -> tuple[State, MoveInfo]:
    prior = model.prior
    if not prior.bernoulli:
        return state, move_info()
    counted = state.tuning.active | (not active_only)
    n_in = jnp.where(counted, state.structure.sizes, 0).sum()
    a, b = prior.tau_shapes
    tau = jax.random.beta(key, a + n_in, b + counted.sum() * prior.n_selectable - n_in)
    limits = jnp.finfo(tau.dtype)
    return state._replace(tau=jnp.clip(tau, limits.tiny, 1 - limits.eps)), move_info(1, 1)
