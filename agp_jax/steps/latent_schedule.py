"""How the default sampler shares an iteration between a latent response and the structure."""

from agp_jax.model.low_rank import LowRankLikelihood
from agp_jax.model.model import Model
from agp_jax.steps.base import Step
from agp_jax.steps.combinators import repeat, sequence
from agp_jax.steps.latent import latent_response
from agp_jax.steps.local import local_moves


def latent_and_local_moves(model: Model, moves: int) -> Step:
    """So many local moves, with redraws of the latent response among them."""
    rounds = 4 if isinstance(model.likelihood, LowRankLikelihood) else 1
    return repeat(
        sequence(latent_response(), local_moves(-(-moves // rounds), model.prior)), rounds
    )
