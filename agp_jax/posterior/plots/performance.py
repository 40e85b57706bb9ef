"""The methods of `posterior.plot` that are about predictions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from agp_jax.posterior.answers import Answers
from agp_jax.posterior.mixture import check_level
from agp_jax.posterior.plots import fit_quality, survival
from agp_jax.posterior.plots.style import MOST_CURVES, label, prepared
from agp_jax.posterior.prediction.pointwise import mixtures
from agp_jax.posterior.prediction.survival import (
    checked_times,
    followed_rows,
    recorded,
    survival_chances,
    survival_response,
)
from agp_jax.posterior.predictions import on_its_device
from agp_jax.tables.kinds import ColumnLike, TableLike


class PerformancePlots:
    def __init__(self, posterior: Answers) -> None:
        self._posterior, self._fit, self._device = posterior, posterior._fit, posterior._device

    def predictions(
        self,
        X: TableLike = None,
        y: ColumnLike = None,
        event: ColumnLike | None = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Predicted against observed, with intervals: on held-out data, or else leave-one-out.

        For labels it shows how well the probabilities are calibrated. Times take their `event`s, as
        `fit` does. Counts at new rows are predicted at an exposure of 1.

        Censored rows are triangles.
        """
        posterior, fit = self._posterior, self._fit
        observed, sides = recorded(fit, X, y, event)
        if X is None:
            table = posterior.leave_one_out(level).drop(columns="observed")
        else:
            table = posterior._tabulate(X, fit.response.expected, level)
        if len(observed) != len(table):
            raise ValueError(f"X has {len(table)} rows, but y has {len(observed)} values.")
        seen = ~np.isnan(observed)
        if not seen.any():
            raise ValueError("Every value of y is missing.")
        observed, sides, table = observed[seen], sides[seen], table[seen]
        ax = _titled(ax, "Predictions", X is None)
        if "probability" in table:
            return fit_quality.calibration(ax, fit, observed > 0, table["probability"].to_numpy())
        return fit_quality.predictions(ax, fit, (observed, sides), table, level)

    @on_its_device
    def calibration(
        self,
        X: TableLike = None,
        y: ColumnLike = None,
        event: ColumnLike | None = None,
        *,
        time: float | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Predicted chances against observed shares: on held-out data, or else leave-one-out.

        For survival they are of no event by `time`, by default the median time of the events.
        """
        if self._fit.response.event is not None and time is None:
            return self.predictions(X, y, event, ax=ax)
        check_level(level)
        survival_response(self._fit, "Calibration of anything but labels")
        blocks, follow_up = followed_rows(self._fit, X, y, event)
        at = follow_up.scored_times(follow_up.telling_times()[1] if time is None else time)
        chances = survival_chances(self._fit, blocks, at)[:, 0]
        ax = _titled(ax, "Calibration", X is None)
        return survival.calibration(ax, follow_up, chances, at[0], level)

    @on_its_device
    def survival(
        self,
        X: Any = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Survival curves with pointwise bands, for up to six rows.

        Without X they are of three training rows, each left out: of high, median and low risk.
        """
        check_level(level)
        fit, response = self._fit, survival_response(self._fit, "A survival curve")
        at = np.linspace(0, response.values.max(), 60) if times is None else checked_times(times)
        if X is None:
            rows = survival.typical_rows(fit)
        elif len(X) > MOST_CURVES:
            raise ValueError(f"At most {MOST_CURVES} curves can be told apart, not {len(X)}.")
        else:
            names = X.index if hasattr(X, "iloc") else range(len(X))
            rows = next(mixtures(fit, X)), [label(f"Row {name}", "Row") for name in names]
        ax = prepared(ax, "Survival", "training rows, leave-one-out" * (X is None))
        return survival.curves(ax, fit, response, rows, np.sort(at), level)


def _titled(ax: Axes | None, title: str, is_left_out: bool) -> Axes:
    return prepared(ax, f"Leave-one-out {title.lower()} (optimistic)" if is_left_out else title)
