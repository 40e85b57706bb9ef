"""One predictor's factor of a component's kernel, and its averages over that predictor.

A kernel is a product over predictors. So is its average over any of them, each taken by itself
over its training values, and that gives effects and interactions in closed form.
"""

from typing import Any

import jax
import numpy as np

from agp_jax.model.covariance import KERNELS
from agp_jax.model.model import Model
from agp_jax.model.warps import warped
from agp_jax.posterior.draws.pooled import Factor, evenly_spaced

# With more rows than this, evenly spaced order statistics stand for a predictor's values.
_MOST_VALUES = 512
_KEPT_CELLS = 2**22


class Marginals:
    """Remembers its averages: draws share a few predictors and a short grid of λ."""

    def __init__(self, model: Model) -> None:
        self._x, self._levels = np.asarray(model.rows.x), np.asarray(model.levels)
        self._warps = jax.tree.map(np.asarray, model.warps)
        self._known: dict[Any, Any] = {}
        self._matrices: dict[Any, np.ndarray] = {}

    def column(self, predictor: int, rows: np.ndarray) -> np.ndarray:
        return self._x[predictor, rows].astype(float)

    def factor(self, factor: Factor, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The correlation between two sets of a predictor's values."""
        j = factor.predictor
        if factor.warp:
            left, right = (warped(self._warps, j, each, factor.warp) for each in (left, right))
        t = np.abs(factor.lam * left[:, None] - factor.lam * right)
        if self._levels[j]:
            t = np.minimum(t, factor.lam)
        a, b, c, d = KERNELS[factor.roughness]
        decay = np.exp(t * (-a - b * t))
        return decay * (1 + t * (c + d * t)) if c else decay

    def between(self, factor: Factor, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The correlation between two sets of training rows."""
        key = factor, left.tobytes(), right.tobytes()
        if (matrix := self._matrices.get(key)) is None:
            values = (self.column(factor.predictor, rows) for rows in (left, right))
            matrix = self.factor(factor, *values)
            if len(self._matrices) * matrix.size > _KEPT_CELLS:
                self._matrices.clear()
            self._matrices[key] = matrix
        return matrix

    def mean(self, factor: Factor, at: np.ndarray) -> np.ndarray:
        """The factor between each of some values and the predictor's, averaged over the latter."""
        key = (factor, at.tobytes())
        if key not in self._known:
            self._known[key] = self.factor(factor, at, self._values(factor.predictor)).mean(axis=1)
        return self._known[key]

    def grand_mean(self, factor: Factor) -> float:
        """The factor averaged over both of its arguments."""
        return float(self.mean(factor, self._values(factor.predictor)).mean())

    def _values(self, predictor: int) -> np.ndarray:
        if predictor not in self._known:
            ordered = np.sort(self._x[predictor]).astype(float)
            self._known[predictor] = ordered[evenly_spaced(len(ordered), _MOST_VALUES)]
        return self._known[predictor]
