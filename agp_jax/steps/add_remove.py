"""Informed growing and shrinking of a component."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.likelihood import Workspace
from agp_jax.model.model import Model
from agp_jax.model.prior_tables import log_offset_prior
from agp_jax.model.screening import Pool, growth_scores
from agp_jax.model.state import holds, with_predictor, without_slot
from agp_jax.steps.base import Step
from agp_jax.steps.metropolis import Move, Proposal, proposal
from agp_jax.steps.predictor_choice import PredictorChoice, in_use, ranked_or_in_use
from agp_jax.steps.scales import draw_offset
from agp_jax.steps.uniforms import Uniforms

_SHARPNESS = 1.5


def add_remove(*, informed: bool = True) -> Step:
    """Add a predictor to a component that is not empty, or remove one of several.

    Args:
        informed: Whether to rank predictors by the slope of the likelihood, at the cost of about
            ten factorisations. Otherwise it mostly proposes predictors of other components.
    """
    return _AddRemove(informed)


@dataclasses.dataclass(frozen=True)
class _AddRemove(Move):
    name = "add_remove"
    informed: bool

    def propose(self, draws: Uniforms, model: Model, pool: Pool, here: Workspace) -> Proposal:
        prior, structure = model.prior, here.structure
        component = draws.choose(structure.sizes > 0)
        size = structure.sizes[component]

        def add() -> Proposal:
            choice = self._choice(model, pool, here, component)
            predictor, offset = choice.draw(draws), draw_offset(draws, prior)
            possible = (
                (size > 0) & (size < prior.max_size) & ~holds(structure, component, predictor)
            )
            forward = jnp.log(choice.chance(predictor)) + log_offset_prior(prior, offset)
            grown = with_predictor(structure, component, predictor, offset)
            return proposal(grown, possible, -jnp.log(size + 1.0) - forward)

        def remove() -> Proposal:
            slot = draws.choose(structure.mask[component])
            odds = jnp.log(size * 1.0) + log_offset_prior(prior, structure.offsets[component, slot])
            shrunk = without_slot(structure, component, slot)
            return proposal(
                shrunk, size > 1, odds, component, structure.predictors[component, slot]
            )

        return lax.cond(draws.coin(), add, remove)

    def return_chance(self, model: Model, pool: Pool, there: Workspace, made: Proposal) -> Array:
        return self._choice(model, pool, there, made.anchor).chance(made.removed)

    def _choice(self, model: Model, pool: Pool, at: Workspace, component: Array) -> PredictorChoice:
        if not self.informed:
            return in_use(model, at.structure)
        scores = growth_scores(model, pool, at, component)
        return ranked_or_in_use(model, pool, _SHARPNESS * scores, at.structure)
