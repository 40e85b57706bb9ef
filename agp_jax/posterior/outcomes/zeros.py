"""An amount that is often exactly 0, as costs and rainfall are."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.censored import CensoredResponse
from agp_jax.posterior.outcomes.shares import Share, share_of

_LEAST_SHARE, _LEAST_EXCESS, _FEWEST_POSITIVE = 0.15, 3, 5


def has_many_zeros(values: np.ndarray) -> bool:
    """Whether 0 is the least value, and far commoner than any other."""
    distinct, counts = np.unique(values, return_counts=True)
    if distinct[0] != 0 or len(distinct) <= _FEWEST_POSITIVE:
        return False
    return bool(counts[0] >= max(_LEAST_SHARE * len(values), _LEAST_EXCESS * counts[1:].max()))


@dataclasses.dataclass(frozen=True, eq=False)
class ZerosResponse(CensoredResponse):
    """The amount is the square of the latent response where that is above 0, and else 0.

    Amounts above 0 are seldom of just that shape, which would bias what the noise adds to a mean.
    """

    kind = "zeros"
    task = "regression"
    matches_total = True

    def mean(self, mixture: Mixture) -> np.ndarray:
        middle = self.in_units(mixture.mean())
        return middle + mixture.gain * (super().mean(mixture) - middle)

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
