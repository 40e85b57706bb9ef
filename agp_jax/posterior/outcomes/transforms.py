"""Transforms g of a positive response, and the moments of g⁻¹ of a Gaussian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

Elementwise = Callable[[np.ndarray], np.ndarray]


class Transform(NamedTuple):
    scale_name: str
    forward: Elementwise
    inverse: Elementwise
    log_slope: Elementwise
    moment: Callable[[np.ndarray, np.ndarray, int], np.ndarray]  # (mean, sd, 1 or 2)


def _exp(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(values)


def _log_normal_moment(mean: np.ndarray, sd: np.ndarray, order: int) -> np.ndarray:
    return _exp(order * mean + (order * sd) ** 2 / 2)


def _clipped_square_moment(mean: np.ndarray, sd: np.ndarray, order: int) -> np.ndarray:
    """Of max(u, 0)², by the recurrence of a Gaussian's partial moments."""
    z = mean / np.maximum(sd, 1e-150 * np.abs(mean) + 1e-300)
    before, latest = ndtr(z), mean * ndtr(z) + sd * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    for power in range(2, 2 * order + 1):
        before, latest = latest, mean * latest + (power - 1) * sd**2 * before
    return np.maximum(latest, 0)


TRANSFORMS = {
    "sqrt": Transform(
        "square-root",
        np.sqrt,
        lambda u: np.maximum(u, 0) ** 2,
        lambda y: -np.log(4 * y) / 2,
        _clipped_square_moment,
    ),
    "log": Transform("log", np.log, _exp, lambda y: -np.log(y), _log_normal_moment),
}
