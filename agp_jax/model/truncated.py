"""Normal distributions between bounds, entry by entry. Bounds may be infinite, or equal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from jax.typing import DTypeLike


class Bounds(NamedTuple):
    lower: Array
    upper: Array

    def finite_end(self) -> Array:
        return jnp.where(jnp.isfinite(self.lower), self.lower, self.upper)


class _Standard(NamedTuple):
    """Bounds in standard units, mirrored to lie mostly below 0, where `ndtr` keeps its digits."""

    unit: Array  # the sd, and negative where mirrored
    low: Array
    high: Array


def _standard(bounds: Bounds, mean: Array, sd: Array) -> _Standard:
    unit = jnp.where(bounds.upper - mean > mean - bounds.lower, -sd, sd)
    ends = (bounds.lower - mean) / unit, (bounds.upper - mean) / unit
    return _Standard(unit, jnp.minimum(*ends), jnp.maximum(*ends))


def _within(values: Array, bounds: Bounds) -> Array:
    """Off the bounds, unless they are equal, so that a sign is never 0."""
    tiny = jnp.finfo(jnp.float32).tiny
    inside = jnp.clip(values, bounds.lower + tiny, bounds.upper - tiny)
    return jnp.where(bounds.lower < bounds.upper, inside, bounds.lower)


def open_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return jax.random.uniform(key, shape, dtype, minval=jnp.finfo(dtype).tiny)


def draw_between(uniform: Array, bounds: Bounds, mean: Array, sd: Array) -> Array:
    """A draw, by inverting the distribution function."""
    unit, low, high = _standard(bounds, mean, sd)
    near = ndtri(ndtr(low) + uniform * (ndtr(high) - ndtr(low)))
    # Where the tail's mass underflows, the tail is Rayleigh to within 1/high².
    beyond = jnp.exp((high**2 - low**2) / 2)
    far = -jnp.sqrt(high**2 - 2 * jnp.log(beyond + uniform * (1 - beyond)))
    return _within(mean + unit * jnp.where(jnp.isfinite(near), near, far), bounds)


def mirrored(values: Array, bounds: Bounds, mean: Array, sd: Array) -> Array:
    """Each value at the opposite quantile, which keeps its law. One too far out stays."""
    unit, low, high = _standard(bounds, mean, sd)
    opposite = ndtri(ndtr(low) + (ndtr(high) - ndtr((values - mean) / unit)))
    return jnp.where(jnp.isfinite(opposite), _within(mean + unit * opposite, bounds), values)


def log_mass(bounds: Bounds, mean: Array, sd: Array) -> Array:
    """The log probability of being within the bounds, and 0 where they are equal."""
    _, low, high = _standard(bounds, mean, sd)
    return jnp.where(bounds.lower < bounds.upper, jnp.log(ndtr(high) - ndtr(low)), 0.0)


def moments(bounds: Bounds, mean: Array, sd: Array) -> tuple[Array, Array]:
    """What the bounds add to the mean, and the share of the variance that they leave."""
    unit, *ends = _standard(bounds, mean, sd)
    far = 35.0  # sds, beyond which a tail's mass underflows
    low, high = (jnp.clip(end, -far, far) for end in ends)
    below, above = (norm.pdf(end) / (ndtr(high) - ndtr(low)) for end in (low, high))
    kept = 1 + low * below - high * above - (below - above) ** 2
    return unit * (below - above), jnp.clip(kept, 0, 1)


def carried(values: Array, old: Bounds, new: Bounds) -> tuple[Array, Array]:
    """Values at the same places within other bounds, and the log Jacobian of that map."""
    width = old.upper - old.lower
    stretch = jnp.where(jnp.isfinite(width) & (width > 0), (new.upper - new.lower) / width, 1.0)
    moved = new.finite_end() + stretch * (values - old.finite_end())
    return _within(moved, new), jnp.log(stretch).sum()
