"""Draws of what the sampler integrates out. They are returned as info; the state is unchanged."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agp_jax.model import covariance as cov
from agp_jax.model.likelihood import draw_noise_variance
from agp_jax.model.linalg import eigh, lower_cholesky, matmul
from agp_jax.model.model import Model, response
from agp_jax.model.rows import Pairs
from agp_jax.model.state import State
from agp_jax.steps.base import Configured, Step


class NoiseDraw(NamedTuple):
    noise_variance: Array


class ComponentDraw(NamedTuple):
    noise_variance: Array
    components: Array  # (k, n)


def draw_noise() -> Step:
    """Draw σ² given the structure."""
    return Configured("draw_noise", _draw_noise)


def draw_components() -> Step:
    """Draw σ², and all k component functions jointly at the training rows. Dense models only."""
    return Configured("draw_components", _draw_components)


def _draw_noise(key: Array, state: State, model: Model) -> tuple[State, NoiseDraw]:
    _, quadratic = model.likelihood.terms(model, model.likelihood.prepare(model, state))
    return state, NoiseDraw(draw_noise_variance(key, model, quadratic))


def _draw_components(key: Array, state: State, model: Model) -> tuple[State, ComponentDraw]:
    if not model.likelihood.is_exact:
        raise ValueError("draw_components needs a DenseLikelihood: low rank has no separate parts.")
    noise_key, component_key = jax.random.split(key)
    variance = _draw_noise(noise_key, state, model)[1].noise_variance
    y, pairs = response(model, state), Pairs(model.rows)
    variances = model.components.variances(model, state)
    shocks = jax.random.normal(component_key, (len(variances) + 1, len(y)), y.dtype)
    shocks *= jnp.sqrt(variance).astype(y.dtype)

    def block(component: Array) -> Array:
        shape = model.components.shape(model, state, component, pairs)
        return variances[component] * shape * pairs.present()

    def draw_prior(component: Array, draws: Array) -> Array:
        # A component's covariance is singular, so Cholesky cannot give its root.
        values, vectors = eigh(block(component))
        return draws.at[component].set(matmul(vectors, jnp.sqrt(values) * shocks[component]))

    # Matheron's rule: draw everything from the prior, and correct by what is left of y.
    draws = cov.fold(variances > 0, draw_prior, jnp.zeros_like(shocks[:-1]))
    others = dataclasses.replace(model, terms=model.terms[1:])
    diagonal = model.noise.variances(state) + cov.remainder(model, state, model.rows)
    rest = lower_cholesky(cov.covariance(others, state, pairs) + jnp.diag(diagonal))
    left = y - draws.sum(axis=0) - matmul(rest, shocks[-1])
    solved = model.likelihood.solution(model, model.likelihood.prepare(model, state, left)).solved
    draws = cov.fold(variances > 0, lambda c, d: d.at[c].add(matmul(block(c), solved)), draws)
    return state, ComponentDraw(variance, draws)
