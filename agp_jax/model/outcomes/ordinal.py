"""The outcome for ordered classes."""

import dataclasses
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.arrays import Same, Values
from agp_jax.model.outcomes.base import Outcome

# The prior on each log gap is wide, so that a rare class can have a narrow one.
LOG_GAP_SD = 1.5


def cut_points(log_gaps: Same, xp: ModuleType = np) -> Same:
    """(..., classes - 1) increasing points. They average 0, since the intercept is f's."""
    zero = xp.zeros((*log_gaps.shape[:-1], 1))
    cuts = xp.cumsum(xp.concatenate([zero, xp.exp(log_gaps)], axis=-1), axis=-1)
    return cuts - cuts.mean(axis=-1, keepdims=True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ordinal(Outcome):
    """z lies between the cut points of its class, and its noise variance is 1.

    The parameters are the logarithms of the gaps between cut points.
    """

    has_latent = True
    learns_noise = False
    search_noise_floor = 0.1
    row_fields = ("ranks",)

    ranks: Values  # each row's class, from 0
    first_log_gaps: Values  # (classes - 2,)

    def bounds(self, y: Array, parameters: Values) -> tuple[Array, Array]:
        cuts = cut_points(jnp.zeros(0) if parameters is None else parameters, jnp)
        edges = jnp.pad(cuts, 1, constant_values=(-jnp.inf, jnp.inf))
        return edges[self.ranks], edges[self.ranks + 1]

    def first_parameters(self) -> Values | None:
        return self.first_log_gaps if len(self.first_log_gaps) else None

    def log_prior(self, parameters: Values) -> Array:
        return jnp.zeros(()) if parameters is None else -((parameters / LOG_GAP_SD) ** 2).sum() / 2

    def stretched(self, parameters: Array, log_factor: Array) -> Array:
        return None if parameters is None else parameters + log_factor
