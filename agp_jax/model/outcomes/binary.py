"""The outcome for two classes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.arrays import Values
from agp_jax.model.outcomes.base import Outcome


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Binary(Outcome):
    """`model.y` is the sign of z, whose noise variance is 1: a probit link."""

    has_latent = True
    learns_noise = False
    search_noise_floor = 0.25

    def check(self, y: np.ndarray) -> None:
        if not (np.abs(y) == 1).all():
            raise ValueError("A binary y must hold -1 and 1 only.")

    def bounds(self, y: Array, parameters: Values) -> tuple[Array, Array]:
        return jnp.where(y > 0, 0.0, -jnp.inf), jnp.where(y > 0, jnp.inf, 0.0)
