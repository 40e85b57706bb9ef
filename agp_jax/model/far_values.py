"""Responses that lie far from all but a few others, and predictors beyond their range."""

import numpy as np

from agp_jax.model.arrays import Same
from agp_jax.model.linalg import array_module

# A far value is so many widths of the bulk outside it, which is five sds from a normal's mean.
FAR = 1.5

REACH = 0.15
"""How far a trend is followed past the training range, in ranges. Few new rows lie further."""


def bulk(values: np.ndarray) -> tuple[float, float]:
    """The range of the middle 80% of the values."""
    low, high = np.quantile(values, [0.1, 0.9])
    return low, high


def held(x: Same, reach: float) -> Same:
    """Values as they are within `reach` of the unit range, which then level off smoothly."""
    xp = array_module(x)
    # Not `clip`, whose slope in JAX is a half at a bound.
    inside = xp.where(x < -reach, -reach, xp.where(x > 1 + reach, 1 + reach, x))
    return inside + reach * xp.tanh((x - inside) / reach)
