"""Main effects and pair surfaces: f averaged over the other predictors, with credible bands."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from agp_jax.model.averaging import Kernel, Points
from agp_jax.posterior.draws.ensemble import reading
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.unseen import band
from agp_jax.posterior.effects.values import (
    encoded,
    encoded_setting,
    few_values,
    reading_order,
    shown_values,
)
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.prediction.units import fitted_values, is_curved, mean_response
from agp_jax.tables.kinds import ByColumn

_MOST_POINTS = 10_000  # Each draw holds a covariance of every point with every anchor.

Grid: TypeAlias = dict[int, tuple[Any, np.ndarray]]
"""For each predictor of an effect, its values as they are shown and as they are encoded."""


def grid_of(fit: Fit, predictors: Sequence[int], size: int | None, at: ArrayLike | None) -> Grid:
    """The values that `at` gives, or else so many even steps, or else what suits each column."""
    steps = 50 if len(predictors) == 1 else 20
    grid: Grid = {j: _axis(fit, j, size or steps) for j in predictors}
    for j in predictors:
        if size is None and (values := few_values(fit, j)) is not None:
            grid[j] = shown_values(fit, j, values), values
    if at is None:
        return grid
    if isinstance(at, Mapping):
        chosen = dict(zip(fit.positions(list(at)), at.values(), strict=True))
    elif len(predictors) == 1:
        chosen = {predictors[0]: at}
    else:
        raise ValueError("For a surface, at gives values by column, as in {'dose': [1, 2]}.")
    for j, values in chosen.items():
        name = fit.encoder.names[j]
        if j not in grid:
            raise ValueError(f"at names {name!r}, which the effect is not of. Hold it with given.")
        if not (listed := list(values) if pd.api.types.is_list_like(values) else [values]):
            raise ValueError(f"at needs at least one value of {name!r}.")
        grid[j] = listed, np.array([encoded(fit, j, value) for value in listed])
    return grid


def grid_points(grid: Grid) -> dict[int, np.ndarray]:
    """Each predictor's encoded value at every point."""
    codes = [values for _, values in grid.values()]
    if (count := math.prod(map(len, codes))) > _MOST_POINTS:
        raise ValueError(
            f"An effect takes at most {_MOST_POINTS:,} points, but this grid has {count:,}. "
            "Lower size, or merge rare categories."
        )
    return {
        j: each.ravel() for j, each in zip(grid, np.meshgrid(*codes, indexing="ij"), strict=True)
    }


def grid_index(fit: Fit, grid: Grid) -> pd.Index:
    index = pd.MultiIndex.from_product([shown for shown, _ in grid.values()], names=fit.names(grid))
    return index if len(grid) > 1 else index.get_level_values(0)


def held_values(fit: Fit, grid: Grid, given: ByColumn | None) -> dict[int, float]:
    if given is None or (isinstance(given, Mapping) and not given):
        return {}
    held = encoded_setting(fit, given)
    if both := fit.names(held.keys() & grid.keys()):
        raise ValueError(f"The effect is of {both[0]!r}, so given cannot hold it. Use at.")
    return held


def centred_band(
    fit: Fit, values: dict[int, np.ndarray], held: dict[int, float], level: float, alone: bool
) -> tuple[Mixture, np.ndarray]:
    """An effect on the model's scale, and its band. `alone` takes main effects out of a surface."""
    mixture, covariances = _centred(fit, values, held, alone)
    sets = [tuple(values)] if alone else [(j,) for j in values]
    return mixture, band(fit, mixture, sets, covariances, level)


def effect_table(
    fit: Fit, grid: Grid, held: dict[int, float], level: float, interaction_only: bool
) -> pd.DataFrame:
    """The effect of one or two predictors on a grid, whose values are the table's index."""
    mixture, bounds = centred_band(fit, grid_points(grid), held, level, interaction_only)
    if is_curved(fit) and not interaction_only:
        values = _in_units(fit, list(grid), held, mixture, bounds).T
    else:
        values = fit.response.scale * np.c_[mixture.mean(), bounds]
    return pd.DataFrame(values, grid_index(fit, grid), ["effect", "lower", "upper"])


def _axis(fit: Fit, predictor: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    shown, codes = fit.encoder.grid(predictor, size)
    if shown.dtype != object or predictor in fit.encoder.ordered:
        return shown, codes
    order = reading_order(shown)
    return shown[order], codes[order]


def _in_units(
    fit: Fit, predictors: Sequence[int], held: dict[int, float], effect: Mixture, bounds: np.ndarray
) -> np.ndarray:
    """The change in the mean response, if the effect took the place of each row's own."""
    rows = fit.host.spread(256)
    columns = {j: rows.columns(j).astype(float) for j in (*predictors, *held)}
    own = _centred(fit, {j: columns[j] for j in predictors}, held)[0].mean()
    fitted, sigma = fitted_values(fit)
    rest = fitted[rows.index] - own
    if held:  # The held values replace each row's own too.
        before, after = (_centred(fit, at, {})[0].mean() for at in (columns, _repeated(held, 1)))
        rest = fitted[rows.index] - before + after

    def averaged(shifts: np.ndarray, doubt: np.ndarray | float = 0.0) -> np.ndarray:
        return mean_response(fit, rest[:, None] + shifts, np.hypot(sigma, doubt)).mean(axis=0)

    found = [averaged(effect.mean(), effect.sd()), *map(averaged, bounds.T)]
    return np.array(found) - averaged(own).mean()


def _repeated(held: dict[int, float], size: int) -> dict[int, np.ndarray]:
    return {j: np.full(size, value) for j, value in held.items()}


def _centred(
    fit: Fit, values: dict[int, np.ndarray], held: dict[int, float], interaction_only: bool = False
) -> tuple[Mixture, Callable[[Kernel], tuple[np.ndarray, np.ndarray]]]:
    """The posterior of the effect at these values, and its prior covariances under a kernel."""
    size = len(next(iter(values.values())))
    anchors, fixed = fit.ensemble.anchors, _repeated(held, size)
    moved = Points(values=values | fixed, centred=list(values) if interaction_only else ())
    level = Points(values=fixed)

    def covariances(kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
        cross, prior = kernel.between(moved, anchors), kernel.between(moved, moved, paired=True)
        if interaction_only:
            return cross, prior
        # Centring the predictors together, and not each, leaves their main effects in.
        shared, overall = (kernel.between(side, level, paired=True) for side in (moved, level))
        return cross - kernel.between(level, anchors), prior - 2 * shared + overall

    return fit.ensemble.functionals(size, reading(values, covariances)), covariances
