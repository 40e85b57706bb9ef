"""How the default sampler shares an iteration between a latent response and the structure."""

from agp_jax.model.model import Model
from agp_jax.steps.base import Step
from agp_jax.steps.combinators import repeat, sequence
from agp_jax.steps.free_size import with_free_size
from agp_jax.steps.latent import latent_update
from agp_jax.steps.local import local_moves
from agp_jax.steps.trial import default_trial_rows

# Bounds that leave σ unknown say less of z, which then holds the structure more tightly.
_ROUNDS_WITH_NOISE, _ROUNDS_WITHOUT = 2, 4


def latent_and_local_moves(model: Model, moves: int) -> Step:
    """So many local moves, with redraws of the latent response among them."""
    learns_noise = model.outcome.learns_noise
    rounds = _ROUNDS_WITH_NOISE if learns_noise else _ROUNDS_WITHOUT
    local = local_moves(-(-moves // rounds), model.prior, trial_rows=default_trial_rows(model))
    return repeat(
        sequence(latent_update(), local if learns_noise else with_free_size(local)), rounds
    )
