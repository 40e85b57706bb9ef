"""A count, with or without an exposure."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy.special import expit, ndtr, ndtri

from agp_jax.model.outcomes import Count, Outcome
from agp_jax.model.outcomes.count import FIRST_POWER
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.base import Response
from agp_jax.posterior.outcomes.shares import Share, share_of, shares_by_quantile

# This Gauss-Legendre rule integrates the amounts beyond the first counts.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)
_LARGEST_COUNT = 2.0**52  # The sum of two such counts is still exact in float64.


@dataclasses.dataclass(frozen=True, eq=False)
class CountResponse(Response):
    """exp(`center`) is the typical amount at the reference exposure, the mean of the rows'.

    A row of less exposure has more noise: that of a log-normal with the mean and the variance
    of an overdispersed count. Means are found at the reference, and scaled to a row's exposure.
    """

    kind = "count"
    task = "count regression"
    row_fields = ("counts", "exposures")
    misfit_advice = (
        "Means may still be right, but do not trust intervals for single counts. If some rows can "
        "only be 0, fit whether a count is 0 with a classifier, and the other counts apart."
    )

    counts: np.ndarray = dataclasses.field(kw_only=True)
    exposures: np.ndarray = dataclasses.field(kw_only=True)
    reference: float = dataclasses.field(kw_only=True)
    rate: float = dataclasses.field(kw_only=True)  # over all rows
    dispersion: float = dataclasses.field(kw_only=True)  # α in the variance μ + αμ²
    exposure_name: str | None = dataclasses.field(kw_only=True)  # None if none was given

    @classmethod
    def fit(cls, name: str, y: np.ndarray, e: np.ndarray, exposure_name: str | None) -> Self:
        """The response of counts `y` at exposures `e`."""
        means = y.sum() / e.sum() * e
        response = cls(
            name,
            counts=y,
            exposures=e,
            reference=float(e.mean()),
            rate=float(y.sum() / e.sum()),
            dispersion=float(max(0, (((y - means) ** 2 - y) / means).sum() / means.sum())),
            exposure_name=exposure_name,
        )
        center = np.mean(np.log(y + 0.5) - response._log_typical(e))
        return dataclasses.replace(response, center=float(center))

    @property
    def outcome(self) -> Outcome:
        return Count(self.counts, self._log_typical(self.exposures))

    def first_latent(self) -> np.ndarray:
        return _latent(
            np.maximum(self.counts, 0.25), self._log_typical(self.exposures), FIRST_POWER
        )

    def precisions(self, y: np.ndarray) -> np.ndarray | float:
        return 1 / self._noise(self.exposures)

    def _log_variance(self, exposure: np.ndarray | float) -> np.ndarray | float:
        return np.log1p(self.dispersion + 1 / (self.rate * exposure))

    def _noise(self, exposure: np.ndarray | float) -> np.ndarray | float:
        return self._log_variance(exposure) / self._log_variance(self.reference)

    def _log_typical(self, exposure: np.ndarray | float) -> np.ndarray:
        skew = (self._log_variance(exposure) - self._log_variance(self.reference)) / 2
        return self.center + np.log(exposure / self.reference) - skew

    def _exposure_of(self, mixture: Mixture) -> np.ndarray:
        given = mixture.context.exposure
        return np.ones(len(mixture.centers)) if given is None else given

    def _sds(self, mixture: Mixture, exposure: np.ndarray | float) -> np.ndarray:
        """(m, draws) of a new z at an exposure. Each Student t is taken as a Gaussian."""
        noise = np.reshape(self._noise(exposure), (-1, 1)) * mixture.context.sigmas**2
        return np.sqrt((mixture.of_signal().scales ** 2 + noise) / (1 - 2 / mixture.dof))

    def _moment_at(self, mixture: Mixture, exposure: np.ndarray | float, order: int) -> np.ndarray:
        powers, sds = _powers(mixture), self._sds(mixture, exposure)
        typical = np.broadcast_to(self._log_typical(exposure), len(sds))[:, None]
        blocks = (slice(start, start + 64) for start in range(0, len(sds), 64))
        moments = [_moment(mixture.centers[b], sds[b], typical[b], powers, order) for b in blocks]
        return np.concatenate(moments) @ mixture.weights

    def mean(self, mixture: Mixture) -> np.ndarray:
        share = self._exposure_of(mixture) / self.reference
        return share * self._moment_at(mixture, self.reference, 1)

    def sd(self, mixture: Mixture) -> np.ndarray:
        wide, exposure = mixture.with_far_doubt(), self._exposure_of(mixture)
        first, second = (self._moment_at(wide, exposure, order) for order in (1, 2))
        return np.sqrt(np.maximum(second - first**2, 0))

    def interval(self, mixture: Mixture, level: float) -> np.ndarray:
        """Whole numbers for a new count, and without noise, bounds on the mean."""
        mixture = mixture.with_far_doubt()
        exposure, context = self._exposure_of(mixture), mixture.context
        if not np.any(context.noise):
            # The power and σ are held at their means, so that the mean rises with f alone.
            power, sigma = _powers(mixture) @ mixture.weights, context.sigmas @ mixture.weights
            means = _moment(mixture.interval(level), sigma, self.center, power, 1)
            return means * exposure[:, None] / self.reference
        tails = (1 - level) / 2, (1 + level) / 2
        return np.column_stack([self._quantile(mixture, exposure, tail) for tail in tails])

    def _quantile(self, mixture: Mixture, exposure: np.ndarray, chance: float) -> np.ndarray:
        """The least count with at least this chance of not being exceeded, by bisection."""
        powers, sds = _powers(mixture), self._sds(mixture, exposure)
        typical = self._log_typical(exposure)[:, None]
        own = _amount(mixture.centers + ndtri(chance) * sds, typical, powers)
        own = np.minimum(np.round(own), _LARGEST_COUNT)
        low, high = own.min(axis=1), own.max(axis=1)
        while (low < high).any():
            middle = (low + high) // 2
            edges = _latent(middle[:, None] + 0.5, typical, powers)
            enough = ndtr((edges - mixture.centers) / sds) @ mixture.weights >= chance
            low, high = np.where(enough, (low, middle), (np.minimum(middle + 1, high), high))
        return low.astype(np.int64)

    def shares(self, mixture: Mixture, y: np.ndarray) -> Iterator[Share]:
        powers, sds = _powers(mixture), self._sds(mixture, self.exposures)
        typical = self._log_typical(self.exposures)[:, None]

        def up_to(counts: np.ndarray) -> np.ndarray:
            edges = _latent(counts.clip(min=0)[:, None] + 0.5, typical, powers)
            return (counts >= 0) * (ndtr((edges - mixture.centers) / sds) @ mixture.weights)

        yield share_of("the zeros", "the rows are 0", self.counts == 0, up_to(0 * self.counts))
        yield from shares_by_quantile(up_to(self.counts - 1.0), up_to(self.counts))

    def drawn(
        self, f: np.ndarray, errors: np.ndarray | None, parameters: np.ndarray, sigma: np.ndarray
    ) -> np.ndarray:
        """Counts at an exposure of 1, or without errors their means."""
        power = expit(parameters[0])
        if errors is None:
            return _moment(f, sigma, self.center, power, 1) / self.reference
        z = f + np.sqrt(self._noise(1.0)) * errors
        return np.round(_amount(z, self._log_typical(1.0), power))

    @property
    def mean_name(self) -> str:
        if self.exposure_name:
            return f"the rate of {self.name} for each unit of {self.exposure_name}"
        return super().mean_name

    def means(self, f: np.ndarray, sigma: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Each draw's means are interpolated in a table, since a mean is a sum of many terms."""
        # A mean's logarithm is nearly straight in f, so few knots are needed.
        knots = np.linspace(f.min(axis=1), f.max(axis=1), 24, axis=1)
        table = _moment(knots, sigma, self.center, expit(parameters[:, :1]), 1) / self.reference
        logs = zip(f, knots, np.log(table.clip(1e-300)), strict=True)
        return np.exp([np.interp(*each) for each in logs])

    def observed(self, y: np.ndarray) -> np.ndarray:
        return self.counts

    @property
    def training_exposure(self) -> np.ndarray | float:
        return self.exposures

    @property
    def is_curved(self) -> bool:
        return True

    @property
    def effect_scale(self) -> str:
        return "the log scale, at a typical count"

    def scale_sentences(self) -> list[str]:
        noun = "count" if self.exposure_name is None else "rate"
        return [
            f"Effects, shares and the noise are on a power scale that matches the log scale at "
            f"the typical {noun}, {np.exp(self.center) / self.reference:.3g}: near there, an "
            f"effect of 0.1 raises the {noun} by about 10%."
        ]


