"""A candidate main effect, level or pair, as a few features with Gaussian weights.

The weights' prior is a smooth component's, projected on the features. A pair's features are
products of centred ones, so they hold its interaction alone.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from agp_jax.model.arrays import Values
from agp_jax.model.averaging import Host, Kernel, Points, weighted
from agp_jax.model.linalg import array_module
from agp_jax.model.terms.components import correlation
from agp_jax.model.warps import Warps, warped
from agp_jax.posterior.draws.last_stage import Candidates


class Basis(NamedTuple):
    """Functions of one predictor that are straight between knots, and average 0."""

    knots: np.ndarray
    values: np.ndarray  # (knots, k)
    covariances: np.ndarray  # (shapes, k, k) of their weights at ρ = 1

    def at(self, x: Values) -> np.ndarray:
        """(m, k), in NumPy or JAX."""
        xp = array_module(x)
        places = xp.interp(x, self.knots, np.arange(len(self.knots), dtype=float))
        lower = xp.minimum(places.astype(int), len(self.knots) - 2)
        values, beyond = xp.asarray(self.values), (places - lower)[:, None]
        return values[lower] * (1 - beyond) + values[lower + 1] * beyond

    def take(self, columns: slice) -> "Basis":
        return Basis(self.knots, self.values[:, columns], self.covariances[:, columns, columns])


def _of_levels(codes: np.ndarray, n_levels: int, lambdas: np.ndarray, level: int) -> Basis:
    """Indicators of all levels and of any unseen one, whose code is -1, or else of one level."""
    knots = np.arange(-1.0, n_levels)
    chosen = knots if level < 0 else np.array([level])
    shares = np.bincount(codes.astype(int) + 1, minlength=len(knots)) / len(codes)
    values = 1.0 * (knots[:, None] == chosen)
    variances = 1 - correlation([lambdas])
    return Basis(knots, values - shares @ values, variances[:, None, None] * np.eye(len(chosen)))


def _of_numbers(
    x: np.ndarray, warps: Warps | None, lambdas: np.ndarray, n_knots: int, width: int
) -> Basis:
    """A straight line, and then polynomials in the values moved halfway to their ranks."""
    knots, even = np.unique(x), np.linspace(0, 1, n_knots // 2)
    if len(knots) > n_knots:
        knots = np.union1d(np.quantile(x, even), knots[0] + np.ptp(knots) * even)
    middles = (knots[1:] + knots[:-1]) / 2
    shares = np.bincount(np.searchsorted(middles, x), minlength=len(knots)) / len(x)
    scales = [knots] if warps is None else [knots, warped(warps, 0, knots, 1.0)]
    powers = legendre.legvander(2 * np.mean(scales, axis=0) - 1, width)
    columns = np.column_stack([powers[:, 0], knots, powers[:, 3 - len(scales) :]])
    # Half of the weight is spread evenly, so that the sparse end of a column counts too.
    roots = np.sqrt(shares + 1 / len(knots))[:, None] / 2**0.5
    orthonormal = np.linalg.qr(roots * columns)[0][:, 1 : 1 + width]
    kernels = [correlation([lam * (u[:, None] - u)]) for u in scales for lam in lambdas]
    covariances = (roots * orthonormal).T @ np.array(kernels) @ (roots * orthonormal)
    # Beyond the range the line goes on, and the others stay level.
    values, span = np.pad(orthonormal / roots, ((1, 1), (0, 0)), mode="edge"), np.ptp(knots)
    values[[0, -1], 0] += np.array([-1, 1]) * (values[-1, 0] - values[0, 0])
    basis = Basis(np.r_[knots[0] - span, knots, knots[-1] + span], values, covariances)
    return basis._replace(values=values - basis.at(x).mean(axis=0))


class Features(Kernel):
    """One candidate. Its weights take the place of the anchors, and are drawn elsewhere.

    So its covariance with the support is the features themselves, and with other points is 0.
    """

    selects = True

    def __init__(self, bases: dict[int, Basis], is_level: bool = False) -> None:
        self.bases, self.is_level = bases, is_level
        self.predictors = tuple(bases)

    @functools.cached_property
    def factors(self) -> np.ndarray:
        """(shapes, k, k) a root of the weights' prior covariance in each shape, at ρ = 1."""
        own = [basis.covariances for basis in self.bases.values()]
        shapes = range(max(map(len, own)))
        joint = [functools.reduce(np.kron, [each[s % len(each)] for each in own]) for s in shapes]
        values, vectors = np.linalg.eigh(np.array(joint))
        return vectors * np.sqrt(values.clip(min=0))[:, None]

    def at(self, columns: Values | Mapping[int, np.ndarray]) -> np.ndarray:
        """(m, k) from `columns[j]`, the values of each predictor."""
        return _products([basis.at(columns[j]) for j, basis in self.bases.items()])

    def _between(self, left: Points, right: Points, changed: list[int], paired: bool) -> np.ndarray:
        if not right.is_support:
            return np.zeros(1 if paired else (1, 1))
        sides = [self._side(j, left) for j in self.predictors]
        unmoved = [j not in left.values for j in self.predictors]
        if all(unmoved):
            return weighted(_products(sides), left, right)
        if not any(unmoved):
            return _products(sides) * weighted(1.0, left, right)
        pairs = zip(sides, unmoved, strict=True)
        return _products([weighted(side, left, right) if stays else side for side, stays in pairs])

    def _side(self, j: int, points: Points) -> np.ndarray:
        """The features average 0, so centring leaves them, and averaging leaves nothing."""
        basis, values = self.bases[j], points.at(j)
        return np.zeros((1, basis.values.shape[1])) if values is None else basis.at(values)


def _products(sides: Sequence[np.ndarray]) -> np.ndarray:
    """The products of each feature of one predictor with each of the other's."""
    if len(sides) == 1:
        return sides[0]
    products = sides[0][:, :, None] * sides[1][:, None]
    return products.reshape(len(products), -1)


def features_of(host: Host, warps: Warps | None, candidates: Candidates) -> list[Features]:
    """Each candidate's features. `warps` are those of the model that was specified."""
    model, (n_knots, alone, paired) = host.model, candidates.widths.tolist()

    def basis(j: int, level: int = -1) -> Basis:
        x, lambdas = model.rows.x[j].astype(float), candidates.lambdas
        if model.levels[j]:
            return _of_levels(x, int(model.levels[j]), lambdas, level)
        own = warps and Warps(*(np.asarray(part[j : j + 1], float) for part in warps))
        return _of_numbers(x, own if own and own.slopes.any() else None, lambdas, n_knots, alone)

    def whole(j: int) -> Basis:
        return host.kept(("basis", j), lambda: basis(j))

    def make(first: int, second: int, level: int) -> Features:
        if second < 0:
            own = whole(first) if level < 0 else basis(first, level)
            return Features({first: own}, level >= 0)
        sides = {j: np.s_[1:] if model.levels[j] else np.s_[:paired] for j in (first, second)}
        return Features({j: whole(j).take(columns) for j, columns in sides.items()})

    return [
        host.kept(("features", *members), functools.partial(make, *members))
        for members in candidates.members.tolist()
    ]
