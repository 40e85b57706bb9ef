"""What each row says of f, as one Gaussian observation, where no chain has drawn that. Approximate.

Each row takes its most probable class of noise. One that is only known to lie between bounds is
then matched by expectation propagation (Minka, 2001), all rows at once.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax

from agp_jax.model.model import Model, latent_bounds
from agp_jax.posterior.draws.last_stage import Sites
from agp_jax.search.warm_start import far_rows

_SETTLED = 0.05  # the move of the rows' predictions in one round, in their own sds
# Errors of f have heavy tails, as at a steep corner, and those must not pass for wrong values.
_DOUBT_MULTIPLES, _DOUBT_CHANCES = (1.0, 4.0, 16.0), np.array([[0.9], [0.09], [0.01]])


class Cavity(NamedTuple):
    """f at each row, given the other rows."""

    centres: np.ndarray
    variances: np.ndarray  # in units of σ²
    unit: float  # σ²

    @classmethod
    def of(cls, sites: Sites, solves: Iterable[Any], unit: float) -> "Cavity":
        """The moments of an even mixture. Each solve has `solved` and `precision`."""
        solved, precision = np.swapaxes([(each.solved, each.precision) for each in solves], 0, 1)
        centres, within = sites.response - solved / precision, 1 / precision - sites.noise
        variances = within.clip(min=0).mean(axis=0) + centres.var(axis=0) / unit
        return cls(centres.mean(axis=0), variances, unit)

    def is_near(self, other: "Cavity | None", ordinary: np.ndarray) -> bool:
        if other is None:
            return False
        squares = (self.centres - other.centres) ** 2 / (self.unit * (self.variances + ordinary))
        return bool(squares.mean() < _SETTLED**2)


def first_sites(
    model: Model, unit: np.ndarray | float | None, parameters: np.ndarray | None
) -> Sites:
    """The first latent response is taken as seen, and only a row far from all others as wild."""
    noise, classes = model.noise, far_rows(model)
    chances = np.eye(len(noise.multiples))[classes]
    sites = Sites(np.asarray(model.y), noise.ordinary * noise.multiples[classes], chances)
    if not model.outcome.has_latent:
        return sites
    return sites._replace(unit=np.array(unit), parameters=parameters)


def matched(model: Model, sites: Sites, cavity: Cavity) -> Sites:
    """One round, from the cavities that these sites gave."""
    noise, (centres, doubts, unit) = model.noise, cavity
    if model.outcome.has_latent:
        sites = _with_likeliest_parameters(model, sites, cavity)
        unit = float(np.asarray(sites.unit))
    lower, upper = _bounds(model, sites.parameters)
    variances = unit * (doubts[:, None] + noise.ordinary[:, None] * noise.multiples)
    fits = [_log_chance(lower, upper, centres, np.sqrt(each)) for each in variances.T]
    stretched = (np.sqrt(unit * (each * doubts + noise.ordinary)) for each in _DOUBT_MULTIPLES)
    fits[0] = logsumexp(
        [_log_chance(lower, upper, centres, sds) for sds in stretched], 0, _DOUBT_CHANCES
    )
    weights = noise.log_multiples + np.column_stack(fits)
    weights[~np.broadcast_to(noise.may_be_wild(model.outcome), len(weights)), 1:] = -np.inf
    classes = weights.argmax(axis=1)
    sds = np.sqrt(variances[np.arange(len(classes)), classes])
    response, added = _matched(lower, upper, centres, sds)
    own = noise.ordinary * noise.multiples[classes] + added / unit
    return sites._replace(response=response, noise=own, chances=softmax(weights, axis=1))


def are_same(old: Sites, new: Sites) -> bool:
    """Whether they would give the same solve."""
    return np.array_equal(old.response, new.response) and np.array_equal(old.noise, new.noise)


def _bounds(model: Model, parameters: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = latent_bounds(model, parameters) if model.outcome.has_latent else (model.y,) * 2
    return np.asarray(lower), np.asarray(upper)


def _with_likeliest_parameters(model: Model, sites: Sites, cavity: Cavity) -> Sites:
    """The outcome's own, and σ² if it is free, under which the cavities best predict the rows."""
    from scipy.optimize import minimize  # slow to load

    learns_noise, own = model.outcome.learns_noise, sites.parameters
    variances = cavity.variances + model.noise.ordinary * model.noise.multiples[sites.classes]

    def unpacked(values: np.ndarray) -> tuple[float, Any]:
        unit = np.exp(values[-1]) if learns_noise else cavity.unit
        return unit, None if own is None else values[: len(own)]

    def cost(values: np.ndarray) -> float:
        unit, parameters = unpacked(values)
        fits = _log_chance(*_bounds(model, parameters), cavity.centres, np.sqrt(unit * variances))
        return -float(fits.sum() + model.outcome.log_prior(parameters)) / len(fits)

    start = np.r_[[] if own is None else own, [np.log(cavity.unit)] * learns_noise]
    if not len(start):
        return sites
    best = minimize(cost, start, method="L-BFGS-B", bounds=np.c_[start - 2, start + 2], tol=1e-7)
    (unit, parameters), error = unpacked(best.x), None
    if learns_noise:
        step = 0.01 * np.eye(len(start))[-1]  # in log σ², for the curvature in it
        curvature = (cost(best.x + step) + cost(best.x - step) - 2 * best.fun) / step[-1] ** 2
        error = np.array(max(len(variances) * curvature, 1.0) ** -0.5)
    return sites._replace(unit=np.array(unit), unit_error=error, parameters=parameters)


def _standard(
    lower: np.ndarray, upper: np.ndarray, means: np.ndarray, sds: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Signed sds, the bounds in them, and the log mass between. `log_ndtr` is precise below 0."""
    units = np.where(upper - means > means - lower, -sds, sds)
    low, high = ends = np.sort([(lower - means) / units, (upper - means) / units], axis=0)
    inside = np.maximum(-np.expm1(log_ndtr(low) - log_ndtr(high)), np.finfo(float).tiny)
    return units, ends, log_ndtr(high) + np.log(inside)


def _log_chance(
    lower: np.ndarray, upper: np.ndarray, means: np.ndarray, sds: np.ndarray
) -> np.ndarray:
    """The log chance of each row's bounds, or its log density where they are equal."""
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
    # The clip keeps the variance of a site finite and above 0.
    lost = np.clip(shift**2 + moments[1] - moments[0], 1e-8, 1 - 1e-8)
    response[open_], added[open_] = means + units * shift / lost, sds**2 * (1 / lost - 1)
    return response, added
