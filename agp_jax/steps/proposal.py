"""The input and the output of a move: a `Turn` and a `Proposal`, which the scorer then judges."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from agp_jax.model.arrays import Numbers, Position, Values
from agp_jax.model.model import Model
from agp_jax.model.screening import Pool
from agp_jax.model.state import Point, Structure, Tuning
from agp_jax.model.uniforms import Uniforms

# The longest note is that of the neighbourhood samplers: a kind, two predictors and an offset.
NOTE_SIZE = 4


class Turn(NamedTuple):
    """One request for a candidate. `draws` and `key` are the same for all requests of a turn."""

    draws: Uniforms
    key: Array
    model: Model
    pool: Pool
    tuning: Tuning
    number: Array  # of the turn, from 0
    origin: Point  # where the chain is
    here: Point  # the same, but on the way back the candidate that was chosen
    solved: Array  # Σ⁻¹y there
    place: Array  # which candidate of a batch is wanted
    returning: Array  # whether this is the way back
    note: Array  # that of the chosen candidate


class Proposal(NamedTuple):
    """One candidate of `size`.

    The scorer draws one of them by weight. If that one has a note, the move is asked again from
    there, for a second batch or for a last factor of its ratio, which must be at most 1. The chain
    moves with odds of the first batch's weight, times the ratio, to that of the origin and the
    second batch. A single proposal is a batch of one.

    Attributes:
        log_ratio: log q(back) - log q(forth). With +inf the draw is always accepted.
        log_weight: Added to the log posterior. With -inf the candidate is not scored.
        stays: Whether this is the origin at other scales. Such candidates come first, stand in
            for the origin, and one of them is drawn if the chain does not move.
    """

    point: Point
    log_ratio: Array
    log_weight: Array
    size: Array
    stays: Array
    returns: Array
    note: Array


def proposal(
    turn: Turn,
    changed: Point | Structure,
    possible: Values | bool,
    log_ratio: Numbers = 0.0,
    *,
    note: tuple[Position, ...] = (),
    returns: Values | bool = True,
) -> Proposal:
    """A single proposal. With a `note`, and where it `returns`, the move is asked again."""
    point = changed if isinstance(changed, Point) else Point(changed, turn.here.extras)
    entries = [jnp.asarray(each, int) for each in (*note, *[0] * NOTE_SIZE)]
    return Proposal(
        point,
        jnp.asarray(log_ratio, float),
        jnp.where(possible & (log_ratio > -jnp.inf) & ~turn.returning, 0, -jnp.inf).astype(float),
        jnp.ones((), int),
        jnp.zeros((), bool),
        jnp.asarray(bool(note) and returns),
        jnp.stack(entries[:NOTE_SIZE]),
    )
