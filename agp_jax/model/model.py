"""The data, the prior and the likelihood that together define a posterior."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agp_jax.model.outcomes import Binary, Outcome
from agp_jax.model.prior_tables import PriorTables, log_extras_prior, log_structure_prior
from agp_jax.model.state import Extras, State
from agp_jax.model.truncated import Bounds
from agp_jax.model.warps import Warps


class Rows(NamedTuple):
    """m points of predictor space. Rows come last, so that one predictor is contiguous."""

    x: Array  # (p, m) in unit range, or integer codes of categories
    covariates: Array  # (c, m) features that are always adjusted for
    linear: Array  # (q, m) features whose inner products give the dense linear term
    linear_remainder: Array  # (m,) the variance of that term that the features miss
    nonlinear: Array  # (r, a, m) the dense nonlinear term's covariance with the anchors, by rate
    nonlinear_variance: Array  # (r, m)
    present: Array  # (m,) 1, and 0 for a row of padding
    groups: Array  # (g, m) levels of the columns with random intercepts: see `model.groups`


class Sizes(NamedTuple):
    """Counts that leave out any padding. They are values, so that nearby shapes share programs."""

    rows: Array
    predictors: Array
    rank: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """Everything a step needs besides the state. A pytree: pass it to `jit` as an argument."""

    rows: Rows
    y: Array  # (n,) the standardised response, or a first latent one, such as ±1
    noise: Array  # (n,) noise variances in units of σ²
    levels: Array  # (p,) the number of categories, 0 for a numeric predictor
    grams: Array | None  # the dense terms' matrices, kept for the dense likelihood only
    linear_basis: Any  # a LinearBasis, for new rows
    nonlinear_basis: Any  # a NonlinearBasis, if the model has the term
    warps: Warps | None
    anchors: Array  # (a,) increasing: the rows that low rank may pivot on, or else all
    sizes: Sizes
    prior: PriorTables
    outcome: Outcome
    likelihood: Any = dataclasses.field(metadata={"static": True})  # a Likelihood, a module above

    @property
    def binary(self) -> bool:
        return isinstance(self.outcome, Binary)

    @property
    def n_rows(self) -> int:
        return self.y.shape[-1]

    @property
    def n_predictors(self) -> int:
        return self.levels.shape[-1]


def response(model: Model, state: State) -> Array:
    """The Gaussian response that the components explain: observed, or latent."""
    return model.y if state.latent is None else state.latent


def latent_bounds(model: Model, parameters: Any) -> Bounds:
    """Where the latent response may be, given the outcome's parameters. Padding is held at 0."""
    ends = model.outcome.bounds(model.y, parameters)
    return Bounds(*(jnp.where(model.rows.present > 0, end, 0.0) for end in ends))


def noise_variances(model: Model, extras: Extras) -> Array:
    """Each row's, in units of σ²."""
    if not model.prior.has_wild:
        return model.noise
    return model.noise * model.prior.wild[extras.wild].astype(model.noise.dtype)


def check_state(model: Model, state: State) -> None:
    """Assert that a state has the shapes that a model expects."""
    import chex  # slow to load, and a program from the cache never gets here

    structure, k = state.structure, model.prior.n_components
    chex.assert_shape(
        [structure.predictors, structure.mask, structure.offsets], (k, model.prior.max_size)
    )
    chex.assert_type([structure.predictors, structure.mask], [int, bool])
    chex.assert_shape([structure.rho_index, structure.lambda_index, state.tuning.active], (k,))
    chex.assert_shape([structure.linear_index, state.tau], ())
    chex.assert_shape([state.tuning.importance, state.extras.warps], (model.n_predictors,))
    chex.assert_shape([response(model, state), state.extras.wild], (model.n_rows,))
    chex.assert_equal(state.latent is not None, model.outcome.has_latent)


def log_likelihood(state: State, model: Model) -> Array:
    """log p(response | structure), with f and σ² integrated out. NaN if it cannot be computed."""
    return model.likelihood.score(model, model.likelihood.prepare(model, state))


def log_prior(state: State, model: Model) -> Array:
    """log p(structure, extras | τ), up to a constant. It is -inf for an index off its grid."""
    return (
        log_structure_prior(model.prior, state.structure, state.tau)
        + log_extras_prior(model.prior, state.extras)
        + model.outcome.log_prior(state.extras.outcome)
    )
