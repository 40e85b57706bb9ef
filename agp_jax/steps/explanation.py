"""What the likelihood sees of a point, without the parts that can be drawn again from the prior.

Those are the scales and the roughness of empty components, and each component's central λ given
its predictors' own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.model import Model, log_prior
from agp_jax.model.prior_tables import look_up
from agp_jax.model.state import Repertoire, State, field, with_fields
from agp_jax.model.terms import ScaledTerm
from agp_jax.model.uniforms import Uniforms
from agp_jax.steps.scales import log_centres


class Explanation(NamedTuple):
    parts: Repertoire  # the k components, each with its predictors in increasing order
    terms: dict[str, Array]  # the other terms' scale indices, by the name of their field

    @property
    def sizes(self) -> Array:
        return (self.parts.predictors >= 0).sum(axis=1)


def scaled_terms(model: Model) -> list[ScaledTerm]:
    return [term for term in model.terms if isinstance(term, ScaledTerm)]


def ordering(predictors: Array, width: int) -> Array:
    """(..., width, m) marks the place of each distinct predictor in turn, the lowest first."""
    same = predictors[..., :, None] == predictors[..., None, :]
    counts = (predictors >= 0) & ~(same & np.tri(same.shape[-1], k=-1, dtype=bool)).any(axis=-1)
    ranks = (counts[..., None, :] & (predictors[..., None, :] < predictors[..., None])).sum(-1)
    return counts[..., None, :] & (ranks[..., None, :] == np.arange(width)[:, None])


def as_sets(predictors: Array, width: int) -> Array:
    """The distinct predictors of each row in increasing order, and then -1."""
    return (ordering(predictors, width) * (predictors[..., None, :] + 1)).sum(axis=-1) - 1


def explanation_of(model: Model, state: State) -> Explanation:
    structure, width = state.structure, model.prior.max_size
    predictors = jnp.where(structure.mask, structure.predictors, -1)
    levels = structure.lambda_index[:, None] + structure.offsets
    levels = (ordering(predictors, width) * levels[:, None]).sum(axis=-1)
    parts = as_sets(predictors, width), levels, structure.rho_index, state.extras.roughness
    terms = {term.scale_field: field(state, term.scale_field) for term in scaled_terms(model)}
    return jax.tree.map(lambda leaf: leaf.astype(int), Explanation(Repertoire(*parts), terms))


def state_of(state: State, explanation: Explanation, centres: Array) -> State:
    parts = explanation.parts
    mask = parts.predictors >= 0
    moved = with_fields(
        state,
        predictors=jnp.maximum(parts.predictors, 0),
        mask=mask,
        offsets=mask * (parts.levels - centres[:, None]),
        rho_index=parts.rho_index,
        lambda_index=centres,
        roughness=parts.roughness,
        **explanation.terms,
    )
    return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state)


def centre_chances(model: Model, parts: Repertoire) -> Array:
    """(k, grid) the log chances of each component's central λ."""
    return jax.vmap(log_centres, (None, 0, 0))(model.prior, parts.predictors >= 0, parts.levels)


def with_log_prior(model: Model, state: State, explanation: Explanation) -> tuple[State, Array]:
    """One state with this explanation, and the log prior of all such states together."""
    prior, parts, chances = model.prior, explanation.parts, centre_chances(model, explanation.parts)
    state = state_of(state, explanation, chances.argmax(axis=1))
    idle = look_up(prior.log_rho, parts.rho_index) + look_up(prior.log_roughness, parts.roughness)
    redrawn = chances.max(axis=1) + jnp.where(explanation.sizes > 0, 0.0, idle)
    return state, log_prior(state, model) - redrawn.sum()


def redrawn(key: Array, model: Model, state: State, explanation: Explanation) -> State:
    """A state with this explanation, and all else drawn from the prior given it."""
    prior, parts, is_filled = model.prior, explanation.parts, explanation.sizes > 0
    k = len(is_filled)
    uniforms = jax.random.uniform(key, (3 * k,))
    draws = Uniforms(uniforms[k:])
    rho_index, roughness = (
        jnp.where(is_filled, own, draws.choose_many(jnp.exp(table), k))
        for own, table in ((parts.rho_index, prior.log_rho), (parts.roughness, prior.log_roughness))
    )
    centres = jax.vmap(lambda uniform, row: Uniforms(uniform[None]).choose(jnp.exp(row)))(
        uniforms[:k], centre_chances(model, parts)
    )
    parts = parts._replace(rho_index=rho_index, roughness=roughness)
    return state_of(state, explanation._replace(parts=parts), centres)
