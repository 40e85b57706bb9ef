"""One component with a continuous length scale for each predictor, and additions to it."""

import dataclasses
import functools
import threading
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import lapack

from agp_jax.model.arrays import Values
from agp_jax.model.covariance import fold
from agp_jax.model.dense import solve_bordered
from agp_jax.model.model import Model
from agp_jax.runtime.programs import compiled
from agp_jax.search.newton import LogPrior, Solved, Surface, climb
from agp_jax.search.pieces import Exponential, Scaled, dropping
from agp_jax.search.subsample import Subsample
from agp_jax.steps.base import finite_or_impossible

# The search scans in float32, and only has to start the sampler off.
_RHO_RANGE, _LAMBDA_RANGE, _LEAST_DENSE = (0.3, 128.0), (0.03, 8.0), 0.01
# Threads would pass the interpreter to and fro at each small operation, which doubles the time.
_ONE_AT_A_TIME = threading.Lock()
LEAST_GAIN = 0.5  # log units, which is little beside the price of a predictor


class Ard(NamedTuple):
    predictors: np.ndarray  # (D,)
    mask: Any  # (D,)
    log_lambda: np.ndarray  # (D,)
    log_rho: Any
    log_dense: Any  # the scale of the dense term; -inf where it is off


@dataclasses.dataclass(frozen=True, eq=False)
class Optimum:
    """A component at its likeliest scales. What only some callers need is worked out on request."""

    ard: Ard
    score: float
    solved: np.ndarray  # (m,) Σ⁻¹y
    _surface: Surface  # without the component
    _own: np.ndarray  # the component's covariance
    _gaps: np.ndarray
    _at: Solved

    @functools.cached_property
    def losses(self) -> np.ndarray:
        """(D,) the fall in score without each predictor, at the same scales."""
        losses = np.zeros(len(self.ard.mask))
        with _ONE_AT_A_TIME:
            for place, slot in enumerate(np.flatnonzero(self.ard.mask)):
                apart = np.exp(2 * self.ard.log_lambda[slot]) * self._gaps[:, place]
                fewer = self._surface.solve([dropping(self._own, apart)])
                losses[slot] = self._at.score - fewer.score
        return losses

    @functools.cached_property
    def sensitivity(self) -> np.ndarray:
        """(m, m) the score's derivative in the component's log covariances."""
        _, factor, solved, unit = self._at
        inverse = lapack.dpotri(factor, lower=1)[0]
        slope = (np.outer(solved, solved) / unit - inverse - np.tril(inverse, -1).T) / 2
        return np.pad(slope * self._own, (0, len(self.solved) - len(solved)))


def _values(model: Model, data: Subsample, predictors: Values) -> Array:
    """(..., m + 1) at the rows, and anything at the border."""
    return model.rows.x[predictors][..., jnp.pad(data.rows, (0, 1))]


def _squared_gaps(values: Array, lam: Array, n_levels: Array) -> Array:
    """One predictor's squared distances. All the levels of a category are as far apart."""
    gaps = lam * jnp.abs(values[:, None] - values).astype(lam.dtype)
    ceiling = jnp.where(n_levels > 0, lam, jnp.inf)
    return jnp.where(gaps < ceiling, gaps, ceiling) ** 2


def _log_component(model: Model, data: Subsample, ard: Ard, values: Array) -> Array:
    """The log of the component's covariance, which is -inf at padding and at the border."""
    lambdas, levels = jnp.exp(ard.log_lambda), model.levels[ard.predictors]
    log_present = jnp.log(jnp.pad(data.present, (0, 1)))

    def add(slot: Array, total: Array) -> Array:
        return total - _squared_gaps(values[slot], lambdas[slot], levels[slot])

    return fold(ard.mask, add, 2 * ard.log_rho + log_present[:, None] + log_present)


def surface_of(model: Model, data: Subsample, ard: Ard) -> tuple[Surface, np.ndarray]:
    """The likelihood with no pieces yet, and the squared gaps (m, d, m) of those in use."""
    surface, chosen = data.surface(), ard.predictors[ard.mask]
    rows = np.asarray(data.rows)[: len(surface.y)]
    values = np.asarray(model.rows.x)[chosen][:, rows].astype(float)
    gaps, is_category = (values.T[:, :, None] - values) ** 2, np.asarray(model.levels)[chosen] > 0
    gaps[:, is_category] = gaps[:, is_category] > 0
    return surface, gaps


