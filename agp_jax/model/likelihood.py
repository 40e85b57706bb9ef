"""The seam between the steps and linear algebra: steps ask for scores and never factorise."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from agp_jax.model.model import Model
from agp_jax.model.state import Extras, State, Structure, Tree, put


class Solution(NamedTuple):
    log_determinant: Array
    quadratic: Array
    solved: Array  # Σ⁻¹y


class Workspace(NamedTuple):
    """A structure and a response, with whatever makes their neighbours cheap to score.

    It lives for one step, so that rounding from updates to it cannot build up along a chain.
    """

    structure: Structure
    extras: Extras
    response: Array
    cache: Any
    solution: Solution | None = None  # kept by `Likelihood.settle`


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
        batch_size: How many matrices to factorise at once. 1 is fastest on a CPU.
    """

    blocked_groups: ClassVar[int] = 0  # columns of random intercepts that count with the noise

    batch_size: int = 1

    def rank_for(self, n_rows: int) -> int:
        return n_rows

    def anchors_for(self, n_rows: int) -> np.ndarray:
        """The training rows whose covariances with all others are ever needed."""
        return np.arange(n_rows)

    @abc.abstractmethod
    def prepare(self, model: Model, state: State) -> Workspace:
        """A workspace for a state, built from nothing."""

    @abc.abstractmethod
    def revise(
        self, model: Model, workspace: Workspace, structure: Structure, extras: Extras | None = None
    ) -> Workspace:
        """The workspace of another structure, at a cost that follows how much differs.

        `extras` may differ from the workspace's in all but the wild rows.
        """

    @abc.abstractmethod
    def terms(self, model: Model, workspace: Workspace) -> tuple[Array, Array]:
        """log |Σ| and yᵀΣ⁻¹y. They are NaN if the factorisation fails."""

    @abc.abstractmethod
    def solution(self, model: Model, workspace: Workspace) -> Solution:
        """The terms and Σ⁻¹y, from one factorisation."""

    @abc.abstractmethod
    def condition(
        self, model: Model, structure: Structure, extras: Extras, response: Array
    ) -> Conditional:
        """What predictions need."""

    @abc.abstractmethod
    def gaussian(self, model: Model, state: State, withheld: Array) -> Gaussian:
        """What moves on a latent response need. Draws have covariance Σ - diag(`withheld`)."""

    def row_rescaler(self, model: Model) -> Rescaler | None:
        """How a `Conditional` follows one row's noise, if that needs no new factorisation."""
        return None

    def score(self, model: Model, workspace: Workspace) -> Array:
        """The log marginal likelihood."""
        return marginal(model, *self.terms(model, workspace))

    def solve(self, model: Model, workspace: Workspace) -> Array:
        """Σ⁻¹y."""
        return (workspace.solution or self.solution(model, workspace)).solved

    def settle(self, model: Model, workspace: Workspace) -> Workspace:
        """The workspace with its solution, so that `score` and `solve` cost nothing more."""
        log_determinant, quadratic, solved = self.solution(model, workspace)
        solution = Solution(log_determinant.astype(float), quadratic.astype(float), solved)
        return workspace._replace(solution=solution)

    def score_rhos(
        self, model: Model, rest: Workspace, structure: Structure, component: ArrayLike
    ) -> Array:
        """Scores with `component` at each ρ above 0. `rest` has that component switched off."""

        def at(rho_index: Array) -> Array:
            changed = structure._replace(rho_index=put(structure.rho_index, component, rho_index))
            return self.score(model, self.revise(model, rest, changed))

        return self.map(at, positive_rho_indices(model))

    def map(self, function: Callable[[Array], Tree], values: Array) -> Tree:
        """Map a function that factorises one matrix, `batch_size` values at a time."""
        if self.batch_size >= len(values):
            return jax.vmap(function)(values)
        return lax.map(
            function, values, batch_size=None if self.batch_size == 1 else self.batch_size
        )


def positive_rho_indices(model: Model) -> Array:
    return jnp.arange(int(model.prior.has_zero_rho), len(model.prior.rho))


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
    return scale / jax.random.gamma(key, shape)
