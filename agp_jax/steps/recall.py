"""Jumps from one component to another that some chain has held.

Correlated predictors can explain one effect in several ways that differ in two or three
predictors at once, and no single swap leads from one to the next.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from agp_jax.model.prior_tables import PriorTables
from agp_jax.model.state import Point, Repertoire, put
from agp_jax.steps.base import Step, either
from agp_jax.steps.move import Move
from agp_jax.steps.proposal import Proposal, Turn, proposal
from agp_jax.steps.scales import (
    SAME_ROUGHNESS,
    GridSteps,
    levels_of,
    log_centre_chance,
    with_levels,
)

_LEVEL, _RHO = GridSteps(0.0, 0.7), GridSteps(0.0, 1.3)
_UNRELATED = 0.25  # the weight of an entry that shares no predictor with the component


def recall() -> Step:
    """Replace a component by one of `state.tuning.repertoire`, at about that one's scales.

    Only a component whose predictors are those of an entry is replaced.
    """
    return _Recall()


@dataclasses.dataclass(frozen=True)
class _Recall(Move):
    name = "recall"

    def propose(self, turn: Turn) -> Proposal:
        known = turn.pool.repertoire

        def stay() -> Proposal:
            return proposal(turn, turn.here, False)

        if known is None:
            return stay()
        return either(turn.model, known.predictors[0, 0] < 0, stay, lambda: _offer(turn, known))


def _offer(turn: Turn, known: Repertoire) -> Proposal:
    draws, prior = turn.draws, turn.model.prior
    old, extras = turn.here
    # The component stays eligible when it is replaced, so this choice is the same both ways.
    listed = _digests(known.predictors, known.predictors >= 0)
    eligible = (old.sizes > 0) & (_digests(old.predictors, old.mask)[:, None] == listed).any(axis=1)
    component = draws.choose(eligible)
    held = Repertoire(
        jnp.where(old.mask[component], old.predictors[component], -1),
        levels_of(old, component),
        old.rho_index[component],
        extras.roughness[component],
    )
    weights = _weights(known, held.predictors)
    place = draws.choose(weights)
    entry = jax.tree.map(lambda part: part[place], known)
    offered = Repertoire(
        entry.predictors,
        entry.levels + _LEVEL.draw(draws, prior.max_size),
        entry.rho_index + _RHO.draw(draws, 1)[0],
        draws.choose(
            _roughness_chances(prior, entry.roughness, jnp.arange(len(prior.log_roughness)))
        ),
    )
    new = old._replace(
        predictors=put(old.predictors, component, jnp.maximum(offered.predictors, 0)),
        mask=put(old.mask, component, offered.predictors >= 0),
        rho_index=put(old.rho_index, component, offered.rho_index),
    )
    new = with_levels(draws, prior, new, component, offered.levels)
    forward = _log_chance(prior, known, weights, offered) + log_centre_chance(prior, new, component)
    back = _log_chance(prior, known, _weights(known, offered.predictors), held)
    back += log_centre_chance(prior, old, component)
    extras = extras._replace(roughness=put(extras.roughness, component, offered.roughness))
    return proposal(
        turn, Point(new, extras), eligible.any() & jnp.isfinite(forward), back - forward
    )


def _digests(predictors: Array, mask: Array) -> Array:
    """A number for each set. Two sets that share one waste a proposal and do no harm."""
    return jnp.where(mask, (predictors + 1) ** 3, 0).sum(axis=1)


def _matches(known: Repertoire, predictors: Array) -> tuple[Array, Array]:
    """Which slots (m, d, d) of the entries hold these predictors, and which entries (m,) hold
    them all and no other."""
    slots = (known.predictors[:, :, None] == predictors) & (predictors >= 0)
    shared = slots.sum(axis=(1, 2))
    return slots, (shared == (predictors >= 0).sum()) & (shared == (known.predictors >= 0).sum(1))


def _weights(known: Repertoire, predictors: Array) -> Array:
    """The weight of each entry as the replacement of a component with these predictors."""
    slots, same = _matches(known, predictors)
    weights = jnp.where(slots.any(axis=(1, 2)), 1.0, _UNRELATED)
    return weights * (~same & (known.predictors[:, 0] >= 0))


def _roughness_chances(prior: PriorTables, source: Array, drawn: Array) -> Array:
    idle = jnp.exp(prior.log_roughness)[drawn]
    return SAME_ROUGHNESS * (source == drawn) + (1 - SAME_ROUGHNESS) * idle


def _log_chance(prior: PriorTables, known: Repertoire, weights: Array, one: Repertoire) -> Array:
    """The log chance that one component is offered, by any entry with its predictors."""
    slots, same = _matches(known, one.predictors)
    levels = jnp.where(slots, one.levels, 0).sum(axis=2)
    log_levels = jnp.where(known.predictors >= 0, _LEVEL.log_chance(levels - known.levels), 0.0)
    chances = weights / weights.sum() * _roughness_chances(prior, known.roughness, one.roughness)
    log_scales = log_levels.sum(axis=1) + _RHO.log_chance(one.rho_index - known.rho_index)
    return logsumexp(jnp.log(chances * same) + log_scales)
