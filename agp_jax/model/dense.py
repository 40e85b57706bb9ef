"""The exact likelihood, by Cholesky factors of the whole n × n covariance."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from agp_jax.model import covariance as cov
from agp_jax.model.likelihood import (
    Conditional,
    Likelihood,
    Workspace,
    marginal,
    positive_rho_indices,
)
from agp_jax.model.linalg import eigh, inverse_root, lower_cholesky, matmul, solve_transposed
from agp_jax.model.model import Model, response
from agp_jax.model.state import State, Structure, select
from agp_jax.model.truncated import bounce, gibbs_sweeps

_LANES = 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class DenseLikelihood(Likelihood):
    """The exact likelihood: O(n³) time and O(n²) memory a score.

    Its cache is Σ bordered by y. One factorisation of that gives log |Σ| on the diagonal and
    L⁻¹y in the last row, which saves a triangular solve.
    """

    def prepare(self, model: Model, state: State) -> Workspace:
        return _build(model, state.structure, response(model, state))

    def revise(self, model: Model, workspace: Workspace, structure: Structure) -> Workspace:
        if model.y.dtype != jnp.float64:
            # Subtracting a large component would leave rounding as large as the noise.
            return _build(model, structure, workspace.response)
        old = workspace.structure
        old_rho, new_rho = (cov.amplitudes(model, s) for s in (old, structure))
        same_shape = (
            (cov.inverse_lengths(model, old) == cov.inverse_lengths(model, structure))
            & (~old.mask | (old.predictors == structure.predictors))
        ).all(axis=1)
        changes = jnp.concatenate(
            [
                jnp.where(same_shape, _square_gap(new_rho, old_rho), -(old_rho**2)),
                jnp.where(same_shape, 0, new_rho**2),
            ]
        )
        k = len(same_shape)

        def apply(index: Array, matrix: Array) -> Array:
            source = select(index < k, old, structure)
            return matrix + changes[index] * _padded_correlation(model, source, index % k)

        matrix = cov.fold(changes != 0, apply, workspace.cache)
        if model.linear_gram is not None:
            gram = model.linear_gram
            change = _square_gap(*(model.prior.linear[s.linear_index] for s in (structure, old)))
            # A loop of at most one turn updates in place, where a cond would copy the matrix. The
            # turn picks the factor, or XLA would hoist the product out and always compute it.
            factors = jnp.stack([change, jnp.zeros_like(change)])
            matrix = cov.fold(factors != 0, lambda i, m: m + factors[i] * gram, matrix)
        return Workspace(structure, workspace.response, matrix)

    def terms(self, model: Model, workspace: Workspace) -> tuple[Array, Array]:
        return bordered_terms(workspace.cache, model.n_rows)

    def score_rhos(
        self, model: Model, rest: Workspace, structure: Structure, component: ArrayLike
    ) -> Array:
        correlation = _padded_correlation(model, structure, component)
        squares = (model.prior.rho[positive_rho_indices(model)] ** 2).astype(model.y.dtype)
        terms = self.map(
            lambda square: bordered_terms(rest.cache + square * correlation, model.n_rows), squares
        )
        return marginal(model, *terms)

    def solve(self, model: Model, workspace: Workspace) -> Array:
        factor = lower_cholesky(workspace.cache)
        n = model.n_rows
        target = jnp.where(jnp.arange(len(factor)) == n, -factor[n, n], 0)
        return solve_transposed(factor, target)[:n]

    def condition(self, model: Model, structure: Structure, response: Array) -> Conditional:
        root = inverse_root(dense_sigma(model, structure))
        whitened = matmul(root, response)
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

    def redraw_latent(self, key: Array, model: Model, state: State, n_sweeps: int) -> Array:
        latent, (bounce_key, sweep_key) = response(model, state), jax.random.split(key)
        sigma = dense_sigma(model, state.structure)
        latent = bounce(bounce_key, sigma, model.y, latent)
        return gibbs_sweeps(sweep_key, sigma, model.y, latent, n_sweeps)

    def draw_components(self, key: Array, model: Model, state: State, sigma: Array) -> Array:
        """A joint draw of the k components at the training rows, by Matheron's rule."""
        structure, y = state.structure, response(model, state)
        rho, k = cov.amplitudes(model, structure), model.prior.n_components
        shocks = sigma.astype(y.dtype) * jax.random.normal(key, (k + 1, model.n_rows), y.dtype)

        def block(component: Array) -> Array:
            points = cov.coordinates(model, structure, component, model.rows.x)
            return rho[component] ** 2 * cov.correlation(points, points)

        def draw_prior(component: Array, draws: Array) -> Array:
            # A component's covariance is singular, so Cholesky cannot give its root.
            values, vectors = eigh(block(component))
            scaled = jnp.sqrt(values) * shocks[component]
            return draws.at[component].set(matmul(vectors, scaled))

        draws = cov.fold(rho > 0, draw_prior, jnp.zeros_like(shocks[:k]))
        rest = matmul(lower_cholesky(_background(model, structure)), shocks[k])
        solved = self.solve(model, _build(model, structure, y - draws.sum(axis=0) - rest))
        return cov.fold(rho > 0, lambda c, d: d.at[c].add(matmul(block(c), solved)), draws)


