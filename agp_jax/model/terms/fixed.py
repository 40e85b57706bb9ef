"""The terms that have no state: the intercept, and the covariates' linear effects."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from agp_jax.model.averaging import Host, Kernel, Unmoved
from agp_jax.model.model import Model
from agp_jax.model.rows import Pairs
from agp_jax.model.state import Point
from agp_jax.model.terms.base import Given, Term

# Of a standardised covariate's coefficient, over σ²: as good as flat, or what float32 can bear.
_FLAT_VARIANCE, _WIDE_VARIANCE = 1e6, 1e3
# Where σ is fixed a wide prior would pay a term to pose as the noise, and slopes are small anyway.
_PROBIT_VARIANCE = 4.0


@dataclasses.dataclass(frozen=True)
class _Fixed(Term):
    has_fixed_shapes = True

    variance: Any  # (1,)

    def variances(self, model: Model, point: Any) -> Any:
        return self.variance

    def kernel(self, host: Host, point: Point, piece: int) -> Kernel:
        return unmoved(self, host, piece)


def unmoved(term: Term, host: Host, piece: int) -> Kernel:
    """The kernel of a piece with a fixed shape that reads no predictor."""
    return host.kept(
        (term.name, piece),
        lambda: Unmoved(host, lambda *rows: term.shape(host.model, None, piece, Pairs(*rows))),
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Level(_Fixed):
    name = "level"

    @classmethod
    def build(cls, given: Given) -> Self:
        return cls(np.array([given.prior.intercept_variance]))

    def shape(self, model: Model, point: Any, piece: Any, pairs: Pairs) -> Any:
        return pairs.present()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Covariates(_Fixed):
    name = label = "covariates"

    @classmethod
    def build(cls, given: Given) -> Self | None:
        variance = _WIDE_VARIANCE
        if given.prior.flat_covariates and not given.learns_noise:
            variance = _PROBIT_VARIANCE
        elif given.prior.flat_covariates and given.ceiling == np.inf:
            variance = _FLAT_VARIANCE
        return cls(np.array([variance])) if len(given.rows.covariates) else None

    def shape(self, model: Model, point: Any, piece: Any, pairs: Pairs) -> Any:
        return pairs.inner(lambda rows: rows.covariates)
