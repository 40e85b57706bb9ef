"""Likelihoods over the whole ρ × λ grid of one or two components, with nothing scored twice."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.likelihood import Workspace, positive_rho_indices
from agp_jax.model.model import Model
from agp_jax.model.state import SWITCHED_OFF, Structure, switched_off, with_scales


def score_grid(
    model: Model, rest: Workspace, rest_score: Array, structure: Structure, component: Array
) -> tuple[Array, Array]:
    """Scores (R, L) of one component, and the number of factorisations that they took.

    `rest` is the structure with the component switched off. Its score serves for ρ = 0.
    """

    def at_lambda(index: Array) -> tuple[Array, Array]:
        candidate = with_scales(structure, component, SWITCHED_OFF, index)
        scores = model.likelihood.score_rhos(model, rest, candidate, component)
        return scores, jnp.asarray(len(scores))

    return _fill(model, structure, component, rest_score, at_lambda)


def score_pair_grid(
    model: Model,
    rest: Workspace,
    rest_score: Array,
    structure: Structure,
    first: Array,
    second: Array,
) -> tuple[Array, Array]:
    """Scores (R, L, R, L) of two components, both of which `rest` has switched off."""
    likelihood = model.likelihood
    alone, cost = score_grid(model, rest, rest_score, switched_off(structure, first), second)

    def at_lambda(lambda_index: Array) -> tuple[Array, Array]:
        def at_rho(rho_index: Array) -> tuple[Array, Array]:
            candidate = with_scales(structure, first, rho_index, lambda_index)
            base = likelihood.revise(model, rest, switched_off(candidate, second))
            return score_grid(model, base, likelihood.score(model, base), candidate, second)

        scores, costs = lax.map(at_rho, positive_rho_indices(model))
        return scores, (costs + 1).sum()

    table, more = _fill(model, structure, first, alone, at_lambda, batched=False)
    return table, cost + more


def grid_width(model: Model) -> int:
    """The number of matrices in one component's grid."""
    return (len(model.prior.rho) - model.prior.has_zero_rho) * len(model.prior.lambdas)


def _fill(
    model: Model,
    structure: Structure,
    component: Array,
    without: Array,
    at_lambda: Callable[[Array], tuple[Array, Array]],
    batched: bool = True,
) -> tuple[Array, Array]:
    """A table (R, L, ...) that holds `without` wherever the component adds nothing."""
    prior = model.prior
    n_lambdas, first_rho = len(prior.lambdas), int(prior.has_zero_rho)
    table = jnp.broadcast_to(without, (len(prior.rho), n_lambdas, *without.shape))
    filled = structure.mask[component].any()
    # An empty component is a constant under the paper's prior, whatever its λ, and else nothing.
    n_distinct = jnp.where(filled, n_lambdas, int(prior.bernoulli))
    if batched and model.likelihood.batch_size >= grid_width(model):
        scores, costs = jax.vmap(at_lambda, out_axes=(1, 0))(jnp.arange(n_lambdas))
        return jnp.where(n_distinct > 0, table.at[first_rho:].set(scores), table), costs.sum()

    def add_column(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        scores, cost = at_lambda(index)
        return carry[0].at[first_rho:, index].set(scores), carry[1] + cost

    table, cost = lax.fori_loop(0, n_distinct, add_column, (table, jnp.zeros((), int)))
    return jnp.where(filled, table, table[:, :1]), cost
