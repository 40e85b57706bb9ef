"""Responses that lie far from all but a few others, and predictors beyond their range."""

import numpy as np

from agp_jax.model.arrays import Same
from agp_jax.model.linalg import array_module

# The bulk leaves out this share at each end, and a far value is so many of its widths outside it.
_TAIL, FAR = 0.1, 1.5

REACH = 0.15
"""In ranges. An honest new row is seldom further out, and few would trust a trend much further."""


def bulk(values: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
    return low, high


def held(x: Same, reach: float) -> Same:
    """Values as they are within `reach` of the unit range, which then level off smoothly."""
    xp = array_module(x)
    # Not `clip`, whose slope in JAX is a half at a bound.
    inside = xp.where(x < -reach, -reach, xp.where(x > 1 + reach, 1 + reach, x))
    return inside + reach * xp.tanh((x - inside) / reach)
