"""The outcome for a number that may be censored above or below a limit, as a survival time is."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from agp_jax.model.arrays import Values
from agp_jax.model.outcomes.base import Outcome


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Censored(Outcome):
    """z is at most, exactly or at least its limit, where its side is -1, 0 or 1."""

    has_latent = True
    learns_noise = True
    row_fields = ("limits", "sides")

    limits: Values
    sides: Values

    def bounds(self, y: Array, parameters: Values) -> tuple[Array, Array]:
        return (
            jnp.where(self.sides < 0, -jnp.inf, self.limits),
            jnp.where(self.sides > 0, jnp.inf, self.limits),
        )

    def exact_rows(self) -> Values | bool:
        return self.sides == 0
