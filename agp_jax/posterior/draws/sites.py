"""What each row says of f, as one Gaussian observation, where no chain has drawn that. Approximate.

Each row takes its most probable class of noise. One that is only known to lie between bounds is
then matched by expectation propagation (Minka, 2001), all rows at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, softmax

from agp_jax.model.model import Model, latent_bounds

_SOLVES_TIMES_ROWS, _SOLVES = 20_000, (3, 6)
_SETTLED = 0.05  # the move of the rows' predictions in one round, in their own sds
_EDGE = 1e-8


class Sites(NamedTuple):
    response: np.ndarray
    noise: np.ndarray  # variances in units of σ²


class Settled(NamedTuple):
    sites: Sites
    given: Any  # the Conditional of those
    chances: np.ndarray  # (n, classes) of each row's noise


def settle(
    model: Model,
    solve: Callable[[Sites], Any],
    sites: Sites,
    noise_variance: Callable[[Any], float],
    parameters: Any,
    rows: Any = slice(None),
) -> Settled:
    """Solve, and match each of the rows to what the others predict of it, until little moves."""
    noise, y, before = model.noise, np.asarray(model.y), np.inf
    lower, upper = (
        map(np.asarray, latent_bounds(model, parameters)) if model.outcome.has_latent else (y, y)
    )
    may_be_wild = np.broadcast_to(noise.may_be_wild(model.outcome), y.shape)[rows]
    lower, upper, ordinary = lower[rows], upper[rows], noise.ordinary[rows]
    for _ in range(np.clip(_SOLVES_TIMES_ROWS // len(lower), *_SOLVES)):
        solved, given = sites, solve(sites)
        centres = sites.response - given.solved / given.precision
        doubt, unit = np.maximum(1 / given.precision - sites.noise, 0), noise_variance(given)
        variances = unit * (doubt[:, None] + ordinary[:, None] * noise.multiples)
        fits = [_log_chance(lower, upper, centres, np.sqrt(each)) for each in variances.T]
        weights = noise.log_multiples + np.column_stack(fits)
        weights[~may_be_wild, 1:] = -np.inf
        classes = weights.argmax(axis=1)
        sds = np.sqrt(variances[np.arange(len(classes)), classes])
        response, added = _matched(lower, upper, centres, sds)
        sites = Sites(response, ordinary * noise.multiples[classes] + added / unit)
        moved = np.sqrt(np.mean((centres - before) ** 2 / variances[:, 0]))
        if moved < _SETTLED or all(map(np.array_equal, sites, solved)):
            break
        before = centres
    return Settled(solved, given, softmax(weights, axis=1))


def _standard(lower: Any, upper: Any, means: Any, sds: Any) -> tuple[np.ndarray, ...]:
    """Signed sds, the bounds in them, and the log mass between. `log_ndtr` is precise below 0."""
    units = np.where(upper - means > means - lower, -sds, sds)
    low, high = ends = np.sort([(lower - means) / units, (upper - means) / units], axis=0)
    inside = np.maximum(-np.expm1(log_ndtr(low) - log_ndtr(high)), np.finfo(float).tiny)
    return units, ends, log_ndtr(high) + np.log(inside)


def _log_chance(lower: Any, upper: Any, means: Any, sds: Any) -> np.ndarray:
    """Of each row's bounds, or up to a constant its density where they are equal."""
    _, ends, log_mass = _standard(lower, upper, means, sds)
    return np.where(lower < upper, log_mass, -np.log(sds) - ends[1] ** 2 / 2)


def _matched(
    lower: np.ndarray, upper: np.ndarray, means: np.ndarray, sds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Observations, and their variances, that change each Gaussian's moments as its bounds do."""
    response, added, open_ = lower.astype(float), np.zeros(len(lower)), lower < upper
    lower, upper, means, sds = (each[open_] for each in (lower, upper, means, sds))
    units, ends, log_mass = _standard(lower, upper, means, sds)
    densities = np.exp(-(ends**2) / 2 - log_mass) / np.sqrt(2 * np.pi)
    moments = np.where(np.isfinite(ends), ends, 0) * densities
    shift = densities[0] - densities[1]
    lost = np.clip(shift**2 + moments[1] - moments[0], _EDGE, 1 - _EDGE)
    response[open_], added[open_] = means + units * shift / lost, sds**2 * (1 / lost - 1)
    return response, added
