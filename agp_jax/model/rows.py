"""Sets of rows, and the pairs of them at which a covariance is wanted."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agp_jax.model.arrays import Index, Values
from agp_jax.model.linalg import matmul
from agp_jax.model.triangle import both_ways, folded_sides


class Rows(NamedTuple):
    """m points, in NumPy or JAX. Rows come last, so that one predictor is contiguous."""

    x: Any  # (p, m) in unit range, or integer codes of categories
    covariates: Any  # (c, m) features that are always adjusted for
    groups: Any  # (g, m) levels from 1; a new level has a code below 0, and padding has 0
    present: Values  # (m,) 1, and 0 for a row of padding
    features: dict[str, Any]  # what each term has worked out from x, by the term's name
    index: Any = None  # the columns of `x` that are these rows, if not all

    @property
    def size(self) -> int:
        return len(self.present)

    def take(self, index: Index) -> "Rows":
        """Some of the rows. `x` stays whole, since it may be large."""
        parts = jax.tree.map(lambda part: part[..., index], self[1:-1])
        return Rows._make([self.x, *parts, index if self.index is None else self.index[index]])

    def columns(self, predictors: Index) -> Any:
        """(d, m) some predictors' values."""
        values = self.x[predictors]
        if self.index is None:
            return values
        if isinstance(values, np.ndarray):
            return values[..., self.index]
        # A gather along the second axis comes out column-major, which is not vectorised.
        flat = jnp.arange(len(values))[:, None] * values.shape[1] + self.index
        return values.ravel()[flat.ravel()].reshape(flat.shape)


class Pairs:
    """Each of the `left` rows with each of the `right`, as a matrix."""

    def __init__(self, left: Rows, right: Rows | None = None) -> None:
        self.left, self.right = left, left if right is None else right

    def of(self, function: Callable[[Rows], Values]) -> tuple[Any, Any]:
        """An array (..., m) for the two rows of every pair, in shapes that broadcast."""
        return self.spread(*self.sides(function))

    def sides(self, function: Callable[[Rows], Values]) -> tuple[Any, Any]:
        """The small arrays that `spread` takes."""
        here = function(self.left)
        return here, here if self.right is self.left else function(self.right)

    def inner(self, function: Callable[[Rows], Values]) -> Values:
        """Inner products of features (q, m). Only a term with fixed shapes may ask for these."""
        return matmul(function(self.left).T, function(self.right))

    def present(self) -> Values:
        here, there = self.spread(self.left.present, self.right.present)
        return here * there

    def spread(self, here: Any, there: Any) -> tuple[Any, Any]:
        return here[..., :, None], there[..., None, :]


class Diagonal(Pairs):
    """Each row with itself."""

    def inner(self, function: Callable[[Rows], Values]) -> Values:
        return (function(self.left) ** 2).sum(axis=0)

    def spread(self, here: Any, there: Any) -> tuple[Any, Any]:
        return here, there


class Folded(Pairs):
    """The upper triangle among some rows, padded to `size` and folded: see `model.triangle`."""

    def __init__(self, rows: Rows, size: int) -> None:
        super().__init__(rows)
        self._size = size

    def sides(self, function: Callable[[Rows], Values]) -> tuple[Any, Any]:
        return both_ways(function(self.left), self._size)

    def spread(self, here: Any, there: Any) -> tuple[Any, Any]:
        return folded_sides(here, there)


def predictor_blocks(n_predictors: int, n_rows: int) -> Iterator[slice]:
    """Slices of the predictors that are small enough to copy as float64, at 8 MiB each."""
    width = max(1, 2**20 // max(1, n_rows))
    return (slice(start, start + width) for start in range(0, n_predictors, width))


def scattered(n_rows: int) -> np.ndarray:
    """A fixed order of the rows, whose start no sorting or period in them biases."""
    return np.argsort((np.arange(n_rows) * (math.sqrt(5) - 1) / 2) % 1)


def spread_rows(n_rows: int, size: int) -> np.ndarray:
    """A fixed sample of at most `size` rows, in increasing order."""
    return np.arange(n_rows) if size >= n_rows else np.sort(scattered(n_rows)[:size])


def evenly_spaced(total: int, size: int) -> np.ndarray:
    """The middles of `size` equal stretches of range(total), or all of it."""
    size = min(size, total)
    return (2 * np.arange(size) + 1) * total // (2 * size)
