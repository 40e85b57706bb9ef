"""Each draw's distribution of f at one traced row."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from agp_jax.model import covariance as cov
from agp_jax.model.arrays import Values
from agp_jax.model.linalg import matmul
from agp_jax.model.model import Model, reversible
from agp_jax.model.rows import Pairs, Rows
from agp_jax.model.sizing import resized
from agp_jax.model.state import Point, Tree
from agp_jax.posterior.draws.conditioned import LastStageEnsemble
from agp_jax.posterior.draws.ensemble import Ensemble, Member


class _Members(NamedTuple):
    """The conditioned draws, stacked. A last stage has only its base here."""

    points: Point
    places: Values  # (members, s) of the support among the anchors
    weights: Values  # (members, s)
    roots: Values | None  # (members, s, s), or None where only means are wanted


class _Candidates(NamedTuple):
    """The `Weights` of a last stage's draws, padded with zeros and stacked."""

    regressed: Values  # (s, features)
    active: Values  # (draws, a)
    means: Values  # (draws, a)
    roots: Values  # (draws, a, a)


class Solved(NamedTuple):
    members: _Members
    units: Any  # (draws,) what stands for σ²
    candidates: _Candidates | None


def solved_draws(ensemble: Ensemble, spread: bool) -> tuple[np.ndarray, Solved]:
    """The weights of the draws, and what each needs for a prediction."""

    def parts(member: Member, given: Any) -> _Members:
        own = member.places, given.weights, given.root if spread else None
        return _Members(ensemble.compact.placed(member.draw), *own)

    weights, members = ensemble.map(lambda member: member, root=spread)
    units = ensemble.noise_variance(np.array([member.given.quadratic for member in members]))
    if not isinstance(ensemble, LastStageEnsemble):
        return weights, Solved(_stacked([parts(m, m.given) for m in members]), units, None)
    (given, regressed, _), size = ensemble.solution, max(len(m.given.own.mean) for m in members)
    own = _stacked([[resized(a, (size,) * a.ndim) for a in m.given.own[:3]] for m in members])
    base = jax.tree.map(lambda leaf: np.asarray(leaf)[None], parts(members[0], given))
    return weights, Solved(base, units, _Candidates(regressed.weights, *own))


def _stacked(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def moments(
    ensemble: Ensemble, model: Model, solved: Solved, row: Rows, columns: Array
) -> tuple[Array, Array]:
    """(draws,) the means of f, and its variances in units of σ², which are 0 without roots."""
    model, first = reversible(model), jax.tree.map(lambda leaf: leaf[0], solved.members.points)
    shapes = jnp.stack(cov.fixed_shapes(model, first, Pairs(model.rows.take(model.anchors), row)))
    least = 16 * jnp.finfo(columns.dtype).eps  # an sd of 0 has no slope

    def of_member(member: _Members) -> tuple[Array, Array, Array]:
        pairs = Pairs(model.rows.take(model.anchors[member.places]), row)
        cross = cov.covariance(model, member.points, pairs, shapes=shapes[:, member.places])[:, 0]
        mean = matmul(member.weights, cross)
        if member.roots is None:
            return mean, jnp.zeros_like(mean), cross
        prior, explained = cov.variance(model, member.points, row)[0], matmul(member.roots, cross)
        return mean, jnp.maximum(prior - (explained**2).sum(), least), cross

    means, variances, crosses = lax.map(of_member, solved.members)
    if not (isinstance(ensemble, LastStageEnsemble) and (own := solved.candidates)):
        return means, variances
    features = jnp.concatenate(
        [jnp.zeros(0), *(each.at(columns)[0] for each in ensemble.candidates)]
    )
    loadings = (features - matmul(crosses[0], own.regressed))[own.active]
    spread = (loadings[:, :, None] * own.roots).sum(axis=1)
    return means + (loadings * own.means).sum(axis=1), variances + (spread**2).sum(axis=1)
