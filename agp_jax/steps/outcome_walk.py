"""Moves on an outcome's own parameters, which carry the latent response along with its bounds."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.likelihood import Gaussian, marginal
from agp_jax.model.model import Model, latent_bounds, response
from agp_jax.model.state import State, select
from agp_jax.model.truncated import carried
from agp_jax.steps import base


def walk_parameters(key: Array, state: State, model: Model, gaussian: Gaussian) -> State:
    """Random walks with f and σ² integrated out, at one solve each."""
    outcome, start = model.outcome, state.extras.outcome
    if start is None:
        return state
    size = len(start)
    turns = 4 + 3 * size
    shock_key, uniform_key = jax.random.split(key)
    lengths, places, thresholds = jax.random.uniform(uniform_key, (3, turns))
    # The steps' sd, times √n, spans this range. A parameter may rest on all the rows or on a few.
    shortest, longest = 1.5, 20.0
    sds = shortest * (longest / shortest) ** lengths / jnp.sqrt(model.sizes.rows)
    # One parameter, or in the last place all of them alike.
    place = (places * (size + 1)).astype(int)[:, None]
    shifts = (sds * jax.random.normal(shock_key, (turns,)))[:, None]
    shifts *= (place == jnp.arange(size)) | (place == size)

    def log_target(parameters: Array, latent: Array) -> Array:
        quadratic = (latent * gaussian.solve(latent)).sum()
        return marginal(model, jnp.zeros(()), quadratic) + outcome.log_prior(parameters)

    def attempt(
        here: tuple[Array, Array, Array], drawn: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array, Array], None]:
        (parameters, latent, level), (shift, threshold) = here, drawn
        proposed = parameters + shift
        bounds = (latent_bounds(model, each) for each in (parameters, proposed))
        moved, log_jacobian = carried(latent, *bounds)
        moved = moved.astype(latent.dtype)
        there = proposed, moved, log_target(proposed, moved)
        accepted = jnp.log(threshold) < base.log_acceptance(there[2] - level, log_jacobian)
        return select(accepted, there, here), None

    latent = response(model, state)
    (parameters, latent, _), _ = lax.scan(
        attempt, (start, latent, log_target(start, latent)), (shifts, thresholds)
    )
    return state._replace(latent=latent, extras=state.extras._replace(outcome=parameters))
