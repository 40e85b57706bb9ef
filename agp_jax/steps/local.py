"""The mix of single-proposal moves that the default sampler and the warm start share."""

from collections.abc import Mapping

from agp_jax.steps.add_remove import add_remove
from agp_jax.steps.base import Step
from agp_jax.steps.birth_death import birth_death
from agp_jax.steps.correlated_swap import correlated_swap
from agp_jax.steps.metropolis import interleave
from agp_jax.steps.scale_walk import scale_walk
from agp_jax.steps.split_merge import split_merge

LOCAL_SHARES = {
    "scale_walk": 0.33,
    "birth_death": 0.35,
    "split_merge": 0.16,
    "reuse": 0.09,
    "correlated_swap": 0.04,
    "add_remove": 0.03,
}


def local_moves(times: int, shares: Mapping[str, float] = LOCAL_SHARES) -> Step:
    moves = {
        "scale_walk": scale_walk(),
        "birth_death": birth_death(),
        "split_merge": split_merge(),
        "reuse": add_remove(informed=False),
        "correlated_swap": correlated_swap(),
        "add_remove": add_remove(),
    }
    return interleave(times=times, weights=[shares[name] for name in moves], **moves)
