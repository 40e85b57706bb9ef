"""The interface between the steps and linear algebra, through which steps ask for scores."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.model import Model, point_of
from agp_jax.model.state import Point, PointLike
from agp_jax.model.uniforms import draw_gamma


class Solution(NamedTuple):
    log_determinant: Array
    quadratic: Array
    solved: Array  # Σ⁻¹y


class Workspace(NamedTuple):
    """A point and a response, with whatever makes their neighbours cheap to score.

    It lives for one step, so that rounding from updates to it cannot build up along a chain.
    """

    point: Point
    response: Array
    cache: Any = None  # what `revise` changes
    shapes: Any = None  # what it does not
    kept: Any = None  # each component's shape, after `keep`


class Conditional(NamedTuple):
    """f given a structure and the response.

    A linear functional of f with prior covariance c to the training rows `support` and prior
    variance v has mean `c @ weights` and variance σ² (v - ‖root @ c‖²).
    """

    support: Array  # (s,)
    weights: Array  # (s,)
    root: Array  # (s, s)
    solved: Array  # (n,) Σ⁻¹y
    precision: Array  # (n,) the diagonal of Σ⁻¹
    quadratic: Array  # yᵀΣ⁻¹y
    left_out: Array  # mean variance of f, in units of σ², that low rank treats as noise
    block: Any = None  # BlockTerms, where low rank has random intercepts


Rescaler = Callable[[Conditional, Array, Array], Conditional]
"""Takes a row, and the factor by which its variance given all other rows is to grow."""


class Gaussian(NamedTuple):
    """N(0, Σ) at one structure, factorised once for many uses."""

    solve: Callable[[Array], Array]  # Σ⁻¹v
    draw: Callable[[Array, int], Array]  # (key, count) to (count, n) draws, less some of the noise


@dataclasses.dataclass(frozen=True, kw_only=True)
class Likelihood(abc.ABC):
    """Marginal likelihoods of structures.

    Attributes:
        batch_size: How many matrices to factorise at once. 1 is fastest on a CPU. Above 1, steps
            avoid branches and loops of unknown length, at which an accelerator waits for the host.
        reversible: Whether its loops have a fixed length, as `jax.grad` needs. Not public.
    """

    is_exact: ClassVar[bool] = True

    batch_size: int = 1
    reversible: bool = dataclasses.field(default=False, repr=False)

    def rank_for(self, n_rows: int) -> int:
        return n_rows

    def anchors_for(self, n_rows: int) -> np.ndarray:
        """The training rows whose covariances with all others are ever needed."""
        return np.arange(n_rows)

    def primed(self, model: Model, state: PointLike) -> Model:
        """The model with its fixed shapes precomputed, for steps that do not change its rows."""
        return model

    def blank(self, model: Model, state: PointLike, response: Array | None = None) -> Workspace:
        """An empty workspace, which must be revised before it is scored."""
        response = getattr(state, "latent", None) if response is None else response
        return Workspace(point_of(state), model.y if response is None else response)

    def revise(self, model: Model, workspace: Workspace, point: Point) -> Workspace:
        """The workspace of another point, at a cost that follows how much differs."""
        return workspace._replace(point=point)

    def keep(
        self, model: Model, workspace: Workspace, point: Point, reach: int | None = None
    ) -> Workspace:
        """As `revise`, at a fixed cost, for a batch of points near one another.

        With a `reach`, `workspace` came from here too, and at most so many shapes have changed.
        """
        return self.revise(model, workspace, point)

    def prepare(self, model: Model, state: PointLike, response: Array | None = None) -> Workspace:
        """The workspace of a State or a Point, for its own response unless another is given."""
        return self.revise(model, self.blank(model, state, response), point_of(state))

    @abc.abstractmethod
    def solution(self, model: Model, workspace: Workspace) -> Solution:
        """log |Σ|, yᵀΣ⁻¹y and Σ⁻¹y from one factorisation. They are NaN if that fails."""

    @abc.abstractmethod
    def condition(self, model: Model, workspace: Workspace) -> Conditional:
        """The posterior of f, from which predictions are made."""

    @abc.abstractmethod
    def gaussian(self, model: Model, workspace: Workspace, withheld: Array) -> Gaussian:
        """Σ for the moves on a latent response. Draws have covariance Σ - diag(`withheld`)."""

    def row_rescaler(self, model: Model) -> Rescaler | None:
        """How a `Conditional` follows one row's noise, if that needs no new factorisation."""
        return None

    def terms(self, model: Model, workspace: Workspace) -> tuple[Array, Array]:
        """log |Σ| and yᵀΣ⁻¹y."""
        return self.solution(model, workspace)[:2]

    def score(self, model: Model, workspace: Workspace) -> Array:
        """The log marginal likelihood."""
        return marginal(model, *self.terms(model, workspace))


def marginal(model: Model, log_determinant: Array, quadratic: Array) -> Array:
    """A multivariate t with 2a degrees of freedom, or a Gaussian where σ² is fixed at 1."""
    half_n = model.sizes.rows / 2
    log_determinant, quadratic = log_determinant.astype(float), quadratic.astype(float)
    gaussian = -half_n * math.log(2 * math.pi) - log_determinant / 2
    if not model.outcome.learns_noise:
        return gaussian - quadratic / 2
    a, b = model.prior.noise_shape, model.prior.noise_scale
    return gaussian + model.prior.log_noise_constant - (a + half_n) * jnp.log(b + quadratic / 2)


def noise_posterior(model: Model, quadratic: Array) -> tuple[Array, Array]:
    """Shape and scale of the inverse gamma posterior of σ² given a structure."""
    return model.prior.noise_shape + model.sizes.rows / 2, model.prior.noise_scale + quadratic / 2


def draw_noise_variance(key: Array, model: Model, quadratic: Array) -> Array:
    if not model.outcome.learns_noise:
        return jnp.ones(())
    shape, scale = noise_posterior(model, quadratic)
    return scale / draw_gamma(key, shape)
