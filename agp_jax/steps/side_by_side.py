"""Single proposals by the batch, in a fixed number of passes: what an accelerator is good at.

This is multiple-try Metropolis with the weights min(1, r), where r is a proposal's own
Metropolis-Hastings ratio. One candidate is drawn by weight, a second batch is proposed from it, and
the chain moves with odds of the first batch's weight to the second's. Each place in a batch belongs
to one move (Casarin, Craiu and Leisen, 2013), so no move is run in vain.

Each chain keeps its components' shapes, and a candidate works out only those that it changes.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from agp_jax.model.likelihood import Workspace
from agp_jax.model.model import Model, point_of
from agp_jax.model.prior_tables import entry
from agp_jax.model.screening import draw_pool
from agp_jax.model.state import State, Tree, put, select
from agp_jax.model.uniforms import Uniforms
from agp_jax.steps import base
from agp_jax.steps.base import Configured, MoveInfo, Step, check_count, finite_or_impossible, take
from agp_jax.steps.combinators import Named, name_steps, shares
from agp_jax.steps.move import Move
from agp_jax.steps.proposal import NOTE_SIZE, Proposal, Turn
from agp_jax.steps.scorer import Scored, Scorer, draw_uniforms


class _Offer(NamedTuple):
    """The candidate that was drawn from the first batch."""

    scored: Scored
    place: Array
    log_ratio: Array
    log_total: Array  # of that batch's weights


def side_by_side(
    *moves: Step,
    times: int,
    tries: int,
    weights: Sequence[float] | None = None,
    **named_moves: Step,
) -> Step:
    """So many turns, each of which scores two batches of about `tries` single proposals.

    It takes what `interleave` does, but for moves that are batches themselves. Each move has its
    share of a batch by `weights`, and at least one place. With one try, a turn is one proposal of
    a move that is drawn by weight. No loop's length depends on the data.
    """
    named = name_steps(moves, named_moves)
    for name, move in named:
        if not isinstance(move, Move) or move.is_batch:
            raise TypeError(f"{name} is not a single proposal, so it cannot be tried side by side.")
    size, times = check_count("tries", tries), check_count("times", times)
    chances = shares(weights, len(named))
    if size == 1:
        return Configured("side_by_side", _one_try, (named, chances, times))
    counts = tuple(max(1, round(size * share)) for share in chances)
    return Configured("side_by_side", _many_tries, (named, counts, times))


def _one_try(
    key: Array, state: State, model: Model, named: Named, chances: tuple[float, ...], times: int
) -> tuple[State, dict[str, MoveInfo]]:
    pool_key, turn_key = jax.random.split(key)
    batch = _Batch(pool_key, state, model, named, (1,) * len(named))

    # Chains draw different moves, so every move proposes. Only one candidate is scored.
    def turn(carry: tuple[Scored, Workspace], key: Array) -> tuple[tuple[Scored, Workspace], Array]:
        (here, workspace), (key, choice_key) = carry, jax.random.split(key)
        draws = Uniforms(jax.random.uniform(choice_key, (2,)))
        kind = draws.choose(np.array(chances))
        made = take(batch.propose(key, here), kind)
        moved = model.likelihood.keep(model, workspace, made.point, batch.reach)
        scored = batch.score(moved)
        back = jax.tree.map(lambda leaf: jnp.stack([leaf] * len(named)), (scored, made.note))
        returned = take(batch.propose(key, here, back), kind)
        log_ratio, possible = batch.judge(here, made, scored, returned, kind)
        accepted = jnp.log(draws.take(1)[0]) < log_ratio
        tallies = jnp.stack([possible, accepted, possible & jnp.isnan(scored.log_target), True])
        is_own = jnp.arange(len(named))[:, None] == kind
        return select(accepted, (scored, moved), carry), is_own & tallies

    (end, _), tallies = lax.scan(turn, batch.scored_start(), jax.random.split(turn_key, times))
    return batch.result(end, tallies)


def _many_tries(
    key: Array, state: State, model: Model, named: Named, counts: tuple[int, ...], times: int
) -> tuple[State, dict[str, MoveInfo]]:
    pool_key, turn_key = jax.random.split(key)
    batch = _Batch(pool_key, state, model, named, counts)

    # Both batches of a turn are passes of one loop, so that the moves are compiled once.
    def half_turn(
        carry: tuple[Scored, _Offer, Workspace], drawn: tuple[Array, ...]
    ) -> tuple[tuple[Scored, _Offer, Workspace], Array]:
        (here, offer, workspace), (is_second, key) = carry, drawn
        batch_key, choice_key = jax.random.split(key)
        origin = select(is_second, offer.scored, here)
        workspace = model.likelihood.keep(model, workspace, origin.point, batch.reach)
        scored, log_ratios, possible = batch.weigh(batch_key, origin, workspace)
        restored = put(log_ratios, offer.place, -offer.log_ratio)
        log_weights = jnp.minimum(jnp.where(is_second, restored, log_ratios), 0)
        log_total, uniform = logsumexp(log_weights), jax.random.uniform(choice_key)
        odds = base.log_acceptance(jnp.zeros(()), offer.log_total - log_total)
        accepted = is_second & (offer.log_total > -jnp.inf) & (jnp.log(uniform) < odds)
        place = Uniforms(uniform[None]).choose(jnp.exp(log_weights - log_total))
        tallies = (
            possible & ~is_second,
            accepted & (jnp.arange(len(possible)) == offer.place),
            possible & jnp.isnan(scored.log_target),
            jnp.ones_like(possible),
        )
        # An impossible candidate may be out of reach of the kept shapes.
        chosen = select(possible[place], take(scored, place), origin)
        carry = (
            select(accepted, offer.scored, here),
            _Offer(chosen, place, log_ratios[place], log_total),
            workspace,
        )
        return carry, jnp.stack(tallies, axis=1)

    start, workspace = batch.scored_start()
    blank = _Offer(start, jnp.zeros((), int), jnp.zeros(()), jnp.zeros(()))
    passes = jnp.arange(2 * times) % 2 == 1, jax.random.split(turn_key, 2 * times)
    (end, *_), tallies = lax.scan(half_turn, (start, blank, workspace), passes)
    return batch.result(end, tallies)


class _Batch(Scorer):
    """Places for proposals, of which each move has its count."""

    def __init__(
        self, key: Array, state: State, model: Model, named: Named, counts: tuple[int, ...]
    ) -> None:
        self._names, moves = zip(*named, strict=True)
        super().__init__(state, model, moves, draw_pool(key, model, state))
        self._owners, k = np.repeat(np.arange(len(moves)), counts), model.prior.n_components
        self._reaches = np.repeat([k if m.reach is None else m.reach for m in moves], counts)

    def scored_start(self) -> tuple[Scored, Workspace]:
        workspace = self.model.likelihood.keep(self.model, self.blank, point_of(self.state))
        return self.score(workspace), workspace

    def result(self, end: Scored, tallies: Array) -> tuple[State, dict[str, MoveInfo]]:
        totals = (tallies[:, self._owners == i].sum(axis=(0, 1)) for i in range(len(self.moves)))
        infos = {name: MoveInfo(*row) for name, row in zip(self._names, totals, strict=True)}
        return self.state._replace(structure=end.point.structure, extras=end.point.extras), infos

    def propose(
        self, key: Array, origin: Scored, back: tuple[Scored, Array] | None = None
    ) -> Proposal:
        """A candidate for each place or, given those and their notes, each one's way back."""
        (uniform_key, own_key), size = jax.random.split(key), len(self._owners)
        drawn = draw_uniforms(uniform_key, self.model, size), jax.random.split(own_key, size)

        def ask(
            move: Move, uniforms: Array, key: Array, back: tuple[Scored, Array] | None
        ) -> Proposal:
            (here, note), zero = back or (origin, jnp.zeros(NOTE_SIZE, int)), jnp.zeros((), int)
            given = Uniforms(uniforms), key, self.model, self.pool, self.state.tuning, zero
            place = origin.point, here.point, here.solved, zero, jnp.asarray(back is not None), note
            return move.propose(Turn(*given, *place))

        found = []
        for kind, move in enumerate(self.moves):
            own = slice(*np.searchsorted(self._owners, [kind, kind + 1]))
            found.append(jax.vmap(functools.partial(ask, move))(*take((*drawn, back), own)))
        return _joined(found)

    def judge(
        self, origin: Scored, made: Proposal, scored: Scored, returned: Proposal, place: Array
    ) -> tuple[Array, Array]:
        """The log of one candidate's ratio, and whether it was possible."""
        same = functools.partial(self.model.components.same_shapes, self.model)
        # The count is the same both ways, so a limit on it keeps the posterior.
        changed = ~(same(origin.point, made.point) & same(made.point, origin.point))
        possible = (made.log_weight > -jnp.inf) & (changed.sum() <= entry(self._reaches, place))
        log_hastings = made.log_ratio + jnp.where(made.returns, returned.log_ratio, 0)
        gain = scored.log_target - finite_or_impossible(origin.log_target)
        log_ratio = finite_or_impossible(base.log_acceptance(gain, log_hastings))
        return jnp.where(possible, log_ratio, -jnp.inf), possible

    def weigh(
        self, key: Array, origin: Scored, workspace: Workspace
    ) -> tuple[Scored, Array, Array]:
        """A batch of candidates, the log of each one's ratio, and whether it was possible."""
        made, keep = self.propose(key, origin), self.model.likelihood.keep
        order, caches = np.argsort(self._reaches, kind="stable"), []
        for reach in np.unique(self._reaches).tolist():
            near = functools.partial(keep, self.model, workspace, reach=reach)
            points = take(made.point, np.flatnonzero(self._reaches == reach))
            caches.append(jax.vmap(lambda point, near=near: near(point).cache)(points))
        # All are factorised in one call, whatever their reach.
        scored = jax.vmap(
            lambda point, cache: self.score(workspace._replace(point=point, cache=cache))
        )(take(made.point, order), _joined(caches))
        scored = take(scored, np.argsort(order))
        returned = self.propose(key, origin, (scored, made.note))
        judged = functools.partial(self.judge, origin)
        return scored, *jax.vmap(judged)(made, scored, returned, jnp.arange(len(order)))


def _joined(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)
