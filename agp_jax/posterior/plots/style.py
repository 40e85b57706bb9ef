"""Colours, axes, and labels that are safe for any column name."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

from agp_jax.posterior.display import one_line, shortened
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.prediction.units import additive_scale
from agp_jax.tables.kinds import Keywords

# These colours can be told apart with any kind of colour vision.
BLUE, ORANGE, GREY, PALE = "#0072b2", "#d55e00", "#777777", "#cfe3f0"
SERIES = ORANGE, "#444444", BLUE, "#009e73", "#cc79a7", "#e69f00"
MOST_CURVES = len(SERIES)  # More curves than colours could not be told apart.


def layout() -> ConstrainedLayoutEngine:
    return ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.1)


def new_figure(width: float, height: float) -> Figure:
    # pyplot makes the figure, so that notebooks and plt.show() know of it.
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout=layout())


def prepared(ax: Axes | None, title: str, remark: str = "") -> Axes:
    """These axes, or those of a new figure, with a title."""
    ax = new_figure(5.6, 4.0).add_subplot() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", **fonts([title]))
    if remark:
        ax.set_title(remark, loc="right", fontsize="small", **fonts([remark]))
    return ax


def on_one_scale(axes: list[Axes]) -> None:
    limits = [limit for ax in axes for limit in ax.get_ylim()]
    for ax in axes:
        ax.set_ylim(min(limits), max(limits))


def say(ax: Axes, message: str) -> Axes:
    """Stand in for a plot that has nothing to show."""
    ax.set_axis_off()
    ax.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=ax.transAxes)
    return ax


def is_blank(drawn: Axes | Figure) -> bool:
    """Whether axes, or all those of a figure, only `say` that there is nothing to show."""
    return not any(ax.has_data() for ax in drawn.figure.axes)


def caption(ax: Axes, text: str) -> None:
    ax.text(0.03, 0.97, text, va="top", fontsize="small", transform=ax.transAxes)


def legend(
    ax: Axes, handles: Sequence[Artist], names: list[str], title: str | None = None, **place: Any
) -> None:
    font = {"family": fonts([*names, title or ""])["fontfamily"], "size": "small"}
    ax.legend(
        handles, names, title=title, frameon=False, prop=font, title_fontproperties=font, **place
    )


def legend_above(ax: Axes, handles: Sequence[Artist], names: list[str]) -> None:
    """Put the legend beside the title, where it cannot hide an interval."""
    tight: Keywords = {
        "handletextpad": 0,
        "columnspacing": 0.4,
        "borderpad": 0,
        "borderaxespad": 0.4,
    }
    legend(ax, handles, names, loc="lower right", bbox_to_anchor=(1, 1), ncols=len(names), **tight)


def intervals(ax: Axes, places: np.ndarray, table: pd.DataFrame, color: str) -> list[Line2D]:
    """Draw a dot on a horizontal line for each row of (value, lower, upper). Return the dots."""
    value, lower, upper = table.to_numpy().T
    ax.hlines(places, lower, upper, color=color, linewidth=1)
    return ax.plot(value, places, "o", color=color, markersize=4)


def name_rows(ax: Axes, names: list[str]) -> None:
    size = "small" if len(names) <= 20 else "x-small"
    ax.set_yticks(range(len(names)), names, fontsize=size, **fonts(names))
    ax.set_ylim(len(names) - 0.4, -0.6)


def label(text: object, fallback: str, width: int = 22) -> str:
    """Text that matplotlib draws as it is, or `fallback` if no installed font can."""
    shown = shortened(one_line(str(text)), width)
    if any(_family_for(c, _preferred()) is None for c in shown):
        return fallback
    return shown.replace("$", r"\$")


def column_label(fit: Fit, predictor: int, width: int = 22) -> str:
    name = _distinctive(fit.encoder.names[int(predictor)], fit.encoder.names, width)
    return label(name, f"{ordinal(predictor)} column", width)


def ordinal(position: int) -> str:
    """The position 0 is "1st". A bare number would leave in doubt where counting starts."""
    count = int(position) + 1
    last = 0 if 11 <= count % 100 <= 13 else count % 10
    return f"{count}{ {1: 'st', 2: 'nd', 3: 'rd'}.get(last, 'th') }"


def _distinctive(name: str, names: Iterable[str], width: int) -> str:
    """The name, or where cutting its middle would leave it like others, the part that differs."""
    if len(name) <= width:
        return name
    short = shortened(name, width)
    alike = [other for other in names if shortened(other, width) == short]
    if len(alike) == 1:
        return name
    start, end = _common_start(alike), len(name) - _common_start([each[::-1] for each in alike])
    context = max(0, width - 2 - (end - start)) // 2
    return f"…{name[max(0, start - context) : end + context]}…"


def _common_start(texts: list[str]) -> int:
    pairs = zip(min(texts), max(texts), strict=False)
    return sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))


def response_label(fit: Fit) -> str:
    return label(fit.response.name, "response")


def scale_line(fit: Fit) -> str:
    """A second line for an axis, where shares of variance are not of the response itself."""
    scale = additive_scale(fit)
    return f"\non {scale}" if scale else ""


def fonts(texts: Iterable[str]) -> Keywords:
    """Text properties that add the fonts which these labels need to the user's own."""
    preferred = _preferred()
    needed = {_family_for(c, preferred) for text in texts for c in text if c != "\n"}
    return {"fontfamily": [*preferred, *sorted(f for f in needed if f and f not in preferred)]}


def _preferred() -> tuple[str, ...]:
    return tuple(mpl.rcParams["font.family"])


@functools.cache
def _family_for(character: str, preferred: tuple[str, ...]) -> str | None:
    if character.isascii():
        return preferred[0]
    manager = font_manager.fontManager
    paths: Keywords = {
        name: manager.findfont(font_manager.FontProperties(family=[name])) for name in preferred
    }
    for entry in manager.ttflist:
        # The "Last Resort" font claims every character, and draws a box for each.
        if entry.style == "normal" and "LastResort" not in entry.name.replace(" ", ""):
            paths.setdefault(entry.name, entry.fname)
    return next((name for name, path in paths.items() if ord(character) in _glyphs(path)), None)


@functools.cache
def _glyphs(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
