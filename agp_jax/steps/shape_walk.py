"""Local moves on a component's roughness and on a predictor's warp."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.model import Model
from agp_jax.model.state import Point, State, put, select, with_scales
from agp_jax.model.uniforms import Uniforms
from agp_jax.steps.base import Configured, Step
from agp_jax.steps.move import Move
from agp_jax.steps.proposal import Proposal, Turn, proposal

# Chances of shifts of -2 to 2 steps, in ρ and in λ, that go with a change of roughness.
_SHIFTS = np.array([0.06, 0.22, 0.44, 0.22, 0.06])


def shape_walk() -> Step:
    """Make a component rougher or smoother, or warp a predictor in use more or less."""
    return _ShapeWalk()


def redraw_idle() -> Step:
    """Draw the roughness of empty components and the warps of unused predictors from the prior.

    The likelihood does not see them, but whatever enters next takes them on.
    """
    return Configured("redraw_idle", _redraw_idle)


@dataclasses.dataclass(frozen=True)
class _ShapeWalk(Move):
    name = "shape_walk"
    reach = 3  # a warp changes each component that holds its predictor

    def propose(self, turn: Turn) -> Proposal:
        draws, model, here = turn.draws, turn.model, turn.here
        prior, structure, extras = model.prior, here.structure, here.extras
        roughen = draws.coin(0.45 if prior.has_warps else 1.0) & prior.has_roughness
        component = draws.choose(jnp.where(roughen, structure.sizes > 0, structure.sizes))
        predictor = structure.predictors[component, draws.choose(structure.mask[component])]

        step = draws.sign() * (1 + draws.coin(0.25))
        rho_shift, lambda_shift = draws.choose_many(_SHIFTS, 2) - len(_SHIFTS) // 2
        rescaled = with_scales(
            structure,
            component,
            structure.rho_index[component] + rho_shift,
            structure.lambda_index[component] + lambda_shift,
        )
        rougher = put(extras.roughness, component, extras.roughness[component] + step)

        old, count = extras.warps[predictor], len(prior.warps)
        new = (old + 1 + draws.below(max(1, count - 1))) % count
        can_warp = prior.has_warps & (model.levels[predictor] == 0)
        extras = extras._replace(
            roughness=jnp.where(roughen, rougher, extras.roughness),
            warps=put(extras.warps, predictor, jnp.where(roughen, old, new)),
        )
        point = Point(select(roughen, rescaled, structure), extras)
        return proposal(turn, point, structure.mask.any() & (roughen | can_warp))


def _redraw_idle(key: Array, state: State, model: Model) -> tuple[State, None]:
    prior, structure, extras = model.prior, state.structure, state.extras
    k, p = prior.n_components, model.n_predictors
    draws = Uniforms(jax.random.uniform(key, (k + p,), jnp.float32))
    roughness = draws.choose_many(jnp.exp(prior.log_roughness), k)
    warps = draws.choose_many(jnp.exp(prior.log_warp), p).astype(extras.warps.dtype)
    used = jnp.zeros(p, bool).at[structure.predictors].max(structure.mask)
    extras = extras._replace(
        roughness=jnp.where(structure.sizes > 0, extras.roughness, roughness),
        warps=jnp.where(used | jnp.isinf(prior.log_predictor), extras.warps, warps),
    )
    return state._replace(extras=extras), None
