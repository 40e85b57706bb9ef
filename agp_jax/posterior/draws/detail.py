"""What all the rows show and a subset could not: one rough component, at its most likely scales.

They are found by Newton steps with the average information in place of the Hessian (Gilmour,
Thompson and Cullis, 1995), so that all of them cost about one factorisation more.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from scipy.special import chdtri

from agp_jax.model.averaging import Factor, Host, Product
from agp_jax.model.rows import predictor_blocks
from agp_jax.model.warps import fit_warps, warped
from agp_jax.posterior.draws.sites import Sites

# The normal priors of the log variance of what the draws give, of the component's, and of a rate.
_MEANS, _SDS = np.array([0.0, 2.0, -0.7]), np.array([2.0, 4.0, 1.5])
_MOST_STEPS, _LEAST_GAIN = 12, 0.3
_PRICE = 4.0  # log units, for each scale
_COSINES, _FALSE_ALARMS = 3, 1e-3


class _Rough(Factor):
    """Matérn 1/2, of values that are halfway to their ranks."""

    def __init__(self, host: Host, predictor: int, rate: float = 1.0) -> None:
        super().__init__(host, predictor)
        model, own = host.model, slice(predictor, predictor + 1)
        self.rate, self._levels = rate, int(model.levels[predictor])
        self._warps = fit_warps(model.rows.x[own].astype(float), model.levels[own])

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """(..., width), whose city-block distances are minus the log of the correlation."""
        if self._levels:
            return self.rate / 2 * (values[..., None] == np.arange(self._levels))
        bent = warped(self._warps, 0, np.ravel(values).astype(float), 0.5)
        return self.rate * bent.reshape(*np.shape(values), 1)

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.exp(-np.abs(self.coordinates(left) - self.coordinates(right)).sum(axis=-1))


class Detail(NamedTuple):
    stretch: float  # multiplies the covariance that the draws give
    variance: float
    kernel: Product

    def coordinates(self, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of rows `x` that hold only these increasing columns."""
        factors: Any = self.kernel.factors.items()
        return np.hstack([f.coordinates(x[np.searchsorted(columns, j)]) for j, f in factors])

    def covariance(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Between coordinates."""
        return self.variance * np.exp(-cdist(left, right, "cityblock"))


def find_detail(
    host: Host,
    rows: np.ndarray,
    covariance: np.ndarray,
    sites: Sites,
    unit: float | None,
    predictors: list[int],
) -> Detail | None:
    """The component on some of `predictors`, if it earns its price at these training rows.

    `covariance` is that of the draws there, and `unit` is σ² if that is known.
    """
    apart = [_Rough(host, j).coordinates(host.model.rows.x[j, rows]) for j in predictors]
    gaps = np.array([cdist(each, each, "cityblock") for each in apart], np.float32)
    without = _factorised(covariance, sites, unit)[0]
    score, logs = _climb(_MEANS[_kinds(len(gaps))], gaps, covariance, sites, unit)
    if score < without + 3 * _PRICE:
        return None

    def score_of(kept: np.ndarray) -> float:
        drawn, own = _parts(logs, gaps * kept[:, None, None], covariance)
        return _factorised(drawn + own, sites, unit)[0]

    kept = np.ones(len(gaps), bool)
    score = score_of(kept)
    for place in np.argsort(logs[2:]):
        fewer = kept & (np.arange(len(kept)) != place)
        if (smaller := score_of(fewer)) > score - _PRICE:
            kept, score = fewer, smaller
    score, logs = _climb(logs[np.append([True, True], kept)], gaps[kept], covariance, sites, unit)
    if not kept.any() or score < without + _PRICE * len(logs):
        return None
    stretch, variance, *rates = np.exp(logs).tolist()
    columns = np.array(predictors)[kept].tolist()
    return Detail(stretch, variance, rough_kernel(host, dict(zip(columns, rates, strict=True))))


def rough_kernel(host: Host, rates: dict[int, float]) -> Product:
    return Product({j: _Rough(host, j, rates[j]) for j in sorted(rates)}, selects=True)


def residual_trends(host: Host, rows: Any, solved: np.ndarray) -> np.ndarray:
    """(p,) a score test of each main effect in Σ⁻¹y. Chance passes 1 in one fit of 1,000."""
    model = host.model
    scores = np.zeros(model.n_predictors)
    for block in predictor_blocks(model.n_predictors, len(solved)):
        x = model.rows.x[block][:, rows] / np.maximum(model.levels[block, None] - 1, 1)
        waves = np.cos(np.pi * x[:, :, None] * np.arange(1, _COSINES + 1))
        terms = (waves - waves.mean(axis=1, keepdims=True)) * solved[:, None]
        totals, spread = terms.sum(axis=1), np.linalg.pinv(terms.swapaxes(1, 2) @ terms, 1e-8)
        scores[block] = np.einsum("ja,jab,jb->j", totals, spread, totals)
    limit = chdtri(_COSINES, _FALSE_ALARMS / model.n_predictors)
    return np.isfinite(model.prior.log_predictor) * scores / limit


def _kinds(n_rates: int) -> np.ndarray:
    return np.minimum(np.arange(2 + n_rates), 2)


def _parts(logs: np.ndarray, gaps: np.ndarray, covariance: np.ndarray) -> tuple[Any, Any]:
    """The draws' covariance and the component's, at these log scales."""
    apart = np.tensordot(np.exp(logs[2:]).astype(gaps.dtype), gaps, 1)
    return np.exp(logs[0]) * covariance, np.exp(float(logs[1]) - apart)


def _factorised(covariance: np.ndarray, sites: Sites, unit: float | None) -> tuple[Any, ...]:
    """The log likelihood, the Cholesky factor, Σ⁻¹y and σ²."""
    y = sites.response
    factor, failed = lapack.dpotrf((covariance + np.diag(sites.noise)).T, lower=1, overwrite_a=1)
    if failed:
        return -np.inf, None, None, None
    solved = lapack.dpotrs(factor, y, lower=1)[0]
    unit = unit or max(y @ solved / len(y), np.finfo(float).tiny)
    score = -np.log(factor.diagonal()).sum() - (len(y) * np.log(unit) + y @ solved / unit) / 2
    return score, factor, solved, unit


def _climb(
    logs: np.ndarray, gaps: np.ndarray, covariance: np.ndarray, sites: Sites, unit: float | None
) -> tuple[float, np.ndarray]:
    """The log posterior at a mode of the log scales, and that mode."""
    means, precisions = _MEANS[_kinds(len(gaps))], _SDS[_kinds(len(gaps))] ** -2.0
    best, step = (-np.inf, logs), np.zeros_like(logs)
    for _ in range(_MOST_STEPS):
        logs = best[1] + step
        rates, (drawn, own) = np.exp(logs[2:]), _parts(logs, gaps, covariance)
        score, factor, solved, variance = _factorised(drawn + own, sites, unit)
        score -= precisions @ (logs - means) ** 2 / 2
        if not score > best[0]:
            step /= 2
            continue
        gain, best = score - best[0], (score, logs)
        if gain < _LEAST_GAIN:
            break
        # One triangle of Σ⁻¹, with its diagonal halved, gives half of each trace.
        half = lapack.dpotri(factor, lower=1)[0].T
        half[np.diag_indices_from(half)] /= 2
        weighted, along = own * half.astype(own.dtype), solved.astype(own.dtype)
        slopes = -rates * np.tensordot(gaps, weighted, 2)
        traces = np.array([np.vdot(drawn, half), weighted.sum(dtype=float), *slopes])
        moved = [-rate * ((gap * own) @ along) for rate, gap in zip(rates, gaps, strict=True)]
        pulls = np.array([drawn @ solved, own @ along, *moved])
        fits, information = pulls @ solved, pulls @ lapack.dpotrs(factor, pulls.T, lower=1)[0]
        if unit is None:
            information -= np.outer(fits, fits) / (len(solved) * variance)
        curvature = information / (2 * variance) + np.diag(precisions)
        gradient = fits / (2 * variance) - traces - precisions * (logs - means)
        step = np.linalg.solve(curvature + np.eye(len(logs)), gradient).clip(-1.5, 1.5)
    return best
