"""How what was seen relates to one latent Gaussian response, z = f(x) + noise."""

from agp_jax.model.outcomes.base import Outcome
from agp_jax.model.outcomes.binary import Binary
from agp_jax.model.outcomes.continuous import Continuous

__all__ = ["Binary", "Continuous", "Outcome"]
