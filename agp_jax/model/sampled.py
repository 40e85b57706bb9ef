"""Averages of a term that is no product over predictors, from a sample of rows. Approximate."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from agp_jax.model.arrays import Numbers
from agp_jax.model.averaging import Host, Kernel, Points
from agp_jax.model.rows import Pairs, Rows, evenly_spaced
from agp_jax.model.state import PointLike

# The sample is small, since a covariance between two averages costs its square.
_SAMPLES = 16


class Sampled(Kernel):
    """Each average is over the same few values of a predictor, so it is a functional of f too."""

    def __init__(self, host: Host, term: Any, point: PointLike, piece: int) -> None:
        self._host, self._term, self._point, self._piece = host, term, point, piece

    @functools.cached_property
    def predictors(self) -> set[int]:  # type: ignore[override]
        everyone = np.flatnonzero(np.isfinite(self._host.model.prior.log_predictor))
        return set(np.asarray(getattr(self._term, "columns", everyone)).tolist())

    def _between(self, left: Points, right: Points, changed: list[int], paired: bool) -> np.ndarray:
        there = list(self._expanded(right))
        total: Numbers = 0.0
        for (a, here), (b, rows) in itertools.product(self._expanded(left), there):
            matrix = self._term.shape(self._host.model, self._point, self._piece, Pairs(here, rows))
            matrix = a @ matrix if np.ndim(a) else a * matrix
            total = total + (matrix @ np.transpose(b) if np.ndim(b) else b * matrix)
        total = np.asarray(total)
        if not paired:
            return total
        return total.ravel() if 1 in total.shape else np.diagonal(total)

    def _expanded(self, points: Points) -> Iterator[tuple[np.ndarray | float, Rows]]:
        """Rows with a weight, or a matrix of weights, whose sum over all gives the points."""
        size = max((len(values) for values in points.values.values()), default=1)
        if points.weights is not None:
            weights = np.broadcast_to(points.weights, (size, points.weights.shape[1]))
            for place, own in enumerate(np.eye(size)):
                values = {j: each[place % len(each)] for j, each in points.values.items()}
                yield np.outer(own, weights[place]), self._rows(points.rows, values, 1)
            return
        for count in range(len(points.centred) + 1):
            for averaged in itertools.combinations(points.centred, count):
                samples = _SAMPLES if averaged or points.rows is None else 1
                for sample in range(samples):
                    others = self.predictors - points.values.keys() if points.rows is None else ()
                    drawn = {j: self._sample(j)[sample] for j in (*others, *averaged)}
                    rows = self._rows(points.rows, {**points.values, **drawn}, size)
                    yield (-1) ** count / samples, rows

    def _sample(self, predictor: int) -> np.ndarray:
        """A column of a Latin hypercube."""
        values = self._host.values(predictor)
        chosen = np.resize(values[evenly_spaced(len(values), _SAMPLES)], _SAMPLES)
        return np.random.default_rng(predictor).permutation(chosen)

    def _rows(self, rows: Rows | None, values: Mapping[int, np.ndarray | float], size: int) -> Rows:
        training = self._host.model.rows
        rows = rows or training.take(np.zeros(size, int))
        x = rows.columns(slice(None)).astype(float)
        for predictor, value in values.items():
            x[predictor] = value
        features = {self._term.name: self._term.features(x, training.x)}
        return rows._replace(x=x, features=features, index=None)
