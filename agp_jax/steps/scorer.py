"""The one place where proposals are scored and judged, however many moves there are."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from agp_jax.model.covariance import is_unchanged
from agp_jax.model.likelihood import Solution, Workspace, marginal
from agp_jax.model.model import Model, log_prior
from agp_jax.model.screening import Pool, draw_pool
from agp_jax.model.state import Point, State
from agp_jax.model.uniforms import Uniforms
from agp_jax.steps import base
from agp_jax.steps.base import MoveInfo, finite_or_impossible, select_whole, take
from agp_jax.steps.proposal import NOTE_SIZE, Proposal, Turn, proposal
from agp_jax.steps.trial import draw_trial_rows, trial_score, verdict


class _Cursor(NamedTuple):
    """The last point that was factorised. The next is a revision of it."""

    point: Point
    cache: Any
    solution: Solution


class Scored(NamedTuple):
    point: Point
    solved: Array
    log_target: Array
    trial: Array


class _Entry(NamedTuple):
    """A candidate, or the one drawn from many with the weight of them all."""

    scored: Scored
    log_ratio: Array
    returns: Array
    note: Array
    mark: Array  # its own log weight plus a Gumbel shock; the highest is the draw


class _Race(NamedTuple):
    """One turn so far."""

    cursor: _Cursor
    chosen: _Entry
    kept: _Entry  # where the chain is if it does not move
    log_forth: Array
    log_back: Array
    log_return: Array  # the last factor of the ratio
    place: Array
    returning: Array
    running: Array
    accepted: Array
    counts: Array  # candidates that were possible, failed and factorised


def run_moves(
    key: Array,
    state: State,
    model: Model,
    moves: Sequence[Any],
    chances: Array,
    times: int,
    trial_rows: int = 0,
) -> tuple[State, list[MoveInfo]]:
    """So many turns, each of a move that is drawn by `chances`."""
    pool_key, uniform_key, trial_key, turn_key = jax.random.split(key, 4)
    scorer = Scorer(state, model, moves, draw_pool(pool_key, model, state))
    if trial_rows:
        scorer.trial_rows = draw_trial_rows(trial_key, model, trial_rows)
    # The first turn proposes to stay, which scores the start without a second copy of the code.
    first = 0 if scorer.n_passes else -1
    numbers = jnp.arange(first, times)
    uniforms = draw_uniforms(uniform_key, model, len(numbers))
    kinds = Uniforms(uniforms[:, 0]).choose_many(chances, len(numbers))
    kinds = jnp.where(numbers < 0, len(moves), kinds)
    turns = kinds, uniforms, numbers, jax.random.split(turn_key, len(numbers))
    (_, end), counts = lax.scan(scorer.turn, scorer.start(), turns)
    totals = ((kinds == jnp.arange(len(moves))[:, None])[:, :, None] * counts).sum(axis=1)
    state = state._replace(structure=end.point.structure, extras=end.point.extras)
    return state, [MoveInfo(*row) for row in totals]


def draw_uniforms(key: Array, model: Model, count: int) -> Array:
    """Enough for so many proposals of any move."""
    return jax.random.uniform(key, (count, 32 + 2 * model.prior.max_size))


class Scorer:
    """What the turns of one step share.

    Attributes:
        n_passes: The batches that each turn takes, where that is known in advance, and else 0.
    """

    def __init__(self, state: State, model: Model, moves: Sequence[Any], pool: Pool) -> None:
        self.state, self.model, self.moves, self.pool = state, model, moves, pool
        self.blank = model.likelihood.blank(model, state)
        self.trial_rows: Array | None = None
        reaches = [move.reach for move in moves]
        self.reach = None if None in reaches else max(reaches)
        self.is_batch = [move.is_batch for move in moves]
        widest = 64  # a batch is scored in full, however few candidates a move has
        self.width = min(model.likelihood.batch_size, widest) if all(self.is_batch) else 1
        self.n_passes, sizes = 0, [move.gibbs_size(model) for move in moves]
        if self.width > 1 and all(sizes):
            self.width = min(model.likelihood.batch_size, max(sizes))
            self.n_passes = -(-max(sizes) // self.width)

    def score(self, workspace: Workspace) -> Scored:
        model, point = self.model, workspace.point
        solution = model.likelihood.solution(model, workspace)
        score = marginal(model, *solution[:2])
        return Scored(point, solution.solved, score + self._log_prior(point), score)

    def _log_prior(self, point: Point) -> Array:
        state = self.state._replace(structure=point.structure, extras=point.extras)
        return log_prior(state, self.model)

    def start(self) -> tuple[_Cursor, Scored]:
        unknown, solved = jnp.full((), jnp.nan, float), jnp.zeros_like(self.model.y)
        cursor = _Cursor(self.blank.point, self.blank.cache, Solution(unknown, unknown, solved))
        return cursor, Scored(cursor.point, solved, jnp.full((), -jnp.inf, float), unknown)

    def turn(
        self, carry: tuple[_Cursor, Scored], drawn: tuple[Array, ...]
    ) -> tuple[tuple[_Cursor, Scored], Array]:
        cursor, origin = carry
        nothing, no = jnp.full((), -jnp.inf, float), jnp.zeros((), bool)
        entry = _Entry(origin, jnp.zeros(()), no, jnp.zeros(NOTE_SIZE, int), nothing)
        weights = nothing, origin.log_target, jnp.zeros(())
        race = _Race(
            cursor, entry, entry, *weights, jnp.zeros((), int), no, ~no, no, jnp.zeros(3, int)
        )
        advance = functools.partial(self._advance, origin, drawn)
        if self.n_passes:
            race = lax.fori_loop(0, self.n_passes, lambda _, race: advance(race), race)
        else:
            race = lax.while_loop(lambda race: race.running, advance, race)
        carry = select_whole(
            race.accepted, (race.cursor, race.chosen.scored), (cursor, race.kept.scored)
        )
        is_redrawn = (race.chosen.log_ratio == jnp.inf) & (carry[1].log_target == origin.log_target)
        counts = jnp.stack([race.counts[0] > 0, race.accepted & ~is_redrawn])
        return carry, jnp.concatenate([counts.astype(int), race.counts[1:]])

    def _advance(self, origin: Scored, drawn: tuple[Array, ...], race: _Race) -> _Race:
        """Weigh the next candidates, and decide whether more are needed."""
        kind, uniforms, _, key = drawn
        threshold, is_first = jnp.log(uniforms[1]), race.place == 0
        here, near = select_whole(race.returning, race.chosen.scored, origin), None
        if self.width > 1:
            near = self.model.likelihood.keep(self.model, self.blank, here.point)

        def visit(index: Array) -> tuple[_Cursor, Proposal, _Entry, Array, Array]:
            made = self._propose(origin, here, drawn, race, index)
            cursor, made, scored, counts = self._score(
                origin, kind, threshold, race.cursor, near, made, index
            )
            mark = weight = finite_or_impossible(scored.log_target + made.log_weight)
            if any(self.is_batch):
                mark += jax.random.gumbel(jax.random.fold_in(key, index + 2**30))
            return cursor, made, _Entry(scored, made.log_ratio, *made[-2:], mark), weight, counts

        if self.width == 1:
            cursor, made, entry, weight, counts = visit(race.place)
            is_back, entries = made.stays | race.returning, (entry, entry)
            forth, back = (jnp.where(side, weight, -jnp.inf) for side in (~is_back, is_back))
        else:
            _, made, entry, weight, counts = jax.vmap(visit)(race.place + jnp.arange(self.width))
            is_back = made.stays | race.returning
            entries = _best(entry, ~is_back), _best(entry, is_back)
            forth, back = (logsumexp(weight, where=side) for side in (~is_back, is_back))
            cursor, made, counts = race.cursor, take(made, 0), counts.sum(axis=0)
        leads = (forth > -jnp.inf) & (entries[0].mark > race.chosen.mark)
        chosen, kept = select_whole(leads, entries[0], race.chosen), race.kept
        if any(move.redraws_origin for move in self.moves):
            leads = (back > -jnp.inf) & ~race.returning & (entries[1].mark > kept.mark)
            kept = select_whole(leads, entries[1], kept)
        log_forth = jnp.logaddexp(race.log_forth, forth)
        log_back = jnp.logaddexp(jnp.where(is_first & made.stays, -jnp.inf, race.log_back), back)
        log_return = jnp.where(is_first & race.returning, made.log_ratio, race.log_return)
        # An origin of weight 0 cancels between the two terms, and must not turn them into NaN.
        gain = jnp.minimum(chosen.scored.log_target - origin.log_target, 1e6)
        log_hastings = chosen.log_ratio + log_return + log_forth - log_back - gain
        # The way back can only lower the odds, so most rejections do without it.
        hopeful = (log_forth > -jnp.inf) & (threshold < base.log_acceptance(gain, log_hastings))
        has_more = race.place + self.width < made.size
        turns_back = ~has_more & ~race.returning & chosen.returns & hopeful
        return _Race(
            *(cursor, chosen, kept, log_forth, log_back, log_return),
            place=jnp.where(turns_back, 0, race.place + self.width),
            returning=race.returning | turns_back,
            running=turns_back | (has_more & (hopeful | ~race.returning)),
            accepted=hopeful,
            counts=race.counts + counts,
        )

    def _propose(
        self, origin: Scored, here: Scored, drawn: tuple[Array, ...], race: _Race, index: Array
    ) -> Proposal:
        kind, uniforms, number, key = drawn

        def ask(propose: Callable[[Turn], Proposal]) -> Proposal:
            given = Uniforms(uniforms[2:]), key, self.model, self.pool, self.state.tuning, number
            place = origin.point, here.point, here.solved, index, race.returning, race.chosen.note
            return propose(Turn(*given, *place))

        asked = [*(move.propose for move in self.moves), _stay]
        return base.one_of(self.model, kind, *(functools.partial(ask, each) for each in asked))

    def _score(
        self,
        origin: Scored,
        kind: Array,
        threshold: Array,
        cursor: _Cursor,
        near: Workspace | None,
        made: Proposal,
        index: Array,
    ) -> tuple[_Cursor, Proposal, Scored, Array]:
        model, likelihood, point = self.model, self.model.likelihood, made.point
        prior = self._log_prior(point)
        possible = wanted = (index < made.size) & jnp.isfinite(prior + made.log_weight)
        trial, rows = origin.trial, self.trial_rows
        if rows is not None:
            offered = model, point, self.blank.response, rows
            trial = lax.cond(possible, lambda: trial_score(*offered), lambda: origin.trial)
            first = verdict(trial - origin.trial) * ~jnp.array([*self.is_batch, True])[kind]
            # Given that it passes, what is left of the threshold is uniform again.
            wanted &= threshold < first
            made = made._replace(log_ratio=made.log_ratio - jnp.maximum(first, 0))
        is_new = wanted
        if any(self.is_batch) and self.width == 1:
            is_known = ~jnp.isnan(cursor.solution.quadratic)
            is_new &= ~(is_known & is_unchanged(model, cursor.point, point))

        def factorise() -> _Cursor:
            if near is None:
                workspace = self.blank._replace(point=cursor.point, cache=cursor.cache)
                workspace = likelihood.revise(model, workspace, point)
            else:
                workspace = likelihood.keep(model, near, point, self.reach)
            return _Cursor(point, workspace.cache, likelihood.solution(model, workspace))

        moved = base.either(model, is_new, factorise, lambda: cursor)
        score = marginal(model, *moved.solution[:2])
        log_target = jnp.where(wanted, finite_or_impossible(score + prior), -jnp.inf)
        counts = jnp.stack([possible & ~made.stays, is_new & jnp.isnan(score), is_new]).astype(int)
        return moved, made, Scored(point, moved.solution.solved, log_target, trial), counts


def _stay(turn: Turn) -> Proposal:
    return proposal(turn, turn.here, True, jnp.inf)


def _best(entries: _Entry, among: Array) -> _Entry:
    return take(entries, jnp.where(among, entries.mark, -jnp.inf).argmax())
