"""The few matrix operations that everything else is built from."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from scipy.linalg.lapack import dpstrf

from agp_jax.model.arrays import Same, Values


def array_module(*trees: object) -> Any:
    """NumPy unless these hold a JAX array, so that work on the host compiles nothing."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees)) else np


def matmul(left: Same, right: Values) -> Any:
    """A product in full precision. By default a GPU rounds float32 factors to 10 bits."""
    if array_module(left, right) is np:
        return left @ right
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def own_kernel(function: Callable[..., Values], *arguments: object) -> Array:
    """A function that XLA may not fuse with its neighbours, since it is behind a branch.

    A gather or a pad that is fused into arithmetic stops it being vectorised.
    """
    traced = jax.jit(function)
    zeros = jnp.zeros_like(traced.eval_shape(*arguments))
    return lax.cond(lax.optimization_barrier(True), traced, lambda *_: zeros, *arguments)


def _looped_on_cpu(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, one batched call on an accelerator and a loop on a CPU.

    jaxlib's batched LAPACK calls wait for the thread pool that they themselves run on, so as
    many at once as there are cores wait for ever.
    """

    def loop(*matrices: Array) -> Any:
        batch = matrices[0].shape[:-2]
        flat = [matrix.reshape(-1, *matrix.shape[-2:]) for matrix in matrices]
        results = lax.map(lambda each: operation(*each), flat)
        return jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), results)

    @custom_vmap
    def call(*matrices: Array) -> Any:
        if matrices[0].ndim == 2:
            return operation(*matrices)
        return lax.platform_dependent(*matrices, cpu=loop, default=operation)

    @call.def_vmap
    def batched(size: int, is_batched: list[bool], *matrices: Array) -> tuple[Any, Any]:
        pairs = zip(matrices, is_batched, strict=True)
        results = call(*(m if has else jnp.broadcast_to(m, (size, *m.shape)) for m, has in pairs))
        return results, jax.tree.map(lambda _: True, results)

    return call


@jax.custom_jvp
@_looped_on_cpu
def lower_cholesky(matrix: Array) -> Array:
    """The factor of a symmetric matrix, of which only the upper triangle is read.

    Transposing hands LAPACK its own layout for free.
    """
    return lax.linalg.cholesky(matrix.mT, symmetrize_input=False)


@lower_cholesky.defjvp
def _cholesky_slope(matrices: tuple[Array], slopes: tuple[Array]) -> tuple[Array, Array]:
    """`custom_vmap` has no reverse mode, and JAX's own rule would make batched LAPACK calls."""
    factor, slope = lower_cholesky(*matrices), jnp.triu(slopes[0]) + jnp.triu(slopes[0], 1).T
    white = solve_forward(factor, solve_forward(factor, slope).T)
    return factor, matmul(factor, (jnp.tril(white) + jnp.tril(white, -1)) / 2)


@_looped_on_cpu
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, none below 0, and eigenvectors of a positive semi-definite matrix."""
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.maximum(values, 0), vectors


def _substitution(transposed: bool) -> Callable[[Array, Array], Array]:
    options = {"left_side": True, "lower": True, "transpose_a": transposed}
    return _looped_on_cpu(lambda *both: lax.linalg.triangular_solve(*both, **options))


_SUBSTITUTIONS = _substitution(False), _substitution(True)


def _solve(transposed: bool, factor: Array, right: Array) -> Array:
    """L⁻¹B or L⁻ᵀB. Each is the other's reverse mode."""
    return lax.custom_linear_solve(
        lambda found: matmul(factor.T if transposed else factor, found),
        right,
        lambda _, given: _SUBSTITUTIONS[transposed](factor, given),
        lambda _, given: _SUBSTITUTIONS[not transposed](factor, given),
    )


solve_forward, solve_backward = functools.partial(_solve, False), functools.partial(_solve, True)


def solve_factored(factor: Array, vector: Array) -> Array:
    """(LLᵀ)⁻¹v."""
    return solve_backward(factor, solve_forward(factor, vector[:, None]))[:, 0]


def inverse_root(matrix: Array) -> Array:
    """L⁻¹, where LLᵀ is the matrix."""
    return inverse_of_factor(lower_cholesky(matrix))


def inverse_of_factor(factor: Array) -> Array:
    """L⁻¹. A large one is taken by halves, in a third of the work of one solve."""
    n, half = len(factor), len(factor) // 2
    if n < 600:  # below this size, halving saves less than its extra calls cost
        return solve_forward(factor, jnp.eye(n, dtype=factor.dtype))
    top, bottom = factor[:half, :half], factor[half:, half:]
    corner = -solve_forward(bottom, solve_backward(top, factor[half:, :half].T).T)
    upper = jnp.pad(inverse_of_factor(top), ((0, 0), (0, n - half)))
    return jnp.concatenate([upper, jnp.hstack([corner, inverse_of_factor(bottom)])])


def semidefinite_root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(rank, m) R with RᵀR the matrix, and the columns in which R is triangular, in NumPy.

    A smooth f has a singular covariance, so this pivots.
    """
    factor, pivots, rank, _ = dpstrf(matrix, tol=1e-10 * max(matrix.diagonal().max(), 0.0))
    return np.triu(factor[:rank])[:, np.argsort(pivots)], pivots[:rank] - 1
