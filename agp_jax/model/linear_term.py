"""Features for the dense linear term ρ₀² ZZᵀ/p, built a block of predictors at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_BLOCK_CELLS = 2**20
_EIGENVALUE_FLOOR = 1e-12


class LinearBasis(NamedTuple):
    """Z is x standardised. Features are Z's coordinates in the span of some training rows."""

    center: np.ndarray  # (p,)
    gain: np.ndarray  # (p,) 1 / (sd √p), and 0 for a predictor outside the term
    rows: np.ndarray  # (b,) the training rows that span the features
    projection: np.ndarray  # (q, b) from inner products with those rows to features


def predictor_blocks(n_predictors: int, n_rows: int) -> Iterator[slice]:
    """Slices of the predictors that are small enough to copy as float64."""
    width = max(1, _BLOCK_CELLS // max(1, n_rows))
    return (slice(start, start + width) for start in range(0, n_predictors, width))


def fit_linear_basis(x: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> LinearBasis:
    """A basis for `x` (p, n), whose predictors share the term's variance by `weights`."""
    center, sd = np.zeros(len(x)), np.zeros(len(x))
    for block in predictor_blocks(*x.shape):
        values = x[block].astype(np.float64)
        center[block], sd[block] = values.mean(axis=1), values.std(axis=1)
    weights = np.where(sd > 0, weights, 0.0)
    gain = np.sqrt(weights / (weights.sum() or 1.0)) / np.where(sd > 0, sd, 1.0)
    basis = LinearBasis(center, gain, rows, np.eye(len(rows)))
    spanning = x if len(rows) == x.shape[1] else x[:, rows]
    values, vectors = np.linalg.eigh(linear_features(basis, x, spanning)[0])
    size = min(len(rows), len(x))
    values, vectors = values[-size:], vectors[:, -size:]
    kept = values > _EIGENVALUE_FLOOR * values[-1]
    return basis._replace(projection=(vectors * kept / np.sqrt(np.where(kept, values, 1.0))).T)


def linear_features(
    basis: LinearBasis, x_train: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Features (q, m) of the points `x` (p, m), and the variance (m,) that they miss."""
    m = x.shape[1]
    inner, norms = np.zeros((len(basis.rows), m)), np.zeros(m)
    if len(basis.rows) == 0:
        return inner, norms
    for block in predictor_blocks(len(x), max(m, len(basis.rows))):
        center, gain = basis.center[block, None], basis.gain[block, None]
        z = (x[block] - center) * gain
        inner += ((x_train[block][:, basis.rows] - center) * gain).T @ z
        norms += np.einsum("pm,pm->m", z, z)
    features = basis.projection @ inner
    return features, np.maximum(norms - (features**2).sum(axis=0), 0.0)


def no_linear_basis(n_predictors: int) -> LinearBasis:
    """The basis of a model without the term."""
    zeros = np.zeros(n_predictors)
    return LinearBasis(zeros, zeros, np.zeros(0, int), np.zeros((0, 0)))
