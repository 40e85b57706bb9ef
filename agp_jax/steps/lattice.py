"""A nearly normal distribution on whole numbers, with an exact probability (Klein, 2000).

Each entry is drawn given those after it, from the nearby whole numbers within its bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_STEPS = np.arange(-8, 9)  # from the start; a Newton step is not to be trusted further
_DOF = 12.0  # of each entry's Student t, whose tails let a chain leave a point that fits badly


class LatticeNormal(NamedTuple):
    """A distribution over the first `size` of D entries."""

    start: Array  # (D,) whole numbers
    lower: Array
    upper: Array
    mean: Array  # (D,) less the start
    root: Array  # (D, D) lower triangular, with root @ root.T the precision
    size: Array

    def walk(
        self, uniforms: Array, given: Array, draws: Array, is_batched: bool = False
    ) -> tuple[Array, Array]:
        """A draw if `draws`, or else the `given` values, and the log of its probability."""

        def entry(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (steps, total), i = carry, self.size - 1 - count
            column, start = self.root[:, i], self.start[i]
            later = jnp.where(jnp.arange(len(steps)) > i, column * (steps - self.mean), 0).sum()
            squares = (column[i] * (_STEPS - self.mean[i]) + later) ** 2
            is_inside = (start + _STEPS >= self.lower[i]) & (start + _STEPS <= self.upper[i])
            weights = is_inside * (1 + squares / _DOF) ** (-(_DOF + 1) / 2)
            totals = (weights * np.tri(len(_STEPS))).sum(axis=1)
            drawn = (totals[:-1] <= uniforms[i] * totals[-1]).sum() + _STEPS[0]
            step = jnp.where(draws, drawn, given[i] - start)
            chance = jnp.where(step == _STEPS, weights, 0).sum() / totals[-1]
            total += jnp.where(i < 0, 0, jnp.log(chance))
            return jnp.where(jnp.arange(len(steps)) == i, step, steps), total

        count = len(self.start) if is_batched else self.size
        steps, total = lax.fori_loop(0, count, entry, (0 * self.start, jnp.zeros(())))
        return self.start + steps, total
