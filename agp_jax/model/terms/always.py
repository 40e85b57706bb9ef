"""Predictors that are in every draw. Each has a line or levels with a flat prior, and a curve."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import jax
import numpy as np

from agp_jax.model.arrays import Index, Position, Values
from agp_jax.model.averaging import Factor, Host, Kernel, Product
from agp_jax.model.linalg import array_module
from agp_jax.model.model import Model
from agp_jax.model.prior_tables import normalised
from agp_jax.model.rows import Pairs
from agp_jax.model.state import Point, PointLike
from agp_jax.model.terms.base import Given, ScaledTerm
from agp_jax.model.terms.components import KERNELS, ComponentFactor, correlation
from agp_jax.model.terms.fixed import Fixed, flat_variance

_GRID = 2.0 ** (np.arange(-4, 19) / 2)  # the curves' sd over σ, from ¼ to 512
# Matérn 5/2 at this λ follows a cycle or two. A component can add what is finer.
_LAMBDA, _ROUGHNESS = 1.5, 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lines(Fixed):
    """Its features are as those of covariates: standardised numbers, and centred indicators."""

    name = "lines"

    columns: Values  # (c,) the predictor of each feature
    levels: Values  # (c,) the level that it marks, or -1 for a number
    centres: Values
    gains: Values

    @classmethod
    def build(cls, given: Given) -> Self | None:
        pairs = [(j, k) for j in given.always for k in range(given.levels[j].astype(int)) or [-1]]
        if not pairs:
            return None
        columns, levels = np.transpose(pairs)
        unscaled = cls(np.zeros(1), columns, levels, 0.0 * levels, 1.0 + 0 * levels)
        values = unscaled.features(given.rows.x)
        sds = values.std(axis=1)
        gains = np.where((levels < 0) & (sds > 0), 1 / sds.clip(1e-30), 1.0)
        return cls(np.array([flat_variance(given)]), columns, levels, values.mean(axis=1), gains)

    def features(self, x: Values, x_train: Values | None = None) -> Values:
        return self.of_values(x[self.columns].T).T

    def of_values(self, values: Values, own: Index = slice(None)) -> Values:
        """Some of the features (..., c), from their predictors' values. A new level is average."""
        levels, centres, gains = self.levels[own], self.centres[own], self.gains[own]
        marks = (values >= 0) * ((values == levels) - centres)
        return array_module(values).where(levels < 0, (values - centres) * gains, marks)

    def shape(self, model: Model, point: PointLike, piece: Position, pairs: Pairs) -> Values:
        return pairs.inner(lambda rows: rows.features[self.name])

    def parts(self, host: Host, point: Point) -> Iterator[tuple[float, Kernel]]:
        for j in np.unique(self.columns).tolist():
            yield float(self.variance[0]), _kept(host, self.name, _Line(host, j, self))


class _Line(Factor):
    def __init__(self, host: Host, predictor: int, term: Lines) -> None:
        super().__init__(host, predictor)
        self._term, self._own = term, term.columns == predictor

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        sides = (self._term.of_values(each[..., None], self._own) for each in (left, right))
        return np.einsum("...c,...c", *sides)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curves(ScaledTerm):
    """A Gaussian process in each of those that has three or more values, at one learnt scale."""

    name = scale_field = "curves"
    has_fixed_shapes = True
    can_be_off = False

    columns: Values

    @classmethod
    def build(cls, given: Given) -> Self | None:
        numbers = (j for j in given.always if not given.levels[j])
        if not (columns := [j for j in numbers if len(np.unique(given.rows.x[j])) > 2]):
            return None
        grid = _GRID[given.ceiling >= _GRID]
        return cls(grid, normalised(-given.prior.rho_decay * np.log1p(grid)), np.array(columns))

    def first(self, model: Model) -> dict[str, Values]:
        return {self.scale_field: np.array(np.searchsorted(_GRID, 1.0))}

    def features(self, x: Values, x_train: Values | None) -> Values:
        return _LAMBDA * x[self.columns]

    def shape(self, model: Model, point: PointLike, piece: Position, pairs: Pairs) -> Values:
        sides = zip(*pairs.of(lambda rows: rows.features[self.name]), strict=True)
        kernel = KERNELS[_ROUGHNESS].tolist()
        return pairs.present() * sum(correlation([abs(a - b)], kernel) for a, b in sides)

    def parts(self, host: Host, point: Point) -> Iterator[tuple[float, Kernel]]:
        variance = float(self.variances(host.model, point)[0])
        for j in self.columns.tolist():
            factor = ComponentFactor(host, None, j, _LAMBDA, 0.0, _ROUGHNESS)
            yield variance, _kept(host, self.name, factor)


def _kept(host: Host, name: str, factor: Factor) -> Kernel:
    j = factor.predictor
    return host.kept((name, j), lambda: Product({j: factor}, selects=True))
