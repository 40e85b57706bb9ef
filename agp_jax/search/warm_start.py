"""A chain's first state, from a search. It affects how soon a chain arrives, and not where."""

import jax
import numpy as np

from agp_jax.model.arrays import Values
from agp_jax.model.build import initial_state
from agp_jax.model.far_values import FAR, bulk
from agp_jax.model.model import Model
from agp_jax.model.padding import padded
from agp_jax.model.rare import rare_sets
from agp_jax.model.sizing import last_resized
from agp_jax.model.state import State
from agp_jax.model.terms import ScaledTerm
from agp_jax.search.ard import Optimum
from agp_jax.search.cutting import Part, cut
from agp_jax.search.forward import SearchEffort, full_price, search
from agp_jax.search.shortlist import with_shortlist
from agp_jax.search.subsample import best_alone, dense_term, subsample

_SPREAD_IN_NOISE = 10.0  # a guess, which the first Gibbs sweep corrects


def warm_start(
    model: Model,
    rng: np.random.Generator,
    effort: SearchEffort,
    padded_model: Model | None = None,
    tries_dense: bool = True,
) -> State:
    """Search on some random rows, and round what it finds to the prior's grids.

    `padded_model` is the padded model, where the caller has it already. With `tries_dense`, a dense
    term starts switched on if it alone beats what was found. Chains pass slowly between such a term
    and components, so only some should try, or they would agree without having compared the two.
    """
    padded_model, n, classes = padded_model or padded(model), model.n_rows, far_rows(model)
    rows = (
        np.arange(padded_model.n_rows)
        if n <= effort.rows
        else np.sort(rng.permutation(n)[: effort.rows])
    )
    data = subsample(padded_model, rows, last_resized(classes, padded_model.n_rows)[rows] > 0)
    empty = jax.device_get(initial_state(model))
    scaled = [term for term in model.terms if isinstance(term, ScaledTerm)]
    rivals = [
        best_alone(padded_model, data, t.name, start) for t in scaled for start in t.starts(empty)
    ]
    rival, dense = max([(-np.inf, empty), *rivals], key=lambda pair: pair[0])
    found = search(padded_model, data, rng, effort, rival)
    state = _on_grids(model, found, cut(padded_model, data, found.ard))
    if tries_dense and rival > found.score - full_price(model) * found.ard.mask.sum():
        state = state._replace(extras=dense.extras)
    return with_shortlist(model, model.noise.with_classes(state, classes), padded_model)


def far_rows(model: Model) -> np.ndarray:
    """A first class of noise for each row, above 0 where y is far from all but a few others.

    The search would else spend predictors on such a row. The sampler is free to take it back.
    """
    y, classes = np.asarray(model.y, float), np.asarray(model.noise.multiples)
    if len(classes) == 1:
        return np.zeros(len(y), np.int8)
    outcome = jax.device_get(model.outcome)
    exact = np.broadcast_to(outcome.exact_rows(), y.shape)
    if not exact.any() and outcome.learns_noise:
        exact = y > y.min()  # counts above 0 are as good as exact
    if not exact.any():
        return np.zeros(len(y), np.int8)
    low, high = bulk(y[exact])
    if low == high:
        return np.zeros(len(y), np.int8)
    beyond = np.maximum(low - y, y - high) / (high - low)
    needed = np.searchsorted(classes, (_SPREAD_IN_NOISE * beyond) ** 2 / 9)
    is_far = exact & (beyond > FAR)
    # Most of a rare level or exposure is not far by chance, but because its effect is large.
    for rows in (
        rare_sets(np.asarray(model.rows.x), np.asarray(model.levels)) if is_far.any() else ()
    ):
        if np.count_nonzero(exact[rows] & (beyond[rows] > FAR / 2)) > max(1, len(rows) / 2):
            is_far[rows] = False
    return np.where(is_far, needed.clip(1, len(classes) - 1), 0).astype(np.int8)


def _nearest(grid: Values, log_value: Values) -> np.ndarray:
    distances = np.log(np.maximum(np.asarray(grid), 1e-3)) - np.maximum(log_value, -7)[..., None]
    return np.abs(distances).argmin(axis=-1)


def _on_grids(model: Model, found: Optimum, parts: list[Part]) -> State:
    """A part's most useful predictors share a component, and any beyond its cap stand alone."""
    prior, ard, groups = model.prior, found.ard, []
    predictors, losses = ard.predictors[ard.mask], found.losses[ard.mask]
    for part in sorted(parts, key=lambda part: -losses[list(part.slots)].sum()):
        order = np.argsort(-losses[list(part.slots)])
        groups += [(part, own) for own in (order[: prior.max_size], *order[prior.max_size :, None])]
    groups = groups[: prior.n_components]
    sets = [predictors[np.array(part.slots)[own]] for part, own in groups]
    state = jax.tree.map(np.array, initial_state(model, sets))
    structure = state.structure
    for component, (part, own) in enumerate(groups):
        levels = _nearest(prior.lambdas, part.logs[1 + own] / 2)
        centre = round(float(levels.mean()))
        structure.lambda_index[component] = centre
        structure.offsets[component, : len(own)] = np.clip(
            levels - centre, -prior.max_offset, prior.max_offset
        )
        rho_index = _nearest(prior.rho, part.logs[0] / 2)
        structure.rho_index[component] = max(rho_index, prior.has_zero_rho)
    term = jax.tree.map(np.asarray, dense_term(model))
    return state if term is None else term.nearest(state, np.exp(ard.log_dense))
