"""Effects on the scales that people report, averaged over some rows.

An estimate is the mean over functions drawn from the posterior. For its interval, the same draws
are stretched to the band on the model's scale. That allows for effects too small to be selected,
and for the part of a kernel that drawn functions lack.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from agp_jax.model.rows import Rows
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.contrasts import change_band
from agp_jax.posterior.effects.curves import Grid, centred_band, grid_index, grid_points
from agp_jax.posterior.effects.functions import functions_of
from agp_jax.posterior.effects.unseen import subgroup_departures
from agp_jax.posterior.effects.values import AVERAGED_ROWS, Moved, levels_of
from agp_jax.posterior.mixture import central_interval
from agp_jax.posterior.prediction.batches import designs, featured, joined
from agp_jax.posterior.prediction.mean_outcome import MeanOutcome
from agp_jax.tables.kinds import TableLike

COMPARISONS = {"difference": "difference in", "ratio": "ratio of", "odds_ratio": "odds ratio of"}
_MOST_SUBGROUPS = 30  # Each subgroup costs a whole contrast.
_COLUMNS = ["effect", "lower", "upper"]


class Averages(NamedTuple):
    """(draws, settings) the mean outcome over some rows."""

    drawn: np.ndarray
    stretched: np.ndarray


def rows_among(fit: Fit, among: TableLike | None) -> Rows:
    """The training rows, or those of a table."""
    if among is None:
        return fit.host.model.rows
    if np.ndim(among) != 2 or not len(among):
        raise ValueError("among must be a table of one or more rows, as in X[X['treated'] == 1].")
    return joined([featured(fit, design) for design in designs(fit, among)])


def averages(
    fit: Fit,
    outcome: MeanOutcome,
    rows: Rows,
    moved: Moved,
    level: float,
    shifts: np.ndarray | float = 0.0,
) -> Averages:
    """Mean outcomes in two settings. `shifts` (draws,) are added to the stretched effect."""
    functions = functions_of(fit)
    start = functions.at(rows).at_most(AVERAGED_ROWS)
    first, second = functions.moved(start, moved)
    if predictors := {j: own for j, own in moved.items() if fit.encoder.selectable[j]}:
        drawn = whole = (second - first).mean(axis=1)
        if len(predictors) < len(moved):
            drawn = np.diff(functions.means(start, predictors), axis=0)[0]
        further = change_band(fit, start.rows, predictors, level) - central_interval(drawn, level)
        shifts = shifts + functions.stretches(whole, further, level)
    third = second + np.reshape(shifts, (-1, 1))
    means = np.transpose(
        [functions.outcomes(outcome, f).mean(axis=1) for f in (first, second, third)]
    )
    return Averages(means[:, [0, 1]], means[:, [0, 2]])


def compared(outcome: MeanOutcome, found: Averages, scale: str) -> tuple[np.ndarray, np.ndarray]:
    """The drawn and the stretched values of a comparison of two settings."""
    if scale == "difference":
        return np.diff(found.drawn)[:, 0], np.diff(found.stretched)[:, 0]
    if scale == "ratio" and not outcome.is_chance and found.drawn.min() < 0:
        raise ValueError(
            f"A ratio needs means above 0, but {outcome.name} may be below. Use scale='difference'."
        )
    forward, values = np.log if scale == "ratio" else logit, np.clip(found, 1e-300, None)
    logs = forward(np.minimum(values, 1 - 1e-15) if outcome.is_chance else values)
    return tuple(np.exp(np.diff(logs)[..., 0]))


def check_comparison(outcome: MeanOutcome, scale: str) -> None:
    if scale not in COMPARISONS:
        raise ValueError(f"scale must be 'difference', 'ratio' or 'odds_ratio', not {scale!r}.")
    if scale == "odds_ratio" and not outcome.is_chance:
        raise ValueError(
            f"Only a chance has odds, and this is {outcome.name}. Use scale='ratio', or for "
            "survival give a time."
        )


def summed_up(values: Iterable[np.ndarray], level: float, scale: str) -> list[float]:
    """An estimate and its interval. A ratio's mean is unstable, so it takes the median."""
    drawn, stretched = values
    estimate = drawn.mean() if scale == "difference" else np.median(drawn)
    lower, upper = central_interval(stretched, level)
    found = np.array([estimate, min(lower, estimate), max(upper, estimate)])
    # A figure that is tiny beside the interval's width is rounding error, and is given as 0.
    return list(np.where(np.abs(found) > 1e-7 * np.ptp(found), found, 0.0))


def outcome_contrast(
    fit: Fit, outcome: MeanOutcome, rows: Rows, moved: Moved, scale: str, level: float
) -> pd.Series:
    values = compared(outcome, averages(fit, outcome, rows, moved, level), scale)
    return pd.Series(summed_up(values, level, scale), _COLUMNS)


def subgroup_contrasts(
    fit: Fit, outcome: MeanOutcome, rows: Rows, moved: Moved, scale: str, level: float, by: int
) -> pd.DataFrame:
    """A row for each level of a column, and its difference from the first."""
    name, values = fit.encoder.names[by], fit.encoder.column(rows, by)
    if by in moved:
        raise ValueError(f"The contrast moves {name!r}, so that cannot name the subgroups too.")
    codes, labels = levels_of(fit, by)
    if len(codes) > _MOST_SUBGROUPS:
        raise ValueError(
            f"by needs a column of at most {_MOST_SUBGROUPS} values, but {name!r} has "
            f"{len(codes):,}. For a range of it, give those rows as among."
        )
    members = np.isclose(values, codes[:, None], atol=1e-6)
    shifts = subgroup_departures(fit, moved, by, codes, functions_of(fit).count)
    found = [
        compared(outcome, averages(fit, outcome, rows.take(own), moved, level, shift), scale)
        for own, shift in zip(map(np.flatnonzero, members), shifts, strict=True)
        if len(own)
    ]
    if not found:
        raise ValueError(f"No row of among has a value of {name!r} that training had.")
    table = [
        summed_up(own, level, scale) + summed_up(np.subtract(own, found[0]), level, scale)
        for own in found
    ]
    columns = [*_COLUMNS, "difference", "difference_lower", "difference_upper"]
    frame = pd.DataFrame(table, labels[members.any(axis=1)].rename(name), columns)
    if shifts.any():
        frame.attrs["pooled"] = name
    return frame


def outcome_curve(
    fit: Fit, outcome: MeanOutcome, rows: Rows, grid: Grid, held: dict[int, float], level: float
) -> pd.DataFrame:
    """The mean outcome with every row moved to each point of a grid."""
    functions, values = functions_of(fit), grid_points(grid)
    mixture, bounds = centred_band(fit, values, held, level, False)
    fixed = {j: np.full(len(bounds), value) for j, value in held.items()}
    # Every row is moved to every point, so a longer grid is averaged over fewer rows.
    most = int(np.clip(2**13 // len(bounds), 64, AVERAGED_ROWS))
    start, table = functions.at(rows).at_most(most), []
    usual = functions.means(start, {j: each[:1] for j, each in fixed.items()})[0]
    given = start, values | fixed
    moved = functions.means(*given)[..., None] if outcome.is_linear else functions.moved(*given)
    for f, further in zip(moved, bounds - mixture.interval(level), strict=True):
        wider = f + functions.stretches(f.mean(axis=1) - usual, further, level)[:, None]
        means = (functions.outcomes(outcome, each).mean(axis=1) for each in (f, wider))
        table.append(summed_up(means, level, "difference"))
    return pd.DataFrame(table, grid_index(fit, grid), _COLUMNS)
