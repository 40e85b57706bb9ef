"""A time to an event, which some rows had not reached when they were last seen."""

import dataclasses
import numbers
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from agp_jax.model.rows import evenly_spaced
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.censored import CensoredResponse
from agp_jax.posterior.outcomes.shares import FITTED_ERROR, Share
from agp_jax.tables.kinds import ColumnLike


def split_structured(y: Any) -> tuple[np.ndarray, np.ndarray, str] | None:
    """The times, the events and the times' name, if `y` is scikit-survival's kind of array."""
    names = getattr(getattr(y, "dtype", None), "names", None)
    if names is None or len(names) != 2:
        return None
    event, time = names[::-1] if y.dtype[1].kind == "b" else names
    return y[time], y[event], time


@dataclasses.dataclass(frozen=True, eq=False)
class SurvivalResponse(CensoredResponse):
    """Times on the log scale, which makes an accelerated failure time model."""

    kind = "survival"
    task = "survival analysis"
    misfit_advice = (
        "The log-normal form of the curves is wrong, as it is when some never have the event. Do "
        "not trust the chances of survival or the median times. For survival to one time, fit a "
        "classifier."
    )

    def median(self, mixture: Mixture) -> np.ndarray:
        return self.interval(mixture, 0.0)[:, 0]

    @property
    def mean_name(self) -> str:
        return f"the median of {self.name}"

    def chance(
        self, time: float | None, at_least: Hashable
    ) -> tuple[str, Callable[..., np.ndarray]] | None:
        super().chance(None, at_least)
        if time is None:
            return None
        if not (isinstance(time, numbers.Real) and 0 < float(time) < np.inf):
            raise ValueError(f"time must be one number above 0, not {time!r}.")
        limit = self._latent(np.array(time, float))
        name = f"the chance of no event by {time:g} ({self.name})"
        return name, lambda f, sigma, _: ndtr((f - limit) / sigma)

    def survival(self, mixture: Mixture, times: np.ndarray) -> np.ndarray:
        """(m, times) the probability of no event by each time."""
        shifted = (mixture._replace(centers=mixture.centers - z) for z in self._latent(times))
        return np.where(times > 0, np.column_stack([each.above_zero() for each in shifted]), 1.0)

    def survival_band(self, mixture: Mixture, times: np.ndarray, level: float) -> np.ndarray:
        """(m, times, 2) credible bounds on that probability, which is Φ((f - log t) / σ).

        Within a draw, that ratio is taken as Gaussian with σ's own uncertainty added.
        """
        sigmas, spread = mixture.context.sigmas, mixture.of_signal().scales

        def band(z: float) -> np.ndarray:
            ratio = (mixture.centers - z) / sigmas
            scales = np.sqrt((spread / sigmas) ** 2 + ratio**2 / (2 * mixture.dof))
            return ndtr(Mixture(mixture.weights, ratio, scales, np.inf).interval(level))

        return np.where(times[:, None] > 0, np.stack(list(map(band, self._latent(times))), 1), 1.0)

    def shares(self, mixture: Mixture, y: np.ndarray) -> Iterator[Share]:
        """Kaplan-Meier's curve, beside the one that the rows still at risk are predicted to give.

        Unlike the mean of all rows' curves, that holds if censoring depends on the predictors.
        """
        times, events = self.values, self.sides == 0
        n_steps, fewest_at_risk = 30, 10
        ordered = np.sort(times)[:-fewest_at_risk]
        if not len(ordered):
            return
        steps = np.unique(ordered[evenly_spaced(len(ordered), n_steps)])
        chances = self.survival(mixture, np.append(0, steps)).clip(min=1e-300)
        # A row that is censored within a step is at risk for half of it, as in a life table.
        has_begun, has_ended = times[:, None] > np.append(0, steps[:-1]), times[:, None] <= steps
        is_lost = ~events[:, None] & (times[:, None] < steps)
        exposed = has_begun * np.where(is_lost, 0.5, 1.0)
        at_risk, seen = exposed.sum(axis=0), (has_begun & has_ended & events[:, None]).sum(axis=0)
        hazards = (exposed * (1 - chances[:, 1:] / chances[:, :-1])).sum(axis=0) / at_risk
        observed, predicted = np.cumprod([1 - seen / at_risk, 1 - hazards], axis=1)
        greenwood = predicted**2 * np.cumsum(hazards / (1 - hazards).clip(min=1e-12) / at_risk)
        errors = FITTED_ERROR * np.sqrt(greenwood + at_risk**-2.0)
        for time, *figures in zip(steps, observed, predicted, errors, strict=True):
            event = f"the rows are free of the event at {time:.4g} by Kaplan-Meier"
            yield Share("the survival curve", event, *figures)

    def _latent(self, times: np.ndarray) -> np.ndarray:
        return (np.log(np.where(times > 0, times, 1.0)) - self.center) / self.scale

    def expected(self, mixture: Mixture, level: float) -> pd.DataFrame:
        lower, upper = self.interval(mixture, level).T
        return pd.DataFrame({"predicted": self.median(mixture), "lower": lower, "upper": upper})

    def report(self, mixture: Mixture, level: float) -> pd.DataFrame:
        return self.expected(mixture, level).rename(columns={"predicted": "median"})

    def recorded(
        self, observed: ColumnLike, event: ColumnLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Plain times without `event` are all taken as events."""
        if parts := split_structured(observed):
            if event is not None:
                raise ValueError("y is a structured array that holds the events: leave event out.")
            observed, event, _ = parts
        times = self.plotted(observed)
        seen = np.ones(len(times)) if event is None else np.ravel(event)
        if len(seen) != len(times) or not pd.Series(seen).isin([0, 1]).all():
            raise ValueError(
                f"event needs a value for each of the {len(times)} times: 1 or True where the "
                "event was seen, and 0 or False where the time is censored."
            )
        return times, 1 - seen.astype(int)

    @property
    def effect_scale(self) -> str:
        return "the log scale of time"

    def scale_sentences(self) -> list[str]:
        return [
            f"{np.count_nonzero(self.sides == 0):,} events were seen, and "
            f"{np.count_nonzero(self.sides):,} times are censored.",
            "Effects, shares and the noise are on the log scale of time: an effect of 0.69 "
            "doubles the time to the event.",
        ]
