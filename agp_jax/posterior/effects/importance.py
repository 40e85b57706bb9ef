"""How much f depends on each predictor, through whichever terms read it.

A predictor's part of f is f less its average over that predictor. Importance is the root mean
square, over the training rows, of that part's mean given a draw. The interval is for the part's
size in the direction of that mean: a linear functional of f, and so Gaussian given the draw.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from agp_jax.model.averaging import Points
from agp_jax.posterior.draws.ensemble import Member, Shared
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.coefficients import is_linear, linear_predictors, slopes
from agp_jax.posterior.mixture import Mixture

_MOST_ROWS = 256
_BLOCK_CELLS = 2**21
# A dense kernel costs a matrix product for each predictor and draw, so a wide one gets fewer.
_WIDE, _DRAWS_IF_WIDE = 500, 40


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
    """A predictor that few draws use has a mean beyond its quantiles, so they give way to it."""
    mean, (lower, upper) = sizes.mean(), sizes.interval(level).T
    lower = np.where(lower > 0, np.minimum(lower, mean), 0.0)
    return np.c_[mean, lower, np.maximum(upper, mean)]


class _Sizes:
    """A predictor is bent if some draw depends on it other than linearly, and else straight."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.ensemble, self.rows = fit, fit.ensemble, fit.host.spread(_MOST_ROWS)
        curved = {kernel for kernel in self.ensemble.term_of if not is_linear(fit, kernel)}
        is_wide = any(len(kernel.predictors) > _WIDE for kernel in curved)
        self.n_draws = _DRAWS_IF_WIDE if is_wide else self.ensemble.few
        self.weights, self.members, self.shared = self.ensemble.shared(self.n_draws)
        read = (each.kernel.predictors for each in self.shared if each.kernel in curved)
        self.bent = np.array(sorted(set().union(*read)), int)
        self.straight = np.setdiff1d(linear_predictors(fit), self.bent)

    def means(self) -> np.ndarray:
        """(p,) the importance alone, in a fraction of the time."""
        found = np.zeros(self.fit.model.n_predictors)
        for block, mixture in self._straight(self.straight):
            found[block] = mixture.mean()
        for j in self.bent.tolist():
            found[j] = self.weights @ np.sqrt((self._part(j)[0] ** 2).mean(axis=1))
        return found

    def mixtures(self, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, Mixture]]:
        yield from self._straight(np.intersect1d(self.straight, wanted))
        bent, n_anchors = np.intersect1d(self.bent, wanted), self.ensemble.width
        width = max(1, _BLOCK_CELLS // (n_anchors * len(self.members)))
        for start in range(0, len(bent), width):
            yield bent[start : start + width], self._bent(bent[start : start + width])

    def _straight(self, predictors: np.ndarray) -> Iterator[tuple[np.ndarray, Mixture]]:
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

    def _bent(self, block: np.ndarray) -> Mixture:
        cross = np.zeros((len(self.members), len(block), self.ensemble.width))
        prior = np.zeros(cross.shape[:2])
        for column, j in enumerate(block.tolist()):
            (part, found), points = self._part(j), Points(self.rows, centred=[j])
            # Weights whose sum with a part is its root mean square.
            norms = np.sqrt(self.rows.size * (part**2).sum(axis=1, keepdims=True))
            directions = part / np.where(norms > 0, norms, 1.0)
            for (kernel, owners, variances, _), matrix in found:
                own = directions[owners]
                cross[owners, column, self.ensemble.columns(kernel)] += variances[:, None] * (
                    own @ matrix
                )
                among = own @ np.broadcast_to(kernel.between(points, points), (own.shape[1],) * 2)
                prior[owners, column] += variances * (among * own).sum(axis=1)
        index = {member.draw: place for place, member in enumerate(self.members)}

        def moments(member: Member) -> tuple[np.ndarray, np.ndarray]:
            place = index[member.draw]
            return self.ensemble.moments(member, cross[place], prior[place])

        return self.ensemble.mixture(moments, self.n_draws)
