"""A symmetric matrix of even size m, folded into m/2 + 1 rows, which halves the work on it.

Row r holds the matrix's row r from the diagonal on. Before that, it holds the same part of row
m - r, backwards. Sums and multiples of folded matrices are those of the matrices.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def _is_forwards(size: int, xp: Any = jnp) -> Any:
    return xp.arange(size) >= xp.arange(size // 2 + 1)[:, None]


def _backwards_rows(values: Any, xp: Any = jnp) -> Any:
    """Entry r is entry m - r. Entry 0 is never read."""
    return xp.concatenate([values[-1:], values[: len(values) // 2 - 1 : -1]])


def folded(matrix: Any) -> Any:
    """Of a JAX array or, without a call to JAX, of a NumPy one."""
    xp, size = np if isinstance(matrix, np.ndarray) else jnp, len(matrix)
    backwards = _backwards_rows(matrix, xp)[:, ::-1]
    return xp.where(_is_forwards(size, xp), matrix[: size // 2 + 1], backwards)


def folded_differences(values: Array) -> Array:
    """The fold of `values[:, None] - values`, without making that matrix."""
    size = len(values)
    forwards = values[: size // 2 + 1, None] - values
    return jnp.where(_is_forwards(size), forwards, _backwards_rows(values)[:, None] - values[::-1])


def folded_columns(size: int) -> Array:
    """The matrix's column at each place of a fold. Its row is never later than that."""
    columns = jnp.arange(size, dtype=jnp.int32)
    return jnp.where(_is_forwards(size), columns, size - 1 - columns)


def upper_triangle(fold: Array) -> Array:
    """The matrix, right on and above its diagonal, which is all that `lower_cholesky` reads."""
    return jnp.concatenate([fold[:-1], fold[:0:-1, ::-1]])
