import jax.numpy as jnp
import numpy as np
import pytest

from agp_jax.model.linalg import lower_cholesky
from agp_jax.model.triangle import both_ways, folded, folded_sides, upper_triangle


@pytest.mark.parametrize("size", [2, 8, 24])
def test_a_fold_keeps_the_upper_triangle(size):
    matrix = np.arange(size * size).reshape(size, size)
    fold = folded(matrix)
    assert fold.shape == (size // 2 + 1, size)
    np.testing.assert_array_equal(np.triu(upper_triangle(fold)), np.triu(matrix))


def test_differences_are_those_of_the_whole_matrix():
    values = np.random.default_rng(0).integers(100, size=16)
    whole = values[:, None] - values
    rows, columns = folded_sides(*both_ways(jnp.asarray(values), 16))
    np.testing.assert_array_equal(rows - columns, folded(whole))


def test_a_factor_ignores_what_is_below_the_diagonal():
    root = np.random.default_rng(0).normal(size=(8, 8))
    matrix = root @ root.T + np.eye(8)
    unfolded = upper_triangle(folded(matrix))
    assert not np.allclose(unfolded, matrix)
    np.testing.assert_allclose(lower_cholesky(unfolded), np.linalg.cholesky(matrix), atol=1e-4)
