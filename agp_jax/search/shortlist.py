"""Ranking all predictors, a pool at a time, to pick those that screening always looks at."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.model import Model
from agp_jax.model.padding import state_for
from agp_jax.model.screening import (
    correlations,
    is_screened,
    main_effect_scores,
    make_pool,
    pool_size,
    shortlist_size,
)
from agp_jax.model.state import State
from agp_jax.runtime.programs import compiled
from agp_jax.search.subsample import bare


def rank_all(score: Callable[[np.ndarray], Array], n_predictors: int, width: int) -> np.ndarray:
    """Scores (..., p) from a function that takes `width` predictor indices at a time."""
    blocks = [
        np.asarray(score(np.arange(start, start + width) % n_predictors))
        for start in range(0, n_predictors, width)
    ]
    return np.nan_to_num(np.concatenate(blocks, axis=-1)[..., :n_predictors], nan=-np.inf)


def top(scores: np.ndarray, count: int) -> np.ndarray:
    """The indices of the highest scores, best first."""
    if count < len(scores):
        best = np.argpartition(-scores, count)[:count]
        return best[np.argsort(-scores[best], kind="stable")]
    return np.argsort(-scores, kind="stable")


def first_distinct(lists: list[np.ndarray], count: int) -> np.ndarray:
    ordered = np.concatenate(lists)
    return ordered[np.sort(np.unique(ordered, return_index=True)[1])][:count]


def with_shortlist(model: Model, state: State, padded_model: Model) -> State:
    """List the predictors in use, their lookalikes, and those that fit the residual best.

    `padded_model` is the padded model, which does the work.
    """
    if not is_screened(model):
        return state
    size = shortlist_size(model)
    in_use = np.unique(np.asarray(state.structure.predictors)[np.asarray(state.structure.mask)])
    anchors = np.resize(in_use, 16)  # one size for all states, so that it compiles once
    solved = _solve(padded_model, state_for(padded_model, state))
    fit, likeness = rank_all(
        lambda block: _score(bare(padded_model), solved, anchors, block),
        model.n_predictors,
        pool_size(padded_model),
    )
    lookalikes = top(likeness, size // 4)
    shortlist = first_distinct([in_use, lookalikes, top(fit, size)], size)
    return state._replace(tuning=state.tuning._replace(shortlist=shortlist))  # type: ignore[arg-type]


@compiled
def _solve(model: Model, state: State) -> Array:
    return model.likelihood.solution(model, model.likelihood.prepare(model, state)).solved


@compiled
def _score(model: Model, solved: Array, anchors: Array, block: Array) -> Array:
    pool = make_pool(model, block)
    likeness = jnp.abs(correlations(model, pool, anchors)).max(axis=1)
    return jnp.where(pool.usable, jnp.stack([main_effect_scores(pool, solved), likeness]), -jnp.inf)
