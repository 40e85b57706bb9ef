"""Splitting a component in two, which may share predictors, and merging two."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.prior_tables import PriorTables, log_scale_prior
from agp_jax.model.state import Point, Structure, put, select
from agp_jax.model.uniforms import Uniforms
from agp_jax.steps.base import Step, either
from agp_jax.steps.move import Move
from agp_jax.steps.proposal import Proposal, Turn, proposal
from agp_jax.steps.scales import (
    SAME_ROUGHNESS,
    GridSteps,
    levels_of,
    log_centre_chance,
    with_levels,
    with_prior_scales,
)

STAYS, LEAVES, SHARED = range(3)
# Grid steps from the merged component's scales to those of its parts.
_KEPT_RHO, _NEW_RHO, _SHARED_LEVEL = GridSteps(-0.3, 0.8), GridSteps(-0.7, 1.5), GridSteps(0.0, 0.8)


def split_merge() -> Step:
    """Split a component, as in {1,2,3,4} → {1,2,3} + {2,4}, or merge two.

    Predictors keep their length scales, and the parts get a ρ near the whole's.
    """
    return _SplitMerge()


@dataclasses.dataclass(frozen=True)
class _SplitMerge(Move):
    name = "split_merge"
    reach = 2

    def propose(self, turn: Turn) -> Proposal:
        draws, model, here = turn.draws, turn.model, turn.here
        prior, structure = model.prior, here.structure
        splitting = draws.coin()
        changed, kept, other, possible = either(
            model,
            splitting,
            lambda: _split(draws, prior, structure),
            lambda: _merge(draws, prior, structure),
        )
        whole, parts = select(splitting, (structure, changed), (changed, structure))
        odds = _log_merge_odds(prior, whole, parts, kept, other)
        if not prior.has_roughness:
            return proposal(turn, changed, possible, jnp.where(splitting, odds, -odds))
        # A new part is mostly as rough as the whole. An emptied one gets a draw from the prior.
        roughness, idle = here.extras.roughness, jnp.exp(prior.log_roughness)
        alike = jnp.arange(len(idle)) == roughness[kept]
        born = SAME_ROUGHNESS * alike + (1 - SAME_ROUGHNESS) * idle
        forward, back = select(splitting, (born, idle), (idle, born))
        drawn = draws.choose(forward)
        return proposal(
            turn,
            Point(changed, here.extras._replace(roughness=put(roughness, other, drawn))),
            possible,
            jnp.where(splitting, odds, -odds) + jnp.log(back[roughness[other]] / forward[drawn]),
        )


def fate_chances(prior: PriorTables, size: Array) -> Array:
    """Each predictor's chances. The larger the component, the smaller the share that leaves it."""
    sizes = np.arange(prior.max_size + 1).clip(2)
    leaves, shared = 0.33 * (3 / sizes) ** 0.7, 0.42 / sizes
    return jnp.asarray(np.column_stack([1 - leaves - shared, leaves, shared]))[size]


def _split(
    draws: Uniforms, prior: PriorTables, whole: Structure
) -> tuple[Structure, Array, Array, Array]:
    large, empty = whole.sizes > 1, whole.sizes == 0
    kept, other = draws.choose(large), draws.choose(empty)
    fates = draws.choose_many(fate_chances(prior, whole.sizes[kept]), prior.max_size)
    shifts = _SHARED_LEVEL.draw(draws, prior.max_size)
    stay, leave = whole.mask[kept] & (fates != LEAVES), whole.mask[kept] & (fates != STAYS)
    rho = whole.rho_index[kept]
    rho_index = put(whole.rho_index, kept, rho + _KEPT_RHO.draw(draws, 1)[0])
    parts = whole._replace(
        predictors=put(whole.predictors, other, whole.predictors[kept]),
        mask=put(put(whole.mask, kept, stay), other, leave),
        rho_index=put(rho_index, other, rho + _NEW_RHO.draw(draws, 1)[0]),
    )
    levels = levels_of(whole, kept)
    parts = with_levels(draws, prior, parts, kept, levels)
    parts = with_levels(draws, prior, parts, other, levels + jnp.where(stay, shifts, 0))
    return parts, kept, other, large.any() & empty.any() & stay.any() & leave.any()


def _merge(
    draws: Uniforms, prior: PriorTables, parts: Structure
) -> tuple[Structure, Array, Array, Array]:
    filled = parts.sizes > 0
    kept = draws.choose(filled)
    other = draws.choose(put(filled, kept, False))
    free = ~parts.mask[kept]
    arriving = parts.mask[other] & ~_matches(parts, kept, other).any(axis=0)
    # The i-th arriving predictor takes the i-th free slot.
    before = np.tri(prior.max_size, dtype=bool)
    route = ((before & free).sum(axis=1)[:, None] == (before & arriving).sum(axis=1)) & arriving
    taken = free & route.any(axis=1)

    def gathered(own: Array, others: Array) -> Array:
        return jnp.where(taken, (route * others).sum(axis=1), own)

    predictors = gathered(parts.predictors[kept], parts.predictors[other])
    rho = parts.rho_index[kept] - _KEPT_RHO.draw(draws, 1)[0]
    whole = parts._replace(
        predictors=put(parts.predictors, kept, predictors),
        mask=put(put(parts.mask, kept, ~free | taken), other, False),
        rho_index=put(parts.rho_index, kept, rho),
    )
    levels = gathered(levels_of(parts, kept), levels_of(parts, other))
    whole = with_prior_scales(draws, prior, with_levels(draws, prior, whole, kept, levels), other)
    possible = (filled.sum() > 1) & (arriving.sum() <= free.sum()) & (whole.sizes[kept] > 1)
    return whole, kept, other, possible


def _matches(structure: Structure, kept: Array, other: Array) -> Array:
    """Which slots of two components hold the same predictor."""
    same = structure.predictors[kept][:, None] == structure.predictors[other]
    return same & structure.mask[kept][:, None] & structure.mask[other]


def _log_merge_odds(
    prior: PriorTables, whole: Structure, parts: Structure, kept: Array, other: Array
) -> Array:
    """log q(merge) - log q(split). The step in the kept component's ρ is in both, and cancels."""
    n_filled = (parts.sizes > 0).sum()
    merge = (
        -jnp.log(n_filled * (n_filled - 1.0))
        + log_centre_chance(prior, whole, kept)
        + log_scale_prior(prior, whole.rho_index[other], whole.lambda_index[other])
    )
    shared = _matches(parts, kept, other)
    n_shared, log_fates = shared.sum(), jnp.log(fate_chances(prior, whole.sizes[kept]))
    shifts = levels_of(parts, other) - levels_of(parts, kept)[:, None]
    split = (
        -jnp.log((whole.sizes > 1).sum() * 1.0 * (whole.sizes == 0).sum())
        + (parts.sizes[kept] - n_shared) * log_fates[STAYS]
        + (parts.sizes[other] - n_shared) * log_fates[LEAVES]
        + n_shared * log_fates[SHARED]
        + jnp.where(shared, _SHARED_LEVEL.log_chance(shifts), 0.0).sum()
        + _NEW_RHO.log_chance(parts.rho_index[other] - whole.rho_index[kept])
        + log_centre_chance(prior, parts, kept)
        + log_centre_chance(prior, parts, other)
    )
    return merge - split
