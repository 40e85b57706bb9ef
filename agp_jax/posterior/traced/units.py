"""From a traced mixture of one row to the mean and sd of the response."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special, stats

from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.base import ONE_SD, Response

_HALVINGS = 60
_TINY = 1e-12  # the least sd. At 0 it has no slope.


def mean_of(response: Response, mixture: Mixture) -> Array:
    """As `Response.mean`."""
    middle = response.center + response.scale * mixture.mean()
    if response.transform is None:
        return middle
    if response.transform == "sqrt":
        middle = jnp.maximum(middle, 0) ** 2
        chance, mean = (_square_moment(response, mixture, order) for order in (0, 1))
        at_f, of_noise, floor = mixture.gains
        return at_f * middle + of_noise * (mean - middle) + floor * chance
    signal, context = mixture.of_signal(), mixture.context
    noise = jnp.ravel(context.noise * (context.sigmas**2 * mixture.weights).sum())
    variance = noise + jnp.minimum(signal.sd() ** 2, mixture.usual_doubt)
    median = _quantile(signal, 0.5)
    return jnp.exp(response.center + response.scale * (median + response.scale * variance / 2))


def sd_of(response: Response, mixture: Mixture) -> Array:
    """As `Response.sd`."""
    wide = mixture.with_far_doubt()
    if response.transform is None:
        return response.scale * wide.sd()
    if response.transform == "sqrt":
        first, second = (_square_moment(response, wide, order) for order in (1, 2))
        return jnp.sqrt(jnp.maximum(second - first**2, _TINY**2))
    low, high = (_quantile(wide, (1 + side * ONE_SD) / 2) for side in (-1, 1))
    spread = response.scale * (high - low) / 2
    return mean_of(response, mixture) * jnp.sqrt(jnp.expm1(spread**2))


def _square_moment(response: Response, mixture: Mixture, order: int) -> Array:
    """Of max(u, 0)², with each Student t taken as a Gaussian of its variance."""
    mean = response.center + response.scale * mixture.centers
    sd = response.scale * mixture.scales / (1 - 2 / mixture.dof) ** 0.5
    partial = [special.ndtr(mean / sd)]
    partial.append(mean * partial[0] + sd * stats.norm.pdf(mean / sd))
    for power in range(1, 2 * order):
        partial.append(mean * partial[-1] + power * sd**2 * partial[-2])
    return (jnp.maximum(partial[2 * order], 0) * mixture.weights).sum(axis=1)


def _quantile(mixture: Mixture, probability: float) -> Array:
    """By bisection, for one row and a probability within the central 70%."""
    scales = jnp.maximum(mixture.scales, _TINY)

    def excess(at: Array) -> Array:
        chances = _student_cdf(mixture.dof, (at - mixture.centers) / scales)
        return (chances * mixture.weights).sum() - probability

    def bisect(excess: Any, middle: Array) -> Array:
        def halve(_: Array, ends: Array) -> Array:
            return ends.at[(excess(ends.mean()) > 0).astype(int)].set(ends.mean())

        reach = (jnp.abs(mixture.centers - middle) + 3 * scales).max()
        return lax.fori_loop(0, _HALVINGS, halve, middle + jnp.stack([-reach, reach])).mean()

    def tangent(line: Any, height: Array) -> Array:
        return height / line(jnp.ones_like(height))

    return lax.custom_root(excess, mixture.mean()[0], bisect, tangent)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _student_cdf(dof: float, z: Array) -> Array:
    return (1 + jnp.sign(z) * special.betainc(0.5, dof / 2, z**2 / (dof + z**2))) / 2


@_student_cdf.defjvp
def _density(dof: float, z: tuple[Array], slope: tuple[Array]) -> tuple[Array, Array]:
    """The chain rule would give 0 times infinity at z = 0."""
    return _student_cdf(dof, *z), stats.t.pdf(*z, dof) * slope[0]
