"""Moves: steps that only propose, and so can share the scorer."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from agp_jax.model.model import Model, check_state
from agp_jax.model.state import State
from agp_jax.steps.base import Configured, MoveInfo, Step, check_count
from agp_jax.steps.combinators import name_steps, shares
from agp_jax.steps.proposal import Proposal, Turn
from agp_jax.steps.scorer import run_moves


@dataclasses.dataclass(frozen=True)
class Move(abc.ABC):
    """A step that is its proposal.

    Attributes:
        is_batch: Whether it may offer more than one candidate.
        reach: The most components whose shape a batch lets it change, or None for any number.
    """

    is_batch: ClassVar[bool] = False
    reach: ClassVar[int | None] = None

    @abc.abstractmethod
    def propose(self, turn: Turn) -> Proposal: ...

    @property
    def redraws_origin(self) -> bool:
        """Whether some of its candidates may stay."""
        return False

    def gibbs_size(self, model: Model) -> int:
        """The most candidates, if one is always taken whatever the origin's score, or else 0."""
        return 0

    def turns(self, model: Model) -> int:
        """How many it takes as a step of its own."""
        return 1

    def __call__(self, key: Array, state: State, model: Model) -> tuple[State, MoveInfo]:
        check_state(model, state)
        state, infos = run_moves(key, state, model, [self], jnp.ones(1), self.turns(model))
        return state, infos[0]


def interleave(
    *moves: Step,
    times: int,
    weights: Sequence[float] | None = None,
    warmup_weights: Sequence[float] | None = None,
    trial_rows: int = 0,
    **named_moves: Step,
) -> Step:
    """`repeat(random_choice(*moves), times)`, several times as fast to run and to compile.

    The moves share one covariance matrix, which is updated and not rebuilt. It takes any of our
    steps that propose structures or scales; one that sweeps takes one component at each turn.
    `warmup_weights` take the place of `weights` while `state.tuning.adapting` is set. With
    `trial_rows`, a single proposal is first tried on so many random rows, and most are turned down
    there. The posterior stays the same.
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


def _interleave(
    key: Array,
    state: State,
    model: Model,
    named: Sequence[tuple[str, Move]],
    probabilities: tuple[tuple[float, ...], tuple[float, ...]],
    times: int,
    trial_rows: int,
) -> tuple[State, dict[str, MoveInfo]]:
    (names, moves), (early, late) = zip(*named, strict=True), probabilities
    chances = jnp.where(state.tuning.adapting, jnp.array(early), jnp.array(late))
    state, infos = run_moves(key, state, model, moves, chances, times, trial_rows)
    return state, dict(zip(names, infos, strict=True))
