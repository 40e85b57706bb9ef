"""The exact likelihood, by Cholesky factors of the whole n × n covariance."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agp_jax.model import covariance as cov
from agp_jax.model.arrays import Values
from agp_jax.model.likelihood import (
    Conditional,
    Gaussian,
    Likelihood,
    Rescaler,
    Solution,
    Workspace,
)
from agp_jax.model.linalg import inverse_root, lower_cholesky, matmul, solve_backward
from agp_jax.model.model import Model
from agp_jax.model.rows import Folded, Pairs
from agp_jax.model.state import Point, PointLike, put, select
from agp_jax.model.terms.base import Term
from agp_jax.model.triangle import folded, upper_triangle


class _Sum(NamedTuple):
    matrix: Array  # the terms' covariance, padded and folded
    fixed: Array  # the variances in it of the fixed shapes
    varying: dict[str, Array]  # and of each other term's pieces


@dataclasses.dataclass(frozen=True, kw_only=True)
class DenseLikelihood(Likelihood):
    """The exact likelihood: O(n³) time and O(n²) memory a score."""

    def primed(self, model: Model, state: PointLike) -> Model:
        if model.shapes is not None:
            return model
        shapes = jnp.stack(cov.fixed_shapes(model, state, Pairs(model.rows))).astype(model.y.dtype)
        shapes = folded(jnp.pad(shapes, [(0, 0), *[(0, _padding(model.n_rows))] * 2]))
        return dataclasses.replace(model, shapes=shapes)

    def blank(self, model: Model, state: PointLike, response: Array | None = None) -> Workspace:
        workspace, dtype = super().blank(model, state, response), model.y.dtype
        point, shapes = workspace.point, self.primed(model, state).shapes
        varying = {
            term.name: jnp.zeros(len(term.variances(model, point)), dtype)
            for term in model.terms
            if not term.has_fixed_shapes
        }
        cache = _Sum(jnp.zeros_like(shapes[0]), jnp.zeros(len(shapes), dtype), varying)
        return workspace._replace(cache=cache, shapes=shapes)

    def revise(self, model: Model, workspace: Workspace, point: Point) -> Workspace:
        old, cache, dtype = workspace.point, workspace.cache, model.y.dtype
        # In float32, taking a large piece away would leave rounding as large as the noise.
        afresh = dtype != jnp.float64 or self.batch_size > 1 or self.reversible
        cache = jax.tree.map(jnp.zeros_like, cache) if afresh else cache
        fixed, pairs = cov.fixed_variances(model, point), Folded(model.rows, cache.matrix.shape[1])
        weights = cov.difference(fixed, cache.fixed)
        matrix = cov.add_pieces(model, cache.matrix, weights, lambda piece: workspace.shapes[piece])
        varying = {}
        for name, before in cache.varying.items():
            term, count = model.term(name), len(before)
            varying[name] = weights = term.variances(model, point).astype(dtype)
            if not afresh:
                weights = cov.changes(model, term, old, before, point).ravel()

            def shape(place: Array, term: Term = term, count: int = count) -> Values:
                source = point if afresh else select(place < count, old, point)
                return term.shape(model, source, place % count, pairs).astype(dtype)

            matrix = cov.add_pieces(model, matrix, weights, shape)
        return workspace._replace(point=point, cache=_Sum(matrix, fixed, varying))

    def keep(
        self, model: Model, workspace: Workspace, point: Point, reach: int | None = None
    ) -> Workspace:
        term, dtype, cache = model.components, model.y.dtype, workspace.cache
        pairs, weights = Folded(model.rows, cache.matrix.shape[1]), term.variances(model, point)
        shapes = jax.vmap(lambda piece: term.shape(model, point, piece, pairs).astype(dtype))
        if reach is None or reach >= len(weights):
            kept = shapes(jnp.arange(len(weights)))
            matrix = _weighted(weights, kept)
        else:
            kept, same = workspace.kept, term.same_shapes(model, workspace.point, point)
            pieces = jnp.argsort(same)[:reach]
            fresh, is_fresh = shapes(pieces), jnp.arange(len(weights))[:, None] == pieces
            # A candidate reads only this sum, so XLA drops its copy of the kept shapes.
            matrix = _weighted(weights * ~is_fresh.any(axis=1), kept)
            for place in range(reach):
                matrix += weights[pieces[place]] * fresh[place]
                kept = jnp.where(is_fresh[:, place, None, None], fresh[place], kept)
        matrix += _weighted(cov.fixed_variances(model, point), workspace.shapes)
        for other in (model.term(name) for name in cache.varying if name != term.name):
            shape = functools.partial(other.shape, model, point, pairs=pairs)
            matrix = cov.add_pieces(model, matrix, other.variances(model, point), shape)
        return workspace._replace(point=point, cache=cache._replace(matrix=matrix), kept=kept)

    def solution(self, model: Model, workspace: Workspace) -> Solution:
        matrix = _upper_terms(model, workspace)
        return solve_bordered(matrix, _diagonal(model, workspace), workspace.response)

    def factor(self, model: Model, workspace: Workspace) -> Array:
        """The lower Cholesky factor of Σ."""
        return lower_cholesky(_upper_sigma(model, workspace))

    def condition(self, model: Model, workspace: Workspace) -> Conditional:
        root = inverse_root(_upper_sigma(model, workspace))
        whitened = matmul(root, workspace.response)
        solved = matmul(whitened, root)
        return Conditional(
            support=jnp.arange(model.n_rows),
            weights=solved,
            root=root,
            solved=solved,
            precision=(root**2).sum(axis=0),
            quadratic=(whitened**2).sum(),
            left_out=jnp.zeros((), model.y.dtype),
        )

    def row_rescaler(self, model: Model) -> Rescaler | None:
        # Taking a wild row's variance away again would leave no digit of a float32.
        return _rescale_row if model.y.dtype == jnp.float64 else None

    def gaussian(self, model: Model, workspace: Workspace, withheld: Array) -> Gaussian:
        sigma = _upper_sigma(model, workspace)
        root, factor = inverse_root(sigma), lower_cholesky(sigma - jnp.diag(withheld))

        def draw(key: Array, count: int) -> Array:
            return matmul(jax.random.normal(key, (count, len(sigma)), sigma.dtype), factor.T)

        return Gaussian(lambda values: matmul(matmul(root, values), root), draw)


def _weighted(weights: Array, matrices: Array) -> Array:
    return matmul(weights, matrices.reshape(len(weights), -1)).reshape(matrices.shape[1:])


def _padding(n: int) -> int:
    """Rows past Σ: one for y, and enough more that a row is a whole number of SIMD vectors."""
    lanes = 8
    return lanes - n % lanes


def _diagonal(model: Model, workspace: Workspace) -> Array:
    point = workspace.point
    return model.noise.variances(point) + cov.remainder(model, point, model.rows)


def _upper_terms(model: Model, workspace: Workspace) -> Array:
    """Padding comes last, so above the diagonal it is enough to clear its columns."""
    present = jnp.pad(model.rows.present, (0, _padding(model.n_rows)))
    return upper_triangle(workspace.cache.matrix) * present


def _upper_sigma(model: Model, workspace: Workspace) -> Array:
    n = model.n_rows
    return _upper_terms(model, workspace)[:n, :n] + jnp.diag(_diagonal(model, workspace))


def solve_bordered(matrix: Array, diagonal: Array, y: Array) -> Solution:
    """Solve with Σ = matrix + diag(diagonal). Only the upper triangle is read, padded or not.

    With y as a border, one factorisation gives L⁻¹y as well, which saves a triangular solve.
    The corner exceeds yᵀΣ⁻¹y, so the whole is definite.
    """
    n, size = len(y), len(y) + _padding(len(y))
    index, matrix = jnp.arange(size, dtype=jnp.int32), jnp.pad(matrix, (0, size - len(matrix)))
    corner = 2 * (y**2 / diagonal).sum() + 1
    own = jnp.where(index < n, jnp.pad(diagonal, (0, size - n)), corner)
    added = jnp.where(index == n, jnp.pad(y, (0, size - n))[:, None], 0)
    factor = lower_cholesky(matrix + jnp.where(index[:, None] == index, own, added))
    # Indexing reads n entries, where jnp.diagonal may sweep the whole matrix.
    log_determinant = 2 * jnp.log(factor[index[:n], index[:n]]).sum(dtype=float)
    solved = solve_backward(factor, jnp.where(index == n, -factor[n, n], 0)[:, None])[:, 0][:n]
    return Solution(log_determinant, (factor[n, :n] ** 2).sum(dtype=float), solved)


def _rescale_row(given: Conditional, row: Array, factor: Array) -> Conditional:
    """A rank-one change to Σ⁻¹, in O(n²). The root is then no longer triangular."""
    direction, own, error = given.root[:, row], given.precision[row], given.solved[row]
    column, loss = matmul(direction, given.root), (1 - 1 / factor) / own
    # The row's own entries are set, since a subtraction would leave few of their digits.
    solved = put(given.solved - loss * error * column, row, error / factor)
    root = given.root + (factor**-0.5 - 1) / own * direction[:, None] * column
    return given._replace(
        weights=solved,
        root=jnp.where(jnp.arange(len(column)) == row, direction[:, None] * factor**-0.5, root),
        solved=solved,
        precision=put(given.precision - loss * column**2, row, own / factor),
        quadratic=given.quadratic - loss * error**2,
    )
