"""The paper's four neighbourhood samplers: one multiple-try step with different settings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import factorial

from agp_jax.model.model import Model
from agp_jax.model.state import State, Structure, select, with_predictor, without_slot
from agp_jax.steps.base import Components, Configured, MoveInfo, Step, check_components, sweep
from agp_jax.steps.multiple_try import Neighbours, multiple_try, nth_true
from agp_jax.steps.uniforms import Uniforms

_ADD, _REMOVE, _SWAP = range(3)
_SWAP_MODE = 4.0


class _Settings(NamedTuple):
    paired: bool  # one kind of change at a time, against its reverse kind
    swaps: bool
    budget: float | None  # None tries every predictor
    exponent: float
    components: Components
    sum_scales: bool


def rns(*, components: Components = "all", sum_scales: bool = True) -> Step:
    """The reversible neighbourhood sampler: weigh every add, remove and swap of a component.

    See `dmtm` for the arguments.
    """
    return _configure("rns", _Settings(False, True, None, 0.0, components, sum_scales))


def prns(*, components: Components = "all", sum_scales: bool = True) -> Step:
    """The paired-move sampler: weigh every add, or every remove, or every swap.

    See `dmtm` for the arguments.
    """
    return _configure("prns", _Settings(True, True, None, 0.0, components, sum_scales))


def mixed_dmtm(
    *,
    budget: float = 10.0,
    exponent: float = 1.5,
    components: Components = "all",
    sum_scales: bool = True,
) -> Step:
    """Discrete multiple-try Metropolis over every remove and a random set of adds together.

    See `dmtm` for the arguments.
    """
    settings = _Settings(False, False, budget, exponent, components, sum_scales)
    return _configure("mixed_dmtm", settings)


def dmtm(
    *,
    budget: float = 10.0,
    exponent: float = 1.5,
    components: Components = "all",
    sum_scales: bool = True,
) -> Step:
    """Paired-move discrete multiple-try Metropolis: a random set of adds or swaps, or all removes.

    Args:
        budget: M, about the number of predictors that a move tries.
        exponent: α. A predictor of importance v is tried with odds M vᵅ / p.
        components: "all" in turn, or this many at random; both are exact. "active" updates the
            active set, which shares the budget of all k, and is approximate.
        sum_scales: Whether to weigh neighbours over the whole ρ × λ grid and draw the scales
            too, as the paper does, or at the component's present scales.
    """
    return _configure("dmtm", _Settings(True, True, budget, exponent, components, sum_scales))


def _configure(name: str, settings: _Settings) -> Step:
    check_components(settings.components)
    if settings.budget is not None and not (settings.budget > 0 and settings.exponent >= 0):
        raise ValueError(
            "budget must be above 0 and exponent at least 0, "
            f"not {settings.budget!r} and {settings.exponent!r}."
        )
    return Configured(name, _step, (settings,))


def move_weights(d_max: int, p: int) -> np.ndarray:
    """The chances (d_max + 1, 3) of add, remove and swap at each component size."""
    size = np.arange(d_max + 1)
    add = np.where(size < min(d_max, p), np.exp(-size), 0.0)
    poisson = np.exp(-_SWAP_MODE) * _SWAP_MODE**size / factorial(size)
    swap = np.where((size > 0) & (size < p), poisson, 0.0)
    return np.stack([add, 1 - add - swap, swap], axis=1)


def _step(key: Array, state: State, model: Model, settings: _Settings) -> tuple[State, MoveInfo]:
    chances = jnp.isfinite(model.prior.log_predictor).astype(float)
    if settings.budget is not None:
        active = state.tuning.active
        share = len(active) / active.sum() if settings.components == "active" else 1.0
        odds = settings.budget * share * state.tuning.importance**settings.exponent
        chances *= odds / (odds + model.prior.n_selectable)
    return sweep(
        key,
        state,
        settings.components,
        lambda key, state, component: _update(key, state, model, component, chances, settings),
    )


class _Toggles(NamedTuple):
    """A neighbourhood: some kinds of change, by the predictors that may enter."""

    structure: Structure
    component: Array
    kinds: Array  # (3,) bool
    entering: Array  # (p,) bool
    offsets: Array  # (p,) the offset that each predictor would enter with
    skipped: Array  # the index of a neighbour to leave out, or -1

    def size(self) -> Array:
        return self._counts().sum() - (self.skipped >= 0)

    def change(self, index: Array) -> tuple[Array, Array, Array]:
        """The kind of the i-th neighbour, the slot that it empties and the predictor it adds."""
        counts = self._counts()
        kind = (index >= counts[_ADD]).astype(int) + (index >= counts[_ADD] + counts[_REMOVE])
        index -= jnp.where(jnp.arange(3) < kind, counts, 0).sum()
        slot_rank, predictor_rank = jnp.divmod(index, jnp.maximum(self.entering.sum(), 1))
        slot_rank = jnp.where(kind == _REMOVE, index, slot_rank)
        slot = nth_true(self.structure.mask[self.component], slot_rank)
        return kind, slot, nth_true(self.entering, predictor_rank)

    def index_of(self, kind: Array, slot: Array, predictor: Array) -> Array:
        """The inverse of `change`."""
        slots = self.structure.mask[self.component]
        slot_rank = (slots & (jnp.arange(len(slots)) < slot)).sum()
        rank = (self.entering & (jnp.arange(len(self.entering)) < predictor)).sum()
        within = jnp.stack([rank, slot_rank, slot_rank * self.entering.sum() + rank])[kind]
        return jnp.where(jnp.arange(3) < kind, self._counts(), 0).sum() + within

    def member(self, index: Array) -> Structure:
        kind, slot, predictor = self.change(index + ((self.skipped >= 0) & (index >= self.skipped)))
        structure, component = self.structure, self.component
        smaller = select(kind == _ADD, structure, without_slot(structure, component, slot))
        larger = with_predictor(smaller, component, predictor, self.offsets[predictor])
        return select(kind == _REMOVE, smaller, larger)

    def _counts(self) -> Array:
        slots, n_entering = self.structure.mask[self.component], self.entering.sum()
        size = slots.sum()
        counts = jnp.stack([n_entering * (size < len(slots)), size, size * n_entering])
        return jnp.where(self.kinds, counts, 0)


def _update(
    key: Array, state: State, model: Model, component: Array, chances: Array, settings: _Settings
) -> tuple[State, MoveInfo]:
    kind_key, toggle_key, try_key = jax.random.split(key, 3)
    prior, p, structure = model.prior, model.n_predictors, state.structure
    size = structure.sizes[component]
    log_kinds = jnp.log(move_weights(prior.max_size, p))
    kinds = jnp.array([True, True, settings.swaps])
    if settings.paired:
        kinds = jnp.arange(3) == jax.random.categorical(kind_key, log_kinds[size])
        if settings.budget is not None:
            # A swap tries each entering predictor against every member, so it tries fewer.
            chances /= jnp.where(kinds[_SWAP], size, 1)
    uniforms = jax.random.uniform(toggle_key, (3, p))
    tried = uniforms[:2] < chances
    # Predictors outside the component take offsets from the prior, which then cancels.
    offsets = Uniforms(uniforms[2]).choose_many(jnp.exp(prior.log_offset), p) - prior.max_offset

    def outside(structure: Structure) -> Array:
        held = jnp.where(structure.mask[component], structure.predictors[component], -1)
        return (jnp.arange(p)[:, None] != held).all(axis=1)

    entering = tried[0] & outside(structure)
    ahead = _Toggles(structure, component, kinds, entering, offsets, jnp.full((), -1, int))

    def reverse(index: Array, proposal: Structure) -> tuple[Neighbours, Array]:
        kind, slot, added = ahead.change(index)
        removed = structure.predictors[component, slot]
        undo = jnp.array([_REMOVE, _ADD, _SWAP])[kind]
        returning = (jnp.arange(p) == removed) & (kind != _ADD)
        back = ahead._replace(
            structure=proposal,
            kinds=jnp.arange(3) == undo if settings.paired else kinds,
            entering=(tried[1] & outside(proposal)) | returning,
            offsets=jnp.where(returning, structure.offsets[component, slot], offsets),
        )
        landed = jnp.argmax(proposal.mask[component] & (proposal.predictors[component] == added))
        log_chances = jnp.where(kind != _ADD, jnp.log(chances[removed]), 0.0)
        log_chances -= jnp.where(kind != _REMOVE, jnp.log(chances[added]), 0.0)
        if settings.paired:
            log_chances += log_kinds[proposal.sizes[component], undo] - log_kinds[size, kind]
        return back._replace(skipped=back.index_of(undo, landed, removed)), log_chances

    free = [component] if settings.sum_scales else []
    return multiple_try(try_key, state, model, free, ahead, reverse)
