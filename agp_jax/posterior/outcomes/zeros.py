"""An amount that is often exactly 0, as costs and rainfall are."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from agp_jax.model.linalg import array_module, matmul
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.censored import CensoredResponse
from agp_jax.posterior.outcomes.shares import Share, share_of
from agp_jax.posterior.outcomes.transforms import normal_cdf

_TINY = 1e-300  # It is near the least float64, so it changes only a 0 that is divided by or logged.


def has_many_zeros(values: np.ndarray) -> bool:
    """Whether 0 is the least value, and far commoner than any other."""
    least_share, least_ratio, fewest_positive = 0.15, 3, 5
    distinct, counts = np.unique(values, return_counts=True)
    if distinct[0] != 0 or len(distinct) <= fewest_positive:
        return False
    return bool(counts[0] >= max(least_share * len(values), least_ratio * counts[1:].max()))


@dataclasses.dataclass(frozen=True, eq=False)
class ZerosResponse(CensoredResponse):
    """The amount is the square of the latent response where that is above 0, and else 0.

    Amounts above 0 are seldom of just that shape, so a mean is a sum of three parts, with weights
    that the training rows decide: the amount at f, what the noise adds, and the chance of any.

    Attributes:
        has_floor: Whether that chance has a weight. Formats before 4 weight the noise instead.
    """

    kind = "zeros"
    task = "regression"
    matches_total = True

    has_floor: bool = dataclasses.field(kw_only=True, default=False)

    def mean(self, mixture: Mixture) -> np.ndarray:
        return matmul(np.array(mixture.gains), self._parts(mixture))

    def _parts(self, mixture: Mixture) -> np.ndarray:
        middle, sds = self.in_units(mixture.mean()), mixture.scales / (1 - 2 / mixture.dof) ** 0.5
        chances = normal_cdf((mixture.centers + self.center / self.scale) / sds.clip(_TINY))
        parts = [middle, super().mean(mixture) - middle, matmul(chances, mixture.weights)]
        return array_module(middle).stack(parts)

    def gains(self, left_out: Mixture, rows: np.ndarray) -> tuple[float, float, float]:
        """The weights by which the means of these training rows add up to their total."""
        (middle, noise, chances), amounts = self._parts(left_out)[:, rows], self.values[rows]
        if not self.has_floor:
            gain = (amounts.sum() - middle.sum()) / max(noise.sum(), _TINY)
            return 1.0, float(np.clip(gain, 0.0, 2.0)), 0.0
        # Poisson's quasi-likelihood suits a mean of amounts whose variance grows with it.
        parts, floors = np.array([middle + noise, chances]), np.linspace(0, 1, 101)
        mixed = np.c_[1 - floors, floors] * amounts.sum() / parts.sum(axis=1).clip(_TINY)
        whole, floor = mixed[(np.log((mixed @ parts).clip(_TINY)) @ amounts).argmax()]
        return whole, whole, floor

    def shares(self, mixture: Mixture, y: np.ndarray) -> Iterator[Share]:
        chances = mixture.up_to(-self.center / self.scale)
        yield share_of("the zeros", "the rows are 0", self.values == 0, chances)
        yield from super().shares(mixture, y)

    def recorded_training(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.recorded(self.values)

    def scale_sentences(self) -> list[str]:
        return [
            f"{np.count_nonzero(self.sides):,} of the {len(self.sides):,} values are 0, which is "
            "what any value below 0 on that scale gives."
        ]
