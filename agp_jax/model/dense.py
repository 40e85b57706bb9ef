"""The exact likelihood, by Cholesky factors of the whole n × n covariance."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from agp_jax.model import covariance as cov
from agp_jax.model.groups import same_level
from agp_jax.model.likelihood import (
    Conditional,
    Gaussian,
    Likelihood,
    Rescaler,
    Solution,
    Workspace,
    positive_rho_indices,
)
from agp_jax.model.linalg import eigh, inverse_root, lower_cholesky, matmul, solve_transposed
from agp_jax.model.model import Model, Rows, noise_variances, response
from agp_jax.model.state import SWITCHED_OFF, Extras, State, Structure, first_slots, put, select
from agp_jax.model.triangle import folded, folded_columns, folded_differences, upper_triangle

_LANES = 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class DenseLikelihood(Likelihood):
    """The exact likelihood: O(n³) time and O(n²) memory a score.

    Its cache is Σ bordered by y, and folded. One factorisation of that gives log |Σ| on the
    diagonal and L⁻¹y in the last row, which saves a triangular solve.
    """

    def prepare(self, model: Model, state: State) -> Workspace:
        return _build(model, state.structure, state.extras, response(model, state))

    def revise(
        self, model: Model, workspace: Workspace, structure: Structure, extras: Extras | None = None
    ) -> Workspace:
        extras = workspace.extras if extras is None else extras
        if model.y.dtype != jnp.float64:
            # Subtracting a large component would leave rounding as large as the noise.
            return _build(model, structure, extras, workspace.response)
        old, new = (workspace.structure, workspace.extras), (structure, extras)
        old_rho, new_rho = (cov.amplitudes(model, s) for s, _ in (old, new))
        same_shape = _same_shapes(model, *old, *new)
        changes = jnp.concatenate(
            [
                jnp.where(same_shape, _square_gap(new_rho, old_rho), -(old_rho**2)),
                jnp.where(same_shape, 0, new_rho**2),
            ]
        )
        k = len(same_shape)

        def source(index: Array) -> tuple[Structure, Extras, Array]:
            return *select(index < k, old, new), index % k

        sizes = jnp.concatenate([workspace.structure.sizes, structure.sizes])
        matrix = _add_components(model, workspace.cache, changes, sizes, source)
        if model.grams is not None:
            grams, changes = (
                model.grams,
                _square_gap(*(_gram_scales(model, *e) for e in (new, old))),
            )
            matrix = cov.fold(changes != 0, lambda i, m: m + changes[i] * grams[i], matrix)
        return Workspace(structure, extras, workspace.response, matrix)

    def terms(self, model: Model, workspace: Workspace) -> tuple[Array, Array]:
        if workspace.solution is not None:
            return workspace.solution[:2]
        return bordered_terms(upper_triangle(workspace.cache), model.n_rows)

    def score_rhos(
        self, model: Model, rest: Workspace, structure: Structure, component: ArrayLike
    ) -> Array:
        correlation = _folded_correlation(model, structure, rest.extras, component)
        squares = (model.prior.rho[positive_rho_indices(model)] ** 2).astype(model.y.dtype)
        return self.map(
            lambda square: self.score(
                model, rest._replace(cache=rest.cache + square * correlation)
            ),
            squares,
        )

    def solution(self, model: Model, workspace: Workspace) -> Solution:
        factor, n = lower_cholesky(upper_triangle(workspace.cache)), model.n_rows
        target = jnp.where(jnp.arange(len(factor)) == n, -factor[n, n], 0)
        return Solution(*_factor_terms(factor, n), solve_transposed(factor, target)[:n])

    def condition(
        self, model: Model, structure: Structure, extras: Extras, response: Array
    ) -> Conditional:
        root = inverse_root(_upper_sigma(model, structure, extras))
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

    def row_rescaler(self, model: Model) -> Rescaler | None:
        # Taking a wild row's variance away again would leave no digit of a float32.
        return _rescale_row if model.y.dtype == jnp.float64 else None

    def gaussian(self, model: Model, state: State, withheld: Array) -> Gaussian:
        sigma = _upper_sigma(model, state.structure, state.extras)
        root, factor = inverse_root(sigma), lower_cholesky(sigma - jnp.diag(withheld))

        def draw(key: Array, count: int) -> Array:
            return matmul(jax.random.normal(key, (count, len(sigma)), sigma.dtype), factor.T)

        return Gaussian(lambda values: matmul(matmul(root, values), root), draw)

    def draw_components(self, key: Array, model: Model, state: State, sigma: Array) -> Array:
        """A joint draw of the k components at the training rows, by Matheron's rule."""
        structure, extras, y = state.structure, state.extras, response(model, state)
        rho, k = cov.amplitudes(model, structure), model.prior.n_components
        shocks = sigma.astype(y.dtype) * jax.random.normal(key, (k + 1, model.n_rows), y.dtype)

        def block(component: Array) -> Array:
            points = cov.coordinates(model, structure, extras, component, model.rows.x)
            return rho[component] ** 2 * cov.correlation(points, points)

        def draw_prior(component: Array, draws: Array) -> Array:
            # A component's covariance is singular, so Cholesky cannot give its root.
            values, vectors = eigh(block(component))
            scaled = jnp.sqrt(values) * shocks[component]
            return draws.at[component].set(matmul(vectors, scaled))

        draws = cov.fold(rho > 0, draw_prior, jnp.zeros_like(shocks[:k]))
        bare = structure._replace(rho_index=jnp.full_like(structure.rho_index, SWITCHED_OFF))
        rest = matmul(lower_cholesky(_upper_sigma(model, bare, extras)), shocks[k])
        solved = self.solve(model, _build(model, structure, extras, y - draws.sum(axis=0) - rest))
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
    return _factor_terms(lower_cholesky(bordered), n)


