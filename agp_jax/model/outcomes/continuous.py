"""The outcome for a number that was observed exactly."""

import dataclasses

import jax

from agp_jax.model.outcomes.base import Outcome


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Continuous(Outcome):
    """z is `model.y`."""

    has_latent = False
    learns_noise = True
