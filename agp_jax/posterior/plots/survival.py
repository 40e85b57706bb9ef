"""Plots of chances of survival, and of how well they are calibrated."""

import warnings

import numpy as np
from matplotlib.axes import Axes

from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes import SurvivalResponse
from agp_jax.posterior.plots.style import (
    BLUE,
    GREY,
    SERIES,
    caption,
    fonts,
    legend,
    response_label,
)
from agp_jax.posterior.prediction.left_out import left_out
from agp_jax.posterior.prediction.survival import FollowUp

MOST_CURVES = len(SERIES)
_TYPICAL = {"High risk (90th percentile)": 0.1, "Median risk": 0.5, "Low risk (10th)": 0.9}
_MOST_GROUPS, _ROWS_PER_GROUP = 8, 30


def typical_rows(fit: Fit) -> tuple[Mixture, list[str]]:
    """Three training rows, each left out, that span the range of risk."""
    mixture = left_out(fit, fit.ensemble.few)
    places = np.array([*_TYPICAL.values()]) * (len(mixture.centers) - 1)
    rows = np.argsort(mixture.mean())[places.round().astype(int)]
    context = mixture.context._replace(noise=mixture.context.noise[rows])
    own = {"centers": mixture.centers[rows], "scales": mixture.scales[rows], "context": context}
    return mixture._replace(**own), list(_TYPICAL)


def curves(
    ax: Axes,
    fit: Fit,
    response: SurvivalResponse,
    rows: tuple[Mixture, list[str]],
    times: np.ndarray,
    level: float,
) -> Axes:
    (mixture, names), lines = rows, []
    chances, bands = (
        response.survival(mixture, times),
        response.survival_band(mixture, times, level),
    )
    for chance, band, color in zip(chances, bands, SERIES, strict=False):
        lines += ax.plot(times, chance, color=color)
        ax.fill_between(times, *band.T, color=color, alpha=0.15, linewidth=0)
    legend(ax, lines, names)
    name = response_label(fit)
    ax.set_xlabel(name, **fonts([name]))
    ax.set(ylim=(0, 1.02), ylabel=f"Chance of no event yet ({100 * level:g}% band)")
    ax.margins(x=0)
    return ax


def calibration(
    ax: Axes, follow_up: FollowUp, chances: np.ndarray, time: float, level: float
) -> Axes:
    """Groups of rows with like predictions, each against its own Kaplan-Meier estimate."""
    count = int(np.clip(len(chances) // _ROWS_PER_GROUP, min(2, len(chances)), _MOST_GROUPS))
    found = []
    for rows in np.array_split(np.argsort(chances), count):
        curve = follow_up.take(rows).kaplan_meier()
        if follow_up.times[rows].max() < time and curve.evaluate(time) > 0:
            continue  # nobody in the group was followed that long, so its share is unknown
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # none at 0 or 1
            lower, upper = curve.confidence_interval(level, method="log-log")
        found.append([chances[rows].mean(), *(f.evaluate(time) for f in (curve, lower, upper))])
    predicted, observed, *bounds = np.array(found, float).T
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    ax.vlines(predicted, *bounds, color=BLUE, linewidth=1)
    ax.plot(predicted, observed, "o", color=BLUE, markersize=5)
    _, score, reference = follow_up.brier_table(chances[:, None], np.array([time])).iloc[0]
    caption(ax, f"Brier score {score:.3f}\n{reference:.3f} without predictors")
    ax.set_xlabel(f"Predicted chance of no event by {time:.4g}")
    ax.set_ylabel(f"Observed (Kaplan–Meier, {100 * level:g}% interval)")
    return ax
