"""Gibbs draws of which rows have a far larger noise variance than the others."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.likelihood import Conditional, marginal
from agp_jax.model.model import Model
from agp_jax.model.state import State, put
from agp_jax.steps.base import Configured, MoveInfo, Step, move_info


def wild_rows() -> Step:
    """Redraw the noise variance of each row that was seen exactly, with f and σ² integrated out."""
    return Configured("wild_rows", _wild_rows)


def _conditionals(model: Model, given: Conditional, state: State) -> tuple[Array, Array]:
    """(n, classes) the log target with one row's class changed, and that row's variance given
    the others. Each is a rank-one change to Σ."""
    noise = model.noise
    precision, solved = (part.astype(float)[:, None] for part in (given.precision, given.solved))
    own = noise.variances(state).astype(float)[:, None]
    variances = jnp.maximum(1 / precision - own, 0) + noise.ordinary[:, None] * noise.multiples
    # yᵀΣ⁻¹y is that of the other rows, plus this row's squared error when it is left out.
    others = jnp.maximum(given.quadratic - solved**2 / precision, 0)
    quadratics = others + (solved / precision) ** 2 / variances
    return marginal(model, jnp.log(variances), quadratics) + noise.log_multiples, variances


def _wild_rows(key: Array, state: State, model: Model) -> tuple[State, MoveInfo]:
    if not model.noise.has_wild:
        return state, move_info()
    n, order, likelihood = model.n_rows, jnp.arange(model.n_rows), model.likelihood
    # A censored row that turned wild would draw a latent value far out, which would keep it wild.
    may_change = (model.rows.present > 0) & model.outcome.exact_rows()
    races = jax.random.gumbel(key, (n, len(model.noise.multiples)))
    rescale, noise = likelihood.row_rescaler(model), model.noise
    workspace = likelihood.prepare(model, state)
    Sweep = tuple[Array, Array]  # the first row that is still to be drawn, and the classes

    # Few rows change, so the sweep draws all that remain at once and keeps the first change.
    def advance(sweep: Sweep, given: Conditional) -> tuple[Sweep, Conditional]:
        start, classes = sweep
        weights, variances = _conditionals(model, given, noise.with_classes(state, classes))
        drawn = (weights + races).argmax(axis=1)
        changes = (drawn != classes) & (order >= start) & ~jnp.isnan(weights).any(axis=1)
        row = jnp.where(changes & may_change, order, n).min()
        if rescale is not None:
            given = rescale(given, row, variances[row, drawn[row]] * given.precision[row])
        return (row + 1, put(classes, row, drawn[row])), given

    def is_unfinished(carry: tuple[Sweep, object]) -> Array:
        return carry[0][0] < n

    def from_new_factor(carry: tuple[Sweep, Array]) -> tuple[Sweep, Array]:
        sweep, count = carry
        point = noise.with_classes(workspace.point, sweep[1])
        given = likelihood.condition(model, workspace._replace(point=point))
        if rescale is None:
            return advance(sweep, given)[0], count + 1
        return lax.while_loop(is_unfinished, lambda c: advance(*c), (sweep, given))[0], count + 1

    zero, before = jnp.zeros((), int), noise.classes(state)
    (_, after), count = lax.while_loop(is_unfinished, from_new_factor, ((zero, before), zero))
    return noise.with_classes(state, after), move_info(1, (after != before).any(), 0, count)
