"""A numeric response with detection limits or ceilings."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy.special import log_ndtr

from agp_jax.model.outcomes import Censored, Outcome
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.continuous import ContinuousResponse
from agp_jax.posterior.outcomes.shares import Share, shares_by_quantile
from agp_jax.posterior.outcomes.transforms import TRANSFORMS


@dataclasses.dataclass(frozen=True, eq=False)
class CensoredResponse(ContinuousResponse):
    """Predictions are of the true value, which may lie beyond any limit."""

    kind = "censored"
    task = "censored regression"
    row_fields = ("values", "sides")

    values: np.ndarray = dataclasses.field(kw_only=True)  # as they were recorded
    sides: np.ndarray = dataclasses.field(kw_only=True)  # -1 at most, 0 exactly, 1 at least

    @property
    def outcome(self) -> Outcome:
        return Censored(self._limits(), self.sides)

    def _limits(self) -> np.ndarray:
        values = TRANSFORMS[self.transform].forward(self.values) if self.transform else self.values
        return (values - self.center) / self.scale

    def first_latent(self) -> np.ndarray:
        """A censored row starts at the mean of a standard normal beyond its limit."""
        limits = self._limits()
        log_hazard = -(limits**2 + np.log(2 * np.pi)) / 2 - log_ndtr(-self.sides * limits)
        return np.where(self.sides == 0, limits, self.sides * np.exp(log_hazard))

    def shares(self, mixture: Mixture, y: np.ndarray) -> Iterator[Share]:
        chances = mixture.up_to(self._limits()[:, None])
        below, up_to = np.where(self.sides < 0, 0, chances), np.where(self.sides > 0, 1, chances)
        return shares_by_quantile(below, up_to)

    def observed(self, y: np.ndarray) -> np.ndarray:
        return self.values

    def recorded_training(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.values, self.sides

    def scale_sentences(self) -> list[str]:
        return [f"{np.count_nonzero(self.sides):,} of the {len(self.sides):,} rows are censored."]
