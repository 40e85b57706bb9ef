"""The data, the terms, the noise and the likelihood that together define a posterior."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from agp_jax.model.arrays import Position, Values
from agp_jax.model.noise import Noise
from agp_jax.model.outcomes import Binary, Outcome
from agp_jax.model.prior_tables import PriorTables
from agp_jax.model.rows import Rows
from agp_jax.model.state import Point, PointLike, SamePoint, Sites, State
from agp_jax.model.truncated import Bounds


class Sizes(NamedTuple):
    """Counts that leave out any padding. They are values, so that nearby shapes share programs."""

    rows: Array
    predictors: Array
    rank: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """Everything a step needs besides the state. A pytree: pass it to `jit` as an argument.

    The covariance of the response is σ² Σ, where Σ is the noise plus the sum of the terms.
    """

    rows: Rows
    y: Array  # (n,) the standardised response, or an initial latent one, such as ±1
    levels: Array  # (p,) the number of categories, 0 for a numeric predictor
    terms: tuple[Any, ...]  # each a Term, the components first
    noise: Noise
    anchors: Array  # (a,) increasing: the rows that low rank may pivot on, or else all
    sizes: Sizes
    prior: PriorTables
    outcome: Outcome
    likelihood: Any = dataclasses.field(metadata={"static": True})  # a Likelihood, a module above
    shapes: Any = None  # the terms' fixed shapes, where `Likelihood.primed` has kept them

    @property
    def binary(self) -> bool:
        return isinstance(self.outcome, Binary)

    @property
    def n_rows(self) -> int:
        return self.y.shape[-1]

    @property
    def n_predictors(self) -> int:
        return self.levels.shape[-1]

    @property
    def components(self) -> Any:
        """The term that selects predictors."""
        return self.terms[0]

    def term(self, name: str) -> Any:
        """The term of this name, or None."""
        return next((term for term in self.terms if term.name == name), None)

    def with_response(self, y: ArrayLike) -> "Model":
        """The model that `build_model` gives for this y (n,). It works under `jit` and `grad`.

        New labels of a binary model also need a new `state.latent`, such as the labels.
        """
        if self.outcome.row_fields:
            raise ValueError(
                "with_response needs a continuous or binary model. "
                f"The outcome {type(self.outcome).__name__} holds its own data."
            )
        values = _checked("y", y, (self.n_rows,))
        if not isinstance(values, jax.core.Tracer):
            self.outcome.check(np.asarray(values))
        return dataclasses.replace(self, y=jnp.asarray(values, self.y.dtype))

    def with_predictors(self, X: ArrayLike) -> "Model":
        """The model at other values (n, p) of the predictors. It works under `jit` and `grad`.

        Their warps and scales, and the prior, stay as they were built.
        """
        values = _checked("X", X, (self.n_rows, self.n_predictors))
        return _moved(self, jnp.asarray(values, self.rows.x.dtype).T)


def _checked(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Values:
    values: Values = given if isinstance(given, Array) else np.asarray(given, float)
    if values.shape != shape:
        raise ValueError(f"{name} must have the model's shape {shape}, not {values.shape}.")
    if not isinstance(values, jax.core.Tracer) and not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinity.")
    return values


@jax.jit
def _moved(model: Model, x: Array) -> Model:
    rank = model.likelihood.rank_for(model.n_rows)
    terms = tuple(term.anchored(x, model.anchors, rank) for term in model.terms)
    features = {term.name: term.features(x, x) for term in terms}
    moved = dataclasses.replace(
        model, terms=terms, rows=model.rows._replace(x=x, features=features)
    )
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, model)


def reversible(model: Model) -> Model:
    """The same model, with loops that `jax.grad` can go back through."""
    likelihood = dataclasses.replace(model.likelihood, reversible=True)
    return dataclasses.replace(model, likelihood=likelihood)


def response(model: Model, state: State) -> Array:
    """The Gaussian response that the terms explain: observed, or latent."""
    return model.y if state.latent is None else state.latent


def point_of(state: PointLike) -> Point:
    return Point(state.structure, state.extras)


def latent_bounds(model: Model, parameters: Any) -> Bounds:
    """Where the latent response may be, given the outcome's parameters. Padding is held at 0."""
    ends = model.outcome.bounds(model.y, parameters)
    return Bounds(*(jnp.where(model.rows.present > 0, end, 0.0) for end in ends))


def first_sites(model: Model) -> Sites:
    """Placeholder sites, which the first round of tuning replaces."""
    return Sites(np.zeros(model.n_rows), np.ones(model.n_rows), np.zeros((), int))  # type: ignore[arg-type]


def check_state(model: Model, state: State) -> None:
    """Assert that a state has the shapes that a model expects."""
    import chex  # slow to load, and a program from the cache never gets here

    structure, k = state.structure, model.prior.n_components
    chex.assert_shape(
        [structure.predictors, structure.mask, structure.offsets], (k, model.prior.max_size)
    )
    chex.assert_type([structure.predictors, structure.mask], [int, bool])
    chex.assert_shape([structure.rho_index, structure.lambda_index, state.tuning.active], (k,))
    chex.assert_shape(state.tau, ())
    chex.assert_shape([state.tuning.importance, state.extras.warps], (model.n_predictors,))
    chex.assert_shape([response(model, state), model.noise.classes(state)], (model.n_rows,))
    chex.assert_equal(state.latent is not None, model.outcome.has_latent)


def log_likelihood(state: State, model: Model) -> Array:
    """log p(response | structure), with f and σ² integrated out. NaN if it cannot be computed.

    It is differentiable in what `with_response` and `with_predictors` are given.
    """
    model = reversible(model)
    return model.likelihood.score(model, model.likelihood.prepare(model, state))


def log_prior(state: State, model: Model) -> Array:
    """log p(structure, extras | τ), up to a constant. It is -inf for an index off its grid."""
    total = model.noise.log_prior(state) + model.outcome.log_prior(state.extras.outcome)
    return total + sum(term.log_prior(model, state) for term in model.terms)


def all_shifted(
    model: Model, point: SamePoint, steps: Position, but: object = None
) -> tuple[SamePoint, Array]:
    """Every scale of f so many steps of the ρ grid up, and whether no term was switched off."""
    possible = jnp.ones((), bool)
    for term in model.terms:
        if term is not but:
            point, stays_on = term.shifted(point, steps)
            possible &= stays_on
    return point, possible
