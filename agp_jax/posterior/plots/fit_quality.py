"""Plots of the size of the fit, of how well it predicts, and of its chains."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from agp_jax.model.rows import evenly_spaced
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.variance import Decomposition, cumulative_table
from agp_jax.posterior.mixture import is_covered
from agp_jax.posterior.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    PALE,
    caption,
    fonts,
    label,
    response_label,
    say,
    scale_line,
)
from agp_jax.posterior.selection.structures import count_table
from agp_jax.tables.kinds import Keywords

_MOST_POINTS = 500  # More would overlap, and hide one another.
_TRACE_LABELS = {
    "noise_variance": "Noise variance σ²",
    "noise_sd": "Noise sd σ",
    "log_marginal_likelihood": "Log marginal likelihood",
    "n_predictors": "Predictors",
    "n_components": "Components",
    "linear_scale": "Scale ρ₀ of the linear term",
    "nonlinear_scale": "Scale ρ₁ of the nonlinear term",
    "tau": "τ",
}


def component_counts(ax: Axes, fit: Fit) -> Axes:
    table = count_table(fit)
    table = table[table[["active", "non_empty"]].sum(axis=1) > 0]
    kinds = [("active", "Active (ρ > 0)", BLUE, -0.2), ("non_empty", "Non-empty", ORANGE, 0.2)]
    if table["active"].equals(table["non_empty"]):
        kinds = [("active", "", BLUE, 0.0)]
    for column, name, color, shift in kinds:
        ax.bar(table["count"] + shift, table[column], 0.8 / len(kinds), color=color, label=name)
        median = np.median(fit.pooled.counts[column])
        ax.axvline(median + shift, color="black", linestyle="--", linewidth=0.8)
    if len(kinds) > 1:
        ax.legend(frameon=False, fontsize="small")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_xlim(max(-0.6, table["count"].min() - 1.6), table["count"].max() + 1.6)
    ax.set(xlabel="Components (median dashed)", ylabel="Probability")
    return ax


def variance(ax: Axes, fit: Fit, decomposition: Decomposition) -> Axes:
    mean, weights, draws = decomposition
    table = cumulative_table(draws)
    if table.shape[1] == 1:
        return say(ax, "No draw has a component")
    counts = np.arange(table.shape[1])
    band = np.quantile(table, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf")
    ax.fill_between(counts, *band, color=PALE, label="90% of draws")
    ax.plot(counts, mean.cumulative, "o-", color=BLUE, markersize=4, label="Mean")
    explained = np.clip(sum(mean.allotted.values()), mean.cumulative[-1], 1)
    ax.axhline(explained, color=GREY, linestyle="--", label="All but the noise")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set(xlabel="Components, largest first", ylabel=f"Share of the variance{scale_line(fit)}")
    ax.set_ylim(0, 1.04)
    ax.legend(frameon=False, fontsize="small")
    return ax


def predictions(
    ax: Axes, fit: Fit, recorded: tuple[np.ndarray, np.ndarray], table: pd.DataFrame, level: float
) -> Axes:
    """Draw predicted against observed. A censored value points to where the truth lies."""
    (observed, sides), (predicted, lower, upper) = recorded, table.to_numpy(float).T
    covered = is_covered(observed, sides, lower, upper)
    shown = np.argsort(observed)[evenly_spaced(len(observed), _MOST_POINTS)]
    ax.vlines(observed[shown], lower[shown], upper[shown], color=PALE, linewidth=1, zorder=1)
    for side, marker in ((0, "o"), (1, ">"), (-1, "<")):
        if len(rows := shown[sides[shown] == side]):
            colors = np.where(covered[rows], BLUE, ORANGE)
            look: Keywords = {"edgecolors": colors, "facecolors": "none" if side else colors}
            ax.scatter(observed[rows], predicted[rows], 22 if side else 7, marker=marker, **look)
    ends = [observed.min(), observed.max()]
    ax.plot(ends, ends, color=GREY, linewidth=0.8)
    intervals = f"{100 * level:g}% intervals"
    if sides.any():  # the errors of the other rows alone would be biased
        caption(ax, f"Triangles are censored\n{intervals} agree with {covered.mean():.0%}")
    else:
        rmse = np.sqrt(np.mean((observed - predicted) ** 2))
        note = ", outliers included" * (not fit.is_inlier.all())
        caption(ax, f"RMSE {rmse:.3g}{note}\n{intervals} cover {covered.mean():.0%}")
    if fit.response.transform == "log" and observed.min() > 0 and upper.max() > 30 * lower.min():
        ax.set(xscale="log", yscale="log")
    name = response_label(fit)
    ax.set_xlabel(f"Observed {name}", **fonts([name]))
    ax.set_ylabel("Predicted")
    return ax


def calibration(ax: Axes, fit: Fit, positive: np.ndarray, probability: np.ndarray) -> Axes:
    order = np.argsort(probability)
    shown = order[evenly_spaced(len(order), _MOST_POINTS)]
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    ax.plot(probability[shown], positive[shown], "|", color=BLUE, alpha=0.5)
    n_bins = min(8, len(order))
    bins = np.array_split(order, n_bins)
    means = np.array([(probability[rows].mean(), positive[rows].mean()) for rows in bins])
    ax.plot(*means.T, "o-", color=ORANGE, markersize=4)
    name = label(fit.response.event, "the positive class")
    ax.set_xlabel(f"Predicted probability of {name}", **fonts([name]))
    ax.set_ylabel("Observed share")
    return ax


def trace(ax: Axes, fit: Fit, quantity: str, values: np.ndarray) -> Axes:
    for chain, series in enumerate(values):
        ax.plot(series, linewidth=0.7, alpha=0.8, label=f"Chain {chain}")
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    name = _TRACE_LABELS.get(quantity, quantity.replace("_", " ").capitalize())
    name += scale_line(fit) * quantity.startswith("noise")
    ax.set(xlabel="Draw (a line for each chain)", ylabel=name)
    return ax
