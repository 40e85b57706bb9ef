"""The dense nonlinear term: rows that are alike in all predictors have like responses.

Its correlation is exp(-c Σ gain_j |u_j - u'_j|), where u is halfway from values to ranks. That is
a product over predictors, so its main effects are known in closed form and can be taken out.

Gains that were learnt from the response are held while chains run, which is an approximation. So
that they give the term no unfair lead, its prior pays what integrating them out would cost.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.distance import cdist

from agp_jax.model.arrays import Index, Position, Same, Values
from agp_jax.model.averaging import (
    Factor,
    Host,
    Kernel,
    Points,
    Product,
    kept_if_weighted,
    weighted,
)
from agp_jax.model.linalg import array_module
from agp_jax.model.memory import Memory
from agp_jax.model.model import Model
from agp_jax.model.prior_tables import normalised
from agp_jax.model.rows import Diagonal, Pairs, spread_rows
from agp_jax.model.sizing import resized
from agp_jax.model.state import Point, PointLike, SamePoint, field, select, with_fields
from agp_jax.model.terms.base import Given, ScaledTerm, Scales, off_or_on
from agp_jax.model.uniforms import Uniforms
from agp_jax.model.warps import Warps, warped

# Components can hold every interaction of a few predictors, and among very many the term is slow.
FEWEST_PREDICTORS, MOST_PREDICTORS = 4, 25_000
# Going halfway to the ranks spreads out a skewed predictor, and keeps some of its spacing.
_RANK_SHARE = 0.5
# With main effects the term also competes with the linear one, which is the better guess.
_BEST_ODDS, _BEST_ODDS_IF_WHOLE = 0.25, 0.05


class Basis(NamedTuple):
    """The term's q predictors and c rates, in NumPy or JAX."""

    columns: Any  # (q,)
    warps: Warps  # of those q
    is_category: Any  # (q,)
    gains: Any  # (q,) learnt, or such that two rows are 1 apart on average
    rates: Any  # (c,)
    sample: Any  # (q, v) the values that each predictor is averaged over
    values: Any  # (q, v) their coordinates
    anchors: Any  # (q, a) those of the training rows that covariances are kept against
    grands: Any  # (c, q) each factor averaged over both sides; None if main effects stay in
    norms: Any  # (c,) what gives the term a mean variance of 1
    remoteness: Any = None  # (q, levels + 1) two levels are the mean of theirs apart, if not 1

    def coordinates(self, x: Same, places: Index = slice(None)) -> Values:
        return warped(self.warps, places, x.astype(self.gains.dtype), _RANK_SHARE)

    def gaps(self, place: Any, left: Any, right: Any) -> Any:
        gaps = abs(left - right)
        xp, apart = array_module(gaps, self.gains), gaps > 0
        if self.remoteness is not None:
            # The last is for a level that was not seen, and for the values of other predictors.
            rows, last = xp.arange(len(self.gains))[place], self.remoteness.shape[1] - 1
            codes = (xp.where((u < 0) | (u > last), last, u).astype(int) for u in (left, right))
            apart = apart * sum(xp.asarray(self.remoteness)[rows, each] for each in codes) / 2
        return self.gains[place] * xp.where(self.is_category[place], apart, gaps)

    def factors(self, place: int, left: Values, right: Values) -> Any:
        """One predictor's factors (c, l, r), between two sets of its coordinates."""
        gaps = self.gaps(place, left[:, None], right)
        return array_module(gaps).exp(-self.rates[:, None, None] * gaps)

    def distances(self, left: Values, right: Values) -> Any:
        if array_module(left, right) is jnp:
            gaps = self.gaps((slice(None), None, None), left[:, :, None], right[:, None])
            return gaps.sum(axis=0)
        numeric = ~self.is_category
        scaled = (np.ascontiguousarray(u[numeric].T * self.gains[numeric]) for u in (left, right))
        total = cdist(*scaled, "cityblock") if numeric.any() else 0.0
        for j in np.flatnonzero(self.is_category):
            total = total + self.gaps(j, left[j][:, None], right[j])
        return total

    def means(self, points: Values) -> Values:
        """(c, q, m) each factor averaged over one side."""
        found = [self.factors(j, self.values[j], row).mean(axis=1) for j, row in enumerate(points)]
        return array_module(points).stack(found, axis=1).clip(min=1e-30)

    def levels(self, points: Values) -> Any:
        """A factor is the outer product of these (c, q, m), plus a part that averages to 0."""
        return self.means(points) / self.grands[..., None] ** 0.5

    def variances(self, levels: Values) -> Values:
        return 1 - (levels**2).prod(axis=1) * (1 + (levels**-2 - 1).sum(axis=1))


