"""The distribution of a prediction or an effect: a mixture of one Student t for each draw."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from agp_jax.model.arrays import Values

# The distribution function is tabulated in asinh(z), to about 1e-12. SciPy's own takes ten times
# as long, and an interval needs it for every draw, row and Newton step.
_REACH, _KNOTS = 20.0, 16_001


class Context(NamedTuple):
    """What an outcome needs to know of each draw, besides z."""

    parameters: np.ndarray  # (draws, q) the outcome's own
    sigmas: np.ndarray  # (draws,)
    noise: np.ndarray | float | None  # the multiple of σ² in the scales, for all rows or (m, 1)
    exposure: np.ndarray | None = None  # (m,), where None means 1


class Mixture(NamedTuple):
    """m mixtures with common weights. A scale of 0 is a point mass."""

    weights: np.ndarray  # (draws,)
    centers: np.ndarray  # (m, draws)
    scales: np.ndarray  # (m, draws)
    dof: float  # infinite for Gaussians
    # The chance of each class of wild row, and the sd that it adds. Only intervals count them.
    wild: tuple[tuple[float, float], ...] = ()
    context: Any = None
    gains: tuple[float, ...] = (1.0, 1.0, 0.0)  # of a mean's parts, where it `matches_total`
    usual_doubt: float = 0.0  # the variance of f at an ordinary row, for a mean on the log scale
    far: Values | None = None  # (m,) variances beyond the training range, for sds and intervals

    def with_far_doubt(self) -> "Mixture":
        if self.far is None:
            return self
        return self._replace(scales=(self.scales**2 + self.far[:, None]) ** 0.5, far=None)

    def of_signal(self) -> "Mixture":
        """The mixture of f alone."""
        noise = self.context.noise * self.context.sigmas**2
        scales = (self.scales**2 - noise).clip(min=0) ** 0.5
        return type(self)(self.weights, self.centers, scales, self.dof)

    def mean(self) -> np.ndarray:
        return (self.centers * self.weights).sum(axis=1)

    def median(self) -> np.ndarray:
        return _quantile(self, 0.5)

    def widened(self, factors: np.ndarray) -> "Mixture":
        """The mixture with each row's variance within draws, noise and all, multiplied."""
        context = self.context._replace(noise=self.context.noise * factors[:, None])
        return self._replace(scales=self.scales * factors[:, None] ** 0.5, context=context)

    def sd(self) -> np.ndarray:
        # With two degrees of freedom or fewer, as when one of two rows is left out, it is vast.
        within = self.scales**2 / max(1 - 2 / self.dof, 1e-12)
        between = (self.centers - self.mean()[:, None]) ** 2
        return ((within + between) * self.weights).sum(axis=1) ** 0.5

    def above_zero(self) -> np.ndarray:
        """The probability of a positive value."""
        chances = special.stdtr(self.dof, self.centers / self.scales)
        return np.minimum((chances * self.weights).sum(axis=1), 1.0)

    def up_to(self, values: np.ndarray | float) -> np.ndarray:
        """The probability of a value up to each row's own, which may be (m, 1) or (m, draws)."""
        return 1 - self._replace(centers=self.centers - values).above_zero()

    def interval(self, level: float) -> np.ndarray:
        """(m, 2) quantiles with equal tails."""
        if self.wild:
            return self._with_wild_rows().interval(level)
        # Blocks of rows keep each array of the iteration to 512 KiB.
        tail, step = (1 - level) / 2, max(1, 2**16 // len(self.weights))
        bounds = np.empty((len(self.centers), 2))
        for start in range(0, len(bounds), step):
            rows = slice(start, start + step)
            for side, sign in enumerate((1, -1)):
                part = self._replace(centers=sign * self.centers[rows], scales=self.scales[rows])
                bounds[rows, side] = sign * _quantile(part, tail)
        return bounds

    def _with_wild_rows(self) -> "Mixture":
        chances, sds = np.transpose(self.wild)
        centers = np.repeat(self.mean()[:, None], len(sds), axis=1)
        return Mixture(
            np.append(self.weights * (1 - chances.sum()), chances),
            np.hstack([self.centers, centers]),
            np.hstack([self.scales, np.hypot(self.sd()[:, None], sds)]),
            self.dof,
        )


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")


def central_interval(draws: np.ndarray, level: float) -> np.ndarray:
    """(2, ...) the quantiles with equal tails of draws along the first axis."""
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)


