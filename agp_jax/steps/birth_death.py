"""Informed birth and death of components of one predictor."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from agp_jax.model.prior_tables import PriorTables, log_offset_prior, log_scale_prior
from agp_jax.model.screening import main_effect_scores
from agp_jax.model.state import Structure, with_predictor, with_scales, without_slot
from agp_jax.steps.base import Step, either
from agp_jax.steps.move import Move
from agp_jax.steps.predictor_choice import ranked_or_in_use
from agp_jax.steps.proposal import Proposal, Turn, proposal
from agp_jax.steps.scales import draw_offset, with_prior_scales


def birth_death() -> Step:
    """Give an empty component a predictor that fits the residual, or empty a component of one."""
    return _BirthDeath()


@dataclasses.dataclass(frozen=True)
class _BirthDeath(Move):
    name = "birth_death"
    reach = 1

    def propose(self, turn: Turn) -> Proposal:
        draws, model, here = turn.draws, turn.model, turn.here
        prior, structure = model.prior, here.structure
        empty, single = structure.sizes == 0, structure.sizes == 1

        def birth() -> Proposal:
            scores = main_effect_scores(turn.pool, turn.solved)
            component = draws.choose(empty)
            choice = ranked_or_in_use(model, turn.pool, scores, structure)
            predictor = jnp.where(turn.returning, turn.note[0], choice.draw(draws))
            born = with_predictor(structure, component, predictor, draw_offset(draws, prior))
            rho_index = draws.choose(jnp.exp(_log_newborn_rho(prior)))
            born = with_scales(born, component, rho_index, draws.choose(jnp.exp(prior.log_lambda)))
            log_chance = jnp.log(choice.chance(predictor))
            odds = _log_death_odds(prior, structure, born, component) - log_chance
            return proposal(turn, born, empty.any(), jnp.where(turn.returning, log_chance, odds))

        def death() -> Proposal:
            component = draws.choose(single)
            slot = structure.mask[component].argmax()
            dead = with_prior_scales(
                draws, prior, without_slot(structure, component, slot), component
            )
            odds = _log_death_odds(prior, dead, structure, component)
            note = (structure.predictors[component, slot],)
            return proposal(turn, dead, single.any(), -odds, note=note)

        # The way back from a death is a birth, whose ranking is paid for only if it can matter.
        return either(model, draws.coin() | turn.returning, birth, death)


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
