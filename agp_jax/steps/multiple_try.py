"""The multiple-try mechanism that the neighbourhood and inter-component steps share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from agp_jax.model.grid import grid_width, score_grid, score_pair_grid
from agp_jax.model.likelihood import Workspace
from agp_jax.model.model import Model
from agp_jax.model.prior_tables import log_inclusion_prior
from agp_jax.model.state import State, Structure, select, switched_off, with_scales
from agp_jax.steps import base
from agp_jax.steps.base import MoveInfo, add_infos, finite_or_impossible, move_info

_CURRENT, _FORWARD, _REVERSE = range(3)
# Few neighbourhoods are larger, and a batch is factorised whole however little of it is wanted.
_WIDEST_SURVEY = 16


class Try(NamedTuple):
    """A candidate with its posterior weight, and what scoring it took."""

    structure: Structure
    log_weight: Array
    cost: MoveInfo


Weigh = Callable[[Array, Structure], Try]


class Neighbours(Protocol):
    """A set of candidates, as a pytree, whose size is known only at run time."""

    def size(self) -> Array: ...

    def member(self, index: Array) -> Structure: ...


class Survey(NamedTuple):
    """A set's total weight, and one member drawn in proportion to its weight."""

    log_total: Array
    position: Array
    drawn: Try  # its cost is that of the whole set


def weigher(model: Model, state: State, free: Sequence[Array]) -> tuple[Weigh, MoveInfo]:
    """How to weigh structures near the state's, and what setting that up took.

    The scales of the zero, one or two `free` components are summed over their grids, and the
    weighed structure carries a draw of them.
    """
    likelihood, prior = model.likelihood, model.prior
    others = state.structure
    for component in free:
        others = switched_off(others, component)
    rest = likelihood.prepare(model, state._replace(structure=others))
    rest_score = likelihood.score(model, rest) if free else jnp.zeros(())
    log_grid = prior.log_rho[:, None] + prior.log_lambda

    def weigh(key: Array, structure: Structure) -> Try:
        scores, n_scores = _scores(model, rest, rest_score, structure, free)
        weights = finite_or_impossible(scores)
        if free:
            weights += log_grid if len(free) == 1 else log_grid[:, :, None, None] + log_grid
            cell = jnp.unravel_index(jax.random.categorical(key, weights.ravel()), weights.shape)
            for place, component in enumerate(free):
                drawn = with_scales(structure, component, *cell[2 * place : 2 * place + 2])
                structure = select(weights.max() > -jnp.inf, drawn, structure)
        log_weight = logsumexp(weights) + log_inclusion_prior(prior, structure, state.tau)
        cost = move_info(failed=jnp.isnan(scores).sum(), factorisations=n_scores)
        return Try(structure, log_weight, cost)

    return weigh, move_info(factorisations=bool(free))


def _scores(
    model: Model, rest: Workspace, rest_score: Array, structure: Structure, free: Sequence[Array]
) -> tuple[Array, Array]:
    if len(free) == 2:
        return score_pair_grid(model, rest, rest_score, structure, free[0], free[1])
    if len(free) == 1:
        return score_grid(model, rest, rest_score, structure, free[0])
    likelihood = model.likelihood
    return likelihood.score(model, likelihood.revise(model, rest, structure)), jnp.ones((), int)


def _batch_width(model: Model, n_free: int) -> int:
    """How many candidates fit in one batch of matrices."""
    affordable = model.likelihood.batch_size // (grid_width(model) if n_free else 1)
    return min(max(1, affordable), _WIDEST_SURVEY)


