"""Transforms g of a positive response, and the moments of g⁻¹ of a Gaussian.

The inverses and moments work in NumPy or JAX, so `as_function` shares them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr

from agp_jax.model.arrays import Values
from agp_jax.model.linalg import array_module

Elementwise = Callable[[np.ndarray], np.ndarray]


class Transform(NamedTuple):
    scale_name: str
    forward: Elementwise
    inverse: Elementwise
    log_slope: Elementwise
    moment: Callable[[np.ndarray, np.ndarray, int], np.ndarray]  # (mean, sd, 1 or 2)


def normal_cdf(z: Values) -> Values:
    return (ndtr if array_module(z) is np else jax.scipy.special.ndtr)(z)


def _exp(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return array_module(values).exp(values)


def _log_normal_moment(mean: np.ndarray, sd: np.ndarray, order: int) -> np.ndarray:
    return _exp(order * mean + (order * sd) ** 2 / 2)


def _clipped_square_moment(mean: np.ndarray, sd: np.ndarray, order: int) -> np.ndarray:
    """A moment of max(u, 0)², by the recurrence of a Gaussian's partial moments."""
    xp = array_module(mean, sd)
    z = mean / xp.maximum(sd, 1e-150 * abs(mean) + 1e-300)
    before = normal_cdf(z)
    latest = mean * before + sd * xp.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5
    for power in range(2, 2 * order + 1):
        before, latest = latest, mean * latest + (power - 1) * sd**2 * before
    return xp.maximum(latest, 0)


TRANSFORMS = {
    "sqrt": Transform(
        "square-root",
        np.sqrt,
        lambda u: array_module(u).maximum(u, 0) ** 2,
        lambda y: -np.log(4 * y) / 2,
        _clipped_square_moment,
    ),
    "log": Transform("log", np.log, _exp, lambda y: -np.log(y), _log_normal_moment),
}
