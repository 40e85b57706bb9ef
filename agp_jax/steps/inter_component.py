"""The paper's inter-component moves (ICM): predictors pass between components."""

import dataclasses
from typing import Literal

import jax.numpy as jnp
from jax import Array

from agp_jax.model.state import Structure, with_predictor, without_slot
from agp_jax.steps.base import Step
from agp_jax.steps.move import Move
from agp_jax.steps.multiple_try import Neighbour, multiple_try, nth_true
from agp_jax.steps.proposal import Proposal, Turn

Among = Literal["all", "active"]


def cross_donate(*, among: Among = "all") -> Step:
    """A random component gives one of its predictors to any other, at fixed scales.

    Args:
        among: Which components take part: "all", or the "active" set.
    """
    return _Donate("cross_donate", among, sum_scales=False, paired=False)


def paired_donate(*, among: Among = "all", sum_scales: bool = True) -> Step:
    """A random component gives one of its predictors to a random other.

    Args:
        among: Which components take part: "all", or the "active" set.
        sum_scales: Whether to weigh candidates over both components' grids and draw their
            scales too, as the paper does. The cost is the square of the grid's size.
    """
    return _Donate("paired_donate", among, sum_scales, paired=True)


def paired_swap(*, among: Among = "all", sum_scales: bool = True) -> Step:
    """Two random components exchange a predictor. See `paired_donate` for the arguments."""
    return _Swap("paired_swap", among, sum_scales)


def _absent(structure: Structure, component: Array) -> Array:
    """(k, d_max): whether each component lacks the predictor in each slot of this one."""
    same = structure.predictors[:, None, :] == structure.predictors[component][:, None]
    return structure.mask[component] & ~(same & structure.mask[:, None, :]).any(axis=2)


def _hand_over(
    into: Structure, source: Structure, giver: Array, slot: Array, taker: Array
) -> Structure:
    return with_predictor(into, taker, source.predictors[giver, slot], source.offsets[giver, slot])


@dataclasses.dataclass(frozen=True)
class _Between(Move):
    is_batch = True
    reach = 2

    name: str
    among: Among
    sum_scales: bool

    def __post_init__(self) -> None:
        if self.among not in ("all", "active"):
            raise ValueError(f"among must be 'all' or 'active', not {self.among!r}.")

    @property
    def redraws_origin(self) -> bool:
        return self.sum_scales

    def eligible(self, turn: Turn) -> Array:
        return turn.tuning.active | (self.among == "all")


@dataclasses.dataclass(frozen=True)
class _Donate(_Between):
    paired: bool

    def propose(self, turn: Turn) -> Proposal:
        structure, eligible = turn.here.structure, self.eligible(turn)
        labels, donors = jnp.arange(len(eligible)), eligible & (turn.origin.structure.sizes > 0)
        donor = turn.draws.choose(donors)
        others = eligible & (labels != donor)
        partner = turn.draws.choose(others)
        giver = jnp.where(turn.returning, turn.note[0], donor)
        takers = labels == jnp.where(turn.returning, donor, partner) if self.paired else eligible
        allowed = _absent(structure, giver) & (takers & ~structure.mask.all(axis=1))[:, None]

        def neighbour(index: Array) -> Neighbour:
            taker, slot = jnp.divmod(nth_true(allowed, index), allowed.shape[1])
            new = _hand_over(without_slot(structure, giver, slot), structure, giver, slot, taker)
            given = structure.predictors[giver, slot]
            # The donor may have emptied or the recipient filled, which changes the choice of donor.
            log_chances = jnp.log(donors.sum() / (eligible & (new.sizes > 0)).sum())
            is_origin = (taker == donor) & (given == turn.note[1])
            return Neighbour(new, (taker, given), is_origin, log_chances)

        takes_part = donors.any() & others.any() & allowed.any()
        free = [donor, partner] * self.sum_scales
        return multiple_try(turn, free, takes_part, allowed.sum(), neighbour)


@dataclasses.dataclass(frozen=True)
class _Swap(_Between):
    def propose(self, turn: Turn) -> Proposal:
        structure = turn.here.structure
        filled = self.eligible(turn) & (structure.sizes > 0)
        first = turn.draws.choose(filled)
        second = turn.draws.choose(filled & (jnp.arange(len(filled)) != first))
        allowed = _absent(structure, first)[second][:, None] & _absent(structure, second)[first]

        def neighbour(index: Array) -> Neighbour:
            first_slot, second_slot = jnp.divmod(nth_true(allowed, index), len(allowed))
            new = without_slot(without_slot(structure, first, first_slot), second, second_slot)
            new = _hand_over(new, structure, first, first_slot, second)
            new = _hand_over(new, structure, second, second_slot, first)
            out, back = (
                structure.predictors[first, first_slot],
                structure.predictors[second, second_slot],
            )
            return Neighbour(new, (back, out), (out == turn.note[0]) & (back == turn.note[1]))

        free = [first, second] * self.sum_scales
        return multiple_try(
            turn, free, (filled.sum() > 1) & allowed.any(), allowed.sum(), neighbour
        )
