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

    def expected(self, mixture: Mixture, level: float) -> pd.DataFrame:
        lower, upper = self.interval(mixture, level).T
        return pd.DataFrame({"predicted": self.mean(mixture), "lower": lower, "upper": upper})

    def report(self, mixture: Mixture, level: float) -> pd.DataFrame:
        table = self.expected(mixture, level).rename(columns={"predicted": "mean"})
        table.insert(1, "sd", self.sd(mixture))
        return table
