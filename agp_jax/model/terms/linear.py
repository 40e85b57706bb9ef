"""The dense linear term ρ₀² ZZᵀ, where Z is x standardised and divided by √p."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from agp_jax.model.arrays import Index, Numbers, Position, Values
from agp_jax.model.averaging import Host, Kernel, Points, kept_if_weighted, weighted
from agp_jax.model.linalg import array_module, inverse_root, matmul
from agp_jax.model.model import Model
from agp_jax.model.rows import Pairs, Rows, predictor_blocks, spread_rows
from agp_jax.model.sizing import resized
from agp_jax.model.state import Point, PointLike
from agp_jax.model.terms.base import Given, ScaledTerm, off_or_on

# The odds of the term fall steeply with fewer predictors, whose effects it would hide.
_ODDS_POWER = 8


class _Basis(NamedTuple):
    """Features are Z's coordinates in the span of some training rows, so p may be huge."""

    center: Any  # (p,)
    gain: Any  # (p,) 1 / (sd √p), and 0 for a predictor outside the term
    rows: Any  # (b,) the training rows that span the features
    projection: Any  # (q, b) from inner products with those rows to features

    def z(self, predictors: Index, values: Values) -> Any:
        return (values - self.center[predictors, None]) * self.gain[predictors, None]

    def inner(self, left: Rows, right: Rows) -> Any:
        """ZZᵀ between two sets of rows, a block of predictors at a time."""
        blocks = predictor_blocks(len(self.gain), max(left.size, right.size))
        sides = ((self.z(b, left.columns(b)), self.z(b, right.columns(b))) for b in blocks)
        return sum(matmul(here.T, there) for here, there in sides)


class _Features(NamedTuple):
    values: Values  # (q, m)
    remainder: Values  # (m,) the variance that they miss


def _bare(x: Values, index: Values | None = None) -> Rows:
    return Rows(x, None, None, x[0] if index is None else index, {}, index)


def _eigenbasis(gram: np.ndarray, size: int) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    values, vectors = values[-size:], vectors[:, -size:]
    kept = values > 1e-12 * values[-1]  # smaller ones are rounding
    return (vectors * kept / np.sqrt(np.where(kept, values, 1.0))).T


def _any_basis(gram: Values, size: int) -> Values:
    """Another basis of that span. Eigenvectors have no derivative where their values tie."""
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(len(gram), size)))[0].T
    mixed = matmul(matmul(mixing.astype(gram.dtype), gram), mixing.T.astype(gram.dtype))
    ridge = 10.0 * jnp.finfo(gram.dtype).eps * jnp.trace(mixed) * jnp.eye(size, dtype=gram.dtype)
    return matmul(inverse_root(mixed + ridge), mixing.astype(gram.dtype))


