"""Moves on the variances of random intercepts."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from agp_jax.model.likelihood import Workspace
from agp_jax.model.model import Model
from agp_jax.model.screening import Pool
from agp_jax.steps.base import Step
from agp_jax.steps.metropolis import Move, Proposal, proposal
from agp_jax.steps.scale_shift import all_shifted
from agp_jax.steps.uniforms import Uniforms

_STRIDES = np.array([1, 1, 2, 3, 5, 8])
_COMMON_CHANCE = 0.15


def intercept_walk() -> Step:
    """Shift the variance of one column's random intercepts, or every scale of f together."""
    return _InterceptWalk()


@dataclasses.dataclass(frozen=True)
class _InterceptWalk(Move):
    name = "intercept_walk"

    def propose(self, draws: Uniforms, model: Model, pool: Pool, here: Workspace) -> Proposal:
        if here.extras.intercepts is None:
            return proposal(here.structure, jnp.zeros((), bool), 0.0)
        count = len(here.extras.intercepts)
        sign, common = jnp.where(draws.coin(), 1, -1), draws.coin(_COMMON_CHANCE)
        stride = jnp.asarray(_STRIDES)[draws.below(len(_STRIDES))]
        own = (jnp.arange(count) == draws.below(count)) * ~common * sign * stride
        structure, extras, possible = all_shifted(here.structure, here.extras, sign * common)
        extras = extras._replace(intercepts=extras.intercepts + own)
        return proposal(structure, possible, 0.0, extras=extras)
