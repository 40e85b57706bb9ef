"""Plots of what is due to each column: of one prediction, and of the variance."""

import numbers

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    column_label,
    fonts,
    intervals,
    label,
    legend_above,
    name_rows,
    response_label,
    scale_line,
)
from agp_jax.posterior.prediction.units import additive_scale
from agp_jax.tables.kinds import Keywords


def waterfall(ax: Axes, fit: Fit, explained: pd.Series, row: np.ndarray, top: int) -> Axes:
    """Draw the steps from the baseline to the prediction, the largest first."""
    baseline, parts = explained.iloc[0], explained.iloc[1:]
    ranked = parts.iloc[np.argsort(-parts.abs().to_numpy(), kind="stable")]
    least_visible = 0.005 * ranked.abs().sum()
    shown = ranked[ranked.abs() > least_visible].head(top)
    positions, steps = map(fit.encoder.position, shown.index), shown.tolist()
    names = [f"{column_label(fit, j, 18)} = {_value(row[j])}" for j in positions]
    if rest := len(parts) - len(shown):
        names.append(f"{rest:,} other column{'s' * (rest > 1)}")
        steps.append(parts.sum() - shown.sum())
    ends, places = baseline + np.cumsum([0, *steps]), 1 + np.arange(len(steps))
    colors = np.where(np.array(steps) > 0, ORANGE, BLUE)
    ax.barh(places, steps, 0.7, ends[:-1], color=colors)
    ax.vlines(ends, np.arange(len(ends)), np.arange(len(ends)) + 1, color=GREY, linewidth=0.8)
    ax.plot(ends[[0, -1]], [0, len(ends)], "D", color="black", markersize=5)
    texts = [f"{baseline:.4g}", *(f"{step:+.3g}" for step in steps), f"{ends[-1]:.4g}"]
    rights = np.maximum(np.append(ends, ends[-1]), np.append(baseline, ends))
    for place, (text, right) in enumerate(zip(texts, rights, strict=True)):
        beside: Keywords = {"textcoords": "offset points", "va": "center", "size": "small"}
        ax.annotate(text, (right, place), (6, 0), **beside)
    name_rows(ax, ["Baseline", *names, "Prediction"])
    reach = np.ptp(ends) or abs(baseline) or 1.0
    ax.set_xlim(ends.min() - 0.05 * reach, ends.max() + 0.22 * reach)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    name, scale = response_label(fit), additive_scale(fit)
    ax.set_xlabel(f"{name}, on {scale}" if scale else name, **fonts([name]))
    return ax


def _value(value: object) -> str:
    if pd.isna(value):
        return "missing"
    is_measured = isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)
    return label(f"{value:.4g}" if is_measured else str(value).removesuffix(" 00:00:00"), "?", 12)


def sensitivity(ax: Axes, fit: Fit, table: pd.DataFrame, level: float) -> Axes:
    places, dots = np.arange(len(table)), []
    for name, color, shift in (("first_order", BLUE, -0.15), ("total", ORANGE, 0.15)):
        own = table[[name, f"{name}_lower", f"{name}_upper"]]
        dots += intervals(ax, places + shift, own, color)
    name_rows(ax, [column_label(fit, j) for j in table.index])
    legend_above(ax, dots, ["First order", "Total"])
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel(f"Share of the fit's variance ({100 * level:g}% interval){scale_line(fit)}")
    ax.set_xlim(left=0)
    return ax
