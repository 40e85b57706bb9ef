"""A chain's first state, from a search. It affects how soon a chain arrives, and not where."""

import dataclasses
from typing import Any

import jax
import numpy as np

from agp_jax.model.build import initial_state, on_rows
from agp_jax.model.far_values import FAR, bulk
from agp_jax.model.model import Model
from agp_jax.model.outcomes import Continuous
from agp_jax.model.padding import last_resized, padded, state_for
from agp_jax.model.state import State
from agp_jax.runtime.programs import compiled
from agp_jax.search.ard import Optimum, subsample
from agp_jax.search.forward import search
from agp_jax.search.shortlist import with_shortlist
from agp_jax.steps.local import local_moves

SEARCH_ROWS = 255
_SPREAD_IN_NOISE = 10.0  # a guess, which the first Gibbs sweep corrects
_REHEARSAL_MOVES = 4000


def warm_start(model: Model, rng: np.random.Generator, roomy: Model | None = None) -> State:
    """Search on at most SEARCH_ROWS random rows, and round what it finds to the prior's grids.

    `roomy` is the padded model, where the caller has it already.
    """
    roomy, n = roomy or padded(model), model.n_rows
    rows = (
        np.arange(roomy.n_rows) if n <= SEARCH_ROWS else np.sort(rng.permutation(n)[:SEARCH_ROWS])
    )
    wild = far_rows(model)
    searched = _with_noise_floor(roomy, min(n, SEARCH_ROWS))
    found = search(
        searched, subsample(searched, rows, last_resized(wild, roomy.n_rows)[rows] > 0), rng
    )
    state = _on_grids(model, found, wild)
    if rehearses(model):
        # Cutting one component into several takes thousands of moves, which are cheap here.
        small = on_rows(_with_noise_floor(model, len(rows)), rows)
        stage = padded(small)
        start = state_for(stage, with_shortlist(small, _on_grids(small, found, wild[rows]), stage))
        end = state_for(
            model, jax.device_get(_rehearse(np.uint32(rng.integers(2**32)), start, stage))
        )
        state = state._replace(
            structure=end.structure, extras=end.extras._replace(wild=state.extras.wild)
        )
    return with_shortlist(model, state, roomy)


def far_rows(model: Model) -> np.ndarray:
    """A first class of noise for each row, above 0 where y is far from all but a few others.

    The search would else spend predictors on such a row. The sampler is free to take it back.
    """
    y, classes = np.asarray(model.y, float), np.asarray(model.prior.wild)
    if not model.prior.has_wild:
        return np.zeros(len(y), np.int8)
    exact = np.broadcast_to(jax.device_get(model.outcome).exact_rows(), y.shape)
    low, high = bulk(y[exact])
    if low == high:
        return np.zeros(len(y), np.int8)
    beyond = np.maximum(low - y, y - high) / (high - low)
    needed = np.searchsorted(classes, (_SPREAD_IN_NOISE * beyond) ** 2 / 9).clip(
        1, len(classes) - 1
    )
    return np.where(exact & (beyond > FAR), needed, 0).astype(np.int8)


def rehearses(model: Model) -> bool:
    """Whether the warm start also runs a sampler of its own, on the subsample."""
    return model.n_rows > 2 * SEARCH_ROWS


def _with_noise_floor(model: Model, n_rows: int) -> Model:
    """The search reads labels as numbers, and would else spend predictors on its few misses."""
    floor = model.outcome.search_noise_floor
    model = dataclasses.replace(model, outcome=Continuous())  # so all outcomes share programs
    if not floor:
        return model
    scale = jax.device_put(np.float64(n_rows * floor / 2))
    return dataclasses.replace(model, prior=dataclasses.replace(model.prior, noise_scale=scale))


@compiled
def _rehearse(seed: jax.Array, state: State, model: Model) -> State:
    return local_moves(_REHEARSAL_MOVES, model.prior)(jax.random.key(seed), state, model)[0]


def _nearest(grid: Any, log_value: Any) -> np.ndarray:
    distances = np.log(np.maximum(np.asarray(grid), 1e-3)) - np.maximum(log_value, -7)[..., None]
    return np.abs(distances).argmin(axis=-1)


def _on_grids(model: Model, found: Optimum, wild: np.ndarray) -> State:
    """The most useful predictors share a component, and any beyond its cap stand alone."""
    prior, ard = model.prior, found.ard
    slots = [slot for slot in np.argsort(-found.losses) if ard.mask[slot]]
    groups = [slots[: prior.max_size], *([slot] for slot in slots[prior.max_size :])]
    groups = [group for group in groups if group][: prior.n_components]
    state = jax.tree.map(np.array, initial_state(model, [ard.predictors[g] for g in groups]))
    structure = state.structure
    for component, group in enumerate(groups):
        levels = _nearest(prior.lambdas, ard.log_lambda[group])
        centre = round(float(levels.mean()))
        structure.lambda_index[component] = centre
        structure.offsets[component, : len(group)] = np.clip(
            levels - centre, -prior.max_offset, prior.max_offset
        )
        structure.rho_index[component] = max(_nearest(prior.rho, ard.log_rho), prior.has_zero_rho)
    structure.linear_index[...] = _nearest(prior.linear, ard.log_linear)
    state.extras.wild[:] = wild
    return state
