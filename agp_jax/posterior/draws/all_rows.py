"""The one solve on all rows: with the base's covariance, for the response and for the features."""

import operator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.linalg import blas

from agp_jax.model.arrays import Values
from agp_jax.model.blocks import BlockTerms
from agp_jax.model.host_solve import UNFACTORISED, condition_in_place, solve_in_place
from agp_jax.model.likelihood import Conditional
from agp_jax.model.model import Model
from agp_jax.model.sizing import resized
from agp_jax.model.state import Point
from agp_jax.posterior.draws.compact import Compact
from agp_jax.posterior.draws.last_stage import Sites
from agp_jax.posterior.draws.tiles import TILE, Tiles
from agp_jax.runtime.device import chosen_device
from agp_jax.runtime.programs import compiled
from agp_jax.runtime.threads import core_count, in_threads
from agp_jax.sampling.memory import solves_on_card


class Regressed(NamedTuple):
    """The fields of a `Conditional` and its block, with each feature as the response."""

    solved: np.ndarray  # (n, q) B⁻¹Φ
    weights: np.ndarray  # (s, q)
    means: np.ndarray | None = None  # (levels, q)


def regress_exactly(root: Values, features: np.ndarray) -> Regressed:
    """Solve for each feature. Only the lower triangle of a `Conditional`'s root is read."""
    whitened = blas.dtrmm(1.0, root, features, lower=1)
    solved = blas.dtrmm(1.0, root, whitened, lower=1, trans_a=1, overwrite_b=1)
    return Regressed(solved, solved)


class ExactSolver:
    """Solves in one n × n matrix, with the covariance above the diagonal and the root below."""

    def __init__(self, compact: Compact, n_rows: int) -> None:
        self._matrix = matrix = np.empty((n_rows, n_rows), order="F")
        self._blocks = [slice(at, min(at + TILE, n_rows)) for at in range(0, n_rows, TILE)]

        def fill(block: slice) -> None:
            rows = jax.tree.map(operator.itemgetter((..., block)), compact.host.rows)
            ((_, cross, variances),) = Tiles(compact, rows).covariances([0], [np.arange(n_rows)])
            matrix[:, block] = cross[0]
            np.fill_diagonal(matrix[block, block], variances[0])

        workers = core_count()
        in_threads(lambda first: [*map(fill, self._blocks[first::workers])], range(workers))
        self._variances = matrix.diagonal().copy()

    def condition(self, sites: Sites) -> Conditional:
        """Condition on the sites. The result's root is right only after `finish`."""
        matrix, y = self._matrix, sites.response
        for block in self._blocks:
            corner = np.triu(matrix[block, block], 1)
            own = np.diag(self._variances[block] + sites.noise[block])
            matrix[block, block] = corner + corner.T + own
            matrix[block.stop :, block] = matrix[block, block.stop :].T
        if not (found := solve_in_place(matrix.T, y, keeps_lower=True)):
            raise FloatingPointError(UNFACTORISED)
        return condition_in_place(*found, y)

    def regress(self, features: np.ndarray) -> Regressed:
        """Solve for each feature, at the sites that were last conditioned on."""
        return regress_exactly(self._matrix, features)

    def finish(self) -> None:
        """Clear the covariance away, which leaves the root."""
        for block in self._blocks:
            upper = self._matrix[: block.stop, block]
            upper[:] = np.tril(upper, -block.start)


@compiled
def _regressed(model: Model, point: Point, features: Array) -> tuple[Array, Array, Values | None]:
    """Nothing in the factor depends on the response, so it is made once."""

    def of(feature: Array) -> tuple[Array, Array, Values | None]:
        given = model.likelihood.condition(model, model.likelihood.prepare(model, point, feature))
        block: BlockTerms | None = given.block
        return given.solved, given.weights, block and block.means

    return jax.vmap(of)(features)


class CompiledSolver:
    """Does what `ExactSolver` does through the model's own likelihood, on its device."""

    def __init__(self, compact: Compact) -> None:
        self._compact = compact

    def condition(self, sites: Sites) -> Conditional:
        self._noise = sites.noise
        self._given = self._compact.condition(self._compact.placed(0), sites.response, sites.noise)
        return self._given

    def regress(self, features: np.ndarray) -> Regressed:
        model, point = self._compact.with_noise(self._compact.placed(0), self._noise)
        given, count, found = self._given, features.shape[1], []
        block = 512  # One compiled shape serves any number of features.
        for start in range(0, max(count, 1), block):
            some = resized(features.T[start : start + block], (block, model.n_rows))
            found.append(jax.device_get(_regressed(model, point, some)))
        solved, weights, means = jax.tree.map(lambda *parts: np.vstack(parts)[:count].T, *found)
        means = given.block and means[: len(given.block.means)]
        return Regressed(solved[: len(features)], weights[: len(given.weights)], means)

    def finish(self) -> None:
        pass


def solver_for(model: Model, compact: Compact) -> ExactSolver | CompiledSolver:
    """The solver for the base, which is the first of the compact model's draws."""
    on_host = model.likelihood.is_exact and not solves_on_card(model.n_rows, chosen_device())
    return ExactSolver(compact, model.n_rows) if on_host else CompiledSolver(compact)
