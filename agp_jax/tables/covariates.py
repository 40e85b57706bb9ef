"""Linear features for the columns that are always adjusted for."""

from typing import NamedTuple

import numpy as np


class Covariate(NamedTuple):
    position: int
    center: list[float]  # the mean of a number, or the share of each level
    scale: float

    @classmethod
    def fit(cls, position: int, encoded: np.ndarray, n_levels: int) -> "Covariate":
        if n_levels:
            return cls(position, (np.bincount(encoded.astype(int)) / len(encoded)).tolist(), 1.0)
        return cls(position, [float(encoded.mean())], float(encoded.std(ddof=1)))

    def features(self, encoded: np.ndarray) -> np.ndarray:
        """A (features, rows) array. No level is dropped, so that none is a special baseline."""
        center = np.array(self.center)[:, None]
        if len(center) == 1:
            return (encoded - center) / self.scale
        indicators = encoded == np.arange(len(center))[:, None]
        return np.where(encoded < 0, 0.0, indicators - center)  # an unseen level is average