def is_covered(
    values: np.ndarray, sides: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Whether each interval holds the value, or for a censored one may hold it."""
    return np.asarray(((lower <= values) | (sides > 0)) & ((values <= upper) | (sides < 0)))


def _quantile(mixture: Mixture, probability: float) -> np.ndarray:
    """Newton's method inside a bracket. Each row stops by itself, whatever the others do."""
    weights, centers, scales, dof, *_ = mixture
    own = centers + special.stdtrit(dof, probability) * scales
    low, high = own.min(axis=1), own.max(axis=1)
    tolerance = 1e-11 * (high - low + scales.max(axis=1))
    guess, last_move = (own * weights).sum(axis=1), high - low
    rows = np.flatnonzero(last_move > tolerance)
    for _ in range(100):  # Bisection alone would reach the tolerance in 37 steps.
        if not len(rows):
            break
        at, spread = guess[rows], np.maximum(scales[rows], 1e-3 * tolerance[rows, None])
        cdf, density = _student((at[:, None] - centers[rows]) / spread, dof)
        excess = (cdf * weights).sum(axis=1) - probability
        low[rows], high[rows] = np.where(excess < 0, (at, high[rows]), (low[rows], at))
        newton = at - excess / np.maximum((density / spread * weights).sum(axis=1), 1e-300)
        trusted = (newton >= low[rows]) & (newton <= high[rows])
        trusted &= 2 * np.abs(newton - at) <= last_move[rows]
        guess[rows] = np.where(trusted, newton, (low[rows] + high[rows]) / 2)
        last_move[rows] = np.abs(guess[rows] - at)
        rows = rows[last_move[rows] > tolerance[rows]]
    # Beside a point mass, the iterations end within a hundred tolerances of it.
    return _on_point_masses(mixture, guess, 100 * tolerance)


def _on_point_masses(mixture: Mixture, values: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """A quantile that falls on a point mass is exactly there, which iterating only comes near."""
    distances = np.where(mixture.scales == 0, np.abs(mixture.centers - values[:, None]), np.inf)
    nearest = np.arange(len(values)), distances.argmin(axis=1)
    return np.where(distances[nearest] <= reach, mixture.centers[nearest], values)


def _student(z: np.ndarray, dof: float) -> tuple[np.ndarray, np.ndarray]:
    """The distribution function and the density."""
    spacing = 2 * _REACH / (_KNOTS - 1)
    position = np.clip(np.arcsinh(z), -_REACH, _REACH) + _REACH
    knot = np.minimum((position / spacing).astype(int), _KNOTS - 2)
    t = position - knot * spacing
    a, b, c, d = (row[knot] for row in _cubics(dof))
    return ((a * t + b) * t + c) * t + d, ((3 * a * t + 2 * b) * t + c) / np.sqrt(1 + z * z)


@functools.lru_cache(maxsize=8)
def _cubics(dof: float) -> np.ndarray:
    knots, spacing = np.linspace(-_REACH, _REACH, _KNOTS, retstep=True)
    z = np.sinh(knots)
    if math.isinf(dof):
        log_density = -(z**2 + math.log(2 * math.pi)) / 2
    else:
        constant = special.betaln(dof / 2, 0.5) + math.log(dof) / 2
        log_density = -(dof + 1) / 2 * np.log1p(z**2 / dof) - constant
    values, slopes = special.stdtr(dof, z), np.exp(log_density) * np.cosh(knots)
    # Hermite's cubics, written out because importing scipy.interpolate slows every prediction.
    secants = np.diff(values) / spacing
    bend = (slopes[:-1] + slopes[1:] - 2 * secants) / spacing
    square = (secants - slopes[:-1]) / spacing - bend
    return np.stack([bend / spacing, square, slopes[:-1], values[:-1]])


def as_mixture(
    weights: np.ndarray, moments: list[tuple[np.ndarray, np.ndarray]], dof: float
) -> Mixture:
    """A mixture from each draw's centres and scales."""
    centers, scales = (np.stack(each, axis=1) for each in zip(*moments, strict=True))
    return Mixture(weights, centers, scales, dof)
