"""How what was seen relates to one latent Gaussian response, z = f(x) + noise."""

from agp_jax.model.outcomes.base import Outcome
from agp_jax.model.outcomes.binary import Binary
from agp_jax.model.outcomes.censored import Censored
from agp_jax.model.outcomes.continuous import Continuous
from agp_jax.model.outcomes.count import Count
from agp_jax.model.outcomes.ordinal import Ordinal

__all__ = ["Binary", "Censored", "Continuous", "Count", "Ordinal", "Outcome"]
