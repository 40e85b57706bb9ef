"""A step in the form that BlackJAX's inference loops run."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from agp_jax.model.build import initial_state
from agp_jax.model.model import Model
from agp_jax.model.state import State, Structure
from agp_jax.steps.base import Step, Stepped


class SamplingAlgorithm(NamedTuple):
    init: Callable[..., State]
    step: Callable[[Array, State], Stepped]


def as_blackjax(step: Step, model: Model) -> SamplingAlgorithm:
    """`init(position)` and `step(key, state)`, where a position is a State, a Structure or None.

    The protocol closes over the model, so its arrays are compiled in as constants unless this is
    called inside your own `jit`. Importance scores start frozen, as there is no warm-up.
    """
    empty = initial_state(model)
    empty = empty._replace(tuning=empty.tuning._replace(adapting=~empty.tuning.adapting))

    def init(position: State | Structure | None = None, rng_key: Array | None = None) -> State:
        if isinstance(position, State):
            return position
        return empty if position is None else empty._replace(structure=position)

    return SamplingAlgorithm(init, lambda key, state: step(key, state, model))
