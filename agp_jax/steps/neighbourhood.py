"""The paper's four neighbourhood samplers: one multiple-try step with different settings."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import factorial

from agp_jax.model.arrays import Numbers
from agp_jax.model.prior_tables import log_offset_prior
from agp_jax.model.state import Structure, select, with_predictor, without_slot
from agp_jax.model.uniforms import Uniforms
from agp_jax.steps.base import Components, Step, check_components
from agp_jax.steps.multiple_try import Neighbour, Sweep, multiple_try, nth_true
from agp_jax.steps.proposal import Proposal, Turn
from agp_jax.steps.scales import draw_offset

_ADD, _REMOVE, _SWAP = range(3)


def rns(*, components: Components = "all", sum_scales: bool = True) -> Step:
    """The reversible neighbourhood sampler: weigh every add, remove and swap of a component.

    See `dmtm` for the arguments.
    """
    return _Toggles(components, "rns", sum_scales, paired=False)


def prns(*, components: Components = "all", sum_scales: bool = True) -> Step:
    """The paired-move sampler: weigh every add, or every remove, or every swap.

    See `dmtm` for the arguments.
    """
    return _Toggles(components, "prns", sum_scales)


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
    return _Toggles(components, "mixed_dmtm", sum_scales, budget, exponent, False, False)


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
    return _Toggles(components, "dmtm", sum_scales, budget, exponent)


def move_weights(d_max: int, p: int) -> np.ndarray:
    """The chances (d_max + 1, 3) of add, remove and swap at each component size."""
    size = np.arange(d_max + 1)
    add = np.where(size < min(d_max, p), np.exp(-size), 0.0)
    mean = 4.0  # of the paper's Poisson weight for a swap
    poisson = np.exp(-mean) * mean**size / factorial(size)
    swap = np.where((size > 0) & (size < p), poisson, 0.0)
    return np.stack([add, 1 - add - swap, swap], axis=1)


@dataclasses.dataclass(frozen=True)
class _Toggles(Sweep):
    name: str
    sum_scales: bool
    budget: float | None = None  # None tries every predictor
    exponent: float = 0.0
    paired: bool = True  # one kind of change at a time, against its reverse kind
    swaps: bool = True

    def __post_init__(self) -> None:
        check_components(self.components)
        if self.budget is not None and not (self.budget > 0 and self.exponent >= 0):
            raise ValueError(
                "budget must be above 0 and exponent at least 0, "
                f"not {self.budget!r} and {self.exponent!r}."
            )

    @property
    def redraws_origin(self) -> bool:
        return self.sum_scales

    def _chances(self, turn: Turn, predictors: Array | slice, share: Numbers) -> Array:
        """The chance that each predictor is tried."""
        prior, tuning = turn.model.prior, turn.tuning
        chances = jnp.isfinite(prior.log_predictor[predictors]).astype(float)
        if self.budget is None:
            return chances
        odds = self.budget * tuning.importance[predictors] ** self.exponent
        if self.components == "active":
            odds *= len(tuning.active) / tuning.active.sum()
        return chances * share * odds / (odds + prior.n_selectable)

    def propose(self, turn: Turn) -> Proposal:
        prior, p, structure = turn.model.prior, turn.model.n_predictors, turn.here.structure
        component, takes_part = self.component(turn)
        slots, held = structure.mask[component], structure.predictors[component]
        size, weights = slots.sum(), jnp.asarray(move_weights(prior.max_size, p))
        # On the way back, the change that restores the origin. A predictor of -1 is none.
        undo, returned, withdrawn, old_offset = turn.note
        kinds, share = jnp.array([True, True, self.swaps]), jnp.ones(())
        if self.paired:
            kinds = jnp.arange(3) == jnp.where(
                turn.returning, undo, turn.draws.choose(weights[size])
            )
            # A swap tries each entering predictor against every member, so it tries fewer.
            share = 1 / jnp.where(kinds[_SWAP], size, 1)
        coins = jax.random.uniform(jax.random.fold_in(turn.key, turn.returning), (p,))
        entering = (jnp.arange(p)[:, None] != jnp.where(slots, held, -1)).all(axis=1)
        entering &= coins < self._chances(turn, slice(None), share)
        entering |= turn.returning & (jnp.arange(p) == returned)
        n_entering = entering.sum()
        counts = kinds * jnp.stack([n_entering * (size < len(slots)), size, size * n_entering])

        def log_offsets(structure: Structure) -> Array:
            each = log_offset_prior(prior, structure.offsets[component])
            return jnp.where(structure.mask[component], each, 0.0).sum()

        def neighbour(index: Array) -> Neighbour:
            kind = (index >= counts[_ADD]).astype(int) + (index >= counts[_ADD] + counts[_REMOVE])
            index -= jnp.where(jnp.arange(3) < kind, counts, 0).sum()
            slot_rank, rank = jnp.divmod(index, jnp.maximum(n_entering, 1))
            slot = nth_true(slots, jnp.where(kind == _REMOVE, index, slot_rank))
            added = jnp.where(kind == _REMOVE, -1, nth_true(entering, rank))
            removed = jnp.where(kind == _ADD, -1, held[slot])
            # Predictors outside the component take offsets from the prior, which then cancels.
            uniform = jax.random.uniform(jax.random.fold_in(turn.key, 3 + added), (1,))
            is_back = turn.returning & (added == returned)
            offset = jnp.where(is_back, old_offset, draw_offset(Uniforms(uniform), prior))
            smaller = select(kind == _ADD, structure, without_slot(structure, component, slot))
            new = select(
                kind == _REMOVE, smaller, with_predictor(smaller, component, added, offset)
            )
            reverse, both = jnp.where(kind == _SWAP, kind, 1 - kind), jnp.stack([added, removed])
            chances = jnp.where(both < 0, 1.0, self._chances(turn, both, share))
            if self.paired:
                chances *= jnp.stack([weights[size, kind], weights[new.sizes[component], reverse]])
            return Neighbour(
                new,
                note=(reverse, removed, added, structure.offsets[component, slot]),
                is_origin=is_back & (removed == withdrawn),
                log_chances=jnp.log(chances[1] / chances[0]),
                log_weight=log_offsets(turn.origin.structure) - log_offsets(new),
            )

        free = [component] * self.sum_scales
        return multiple_try(turn, free, takes_part, counts.sum(), neighbour)
