"""Covariances of f with some predictors moved, averaged over or centred, in NumPy.

Effects, importance and shares of variance are all linear in f, and so follow from these. A
predictor is averaged by itself over its training values, which for a product over predictors has
a closed form.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from agp_jax.model.arrays import Index, Values
from agp_jax.model.memory import Memory
from agp_jax.model.model import Model
from agp_jax.model.rows import Rows, evenly_spaced, spread_rows

Kept = TypeVar("Kept")

# With more rows than this, evenly spaced order statistics stand for a predictor's values.
_MOST_VALUES = 512


@dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """m linear functionals of f.

    Attributes:
        rows: Where the predictors stand. With None, each is averaged over.
        values: Predictors that stand at these values (m,) instead.
        centred: Predictors whose average is taken away.
        weights: (m, rows). With these, each functional is a weighted sum over all the rows.
        is_support: Whether the rows are anchors that a fit is conditioned on.
    """

    rows: Rows | None = None
    values: Mapping[int, np.ndarray] = dataclasses.field(default_factory=dict)
    centred: Collection[int] = ()
    weights: np.ndarray | None = None
    is_support: bool = False

    @property
    def changed(self) -> set[int]:
        return {*self.values, *self.centred}

    def at(self, predictor: int) -> np.ndarray | None:
        if predictor in self.values:
            return self.values[predictor]
        return None if self.rows is None else self.rows.columns(predictor).astype(float)


class Host:
    """A model in NumPy, with a cache, since draws share a few predictors and short grids."""

    def __init__(self, model: Model) -> None:
        def widened(leaf: Values) -> np.ndarray:
            is_narrow = leaf.dtype == np.float32 and leaf is not model.rows.x
            return np.asarray(leaf, float if is_narrow else None)

        self.model: Any = jax.tree.map(widened, model)
        self._kept: dict[Hashable, Any] = {}
        self.matrix = Memory(most_bytes=2**26)

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """The result of `make`, cached for good under `key`. It should be small."""
        if key not in self._kept:
            self._kept.setdefault(key, make())
        return self._kept[key]

    def spread(self, size: int) -> Rows:
        """At most so many of the training rows. Their `index` says which."""
        return self.rows(spread_rows(self.model.n_rows, size))

    def rows(self, index: np.ndarray) -> Rows:
        """Some training rows, as one object however often they are asked for."""
        return self.kept(("rows", index.tobytes()), lambda: self.model.rows.take(index))

    def values(self, predictor: int) -> np.ndarray:
        """The values that a predictor is averaged over."""
        x = self.model.rows.x[predictor]
        order = evenly_spaced(len(x), _MOST_VALUES)
        return self.kept(("values", predictor), lambda: np.sort(x).astype(float)[order])


class Kernel(abc.ABC):
    """One piece of a term at a variance of 1. Draws that share the piece share the object.

    Attributes:
        predictors: Those that it reads.
        selects: Whether they count as included.
    """

    predictors: Collection[int] = ()
    selects = False

    def between(self, left: Points, right: Points, paired: bool = False) -> np.ndarray:
        """(m, m') covariances, or with `paired` those (m,) of each with its own. May broadcast.

        Only points that have no rows can be paired.
        """
        if not all(j in self.predictors for j in (*left.centred, *right.centred)):
            return np.zeros(1 if paired else (1, 1))
        changed = sorted(j for j in left.changed | right.changed if j in self.predictors)
        return self._between(left, right, changed, paired)

    @abc.abstractmethod
    def _between(
        self, left: Points, right: Points, changed: list[int], paired: bool
    ) -> np.ndarray: ...

    def sums(self, points: Points, support: Points, loads: np.ndarray) -> np.ndarray:
        """(draws, m, rows) Σ load · covariance with the support, at each row for each value."""
        size = len(next(iter(points.values.values())))
        each = ({j: at[s : s + 1] for j, at in points.values.items()} for s in range(size))
        found = (self.between(Points(points.rows, values), support) for values in each)
        return np.stack([loads @ matrix.T for matrix in found], axis=1)

    def slopes(self, predictors: Index, support: Rows) -> tuple[np.ndarray, np.ndarray] | None:
        """If it is Σ β_j gain_j x_j with each β of variance 1: the gains, and cov(β, support)."""
        return None


def weighted(
    matrix: np.ndarray | float, left: Points, right: Points, paired: bool = False
) -> np.ndarray:
    """A matrix between the points' rows, as one between the points."""
    matrix = np.atleast_2d(matrix)
    if left.weights is not None:
        matrix = _summed(left.weights, matrix)
    if right.weights is not None:
        matrix = _summed(right.weights, matrix.T).T
    return matrix[0] if paired else matrix


def kept_if_weighted(
    host: Host, key: Hashable, left: Points, right: Points, make: Callable[[], np.ndarray]
) -> np.ndarray:
    """A matrix between the points' rows. Each draw may come back for it with its own weights."""
    if left.weights is None:
        return make()
    return host.matrix((key, *left.values), left.rows, right.rows, make)


def _summed(weights: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return weights.sum(axis=1, keepdims=True) * matrix if len(matrix) == 1 else weights @ matrix


class Factor(abc.ABC):
    """One predictor's part of a product."""

    def __init__(self, host: Host, predictor: int) -> None:
        self.host, self.predictor = host, predictor

    @abc.abstractmethod
    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The correlation between two sets of values, which broadcast."""

    @property
    def averaged_over(self) -> np.ndarray:
        return self.host.values(self.predictor)

    def mean(self, at: np.ndarray | None) -> Any:
        """The factor averaged over one side, and with None over both."""
        if at is None:
            return self._grand
        values = self.averaged_over
        return self.host.matrix(
            (self, at.tobytes()), None, None, lambda: self.correlation(at[:, None], values).mean(1)
        )

    @functools.cached_property
    def _grand(self) -> float:
        return float(self.mean(self.averaged_over).mean())

    def between(self, left: Points, right: Points, paired: bool = False) -> np.ndarray:
        j = self.predictor
        here, there = left.at(j), right.at(j)

        def upright(values: np.ndarray) -> np.ndarray:
            return values if paired else np.reshape(values, (-1, 1))

        if here is None or there is None:
            whole = self.mean(there) if here is None else upright(self.mean(here))
        elif paired:
            whole = self.correlation(here, there)
        else:
            sides = left.values.get(j, left.rows), right.values.get(j, right.rows)
            whole = self.matrix(*sides, lambda: self._outer(here, there))
        if j in left.centred:
            whole = whole - self.mean(there)
        if j in right.centred:
            whole = whole - (upright(self.mean(here)) - (j in left.centred) * self.mean(None))
        return whole

    def matrix(self, left: object, right: object, make: Callable[[], np.ndarray]) -> np.ndarray:
        return self.host.matrix(self, left, right, make)

    def _outer(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(left, return_inverse=True)
        if 2 * len(distinct) > len(left):
            return self.correlation(left[:, None], right)
        return self.correlation(distinct[:, None], right)[places]


class Product(Kernel):
    """A product over predictors."""

    def __init__(self, factors: Mapping[int, Factor], selects: bool = False) -> None:
        self.factors, self.predictors, self.selects = factors, factors.keys(), selects

    def _between(self, left: Points, right: Points, changed: list[int], paired: bool) -> np.ndarray:
        rest = weighted(self.rest(left, right, changed), left, right, paired)
        moved = (self.factors[j].between(left, right, paired) for j in changed)
        return math.prod(moved, start=rest)

    def sums(self, points: Points, support: Points, loads: np.ndarray) -> np.ndarray:
        changed = sorted(points.values.keys() & self.predictors)
        moved = math.prod(self.factors[j].between(points, support) for j in changed)
        scaled, rest = moved * loads[:, None], self.rest(points, support, changed)
        return scaled @ rest.T if np.ndim(rest) else scaled.sum(axis=2, keepdims=True)

    def rest(self, left: Points, right: Points, changed: list[int]) -> Any:
        """The product of the other factors, between the points' rows."""
        sides = Points(left.rows), Points(right.rows)
        others = [each.between(*sides) for j, each in self.factors.items() if j not in changed]
        return functools.reduce(np.multiply, others) if others else 1.0


class Unmoved(Kernel):
    """A kernel that reads no predictor."""

    def __init__(self, host: Host, of_rows: Callable[[Rows, Rows], np.ndarray]) -> None:
        self._host, self._of_rows = host, of_rows

    def _between(self, left: Points, right: Points, changed: list[int], paired: bool) -> np.ndarray:
        def make() -> np.ndarray:
            some = self._host.spread(_MOST_VALUES)
            matrix = self._of_rows(left.rows or some, right.rows or some)
            axes = tuple(axis for axis, side in enumerate((left, right)) if side.rows is None)
            return matrix.mean(axis=axes, keepdims=True)

        return weighted(self._host.matrix(self, left.rows, right.rows, make), left, right, paired)
