"""The latent response z of an outcome that gives only bounds on it.

The moves split z into a smooth part w, which is f plus a nugget of noise, and the rest of the
noise. Given w the rows are independent, and the nugget keeps the covariance of w invertible.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.likelihood import Gaussian, draw_noise_variance
from agp_jax.model.model import Model, all_shifted, latent_bounds, log_prior, response
from agp_jax.model.state import State, select
from agp_jax.model.truncated import draw_between, log_mass, mirrored, open_uniform
from agp_jax.steps import base
from agp_jax.steps.base import Configured, MoveInfo, Step, check_count, move_info
from agp_jax.steps.outcome_walk import walk_parameters

# The nugget's share of the noise. float32 cannot factorise a matrix with much less.
_NUGGET = {"float64": 2e-3, "float32": 0.4}


def latent_response(*, sweeps: int = 2) -> Step:
    """Redraw the latent response within its bounds, and the outcome's own parameters.

    A sweep is eight overrelaxed passes between f and the latent response.
    """
    return Configured("latent_response", _latent, (check_count("sweeps", sweeps), False))


def latent_rescale() -> Step:
    """Where σ is fixed, shift every ρ by a step and stretch f alike, with the noise integrated out.

    Labels may say little of the size of f, yet a drawn latent response pins ρ down.
    """
    return Configured("latent_rescale", _latent, (0, True))


def latent_update(sweeps: int = 2) -> Step:
    """`latent_response` and then `latent_rescale`, on shared factors."""
    return Configured("latent_response", _latent, (sweeps, True))


def _latent(
    key: Array, state: State, model: Model, sweeps: int, rescale: bool
) -> tuple[State, MoveInfo]:
    if not model.outcome.has_latent:
        raise ValueError("The latent steps need a model that was built with binary=True.")
    keys, start, dtype = jax.random.split(key, 6), state, model.y.dtype
    rescale = rescale and not model.outcome.learns_noise
    sign = jax.random.rademacher(keys[0], ())
    # The nugget is stretched with f, so a shift up starts from the one that a shift down ends at.
    ratio = (model.prior.rho[-1] / model.prior.rho[-2:][0]).clip(max=8.0)
    nugget, next_nugget = (
        (_NUGGET[dtype.name] / jnp.where(rescale & (side > 0), ratio**2, 1)).astype(dtype)
        for side in (sign, -sign)
    )
    noise = model.noise.variances(state)
    rest = (1 - nugget) * noise
    gaussian = model.likelihood.gaussian(model, model.likelihood.prepare(model, state), rest)
    if sweeps:
        state = walk_parameters(keys[1], state, model, gaussian)
    latent = response(model, state)
    quadratic = (latent * gaussian.solve(latent)).sum()
    sigma = jnp.sqrt(draw_noise_variance(keys[2], model, quadratic)).astype(dtype)
    smooth = _passes(keys[3], state, model, gaussian, rest, sigma, count=8 * sweeps)
    accepted = jnp.ones((), bool)
    if rescale:
        state, accepted = _rescaled(
            keys[4], state._replace(latent=smooth), model, sign, ratio, (nugget, next_nugget)
        )
        smooth = response(model, state)
        rest = (1 - jnp.where(accepted, next_nugget, nugget)) * noise
    uniforms = open_uniform(keys[5], latent.shape, float)
    bounds = latent_bounds(model, state.extras.outcome)
    latent = draw_between(uniforms, bounds, smooth, sigma * jnp.sqrt(rest)).astype(dtype)
    sound = jnp.isfinite(latent).all() & jnp.isfinite(smooth).all()
    info = move_info(1, sound & (accepted | (sweeps > 0)), ~sound, 2)
    return select(sound, state._replace(latent=latent), start), info


def _passes(
    key: Array,
    state: State,
    model: Model,
    gaussian: Gaussian,
    rest: Array,
    sigma: Array,
    count: int,
) -> Array:
    """A draw of w given z, and then so many overrelaxed turns of z given w and w given z."""
    prior_key, noise_key = jax.random.split(key)
    latent, bounds = response(model, state), latent_bounds(model, state.extras.outcome)
    sd = sigma * jnp.sqrt(rest)
    errors = sd * jax.random.normal(noise_key, (count + 1, len(latent)), latent.dtype)
    imagined = sigma * gaussian.draw(prior_key, count + 1) + errors
    # Near -1, the passes keep their direction, where fresh draws would take a random walk.
    overrelaxation = -0.95
    keeps = jnp.where(jnp.arange(count + 1) > 0, overrelaxation, 0).astype(latent.dtype)

    def turn(
        carry: tuple[Array, Array], drawn: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        (smooth, latent), (keep, error, whole) = carry, drawn
        # Matheron's rule: w's mean and its shock come from one solve.
        fresh, pull = jnp.sqrt(1 - keep**2), (1 - keep) * latent
        smooth = keep * smooth + pull + fresh * error - rest * gaussian.solve(pull + fresh * whole)
        return (smooth, mirrored(latent, bounds, smooth, sd).astype(latent.dtype)), None

    return lax.scan(turn, (latent, latent), (keeps, errors, imagined))[0][0] * model.rows.present


def _rescaled(
    key: Array, state: State, model: Model, sign: Array, ratio: Array, nuggets: tuple[Array, Array]
) -> tuple[State, Array]:
    """One proposal on a state whose latent response is w.

    It is judged in two stages, so that most rejections need no factorisation.
    """
    log_factor, noise = sign * jnp.log(ratio), model.noise.variances(state)
    proposed, possible = all_shifted(model, state, sign)
    extras = proposed.extras
    proposed = proposed._replace(
        extras=extras._replace(outcome=model.outcome.stretched(extras.outcome, log_factor)),
        latent=(jnp.exp(log_factor) * response(model, state)).astype(noise.dtype),
    )

    def log_fit(each: State, nugget: Array) -> Array:
        bounds, sd = latent_bounds(model, each.extras.outcome), jnp.sqrt((1 - nugget) * noise)
        return log_mass(bounds, response(model, each), sd).sum() + log_prior(each, model)

    def log_density(is_proposed: Array) -> Array:
        share = jnp.where(model.rows.present > 0, jnp.where(is_proposed, *nuggets[::-1]), 1)
        thin = dataclasses.replace(
            model, noise=model.noise.with_ordinary(share * model.noise.ordinary)
        )
        workspace = model.likelihood.prepare(thin, select(is_proposed, proposed, state))
        return model.likelihood.score(thin, workspace)

    def second_stage() -> Array:
        before, after = lax.map(log_density, jnp.array([False, True]))
        return second < base.log_acceptance(after - before, model.sizes.rows * log_factor)

    first, second = jnp.log(jax.random.uniform(key, (2,)))
    gain = log_fit(proposed, nuggets[1]) - log_fit(state, nuggets[0])
    promising = possible & (first < base.log_acceptance(gain, jnp.zeros(())))
    accepted = base.either(model, promising, second_stage, lambda: jnp.zeros((), bool))
    return select(accepted, proposed, state), accepted
