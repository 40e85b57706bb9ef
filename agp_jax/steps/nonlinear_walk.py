"""Moves on the dense nonlinear term."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from agp_jax.model.likelihood import Workspace
from agp_jax.model.model import Model
from agp_jax.model.screening import Pool
from agp_jax.steps.base import Step
from agp_jax.steps.metropolis import Move, Proposal, proposal
from agp_jax.steps.uniforms import Uniforms

_SCALE, _RATE, _TOGGLE = range(3)
_KINDS = np.array([0.5, 0.25, 0.25])
_ENTRY_DECAY = 0.65
_COMMON_SHIFTS = np.array([0.5, 0.38, 0.12])


def nonlinear_walk() -> Step:
    """Shift the dense nonlinear term's scale or its rate, or switch the term on or off."""
    return _NonlinearWalk()


@dataclasses.dataclass(frozen=True)
class _NonlinearWalk(Move):
    name = "nonlinear_walk"

    def propose(self, draws: Uniforms, model: Model, pool: Pool, here: Workspace) -> Proposal:
        prior, structure, extras = model.prior, here.structure, here.extras
        old, kind = extras.nonlinear_index, draws.choose(_KINDS)
        sign, stride = jnp.where(draws.coin(), 1, -1), draws.below(3)

        # The term comes on small, since a large one is far from the fit that it joins.
        entries = _ENTRY_DECAY ** np.arange(max(1, len(prior.nonlinear) - 1))
        entries /= entries.sum()
        entry = 1 + draws.choose(entries)
        log_entry = jnp.log(entries)[jnp.maximum(old, entry * (old == 0)) - 1]
        toggled = jnp.where(old > 0, 0, entry)

        # As the term takes over from the noise, σ falls and every other ρ must rise. A faster
        # rate needs a smaller scale.
        index = jnp.where(kind == _SCALE, old + sign * (1 + stride // 2), old - sign * stride)
        index = jnp.where(kind == _TOGGLE, toggled, index)
        common = jnp.where(kind == _RATE, 0, jnp.sign(index - old) * draws.choose(_COMMON_SHIFTS))
        linear_on = structure.linear_index > 0
        shifted = structure._replace(
            rho_index=structure.rho_index + common * (structure.sizes > 0),
            linear_index=structure.linear_index + common * linear_on,
        )
        # Switching draws the rate afresh from its uniform prior.
        rate = jnp.where(
            kind == _TOGGLE,
            draws.below(len(prior.log_rate)),
            extras.rate_index + sign * (kind == _RATE),
        )
        return proposal(
            shifted,
            ((kind == _TOGGLE) | ((old > 0) & (index > 0)))
            & (linear_on == (shifted.linear_index > 0)),
            (kind == _TOGGLE) * jnp.where(old > 0, log_entry, -log_entry),
            extras=extras._replace(nonlinear_index=index, rate_index=rate),
        )
