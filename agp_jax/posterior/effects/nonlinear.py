"""The dense nonlinear term, with some of its predictors averaged over or set apart.

Averages are over the anchors' values. With its main effects or without, the term averaged over
predictor j is j's mean factor times the same kind of term in the other predictors.
"""

import functools
import operator
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from agp_jax.model.model import Model
from agp_jax.model.nonlinear_term import coordinates
from agp_jax.model.warps import Warps
from agp_jax.posterior.draws.ensemble import Member
from agp_jax.posterior.draws.pooled import Members


class NonlinearTerm:
    """Matrices are between `rows` and `points`, which are those rows and the anchors.

    A rate is an index into the term's rates, and a place one into its predictors.
    """

    def __init__(self, model: Model, rows: np.ndarray | None = None) -> None:
        self.basis = basis = jax.tree.map(np.asarray, model.nonlinear_basis)
        anchors = np.asarray(model.anchors)
        rows = anchors[:0] if rows is None else rows
        self.points = np.union1d(anchors, rows)
        self.own = np.searchsorted(self.points, rows)
        self.place_of = {j: place for place, j in enumerate(basis.columns.tolist())}
        self.has_main_effects = basis.means is None
        self.weights = np.isin(self.points, anchors) / len(anchors)
        self._u = basis.anchors
        if len(self.points) > len(anchors):
            self._u = coordinates(basis, np.asarray(model.rows.x)[:, self.points])
        self.means = functools.cache(self._means)
        self._ratios = functools.cache(self._all_ratios)

    def load(self, member: Member) -> np.ndarray:
        """The weights at the points whose sum with the covariances is the term's mean."""
        places = np.searchsorted(self.points, member.given.support)
        weights = member.nonlinear_variance * member.given.weights
        return np.bincount(places, weights, len(self.points))

    def norm(self, rate: int) -> float:
        return float(self.basis.norms[rate])

    def others(self, places: Collection[int]) -> np.ndarray:
        mask = np.ones(len(self.place_of), bool)
        mask[list(places)] = False
        return mask

    def coordinates(self, place: int, values: np.ndarray) -> np.ndarray:
        warps = Warps(*(part[[place]] for part in self.basis.warps))
        return coordinates(self.basis._replace(columns=[0], warps=warps), values[None])[0]

    def factor(self, rate: int, place: int, left: np.ndarray, right: Any = None) -> np.ndarray:
        """One predictor's correlation between coordinates and the points, or other coordinates."""
        return np.exp(-self.basis.rates[rate] * self._gaps(place, left, right))

    def without(self, rate: int, places: Collection[int]) -> np.ndarray:
        """The term's covariance, had it only its other predictors."""
        if self.has_main_effects:
            return self._product(rate, places)
        whole, level, first = self.orders(rate, places)
        return (whole - level - first) / self.norm(rate)

    def orders(self, rate: int, places: Collection[int]) -> tuple[np.ndarray, ...]:
        """The product of the other predictors' factors, its level part, and its main effects."""
        means, grands = self.means(rate)
        others = self.others(places)
        root = (means[others] / np.sqrt(grands[others, None])).prod(axis=0)
        level = np.outer(root[self.own], root)
        ratios = self._ratios(rate) - sum(self._ratio(rate, place) for place in places)
        return self._product(rate, places), level, level * ratios

    def interactions(
        self, rate: int, pairs: Iterable[Members], loads: np.ndarray
    ) -> Iterator[tuple[Members, np.ndarray]]:
        """For each pair, (loads, rows) the term's mean after centring in both predictors."""
        means = self.means(rate)[0]

        @functools.cache
        def averaged(*places: int) -> np.ndarray:
            return (loads * means[list(places)].prod(axis=0)) @ self.without(rate, places).T

        for pair in pairs:
            if all(j in self.place_of for j in pair):
                i, j = (self.place_of[each] for each in pair)
                yield pair, averaged() - averaged(i) - averaged(j) + averaged(i, j)

    def _gaps(self, place: int, left: Any = None, right: Any = None) -> np.ndarray:
        u, gain = self._u[place], self.basis.gains[place]
        left, right = u[self.own] if left is None else left, u if right is None else right
        if self.basis.is_category[place]:
            return gain * (left[:, None] != right)
        gaps = gain * left[:, None] - gain * right
        return np.abs(gaps, out=gaps)

    @functools.cached_property
    def _distances(self) -> np.ndarray:
        return functools.reduce(operator.iadd, map(self._gaps, self.place_of.values()))

    def _product(self, rate: int, places: Collection[int]) -> np.ndarray:
        exponent = self._distances.copy()
        for place in places:
            exponent -= self._gaps(place)
        exponent *= -self.basis.rates[rate]
        return np.exp(exponent, out=exponent)

    def _ratio(self, rate: int, place: int) -> np.ndarray:
        """What of a factor is not level, over what is."""
        means, grands = self.means(rate)
        level = np.outer(means[place, self.own], means[place]) / grands[place]
        return self.factor(rate, place, self._u[place, self.own]) / level - 1

    def _all_ratios(self, rate: int) -> Any:
        return sum(self._ratio(rate, place) for place in self.place_of.values())

    def _means(self, rate: int) -> tuple[np.ndarray, np.ndarray]:
        """Each factor at the points averaged over the anchors (q, points), and over both (q,)."""
        # Along sorted values an exponential kernel's sums are running ones, in linear time.
        order = np.argsort(self._u, axis=1)
        steps = np.diff(np.take_along_axis(self._u, order, axis=1)).T
        decays = np.exp(-self.basis.rates[rate] * self.basis.gains * steps)
        weights = self.weights[order.T]
        below, above = weights.copy(), weights.copy()
        for i in range(len(decays)):
            below[i + 1] += decays[i] * below[i]
            above[-i - 2] += decays[-i - 1] * above[-i - 1]
        means = np.empty(self._u.shape)
        np.put_along_axis(means, order, (below + above - weights).T, axis=1)
        for place in np.flatnonzero(self.basis.is_category).tolist():
            means[place] = self.factor(rate, place, self._u[place]) @ self.weights
        means = np.maximum(means, 1e-30)
        return means, means @ self.weights
