"""Structure moves with the overall size of a latent response integrated out.

Where σ is fixed, the bounds can be stretched along with z, so the data say nothing of its size.
Yet a drawn z fixes that size to within 1/√(2n), far less than a step of any grid of scales.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from agp_jax.model.model import Model, response
from agp_jax.model.outcomes import Outcome
from agp_jax.model.state import State, select
from agp_jax.model.uniforms import draw_gamma
from agp_jax.steps import base
from agp_jax.steps.base import Configured, Step
from agp_jax.steps.combinators import name_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _AnySize(Outcome):
    """With a flat prior on log σ, the likelihood is that of the direction of z alone."""

    has_latent = True
    learns_noise = True


def with_free_size(step: Step) -> Step:
    """`step`, which must be reversible, on the direction of z, and then a new size for z."""
    return Configured(name_of(step), _with_free_size, (step,))


def _with_free_size(key: Array, state: State, model: Model, step: Step) -> tuple[State, Any]:
    step_key, size_key, accept_key = jax.random.split(key, 3)
    zero, outcome = jnp.zeros_like(model.prior.noise_shape), model.outcome
    prior = dataclasses.replace(model.prior, noise_shape=zero, noise_scale=zero)
    moved, info = step(step_key, state, dataclasses.replace(model, prior=prior, outcome=_AnySize()))

    # Along its own ray, a Gaussian vector's quadratic form is χ² with n degrees of freedom.
    _, quadratic = model.likelihood.terms(model, model.likelihood.prepare(model, moved))
    factor = jnp.sqrt(2 * draw_gamma(size_key, model.sizes.rows / 2) / quadratic)
    parameters = outcome.stretched(state.extras.outcome, jnp.log(factor))
    moved = moved._replace(
        latent=(factor * response(model, moved)).astype(model.y.dtype),
        extras=moved.extras._replace(outcome=parameters),
    )
    # So far the size of the bounds has had a flat prior. This brings in the real one.
    gain = outcome.log_prior(parameters) - outcome.log_prior(state.extras.outcome)
    accepted = jnp.log(jax.random.uniform(accept_key)) < base.log_acceptance(jnp.zeros(()), gain)
    return select(accepted & jnp.isfinite(factor), moved, state), info
