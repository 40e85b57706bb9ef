"""Plots of effects: curves, points for categories or quantiles, and surfaces."""

import textwrap
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import PercentFormatter

from agp_jax.model.rows import spread_rows
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.values import is_discrete
from agp_jax.posterior.plots.style import (
    BLUE,
    GREY,
    MOST_CURVES,
    PALE,
    SERIES,
    column_label,
    fonts,
    intervals,
    label,
    legend,
    legend_above,
    name_rows,
    ordinal,
    response_label,
)
from agp_jax.posterior.prediction.mean_outcome import MeanOutcome
from agp_jax.posterior.prediction.units import additive_scale
from agp_jax.tables.kinds import ByColumn, Keywords


class Outcome(NamedTuple):
    """What an effect is measured in, which decides how its axis is drawn."""

    label: str
    is_centred: bool = True
    is_chance: bool = False

    @classmethod
    def of(cls, fit: Fit, mean: MeanOutcome | None, on_model_scale: bool = False) -> "Outcome":
        if mean is None:
            return cls(f"Effect on {effect_label(fit, on_model_scale)}")
        width = 30  # So many characters fit in the height of a report's figure.
        name = label(mean.name.removeprefix("the "), "mean outcome", 2 * width - 10)
        return cls(textwrap.fill(name[0].upper() + name[1:], width), False, mean.is_chance)

    def along(self, ax: Axes) -> Axes:
        if self.is_centred:
            ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
        if self.is_chance:
            ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.set_ylabel(self.label, **fonts([self.label]))
        return ax


def curve(ax: Axes, fit: Fit, predictor: int, table: pd.DataFrame, outcome: Outcome) -> Axes:
    x = _positions_on(ax.xaxis, fit, predictor, table.index)
    if is_discrete(fit, predictor):
        ax.vlines(x, table["lower"], table["upper"], color=BLUE)
        ax.plot(x, table["effect"], "o", color=BLUE)
        margin = np.ptp(x) / max(len(x) - 1, 1) / 2 or 0.5
        ax.set_xlim(x.min() - margin, x.max() + margin)
    else:
        ax.fill_between(x, table["lower"], table["upper"], color=PALE)
        ax.plot(x, table["effect"], color=BLUE)
        _rug(ax, fit, predictor)
    return outcome.along(ax)


def surface(
    ax: Axes, fit: Fit, predictors: list[int], table: pd.DataFrame, outcome: Outcome
) -> Axes:
    """A curve for each of a few categories, or else colours, dotted where the band holds 0."""
    values = [table.index.get_level_values(axis).unique() for axis in (0, 1)]
    grids = np.stack([table[name].to_numpy().reshape(len(values[0]), -1) for name in table])
    for across, along in ((1, 0), (0, 1)):
        few = is_discrete(fit, predictors[across]) and len(values[across]) <= MOST_CURVES
        if few and not is_discrete(fit, predictors[along]):
            x = _positions_on(ax.xaxis, fit, predictors[along], values[along])
            by_level = np.moveaxis(grids, 1 + across, 0)
            _curves(ax, fit, predictors[across], values[across], x, by_level)
            return outcome.along(ax)
    effect, lower, upper = grids
    x, y = (
        _positions_on(axis, fit, j, each)
        for axis, j, each in zip((ax.xaxis, ax.yaxis), predictors, values, strict=True)
    )
    if not outcome.is_centred:
        mesh = ax.pcolormesh(x, y, effect.T, cmap="viridis", shading="nearest")
        bar = ax.figure.colorbar(
            mesh, ax=ax, format=PercentFormatter(1) if outcome.is_chance else None
        )
        bar.set_label(outcome.label, **fonts([outcome.label]))
        return ax
    reach = np.abs(effect).max() or 1.0
    mesh = ax.pcolormesh(x, y, effect.T, cmap="RdBu_r", vmin=-reach, vmax=reach, shading="nearest")
    unsure = np.nonzero((lower <= 0) & (upper >= 0))
    ax.plot(x[unsure[0]], y[unsure[1]], ".", color=GREY, markersize=2)
    bar = ax.figure.colorbar(mesh, ax=ax)
    bar.set_label(f"{outcome.label}\n(dots: the band holds 0)", **fonts([outcome.label]))
    return ax


