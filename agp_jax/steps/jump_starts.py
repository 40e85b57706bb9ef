"""The scales from which a jump's Newton step starts, on the way there and on the way back."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.model import Model
from agp_jax.model.prior_tables import entry
from agp_jax.model.state import DENSE_FIELDS, EXCHANGED, Repertoire, put, select
from agp_jax.model.uniforms import Uniforms
from agp_jax.steps.explanation import Explanation, as_sets
from agp_jax.steps.jumps import Jump
from agp_jax.steps.scales import SAME_ROUGHNESS


def _taken(parts: Repertoire, places: Array) -> Repertoire:
    """The components at these places, and an empty one for -1."""
    taken = jax.tree.map(lambda leaf: entry(leaf, places), parts)
    return taken._replace(predictors=jnp.where(places[:, None] < 0, -1, taken.predictors))


def _replaced(parts: Repertoire, emptied: Array, places: Array, new: Repertoire) -> Repertoire:
    order = jnp.arange(len(parts.rho_index))[:, None]
    cleared = jnp.where((order == emptied).any(axis=1, keepdims=True), -1, parts.predictors)
    source, is_new = (order == places).argmax(axis=1), (order == places).any(axis=1)

    def written(old: Array, own: Array) -> Array:
        return jnp.where(is_new.reshape(-1, *[1] * (old.ndim - 1)), own[source], old)

    return jax.tree.map(written, parts._replace(predictors=cleared), new)


def _guessed(
    model: Model, predictors: Array, others: Repertoire, jump: Jump, side: int
) -> Repertoire:
    """Components of these predictors, at scales from which to fit them in place of the others."""
    # In grid steps, a new component starts weak, and a new predictor's λ below its neighbours'.
    newborn_rho, newcomer_drop = 3, 2
    held, levels = others.predictors.ravel(), others.levels.ravel()
    n_others, matches = (others.predictors[:, 0] >= 0).sum(), predictors[..., None] == held
    middle = (levels * (held >= 0)).sum() // jnp.maximum((held >= 0).sum(), 1) - newcomer_drop
    middle = jnp.where(n_others > 0, middle, len(model.prior.lambdas) // 2)
    largest = jnp.where(others.predictors[:, 0] >= 0, others.rho_index, 0).max()
    rho_index = jnp.where(n_others > 0, largest - (predictors[1, 0] >= 0), newborn_rho)
    guess = Repertoire(
        predictors,
        jnp.where(matches.any(axis=-1), levels[matches.argmax(axis=-1)], middle),
        jnp.full(EXCHANGED, rho_index.clip(0, len(model.prior.rho) - 1)),
        jnp.full(EXCHANGED, jnp.where(n_others > 0, others.roughness[0], -1)),
    )
    return select(jump.is_known, jax.tree.map(lambda leaf: leaf[side], jump.known), guess)


def _roughness_chances(model: Model, guess: Repertoire) -> Array:
    """(EXCHANGED, kernels) mostly the guess's, and the prior's where that is -1."""
    idle = jnp.exp(model.prior.log_roughness)
    weights = (guess.roughness[:, None] == np.arange(len(idle))) * SAME_ROUGHNESS
    return weights + (1 - weights.sum(axis=1, keepdims=True)) * idle


def _log_roughness(chances: Array, parts: Repertoire) -> Array:
    own = jnp.where(parts.roughness[:, None] == np.arange(chances.shape[1]), chances, 0).sum(axis=1)
    return jnp.where(parts.predictors[:, 0] >= 0, jnp.log(own), 0).sum()


def _with_dense(terms: dict[str, Array], indices: Array) -> dict[str, Array]:
    listed = zip(DENSE_FIELDS, indices, strict=True)
    return terms | {name: jnp.where(i < 0, terms[name], i) for name, i in listed if name in terms}


def start_of(
    draws: Uniforms, model: Model, here: Explanation, jump: Jump
) -> tuple[Explanation, Array, Array]:
    """Where the fit starts, the random places of the new components, and the log ratio so far."""
    predictors = as_sets(jump.predictors, model.prior.max_size)
    guess = _guessed(model, predictors, _taken(here.parts, jump.places), jump, 1)
    chances = _roughness_chances(model, guess)
    comes, leaves = predictors[:, 0] >= 0, jump.places >= 0
    guess = guess._replace(roughness=jnp.stack([draws.choose(row) for row in chances]))
    free = (here.sizes == 0) | (jnp.arange(len(here.sizes))[:, None] == jump.places).any(axis=1)
    choices, places = free.sum() - np.arange(EXCHANGED), []
    for is_wanted in comes:
        places.append(jnp.where(is_wanted, draws.choose(free), -1))
        free = put(free, places[-1], False)
    log_places = jnp.where(comes == leaves, 0.0, jnp.where(comes, 1, -1) * jnp.log(choices.clip(0)))
    parts = _replaced(here.parts, jump.places, jnp.stack(places), guess)
    log_ratio = jump.log_ratio + log_places.sum() - _log_roughness(chances, guess)
    return Explanation(parts, _with_dense(here.terms, jump.dense[1])), jnp.stack(places), log_ratio


def way_back(
    model: Model, here: Explanation, there: Explanation, jump: Jump, places: Array
) -> tuple[Explanation, Array]:
    """Where the fit would start on the way back, and the log chance of the old roughness."""
    old = _taken(here.parts, jump.places)
    guess = _guessed(model, old.predictors, _taken(there.parts, places), jump, 0)
    parts = _replaced(there.parts, places, jump.places, guess._replace(roughness=old.roughness))
    log_chance = _log_roughness(_roughness_chances(model, guess), old)
    return Explanation(parts, _with_dense(there.terms, jump.dense[0])), log_chance
