"""The outcome for a count, which is a latent amount rounded to a whole number."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.arrays import Values
from agp_jax.model.outcomes.base import Outcome

# Chains start halfway between the logarithm and the square root.
FIRST_POWER = 0.25


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Count(Outcome):
    """z is (rᵖ - 1) / p, where r is the amount over the row's typical one.

    The one parameter is the logit of the power p. Near 0 the noise multiplies the amount, and at
    ½ its variance grows as a Poisson count's does. A count of 0 has no lower bound.
    """

    has_latent = True
    learns_noise = True
    search_noise_floor = 0.05
    row_fields = ("counts", "log_typical")

    counts: Values
    log_typical: Values

    def bounds(self, y: Array, parameters: Values) -> tuple[Array, Array]:
        power = jax.nn.sigmoid(parameters[0])

        def edge(amount: Values) -> Array:
            return jnp.expm1(power * (jnp.log(amount) - self.log_typical)) / power

        lower = edge(jnp.maximum(self.counts, 1) - 0.5)
        return jnp.where(self.counts > 0, lower, -jnp.inf), edge(self.counts + 0.5)

    def first_parameters(self) -> np.ndarray | None:
        return np.log([FIRST_POWER / (1 - FIRST_POWER)])

    def log_prior(self, parameters: Values) -> Array:
        mean, sd = -1.0, 1.5  # of the logit, so the power's median is 0.27
        return -(((parameters[0] - mean) / sd) ** 2) / 2