def overall_effect(ax: Axes, table: pd.DataFrame, n_moved: int, scale: str) -> Axes:
    ax.vlines(table.index, table["lower"], table["upper"], color=BLUE, linewidth=1)
    ax.plot(table.index, table["effect"], "o", color=BLUE, markersize=4)
    moved = "the predictor" if n_moved == 1 else f"each of the {n_moved:,} predictors"
    ax.set_xlabel(f"Quantile of {moved}, against the median")
    return Outcome(f"Effect on {scale}").along(ax)


def single_effects(ax: Axes, fit: Fit, table: pd.DataFrame) -> Axes:
    names, dots = table["predictor"].unique(), []
    for shift, color, (_, own) in zip(
        (-0.2, 0, 0.2), SERIES, table.groupby("others_at"), strict=False
    ):
        places = np.arange(len(names)) + shift
        dots += intervals(ax, places, own[["effect", "lower", "upper"]], color)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    name_rows(ax, [column_label(fit, fit.encoder.position(name)) for name in names])
    legend_above(ax, dots, ["25%", "50%", "75%"])
    scale = effect_label(fit)
    meaning = f"Effect on {scale} from low to high,\nby the quantile of the others"
    ax.set_xlabel(meaning, **fonts([scale]))
    return ax


def _curves(
    ax: Axes, fit: Fit, predictor: int, levels: pd.Index, x: np.ndarray, by_level: np.ndarray
) -> None:
    lines = []
    for effect, lower, upper in by_level:
        lines += ax.plot(x, effect)
        ax.fill_between(x, lower, upper, color=lines[-1].get_color(), alpha=0.15, linewidth=0)
    legend(ax, lines, _level_names(levels), column_label(fit, predictor))


def _level_names(levels: pd.Index) -> list[str]:
    texts = (f"{level:g}" if isinstance(level, float) else level for level in levels)
    return [label(text, f"{ordinal(code)} level", 14) for code, text in enumerate(texts)]


def _positions_on(axis: Axis, fit: Fit, predictor: int, values: pd.Index) -> np.ndarray:
    """Label an axis for a predictor, and return where its values go."""
    name = column_label(fit, predictor, 36) + (" (days)" if values.dtype.kind == "m" else "")
    axis.set_label_text(name, **fonts([name]))
    most_ticks = 20
    if fit.encoder.has_labels(predictor):
        names, step = _level_names(values), -(-len(values) // most_ticks)
        crowded = axis is axis.axes.xaxis and sum(map(len, names)) > 30
        slant: Keywords = (
            {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        )
        axis.set_ticks(range(0, len(names), step), names[::step], **fonts(names), **slant)
        return np.arange(len(names))
    if values.dtype.kind == "M":
        axis.set_major_locator(locator := dates.AutoDateLocator(maxticks=7))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif is_discrete(fit, predictor):
        places = _as_numbers(values.to_numpy())
        # Doses that grow tenfold would print over one another at the low end.
        if np.diff(places).min() > np.ptp(places) / most_ticks:
            axis.set_ticks(places, [f"{place:g}" for place in places])
    return _as_numbers(values.to_numpy())


def _as_numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "M":
        return dates.date2num(values)
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values


def _rug(ax: Axes, fit: Fit, predictor: int) -> None:
    """Mark up to 200 of the training values, since a curve says little away from them."""
    shown, encoded = fit.encoder.grid(predictor, 1001)
    values = fit.seen(predictor)
    x = np.interp(values[spread_rows(len(values), 200)], encoded, _as_numbers(shown))
    ax.vlines(x, 0, 0.025, color=GREY, linewidth=0.5, transform=ax.get_xaxis_transform())


def conditions(fit: Fit, given: ByColumn | None, if_included: bool) -> str:
    """What an effect is conditional on, briefly."""
    held = [] if given is None else given.items()
    found = [
        f"{column_label(fit, fit.encoder.position(k), 12)} = {label(v, '?', 10)}" for k, v in held
    ]
    return ", ".join(found + ["if included"] * if_included)


def effect_label(fit: Fit, on_model_scale: bool = False) -> str:
    scale = additive_scale(fit) if on_model_scale else fit.response.effect_scale
    return scale or response_label(fit)