def padding(n: int) -> int:
    """Rows past Σ: one for y, and enough more that a row is a whole number of SIMD vectors."""
    return _LANES - n % _LANES


def border(matrix: Array, y: Array, noise: Array) -> Array:
    """Σ bordered by y, then by the identity. The corner exceeds yᵀΣ⁻¹y, so it is definite."""
    n = len(y)
    index = jnp.arange(n + padding(n))
    edge = jnp.where(index == n, 2 * (y**2 / noise).sum() + 1, jnp.pad(y, (0, padding(n))))
    body = _pad(matrix) + ((index[:, None] == index) & (index > n))
    return jnp.where(index[:, None] == n, edge, jnp.where(index == n, edge[:, None], body))


def bordered_terms(bordered: Array, n: int) -> tuple[Array, Array]:
    """log |Σ| and yᵀΣ⁻¹y."""
    factor = lower_cholesky(bordered)
    # Indexing reads n entries, where jnp.diagonal may sweep the whole matrix.
    diagonal = factor[jnp.arange(n), jnp.arange(n)]
    return 2 * jnp.log(diagonal).sum(), (factor[n, :n] ** 2).sum()


def padded_gram(features: Any) -> Any:
    """The dense linear term's matrix, at the size of the bordered Σ that it is added to."""
    padded = np.pad(features, ((0, 0), (0, padding(features.shape[1]))))
    return padded.T @ padded


def padded_correlation(points: cov.Coordinates) -> Array:
    """A correlation matrix with a border of zeros, built in one vectorised pass."""
    n = points.values.shape[1]
    padded = points._replace(values=jnp.pad(points.values, ((0, 0), (0, padding(n)))))
    inside = (np.arange(n + padding(n)) < n).astype(padded.values.dtype)
    return cov.correlation(padded, padded) * inside[:, None] * inside


def _square_gap(new: Array, old: Array) -> Array:
    """new² - old², exactly 0 where they are equal. A fused multiply-add would leave rounding."""
    return (new - old) * (new + old)


def _pad(matrix: Array) -> Array:
    return jnp.pad(matrix, (0, padding(len(matrix))))


def _padded_correlation(model: Model, structure: Structure, component: ArrayLike) -> Array:
    return padded_correlation(cov.coordinates(model, structure, component, model.rows.x))


def _background(model: Model, structure: Structure) -> Array:
    """Σ without the components."""
    matrix = jnp.diag(model.noise) + cov.fixed_covariance(model, model.rows, model.rows)
    if model.linear_gram is None:
        return matrix
    n = model.n_rows
    return matrix + cov.linear_variance(model, structure) * model.linear_gram[:n, :n]


def dense_sigma(model: Model, structure: Structure) -> Array:
    return _build(model, structure, model.y).cache[: model.n_rows, : model.n_rows]


def _build(model: Model, structure: Structure, y: Array) -> Workspace:
    rho = cov.amplitudes(model, structure)
    matrix = cov.fold(
        rho > 0,
        lambda c, matrix: matrix + rho[c] ** 2 * _padded_correlation(model, structure, c),
        border(_background(model, structure), y, model.noise),
    )
    return Workspace(structure, y, matrix)
