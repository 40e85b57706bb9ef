"""From the latent response back to what the user gave: one file for each outcome."""

from agp_jax.posterior.outcomes.base import Response
from agp_jax.posterior.outcomes.binary import BinaryResponse
from agp_jax.posterior.outcomes.continuous import ContinuousResponse

RESPONSES: dict[str, type[Response]] = {
    each.kind: each for each in (ContinuousResponse, BinaryResponse)
}

__all__ = ["RESPONSES", "BinaryResponse", "ContinuousResponse", "Response"]
