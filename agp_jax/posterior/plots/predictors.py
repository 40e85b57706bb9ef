"""Plots of which predictors matter, and of which go together."""

import numpy as np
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
    name_rows,
    say,
)

_LEAST_SHOWN = 0.1
_NAMED_SPIKES = 8
_REAL_STRENGTH = 0.005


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
    highest = raised[np.argsort(-values[raised], kind="stable")[:_NAMED_SPIKES]]
    named = highest[values[highest] > named_above]
    # Spikes may be a pixel apart, so their names go in a legend.
    for j, marker in zip(named, "osD^vP*X", strict=False):
        ax.plot(j, values[j], marker, markersize=5, label=column_label(fit, j, 18), clip_on=False)
    if len(named):
        family = fonts(column_label(fit, j, 18) for j in named)["fontfamily"]
        handles = ax.lines[-len(named) :]
        ax.legend(
            handles,
            [column_label(fit, j, 18) for j in named],
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            handletextpad=0.1,
            prop={"family": family, "size": "small"},
        )
    if len(values) > 100 and len(named) and named.max() < len(values) / 20:
        ax.set_xscale("symlog", linthresh=10)  # as in the paper, whose true predictors come first
        margin = 0.5
    else:
        margin = max(0.5, len(values) / 40)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.set(xlim=(-margin, len(values) - 1 + margin), xlabel="Column")
    return ax


def interactions(ax: Axes, fit: Fit, shares: Shares, top: int) -> Axes:
    """Predictors on a circle, with those of a component side by side."""
    table = fit.pooled.inclusion
    table = table[table["probability"] >= _LEAST_SHOWN].head(top)
    if table.empty:
        return say(ax, f"No predictor has a probability of {_LEAST_SHOWN} or more")
    probability = dict(zip(table["event"], table["probability"], strict=True))
    pairs = fit.pooled.pairs
    edges = {
        pair: chance
        for pair, chance in zip(pairs["event"], pairs["probability"], strict=True)
        if chance >= _LEAST_SHOWN and all(j in probability for j in pair)
    }
    order = _neighbours_together(list(probability), edges)
    # Half a step off the top leaves no name above or below the circle, where they would collide.
    angles = np.pi / 2 + 2 * np.pi * (np.arange(len(order)) + 0.5) / (len(order) + len(order) % 2)
    points = dict(zip(order, np.stack([np.cos(angles), np.sin(angles)], axis=1), strict=True))
    strongest = max([_REAL_STRENGTH, *(shares.pairs.get(pair, 0.0) for pair in edges)])
    for pair, chance in edges.items():
        strength = shares.pairs.get(pair, 0.0)
        real = strength >= _REAL_STRENGTH
        ax.plot(
            *np.transpose([points[j] for j in pair]),
            color=ORANGE if real else GREY,
            linestyle="-" if real else ":",
            linewidth=1 + 5 * real * np.sqrt(strength / strongest),
            alpha=0.15 + 0.85 * chance,
            zorder=1,
        )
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
        [Line2D([], [], color=ORANGE, linewidth=3), Line2D([], [], color=GREY, linestyle=":")],
        [f"strength (widest {strongest:.1%})", f"below {_REAL_STRENGTH:.1%}"],
        loc="upper center",
        bbox_to_anchor=(0.5, 0.02),
        ncols=2,
        frameon=False,
        fontsize="small",
    ).set_visible(bool(edges))
    ax.set(xlim=(-2.3, 2.3), ylim=(-1.2, 1.2))
    ax.set_axis_off()
    return ax


def scales(ax: Axes, fit: Fit, top: int) -> Axes:
    """Medians and quartiles of ρ, and of each predictor's λ, over the draws with a component."""
    pooled = fit.pooled
    found = pooled.frequencies(pooled.sets)
    found = found[found["probability"] >= _LEAST_SHOWN].head(top)
    if found.empty:
        return say(ax, f"No component has a probability of {_LEAST_SHOWN} or more")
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
