"""Gibbs draws of which rows have a far larger noise variance than the others."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.likelihood import marginal
from agp_jax.model.model import Model, noise_variances, response
from agp_jax.model.state import State, put
from agp_jax.steps.base import Configured, MoveInfo, Step, move_info


def wild_rows() -> Step:
    """Redraw the noise variance of each row that was seen exactly, with f and σ² integrated out."""
    return Configured("wild_rows", _wild_rows)


def _log_conditionals(model: Model, state: State) -> Array:
    """(n, classes) the target with one row's class changed: each is a rank-one change to Σ."""
    extras, prior = state.extras, model.prior
    given = model.likelihood.condition(model, state.structure, extras, response(model, state))
    precision, solved = (part.astype(float)[:, None] for part in (given.precision, given.solved))
    own = noise_variances(model, extras).astype(float)[:, None]
    variances = jnp.maximum(1 / precision - own, 0) + model.noise[:, None] * prior.wild
    # yᵀΣ⁻¹y is that of the other rows, plus this row's squared error when it is left out.
    others = jnp.maximum(given.quadratic - solved**2 / precision, 0)
    quadratics = others + (solved / precision) ** 2 / variances
    return marginal(model, jnp.log(variances), quadratics) + prior.log_wild


def _wild_rows(key: Array, state: State, model: Model) -> tuple[State, MoveInfo]:
    if not model.prior.has_wild:
        return state, move_info()
    n, order = model.n_rows, jnp.arange(model.n_rows)
    # A censored row that turned wild would draw a latent value far out, which would keep it wild.
    may_change = (model.rows.present > 0) & model.outcome.exact_rows()
    races = jax.random.gumbel(key, (n, len(model.prior.wild)))

    # Few rows change, so the sweep draws all that remain at once and keeps the first change.
    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, wild, turns = carry
        weights = _log_conditionals(model, state._replace(extras=state.extras._replace(wild=wild)))
        drawn = (weights + races).argmax(axis=1)
        changes = (drawn != wild) & (order >= start) & ~jnp.isnan(weights).any(axis=1)
        row = jnp.where(changes & may_change, order, n).min()
        return row + 1, put(wild, row, drawn[row]), turns + 1

    zero = jnp.zeros((), int)
    _, wild, turns = lax.while_loop(lambda c: c[0] < n, advance, (zero, state.extras.wild, zero))
    info = move_info(1, (wild != state.extras.wild).any(), 0, turns)
    return state._replace(extras=state.extras._replace(wild=wild)), info
