"""The diagonal of Σ: each row's known precision, and whether it is wild, that is, an outlier."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from agp_jax.model.arrays import Numbers, Values
from agp_jax.model.outcomes import Outcome
from agp_jax.model.prior import Prior
from agp_jax.model.prior_tables import entry, normalised, summed
from agp_jax.model.state import PointLike, Tree, with_fields

# The classes of noise variance are far apart, so that a few cover errors of any size.
_WILD_VARIANCES = (1.0, 1e2, 1e4, 1e7, 1e11)
# These multiply `wild_rate` for the wild classes. A moderate outlier is the likeliest.
_WILD_ODDS = (1.0, 0.3, 0.3, 0.3)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Noise:
    """Variances are in units of σ². Its field `wild` (n,) is each row's place in `multiples`."""

    ordinary: Any  # (n,) each row's variance unless it is wild
    multiples: Values
    log_multiples: Values
    bounded: bool = dataclasses.field(metadata={"static": True})  # whether such rows may be wild

    @classmethod
    def build(
        cls, precisions: np.ndarray, prior: Prior, has_latent: bool, dtype: DTypeLike
    ) -> "Noise":
        wild_rate, bounded = prior.wild_rate, has_latent and prior.wild_bounded
        odds = [1.0, *(wild_rate * each for each in _WILD_ODDS if wild_rate)]
        multiples = np.array(_WILD_VARIANCES[: len(odds)])
        return cls((1 / precisions).astype(dtype), multiples, normalised(np.log(odds)), bounded)

    @property
    def has_wild(self) -> bool:
        return len(self.multiples) > 1

    def may_be_wild(self, outcome: Outcome) -> Values | bool:
        """Whether a row may be an outlier: one answer for all rows, or one for each."""
        return self.bounded or outcome.exact_rows()

    def classes(self, point: PointLike) -> Array:
        """Each row's class (..., n) in a Point, a State or draws. Class 0 is ordinary."""
        return point.extras.wild

    def with_classes(self, point: Tree, classes: Values) -> Tree:
        return with_fields(point, wild=classes)

    def variances(self, point: PointLike) -> Array:
        if not self.has_wild:
            return self.ordinary
        multiples = entry(self.multiples, self.classes(point))
        return self.ordinary * multiples.astype(self.ordinary.dtype)

    def log_prior(self, point: PointLike) -> Numbers:
        """The log prior of the classes, relative to that of all rows being ordinary."""
        return summed(self.log_multiples, self.classes(point))

    def with_ordinary(self, variances: Values) -> "Noise":
        return dataclasses.replace(self, ordinary=variances)