def even_basis(x: np.ndarray, levels: np.ndarray, weights: np.ndarray, warps: Warps) -> Basis:
    """A basis in which each varying predictor of `x` (p, n) counts by its weight alone."""
    columns = np.flatnonzero((weights > 0) & (np.ptp(x, axis=1) > 0))
    warps, levels = Warps(*(part[columns] for part in warps)), levels[columns]
    u, one = warped(warps, slice(None), x[columns] * 1.0, _RANK_SHARE), np.ones(1)
    # The codes of three or more levels have no meaningful sd, so they get that of an even split.
    gains = weights[columns] / np.where(levels > 2, 0.5, u.std(axis=1))
    return Basis(columns, warps, levels > 0, gains, one, x[columns], u, u, None, one)


class _Features(NamedTuple):
    covariances: Values  # (c, a, m) with the anchors
    variances: Values  # (c, m)


def _features(basis: Basis, x: Values) -> _Features:
    xp = array_module(x, basis)
    block_cells = 2**16  # bounds the temporary arrays in NumPy
    width = max(1, block_cells // basis.anchors.shape[1]) if xp is np else x.shape[1]
    here = None if basis.grands is None else basis.levels(basis.anchors)

    def block(start: int) -> _Features:
        points = basis.coordinates(x[basis.columns, start : start + width])
        whole = xp.exp(-basis.rates[:, None, None] * basis.distances(basis.anchors, points))
        if here is None:
            return _Features(whole, xp.ones_like(whole[:, 0]))
        # Expanding the product, these are the terms in which at most one factor is not level.
        there, lowest = basis.levels(points), 1.0 - len(points)
        for j, row in enumerate(points):
            level = here[:, j, :, None] * there[:, j, None]
            lowest += basis.factors(j, basis.anchors[j], row) / level
        lowest *= here.prod(axis=1)[:, :, None] * there.prod(axis=1)[:, None]
        norms = basis.norms[:, None]
        return _Features((whole - lowest) / norms[..., None], basis.variances(there) / norms)

    blocks = [block(start) for start in range(0, x.shape[1], width)]
    return jax.tree.map(lambda *parts: xp.concatenate(parts, axis=-1), *blocks)


def _contrast(basis: Basis) -> float:
    """About the log units by which the anchors tell the term from noise, at its worst rate."""
    q, n = basis.values.shape
    rows = spread_rows(n, size=128)
    own = basis._replace(columns=np.arange(q), anchors=basis.values[:, rows])
    shared = _features(own, basis.sample[:, rows]).covariances[:, ~np.eye(len(rows), dtype=bool)]
    return n * (n - 1) / 4 * float((shared**2).mean(axis=1).min())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Nonlinear(ScaledTerm):
    """It has a piece for each rate, of which the field `rate_index` chooses one."""

    name = "nonlinear"
    label = "dense nonlinear term"
    scale_field = "nonlinear_index"
    has_fixed_shapes = is_dense = True

    log_rates: Values
    basis: Any
    learnt: Scales | None = None

    @classmethod
    def build(cls, given: Given) -> Self | None:
        prior, found, x = given.prior, given.scales, given.rows.x[:, given.anchors]
        if len(prior.nonlinear_grid) == 1 or given.warps is None:
            return None
        basis = even_basis(x, given.levels, given.weights, given.warps)
        if len(basis.columns) < FEWEST_PREDICTORS:
            return None
        if found:
            own = basis.columns
            basis = basis._replace(gains=found.gains[own], remoteness=found.remoteness[own])
        u, ones = basis.values, np.ones(len(prior.nonlinear_rates))
        apart = basis.distances(u, u)[np.triu_indices(u.shape[1], 1)]
        rates, gains = np.array(prior.nonlinear_rates), basis.gains / (1 if found else apart.mean())
        basis, odds = basis._replace(gains=gains, rates=rates, norms=ones), _BEST_ODDS_IF_WHOLE
        # Among few predictors the components can hold all main effects, and even gains would
        # hide them.
        if not found and np.count_nonzero(given.weights) < prior.nonlinear_main_predictors:
            basis, odds = basis._replace(grands=basis.means(u).mean(axis=2)), _BEST_ODDS
            basis = basis._replace(norms=basis.variances(basis.levels(u)).mean(axis=1))
            if prior.nonlinear_contrast:
                odds *= np.clip(_contrast(basis) / prior.nonlinear_contrast, 1e-3, 1.0)
        # Among many unrelated predictors all rows are equally far apart, and the term is merely
        # noise under another name. Its odds fall with the spread of the distances.
        odds *= np.clip(u.shape[1] * (apart / apart.mean()).var(), 1e-3, 1.0)
        grid, log_odds = np.array(prior.nonlinear_grid), math.log(odds)
        log_grid = off_or_on(grid, log_odds, prior.linear_decay)
        if found:  # gains flatter a term as far as it takes the place of the noise
            log_grid = normalised(log_grid - found.cost * grid**2 / (1 + grid**2))
        return cls(grid, log_grid, np.log(ones / len(ones)), basis, found)

    def inclusion(self) -> Values | tuple[()]:
        return self.learnt.inclusion_evidence if self.learnt else ()

    def starts(self, point: SamePoint) -> list[SamePoint]:
        rates = range(len(self.log_rates)) if self.basis.grands is None else ()
        index = field(point, "rate_index")
        return [with_fields(point, rate_index=np.full_like(index, rate)) for rate in rates]

    def anchored(self, x: Values, anchors: np.ndarray, rank: int) -> Self:
        points = self.basis.coordinates(x[self.basis.columns][:, anchors])
        return dataclasses.replace(self, basis=self.basis._replace(anchors=points))

    def features(self, x: Values, x_train: Values) -> _Features:
        return _features(self.basis, x)

    def padded(self, features: _Features, model: Model) -> tuple[Self, _Features]:
        c, _, m = features.covariances.shape
        covariances = resized(features.covariances, (c, len(model.anchors), m))
        term = dataclasses.replace(self, basis=None, learnt=None)
        return term, features._replace(covariances=covariances)

    def tables(self) -> dict[str, Values]:
        return super().tables() | {"rate_index": self.log_rates}

    def variances(self, model: Model, point: PointLike) -> Values:
        chosen = np.arange(len(self.log_rates)) == field(point, "rate_index")
        return self.scales(point) ** 2 * chosen

    def shape(self, model: Model, point: PointLike, piece: Position, pairs: Pairs) -> Values:
        covariances, variances = pairs.right.features[self.name]
        if isinstance(pairs, Diagonal):
            return variances[piece]
        if pairs.left.index is None:
            return covariances[piece]
        places = (model.anchors < pairs.left.index[:, None]).sum(axis=1)
        return covariances[piece][places] * pairs.left.present[:, None]

    def propose(self, draws: Uniforms, model: Model, point: Point) -> tuple[Point, Array]:
        """Move the scale, or else the rate. A faster rate comes with a smaller scale."""
        index, rate = (field(point, name) for name in self.tables())
        moved, log_ratio = super().propose(draws, model, point)
        # The prior of the rate is uniform, so a term that is switched can draw it afresh.
        switched = (index > 0) != (field(moved, self.scale_field) > 0)
        fresh = jnp.where(switched, draws.below(len(self.log_rates)), rate)
        sign = draws.sign()
        smaller = index - sign * draws.below(3)
        faster = with_fields(point, nonlinear_index=smaller, rate_index=rate + sign)
        allowed = jnp.where((index > 0) & (smaller > 0), 0.0, -jnp.inf)
        scaled = with_fields(moved, rate_index=fresh), log_ratio
        return select(draws.coin(chance=0.25), (faster, allowed), scaled)

    def kernel(self, host: Host, point: Point, piece: int) -> Kernel:
        kind = _Whole if self.basis.grands is None else _Interactions
        return host.kept((self.name, piece), lambda: kind(host, self.basis, piece))


class _Factor(Factor):
    def __init__(self, host: Host, basis: Basis, place: int, rate: int, recent: Memory) -> None:
        super().__init__(host, int(basis.columns[place]))
        self._basis, self._place, self._recent = basis, place, recent
        self._piece_rate, self._rate = basis.rates[rate], basis.rates[rate] * basis.gains[place]

    @property
    def averaged_over(self) -> np.ndarray:
        return self._basis.sample[self._place]

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if self._basis.is_category[self._place]:
            return np.exp(-self._piece_rate * self._basis.gaps(self._place, left, right))
        gaps = self._stretched(left) - self._stretched(right)
        return np.exp(np.negative(np.abs(gaps, out=gaps), out=gaps), out=gaps)

    def mean(self, at: np.ndarray | None) -> Any:
        if at is None or self._basis.is_category[self._place]:
            return super().mean(at)
        return self.host.matrix((self, at.tobytes()), None, None, lambda: self._running(at))

    def matrix(self, left: object, right: object, make: Callable[[], np.ndarray]) -> np.ndarray:
        """There may be thousands of factors, each used a few times running."""
        return self._recent(self, left, right, make)

    def _stretched(self, values: np.ndarray) -> np.ndarray:
        def make() -> np.ndarray:
            return self._rate * self._basis.coordinates(values.ravel(), self._place)

        return self._recent((self, values.tobytes()), None, None, make).reshape(values.shape)

    def _running(self, at: np.ndarray) -> np.ndarray:
        """Along sorted values an exponential's sums are running ones, in linear time."""
        u, values = self._stretched(at), self._rate * np.sort(self._basis.values[self._place])
        below = np.logaddexp.accumulate(np.append(-np.inf, values))
        above = np.logaddexp.accumulate(np.append(-np.inf, -values[::-1]))[::-1]
        places = np.searchsorted(values, u)
        return (np.exp(below[places] - u) + np.exp(above[places] + u)) / len(values)


class _Level(Factor):
    """The part of a factor that its averages account for."""

    def __init__(self, whole: Factor) -> None:
        super().__init__(whole.host, whole.predictor)
        self._whole = whole

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        here, there = (self.mean(each.ravel()).reshape(each.shape) for each in (left, right))
        return here * (there / self.mean(None))

    def mean(self, at: np.ndarray | None) -> Any:
        return np.maximum(self._whole.mean(at), 1e-30)

    def matrix(self, left: object, right: object, make: Callable[[], np.ndarray]) -> np.ndarray:
        return make()


class _Whole(Product):
    """There may be thousands of factors, so the few that change are divided out of them all."""

    def __init__(self, host: Host, basis: Basis, rate: int) -> None:
        recent = host.kept((Nonlinear.name, "recent"), lambda: Memory(most_bytes=2**23))
        places = enumerate(basis.columns.tolist())
        super().__init__({j: _Factor(host, basis, place, rate, recent) for place, j in places})
        self._host, self._basis, self._rate = host, basis, basis.rates[rate]

    def rest(self, left: Points, right: Points, changed: list[int]) -> Any:
        host, basis, here, there = self._host, self._basis, left.rows, right.rows
        if here is None or there is None:
            return _all_but(host, self.factors, left, right, changed)

        def whole() -> np.ndarray:
            sides = (basis.coordinates(rows.columns(basis.columns)) for rows in (here, there))
            apart = host.matrix(Nonlinear.name, here, there, lambda: basis.distances(*sides))
            return np.exp(-self._rate * apart)

        return _all_but(host, self.factors, left, right, changed, whole)


def _all_but(
    host: Host,
    factors: Mapping[int, Factor],
    left: Points,
    right: Points,
    changed: list[int],
    whole: Callable[[], np.ndarray] | None = None,
) -> np.ndarray:
    """The product of factors that are never 0, but for a few."""
    sides = Points(left.rows), Points(right.rows)

    def product(predictors: Iterable[int]) -> np.ndarray:
        return functools.reduce(np.multiply, (factors[j].between(*sides) for j in predictors))

    def make() -> np.ndarray:
        every = host.matrix(id(factors), left.rows, right.rows, whole or (lambda: product(factors)))
        return every / product(changed) if changed else every

    return kept_if_weighted(host, (id(factors), "rest"), left, right, make)


class _Interactions(Kernel):
    """The product, less what is level in all predictors but at most one."""

    def __init__(self, host: Host, basis: Basis, rate: int) -> None:
        self._host, self._whole, self._norm = host, _Whole(host, basis, rate), basis.norms[rate]
        self._levels = {j: _Level(factor) for j, factor in self._whole.factors.items()}
        self.predictors = self._whole.predictors

    def _between(self, left: Points, right: Points, changed: list[int], paired: bool) -> np.ndarray:
        if any(side.rows is None and len(side.values) < 2 for side in (left, right)):
            return np.zeros(1 if paired else (1, 1))  # it has no main effects
        total = self._whole.between(left, right, paired)
        for moved, rest in self._lowest(left, right, changed, paired):
            total = total - moved * weighted(rest, left, right, paired)
        return total / self._norm

    def _lowest(self, left: Points, right: Points, changed: list[int], paired: bool) -> Any:
        """Two products, each of a part in the changed predictors and a part in the rest."""
        host, factors, levels = self._host, self._whole.factors, self._levels
        sides = Points(left.rows), Points(right.rows)

        def ratios(some: Iterable[int]) -> Any:
            return sum(factors[j].between(*sides) / levels[j].between(*sides) - 1 for j in some)

        def at_most_one() -> np.ndarray:
            every = host.matrix(self, left.rows, right.rows, lambda: 1 + ratios(factors))
            return level * (every - ratios(changed))

        level = _all_but(host, levels, left, right, changed)
        others = kept_if_weighted(host, (self, "rest"), left, right, at_most_one)
        all_level, one_not = 1.0, 0.0
        for j in changed:
            own, whole = (each[j].between(left, right, paired) for each in (levels, factors))
            all_level, one_not = all_level * own, one_not * own + all_level * (whole - own)
        return (all_level, others), (one_not, level)

    def sums(self, points: Points, support: Points, loads: np.ndarray) -> np.ndarray:
        changed = sorted(points.values.keys() & self.predictors)
        total = self._whole.sums(points, support, loads)
        for moved, rest in self._lowest(points, support, changed, False):
            total -= (moved * loads[:, None]) @ rest.T
        return total / self._norm
