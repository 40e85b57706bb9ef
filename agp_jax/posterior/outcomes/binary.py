"""A response of two labels."""

import dataclasses
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from agp_jax.model.outcomes import Binary, Outcome
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.labels import LabelledResponse
from agp_jax.tables.kinds import ColumnLike


@dataclasses.dataclass(frozen=True, eq=False)
class BinaryResponse(LabelledResponse):
    kind = "binary"
    task = "classification"

    @property
    def outcome(self) -> Outcome:
        return Binary()

    def codes(self, y: np.ndarray) -> np.ndarray:
        return (y > 0).astype(int)

    def strata(self, y: np.ndarray) -> np.ndarray:
        """A rare label says most, and having more of it changes little but the intercept."""
        return self.codes(y)

    def _unweighted(self, mixture: Mixture) -> np.ndarray:
        second = mixture.above_zero()
        return np.column_stack([1 - second, second])

    def probability(self, mixture: Mixture) -> np.ndarray:
        return self.probabilities(mixture)[:, 1]

    def chance(
        self, time: float | None, at_least: Hashable
    ) -> tuple[str, Callable[..., np.ndarray]]:
        super().chance(time, at_least)
        name = f"the chance of {self.event_in_words}"
        return name, lambda f, *_: self.upper_chance(1, f, np.zeros((1, 1)))

    def expected(self, mixture: Mixture, level: float) -> pd.DataFrame:
        return pd.DataFrame({"probability": self.probability(mixture)})

    def plotted(self, observed: ColumnLike) -> np.ndarray:
        return (np.ravel(observed) == self.event).astype(float)

    @property
    def event(self) -> Hashable:
        return self.classes[1]

    def scale_sentences(self) -> list[str]:
        scale = f"Effects and shares are on the probit scale of {str(self.event)!r}."
        return [scale, *self.labels.weight_sentences()]
