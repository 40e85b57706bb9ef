"""Proposals of scales that several moves share.

A slot's level is its own place on the λ grid: the component's λ index plus its offset. The
likelihood sees only the levels, so a move can set those and then draw the λ index given them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.prior_tables import PriorTables, log_offset_prior
from agp_jax.model.state import Structure, put, with_scales
from agp_jax.model.uniforms import Uniforms

# A component that replaces or splits from another mostly keeps its roughness, which fitted.
SAME_ROUGHNESS = 0.7


class GridSteps:
    """A Laplace distribution of steps along a grid, cut off at eight either way."""

    _REACH = 8

    def __init__(self, centre: float, width: float) -> None:
        weights = np.exp(-np.abs(np.arange(-self._REACH, self._REACH + 1) - centre) / width)
        self._chances = weights / weights.sum()

    def draw(self, draws: Uniforms, count: int) -> Array:
        return draws.choose_many(self._chances, count) - self._REACH

    def log_chance(self, steps: Array) -> Array:
        log_chances = jnp.asarray(np.log(self._chances))[steps + self._REACH]
        return jnp.where(jnp.abs(steps) <= self._REACH, log_chances, -jnp.inf)


def draw_offset(draws: Uniforms, prior: PriorTables) -> Array:
    return draws.choose(jnp.exp(prior.log_offset)) - prior.max_offset


def with_prior_scales(
    draws: Uniforms, prior: PriorTables, structure: Structure, component: Array
) -> Structure:
    rho_index = draws.choose(jnp.exp(prior.log_rho))
    return with_scales(structure, component, rho_index, draws.choose(jnp.exp(prior.log_lambda)))


def levels_of(structure: Structure, component: Array) -> Array:
    return structure.lambda_index[component] + structure.offsets[component]


def with_levels(
    draws: Uniforms, prior: PriorTables, structure: Structure, component: Array, levels: Array
) -> Structure:
    """Set a component's levels, around a λ index drawn from its prior given them."""
    centre = draws.choose(jnp.exp(log_centres(prior, structure.mask[component], levels)))
    return structure._replace(
        lambda_index=put(structure.lambda_index, component, centre),
        offsets=put(structure.offsets, component, levels - centre),
    )


def log_centre_chance(prior: PriorTables, structure: Structure, component: Array) -> Array:
    """The log chance that `with_levels` draws the λ index that the component has."""
    chances = log_centres(prior, structure.mask[component], levels_of(structure, component))
    return chances[structure.lambda_index[component]]


def log_centres(prior: PriorTables, mask: Array, levels: Array) -> Array:
    """The log chances of one component's λ index, given its levels."""
    offsets = levels - jnp.arange(len(prior.lambdas))[:, None]
    log_offsets = jnp.where(mask, log_offset_prior(prior, offsets), 0.0).sum(axis=1)
    return jax.nn.log_softmax(prior.log_lambda + log_offsets)
