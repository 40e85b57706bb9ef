"""The pilot fit: one dense Gaussian process at its likeliest scales, with no compiling."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import expit

from agp_jax.model.model import Model
from agp_jax.model.ranking import main_effect_gains
from agp_jax.model.terms import Scales
from agp_jax.model.terms.nonlinear import FEWEST_PREDICTORS, even_basis
from agp_jax.model.warps import fit_warps
from agp_jax.search.newton import LogPrior, Mode, Surface, climb, log_volume
from agp_jax.search.pieces import Exponential, Scaled, dropping
from agp_jax.search.shortlist import top
from agp_jax.search.subsample import SILENCING_VARIANCE, subsample
from agp_jax.search.warm_start import far_rows

# It keeps a matrix of gaps for each predictor. Beyond these cells, it screens the predictors.
_MOST_CELLS, _MOST_SCREENED = 2**25, 128
_MOST_LEVELS = 30  # that each get a scale; more share one
# The normal priors of the log variances of a linear part and of the rough one, over σ².
_MEANS, _SDS = (0.0, 3.0), (3.0, 4.0)
_LOG_RATE, _RATE_SD = -1.0, 1.5  # of the mean distance between two rows
_EXPECTED = 0.3  # of p predictors, each has prior odds of this over p that it is needed
_CLEAR_EVIDENCE = 2.0  # log units, or odds of 7 to 1, by which levels must be seen to differ
_FAR_ERRORS = 5.0  # sds, which a Gaussian error exceeds in fewer than one in a million rows


class PilotFit(NamedTuple):
    """One response, fitted."""

    surface: Surface
    mode: Mode
    is_inlier: np.ndarray  # the rows that had a say, not being far from all others

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd of each row given the others."""
        at, precision = self.mode.at, self.mode.precision
        return self.surface.y - at.solved / precision, np.sqrt(at.unit / precision)


