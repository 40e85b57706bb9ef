"""Prior covariances of f and of its parts, in units of σ²."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from agp_jax.model.groups import FIRST_SD, same_level
from agp_jax.model.linalg import matmul
from agp_jax.model.model import Model, Rows
from agp_jax.model.state import SWITCHED_OFF, Extras, Structure, Tree, first_slots
from agp_jax.model.warps import N_PIECES, Warps

COVARIATE_VARIANCE = 1e3
"""Prior variance of a standardised covariate's coefficient: wide, yet safe in float32."""

KERNELS = (
    (0.0, 1.0, 0.0, 0.0),
    (2.0, 0.0, 2.0, 4 / 3),
    (1.3, 0.0, 1.3, 0.0),
    (0.45, 0.0, 0.0, 0.0),
)
"""(a, b, c, d) in one predictor's factor (1 + ct + dt²) exp(-at - bt²), where t = λ|x - x'|.

They are the squared exponential and Matérn 5/2, 3/2 and 1/2, scaled so that a fit keeps about
the same λ as it passes from one to the next.
"""

SMALL = 3
"""Most components have at most this many predictors, and then take half the time to build."""

_WORTH_COMPILING_TWICE = 100_000  # entries of a matrix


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


def nonlinear_variance(model: Model, extras: Extras) -> Array:
    """ρ₁² of the dense nonlinear term."""
    return (model.prior.nonlinear[extras.nonlinear_index] ** 2).astype(model.y.dtype)


def intercept_variances(model: Model, extras: Extras) -> Array:
    """(g,) of each column's random intercepts."""
    return (model.prior.intercepts[extras.intercepts] ** 2).astype(model.y.dtype)


class Coordinates(NamedTuple):
    """Points in one component's own space, stretched by λ."""

    values: Array  # (d, m)
    ceiling: Array  # (d,) cap on a distance: all categories are one range apart
    kernel: Array | None = None  # a row of KERNELS, or None for the first


def stretch(model: Model, x: Array, predictors: Array, lambdas: Array) -> Coordinates:
    """Coordinates of the points `x` (d, m), which hold these predictors' values."""
    ceiling = jnp.where(model.levels[predictors] > 0, lambdas, jnp.inf)
    return Coordinates(x.astype(lambdas.dtype) * lambdas[:, None], ceiling)


