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

_TYPICAL = {"High risk (90th percentile)": 0.1, "Median risk": 0.5, "Low risk (10th)": 0.9}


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
    chances = response.survival(mixture, times)
    bands = response.survival_band(mixture, times, level)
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
    """Group the rows by prediction, and draw each group against its Kaplan-Meier estimate."""
    most_groups, rows_per_group = 8, 30
    count = int(np.clip(len(chances) // rows_per_group, min(2, len(chances)), most_groups))
    found = []
    for rows in np.array_split(np.argsort(chances), count):
        curve = follow_up.take(rows).kaplan_meier()
        if follow_up.times[rows].max() < time and curve.evaluate(time) > 0:
            continue  # nobody in the group was followed that long, so its share is unknown
        # SciPy warns that there is no interval where the estimate is 0 or 1.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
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
