"""Swaps of a predictor for one that resembles it."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from agp_jax.model.model import Model
from agp_jax.model.screening import Pool, correlations
from agp_jax.model.state import put
from agp_jax.steps.base import Step
from agp_jax.steps.move import Move
from agp_jax.steps.predictor_choice import PredictorChoice, ranked
from agp_jax.steps.proposal import Proposal, Turn, proposal


def correlated_swap() -> Step:
    """Replace a predictor by a correlated one, in one component or in all that hold it."""
    return _CorrelatedSwap()


@dataclasses.dataclass(frozen=True)
class _CorrelatedSwap(Move):
    name = "correlated_swap"
    reach = 3  # few predictors are in more components than that

    def propose(self, turn: Turn) -> Proposal:
        draws, model, here = turn.draws, turn.model, turn.here
        structure = here.structure
        component = draws.choose(structure.sizes > 0)
        slot = draws.choose(structure.mask[component])
        old = structure.predictors[component, slot]
        choice = _resembling(model, turn.pool, old)  # on the way back, to the one that came in
        new = jnp.where(turn.returning, turn.note[0], choice.draw(draws))
        scope = structure.mask & (
            put(jnp.zeros_like(structure.mask), component, True) | draws.coin()
        )
        possible = structure.mask.any() & ~(scope & (structure.predictors == new)).any()
        predictors = jnp.where(scope & (structure.predictors == old), new, structure.predictors)
        swapped = structure._replace(predictors=predictors)
        log_ratio = jnp.where(turn.returning, 1, -1) * jnp.log(choice.chance(new))
        return proposal(turn, swapped, possible, log_ratio, note=(old,))


def _resembling(model: Model, pool: Pool, predictor: Array) -> PredictorChoice:
    unexplained = jnp.maximum(1 - correlations(model, pool, predictor[None])[:, 0] ** 2, 0.01)
    # Odds of (1 - r²)^-5 make one predictor at r = 0.9 as likely as 4,000 unrelated ones.
    scores = jnp.where(pool.predictors == predictor, -jnp.inf, -5.0 * jnp.log(unexplained))
    return ranked(model, pool, scores)
