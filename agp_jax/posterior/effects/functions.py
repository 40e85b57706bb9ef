"""Whole functions drawn from the posterior, at rows with some columns moved."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from agp_jax.model.averaging import Points
from agp_jax.model.rows import Rows, evenly_spaced, predictor_blocks, scattered, spread_rows
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.paths import Drawn, Paths, draw_paths
from agp_jax.posterior.effects.values import Moved, covariate_features
from agp_jax.posterior.prediction.batches import compacted
from agp_jax.posterior.prediction.left_out import outcome_of
from agp_jax.posterior.prediction.mean_outcome import MeanOutcome
from agp_jax.posterior.prediction.pointwise import mixture_at
from agp_jax.runtime.threads import blas_threads

# An average over so many rows has an error of about a fiftieth of the sd among them.
_MOST_ROWS = 2048


class Evaluated(NamedTuple):
    rows: Rows
    f: np.ndarray  # (draws, m)

    def at_most(self, count: int) -> "Evaluated":
        """So many of the rows, evenly spaced by their mean f."""
        if self.rows.size <= count:
            return self
        own = np.argsort(self.f.mean(axis=0), kind="stable")[evenly_spaced(self.rows.size, count)]
        return Evaluated(self.rows.take(own), self.f[:, own])


def functions_of(fit: Fit) -> "Functions":
    return fit.host.kept("functions", lambda: Functions(fit))


class Functions:
    """Equally likely functions f, each with its σ and the outcome's parameters."""

    def __init__(self, fit: Fit) -> None:
        self._fit, ensemble = fit, fit.ensemble
        # 2,000 functions leave an error of a fiftieth of an sd in an estimate, and a fifteenth in
        # a bound. There are fewer where one kernel's loads would take over 64 MiB.
        self._about = int(np.clip(2**23 // ensemble.width, 400, 2000))
        self._drawn: Drawn = draw_paths(ensemble, self._about, whole=True)
        self.count = len(self._drawn.members)
        self._parameters = np.array([outcome_of(member) for member in self._drawn.members])

    def outcomes(self, outcome: MeanOutcome, f: np.ndarray) -> np.ndarray:
        """(draws, m) from f of that shape."""
        return outcome.of(f, self._drawn.sigmas, self._parameters)

    def at(self, rows: Rows) -> Evaluated:
        """Functions at enough of these rows that the error of their average is negligible."""
        if rows is self._fit.host.model.rows:
            return self._at_training
        if rows.size > _MOST_ROWS:
            rows = rows.take(spread_rows(rows.size, _MOST_ROWS))
        f = self.spanned(rows)
        return Evaluated(rows, f + self._remainder(rows, f.var(axis=0)))

    @functools.cached_property
    def _at_training(self) -> Evaluated:
        rows = self._fit.host.spread(_MOST_ROWS)
        return Evaluated(rows, self.spanned(rows))

    def spanned(self, rows: Rows) -> np.ndarray:
        """(draws, m) the part of f that lies in the span of the training rows' kernels."""
        return self._sum(rows, {}, self._drawn.paths) + self._intercepts(rows)

    def _remainder(self, rows: Rows, spanned: np.ndarray) -> np.ndarray:
        """Noise for the rest of f's variance. A draw takes more of it the less sure it is."""
        ensemble, most = self._fit.ensemble, self._about
        mixture = mixture_at(ensemble, compacted(self._fit, rows), 0.0, True, most)
        draws = ensemble.map(lambda member: member.draw, most=most)[1]
        scales = dict(zip(draws, mixture.scales.T, strict=True))
        shares = np.array([scales[member.draw] for member in self._drawn.members]) ** 2
        shares /= shares.mean(axis=0) + np.finfo(float).tiny
        variances = shares * np.maximum(mixture.sd() ** 2 - spanned, 0)
        return np.sqrt(variances) * np.random.default_rng(2).standard_normal(shares.shape)

    def moved(self, start: Evaluated, settings: Moved) -> Iterator[np.ndarray]:
        """(draws, m) f in each setting."""
        covariates = [j for j in settings if not self._fit.encoder.selectable[j]]
        paths = self._reading(settings)
        paths += [each for each in self._drawn.paths if covariates and not each.kernel.predictors]
        still = start.f - self._sum(start.rows, {}, paths)
        for place in range(max(map(len, settings.values()), default=1)):
            values = {j: each[place : place + 1] for j, each in settings.items()}
            rows = self._with_covariates(start.rows, {j: values.pop(j) for j in covariates})
            yield still + self._sum(rows, values, paths)

    def means(self, start: Evaluated, settings: Moved) -> np.ndarray:
        """(settings, draws) f averaged over the rows."""
        if not settings or not self._fit.encoder.selectable[list(settings)].all():
            return np.array([f.mean(axis=1) for f in self.moved(start, settings)])
        # Averaging each kernel first does all the settings at about the cost of one.
        rows, size = start.rows, max(map(len, settings.values()))
        weights, anchors = np.full((size, rows.size), 1 / rows.size), self._fit.ensemble.anchors
        sides = Points(rows, settings, weights=weights), Points(rows, weights=weights[:1])
        total = np.tile(start.f.mean(axis=1), (size, 1))
        with blas_threads(self._fit.model.n_rows, 1):
            for kernel, owners, loads in self._reading(settings):
                after, before = (kernel.between(side, anchors) for side in sides)
                total[:, owners] += (after - before) @ loads.T
        return total

    def stretches(self, effects: np.ndarray, widening: np.ndarray, level: float) -> np.ndarray:
        """What to add to each draw of an effect, to move its interval's two ends by `widening`."""
        ranks = np.argsort(np.lexsort((scattered(self.count), effects.round(9))))
        scores = ndtri((ranks + 0.5) / self.count) / ndtri((1 + level) / 2)
        return np.abs(scores) * widening[1 * (scores > 0)]

    def _reading(self, settings: Moved) -> list[Paths]:
        return [p for p in self._drawn.paths if any(j in p.kernel.predictors for j in settings)]

    def _sum(self, rows: Rows, values: dict[int, np.ndarray], paths: list[Paths]) -> np.ndarray:
        anchors, total = self._fit.ensemble.anchors, np.zeros((self.count, rows.size))
        with blas_threads(self._fit.model.n_rows, 1):
            for block in predictor_blocks(rows.size, self._fit.ensemble.width // 4):
                own = np.arange(rows.size)[block]
                points = Points(rows if len(own) == rows.size else rows.take(own), values)
                for kernel, owners, loads in paths:
                    matrix = kernel.between(points, anchors)
                    matrix = np.broadcast_to(matrix, (len(matrix), loads.shape[1]))
                    total[owners, block] += loads @ matrix.T
        return total

    def _intercepts(self, rows: Rows) -> np.ndarray:
        """The intercepts' means, where low rank keeps them out of the functions."""
        ensemble, total = self._fit.ensemble, np.zeros(rows.size)
        for term in () if ensemble.model.likelihood.is_exact else ensemble.model.terms:
            if term.blocks:
                weights, members = ensemble.shared(ensemble.few)[:2]
                by_code = ensemble.intercepts_by_code(term, weights, members)[0]
                total += by_code[rows.groups[0].astype(int).clip(min=0)]
        return total

    def _with_covariates(self, rows: Rows, values: dict[int, np.ndarray]) -> Rows:
        if not values:
            return rows
        covariates, places = rows.covariates.copy(), covariate_features(self._fit)
        for each in self._fit.encoder.covariates:
            if each.position in values:
                covariates[places[each.position]] = each.features(values[each.position])
        return rows._replace(covariates=covariates)
