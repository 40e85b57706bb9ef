"""Draws from states that were kept elsewhere."""

from typing import Any

from jax import Array, lax

from agp_jax.model import Model, State
from agp_jax.model.arrays import Values
from agp_jax.runtime.programs import compiled
from agp_jax.sampling.chunk import record
from agp_jax.sampling.run import Draws


@compiled
def record_all(model: Model, keys: Array, states: State, responses: Values) -> Draws:
    """Record (chain, draw) states, each with its own response unless `responses` is None."""

    def one(drawn: Any) -> Draws:
        key, state, y = drawn
        return record(key, state, model if y is None else model.with_response(y), None).draw

    return lax.map(lambda chain: lax.map(one, chain), (keys, states, responses))
