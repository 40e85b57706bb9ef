"""What each row says of f, as one Gaussian observation, where no chain has drawn that. Approximate.

A row that was seen exactly takes its most probable class of noise. One that is only known to lie
between bounds is matched by expectation propagation (Minka, 2001), all rows at once.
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
    is_exact = np.broadcast_to(model.outcome.exact_rows(), y.shape)[rows]
    lower, upper, ordinary = lower[rows], upper[rows], noise.ordinary[rows]
    for _ in range(np.clip(_SOLVES_TIMES_ROWS // len(lower), *_SOLVES)):
        solved, given = sites, solve(sites)
        centres = sites.response - given.solved / given.precision
        doubt, unit = np.maximum(1 / given.precision - sites.noise, 0), noise_variance(given)
        variances = unit * (doubt[:, None] + ordinary[:, None] * noise.multiples)
        errors = (np.clip(centres, lower, upper) - centres)[:, None]
        weights = noise.log_multiples - (np.log(variances) + errors**2 / variances) / 2
        weights[~is_exact, 1:] = -np.inf
        classes = weights.argmax(axis=1)
        sds = np.sqrt(variances[np.arange(len(classes)), classes])
        response, added = _matched(lower, upper, centres, sds)
        sites = Sites(response, ordinary * noise.multiples[classes] + added / unit)
        moved = np.sqrt(np.mean((centres - before) ** 2 / variances[:, 0]))
        if moved < _SETTLED or all(map(np.array_equal, sites, solved)):
            break
        before = centres
    return Settled(solved, given, softmax(weights, axis=1))


def _matched(
    lower: np.ndarray, upper: np.ndarray, means: np.ndarray, sds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Observations, and their variances, that change each Gaussian's moments as its bounds do."""
    response, added, open_ = lower.astype(float), np.zeros(len(lower)), lower < upper
    lower, upper, means, sds = (each[open_] for each in (lower, upper, means, sds))
    # Mirrored to lie mostly below 0, where `log_ndtr` keeps its digits.
    units = np.where(upper - means > means - lower, -sds, sds)
    low, high = ends = np.sort([(lower - means) / units, (upper - means) / units], axis=0)
    log_mass = log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))
    densities = np.exp(-(ends**2) / 2 - log_mass) / np.sqrt(2 * np.pi)
    moments = np.where(np.isfinite(ends), ends, 0) * densities
    shift = densities[0] - densities[1]
    lost = np.clip(shift**2 + moments[1] - moments[0], _EDGE, 1 - _EDGE)
    response[open_], added[open_] = means + units * shift / lost, sds**2 * (1 / lost - 1)
    return response, added
