"""Pieces of a covariance among fixed rows, as functions of log scales, with their derivatives.

Matrices are in NumPy, and only their upper triangles are read. Each piece reads its own `places`
of one vector of logs.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas

from agp_jax.model.terms.components import log_slopes, product_of_factors

# So many gaps stay in a core's cache, where NumPy's many passes over them are cheap.
_BLOCK_CELLS = 2**17


class Derivatives(NamedTuple):
    """What Newton's method needs of each log scale θ of a piece K."""

    traces: np.ndarray  # (k,) ½ tr(Σ⁻¹ ∂K/∂θ)
    pulls: np.ndarray  # (n, k) ∂K/∂θ Σ⁻¹y


class Piece(Protocol):
    @property
    def places(self) -> np.ndarray: ...

    def matrix(self, logs: np.ndarray) -> np.ndarray: ...

    def derivatives(
        self, logs: np.ndarray, matrix: np.ndarray, half: np.ndarray, solved: np.ndarray
    ) -> Derivatives:
        """`half` is the upper triangle of Σ⁻¹ with its diagonal halved, and `solved` is Σ⁻¹y."""


def _in_variance(matrix: np.ndarray, half: np.ndarray, solved: np.ndarray) -> Derivatives:
    pull = blas.dsymv(1.0, matrix.T, solved, lower=1)
    return Derivatives(np.array([np.vdot(matrix, half)]), pull[:, None])


class Scaled(NamedTuple):
    """A fixed shape. Its one log is that of its variance."""

    places: np.ndarray
    shape: np.ndarray

    def matrix(self, logs: np.ndarray) -> np.ndarray:
        return np.exp(logs[self.places[0]]) * self.shape

    def derivatives(
        self, logs: np.ndarray, matrix: np.ndarray, half: np.ndarray, solved: np.ndarray
    ) -> Derivatives:
        return _in_variance(matrix, half, solved)


class Exponential(NamedTuple):
    """exp(b - Σ e^c_j · gap_j), whose logs are b and the c. It suits wide, short tables."""

    places: np.ndarray
    gaps: np.ndarray  # (n, q, n)

    def matrix(self, logs: np.ndarray) -> np.ndarray:
        own = logs[self.places]
        return np.exp(own[0] - (np.exp(own[1:]).astype(self.gaps.dtype) @ self.gaps).astype(float))

    def derivatives(
        self, logs: np.ndarray, matrix: np.ndarray, half: np.ndarray, solved: np.ndarray
    ) -> Derivatives:
        weights = np.stack([matrix * half, matrix * solved], axis=2, dtype=self.gaps.dtype)
        sums = (self.gaps @ weights) * -np.exp(logs[self.places[1:], None])
        first = _in_variance(matrix, half, solved)
        traces = np.append(first.traces, sums[..., 0].sum(axis=0))
        return Derivatives(traces, np.hstack([first.pulls, sums[..., 1]]))


def dropping(matrix: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """The matrix of an `Exponential` without the predictors that put its rows so far apart."""
    return matrix * np.exp(np.minimum(apart, 700.0), dtype=float)  # which float64 can hold


class Component(NamedTuple):
    """A component of the model, with continuous scales.

    Its logs are those of ρ² and of each λ, and then the share of the ranks in each warp.
    """

    places: np.ndarray
    values: np.ndarray  # (d, n)
    bends: np.ndarray  # (b, n) what a whole warp adds to each of the first b predictors
    is_category: np.ndarray  # (d,)
    roughness: int

    def matrix(self, logs: np.ndarray) -> np.ndarray:
        matrix = np.zeros((self.values.shape[1],) * 2)
        for rows, gaps in self._blocks(logs, float):
            shape = product_of_factors(np.abs(gaps, out=gaps), self.roughness)
            matrix[rows, rows.start :] = np.exp(logs[self.places[0]]) * shape
        return matrix

    def derivatives(
        self, logs: np.ndarray, matrix: np.ndarray, half: np.ndarray, solved: np.ndarray
    ) -> Derivatives:
        """They only steer the steps, so float32 will do."""
        first, (b, n) = _in_variance(matrix, half, solved), self.bends.shape
        lambdas = np.exp(logs[self.places[1 : 1 + b], None])
        bends, solved = (np.asarray(each, np.float32) for each in (lambdas * self.bends, solved))
        traces, pulls = np.zeros(len(self.places) - 1), np.zeros((len(self.places) - 1, n))
        for rows, gaps in self._blocks(logs, np.float32):
            block = np.s_[rows, rows.start :]
            slopes, changes = (
                log_slopes(gaps, self.roughness),
                np.empty((len(traces), *gaps.shape[1:]), "f"),
            )
            slopes *= matrix[block].astype(np.float32)
            np.multiply(slopes, gaps, out=changes[: len(gaps)])
            np.subtract(
                bends[:, rows, None], bends[:, None, rows.start :], out=changes[len(gaps) :]
            )
            changes[len(gaps) :] *= slopes[:b]
            traces += changes.reshape(len(traces), -1) @ half[block].astype(np.float32).ravel()
            pulls[:, rows] += changes @ solved[rows.start :]
            pulls[:, rows.stop :] += solved[rows] @ changes[:, :, rows.stop - rows.start :]
        return Derivatives(np.append(first.traces, traces), np.hstack([first.pulls, pulls.T]))

    def _blocks(self, logs: np.ndarray, dtype: type) -> Iterator[tuple[slice, np.ndarray]]:
        """Some rows, and their signed gaps (d, rows, columns) to themselves and all later rows."""
        (d, n), own = self.values.shape, logs[self.places]
        lambdas, values = np.exp(own[1 : 1 + d, None]), self.values.copy()
        values[: len(self.bends)] += own[1 + d :, None] * self.bends
        values, start = (lambdas * values).astype(dtype), 0
        while start < n:
            rows = slice(start, min(n, start + max(1, _BLOCK_CELLS // (d * (n - start)))))
            gaps, start = values[:, rows, None] - values[:, None, start:], rows.stop
            for slot in np.flatnonzero(self.is_category):  # all levels are equally far apart
                np.clip(gaps[slot], -lambdas[slot, 0], lambdas[slot, 0], out=gaps[slot])
            yield rows, gaps
