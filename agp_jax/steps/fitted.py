"""Proposals whose scales are all drawn from a Newton step, with or without a change of structure.

A jump gives a start, the step from there gives the proposal, and the step from the start of the
way back gives the chance of returning. This is mode jumping (Tjelmeland and Hegstad, 2001).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from agp_jax.model.arrays import Numbers, Values
from agp_jax.model.likelihood import marginal
from agp_jax.model.linalg import solve_backward, solve_forward
from agp_jax.model.model import Model, point_of
from agp_jax.model.screening import Pool, draw_pool, main_effect_scores
from agp_jax.model.state import State, select
from agp_jax.model.uniforms import Uniforms
from agp_jax.steps import base
from agp_jax.steps.base import Configured, MoveInfo, Step, check_count, finite_or_impossible
from agp_jax.steps.combinators import shares
from agp_jax.steps.explanation import Explanation, explanation_of, redrawn, with_log_prior
from agp_jax.steps.jump_starts import start_of, way_back
from agp_jax.steps.jumps import JUMPS, Asked, Jump, open_exchanges
from agp_jax.steps.lattice import LatticeNormal
from agp_jax.steps.predictor_choice import PredictorChoice, ranked_or_in_use
from agp_jax.steps.scale_fit import MOST_SCALES, Factored, Layout, draw_probes

_START, _PROPOSED, _BACK = range(3)


def fitted_jumps(
    *,
    times: int = 1,
    scales: float = 1.0,
    births: float = 0.0,
    additions: float = 0.0,
    splits: float = 0.0,
    exchanges: float = 0.0,
) -> Step:
    """So many proposals of all scales at once, from the gradient and the average information.

    Each is of a kind that is drawn by weight. It needs the exact likelihood, and a prior in
    which each predictor has a λ of its own.

    Args:
        times: The proposals. One costs about ten factorisations.
        scales: The weight of those that keep the structure.
        births: Of a birth or a death of a component of one predictor.
        additions: Of adding a predictor to a component, or removing one.
        splits: Of splitting a component, or merging two.
        exchanges: Of trading one explanation for another, from `state.tuning.exchanges`.
    """
    weights = shares((scales, births, additions, splits, exchanges), len(JUMPS))
    return Configured("fitted_jumps", _fitted_jumps, (check_count("times", times), weights))


def can_fit_scales(model: Model) -> bool:
    return model.likelihood.is_exact and model.prior.max_offset > 0 and not model.prior.bernoulli


class _Visit(NamedTuple):
    """An explanation that has been scored."""

    explanation: Explanation
    log_target: Array
    births: Any  # a PredictorChoice, if the step proposes births
    step: LatticeNormal  # from its own scales, if `has_step`
    has_step: Array


class _Route(NamedTuple):
    """One turn's change of structure."""

    start: Explanation
    comes: Array  # (k,) the places that it fills
    leaves: Array  # and those that it empties
    log_ratio: Array
    # From the proposal, this gives the start of the way back and the rest of the ratio.
    way_back: Callable[[_Visit], tuple[Explanation, Numbers]]


class _Turn(NamedTuple):
    phase: Array
    asked: Explanation  # the next to be visited
    last: _Visit
    origin: _Visit
    proposed: _Visit
    log_hastings: Array
    is_open: Array  # whether the proposal can still be accepted
    counts: Array  # factorisations that failed, and all of them


