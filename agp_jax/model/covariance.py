"""The prior covariance of f in units of σ²: the sum of the model's terms, written once."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from agp_jax.model.arrays import Position, Values
from agp_jax.model.model import Model
from agp_jax.model.rows import Diagonal, Pairs, Rows
from agp_jax.model.state import PointLike, Tree
from agp_jax.model.terms.base import Term


def _next_true(wanted: Array, start: Position) -> Array:
    order = jnp.arange(len(wanted))
    return jnp.where(wanted & (order >= start), order, len(wanted)).min()


def fold(wanted: Array, update: Callable[[Array, Tree], Tree], initial: Tree) -> Tree:
    """Apply `update(index, carry)` at each True of `wanted`. The others cost nothing."""
    return lax.while_loop(
        lambda carry: carry[0] < len(wanted),
        lambda carry: (_next_true(wanted, carry[0] + 1), update(*carry)),
        (_next_true(wanted, 0), initial),
    )[1]


def add_pieces(
    model: Model, total: Array, weights: Array, shape: Callable[[Array], Values]
) -> Array:
    """`total` plus the weighted shapes. Only a batch visits those of weight 0, to keep in step."""
    weights = weights.astype(total.dtype)

    def add(piece: Array, total: Array) -> Array:
        return total + weights[piece] * shape(piece)

    def add_if_on(piece: Array, total: Array) -> Array:
        return lax.cond(weights[piece] != 0, add, lambda _, total: total, piece, total)

    if model.likelihood.reversible:
        return lax.fori_loop(0, len(weights), jax.checkpoint(add_if_on), total)
    if model.likelihood.batch_size > 1:
        return lax.fori_loop(0, len(weights), add, total)
    return fold(weights != 0, add, total)


def changes(model: Model, term: Term, old: PointLike, before: Array, new: PointLike) -> Array:
    """(2, pieces) the weights of a term's old shapes and of its new ones that update a sum."""
    after = term.variances(model, new).astype(before.dtype)
    same = term.has_fixed_shapes or term.same_shapes(model, old, new)
    taken = jnp.where(same, difference(after, before), -before)
    return jnp.stack([taken, jnp.where(same, 0, after)])


def difference(new: Values, old: Values) -> Array:
    """new - old, and exactly 0 where they are equal. A fused multiply-add would leave rounding."""
    return jnp.where(new == old, 0, new - old)


def is_unchanged(model: Model, old: PointLike, new: PointLike) -> Array:
    """Whether two points surely have one Σ."""
    found = [changes(model, t, old, jnp.asarray(t.variances(model, old)), new) for t in model.terms]
    same_noise = (model.noise.variances(old) == model.noise.variances(new)).all()
    return same_noise & ~jnp.concatenate(found, axis=1).any()


def fixed_shapes(model: Model, point: PointLike, pairs: Pairs) -> list[Values]:
    """The shapes that no state changes, in the order of `fixed_variances`."""
    terms = (term for term in model.terms if term.has_fixed_shapes)
    return [
        term.shape(model, point, piece, pairs)
        for term in terms
        for piece in range(len(term.variances(model, point)))
    ]


def fixed_variances(model: Model, point: PointLike, blocked: bool = False) -> Array:
    """The fixed shapes' variances. With `blocked`, the block-diagonal piece's is 0."""
    parts = [
        (each := term.variances(model, point)) * (np.arange(len(each)) >= (blocked and term.blocks))
        for term in model.terms
        if term.has_fixed_shapes
    ]
    return jnp.concatenate(parts).astype(model.y.dtype)


def block_variance(model: Model, point: PointLike) -> Array | None:
    """The variance of the block-diagonal piece, if there is one."""
    found = (term.variances(model, point)[0] for term in model.terms if term.blocks)
    return next((each.astype(model.y.dtype) for each in found), None)


def covariance(
    model: Model,
    point: PointLike,
    pairs: Pairs,
    blocked: bool = False,
    shapes: Array | Sequence[Values] | None = None,
) -> Array:
    """The covariance at pairs of rows, less the remainders. `shapes` are `fixed_shapes`."""
    shapes = fixed_shapes(model, point, pairs) if shapes is None else shapes
    variances = fixed_variances(model, point, blocked)
    fixed = sum(variances[piece] * shape for piece, shape in enumerate(shapes))
    total = jnp.asarray(fixed, model.y.dtype)
    for term in model.terms:
        if not term.has_fixed_shapes:

            def shape(piece: Array, term: Term = term) -> Values:
                return term.shape(model, point, piece, pairs) * pairs.present()

            total = add_pieces(model, total, term.variances(model, point), shape)
    return total


def remainder(model: Model, point: PointLike, rows: Rows) -> Array:
    """The variance at each row that no other row shares, and that so counts with the noise."""
    total = sum(term.remainder(model, point, rows) for term in model.terms)
    return jnp.asarray(total, model.y.dtype)


def variance(model: Model, point: PointLike, rows: Rows) -> Array:
    """The prior variance of f at each row."""
    return covariance(model, point, Diagonal(rows)) + remainder(model, point, rows)
