"""The quantiles of one row's mixture, in a form that JAX can trace and differentiate."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special, stats

from agp_jax.posterior.mixture import Mixture


class TracedMixture(Mixture):
    """A mixture with quantiles in the central 70%, which is all that a mean and an sd need."""

    def median(self) -> Array:  # type: ignore[override]
        return _quantile(self, 0.5)

    def interval(self, level: float) -> Array:  # type: ignore[override]
        return jnp.array([[_quantile(self, (1 + side * level) / 2) for side in (-1, 1)]])


def _quantile(mixture: Mixture, probability: float) -> Array:
    scales = jnp.maximum(mixture.scales, 1e-12)  # An sd of 0 has no slope.

    def excess(at: Array) -> Array:
        chances = _student_cdf(mixture.dof, (at - mixture.centers) / scales)
        return (chances * mixture.weights).sum() - probability

    def bisect(excess: Callable[[Array], Array], middle: Array) -> Array:
        def halve(_: Array, ends: Array) -> Array:
            return ends.at[(excess(ends.mean()) > 0).astype(int)].set(ends.mean())

        reach = (jnp.abs(mixture.centers - middle) + 3 * scales).max()
        # Sixty halvings are more than a float64 has bits of precision.
        return lax.fori_loop(0, 60, halve, middle + jnp.stack([-reach, reach])).mean()

    def tangent(line: Callable[[Array], Array], height: Array) -> Array:
        return height / line(jnp.ones_like(height))

    return lax.custom_root(excess, mixture.mean()[0], bisect, tangent)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _student_cdf(dof: float, z: Array) -> Array:
    return (1 + jnp.sign(z) * special.betainc(0.5, dof / 2, z**2 / (dof + z**2))) / 2


@_student_cdf.defjvp
def _density(dof: float, z: tuple[Array], slope: tuple[Array]) -> tuple[Array, Array]:
    """The chain rule would give 0 times infinity at z = 0."""
    return _student_cdf(dof, *z), stats.t.pdf(*z, dof) * slope[0]
