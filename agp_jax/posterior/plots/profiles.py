"""Plots of a number with an interval for every predictor, and of moving several together."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.plots.style import BLUE, GREY, ORANGE, PALE, column_label, fonts, name_rows

_MOST_NAMED = 30
_MOST_BANDS = 600
_LONGEST_TICK = 9
_LEAST_PEAK = 0.2


def ranked(ax: Axes, fit: Fit, table: pd.DataFrame, caption: str) -> Axes:
    """`table` is indexed by position, and ends with a value and its bounds."""
    value, lower, upper = table.iloc[:, -3:].to_numpy().T
    places = np.arange(len(table))
    ax.hlines(places, lower, upper, color=BLUE, linewidth=1)
    ax.plot(value, places, "o", color=BLUE, markersize=4)
    ax.axvline(0, color=GREY, linewidth=0.8)
    name_rows(ax, [column_label(fit, j) for j in table.index])
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.set_xlabel(caption, **fonts([caption]))
    return ax


def in_column_order(ax: Axes, fit: Fit, table: pd.DataFrame, caption: str) -> Axes:
    """Likewise, as a spectrum. A few columns get a row each."""
    table, p = table.sort_index(), fit.model.n_predictors
    if len(table) <= _MOST_NAMED:
        return ranked(ax, fit, table, caption)
    value, lower, upper = table.iloc[:, -3:].reindex(range(p), fill_value=0.0).to_numpy().T
    # Bands narrower than a pixel would vanish, so neighbours share the widest of theirs.
    starts = np.arange(0, p, -(-p // _MOST_BANDS))
    top, bottom = np.maximum.reduceat(upper, starts), np.minimum.reduceat(lower, starts)
    ax.stairs(top, np.append(starts, p) - 0.5, baseline=bottom, fill=True, color=PALE)
    ax.plot(value, color=BLUE, linewidth=0.8)
    ax.axhline(0, color=GREY, linewidth=0.8)
    _name_peaks(ax, fit, value)
    ticks = np.linspace(0, p - 1, 5).round().astype(int)
    if all(len(name) <= _LONGEST_TICK for name in fit.names(ticks)):
        names = [column_label(fit, j) for j in ticks]
        ax.set_xticks(ticks, names, fontsize="small", **fonts(names))
    ax.set(xlim=(-p / 50, p + p / 50), xlabel=f"{p:,} columns, in order")
    ax.set_ylabel(caption, **fonts([caption]))
    return ax


def _name_peaks(ax: Axes, fit: Fit, value: np.ndarray) -> None:
    """In a legend, since peaks may be a pixel apart. A peak's own slopes are passed over."""
    heights, reach, handles, names = np.abs(value), len(value) // 100, [], []
    floor = _LEAST_PEAK * heights.max()
    for marker in "osD":
        if heights[peak := int(heights.argmax())] > floor:
            handles += ax.plot(peak, value[peak], marker, color=ORANGE, markersize=4)
            names.append(column_label(fit, peak, 18))
            heights[max(0, peak - reach) : peak + reach + 1] = 0
    if names:
        font = {"family": fonts(names)["fontfamily"], "size": "small"}
        ax.legend(handles, names, title="Peaks", handletextpad=0.1, prop=font)


def overall_effect(ax: Axes, table: pd.DataFrame, n_moved: int, scale: str) -> Axes:
    ax.vlines(table.index, table["lower"], table["upper"], color=BLUE, linewidth=1)
    ax.plot(table.index, table["effect"], "o", color=BLUE, markersize=4)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    moved = "the predictor" if n_moved == 1 else f"each of the {n_moved:,} predictors"
    ax.set_xlabel(f"Quantile of {moved}, against the median")
    ax.set_ylabel(f"Effect on {scale}", **fonts([scale]))
    return ax