def _powers(mixture: Mixture) -> np.ndarray:
    return expit(mixture.context.parameters[:, 0])


def _latent(
    amount: np.ndarray | float, log_typical: np.ndarray | float, power: np.ndarray | float
) -> np.ndarray:
    return np.expm1(power * (np.log(amount) - log_typical)) / power


def _amount(
    z: np.ndarray, log_typical: np.ndarray | float, power: np.ndarray | float
) -> np.ndarray:
    with np.errstate(divide="ignore", over="ignore"):
        return np.exp(log_typical + np.log1p(np.maximum(power * z, -1)) / power)


def _moment(
    centers: np.ndarray | float,
    sds: np.ndarray | float,
    log_typical: np.ndarray | float,
    power: np.ndarray | float,
    order: int,
) -> np.ndarray:
    """A moment of the rounded amount, where z is Gaussian."""
    # The first counts are summed. Beyond them rounding no longer matters, so the rest is an
    # integral, which stops six sds out.
    summed, reach = 12, 6.0
    total = sum(
        (k**order - (k - 1) ** order) * ndtr((centers - _latent(k - 0.5, log_typical, power)) / sds)
        for k in range(1, summed + 1)
    )
    start = np.maximum((_latent(summed, log_typical, power) - centers) / sds, -reach)
    half = (np.maximum(start, order * sds) + reach - start) / 2
    for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
        t = start + half * (1 + node)
        amounts = np.minimum(_amount(centers + sds * t, log_typical, power), _LARGEST_COUNT)
        density = np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
        total = total + weight * half * density * np.maximum(amounts**order - summed**order, 0)
    return np.asarray(total)
