"""Gibbs draws of which rows have a far larger noise variance than the others."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.likelihood import Conditional, marginal
from agp_jax.model.model import Model, noise_variances, response
from agp_jax.model.state import Extras, State, put
from agp_jax.steps.base import Configured, MoveInfo, Step, move_info


def wild_rows() -> Step:
    """Redraw the noise variance of each row that was seen exactly, with f and σ² integrated out."""
    return Configured("wild_rows", _wild_rows)


class _Sweep(NamedTuple):
    start: Array  # the first row that is still to be drawn
    extras: Extras


def _conditionals(model: Model, given: Conditional, extras: Extras) -> tuple[Array, Array]:
    """(n, classes) the log target with one row's class changed, and that row's variance given
    the others. Each is a rank-one change to Σ."""
    prior = model.prior
    precision, solved = (part.astype(float)[:, None] for part in (given.precision, given.solved))
    own = noise_variances(model, extras).astype(float)[:, None]
    variances = jnp.maximum(1 / precision - own, 0) + model.noise[:, None] * prior.wild
    # yᵀΣ⁻¹y is that of the other rows, plus this row's squared error when it is left out.
    others = jnp.maximum(given.quadratic - solved**2 / precision, 0)
    quadratics = others + (solved / precision) ** 2 / variances
    return marginal(model, jnp.log(variances), quadratics) + prior.log_wild, variances


def _wild_rows(key: Array, state: State, model: Model) -> tuple[State, MoveInfo]:
    if not model.prior.has_wild:
        return state, move_info()
    n, order, likelihood = model.n_rows, jnp.arange(model.n_rows), model.likelihood
    # A censored row that turned wild would draw a latent value far out, which would keep it wild.
    may_change = (model.rows.present > 0) & model.outcome.exact_rows()
    races = jax.random.gumbel(key, (n, len(model.prior.wild)))
    rescale = likelihood.row_rescaler(model)

    # Few rows change, so the sweep draws all that remain at once and keeps the first change.
    def advance(sweep: _Sweep, given: Conditional) -> tuple[_Sweep, Conditional]:
        (weights, variances), wild = _conditionals(model, given, sweep.extras), sweep.extras.wild
        drawn = (weights + races).argmax(axis=1)
        changes = (drawn != wild) & (order >= sweep.start) & ~jnp.isnan(weights).any(axis=1)
        row = jnp.where(changes & may_change, order, n).min()
        if rescale is not None:
            given = rescale(given, row, variances[row, drawn[row]] * given.precision[row])
        return _Sweep(row + 1, sweep.extras._replace(wild=put(wild, row, drawn[row]))), given

    def is_unfinished(carry: tuple[_Sweep, object]) -> Array:
        return carry[0].start < n

    def from_new_factor(carry: tuple[_Sweep, Array]) -> tuple[_Sweep, Array]:
        sweep, count = carry
        given = likelihood.condition(model, state.structure, sweep.extras, response(model, state))
        if rescale is None:
            return advance(sweep, given)[0], count + 1
        return lax.while_loop(is_unfinished, lambda c: advance(*c), (sweep, given))[0], count + 1

    zero = jnp.zeros((), int)
    end, count = lax.while_loop(is_unfinished, from_new_factor, (_Sweep(zero, state.extras), zero))
    info = move_info(1, (end.extras.wild != state.extras.wild).any(), 0, count)
    return state._replace(extras=end.extras), info
