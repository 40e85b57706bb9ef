"""Ranking many predictors at once by matrix products, to steer proposals.

A ranking is only ever a proposal, corrected by Hastings, so it is free to be approximate and to
work in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from agp_jax.model.linalg import matmul
from agp_jax.model.model import Model
from agp_jax.model.rows import Pairs, spread_rows
from agp_jax.model.state import Point, Repertoire, State

# A line and five cosines follow an effect of up to two and a half cycles.
N_FEATURES = 6
# A pool is ranked at every step, so it shrinks from the larger size as the rows grow.
_POOL_SIZES = (128, 1024)


class Pool(NamedTuple):
    """The predictors that one step ranks."""

    predictors: Array  # (m,), not always distinct
    linear: Array  # (m, n) their values, centred and of unit norm
    features: Array  # (n, N_FEATURES · m) x, then cosines of rising frequency
    scales: Array  # (N_FEATURES, m) what gives each feature unit norm once it is centred
    usable: Array  # (m,) whether the prior lets it be selected
    repertoire: Repertoire | None = None  # whole components that the step may offer


def pool_size(model: Model) -> int:
    smallest, largest = _POOL_SIZES
    # This is about 2²¹ cells, as a power of two that padding the rows does not change.
    affordable = 2**21 >> model.n_rows.bit_length()
    return min(model.n_predictors, max(smallest, min(largest, affordable)))


def is_screened(model: Model) -> bool:
    """Whether there are more predictors than one pool holds."""
    return pool_size(model) < model.n_predictors


def shortlist_size(model: Model) -> int:
    # Never 0, since a batched lax.map cannot reshape a state that holds an empty array.
    return pool_size(model) // 2 if is_screened(model) else 1


def draw_pool(key: Array, model: Model, state: State) -> Pool:
    """All predictors if they are few; else the shortlist and a random run of the others.

    The pool does not depend on the structure, so a move that is exact given the pool is exact.
    Its size does not grow with p, and any predictor can be in it.
    """
    p, shortlist = model.sizes.predictors, state.tuning.shortlist
    if is_screened(model):
        run = jax.random.randint(key, (), 0, p) + jnp.arange(pool_size(model) - len(shortlist))
        predictors = jnp.concatenate([shortlist, run % p])
    else:
        predictors = jnp.arange(model.n_predictors)
    return make_pool(model, predictors)._replace(repertoire=state.tuning.repertoire)


def unit_values(model: Model, predictors: Array, rows: Array | None) -> Array:
    """Values in [-1, 1], with the codes of categories spread evenly over it."""
    levels = model.levels[predictors, None]
    x = model.rows._replace(index=rows).columns(predictors).astype(jnp.float32)
    x = jnp.where(levels > 0, (x + 0.5) / jnp.maximum(levels, 1), x).astype(jnp.float32)
    return jnp.clip(1 - 2 * x, -1, 1)


def unit_norm(values: Array) -> Array:
    """Each row centred and scaled, so that inner products are correlations."""
    values -= values.mean(axis=-1, keepdims=True)
    return values * jax.lax.rsqrt((values**2).sum(axis=-1, keepdims=True) + 1e-6)


def make_pool(model: Model, predictors: Array, rows: Array | None = None) -> Pool:
    values = unit_values(model, predictors, rows)
    # Rows lead, so that a projection runs along contiguous memory.
    t = values.T
    # cos(πx) as a polynomial, good to 1e-3, and its multiples by Chebyshev's recurrence.
    first = t * (1.5706 + t**2 * (-0.6432 + t**2 * 0.0726))

    def next_cosine(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        following = 2 * first * pair[1] - pair[0]
        return (pair[1], following), following

    higher = jax.lax.scan(next_cosine, (jnp.ones_like(t), first), length=N_FEATURES - 1)[1]
    features = jnp.concatenate([t, *higher], axis=1)
    ones = jnp.ones(len(t), jnp.float32)
    spread = matmul(ones, features**2) - matmul(ones, features) ** 2 / len(t)
    scales = jax.lax.rsqrt(jnp.maximum(spread, 1e-2)).reshape(N_FEATURES, -1)
    usable = jnp.isfinite(model.prior.log_predictor[predictors])
    return Pool(predictors, unit_norm(values), features, scales, usable)


def main_effect_scores(pool: Pool, solved: Array) -> Array:
    """Rough log Bayes factors for a new component of one predictor, from Σ⁻¹y."""
    residual = ((solved - solved.mean()) / (solved.std() + 1e-30)).astype(jnp.float32)
    z = matmul(residual, pool.features).reshape(pool.scales.shape) * pool.scales
    # Each feature is charged 1.2 log units, so that a smooth effect is preferred to a wiggly one.
    gains = z**2 / 2 - 1.2
    running = best = gains[0]
    for gain in gains[1:]:
        running = running + gain
        best = jnp.maximum(best, running)
    return best


def growth_scores(
    model: Model, pool: Pool, point: Point, solved: Array, component: ArrayLike
) -> Array:
    """How fast the fit improves as each predictor enters a component, as z-scores.

    This is the derivative of yᵀΣ⁻¹y in that predictor's λ² at 0. That of log |Σ| is about the same
    for all. It is taken on a fixed subset of the rows, which bounds its cost whatever n is.
    """
    rows, x, solved = model.rows, pool.linear, solved / (solved.std() + 1e-30)
    most_rows = 256
    if model.n_rows > most_rows:
        index = jnp.asarray(spread_rows(model.n_rows, most_rows))
        rows, x, solved = rows.take(index), x[:, index], solved[index]
    own = model.components.shape(model, point, component, Pairs(rows))
    slopes = entry_slopes(x, jnp.outer(solved, solved) * own)
    return (slopes - slopes.mean(where=pool.usable)) / (slopes.std(where=pool.usable) + 1e-30)


def entry_slopes(x: Array, sensitivity: Array) -> Array:
    """-½ Σ sensitivity[a, b] (x[a] - x[b])² for each row of `x`, by one matrix product."""
    laplacian = (sensitivity - jnp.diag(sensitivity.sum(axis=1))).astype(x.dtype)
    return (matmul(x, laplacian) * x).sum(axis=1)


def correlations(model: Model, pool: Pool, predictors: Array) -> Array:
    """The correlations (m, j) of the pool's predictors with j others."""
    return matmul(pool.linear, unit_norm(unit_values(model, predictors, None)).T)
