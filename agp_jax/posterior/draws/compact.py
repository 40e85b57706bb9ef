"""The model and its draws, padded and cut down to the columns in use, for compiled code."""

import dataclasses
from collections.abc import Iterable

import jax
import numpy as np
from jax import Array

from agp_jax.model.arrays import Index
from agp_jax.model.likelihood import Conditional
from agp_jax.model.model import Model
from agp_jax.model.padding import padded, structure_for
from agp_jax.model.sizing import last_resized
from agp_jax.model.state import Point
from agp_jax.posterior.draws.pooled import Pooled
from agp_jax.runtime.programs import compiled
from agp_jax.sampling.run import take


@compiled
def condition(model: Model, point: Point, response: Array) -> Conditional:
    return model.likelihood.condition(model, model.likelihood.prepare(model, point, response))


class Compact:
    """The model in float64, since a predictive variance is a small difference of large numbers.

    Attributes:
        model: Padded, cut down to `columns`, and on the device.
        host: The same in NumPy.
        columns: Those that are in use, and others to make up the number.
    """

    def __init__(self, model: Model, pooled: Pooled, used: Iterable[int]) -> None:
        """`model` is that of a `Host`."""
        self._own, self._pooled = model, pooled
        padded_model = jax.tree.map(np.asarray, padded(model))
        self.columns = columns = _carried(sorted(used), padded_model.n_predictors)
        self.host = dataclasses.replace(
            padded_model,
            rows=padded_model.rows._replace(x=padded_model.rows.x[columns].astype(float)),
            levels=padded_model.levels[columns],
            terms=(padded_model.components.narrowed(columns), *padded_model.terms[1:]),
            prior=dataclasses.replace(
                padded_model.prior, log_predictor=padded_model.prior.log_predictor[columns]
            ),
        )
        self.model = jax.device_put(self.host)

    def placed(self, draws: Index) -> Point:
        """One draw or a stack, at the sizes and in the columns of `model`."""
        model, (structure, extras) = self.model, take(self._pooled.points, draws)
        places = np.searchsorted(self.columns, structure.predictors).clip(max=len(self.columns) - 1)
        point = Point(structure._replace(predictors=places), extras)
        point = model.components.restored(point, model.n_predictors)
        point = point._replace(structure=structure_for(model, point.structure))
        return model.noise.with_classes(point, self.lengthened(model.noise.classes(point)))

    def lengthened(self, by_row: np.ndarray) -> np.ndarray:
        return last_resized(by_row, self.model.n_rows)

    def with_noise(self, point: Point, noise: np.ndarray) -> tuple[Model, Point]:
        """The model and a placed draw under which the rows have these variances."""
        longer = last_resized(noise, self.model.n_rows, constant_values=1)
        model = dataclasses.replace(self.model, noise=self.model.noise.with_ordinary(longer))
        return model, model.noise.with_classes(point, 0 * model.noise.classes(point))

    def condition(
        self, point: Point, response: np.ndarray, noise: np.ndarray | None = None
    ) -> Conditional:
        """For a placed draw, a Conditional of NumPy arrays without the padding.

        `noise` are the rows' variances, in place of the draw's.
        """
        own = self._own
        n, rank = own.n_rows, own.likelihood.rank_for(own.n_rows)
        model, point = (self.model, point) if noise is None else self.with_noise(point, noise)
        given = jax.tree.map(np.asarray, condition(model, point, self.lengthened(response)))
        if given.block is not None:
            size = int(own.rows.groups[0].max()) + 1
            by_level = (part[:size].copy() for part in given.block[:-1])
            given = given._replace(block=given.block._make([*by_level, given.block.root]))
        # Low rank orders its directions by size, and those of padding are the first.
        first = 0 if own.likelihood.is_exact else len(given.root) - rank
        return given._replace(
            support=given.support[:rank],
            weights=given.weights[:rank],
            root=given.root[first : first + rank, :rank],
            solved=given.solved[:n],
            precision=given.precision[:n],
        )


def _carried(used: list[int], n_predictors: int) -> np.ndarray:
    # Up to 1,024 columns are always carried, so that fits of one shape share compiled code.
    size = min(n_predictors, max(1024, 1 << len(used).bit_length()))
    padding = np.setdiff1d(np.arange(size), used)[: size - len(used)]
    return np.union1d(np.array(used, dtype=int), padding)
