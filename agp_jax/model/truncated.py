"""Draws of a Gaussian whose signs are fixed, as those of a latent response are."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from agp_jax.model.linalg import inverse_root, lower_cholesky, matmul

_BOUNCES_PER_ROW = 8
_Path = tuple[Array, Array, Array, Array]  # position, velocity, time left, reflections


def open_uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return jax.random.uniform(key, shape, dtype, minval=jnp.finfo(dtype).tiny)


def signed_normal(uniform: Array, sign: Array, mean: Array, sd: Array) -> Array:
    """A normal draw restricted to one sign, by inverting its distribution function."""
    bound = sign * mean / sd
    near = bound - ndtri(uniform * ndtr(bound))
    # Where the tail's mass underflows, the tail is Rayleigh to within 1/bound².
    far = jnp.sqrt(bound**2 - 2 * jnp.log(uniform)) + bound
    excess = jnp.where(jnp.isfinite(near), near, far)
    return sign * sd * jnp.maximum(excess, jnp.finfo(excess.dtype).tiny)


def gibbs_sweeps(key: Array, sigma: Array, signs: Array, start: Array, n_sweeps: int) -> Array:
    """Redraw each entry in turn under N(0, Σ), given the others and its own sign."""
    n, root = len(start), inverse_root(sigma)
    precision = matmul(root.T, root)
    uniforms = open_uniform(key, (n_sweeps * n,), start.dtype)

    def redraw(turn: Array, values: Array) -> Array:
        row = turn % n
        own = precision[row, row]
        mean = values[row] - (precision[row] * values).sum() / own
        return values.at[row].set(signed_normal(uniforms[turn], signs[row], mean, own**-0.5))

    return lax.fori_loop(0, n_sweeps * n, redraw, start)


def bounce(key: Array, sigma: Array, signs: Array, start: Array) -> Array:
    """Exact Hamiltonian motion under N(0, Σ), reflected wherever an entry would change sign.

    One entry at a time can move by about the noise only, but this moves them all together, by as
    much as the prior allows. A path with too many reflections is rejected, as its reverse would be.
    """
    velocity_key, time_key = jax.random.split(key)
    velocity = matmul(
        lower_cholesky(sigma), jax.random.normal(velocity_key, start.shape, start.dtype)
    )
    duration = jnp.pi / 2 * jax.random.uniform(time_key, (), start.dtype)

    def travel(carry: _Path) -> _Path:
        position, velocity, left, count = carry
        # An entry follows a cos t + b sin t, which is first 0 where cot t = -b / a.
        heights = jnp.maximum(signs * position, jnp.finfo(position.dtype).tiny)
        wall = jnp.argmax(-signs * velocity / heights)
        time = jnp.minimum(left, jnp.arctan2(heights[wall], -signs[wall] * velocity[wall]))
        cos, sin = jnp.cos(time), jnp.sin(time)
        position, velocity = position * cos + velocity * sin, velocity * cos - position * sin
        velocity -= 2 * velocity[wall] / sigma[wall, wall] * sigma[wall]
        return position, velocity, left - time, count + 1

    end, _, left, _ = lax.while_loop(
        lambda carry: (carry[2] > 0) & (carry[3] < _BOUNCES_PER_ROW * len(start)),
        travel,
        (start, velocity, duration, jnp.zeros((), int)),
    )
    return jnp.where((left <= 0) & ((signs * end > 0) | (signs == 0)).all(), end, start)