def _survey(
    key: Array, count: Array, weigh_at: Callable[[Array, Array], Try], width: int, nothing: Try
) -> Survey:
    """Weigh a set `width` members at a time. No member is cut off, and the cost counts padding."""

    def weigh_member(index: Array) -> tuple[Try, Array]:
        scale_key, race_key = jax.random.split(jax.random.fold_in(key, index))
        tried = weigh_at(scale_key, jnp.minimum(index, count - 1))
        if width > 1:
            tried = select(
                index < count,
                tried,
                nothing._replace(cost=move_info(0, 0, 0, tried.cost.factorisations)),
            )
        return tried, tried.log_weight + jax.random.gumbel(race_key)

    def visit(batch: Array, carry: tuple[Survey, Array]) -> tuple[Survey, Array]:
        so_far, record = carry
        if width == 1:
            index, (tried, mark) = batch, weigh_member(batch)
            log_sum = tried.log_weight
        else:
            tries, marks = jax.vmap(weigh_member)(batch * width + jnp.arange(width))
            best = marks.argmax()
            index, mark = batch * width + best, marks[best]
            tried = jax.tree.map(lambda leaf: leaf[best], tries)
            tried = tried._replace(cost=jax.tree.map(jnp.sum, tries.cost))
            log_sum = logsumexp(tries.log_weight)
        index, drawn = select(mark > record, (index, tried), (so_far.position, so_far.drawn))
        drawn = drawn._replace(cost=add_infos(so_far.drawn.cost, tried.cost))
        total = jnp.logaddexp(so_far.log_total, log_sum)
        return Survey(total, index, drawn), jnp.maximum(mark, record)

    start = Survey(nothing.log_weight, jnp.zeros((), int), nothing), nothing.log_weight
    return lax.fori_loop(0, -(-count // width), visit, start)[0]


def multiple_try(
    key: Array,
    state: State,
    model: Model,
    free: Sequence[Array],
    forward: Neighbours,
    reverse: Callable[[Array, Structure], tuple[Neighbours, Array]],
) -> tuple[State, MoveInfo]:
    """Draw from `forward` by weight, then accept or reject. The free scales are redrawn anyway.

    `reverse(index, proposal)` gives the proposal's own neighbours, less the current structure,
    and the log ratio of the chances that each structure is among the other's neighbours.
    """
    survey_key, accept_key = jax.random.split(key)
    weigh, setup = weigher(model, state, free)
    width = _batch_width(model, len(free))
    nothing = Try(state.structure, jnp.full((), -jnp.inf, float), move_info())

    def run_phase(carry: tuple[Neighbours, Array], phase: Array) -> tuple[Any, Any]:
        neighbours, count = carry

        def weigh_at(key: Array, index: Array) -> Try:
            return weigh(key, select(phase == _CURRENT, state.structure, neighbours.member(index)))

        survey = _survey(jax.random.fold_in(survey_key, phase), count, weigh_at, width, nothing)
        back, log_chances = reverse(survey.position, survey.drawn.structure)
        n_back = jnp.where(survey.log_total > -jnp.inf, back.size(), 0)
        following = select(phase == _CURRENT, (forward, forward.size()), (back, n_back))
        return following, (survey, log_chances)

    # One loop over the three sets compiles the scoring once and not three times.
    surveys, log_chances = lax.scan(run_phase, (forward, jnp.ones((), int)), jnp.arange(3))[1]
    totals, tries = surveys.log_total, surveys.drawn
    log_back = jnp.logaddexp(totals[_REVERSE], totals[_CURRENT])
    # A current weight of 0 cancels between the two terms, and must not turn them into NaN.
    gain = jnp.minimum(tries.log_weight[_FORWARD] - totals[_CURRENT], 1e6)
    log_hastings = log_chances[_FORWARD] + totals[_FORWARD] - log_back - gain
    threshold = jnp.log(jax.random.uniform(accept_key))
    accepted = (totals[_FORWARD] > -jnp.inf) & (threshold < base.log_acceptance(gain, log_hastings))
    outcome = jnp.where(accepted, _FORWARD, _CURRENT)
    structure = jax.tree.map(lambda leaf: leaf[outcome], tries.structure)
    cost = add_infos(setup, jax.tree.map(jnp.sum, tries.cost))
    return state._replace(structure=structure), add_infos(
        cost, move_info(forward.size() > 0, accepted)
    )


def nth_true(wanted: Array, index: Array) -> Array:
    """The position of the i-th True of a mask, flattened."""
    return jnp.minimum((jnp.cumsum(wanted.ravel()) <= index).sum(), wanted.size - 1)
