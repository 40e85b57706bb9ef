"""Sobol indices of functions drawn from the posterior, with the predictors independent.

Main effects are exact averages, and so are their variances. What they leave is orthogonal to them,
and its variance is measured at quasi-random rows, which is approximate.
"""

import numpy as np
import pandas as pd

from agp_jax.model.averaging import Points
from agp_jax.model.rows import Rows, evenly_spaced, predictor_blocks
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.paths import Paths, draw_paths
from agp_jax.posterior.effects.coefficients import is_linear
from agp_jax.posterior.mixture import central_interval
from agp_jax.runtime.threads import blas_threads

_PATHS = 512  # So many functions leave an error of about a tenth of an index's sd in a bound.
_ROWS = 512  # Sobol points are balanced only if their number is a power of 2.
# Each predictor costs a pass over the rows, so among over 100 a seldom-read one gets only 32.
_WIDE, _FEW = 100, 32


def sensitivity_table(fit: Fit, level: float) -> pd.DataFrame:
    """The largest total first, indexed by position."""
    # A wide table gets fewer functions, so that each array of indices fits in 64 MiB.
    paths, members, _ = draw_paths(fit.ensemble, min(_PATHS, 2**23 // fit.model.n_predictors))
    with blas_threads(fit.model.n_rows, 1):
        main, joint, rest = _Variances(fit, len(members), paths).split()
    whole = main.sum(axis=1, keepdims=True) + rest[:, None]
    whole[whole == 0] = np.inf  # a level function depends on nothing
    table = index_table(main / whole, np.minimum((main + joint) / whole, 1.0), level)
    table.insert(0, "predictor", pd.array(list(fit.encoder.names), dtype=str))
    return table[fit.encoder.selectable].sort_values("total", ascending=False, kind="stable")


def index_table(first_order: np.ndarray, total: np.ndarray, level: float) -> pd.DataFrame:
    """Means and intervals, from the indices (functions, predictors) of drawn functions."""
    found = {"first_order": first_order, "total": total}
    table = pd.DataFrame({name: shares.mean(axis=0) for name, shares in found.items()})
    for name, shares in found.items():
        lower, upper = central_interval(shares, level)
        # A predictor that few draws use has a mean beyond its quantiles.
        table[f"{name}_lower"] = np.minimum(lower, table[name])
        table[f"{name}_upper"] = np.maximum(upper, table[name])
    return table


class _Variances:
    def __init__(self, fit: Fit, count: int, paths: list[Paths]) -> None:
        self._fit, self._count = fit, count
        self._linear = [each for each in paths if is_linear(fit, each.kernel)]
        self._curved = [each for each in paths if not is_linear(fit, each.kernel)]
        self._readers: dict[int, list[Paths]] = {}
        # Those in the most functions come first, and get the evenest of the rows' columns.
        for each in sorted(self._curved, key=lambda each: (_is_wide(each), -len(each.owners))):
            for j in each.kernel.predictors:
                self._readers.setdefault(j, []).append(each)

    def split(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Variances (paths, p) of main effects and of interactions, and (paths,) of the rest."""
        slopes, x = self._slopes(), self._fit.host.model.rows.x
        spreads = [x[block].var(axis=1, dtype=float) for block in predictor_blocks(*x.shape)]
        main, joint = slopes**2 * np.concatenate(spreads), np.zeros(slopes.shape)
        grids = {j: self._grid(j) for j in self._readers}
        places, rows = self._quasi_random(grids)
        few = rows.take(np.arange(_FEW))
        rest = self._sum([each for each in self._curved if _is_joint(each)], Points(rows), _ROWS)
        for j, grid in grids.items():
            along, readers = Points(values={j: grid}, centred=[j]), self._readers[j]
            shared = [each for each in readers if _is_joint(each)]
            alone = self._sum([each for each in readers if not _is_joint(each)], along, len(grid))
            own = self._sum(shared, along, len(grid))
            main[:, j] = (alone + own + grid[:, None] * slopes[:, j]).var(axis=0)
            if shared:
                at, own = few if self._is_minor(j) else rows, own[places[j]]
                moved = self._sum(shared, Points(at, centred=[j]), at.size) - own[: at.size]
                joint[:, j] = (moved**2).mean(axis=0)
                rest -= own
        return main, joint, rest.var(axis=0)

    def _sum(self, paths: list[Paths], points: Points, size: int) -> np.ndarray:
        """(size, paths) these kernels' part of some functionals."""
        total = np.zeros((self._count, size))
        for kernel, owners, loads in paths:
            if (matrix := kernel.between(points, self._fit.ensemble.anchors)).any():
                total[owners] += loads @ matrix.T
        return total.T.copy()

    def _is_minor(self, j: int) -> bool:
        uses = sum(len(each.owners) for each in self._readers[j] if not _is_wide(each))
        return len(self._readers) > _WIDE and uses < 0.1 * self._count

    def _slopes(self) -> np.ndarray:
        model, host = self._fit.model, self._fit.host
        found, every = np.zeros((self._count, model.n_predictors)), np.arange(model.n_predictors)
        for block in predictor_blocks(model.n_predictors, model.n_rows):
            for kernel, owners, loads in self._linear:
                if own := kernel.slopes(every[block], host.rows(host.model.anchors)):
                    found[owners, block] += own[0] * (loads @ own[1].T)
        return found

    def _grid(self, j: int) -> np.ndarray:
        values = self._fit.host.values(j)
        return values[evenly_spaced(len(values), _FEW)] if self._is_minor(j) else values

    def _quasi_random(self, grids: dict[int, np.ndarray]) -> tuple[dict[int, np.ndarray], Rows]:
        """Rows of values from the grids, and the places of those."""
        from scipy.stats import qmc  # slow to load

        rng, size = np.random.default_rng(0), min(len(grids), _WIDE)
        even = qmc.Sobol(max(size, 1), seed=rng).random(_ROWS).T[:size]
        shares = np.vstack([even, rng.uniform(size=(len(grids) - size, _ROWS))])
        places, x = {}, np.zeros((self._fit.model.n_predictors, _ROWS))
        for (j, grid), share in zip(grids.items(), shares, strict=True):
            places[j] = (share * len(grid)).astype(int)
            x[j] = grid[places[j]]
        rows = self._fit.host.model.rows.take(np.zeros(_ROWS, int))
        return places, rows._replace(x=x, features={}, index=None)


def _is_wide(paths: Paths) -> bool:
    return len(paths.kernel.predictors) > _WIDE


def _is_joint(paths: Paths) -> bool:
    return len(paths.kernel.predictors) > 1