def optimise(model: Model, data: Subsample, ard: Ard, n_steps: int) -> Optimum:
    """Climb the marginal likelihood in the log scales, within the span of the prior's grids."""
    with _ONE_AT_A_TIME:
        return _optimise(model, data, ard, n_steps)


def _optimise(model: Model, data: Subsample, ard: Ard, n_steps: int) -> Optimum:
    (surface, gaps), slots = surface_of(model, data, ard), np.flatnonzero(ard.mask)
    m = len(gaps)
    component, has_dense = Exponential(np.arange(1 + len(slots)), gaps), np.isfinite(ard.log_dense)
    others = [Scaled(np.array([1 + len(slots)]), np.asarray(data.dense)[:m, :m])] * int(has_dense)
    start = (
        2 * np.r_[ard.log_rho, ard.log_lambda[slots], ard.log_dense][: 1 + len(slots) + has_dense]
    )
    prior = scale_prior(model, data, [len(slots)], bool(has_dense))
    # Single precision finds the scales in half of the time. They are then scored in double.
    rough = surface._replace(pieces=[component._replace(gaps=gaps.astype(np.float32)), *others])
    mode = climb(rough, prior, start, LEAST_GAIN, n_steps)

    own, *dense = surface._replace(pieces=[component, *others]).matrices(mode.logs)
    surface = surface._replace(fixed=sum(dense, surface.fixed))
    at, log_lambda = surface.solve([own]), np.array(ard.log_lambda, float)
    log_lambda[slots] = mode.logs[1 : 1 + len(slots)] / 2
    log_dense = mode.logs[-1] / 2 if has_dense else ard.log_dense
    best = ard._replace(log_lambda=log_lambda, log_rho=mode.logs[0] / 2, log_dense=log_dense)
    return Optimum(best, at.score, np.pad(at.solved, (0, len(data.y) - m)), surface, own, gaps, at)


def scale_prior(
    model: Model, data: Subsample, sizes: list[int], has_dense: bool = False
) -> LogPrior:
    """The prior of log ρ² and each log λ² of such components, and of the dense variance."""
    rho, lambdas = (np.asarray(grid)[-1] for grid in (model.prior.rho, model.prior.lambdas))
    rho, lambdas = np.minimum(_RHO_RANGE, rho), np.minimum(_LAMBDA_RANGE, lambdas)
    ranges = [each for size in sizes for each in (rho, *[lambdas] * size)]
    lower, upper = 2 * np.log(ranges + [(_LEAST_DENSE, float(data.largest_dense))] * has_dense).T
    sds = np.full(len(lower), 6.0)  # which is all but flat within those ranges
    return LogPrior(np.zeros(len(lower)), sds, 0.0, lower, upper)


@compiled
def scan_additions(
    model: Model, data: Subsample, ard: Ard, candidates: Array, wanted: Array, inverse_length: Array
) -> Array:
    """The score with each wanted candidate added to the component at one finite λ.

    It is the whole likelihood and no expansion of it, but in float32, which is enough to rank by.
    """
    own = jnp.exp(_log_component(model, data, ard, _values(model, data, ard.predictors)))
    rest = jnp.pad(data.background + jnp.exp(2 * ard.log_dense) * data.dense, (0, 1))
    parts = rest, own, inverse_length, data.noise, data.y
    rest, own, lam, noise, y = (part.astype(jnp.float32) for part in parts)

    def score(predictor: Array) -> Array:
        values = lax.optimization_barrier(_values(model, data, predictor).astype(jnp.float32))
        gaps = _squared_gaps(values, lam, model.levels[predictor])
        log_determinant, quadratic, _ = solve_bordered(rest + own * jnp.exp(-gaps), noise, y)
        unit = (data.noise_scale + quadratic / 2) / data.noise_shape
        return finite_or_impossible(-log_determinant / 2 - data.noise_shape * (1 + jnp.log(unit)))

    if model.likelihood.batch_size > 1:
        return lax.map(score, candidates, batch_size=model.likelihood.batch_size)
    pairs = wanted, candidates
    return lax.map(lambda pair: lax.cond(pair[0], score, lambda _: -jnp.inf, pair[1]), pairs)
