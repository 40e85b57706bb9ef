"""Draws of what the sampler integrates out. They are returned as info; the state is unchanged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agp_jax.model.dense import DenseLikelihood
from agp_jax.model.likelihood import draw_noise_variance
from agp_jax.model.model import Model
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
    if not isinstance(model.likelihood, DenseLikelihood):
        raise ValueError("draw_components needs a DenseLikelihood: low rank has no separate parts.")
    noise_key, component_key = jax.random.split(key)
    variance = _draw_noise(noise_key, state, model)[1].noise_variance
    components = model.likelihood.draw_components(component_key, model, state, jnp.sqrt(variance))
    return state, ComponentDraw(variance, components)
