"""The paper's inter-component moves (ICM): predictors pass between components."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.model import Model
from agp_jax.model.state import State, Structure, with_predictor, without_slot
from agp_jax.steps.base import Configured, MoveInfo, Step, move_info
from agp_jax.steps.multiple_try import Neighbours, multiple_try, nth_true
from agp_jax.steps.uniforms import Uniforms

Among = Literal["all", "active"]


def cross_donate(*, among: Among = "all") -> Step:
    """A random component gives one of its predictors to any other, at fixed scales.

    Args:
        among: Which components take part: "all", or the "active" set.
    """
    return Configured("cross_donate", _donate, (_checked(among), False, False))


def paired_donate(*, among: Among = "all", sum_scales: bool = True) -> Step:
    """A random component gives one of its predictors to a random other.

    Args:
        among: Which components take part: "all", or the "active" set.
        sum_scales: Whether to weigh candidates over both components' grids and draw their
            scales too, as the paper does. The cost is the square of the grid's size.
    """
    return Configured("paired_donate", _donate, (_checked(among), True, sum_scales))


def paired_swap(*, among: Among = "all", sum_scales: bool = True) -> Step:
    """Two random components exchange a predictor. See `paired_donate` for the arguments."""
    return Configured("paired_swap", _swap, (_checked(among), sum_scales))


def _checked(among: Among) -> Among:
    if among not in ("all", "active"):
        raise ValueError(f"among must be 'all' or 'active', not {among!r}.")
    return among


def _eligible(state: State, among: Among) -> Array:
    return state.tuning.active | (among == "all")


def _absent(structure: Structure, component: Array) -> Array:
    """(k, d_max): whether each component lacks the predictor in each slot of this one."""
    same = structure.predictors[:, None, :] == structure.predictors[component][:, None]
    return structure.mask[component] & ~(same & structure.mask[:, None, :]).any(axis=2)


def _hand_over(
    into: Structure, source: Structure, giver: Array, slot: Array, taker: Array
) -> Structure:
    return with_predictor(into, taker, source.predictors[giver, slot], source.offsets[giver, slot])


class _Donations(NamedTuple):
    structure: Structure
    donor: Array
    allowed: Array  # (k, d_max) by recipient and donor's slot

    def size(self) -> Array:
        return self.allowed.sum()

    def member(self, index: Array) -> Structure:
        recipient, slot = jnp.divmod(nth_true(self.allowed, index), self.allowed.shape[1])
        smaller = without_slot(self.structure, self.donor, slot)
        return _hand_over(smaller, self.structure, self.donor, slot, recipient)


def _donations(
    structure: Structure, donor: Array, recipients: Array, skip: Array | bool = False
) -> _Donations:
    takes = recipients & ~structure.mask.all(axis=1)
    allowed = _absent(structure, donor) & takes[:, None] & ~jnp.asarray(skip)
    return _Donations(structure, donor, allowed)


def _donate(
    key: Array, state: State, model: Model, among: Among, paired: bool, sum_scales: bool
) -> tuple[State, MoveInfo]:
    choice_key, try_key = jax.random.split(key)
    draws = Uniforms(jax.random.uniform(choice_key, (2,)))
    structure, eligible = state.structure, _eligible(state, among)
    labels = jnp.arange(len(eligible))
    donors = eligible & (structure.sizes > 0)
    donor = draws.choose(donors)
    others = eligible & (labels != donor)
    partner = draws.choose(others)
    forward = _donations(structure, donor, labels == partner if paired else others)

    def reverse(_: Array, proposal: Structure) -> tuple[Neighbours, Array]:
        gained = proposal.mask & ~structure.mask
        recipient = gained.any(axis=1).argmax()
        home = (labels == donor)[:, None] & gained[recipient]
        back = _donations(proposal, recipient, labels == donor if paired else eligible, home)
        # The donor may have emptied or the recipient filled, which changes the choice of donor.
        return back, jnp.log(donors.sum() / (eligible & (proposal.sizes > 0)).sum())

    free = [donor, partner] if sum_scales else []
    return lax.cond(
        donors.any() & others.any() & (forward.size() > 0),
        lambda: multiple_try(try_key, state, model, free, forward, reverse),
        lambda: (state, move_info()),
    )


class _Exchanges(NamedTuple):
    structure: Structure
    first: Array
    second: Array
    allowed: Array  # (d_max, d_max) by the two components' slots

    def size(self) -> Array:
        return self.allowed.sum()

    def member(self, index: Array) -> Structure:
        structure, first, second, allowed = self
        first_slot, second_slot = jnp.divmod(nth_true(allowed, index), len(allowed))
        result = without_slot(without_slot(structure, first, first_slot), second, second_slot)
        result = _hand_over(result, structure, first, first_slot, second)
        return _hand_over(result, structure, second, second_slot, first)


def _exchanges(
    structure: Structure, first: Array, second: Array, skip: Array | bool = False
) -> _Exchanges:
    allowed = _absent(structure, first)[second][:, None] & _absent(structure, second)[first]
    return _Exchanges(structure, first, second, allowed & ~jnp.asarray(skip))


def _swap(
    key: Array, state: State, model: Model, among: Among, sum_scales: bool
) -> tuple[State, MoveInfo]:
    choice_key, try_key = jax.random.split(key)
    draws = Uniforms(jax.random.uniform(choice_key, (2,)))
    structure = state.structure
    filled = _eligible(state, among) & (structure.sizes > 0)
    first = draws.choose(filled)
    second = draws.choose(filled & (jnp.arange(len(filled)) != first))
    forward = _exchanges(structure, first, second)

    def reverse(_: Array, proposal: Structure) -> tuple[Neighbours, Array]:
        same = proposal.predictors[:, :, None] == structure.predictors[:, None, :]
        arrived = proposal.mask & ~(same & structure.mask[:, None, :]).any(axis=2)
        home = arrived[first][:, None] & arrived[second]
        return _exchanges(proposal, first, second, home), jnp.zeros(())

    free = [first, second] if sum_scales else []
    return lax.cond(
        (filled.sum() > 1) & (forward.size() > 0),
        lambda: multiple_try(try_key, state, model, free, forward, reverse),
        lambda: (state, move_info()),
    )
