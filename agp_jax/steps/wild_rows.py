"""Gibbs draws of which rows have a far larger noise variance than the others."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

from agp_jax.model.arrays import Numbers
from agp_jax.model.likelihood import Conditional, draw_noise_variance, marginal
from agp_jax.model.linalg import matmul
from agp_jax.model.model import Model, latent_bounds, point_of, response
from agp_jax.model.state import State, put, select
from agp_jax.model.truncated import Bounds, draw_between, log_mass, open_uniform
from agp_jax.steps import base
from agp_jax.steps.base import Configured, MoveInfo, Step, move_info


class _Sweep(NamedTuple):
    start: Array  # the first row that is still to be drawn
    classes: Array
    latent: Any
    variance: Any  # σ², which a sweep over a latent response holds fixed. 0 until it is drawn.


def wild_rows() -> Step:
    """Redraw the noise variance of each row, with f integrated out.

    A latent response is integrated out too, and drawn anew where the variance changes. Else a row
    that once turned wild would draw a value far out, which would keep it wild.
    """
    return Configured("wild_rows", _wild_rows)


def one_wild_row() -> Step:
    """Propose a new class for one row, chosen by how well it would fit. It has no loop."""
    return Configured("wild_rows", _one_wild_row)


def _variances(model: Model, given: Conditional, state: State) -> Array:
    """(n, classes) of each row given the others. Each is a rank-one change to Σ."""
    noise, precision = model.noise, given.precision.astype(float)[:, None]
    own = noise.variances(state).astype(float)[:, None]
    return jnp.maximum(1 / precision - own, 0) + noise.ordinary[:, None] * noise.multiples


def _exact_fits(model: Model, given: Conditional, variances: Array) -> Array:
    """(n, classes) the log likelihood with σ² integrated out."""
    precision, solved = (part.astype(float)[:, None] for part in (given.precision, given.solved))
    # yᵀΣ⁻¹y is that of the other rows, plus this row's squared error when it is left out.
    others = jnp.maximum(given.quadratic - solved**2 / precision, 0)
    return marginal(model, jnp.log(variances), others + (solved / precision) ** 2 / variances)


def _bounded_fits(bounds: Bounds, means: Array, sds: Array) -> Array:
    """(n, classes) the log chance of each row's bounds, or its density where they are equal."""
    bounds, means = Bounds(*(end.astype(float)[:, None] for end in bounds)), means[:, None]
    width = bounds.upper - bounds.lower
    level = norm.logpdf(bounds.lower + width / 2, means, sds)
    narrow = level + jnp.log(jnp.where(width > 0, width, 1))
    # The mass within very narrow bounds would be lost to rounding.
    return jnp.where(width < 1e-4 * sds, narrow, log_mass(bounds, means, sds))


def _weights(model: Model, given: Conditional, state: State, unit: Numbers) -> tuple[Array, Array]:
    """(n, classes) the log weight of each row's classes, and its variances. `unit` is σ²."""
    variances = _variances(model, given, state)
    if state.latent is None:
        return _exact_fits(model, given, variances) + model.noise.log_multiples, variances
    means, sds = state.latent - given.solved / given.precision, jnp.sqrt(unit * variances)
    fits = _bounded_fits(latent_bounds(model, state.extras.outcome), means, sds)
    return fits + model.noise.log_multiples, variances


def _redrawn(
    uniform: Array, model: Model, given: Conditional, state: State, row: Array, sd: Array
) -> Array:
    """One row's latent response, given the others."""
    own = Bounds(*(end[row] for end in latent_bounds(model, state.extras.outcome)))
    return draw_between(
        uniform, own, (response(model, state) - given.solved / given.precision)[row], sd
    )