def _factor_terms(factor: Array, n: int) -> tuple[Array, Array]:
    # Indexing reads n entries, where jnp.diagonal may sweep the whole matrix.
    diagonal = factor[jnp.arange(n), jnp.arange(n)]
    return 2 * jnp.log(diagonal).sum(), (factor[n, :n] ** 2).sum()


def padded_grams(rows: Rows) -> np.ndarray | None:
    """Shaped as the cache is: the linear term, the nonlinear one by rate, then groups."""
    linear, nonlinear = np.asarray(rows.linear), np.asarray(rows.nonlinear)
    grams = [linear.T @ linear] * bool(len(linear)) + list(nonlinear)
    grams += [same_level(codes, codes).astype(codes.dtype) for codes in np.asarray(rows.groups)]
    grams = [folded(np.pad(gram, (0, padding(len(gram))))) for gram in grams]
    return np.stack(grams) if grams else None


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


def _same_shapes(
    model: Model, old: Structure, old_extras: Extras, new: Structure, new_extras: Extras
) -> Array:
    """Which components have the same correlation matrix in both."""
    same = old.predictors == new.predictors
    if old_extras.warps is not new_extras.warps:
        same &= old_extras.warps[old.predictors] == new_extras.warps[old.predictors]
    lengths = cov.inverse_lengths(model, old) == cov.inverse_lengths(model, new)
    return (lengths & (~old.mask | same)).all(axis=1) & (
        old_extras.roughness == new_extras.roughness
    )


def _gram_scales(model: Model, structure: Structure, extras: Extras) -> Array:
    """The scale of each of `model.grams`."""
    prior, scales = model.prior, []
    if prior.has_linear:
        scales.append(prior.linear[structure.linear_index][None])
    if prior.has_nonlinear:
        chosen = jnp.arange(len(prior.log_rate)) == extras.rate_index
        scales.append(chosen * prior.nonlinear[extras.nonlinear_index])
    if prior.has_intercepts:
        scales.append(prior.intercepts[extras.intercepts])
    return jnp.concatenate(scales).astype(model.y.dtype)


def _square_gap(new: Array, old: Array) -> Array:
    """new² - old², exactly 0 where they are equal. A fused multiply-add would leave rounding."""
    return (new - old) * (new + old)


def _pad(matrix: Array) -> Array:
    return jnp.pad(matrix, (0, padding(len(matrix))))


def _folded_correlation(
    model: Model, structure: Structure, extras: Extras, component: ArrayLike
) -> Array:
    """A component's correlation matrix with a border of zeros, built in one vectorised pass."""
    points = cov.coordinates(model, structure, extras, component, model.rows.x)
    values = jnp.pad(points.values, ((0, 0), (0, padding(model.n_rows))))
    differences = list(map(folded_differences, values))
    inside = folded_columns(values.shape[1]) < model.sizes.rows  # padding comes last
    return jnp.where(inside, cov.correlation_at(differences, points), 0)


def _upper_sigma(model: Model, structure: Structure, extras: Extras) -> Array:
    n = model.n_rows
    return upper_triangle(_build(model, structure, extras, model.y).cache)[:n, :n]


def _build(model: Model, structure: Structure, extras: Extras, y: Array) -> Workspace:
    rho, noise = cov.amplitudes(model, structure), noise_variances(model, extras)
    fixed = jnp.diag(noise) + cov.fixed_covariance(model, model.rows, model.rows)
    matrix = folded(border(fixed, y, noise))
    if model.grams is not None:
        for scale, gram in zip(_gram_scales(model, structure, extras), model.grams, strict=True):
            matrix += scale**2 * gram
    # A latent response's moves build Σ anew often enough to repay the second piece of code.
    sizes = structure.sizes if model.outcome.has_latent else None
    matrix = _add_components(model, matrix, rho**2, sizes, lambda c: (structure, extras, c))
    return Workspace(structure, extras, y, matrix)


def _add_components(
    model: Model,
    matrix: Array,
    weights: Array,
    sizes: Array | None,
    source: Callable[[Array], tuple[Structure, Extras, Array]],
) -> Array:
    """Add weighted correlation matrices. With `sizes`, small ones get code of their own."""

    def add(width: int, index: Array, matrix: Array) -> Array:
        structure, extras, component = source(index)
        structure = first_slots(structure, component, width)
        return matrix + weights[index] * _folded_correlation(model, structure, extras, component)

    wanted, width = weights != 0, model.prior.max_size
    if sizes is not None and width > cov.SMALL:
        matrix = cov.fold(wanted & (sizes <= cov.SMALL), functools.partial(add, cov.SMALL), matrix)
        wanted &= sizes > cov.SMALL
    return cov.fold(wanted, functools.partial(add, width), matrix)
