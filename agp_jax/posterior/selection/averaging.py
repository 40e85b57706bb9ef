"""Inclusion probabilities of correlated predictors, as averages of conditional ones.

Chains pass only slowly among near copies. Given the rest of a draw, though, the chance that each
of them plays the part that one of them has there takes one factorisation.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy.special import softmax

from agp_jax.model.arrays import Values
from agp_jax.model.model import Model
from agp_jax.model.prior_tables import log_inclusion_prior
from agp_jax.model.rows import evenly_spaced, predictor_blocks
from agp_jax.model.sizing import resized
from agp_jax.model.state import Point
from agp_jax.posterior.draws.compact import Compact
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.pooled import most_probable_first
from agp_jax.posterior.selection.inclusion import probabilities, unit_columns
from agp_jax.runtime.programs import compiled
from agp_jax.runtime.threads import blas_threads, core_count, in_threads

# Only close copies can take each other's place, so less correlated predictors are not scored.
_LEAST_CORRELATION = 0.7
_GROUP_SIZE = 24  # Every group is padded to this size, so that one compiled program serves all.
_BUDGET = 30_000  # Factorisations of up to 100 rows, so that it costs less than the fit.


def averaged_inclusion(fit: Fit) -> pd.DataFrame:
    """`Pooled.inclusion`, with new rows for the groups that the budget reaches."""
    pooled = fit.pooled
    draws_per_chain = 60
    kept = evenly_spaced(pooled.n_kept, draws_per_chain)
    draws = (np.arange(pooled.n_chains)[:, None] * pooled.n_kept + kept).ravel()
    groups = _affordable(fit, _groups(fit), draws)
    if not groups:
        return pooled.inclusion
    members = np.concatenate(groups)
    group_of = {j: group for group in groups for j in group.tolist()}
    compact = Compact(fit.host.model, pooled, set(group_of).union(*pooled.supports))

    def chances(draw: int) -> np.ndarray:
        found = np.zeros(fit.model.n_predictors)
        point, y = compact.placed(draw), compact.lengthened(pooled.response(draw))
        for j in sorted(pooled.supports[draw] & group_of.keys()):
            found[group_of[j]] += _stand_ins(compact, point, y, j, group_of[j])
        return found[members]

    with blas_threads(fit.model.n_rows, core_count()):
        values = np.stack(in_threads(chances, draws.tolist()), axis=1)
    places = np.arange(len(members))[:, None], draws
    table = pooled.averages(members.tolist(), draws, places, values)
    # Two parts of one draw can each favour the same absent predictor.
    table = table.assign(probability=table["probability"].clip(upper=1.0))
    others = pooled.inclusion[~pooled.inclusion["event"].isin(group_of)]
    return most_probable_first(pd.concat([table[table["probability"] > 0], others]))


def _groups(fit: Fit) -> list[np.ndarray]:
    """Disjoint groups of a probable predictor and its near copies, the most doubtful first."""
    shares, model = probabilities(fit), fit.model
    most_groups, least_probability = 20, 0.02
    leaders = fit.pooled.inclusion["event"].to_numpy(int)[:most_groups]
    leaders = leaders[shares[leaders] >= least_probability]
    own, everyone = unit_columns(fit, leaders), np.arange(model.n_predictors)
    free, groups = np.isfinite(np.asarray(model.prior.log_predictor)), []
    correlations = np.hstack(
        [
            np.abs(own @ unit_columns(fit, everyone[block]).T).astype(np.float32)
            for block in predictor_blocks(model.n_predictors, model.n_rows)
        ]
    )
    for leader, alike in zip(leaders, correlations, strict=True):
        near = np.flatnonzero(free & (alike >= _LEAST_CORRELATION))
        if free[leader] and len(near) > 1:
            groups.append(near[np.argsort(-alike[near], kind="stable")[:_GROUP_SIZE]])
            free[groups[-1]] = False
    return sorted(groups, key=lambda group: -(shares[group] * (1 - shares[group])).sum())


def _affordable(fit: Fit, groups: list[np.ndarray], draws: np.ndarray) -> list[np.ndarray]:
    """The groups that fit in the budget, which shrinks as the rows grow beyond 100."""
    left, chosen = _BUDGET * min(1.0, 100 / fit.model.n_rows) ** 2, []
    for group in groups:
        uses = sum(len(fit.pooled.supports[draw].intersection(group.tolist())) for draw in draws)
        if 0 < uses * len(group) <= left:
            left -= uses * len(group)
            chosen.append(group)
    return chosen


def _stand_ins(
    compact: Compact, point: Point, y: Values, predictor: int, group: np.ndarray
) -> np.ndarray:
    """The chance that each of a group is in this predictor's place, given all else in a draw."""
    structure = point.structure
    own, places = (np.searchsorted(compact.columns, each) for each in (predictor, group))
    is_free = (places == own) | ~np.isin(places, structure.predictors[structure.mask])
    candidates = resized(np.where(is_free, places, -1), (_GROUP_SIZE,), constant_values=-1)
    scores = _scores(compact.model, point, y, own, candidates)
    return softmax(np.nan_to_num(np.asarray(scores)[: len(group)], nan=-np.inf))


@compiled
def _scores(model: Model, point: Point, y: Array, own: Array, candidates: Array) -> Array:
    """The log posterior with each candidate wherever `own` is."""
    likelihood, tau = model.likelihood, jnp.array(0.5)  # no candidate changes what τ counts
    start = likelihood.prepare(model, point, y)

    def score(candidate: Array) -> Array:
        changed = model.components.replaced(point, own, candidate)
        fitted = likelihood.score(model, likelihood.revise(model, start, changed))
        return fitted + log_inclusion_prior(model.prior, changed.structure, tau)

    return lax.map(lambda each: lax.cond(each >= 0, score, lambda _: -jnp.inf, each), candidates)
