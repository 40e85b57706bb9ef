"""A proposal over all p predictors that leans on a ranking of the pool."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agp_jax.model.model import Model
from agp_jax.model.screening import Pool
from agp_jax.model.state import Structure
from agp_jax.model.uniforms import Uniforms

FEW_PREDICTORS = 24
"""Up to this many, a uniform choice soon tries them all."""

# This share of choices is uniform, so that every predictor can be reached whatever the ranking.
_UNIFORM_SHARE = 0.1


class PredictorChoice(NamedTuple):
    """A mixture of a ranking, the predictors in use and a uniform share, which reaches them all."""

    candidates: Array
    chances: Array  # of each candidate; the uniform share has the rest
    n_predictors: Array

    def draw(self, draws: Uniforms) -> Array:
        listed = self.candidates[draws.choose(self.chances)]
        return jnp.where(draws.coin(self.chances.sum()), listed, draws.below(self.n_predictors))

    def chance(self, predictor: Array) -> Array:
        listed = jnp.where(self.candidates == predictor, self.chances, 0.0).sum()
        return listed + (1 - self.chances.sum()) / self.n_predictors


def in_use(model: Model, structure: Structure, share: float | None = None) -> PredictorChoice:
    if share is None:
        share = 0.4 if model.n_predictors <= FEW_PREDICTORS else 1 - _UNIFORM_SHARE
    mask = structure.mask.ravel()
    chances = share * mask / jnp.maximum(mask.sum(), 1)
    return PredictorChoice(structure.predictors.ravel(), chances, model.sizes.predictors)


def ranked(model: Model, pool: Pool, scores: Array) -> PredictorChoice:
    """Mostly the softmax of `scores`, and a flatter copy of it in case they mislead."""
    scores = jnp.where(pool.usable & jnp.isfinite(scores), scores, -1e4)
    chances = 0.7 * jax.nn.softmax(scores) + 0.3 * jax.nn.softmax(scores / 3.0)
    chances = (1 - _UNIFORM_SHARE) * chances.astype(float)
    return PredictorChoice(pool.predictors, chances, model.sizes.predictors)


def ranked_or_in_use(
    model: Model, pool: Pool, scores: Array, structure: Structure
) -> PredictorChoice:
    share = 0.1
    new, old = ranked(model, pool, scores), in_use(model, structure, share)
    return PredictorChoice(
        jnp.concatenate([new.candidates, old.candidates]),
        jnp.concatenate([(1 - share) * new.chances, old.chances]),
        model.sizes.predictors,
    )
