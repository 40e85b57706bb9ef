"""The latent response of a binary outcome."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.model import Model, response
from agp_jax.model.prior_tables import log_structure_prior
from agp_jax.model.state import State, select
from agp_jax.steps import base
from agp_jax.steps.base import Configured, MoveInfo, Step, check_count, move_info


def latent_response(*, sweeps: int = 2) -> Step:
    """Redraw the latent response of a binary model by Gibbs sweeps, and then its overall size.

    A dense model first moves it by exact Hamiltonian dynamics, which is not slowed by a large ρ.
    """
    return Configured("latent_response", _latent_response, (check_count("sweeps", sweeps),))


def latent_rescale() -> Step:
    """Shift every ρ of a binary model by a step, with the latent response's size integrated out.

    The labels say nothing of that size, yet a drawn latent response pins ρ down.
    """
    return Configured("latent_rescale", _latent_rescale)


def _require_latent(model: Model) -> None:
    if not model.outcome.has_latent:
        raise ValueError("The latent steps need a model that was built with binary=True.")


def _resized(key: Array, model: Model, latent: Array, quadratic: Array) -> Array:
    """Along its own ray, a Gaussian vector's quadratic form is χ² with n degrees of freedom."""
    ratio = jnp.sqrt(2 * jax.random.gamma(key, model.sizes.rows / 2) / quadratic)
    return (latent * ratio).astype(latent.dtype)


def _latent_response(key: Array, state: State, model: Model, sweeps: int) -> tuple[State, MoveInfo]:
    _require_latent(model)
    sweep_key, size_key = jax.random.split(key)
    likelihood = model.likelihood
    latent = likelihood.redraw_latent(sweep_key, model, state, sweeps)
    _, quadratic = likelihood.terms(model, likelihood.prepare(model, state._replace(latent=latent)))
    latent = _resized(size_key, model, latent, quadratic)
    sound = jnp.isfinite(latent).all()
    latent = jnp.where(sound, latent, response(model, state))
    return state._replace(latent=latent), move_info(1, sound, ~sound, 2)


def _latent_rescale(key: Array, state: State, model: Model) -> tuple[State, MoveInfo]:
    _require_latent(model)
    sign_key, accept_key, size_key = jax.random.split(key, 3)
    likelihood, old = model.likelihood, state.structure
    sign = jax.random.rademacher(sign_key, ())
    linear_on = old.linear_index > 0
    new = old._replace(
        rho_index=old.rho_index + sign * (old.sizes > 0),
        linear_index=old.linear_index + sign * linear_on,
    )

    def weigh(proposed: Array) -> tuple[Array, Array]:
        structure = select(proposed, new, old)
        workspace = likelihood.prepare(model, state._replace(structure=structure))
        log_determinant, quadratic = likelihood.terms(model, workspace)
        log_prior = log_structure_prior(model.prior, structure, state.tau)
        return log_prior - (log_determinant + model.sizes.rows * jnp.log(quadratic)) / 2, quadratic

    weights, quadratics = lax.map(weigh, jnp.array([False, True]))
    log_ratio = base.log_acceptance(weights[1] - weights[0], jnp.zeros(()))
    accepted = (jnp.log(jax.random.uniform(accept_key)) < log_ratio) & (
        linear_on == (new.linear_index > 0)
    )
    latent = _resized(size_key, model, response(model, state), quadratics[accepted.astype(int)])
    latent = jnp.where(jnp.isfinite(latent).all(), latent, response(model, state))
    moved = state._replace(structure=select(accepted, new, old), latent=latent)
    return moved, move_info(1, accepted, jnp.isnan(weights).sum(), 2)
