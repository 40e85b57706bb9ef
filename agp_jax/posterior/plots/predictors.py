"""Plots of which predictors matter and how much, and of which go together."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.variance import Shares
from agp_jax.posterior.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    PALE,
    column_label,
    fonts,
    intervals,
    legend,
    name_rows,
    say,
    scale_line,
)
from agp_jax.posterior.selection.structures import LEAST_STRENGTH
from agp_jax.tables.kinds import Keywords

LEAST_SHOWN = 0.1  # Anything less probable would only clutter a figure.


def inclusion(ax: Axes, fit: Fit, top: int) -> Axes:
    table = fit.pooled.inclusion
    shown = table.head(top)
    if shown.empty:
        return say(ax, "No draw uses any predictor")
    places, probability = np.arange(len(shown)), shown["probability"].to_numpy()
    ax.barh(places, probability, 0.7, color=np.where(probability > 0.5, BLUE, PALE))
    error = 2 * shown["mc_error"].fillna(0).to_numpy()
    ax.hlines(places, probability - error, probability + error, color="black", linewidth=1)
    ax.axvline(0.5, color=GREY, linestyle="--", linewidth=0.8)
    name_rows(ax, [column_label(fit, j) for j in shown["event"]])
    caption = "Probability ± 2 Monte Carlo errors"
    if len(table) > top:
        rest = fit.model.n_predictors - top
        caption += f"\n{rest:,} others, the highest at {table['probability'][top]:.2g}"
    ax.set(xlim=(0, 1), xlabel=caption)
    return ax


def spikes(ax: Axes, fit: Fit, values: np.ndarray, floor: float, named_above: float) -> Axes:
    """A value for every column. Only those above `floor` are drawn, so p may be huge."""
    raised = np.flatnonzero(values > floor)
    ax.vlines(raised, floor, values[raised], color=BLUE, linewidth=1)
    ax.axhline(floor, color=GREY, linewidth=0.8)
    markers = "osD^vP*X"
    highest = raised[np.argsort(-values[raised], kind="stable")[: len(markers)]]
    named = highest[values[highest] > named_above]
    # Spikes may be a pixel apart, so their names go in a legend.
    names = [column_label(fit, j, 18) for j in named]
    for j, name, marker in zip(named, names, markers, strict=False):
        ax.plot(j, values[j], marker, markersize=5, label=name, clip_on=False)
    if names:
        marks = ax.lines[-len(names) :]
        legend(ax, marks, names, loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0.1)
    if len(values) > 100 and len(named) and named.max() < len(values) / 20:
        ax.set_xscale("symlog", linthresh=10)  # as in the paper, whose true predictors come first
        margin = 0.5
    else:
        margin = max(0.5, len(values) / 40)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.set(xlim=(-margin, len(values) - 1 + margin), xlabel="Column")
    return ax


def ranked(ax: Axes, fit: Fit, table: pd.DataFrame, caption: str) -> Axes:
    """`table` is indexed by position, and ends with a value and its bounds."""
    intervals(ax, np.arange(len(table)), table.iloc[:, -3:], BLUE)
    ax.axvline(0, color=GREY, linewidth=0.8)
    name_rows(ax, [column_label(fit, j) for j in table.index])
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.set_xlabel(caption, **fonts([caption]))
    return ax


def in_column_order(ax: Axes, fit: Fit, table: pd.DataFrame, caption: str) -> Axes:
    """Draw the values in column order, as a spectrum. A few columns get a row each."""
    table, p = table.sort_index(), fit.model.n_predictors
    most_named, most_bands, longest_tick = 30, 600, 9
    if len(table) <= most_named:
        return ranked(ax, fit, table, caption)
    value, lower, upper = table.iloc[:, -3:].reindex(range(p), fill_value=0.0).to_numpy().T
    # Bands narrower than a pixel would vanish, so neighbours share the widest of theirs.
    starts = np.arange(0, p, -(-p // most_bands))
    top, bottom = np.maximum.reduceat(upper, starts), np.minimum.reduceat(lower, starts)
    ax.stairs(top, np.append(starts, p) - 0.5, baseline=bottom, fill=True, color=PALE)
    ax.plot(value, color=BLUE, linewidth=0.8)
    ax.axhline(0, color=GREY, linewidth=0.8)
    _name_peaks(ax, fit, value)
    ticks = np.linspace(0, p - 1, 5).round().astype(int)
    if all(len(name) <= longest_tick for name in fit.names(ticks)):
        names = [column_label(fit, j) for j in ticks]
        ax.set_xticks(ticks, names, fontsize="small", **fonts(names))
    ax.set(xlim=(-p / 50, p + p / 50), xlabel=f"{p:,} columns, in order")
    ax.set_ylabel(caption, **fonts([caption]))
    return ax


def _name_peaks(ax: Axes, fit: Fit, value: np.ndarray) -> None:
    """Name the peaks in a legend, since they may be a pixel apart. Their flanks get no name."""
    heights, reach, handles, names = np.abs(value), len(value) // 100, [], []
    floor = 0.2 * heights.max()
    for marker in "osD":
        if heights[peak := int(heights.argmax())] > floor:
            handles += ax.plot(peak, value[peak], marker, color=ORANGE, markersize=4)
            names.append(column_label(fit, peak, 18))
            heights[max(0, peak - reach) : peak + reach + 1] = 0
    if names:
        font = {"family": fonts(names)["fontfamily"], "size": "small"}
        ax.legend(handles, names, title="Peaks", handletextpad=0.1, prop=font)


def interactions(ax: Axes, fit: Fit, shares: Shares, top: int) -> Axes:
    """Draw the predictors that share components on a circle, with partners side by side."""
    pairs, inclusion = fit.pooled.pairs, fit.pooled.inclusion
    likely = pairs[pairs["probability"] >= LEAST_SHOWN]
    if likely.empty:
        return say(ax, f"No pair has a probability of {LEAST_SHOWN} or more")
    chances = dict(zip(likely["event"], likely["probability"], strict=True))
    nodes: set[int] = set()
    for pair in sorted(chances, key=lambda pair: -shares.pairs.get(pair, 0.0)):
        if len(nodes | {*pair}) <= max(top, 2):
            nodes |= {*pair}
    edges = {pair: chance for pair, chance in chances.items() if nodes >= {*pair}}
    held = inclusion[inclusion["event"].isin(nodes)]
    probability = dict(zip(held["event"], held["probability"], strict=True))
    order = _neighbours_together(list(probability), edges)
    # Half a step off the top leaves no name above or below the circle, where they would collide.
    angles = np.pi / 2 + 2 * np.pi * (np.arange(len(order)) + 0.5) / (len(order) + len(order) % 2)
    points = dict(zip(order, np.stack([np.cos(angles), np.sin(angles)], axis=1), strict=True))
    strongest = max([LEAST_STRENGTH, *(shares.pairs.get(pair, 0.0) for pair in edges)])
    kinds = {}
    for pair, chance in edges.items():
        strength = shares.pairs.get(pair, 0.0)
        real = strength >= LEAST_STRENGTH
        look: Keywords = {"color": ORANGE if real else GREY, "linestyle": "-" if real else ":"}
        ax.plot(
            *np.transpose([points[j] for j in pair]),
            linewidth=1.5 + 4.5 * real * np.sqrt(strength / strongest),
            alpha=0.4 + 0.6 * chance,  # any fainter, and a dotted line is not seen
            zorder=1,
            **look,
        )
        meaning = f"up to {strongest:.1%}" if real else f"below {LEAST_STRENGTH:.1%}"
        kinds[f"strength {meaning}"] = Line2D([], [], linewidth=1.5 + 1.5 * real, **look)
    for j, (x, y) in points.items():
        ax.scatter(x, y, s=20 + 160 * probability[j], color=BLUE, edgecolor="white", zorder=2)
        text, side = column_label(fit, j, 18), "left" if x > 0 else "right"
        ax.annotate(
            text,
            (x, y),
            (np.copysign(9, x), 4 * y),
            textcoords="offset points",
            ha=side,
            va="center",
            fontsize="small",
            **fonts([text]),
        )
    ax.legend(
        kinds.values(),
        kinds.keys(),
        title=scale_line(fit).strip(),
        title_fontsize="small",
        loc="upper center",
        bbox_to_anchor=(0.5, 0.02),
        ncols=2,
        frameon=False,
        fontsize="small",
    )
    ax.set(xlim=(-2.3, 2.3), ylim=(-1.2, 1.2))
    ax.set_axis_off()
    return ax


def scales(ax: Axes, fit: Fit, top: int) -> Axes:
    """Medians and quartiles of ρ, and of each predictor's λ, over the draws with a component."""
    pooled = fit.pooled
    found = pooled.frequencies(pooled.sets)
    found = found[found["probability"] >= LEAST_SHOWN].head(top)
    if found.empty:
        return say(ax, f"No component has a probability of {LEAST_SHOWN} or more")
    names: list[str] = []
    for members, chance in zip(found["event"], found["probability"], strict=True):
        values = [
            (c.rho, *c.lambdas)
            for draw in pooled.components
            for c in draw
            if c.predictors == members
        ]
        low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
        places, colors = len(names) + np.arange(len(middle)), [ORANGE] + [BLUE] * len(members)
        if names:
            ax.axhline(len(names) - 0.5, color=PALE, linewidth=0.8)
        ax.hlines(places, low, high, color=colors)
        ax.scatter(middle, places, s=18, color=colors)
        names += [f"ρ (probability {chance:.2f})", *(f"λ {column_label(fit, j)}" for j in members)]
    name_rows(ax, names)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xlabel("Median and quartiles")
    return ax


def _neighbours_together(nodes: list[int], edges: dict[tuple[int, int], float]) -> list[int]:
    order = [nodes.pop(0)]
    while nodes:
        last = order[-1]
        order.append(max(nodes, key=lambda j: edges.get((min(j, last), max(j, last)), 0.0)))
        nodes.remove(order[-1])
    return order
