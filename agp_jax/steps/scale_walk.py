"""Local moves on the scales, at one factorisation each."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from agp_jax.model.model import all_shifted
from agp_jax.model.state import select, with_fields
from agp_jax.steps.base import Step, either
from agp_jax.steps.move import Move
from agp_jax.steps.proposal import Proposal, Turn, proposal
from agp_jax.steps.scales import levels_of, log_centre_chance, with_levels
from agp_jax.steps.term_walk import TermWalk

_RHO, _RIDGE, _LEVEL, _NOISE = range(4)
_KINDS = np.array([0.21, 0.32, 0.34, 0.13])
# Where a dense term can stand in for the noise, σ is free over many steps.
_FURTHER = np.array([0.6, 0.25, 0.15])


def scale_walk() -> Step:
    """Shift one ρ, one component's λ, one predictor's λ, every ρ at once, or the linear term."""
    return ScaleWalk("linear")


@dataclasses.dataclass(frozen=True)
class ScaleWalk(Move):
    name = "scale_walk"
    reach = 1

    term: str | None = None  # one whose own move this makes too

    def propose(self, turn: Turn) -> Proposal:
        if self.term is None or turn.model.term(self.term) is None:
            return _shifted(turn)
        walk = TermWalk(self.term)
        moves_term = turn.draws.coin(chance=0.15)
        return either(turn.model, moves_term, lambda: walk.propose(turn), lambda: _shifted(turn))


def _shifted(turn: Turn) -> Proposal:
    draws, prior, old = turn.draws, turn.model.prior, turn.here.structure
    kind, filled = draws.choose(_KINDS), old.sizes > 0
    component = draws.choose(filled * (1 + old.sizes))
    chosen = jnp.arange(len(filled)) == component
    sign = draws.sign()
    stride, slope = sign * (1 + draws.coin(0.3)), draws.below(4)

    # A longer length scale needs a larger ρ for the same fit, so λ and ρ move against each
    # other. Every ρ is relative to σ, so σ can only move far if they all move together.
    rho_shift = (kind == _RHO) * sign * (1 + slope) - (kind == _RIDGE) * stride * slope
    common = (kind == _NOISE) * sign * (1 + draws.choose(_FURTHER))
    point, possible = all_shifted(turn.model, turn.here, common)
    point = with_fields(
        point,
        rho_index=point.structure.rho_index + chosen * rho_shift,
        lambda_index=old.lambda_index + chosen * (kind == _RIDGE) * stride,
    )

    slot = jnp.arange(prior.max_size) == draws.choose(old.mask[component])
    relevelled = with_levels(
        draws, prior, old, component, levels_of(old, component) + stride * slot
    )
    log_centres = log_centre_chance(prior, old, component)
    log_centres -= log_centre_chance(prior, relevelled, component)
    return proposal(
        turn,
        point._replace(structure=select(kind == _LEVEL, relevelled, point.structure)),
        possible & (filled.any() | (kind == _NOISE)),
        jnp.where(kind == _LEVEL, log_centres, 0.0),
    )
