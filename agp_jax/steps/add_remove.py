"""Informed growing and shrinking of a component."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from agp_jax.model.prior_tables import log_offset_prior
from agp_jax.model.screening import growth_scores
from agp_jax.model.state import holds, with_predictor, without_slot
from agp_jax.steps.base import Step, either
from agp_jax.steps.move import Move
from agp_jax.steps.predictor_choice import PredictorChoice, in_use, ranked_or_in_use
from agp_jax.steps.proposal import Proposal, Turn, proposal
from agp_jax.steps.scales import draw_offset


def add_remove(*, informed: bool = True) -> Step:
    """Add a predictor to a component that is not empty, or remove one of several.

    Args:
        informed: Whether to rank predictors by the slope of the likelihood, at the cost of a
            few factorisations. Otherwise it mostly proposes predictors of other components.
    """
    return _AddRemove(informed)


@dataclasses.dataclass(frozen=True)
class _AddRemove(Move):
    name = "add_remove"
    reach = 1
    informed: bool

    def propose(self, turn: Turn) -> Proposal:
        draws, model, here = turn.draws, turn.model, turn.here
        prior, structure = model.prior, here.structure
        component = draws.choose(structure.sizes > 0)  # the same on the way back
        size = structure.sizes[component]

        def add() -> Proposal:
            choice, offset = self._choice(turn, component), draw_offset(draws, prior)
            predictor = jnp.where(turn.returning, turn.note[0], choice.draw(draws))
            possible = (
                (size > 0) & (size < prior.max_size) & ~holds(structure, component, predictor)
            )
            log_chance = jnp.log(choice.chance(predictor))
            odds = -jnp.log(size + 1.0) - log_chance - log_offset_prior(prior, offset)
            grown = with_predictor(structure, component, predictor, offset)
            return proposal(turn, grown, possible, jnp.where(turn.returning, log_chance, odds))

        def remove() -> Proposal:
            slot = draws.choose(structure.mask[component])
            odds = jnp.log(size * 1.0) + log_offset_prior(prior, structure.offsets[component, slot])
            shrunk = without_slot(structure, component, slot)
            note = (structure.predictors[component, slot],)
            return proposal(turn, shrunk, size > 1, odds, note=note)

        return either(model, draws.coin() | turn.returning, add, remove)

    def _choice(self, turn: Turn, component: Array) -> PredictorChoice:
        model, pool, structure = turn.model, turn.pool, turn.here.structure
        if not self.informed:
            return in_use(model, structure)
        scores = growth_scores(model, pool, turn.here, turn.solved, component)
        sharpness = 1.5  # log odds for each unit of z
        return ranked_or_in_use(model, pool, sharpness * scores, structure)
