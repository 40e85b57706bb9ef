"""Batches of neighbours, each at its present scales or over the whole ρ × λ grid."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from agp_jax.model.arrays import Numbers, Position
from agp_jax.model.model import Model
from agp_jax.model.state import Structure, select, with_scales
from agp_jax.steps.base import Components
from agp_jax.steps.move import Move
from agp_jax.steps.proposal import Proposal, Turn, proposal


class Neighbour(NamedTuple):
    structure: Structure
    note: tuple[Position, ...]
    is_origin: Array  # read on the way back, where the origin has been counted already
    log_chances: Numbers = 0.0  # that the origin is among its neighbours, over the reverse
    log_weight: Numbers = 0.0


@dataclasses.dataclass(frozen=True)
class Sweep(Move):
    """A batch move on one component at a turn."""

    is_batch = True
    reach = 2

    components: Components

    def turns(self, model: Model) -> int:
        return self.components if isinstance(self.components, int) else model.prior.n_components

    def component(self, turn: Turn) -> tuple[Array, Array]:
        """This turn's, and whether it takes part."""
        active = turn.tuning.active
        is_random = isinstance(self.components, int)
        component = turn.draws.below(len(active)) if is_random else turn.number % len(active)
        return component, active[component] | (self.components != "active")


def grid_size(model: Model) -> int:
    return len(model.prior.rho) * len(model.prior.lambdas)


def at_cell(model: Model, structure: Structure, component: Array, cell: Array) -> Structure:
    """Cells that share a matrix come together. An empty component's does not depend on λ."""
    n_rhos, n_lambdas = len(model.prior.rho), len(model.prior.lambdas)
    scales = select(
        structure.mask[component].any(), jnp.divmod(cell, n_rhos)[::-1], jnp.divmod(cell, n_lambdas)
    )
    return with_scales(structure, component, *scales)


def multiple_try(
    turn: Turn,
    free: Sequence[Array],
    takes_part: Array,
    size: Array,
    neighbour: Callable[[Array], Neighbour],
) -> Proposal:
    """One of `size` neighbours of `turn.here`.

    The scales of the `free` components are summed over their grids, and are redrawn whether or not
    the move is accepted.
    """
    width = grid_size(turn.model)
    cells, n_origins = width ** len(free), (bool(free) & ~turn.returning).astype(int)
    index, cell = jnp.divmod(turn.place, cells)
    stays, found = index < n_origins, neighbour(jnp.maximum(index - n_origins, 0))
    structure = select(stays, turn.here.structure, found.structure) if free else found.structure
    if len(free) == 2:
        free = select(structure.mask[free[0]].any(), free[::-1], free)
    for component in free:
        cell, own = jnp.divmod(cell, width)
        structure = at_cell(turn.model, structure, component, own)
    log_weight = jnp.where(turn.returning & found.is_origin, -jnp.inf, found.log_weight)
    made = proposal(turn, structure, True, found.log_chances, note=found.note)
    return made._replace(
        log_ratio=jnp.where(turn.returning, 0.0, made.log_ratio),
        log_weight=jnp.where(stays, 0, log_weight).astype(float),
        size=(takes_part * (size + n_origins) * cells).astype(int),
        stays=stays & takes_part,
    )


def nth_true(wanted: Array, index: Array) -> Array:
    """The position of the i-th True of a mask, flattened."""
    return jnp.minimum((jnp.cumsum(wanted.ravel()) <= index).sum(), wanted.size - 1)
