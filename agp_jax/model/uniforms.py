"""Random choices from uniforms drawn in advance.

One call to the generator serves a whole run of moves. A call for each choice would take longer
to run than the factorisation does, and much longer to compile.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


class Uniforms:
    """Hands out each entry of a vector of uniforms once."""

    def __init__(self, values: Array) -> None:
        self._values = values
        self._used = 0

    def take(self, count: int) -> Array:
        self._used += count
        if self._used > len(self._values):
            raise ValueError(f"A move asked for more than its {len(self._values)} uniforms.")
        return self._values[self._used - count : self._used]

    def coin(self, chance: ArrayLike = 0.5) -> Array:
        return self.take(1)[0] < chance

    def sign(self) -> Array:
        return jnp.where(self.coin(), 1, -1)

    def below(self, bound: ArrayLike) -> Array:
        return jnp.minimum((self.take(1)[0] * bound).astype(int), jnp.asarray(bound) - 1)

    def choose(self, weights: ArrayLike) -> Array:
        """An index, in proportion to `weights`, which may be a mask."""
        return self.choose_many(weights, 1)[0]

    def choose_many(self, weights: ArrayLike, count: int) -> Array:
        weights = jnp.asarray(weights).astype(float)
        if len(weights) <= 64:
            totals = (weights * np.tri(len(weights))).sum(axis=1)  # one fused pass, if short
        else:
            totals = jnp.cumsum(weights)
        passed = totals[:-1] <= self.take(count)[:, None] * totals[-1]
        return passed.sum(axis=1)


def draw_gamma(key: Array, shape: Array) -> Array:
    """Marsaglia and Tsang's method, with no loop. All of its tries fail less than once in 10¹⁵."""
    tries = 12
    uniforms = jax.random.uniform(key, (3, tries), minval=1e-15)
    normal, d = 2**0.5 * jax.lax.erf_inv(2 * uniforms[0] - 1), shape + 2 / 3
    v = (1 + normal / jnp.sqrt(9 * d)) ** 3
    passes = jnp.log(uniforms[1]) < normal**2 / 2 + d * (1 - v + jnp.log(v))
    return d * v[passes.argmax()] * uniforms[2, 0] ** (1 / shape)
