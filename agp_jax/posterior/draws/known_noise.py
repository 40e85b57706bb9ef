"""What the likelihood takes as known of a row's noise: its weight, and its level of one column."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agp_jax.model.arrays import Same
from agp_jax.model.linalg import array_module
from agp_jax.tables import Design, Encoder


class KnownNoise(NamedTuple):
    weight: float | None = 1.0  # of a row whose variance is σ², or None if a file does not say
    column: int | None = None
    multiples: Sequence[float] = ()  # of σ², by that column's code

    def of_levels(self, encoder: Encoder, design: Design) -> np.ndarray:
        """(m,) multiples of σ². A new level has the mean of the others'."""
        if self.column is None:
            return np.ones(design.x.shape[1])
        return self.of_codes(encoder.column(design, self.column))

    def of_codes(self, values: Same) -> Same:
        xp = array_module(values)
        codes, multiples = xp.rint(values), xp.array(self.multiples)
        is_known = (codes >= 0) & (codes < len(multiples))
        return xp.where(is_known, multiples[(codes * is_known).astype(int)], multiples.mean())

    def of_weights(self, weights: np.ndarray) -> np.ndarray:
        if self.weight is None:
            raise ValueError(
                "This fit was saved without the scale of its weights, so it cannot take those of "
                "new rows. Fit it again."
            )
        if not (np.isfinite(weights) & (weights > 0)).all():
            raise ValueError("sample_weight must be finite and above 0 for every new row.")
        return self.weight / weights