def _fitted_jumps(
    key: Array, state: State, model: Model, times: int, weights: tuple[float, ...]
) -> tuple[State, dict[str, MoveInfo]]:
    if not can_fit_scales(model):
        raise ValueError(
            "fitted_jumps needs a DenseLikelihood, and a prior with inclusion='support' and an "
            "offset_spread above 0."
        )
    # Until there are exchanges to propose, their turns are left out, and so is their code.
    own = dict(zip(JUMPS, weights, strict=True))
    own["exchange"] *= state.tuning.exchanges is not None
    if not (times := round(times * sum(own.values()))):
        return state, {}
    named = [name for name in JUMPS if own[name] or name == "all_scales"]
    options = [(name, own[name] / len(JUMPS[name]), jump) for name in named for jump in JUMPS[name]]
    names, chances, jumps = zip(*options, strict=True)
    pool_key, probe_key, uniform_key, idle_key = jax.random.split(key, 4)
    pool = draw_pool(pool_key, model, state) if "fitted_birth_death" in names else None
    jumper = _Jumper(state, model, jumps, pool, draw_probes(probe_key, model))
    # The first turn only scores the start, which saves compiling that a second time.
    is_first = np.arange(0 if jumper.visits_each_start else -1, times) < 0
    width = 24 + model.prior.max_size + MOST_SCALES
    uniforms = jax.random.uniform(uniform_key, (len(is_first), width))
    kinds = Uniforms(uniforms[:, 0]).choose_many(np.array(chances), len(is_first)) * ~is_first
    end, counts = lax.scan(jumper.turn, jumper.unscored(), (kinds, uniforms[:, 1:], is_first))
    owners = np.array([[each == name for each in names] for name in named])
    totals = (jnp.asarray(owners)[:, kinds, None] * counts).sum(axis=1)
    infos = {name: MoveInfo(*row) for name, row in zip(named, totals, strict=True)}
    return redrawn(idle_key, model, state, end.explanation), infos


