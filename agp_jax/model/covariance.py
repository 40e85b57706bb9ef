"""Prior covariances of f and of its parts, in units of σ²."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from agp_jax.model.linalg import matmul
from agp_jax.model.model import Model, Rows
from agp_jax.model.state import SWITCHED_OFF, Structure, Tree

COVARIATE_VARIANCE = 1e3
"""Prior variance of a standardised covariate's coefficient: wide, yet safe in float32."""


def amplitudes(model: Model, structure: Structure) -> Array:
    """ρ of each component, and 0 for one that adds nothing to the covariance."""
    counts = structure.rho_index != SWITCHED_OFF
    if not model.prior.bernoulli:
        counts &= structure.mask.any(axis=-1)
    return jnp.where(counts, model.prior.rho[structure.rho_index], 0.0).astype(model.y.dtype)


def inverse_lengths(model: Model, structure: Structure) -> Array:
    """λ of each slot, and 0 for an empty one. An offset past the grid's end stops there."""
    grid = model.prior.lambdas
    index = jnp.clip(structure.lambda_index[..., None] + structure.offsets, 0, len(grid) - 1)
    return jnp.where(structure.mask, grid[index], 0.0).astype(model.y.dtype)


def linear_variance(model: Model, structure: Structure) -> Array:
    """ρ₀² of the dense linear term."""
    return (model.prior.linear[structure.linear_index] ** 2).astype(model.y.dtype)


class Coordinates(NamedTuple):
    """Points in one component's own space, stretched by λ."""

    values: Array  # (d, m)
    ceiling: Array | None  # (d,) cap on a squared distance: all categories are one range apart


def stretch(model: Model, x: Array, predictors: Array, lambdas: Array) -> Coordinates:
    """Coordinates of the points `x` (d, m), which hold these predictors' values."""
    ceiling = jnp.where(model.levels[predictors] > 0, lambdas**2, jnp.inf)
    values = x.astype(lambdas.dtype) * lambdas[:, None]
    return Coordinates(values, ceiling if model.has_categories else None)


def gather(x: Array, predictors: Array, index: Array | None) -> Array:
    """Some predictors' values (d, m) at some rows, or at all of them."""
    values = x[predictors]
    if index is None:
        return values
    # A gather along the second axis comes out column-major, and what reads it is not vectorised.
    flat = jnp.arange(len(predictors))[:, None] * x.shape[1] + index
    return values.ravel()[flat.ravel()].reshape(flat.shape)


def coordinates(
    model: Model, structure: Structure, component: ArrayLike, x: Array, index: Array | None = None
) -> Coordinates:
    """One component's coordinates of the points `x` (p, m), or of those at `index`."""
    predictors = structure.predictors[component]
    values = gather(x, predictors, index)
    return stretch(model, values, predictors, inverse_lengths(model, structure)[component])


def correlation(left: Coordinates, right: Coordinates) -> Array:
    """The squared-exponential correlation between two sets of points."""
    # Unrolled, so that XLA makes one pass and no (d, m, m) array.
    distances = [(a[:, None] - b) ** 2 for a, b in zip(left.values, right.values, strict=True)]
    if left.ceiling is not None:
        distances = [jnp.where(d < c, d, c) for d, c in zip(distances, left.ceiling, strict=True)]
    return jnp.exp(-sum(distances[1:], distances[0]))


def _next_true(wanted: Array, start: ArrayLike) -> Array:
    order = jnp.arange(len(wanted))
    return jnp.where(wanted & (order >= start), order, len(wanted)).min()


def fold(wanted: Array, update: Callable[[Array, Tree], Tree], initial: Tree) -> Tree:
    """Apply `update(index, carry)` at each True of `wanted`. The others cost nothing."""
    return lax.while_loop(
        lambda carry: carry[0] < len(wanted),
        lambda carry: (_next_true(wanted, carry[0] + 1), update(*carry)),
        (_next_true(wanted, 0), initial),
    )[1]


def take_rows(rows: Rows, index: Array | None) -> Rows:
    """The linear parts of some rows. `x` stays whole: it is gathered a component at a time."""
    if index is None:
        return rows
    return Rows(
        rows.x, rows.covariates[:, index], rows.linear[:, index], rows.linear_remainder[index]
    )


def fixed_covariance(model: Model, left: Rows, right: Rows) -> Array:
    """The intercept's and the covariates' covariance."""
    intercept = model.prior.intercept_variance.astype(model.y.dtype)
    return intercept + COVARIATE_VARIANCE * matmul(left.covariates.T, right.covariates)


def covariance(
    model: Model,
    structure: Structure,
    left: Rows,
    right: Rows,
    left_index: Array | None = None,
    right_index: Array | None = None,
) -> Array:
    """The covariance of f between two sets of rows, less the linear term's remainder."""
    left, right = take_rows(left, left_index), take_rows(right, right_index)
    total = fixed_covariance(model, left, right)
    if model.prior.has_linear:
        scale = linear_variance(model, structure)
        total = lax.cond(
            scale > 0, lambda t: t + matmul(scale * left.linear.T, right.linear), lambda t: t, total
        )
    rho = amplitudes(model, structure)

    def prepare(component: Array) -> tuple[Array, Coordinates, Coordinates]:
        return (
            rho[component] ** 2,
            coordinates(model, structure, component, left.x, left_index),
            coordinates(model, structure, component, right.x, right_index),
        )

    # Each turn prepares the next one's coordinates. Within one turn, XLA would fuse the gathers
    # into the exponentials and then fail to vectorise them, at a fivefold cost.
    def add(component: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        (square, here, there), total = carry
        following = prepare(_next_true(rho > 0, component + 1))
        return following, total + square * correlation(here, there)

    return fold(rho > 0, add, (prepare(_next_true(rho > 0, 0)), total))[1]


def variance(model: Model, structure: Structure, rows: Rows) -> Array:
    """The prior variance of f at each row."""
    return (
        model.prior.intercept_variance.astype(model.y.dtype)
        + COVARIATE_VARIANCE * (rows.covariates**2).sum(axis=0)
        + linear_variance(model, structure) * ((rows.linear**2).sum(axis=0) + rows.linear_remainder)
        + (amplitudes(model, structure) ** 2).sum()
    )
