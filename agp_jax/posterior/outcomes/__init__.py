"""From the latent response back to what the user gave: one file for each outcome."""

from agp_jax.posterior.outcomes.base import Response
from agp_jax.posterior.outcomes.binary import BinaryResponse
from agp_jax.posterior.outcomes.censored import CensoredResponse
from agp_jax.posterior.outcomes.continuous import ContinuousResponse
from agp_jax.posterior.outcomes.count import CountResponse
from agp_jax.posterior.outcomes.one_class import ClassResponse
from agp_jax.posterior.outcomes.ordinal import OrdinalResponse
from agp_jax.posterior.outcomes.survival import SurvivalResponse
from agp_jax.posterior.outcomes.zeros import ZerosResponse

RESPONSES: dict[str, type[Response]] = {
    each.kind: each
    for each in (
        ContinuousResponse,
        CensoredResponse,
        SurvivalResponse,
        ZerosResponse,
        CountResponse,
        BinaryResponse,
        ClassResponse,
        OrdinalResponse,
    )
}

__all__ = [
    "RESPONSES",
    "BinaryResponse",
    "CensoredResponse",
    "ClassResponse",
    "ContinuousResponse",
    "CountResponse",
    "OrdinalResponse",
    "Response",
    "SurvivalResponse",
    "ZerosResponse",
]