def _warp(warps: Warps, x: Array, predictors: Array, shares: Array) -> Array:
    knots, slopes = (part[predictors].astype(shares.dtype)[..., None] for part in warps)
    x, starts = x.astype(shares.dtype)[:, None], knots[:, :-1]
    bends = shares[:, None, None] * slopes * (jnp.clip(x, starts, knots[:, 1:]) - starts)
    # All within one sum, which XLA will not fuse into the matrix and repeat for each entry. A
    # plain sum would be handed to a library, whose call costs a third as much as that matrix.
    halves, zero = tuple(jnp.split(x / N_PIECES + bends, 2, axis=1)), jnp.zeros((), x.dtype)
    low, high = lax.reduce(halves, (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (1,))
    return low + high


def gather(x: Array, predictors: Array, index: Array | None) -> Array:
    """Some predictors' values (d, m) at some rows, or at all of them."""
    values = x[predictors]
    if index is None:
        return values
    # A gather along the second axis comes out column-major, and what reads it is not vectorised.
    flat = jnp.arange(len(predictors))[:, None] * x.shape[1] + index
    return values.ravel()[flat.ravel()].reshape(flat.shape)


def coordinates(
    model: Model,
    structure: Structure,
    extras: Extras,
    component: ArrayLike,
    x: Array,
    index: Array | None = None,
) -> Coordinates:
    """One component's coordinates of the points `x` (p, m), or of those at `index`."""
    prior, predictors = model.prior, structure.predictors[component]
    values, lambdas = gather(x, predictors, index), inverse_lengths(model, structure)[component]
    if prior.has_warps and model.warps is not None:
        shares = prior.warps[extras.warps[predictors]].astype(lambdas.dtype)
        values = _warp(model.warps, values, predictors, shares)
    points = stretch(model, values, predictors, lambdas)
    if not prior.has_roughness:
        return points
    return points._replace(kernel=jnp.asarray(KERNELS, lambdas.dtype)[extras.roughness[component]])


def correlation(left: Coordinates, right: Coordinates) -> Array:
    """A component's correlation between two sets of points: a product over its predictors."""
    # Unrolled, so that XLA makes one pass and no (d, m, m) array.
    return correlation_at(
        [a[:, None] - b for a, b in zip(left.values, right.values, strict=True)], left
    )


def correlation_at(differences: list[Array], points: Coordinates) -> Array:
    """The correlation at these differences in each coordinate of the points' space."""
    pairs = zip(map(jnp.abs, differences), points.ceiling, strict=True)
    gaps = [jnp.where(gap < cap, gap, cap) for gap, cap in pairs]
    if points.kernel is None:
        return jnp.exp(-functools.reduce(jnp.add, (gap**2 for gap in gaps)))
    a, b, c, d = points.kernel
    exponent = functools.reduce(jnp.add, (gap * (a + b * gap) for gap in gaps))
    return functools.reduce(
        jnp.multiply, (1 + gap * (c + d * gap) for gap in gaps), jnp.exp(-exponent)
    )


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
    """Some rows. `x` stays whole: it is gathered a component at a time."""
    if index is None:
        return rows
    return Rows(rows.x, *(part[..., index] for part in rows[1:]))


def fixed_covariance(model: Model, left: Rows, right: Rows) -> Array:
    """The intercept's and the covariates' covariance."""
    intercept = model.prior.intercept_variance.astype(model.y.dtype)
    level = intercept * left.present[:, None] * right.present
    return level + COVARIATE_VARIANCE * matmul(left.covariates.T, right.covariates)


def guessed_covariance(model: Model, rows: Rows) -> Array:
    """The fixed covariance, and that of any random intercepts at their first variance."""
    shared = (FIRST_SD**2 * same_level(codes, codes) for codes in rows.groups)
    return sum(shared, fixed_covariance(model, rows, rows))


def covariance(
    model: Model,
    structure: Structure,
    extras: Extras,
    left: Rows,
    right: Rows,
    left_index: Array | None = None,
    right_index: Array | None = None,
    first_group: int = 0,
) -> Array:
    """The covariance of f between any rows, less the nonlinear term and the linear remainder.

    The random intercepts of the columns before `first_group` are left out too.
    """
    left, right = take_rows(left, left_index), take_rows(right, right_index)
    total = fixed_covariance(model, left, right)
    for column in range(first_group, len(left.groups)):
        shared = same_level(left.groups[column], right.groups[column])
        total += intercept_variances(model, extras)[column] * shared
    if model.prior.has_linear:
        scale = linear_variance(model, structure)
        total = lax.cond(
            scale > 0, lambda t: t + matmul(scale * left.linear.T, right.linear), lambda t: t, total
        )
    rho = amplitudes(model, structure)

    def add_all(wanted: Array, width: int, total: Array) -> Array:
        def prepare(component: Array) -> tuple[Array, Coordinates, Coordinates]:
            own = first_slots(structure, component, width)
            return (
                rho[component] ** 2 * left.present,
                coordinates(model, own, extras, component, left.x, left_index),
                coordinates(model, own, extras, component, right.x, right_index),
            )

        # Each turn prepares the next one's coordinates. Within one turn, XLA would fuse the
        # gathers into the exponentials and then fail to vectorise them, at a fivefold cost.
        def add(component: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            (square, here, there), total = carry
            following = prepare(_next_true(wanted, component + 1))
            return following, total + square[:, None] * right.present * correlation(here, there)

        return fold(wanted, add, (prepare(_next_true(wanted, 0)), total))[1]

    wanted, width = rho > 0, model.prior.max_size
    if width > SMALL and total.size >= _WORTH_COMPILING_TWICE:
        total = add_all(wanted & (structure.sizes <= SMALL), SMALL, total)
        wanted &= structure.sizes > SMALL
    return add_all(wanted, width, total)


def anchored_covariance(
    model: Model,
    structure: Structure,
    extras: Extras,
    anchors: Array,
    rows: Rows,
    index: Array | None = None,
) -> Array:
    """The covariance of f between some of the model's anchors, by row number, and any rows.

    It leaves out the random intercepts that the likelihood counts with the noise.
    """
    blocked = model.likelihood.blocked_groups
    total = covariance(model, structure, extras, model.rows, rows, anchors, index, blocked)
    if not model.prior.has_nonlinear:
        return total
    scale = nonlinear_variance(model, extras)

    def with_term(total: Array) -> Array:
        places = (model.anchors < anchors[:, None]).sum(axis=1)
        term = gather(rows.nonlinear[extras.rate_index], places, index)
        return total + scale * model.rows.present[anchors][:, None] * term

    return lax.cond(scale > 0, with_term, lambda total: total, total)


def variance(model: Model, structure: Structure, extras: Extras, rows: Rows) -> Array:
    """The prior variance of f at each row."""
    total = (
        model.prior.intercept_variance.astype(model.y.dtype)
        + COVARIATE_VARIANCE * (rows.covariates**2).sum(axis=0)
        + linear_variance(model, structure) * ((rows.linear**2).sum(axis=0) + rows.linear_remainder)
        + (amplitudes(model, structure) ** 2).sum()
    )
    if model.prior.has_nonlinear:
        total += nonlinear_variance(model, extras) * rows.nonlinear_variance[extras.rate_index]
    if model.prior.has_intercepts:
        total += intercept_variances(model, extras).sum()
    return total * rows.present
