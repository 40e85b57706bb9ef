"""Local moves on the scales, at one factorisation each."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.likelihood import Workspace
from agp_jax.model.model import Model
from agp_jax.model.prior_tables import PriorTables
from agp_jax.model.screening import Pool
from agp_jax.model.state import select
from agp_jax.steps.base import Step
from agp_jax.steps.metropolis import Move, Proposal, proposal
from agp_jax.steps.scales import levels_of, log_centre_chance, with_levels
from agp_jax.steps.uniforms import Uniforms

_RHO, _RIDGE, _LEVEL, _NOISE, _LINEAR_STEP, _LINEAR_JUMP = range(6)
_KINDS = np.array([0.18, 0.27, 0.29, 0.11, 0.05, 0.10])
_FURTHER = np.array([0.45, 0.35, 0.2])


def scale_walk() -> Step:
    """Shift one ρ, one component's λ, one predictor's λ, every ρ at once, or the linear term."""
    return _ScaleWalk()


@dataclasses.dataclass(frozen=True)
class _ScaleWalk(Move):
    name = "scale_walk"

    def propose(self, draws: Uniforms, model: Model, pool: Pool, here: Workspace) -> Proposal:
        prior, old = model.prior, here.structure
        kind = draws.choose(_KINDS if prior.has_linear else _KINDS[:_LINEAR_STEP])
        filled = old.sizes > 0
        component = draws.choose(filled * (1 + old.sizes))
        chosen = jnp.arange(len(filled)) == component
        sign = jnp.where(draws.coin(), 1, -1)
        stride, slope = sign * (1 + draws.coin(0.3)), draws.below(4)

        # A longer length scale needs a larger ρ for the same fit, so λ and ρ move against each
        # other. Every ρ is relative to σ, so σ can only move far if they all move together.
        rho_shift = jnp.where(kind == _RHO, sign * (1 + slope), 0)
        rho_shift -= jnp.where(kind == _RIDGE, stride * slope, 0)
        linear_on = old.linear_index > 0
        # Where a dense term can stand in for the noise, σ is free over many steps.
        is_dense = linear_on | (here.extras.nonlinear_index > 0)
        common_shift = (kind == _NOISE) * sign * (1 + is_dense * draws.choose(_FURTHER))
        linear_shift = jnp.where(kind == _LINEAR_STEP, stride, common_shift * linear_on)
        log_jumps = _log_linear_jumps(prior)
        jump = draws.choose(jnp.exp(log_jumps))
        linear_index = jnp.where(kind == _LINEAR_JUMP, jump, old.linear_index + linear_shift)
        if prior.has_linear:
            absorbed = _steps_absorbed(prior)
            compensate = (kind >= _LINEAR_STEP) & draws.coin(0.7)
            common_shift += compensate * (absorbed[linear_index] - absorbed[old.linear_index])
        new = old._replace(
            rho_index=old.rho_index + chosen * rho_shift + filled * common_shift,
            lambda_index=old.lambda_index + chosen * jnp.where(kind == _RIDGE, stride, 0),
            linear_index=linear_index,
        )

        slot = jnp.arange(prior.max_size) == draws.choose(old.mask[component])
        relevelled = with_levels(
            draws, prior, old, component, levels_of(old, component) + stride * slot
        )
        log_centres = log_centre_chance(prior, old, component)
        log_centres -= log_centre_chance(prior, relevelled, component)
        log_jump = log_jumps[old.linear_index] - log_jumps[jump]
        log_hastings = jnp.where(kind == _LEVEL, log_centres, (kind == _LINEAR_JUMP) * log_jump)
        nonlinear = here.extras.nonlinear_index
        shifted = nonlinear + common_shift * (nonlinear > 0)
        possible = jnp.where(
            kind >= _LINEAR_STEP,
            new.linear_index != old.linear_index,
            filled.any() & (linear_on == (new.linear_index > 0)),
        )
        return proposal(
            select(kind == _LEVEL, relevelled, new),
            possible & ((shifted > 0) == (nonlinear > 0)),
            log_hastings,
            extras=here.extras._replace(nonlinear_index=shifted),
        )


def _log_linear_jumps(prior: PriorTables) -> Array:
    """Log weights of ρ₀: the prior's, but with even odds of being on, however it leans."""
    return jnp.append(0.0, prior.log_linear[1:] - prior.log_linear_on)


def _steps_absorbed(prior: PriorTables) -> Array:
    """For each ρ₀, the steps that every ρ must rise if the linear term merely imitates noise.

    With p far above n it does: σ² falls by 1 + ρ₀², and the components must keep their size.
    """
    spacing = jnp.log(prior.rho[-1] / prior.rho[-2:][0])
    steps = jnp.log1p(prior.linear**2) / 2 / jnp.where(spacing > 0, spacing, jnp.inf)
    return jnp.round(steps).astype(int)
