"""A chain's first state, from a search. It affects how soon a chain arrives, and not where."""

import dataclasses
from typing import Any

import jax
import numpy as np

from agp_jax.model.build import initial_state, on_rows
from agp_jax.model.model import Model
from agp_jax.model.state import State, Structure
from agp_jax.runtime.programs import compiled
from agp_jax.search.ard import Optimum, subsample
from agp_jax.search.forward import search
from agp_jax.search.shortlist import with_shortlist
from agp_jax.steps.local import local_moves

SEARCH_ROWS = 256
_REHEARSAL_MOVES = 4000


def warm_start(model: Model, rng: np.random.Generator) -> State:
    """Search on at most SEARCH_ROWS random rows, and round what it finds to the prior's grids."""
    rows = np.sort(rng.permutation(model.n_rows)[:SEARCH_ROWS])
    searched = _with_noise_floor(model, len(rows))
    found = search(searched, subsample(model, rows), rng)
    state = _on_grids(model, found)
    if rehearses(model):
        # Cutting one component into several takes thousands of moves, which are cheap here.
        small = on_rows(searched, rows)
        start = with_shortlist(small, _on_grids(small, found))
        structure = _rehearse(np.uint32(rng.integers(2**32)), start, small)
        state = state._replace(structure=jax.device_get(structure))
    return with_shortlist(model, state)


def rehearses(model: Model) -> bool:
    """Whether the warm start also runs a sampler of its own, on the subsample."""
    return model.n_rows > 2 * SEARCH_ROWS


def _with_noise_floor(model: Model, n_rows: int) -> Model:
    """The search reads labels as numbers, and would else spend predictors on its few misses."""
    if not model.outcome.search_noise_floor:
        return model
    scale = jax.device_put(np.float64(n_rows * model.outcome.search_noise_floor / 2))
    return dataclasses.replace(model, prior=dataclasses.replace(model.prior, noise_scale=scale))


@compiled
def _rehearse(seed: jax.Array, state: State, model: Model) -> Structure:
    return local_moves(_REHEARSAL_MOVES)(jax.random.key(seed), state, model)[0].structure


def _nearest(grid: Any, log_value: Any) -> np.ndarray:
    distances = np.log(np.maximum(np.asarray(grid), 1e-3)) - np.maximum(log_value, -7)[..., None]
    return np.abs(distances).argmin(axis=-1)


def _on_grids(model: Model, found: Optimum) -> State:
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
    return state
