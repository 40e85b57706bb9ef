"""The terms that have no state: the intercept, and the covariates' linear effects."""

import dataclasses
from typing import Self

import jax
import numpy as np

from agp_jax.model.arrays import Position, Values
from agp_jax.model.averaging import Host, Kernel, Unmoved
from agp_jax.model.model import Model
from agp_jax.model.rows import Pairs
from agp_jax.model.state import Point, PointLike
from agp_jax.model.terms.base import Given, Term


@dataclasses.dataclass(frozen=True)
class Fixed(Term):
    has_fixed_shapes = True

    variance: Values  # (1,)

    def variances(self, model: Model, point: PointLike) -> Values:
        return self.variance

    def kernel(self, host: Host, point: Point, piece: int) -> Kernel:
        return unmoved(self, host, point, piece)


def flat_variance(given: Given) -> float:
    """The prior variance of a standardised feature's coefficient, if it is always in."""
    if given.prior.flat_covariates and not given.learns_noise:
        # Where σ is fixed, a wide prior would reward a term for imitating the noise, and slopes
        # are small anyway.
        return 4.0
    is_flat = given.prior.flat_covariates and given.ceiling == np.inf
    return 1e6 if is_flat else 1e3  # over σ²: as good as flat, or what float32 can bear


def unmoved(term: Term, host: Host, point: Point, piece: int) -> Kernel:
    """The kernel of a piece with a fixed shape that reads no predictor."""
    return host.kept(
        (term.name, piece),
        lambda: Unmoved(
            host, lambda *rows: np.asarray(term.shape(host.model, point, piece, Pairs(*rows)))
        ),
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Level(Fixed):
    name = "level"

    @classmethod
    def build(cls, given: Given) -> Self:
        return cls(np.array([given.prior.intercept_variance]))

    def shape(self, model: Model, point: PointLike, piece: Position, pairs: Pairs) -> Values:
        return pairs.present()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Covariates(Fixed):
    name = label = "covariates"

    @classmethod
    def build(cls, given: Given) -> Self | None:
        return cls(np.array([flat_variance(given)])) if len(given.rows.covariates) else None

    def shape(self, model: Model, point: PointLike, piece: Position, pairs: Pairs) -> Values:
        return pairs.inner(lambda rows: rows.covariates)
