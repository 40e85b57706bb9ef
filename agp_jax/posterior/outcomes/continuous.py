"""A numeric response."""

import dataclasses

import numpy as np
import pandas as pd

from agp_jax.model.outcomes import Continuous, Outcome
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.base import Response


@dataclasses.dataclass(frozen=True, eq=False)
class ContinuousResponse(Response):
    kind = "continuous"
    task = "regression"

    @property
    def outcome(self) -> Outcome:
        return Continuous()

    def observed(self, y: np.ndarray) -> np.ndarray:
        return self.in_units(y)

    def report(self, mixture: Mixture, level: float) -> pd.DataFrame:
        table = super().report(mixture, level)
        table.insert(1, "sd", self.sd(mixture))
        return table
