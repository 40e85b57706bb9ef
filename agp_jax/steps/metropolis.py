"""Single-proposal moves, and the loop that runs many of them on one workspace."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.likelihood import Solution, Workspace
from agp_jax.model.model import Model, check_state
from agp_jax.model.prior_tables import log_shape_prior, log_structure_prior
from agp_jax.model.screening import Pool, draw_pool
from agp_jax.model.state import Extras, State, Structure, put, select
from agp_jax.steps import base
from agp_jax.steps.base import Configured, MoveInfo, Step, check_count, move_info
from agp_jax.steps.combinators import name_steps, shares
from agp_jax.steps.trial import draw_trial_rows, trial_score, verdict
from agp_jax.steps.uniforms import Uniforms


class Proposal(NamedTuple):
    structure: Structure
    log_hastings: Array  # -inf where the move does not apply
    anchor: Array  # the component or predictor that `return_chance` ranks from
    removed: Array  # a predictor whose chance of returning is still to be counted, or -1
    extras: Extras | None  # None leaves them as they are


def proposal(
    structure: Structure,
    possible: Array,
    log_hastings: Any,
    anchor: Any = 0,
    removed: Any = -1,
    *,
    extras: Extras | None = None,
) -> Proposal:
    log_hastings = jnp.where(possible, log_hastings, -jnp.inf).astype(float)
    places = jnp.asarray(anchor, int), jnp.asarray(removed, int)
    return Proposal(structure, log_hastings, *places, extras)


@dataclasses.dataclass(frozen=True)
class Move(abc.ABC):
    """A step that makes one Metropolis-Hastings proposal."""

    name: ClassVar[str]

    @abc.abstractmethod
    def propose(self, draws: Uniforms, model: Model, pool: Pool, here: Workspace) -> Proposal: ...

    def return_chance(self, model: Model, pool: Pool, there: Workspace, made: Proposal) -> Array:
        """The chance of proposing the removed predictor back.

        It needs a ranking, and is at most 1, so most removals are rejected without it.
        """
        return jnp.ones(())

    def __call__(self, key: Array, state: State, model: Model) -> tuple[State, MoveInfo]:
        check_state(model, state)
        state, infos = _interleave(key, state, model, ((self.name, self),), ((1.0,), (1.0,)), 1)
        return state, infos[self.name]


def interleave(
    *moves: Step,
    times: int,
    weights: Sequence[float] | None = None,
    warmup_weights: Sequence[float] | None = None,
    trial_rows: int = 0,
    **named_moves: Step,
) -> Step:
    """`repeat(random_choice(*moves), times)`, several times as fast.

    The moves share one covariance matrix, which is updated and not rebuilt. It takes
    `birth_death`, `add_remove`, `correlated_swap`, `split_merge`, `scale_walk`, `shape_walk`,
    `nonlinear_walk`, `intercept_walk` and `recall`. `warmup_weights` take the place of `weights`
    while `state.tuning.adapting` is set. With `trial_rows`, a proposal is first tried on so many
    random rows, and most are turned down there. The posterior stays the same.
    """
    named = name_steps(moves, named_moves)
    for name, move in named:
        if not isinstance(move, Move):
            raise TypeError(f"{name} cannot be interleaved. Use repeat and random_choice for it.")
    early = weights if warmup_weights is None else warmup_weights
    probabilities = shares(early, len(named)), shares(weights, len(named))
    trial_rows = trial_rows and check_count("trial_rows, unless it is 0,", trial_rows)
    settings = (named, probabilities, check_count("times", times), trial_rows)
    return Configured("interleave", _interleave, settings)


class _Position(NamedTuple):
    workspace: Workspace
    log_target: Array
    trial_score: Array | None


def _interleave(
    key: Array,
    state: State,
    model: Model,
    named: Sequence[tuple[str, Move]],
    probabilities: tuple[tuple[float, ...], tuple[float, ...]],
    times: int,
    trial_rows: int = 0,
) -> tuple[State, dict[str, MoveInfo]]:
    likelihood, prior, moves = model.likelihood, model.prior, [move for _, move in named]
    pool_key, uniform_key = jax.random.split(key)
    pool = draw_pool(pool_key, model, state)
    uniforms = jax.random.uniform(uniform_key, (times + 1, 24 + 2 * prior.max_size))
    early, late = map(jnp.array, probabilities)
    chances = jnp.where(state.tuning.adapting, early, late)
    kinds = Uniforms(uniforms[:, 0]).choose_many(chances, times + 1)
    rows = draw_trial_rows(jax.random.fold_in(key, 2), model, trial_rows) if trial_rows else None

    def propose(move: Move, values: Array, here: Workspace) -> Proposal:
        made = move.propose(Uniforms(values), model, pool, here)
        return made._replace(extras=here.extras if made.extras is None else made.extras)

    def attempt(here: _Position, drawn: tuple[Array, Array]) -> tuple[_Position, MoveInfo]:
        kind, values = drawn
        stay = proposal(
            here.workspace.structure, jnp.ones((), bool), 0.0, extras=here.workspace.extras
        )
        branches = [functools.partial(propose, move, values[2:], here.workspace) for move in moves]
        made = lax.switch(kind, [*branches, lambda: stay])
        # The warps' prior is left to the one move that changes them: its sum is over all p.
        log_prior = log_structure_prior(prior, made.structure, state.tau)
        log_prior += log_shape_prior(prior, made.extras)
        possible = jnp.isfinite(log_prior + made.log_hastings) | (kind == len(moves))
        threshold, tried, is_scored = jnp.log(values[1]), None, possible
        if rows is not None:
            offered = model, made.structure, made.extras, here.workspace.response, rows
            tried = lax.cond(possible, lambda: trial_score(*offered), lambda: here.trial_score)
            first = verdict(tried - here.trial_score)
            # Given that it passes, what is left of the threshold is uniform again.
            threshold -= jnp.minimum(first, 0)
            is_scored &= threshold < 0
            made = made._replace(log_hastings=made.log_hastings - first)

        def evaluate() -> tuple[_Position, Array, Array]:
            workspace = likelihood.revise(model, here.workspace, made.structure, made.extras)
            workspace = likelihood.settle(model, workspace)
            score = likelihood.score(model, workspace)
            there = _Position(workspace, score + log_prior, tried)
            gain = there.log_target - here.log_target
            pending = (made.removed >= 0) & (
                threshold < base.log_acceptance(gain, made.log_hastings)
            )
            chance = lax.switch(
                jnp.where(pending, kind + 1, 0),
                [lambda: jnp.ones(())]
                + [
                    lambda m=move: m.return_chance(model, pool, there.workspace, made)
                    for move in moves
                ],
            )
            accepted = threshold < base.log_acceptance(gain, made.log_hastings + jnp.log(chance))
            return select(accepted, there, here), accepted, jnp.isnan(score)

        no = jnp.zeros((), bool)
        moved, accepted, failed = lax.cond(is_scored, evaluate, lambda: (here, no, no))
        return moved, move_info(possible, accepted, failed, is_scored)

    # The first turn proposes to stay, which scores the start without compiling the scoring twice.
    workspace, kinds = likelihood.prepare(model, state), put(kinds, 0, len(moves))
    zero, unsolved = jnp.zeros(()), jnp.zeros_like(workspace.response, model.y.dtype)
    workspace = workspace._replace(solution=Solution(zero, zero, unsolved))
    untried = None if rows is None else jnp.full((), jnp.nan, float)
    start = _Position(workspace, jnp.full((), -jnp.inf, float), untried)
    end, infos = lax.scan(attempt, start, (kinds, uniforms))
    by_kind = kinds == jnp.arange(len(moves))[:, None]
    totals = (by_kind[:, None, :] * jnp.stack(infos)).sum(axis=-1)
    named_infos = {name: MoveInfo(*totals[kind]) for kind, (name, _) in enumerate(named)}
    moved = end.workspace
    return state._replace(structure=moved.structure, extras=moved.extras), named_infos