def _independent_count(basis: _Basis, x: np.ndarray) -> float:
    """The directions that hold 99% of the predictors' variance, if the rows can tell."""
    rows = _bare(x, spread_rows(x.shape[1], size=255))
    totals = np.linalg.eigvalsh(basis.inner(rows, rows))[::-1].cumsum()
    count = 1 + int(np.count_nonzero(totals < 0.99 * totals[-1]))
    # With under ten rows for each direction, a few predictors cannot be told from all of them.
    return count if 10 * count < rows.size else math.inf


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Linear(ScaledTerm):
    name = "linear"
    label = "dense linear term"
    scale_field = "linear_index"
    has_fixed_shapes = is_dense = True

    basis: Any

    @classmethod
    def build(cls, given: Given) -> Self | None:
        prior, x = given.prior, given.rows.x
        if len(prior.linear_grid) == 1:
            return None
        center, sd = np.zeros(len(x)), np.zeros(len(x))
        for block in predictor_blocks(*x.shape):
            values = x[block].astype(np.float64)
            center[block], sd[block] = values.mean(axis=1), values.std(axis=1)
        weights = np.where((sd > 0) & (given.levels <= 2), given.weights, 0.0)
        gain = np.sqrt(weights / (weights.sum() or 1.0)) / np.where(sd > 0, sd, 1.0)
        basis, count = _Basis(center, gain, None, None), float(np.count_nonzero(given.weights))
        if prior.linear_by_rank:
            count = min(count, _independent_count(basis, x))
        share, grid = max(1, count) / prior.linear_even_predictors, np.array(prior.linear_grid)
        log_grid = off_or_on(grid, _ODDS_POWER * min(0.0, math.log(share)), prior.linear_decay)
        return cls(grid, log_grid, basis).anchored(x, given.anchors, given.rank)

    def anchored(self, x: Values, anchors: np.ndarray, rank: int) -> Self:
        rows = spread_rows(x.shape[1], rank)
        gram, size = self.basis.inner(_bare(x, rows), _bare(x, rows)), min(len(rows), len(x))
        projection = (_eigenbasis if array_module(x) is np else _any_basis)(gram, size)
        basis = self.basis._replace(rows=rows, projection=projection)
        return dataclasses.replace(self, basis=basis)

    def features(self, x: Values, x_train: Values) -> _Features:
        basis = self.basis
        values = matmul(basis.projection, basis.inner(_bare(x_train, basis.rows), _bare(x)))
        norms = sum((basis.z(b, x[b]) ** 2).sum(axis=0) for b in predictor_blocks(*x.shape))
        return _Features(values, array_module(values).maximum(norms - (values**2).sum(axis=0), 0))

    def padded(self, features: _Features, model: Model) -> tuple[Self, _Features]:
        size = min(model.likelihood.rank_for(model.n_rows), model.n_predictors)
        values = resized(features.values, (size, features.values.shape[1]))
        return dataclasses.replace(self, basis=None), features._replace(values=values)

    def shape(self, model: Model, point: PointLike, piece: Position, pairs: Pairs) -> Values:
        return pairs.inner(lambda rows: rows.features[self.name].values)

    def remainder(self, model: Model, point: PointLike, rows: Rows) -> Numbers:
        return self.variances(model, point)[0] * rows.features[self.name].remainder

    def kernel(self, host: Host, point: Point, piece: int) -> Kernel:
        return host.kept(self.name, lambda: _Kernel(host, self.basis))


class _Kernel(Kernel):
    def __init__(self, host: Host, basis: _Basis) -> None:
        self._host, self._basis = host, basis

    @functools.cached_property
    def predictors(self) -> set[int]:  # type: ignore[override]
        return set(np.flatnonzero(self._basis.gain).tolist())

    def slopes(self, predictors: Index, support: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Z at the support is as the features hold it, which under low rank is a projection."""
        basis, x = self._basis, self._host.model.rows.x
        loadings = basis.z(predictors, x[predictors][:, basis.rows]) @ basis.projection.T
        return basis.gain[predictors], loadings @ support.features[Linear.name].values

    def _between(self, left: Points, right: Points, changed: list[int], paired: bool) -> np.ndarray:
        centred = {*left.centred, *right.centred}
        if len(centred) > 1:
            return np.zeros(1 if paired else (1, 1))  # the term is additive
        moved = [self._part(j, left, right, paired) for j in centred or changed]
        if centred or left.rows is None or right.rows is None:
            return sum(moved, np.zeros(1 if paired else (1, 1)))
        here, there = Points(left.rows), Points(right.rows, is_support=right.is_support)
        whole = self._host.matrix(
            (self, right.is_support), left.rows, right.rows, lambda: self._whole(here, there)
        )

        def rest() -> np.ndarray:
            return whole - sum(self._part(j, here, there, False) for j in changed)

        kept = kept_if_weighted(self._host, (self, "rest", right.is_support), left, right, rest)
        return weighted(kept, left, right) + sum(moved)

    def _whole(self, left: Any, right: Any) -> np.ndarray:
        if not right.is_support:
            return self._basis.inner(left.rows, right.rows)
        return left.rows.features[Linear.name].values.T @ right.rows.features[Linear.name].values

    def _part(self, j: int, left: Points, right: Points, paired: bool) -> Any:
        here, there = left.at(j), right.at(j)
        if here is None or there is None:
            return 0.0
        here, there = (self._basis.z([j], each[None])[0] for each in (here, there))
        if right.is_support and right.rows is not None:
            there = self.slopes([j], right.rows)[1][0]
        # Weights that do not sum to 1 scale the part, as they do the rest.
        return (here if paired else here[:, None]) * there * weighted(1.0, left, right, paired)