class _Jumper:
    """What the turns of one step share."""

    def __init__(
        self,
        state: State,
        model: Model,
        jumps: Sequence[Callable[[Asked], Jump]],
        pool: Pool | None,
        probes: Array,
    ) -> None:
        self._state, self._model, self._jumps = state, model, jumps
        self._pool, self._probes, self._blank = pool, probes, model.likelihood.blank(model, state)
        self._is_batched = model.likelihood.batch_size > 1
        # A batch skips no visit, so where the structure stays a turn scores its own origin.
        self.visits_each_start = self._is_batched and len(jumps) == 1

    def unscored(self) -> _Visit:
        state, whole, no = self._state, jnp.zeros(MOST_SCALES, int), jnp.zeros((), bool)
        births = self._births(state, self._blank.response)
        step = LatticeNormal(whole, whole, whole, 1.0 * whole, jnp.eye(MOST_SCALES), whole[0])
        return _Visit(explanation_of(self._model, state), jnp.zeros(()), births, step, no)

    def _births(self, state: State, solved: Array) -> PredictorChoice | None:
        if self._pool is None:
            return None
        scores = main_effect_scores(self._pool, solved)
        return ranked_or_in_use(self._model, self._pool, scores, state.structure)

    def _visit(
        self, explanation: Explanation, among: Array, differentiate: Array, other: _Visit
    ) -> _Visit:
        model, likelihood = self._model, self._model.likelihood
        state, log_prior = with_log_prior(model, self._state, explanation)
        factor = likelihood.factor(model, likelihood.revise(model, self._blank, point_of(state)))
        whitened = solve_forward(factor, self._blank.response[:, None])
        at = Factored(factor, whitened[:, 0], solve_backward(factor, whitened)[:, 0])
        diagonal = factor[np.diag_indices(len(factor))]
        score = marginal(model, 2 * jnp.log(diagonal).sum(), (whitened**2).sum())
        step = base.either(
            model,
            differentiate,
            lambda: Layout(model, explanation, among).newton_step(state, at, self._probes),
            lambda: other.step,
        )
        log_target = jnp.where(jnp.isnan(score), jnp.nan, finite_or_impossible(score + log_prior))
        return _Visit(explanation, log_target, self._births(state, at.solved), step, differentiate)

    def turn(self, here: _Visit, drawn: tuple[Array, Array, Values]) -> tuple[_Visit, Array]:
        """Visit the start, the proposal and the start of the way back, for as long as needed."""
        (kind, uniforms, is_first), model = drawn, self._model
        draws, stays = Uniforms(uniforms), kind == 0
        threshold, own = jnp.log(draws.take(1)[0]), draws.take(MOST_SCALES)
        route = self._route(kind, draws, here)
        forth = Layout(model, route.start, stays | route.comes)
        back = Layout(model, here.explanation, stays | route.leaves)
        fits = stays | (jnp.maximum(forth.size, back.size) <= MOST_SCALES)
        possible = fits & jnp.isfinite(route.log_ratio)

        def advance(turn: _Turn, may_visit: bool = True) -> _Turn:
            starts, proposes = turn.phase == _START, turn.phase == _PROPOSED
            # Where the structure stays, each start is a point that has been visited already.
            is_new = ~stays | proposes | (starts & ~here.has_step)
            asked = turn.asked, stays | jnp.where(starts, route.comes, route.leaves)
            visit = turn.last
            if may_visit:
                new = functools.partial(self._visit, *asked, stays | ~proposes, turn.last)
                visit = base.either(model, is_new, new, lambda: turn.last)
            step = visit.step._replace(size=jnp.where(proposes, 0, visit.step.size))
            values, log_chance = step.walk(own, back.values, starts, self._is_batched)
            way_back, log_return = route.way_back(visit)
            log_hastings = (
                turn.log_hastings + jnp.array([-log_chance, log_return, log_chance])[turn.phase]
            )
            origin = base.select_whole(stays & starts, visit, turn.origin)
            proposed = base.select_whole(proposes, visit, turn.proposed)
            gain = proposed.log_target - finite_or_impossible(origin.log_target)
            # The chance of the way back is at most 1, so most rejections do without it.
            is_hopeful = threshold < base.log_acceptance(gain, log_hastings)
            return _Turn(
                turn.phase + 1,
                select(starts, forth.with_values(values), way_back),
                *(visit, origin, proposed, log_hastings),
                jnp.where(starts, ~is_first & jnp.isfinite(log_hastings), is_hopeful),
                turn.counts + jnp.stack([is_new & jnp.isnan(visit.log_target), is_new]),
            )

        phase, no_counts = jnp.array(_START), jnp.zeros(2, int)
        first = _Turn(phase, route.start, here, here, here, route.log_ratio, possible, no_counts)
        if self._is_batched:
            n_visits = _BACK if self.visits_each_start else _BACK + 1
            end = lax.fori_loop(0, n_visits, lambda _, t: select(t.is_open, advance(t), t), first)
            if self.visits_each_start:
                end = select(end.is_open, advance(end, may_visit=False), end)
        else:
            end = lax.while_loop(lambda turn: (turn.phase <= _BACK) & turn.is_open, advance, first)
        counts = jnp.append(jnp.stack([possible & ~is_first, end.is_open]).astype(int), end.counts)
        return base.select_whole(end.is_open, end.proposed, end.origin), counts

    def _route(self, kind: Array, draws: Uniforms, here: _Visit) -> _Route:
        model, known, start = self._model, self._state.tuning.exchanges, here.explanation
        if len(self._jumps) == 1:
            none = jnp.zeros(model.prior.n_components, bool)
            return _Route(start, none, none, jnp.zeros(()), lambda visit: (visit.explanation, 0.0))
        shared = draws.take(4 + model.prior.max_size)

        def ask(jump: Callable[[Asked], Jump]) -> Jump:
            return jump(Asked(Uniforms(shared), model, here.explanation, here.births, known))

        jump = base.one_of(model, kind, *(functools.partial(ask, each) for each in self._jumps))
        start, places, log_ratio = start_of(draws, model, here.explanation, jump)
        if known is not None:
            log_ratio -= jnp.where(jump.is_known, jnp.log(open_exchanges(known, start).sum()), 0)

        def returning(visit: _Visit) -> tuple[Explanation, Array]:
            back, log_chance = way_back(model, here.explanation, visit.explanation, jump, places)
            if visit.births:
                log_chance += jnp.where(jump.died < 0, 0, jnp.log(visit.births.chance(jump.died)))
            return back, log_chance

        order = jnp.arange(model.prior.n_components)[:, None]
        comes, leaves = ((order == each).any(axis=1) for each in (places, jump.places))
        return _Route(start, comes, leaves, log_ratio, returning)
