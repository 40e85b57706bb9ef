"""How much f depends on each predictor, through whichever terms read it.

A predictor's part of f is f less its average over that predictor. Importance is the root mean
square, over the training rows, of that part's mean given a draw. The interval is for the part's
size in the direction of that mean: a linear functional of f, and so Gaussian given the draw.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from agp_jax.model.averaging import Points
from agp_jax.posterior.draws.ensemble import FEWEST_DRAWS, Member, Shared
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.coefficients import is_linear, linear_predictors, slopes
from agp_jax.posterior.mixture import Mixture

# Predictors are taken in blocks whose covariances with the anchors fill 16 MiB.
_BLOCK_CELLS = 2**21


def importance_table(fit: Fit, level: float, top: int | None = None) -> pd.DataFrame:
    """The most important first, indexed by position. Only the `top` are given their intervals."""
    sizes, wanted = _Sizes(fit), np.arange(fit.model.n_predictors)
    if top is not None and top < len(wanted):
        wanted = np.sort(np.argsort(-sizes.means(), kind="stable")[:top])
    values = np.zeros((fit.model.n_predictors, 3))
    for block, mixture in sizes.mixtures(wanted):
        values[block] = _summed_up(mixture, level)
    table = pd.DataFrame(fit.response.scale * values, columns=["importance", "lower", "upper"])
    table.insert(0, "predictor", pd.array(list(fit.encoder.names), dtype=str))
    return table.sort_values("importance", ascending=False, kind="stable").iloc[:top]


def _summed_up(sizes: Mixture, level: float) -> np.ndarray:
    """Means and intervals. An interval is widened to hold the mean of a rarely used predictor."""
    mean, (lower, upper) = sizes.mean(), sizes.interval(level).T
    lower = np.where(lower > 0, np.minimum(lower, mean), 0.0)
    return np.c_[mean, lower, np.maximum(upper, mean)]


class _Sizes:
    """The size of each predictor's part. It is nonlinear if it is so in any draw."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.ensemble, self.rows = fit, fit.ensemble, fit.host.spread(256)
        curved = {kernel for kernel in self.ensemble.term_of if not is_linear(fit, kernel)}
        # A dense kernel costs a matrix product for each predictor and draw, so a wide one gets few.
        is_wide = any(len(kernel.predictors) > 500 for kernel in curved)
        self.n_draws = FEWEST_DRAWS if is_wide else self.ensemble.few
        self.weights, self.members, self.shared = self.ensemble.shared(self.n_draws)
        read = (each.kernel.predictors for each in self.shared if each.kernel in curved)
        self.nonlinear = np.array(sorted(set().union(*read)), int)
        self.linear = np.setdiff1d(linear_predictors(fit), self.nonlinear)

    def means(self) -> np.ndarray:
        """(p,) the importance alone, in a fraction of the time."""
        found = np.zeros(self.fit.model.n_predictors)
        for block, mixture in self._linear(self.linear):
            found[block] = mixture.mean()
        for j in self.nonlinear.tolist():
            found[j] = self.weights @ np.sqrt((self._part(j)[0] ** 2).mean(axis=1))
        return found

    def mixtures(self, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, Mixture]]:
        yield from self._linear(np.intersect1d(self.linear, wanted))
        nonlinear, n_anchors = np.intersect1d(self.nonlinear, wanted), self.ensemble.width
        width = max(1, _BLOCK_CELLS // (n_anchors * len(self.members)))
        for start in range(0, len(nonlinear), width):
            block = nonlinear[start : start + width]
            yield block, self._nonlinear(block)

    def _linear(self, predictors: np.ndarray) -> Iterator[tuple[np.ndarray, Mixture]]:
        for block, slope in slopes(self.fit, predictors):
            sd = self.ensemble.model.rows.x[block].std(axis=1, dtype=float)[:, None]
            yield block, slope._replace(centers=sd * abs(slope.centers), scales=sd * slope.scales)

    def _part(self, j: int) -> tuple[np.ndarray, list[tuple[Shared, np.ndarray]]]:
        """(members, rows) its mean, and each kernel's covariance of it with the anchors."""
        part, points = np.zeros((len(self.members), self.rows.size)), Points(self.rows, centred=[j])
        readers = (each for each in self.shared if j in each.kernel.predictors)
        found = [(each, each.kernel.between(points, self.ensemble.anchors)) for each in readers]
        for each, matrix in found:
            part[each.owners] += each.loads @ matrix.T
        return part, found

    def _nonlinear(self, block: np.ndarray) -> Mixture:
        cross = np.zeros((len(self.members), len(block), self.ensemble.width))
        prior = np.zeros(cross.shape[:2])
        for column, j in enumerate(block.tolist()):
            (part, found), points = self._part(j), Points(self.rows, centred=[j])
            # Weights whose sum with a part is its root mean square.
            norms = np.sqrt(self.rows.size * (part**2).sum(axis=1, keepdims=True))
            directions = part / np.where(norms > 0, norms, 1.0)
            for (kernel, owners, variances, _), matrix in found:
                own, places = directions[owners], self.ensemble.columns(kernel)
                cross[owners, column, places] += variances[:, None] * (own @ matrix)
                among = own @ np.broadcast_to(kernel.between(points, points), (own.shape[1],) * 2)
                prior[owners, column] += variances * (among * own).sum(axis=1)
        index = {member.draw: place for place, member in enumerate(self.members)}

        def moments(member: Member) -> tuple[np.ndarray, np.ndarray]:
            place = index[member.draw]
            return self.ensemble.moments(member, cross[place], prior[place])

        return self.ensemble.mixture(moments, self.n_draws)
