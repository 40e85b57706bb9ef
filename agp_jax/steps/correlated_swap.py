"""Swaps of a predictor for one that resembles it."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from agp_jax.model.likelihood import Workspace
from agp_jax.model.model import Model
from agp_jax.model.screening import Pool, correlations
from agp_jax.model.state import put
from agp_jax.steps.base import Step
from agp_jax.steps.metropolis import Move, Proposal, proposal
from agp_jax.steps.predictor_choice import PredictorChoice, ranked
from agp_jax.steps.uniforms import Uniforms

# Odds of (1 - r²)^-5 make one predictor at r = 0.9 as likely as 4,000 unrelated ones.
_SHARPNESS = 5.0


def correlated_swap() -> Step:
    """Replace a predictor by a correlated one, in one component or in all that hold it."""
    return _CorrelatedSwap()


@dataclasses.dataclass(frozen=True)
class _CorrelatedSwap(Move):
    name = "correlated_swap"

    def propose(self, draws: Uniforms, model: Model, pool: Pool, here: Workspace) -> Proposal:
        structure = here.structure
        component = draws.choose(structure.sizes > 0)
        slot = draws.choose(structure.mask[component])
        old = structure.predictors[component, slot]
        choice = _resembling(model, pool, old)
        new = choice.draw(draws)
        scope = structure.mask & (
            put(jnp.zeros_like(structure.mask), component, True) | draws.coin()
        )
        possible = structure.mask.any() & ~(scope & (structure.predictors == new)).any()
        predictors = jnp.where(scope & (structure.predictors == old), new, structure.predictors)
        swapped = structure._replace(predictors=predictors)
        return proposal(swapped, possible, -jnp.log(choice.chance(new)), new, old)

    def return_chance(self, model: Model, pool: Pool, there: Workspace, made: Proposal) -> Array:
        return _resembling(model, pool, made.anchor).chance(made.removed)


def _resembling(model: Model, pool: Pool, predictor: Array) -> PredictorChoice:
    unexplained = jnp.maximum(1 - correlations(model, pool, predictor[None])[:, 0] ** 2, 0.01)
    scores = jnp.where(pool.predictors == predictor, -jnp.inf, -_SHARPNESS * jnp.log(unexplained))
    return ranked(model, pool, scores)