def _one_wild_row(key: Array, state: State, model: Model) -> tuple[State, MoveInfo]:
    """Each change has weight min(1, its odds), and the totals there and back decide."""
    noise, likelihood, keys = model.noise, model.likelihood, jax.random.split(key, 4)
    may_change = (model.rows.present > 0) & noise.may_be_wild(model.outcome)
    workspace = likelihood.prepare(model, state)
    given = likelihood.condition(model, workspace)
    unit = draw_noise_variance(keys[0], model, given.quadratic).astype(float)

    def offers(given: Conditional, state: State) -> tuple[Array, Array]:
        weights, variances = _weights(model, given, state, unit)
        is_own = noise.classes(state)[:, None] == jnp.arange(len(noise.multiples))
        odds = weights - jnp.where(is_own, weights, 0).sum(axis=1, keepdims=True)
        odds = jnp.minimum(base.finite_or_impossible(odds), 0)
        return jnp.where(may_change[:, None] & ~is_own, odds, -jnp.inf), variances

    forth, variances = offers(given, state)
    row, drawn = jnp.divmod(jax.random.categorical(keys[1], forth.ravel()), forth.shape[1])
    moved = noise.with_classes(state, put(noise.classes(state), row, drawn))
    if state.latent is not None:
        sd, uniform = jnp.sqrt(unit * variances[row, drawn]), open_uniform(keys[2], (), float)
        value = _redrawn(uniform, model, given, state, row, sd)
        moved = moved._replace(latent=put(state.latent, row, value))
    there = workspace._replace(point=point_of(moved), response=response(model, moved))
    totals = logsumexp(forth), logsumexp(offers(likelihood.condition(model, there), moved)[0])
    odds = base.log_acceptance(jnp.zeros(()), totals[0] - totals[1])
    accepted = jnp.isfinite(odds) & (jnp.log(jax.random.uniform(keys[3])) < odds)
    return select(accepted, moved, state), move_info(1, accepted, 0, 2)


def _wild_rows(key: Array, state: State, model: Model) -> tuple[State, MoveInfo]:
    if not model.noise.has_wild:
        return state, move_info()
    n, order, likelihood = model.n_rows, jnp.arange(model.n_rows), model.likelihood
    rescale, noise = likelihood.row_rescaler(model), model.noise
    has_latent = state.latent is not None
    may_change = (model.rows.present > 0) & noise.may_be_wild(model.outcome)
    if has_latent:
        key, noise_key, latent_key = jax.random.split(key, 3)
        uniforms = open_uniform(latent_key, (n,), float)
    races = jax.random.gumbel(key, (n, len(noise.multiples)))
    workspace = likelihood.prepare(model, state)

    # Few rows change, so the sweep draws all that remain at once and keeps the first change.
    def advance(sweep: _Sweep, given: Conditional) -> tuple[_Sweep, Conditional]:
        start, classes, latent, variance = sweep
        here = noise.with_classes(state._replace(latent=latent), classes)
        weights, variances = _weights(model, given, here, variance)
        drawn = (weights + races).argmax(axis=1)
        changes = (drawn != classes) & (order >= start) & jnp.isfinite(weights.max(axis=1))
        row = jnp.where(changes & may_change, order, n).min()
        if rescale is not None:
            given = rescale(given, row, variances[row, drawn[row]] * given.precision[row])
        if has_latent:
            sd = jnp.sqrt(variance * variances[row, drawn[row]])
            value = _redrawn(uniforms[row], model, given, here, row, sd)
            if rescale is not None:
                column = matmul(given.root[:, row], given.root)
                given = given._replace(solved=given.solved + (value - latent[row]) * column)
            latent = put(latent, row, value.astype(latent.dtype))
        return _Sweep(row + 1, put(classes, row, drawn[row]), latent, variance), given

    def is_unfinished(carry: tuple[_Sweep, object]) -> Array:
        return carry[0].start < n

    def from_new_factor(carry: tuple[_Sweep, Array]) -> tuple[_Sweep, Array]:
        sweep, count = carry
        here = workspace._replace(point=noise.with_classes(workspace.point, sweep.classes))
        given = likelihood.condition(
            model, here._replace(response=sweep.latent) if has_latent else here
        )
        if has_latent:
            first = draw_noise_variance(noise_key, model, given.quadratic).astype(float)
            sweep = sweep._replace(variance=jnp.where(count == 0, first, sweep.variance))
        if rescale is None:
            return advance(sweep, given)[0], count + 1
        return lax.while_loop(is_unfinished, lambda c: advance(*c), (sweep, given))[0], count + 1

    zero, before = jnp.zeros((), int), noise.classes(state)
    start = _Sweep(zero, before, state.latent, jnp.zeros(()) if has_latent else None)
    end, count = lax.while_loop(is_unfinished, from_new_factor, (start, zero))
    state = noise.with_classes(state._replace(latent=end.latent), end.classes)
    return state, move_info(1, (end.classes != before).any(), 0, count)
