"""A symmetric matrix of even size m, folded into m/2 + 1 rows, which halves the work on it.

Row r holds the matrix's row r from the diagonal on. Before that, it holds the same part of row
m - r, backwards. Sums and multiples of folded matrices are those of the matrices.
"""

import jax.numpy as jnp
from jax import Array

from agp_jax.model.arrays import Values


def _is_forwards(size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32) >= jnp.arange(size // 2 + 1, dtype=jnp.int32)[:, None]


def folded(matrices: Array) -> Array:
    """The folds of matrices (..., m, m)."""
    half = matrices.shape[-1] // 2 + 1
    backwards = jnp.roll(matrices[..., ::-1, ::-1], 1, axis=-2)[..., :half, :]
    return jnp.where(_is_forwards(matrices.shape[-1]), matrices[..., :half, :], backwards)


def both_ways(values: Values, size: int) -> tuple[Array, Array]:
    """Values (..., n) padded with zeros to size + 1, and the same backwards."""
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, size + 1 - values.shape[-1])])
    return padded, padded[..., ::-1]


def folded_sides(forth: Array, back: Array) -> tuple[Array, Array]:
    """The values of `both_ways` at the row and at the column of each place of a fold."""
    size = forth.shape[-1] - 1
    half = size // 2 + 1
    return (
        jnp.where(_is_forwards(size), forth[..., :half, None], back[..., :half, None]),
        jnp.where(_is_forwards(size), forth[..., None, :size], back[..., None, 1:]),
    )


def upper_triangle(fold: Array) -> Array:
    """The matrix, right on and above its diagonal, which is all that `lower_cholesky` reads."""
    return jnp.concatenate([fold[:-1], fold[:0:-1, ::-1]])
