"""One predictor's factor of a component's kernel, and its averages over that predictor.

A kernel is a product over predictors. So is its average over any of them, each taken by itself
over its training values, and that gives effects and interactions in closed form.
"""

from typing import Any

import numpy as np

from agp_jax.model.model import Model
from agp_jax.posterior.draws.pooled import evenly_spaced

# With more rows than this, evenly spaced order statistics stand for a predictor's values.
_MOST_VALUES = 512


class Marginals:
    """Remembers its averages: draws share a few predictors and a short grid of λ."""

    def __init__(self, model: Model) -> None:
        self._x, self._levels = np.asarray(model.rows.x), np.asarray(model.levels)
        self._known: dict[Any, Any] = {}

    def column(self, predictor: int, rows: np.ndarray) -> np.ndarray:
        return self._x[predictor, rows].astype(float)

    def factor(self, predictor: int, lam: float, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The correlation between two sets of a predictor's values."""
        distance = (left[:, None] - right) ** 2
        if self._levels[predictor]:
            distance = np.minimum(distance, 1.0)
        return np.exp(-(lam**2) * distance)

    def mean(self, predictor: int, lam: float, at: np.ndarray) -> np.ndarray:
        """The factor between each of some values and the predictor's, averaged over the latter."""
        key = (predictor, lam, at.tobytes())
        if key not in self._known:
            self._known[key] = self.factor(predictor, lam, at, self._values(predictor)).mean(axis=1)
        return self._known[key]

    def grand_mean(self, predictor: int, lam: float) -> float:
        """The factor averaged over both of its arguments."""
        return float(self.mean(predictor, lam, self._values(predictor)).mean())

    def _values(self, predictor: int) -> np.ndarray:
        if predictor not in self._known:
            ordered = np.sort(self._x[predictor]).astype(float)
            self._known[predictor] = ordered[evenly_spaced(len(ordered), _MOST_VALUES)]
        return self._known[predictor]
