"""Informed birth and death of components of one predictor."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.likelihood import Workspace
from agp_jax.model.model import Model
from agp_jax.model.prior_tables import PriorTables, log_offset_prior, log_scale_prior
from agp_jax.model.screening import Pool, main_effect_scores
from agp_jax.model.state import Structure, with_predictor, with_scales, without_slot
from agp_jax.steps.base import Step
from agp_jax.steps.metropolis import Move, Proposal, proposal
from agp_jax.steps.predictor_choice import PredictorChoice, ranked_or_in_use
from agp_jax.steps.scales import draw_offset, with_prior_scales
from agp_jax.steps.uniforms import Uniforms


def birth_death() -> Step:
    """Give an empty component a predictor that fits the residual, or empty a component of one."""
    return _BirthDeath()


@dataclasses.dataclass(frozen=True)
class _BirthDeath(Move):
    name = "birth_death"

    def propose(self, draws: Uniforms, model: Model, pool: Pool, here: Workspace) -> Proposal:
        prior, structure = model.prior, here.structure
        empty, single = structure.sizes == 0, structure.sizes == 1

        def birth() -> Proposal:
            component, choice = draws.choose(empty), _choice(model, pool, here)
            predictor = choice.draw(draws)
            born = with_predictor(structure, component, predictor, draw_offset(draws, prior))
            rho_index = draws.choose(jnp.exp(_log_newborn_rho(prior)))
            born = with_scales(born, component, rho_index, draws.choose(jnp.exp(prior.log_lambda)))
            odds = _log_death_odds(prior, structure, born, component)
            return proposal(born, empty.any(), odds - jnp.log(choice.chance(predictor)))

        def death() -> Proposal:
            component = draws.choose(single)
            slot = structure.mask[component].argmax()
            dead = with_prior_scales(
                draws, prior, without_slot(structure, component, slot), component
            )
            odds = _log_death_odds(prior, dead, structure, component)
            return proposal(
                dead, single.any(), -odds, component, structure.predictors[component, slot]
            )

        return lax.cond(draws.coin(), birth, death)

    def return_chance(self, model: Model, pool: Pool, there: Workspace, made: Proposal) -> Array:
        return _choice(model, pool, there).chance(made.removed)


def _choice(model: Model, pool: Pool, at: Workspace) -> PredictorChoice:
    scores = main_effect_scores(pool, model.likelihood.solve(model, at))
    return ranked_or_in_use(model, pool, scores, at.structure)


def _log_newborn_rho(prior: PriorTables) -> Array:
    """The prior, tilted down: the components that come and go are the weak ones."""
    return jax.nn.log_softmax(prior.log_rho - jnp.log1p(prior.rho / 4))


def _log_death_odds(
    prior: PriorTables, dead: Structure, born: Structure, component: Array
) -> Array:
    """log q(death) - log q(birth), but for the choice of the predictor."""
    death = log_scale_prior(prior, dead.rho_index[component], dead.lambda_index[component])
    offset = jnp.where(born.mask[component], born.offsets[component], 0).sum()
    birth = (
        _log_newborn_rho(prior)[born.rho_index[component]]
        + prior.log_lambda[born.lambda_index[component]]
        + log_offset_prior(prior, offset)
    )
    return death - birth + jnp.log((dead.sizes == 0).sum() / (born.sizes == 1).sum())