class Pilot:
    """What all responses on one model's rows share.

    Attributes:
        is_whole: Whether it has all predictors, and not only those that most follow the response.
    """

    def __init__(self, model: Model, spread: float) -> None:
        self.model = model = jax.tree.map(np.asarray, model)
        x, weights, n = model.rows.x, np.exp(model.prior.log_predictor), model.n_rows
        kept = np.flatnonzero(weights)
        self.is_whole = len(kept) <= max(_MOST_SCREENED, _MOST_CELLS // n**2)
        kept = kept if self.is_whole else _most_related(x, model.y, weights, _MOST_SCREENED)
        x, levels = x[kept].astype(float), model.levels[kept]
        self._basis = basis = even_basis(x, levels, weights[kept], fit_warps(x, levels))
        self._columns, levels = kept[basis.columns], levels[basis.columns]
        is_split = (levels > 2) & (levels <= _MOST_LEVELS)
        has_room = (len(levels) + levels[is_split].sum()) * n**2 <= 2 * _MOST_CELLS
        self._widths = np.where(is_split & has_room, levels, 1)
        self._owners = np.repeat(np.arange(len(levels)), self._widths)
        self._gaps = np.empty((n, len(self._owners), n), np.float32)
        for place, start in enumerate(np.cumsum(self._widths) - self._widths):
            self._gaps[:, start : start + self._widths[place]] = self._gaps_of(place)
        unit = float(self._gaps.sum(dtype=float)) / n**2 or 1.0
        numbers = basis.values[levels <= 2] * basis.gains[levels <= 2, None]
        numbers -= numbers.mean(axis=1, keepdims=True)
        self._linear = numbers.T @ numbers / max(1, len(numbers))
        means = np.append(_MEANS, np.full(len(self._owners), _LOG_RATE - np.log(unit)))
        sds = np.append(_SDS, np.full(len(self._owners), spread))
        self._prior = LogPrior(means, sds, _RATE_SD * (np.arange(len(sds)) > 1))

    def fit(
        self, y: np.ndarray, multiples: np.ndarray | float = 1.0, unit: float | None = None
    ) -> PilotFit:
        """Fit a response, with the rows' noise variances multiplied by these, and σ² if known."""
        noise = self.model.noise.with_ordinary(self.model.noise.ordinary * multiples)
        model = dataclasses.replace(self.model, y=y, noise=noise)
        fitted = self._fit(model, far_rows(model) == 0, unit)
        # A far value that the other rows lead up to is no outlier.
        centres, sds = fitted.left_out()
        variances = sds**2 + fitted.mode.at.unit * (noise.ordinary - SILENCING_VARIANCE)
        foreseen = ~fitted.is_inlier & ((y - centres) ** 2 < _FAR_ERRORS**2 * variances)
        return self._fit(model, fitted.is_inlier | foreseen, unit) if foreseen.any() else fitted

    def _fit(self, model: Model, is_inlier: np.ndarray, unit: float | None) -> PilotFit:
        surface = subsample(model, np.arange(model.n_rows), ~is_inlier).surface()
        surface = surface._replace(pieces=_pieces(self._linear, self._gaps))
        if unit:
            surface = surface._replace(unit=unit, least_squares=0.0)
        rough = PilotFit(surface, climb(surface, self._prior), is_inlier)
        # Where there is little noise, a rough kernel's misfit of a curve would pass for noise.
        surface = surface._replace(
            pieces=_pieces(self._linear + self._curves(rough.mode), self._gaps)
        )
        smooth = PilotFit(surface, climb(surface, self._prior), is_inlier)
        return max(rough, smooth, key=lambda fitted: fitted.mode.evidence)

    def _curves(self, mode: Mode) -> np.ndarray:
        """Smooth main effects, the larger for the predictors whose rates are."""
        weights = (np.bincount(self._owners, np.exp(mode.logs[2:])) / self._widths) ** 2
        total, leading = np.zeros_like(self._linear), np.argsort(-weights)[:12]
        # The curves bend slowly, and so need a larger variance than the lines that they join.
        rate, variance = 0.25, 10.0
        for place in leading:
            gaps = self._gaps[:, self._owners == place].sum(axis=1, dtype=float)
            total += weights[place] * np.exp(-rate * gaps**2)
        return variance * total / (weights[leading].sum() or 1.0)

    def scales(self, fitted: PilotFit, is_narrow: bool) -> Scales | None:
        """The dense nonlinear term's scales, where they tell what the components cannot.

        Among few predictors the components have a scale for each, but none for a level.
        """
        if not self.is_whole or len(self._widths) < FEWEST_PREDICTORS:
            return None
        if is_narrow and not self._levels_differ(fitted):
            return None
        # Whatever else held main effects would hide the predictors that the term leans on.
        surface = fitted.surface._replace(pieces=_pieces(0 * self._linear, self._gaps))
        fitted = fitted._replace(surface=surface, mode=climb(surface, self._prior))
        rates, p = np.exp(fitted.mode.logs[2:]), self.model.n_predictors
        means = np.bincount(self._owners, rates) / self._widths
        gains, remoteness = np.zeros(p), np.ones((p, self._widths.max() + 1))
        gains[self._columns] = self._basis.gains * means
        for place in np.flatnonzero(self._widths > 1):
            own = rates[self._owners == place] / means[place]
            remoteness[self._columns[place], : len(own)] = own
        inclusion_evidence = np.zeros(p)
        inclusion_evidence[self._columns] = self._inclusion_evidence(fitted)
        return Scales(
            gains, remoteness, np.float64(_cost_of_rates(fitted.mode)), inclusion_evidence
        )

    def _levels_differ(self, fitted: PilotFit) -> bool:
        """Whether levels differ in how they act with other predictors, beyond main effects."""
        if self._widths.max() == 1:
            return False
        prior, size = self._prior, 2 + len(self._widths)
        even = np.add.reduceat(self._gaps, np.cumsum(self._widths) - self._widths, axis=1)
        rate = 0.2  # at which a main effect is nearly a random walk
        mains = np.exp(-rate * even.astype(float)).mean(axis=1) / rate
        apart, alike = (
            fitted.surface._replace(pieces=_pieces(self._linear + mains, gaps))
            for gaps in (self._gaps, even)
        )
        fewer = LogPrior(*(np.asarray(part)[:size] for part in prior[:3]))
        return climb(apart, prior).evidence > climb(alike, fewer).evidence + _CLEAR_EVIDENCE

    def _inclusion_evidence(self, fitted: PilotFit) -> np.ndarray:
        """The chance that the fit needs each predictor, by its evidence with and without it.

        A loss at fixed scales overstates, so it only decides which are worth a new fit.
        """
        (surface, mode, _), prior, chances = fitted, self._prior, np.zeros(len(self._widths))
        price = np.log(len(chances) / _EXPECTED)
        for place in self._needed(surface, mode.logs, price - 1):  # near misses too
            off = -30.0 * np.append([0, 0], self._owners == place)  # a log rate that leaves it out
            fewer = prior._replace(means=prior.means + off)
            without = climb(surface, fewer, np.where(off, fewer.means, mode.logs))
            chances[place] = expit(mode.evidence - without.evidence - price)
            if chances[place] < 0.5:
                prior, mode = fewer, without
        return chances

    def _needed(
        self, surface: Surface, logs: np.ndarray, price: float, most: int = 24
    ) -> list[int]:
        """Those of the `most` strongest predictors that are worth `price`, from the weakest up."""
        rates, (linear, rough), kept = np.exp(logs[2:]), surface.matrices(logs), []
        score = surface.solve([linear, rough]).score
        for place in np.argsort(np.bincount(self._owners, rates), kind="stable")[-most:]:
            apart = rates[self._owners == place] @ self._gaps[:, self._owners == place]
            fewer = dropping(rough, apart)
            if (smaller := surface.solve([linear, fewer]).score) > score - price:
                rough, score = fewer, smaller
            else:
                kept.append(int(place))
        return kept

    def _gaps_of(self, place: int) -> Any:
        """(n, width, n). Each level of a category is a column of its own."""
        basis, width = self._basis, self._widths[place]
        u, gain = basis.values[place].astype(np.float32), np.float32(basis.gains[place])
        if width > 1:
            u, gain = (u == np.arange(width)[:, None]).astype(np.float32), gain / 2
        gaps = np.abs(np.atleast_2d(u).T[:, :, None] - u)
        return gain * (gaps > 0 if basis.is_category[place] else gaps)


def _pieces(smooth: np.ndarray, gaps: np.ndarray) -> tuple[Scaled, Exponential]:
    return Scaled(np.arange(1), smooth), Exponential(1 + np.arange(1 + gaps.shape[1]), gaps)


def _cost_of_rates(mode: Mode) -> float:
    """What integrating over the differences between the rates takes from the likelihood."""
    own, others = mode.z[2:-1], mode.root[:, [0, 1, -1]]
    return own @ own / 2 + log_volume(mode.root) - log_volume(others)


def _most_related(x: np.ndarray, y: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The predictors that best fit the ranks of y, which no far value can sway."""
    ranks = y.argsort().argsort()
    scores = main_effect_gains(x, ranks / ranks.std())
    return np.sort(top(np.where(weights > 0, scores, -np.inf), count))
