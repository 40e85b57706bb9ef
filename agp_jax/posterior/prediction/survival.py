"""How well chances of survival match what happened, where some rows were lost to follow-up."""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from agp_jax.model.arrays import Index
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes import SurvivalResponse
from agp_jax.posterior.outcomes.survival import split_structured
from agp_jax.posterior.prediction.left_out import left_out
from agp_jax.posterior.prediction.pointwise import mixtures
from agp_jax.tables import DataError
from agp_jax.tables.kinds import ColumnLike, TableLike


class FollowUp(NamedTuple):
    times: np.ndarray
    events: np.ndarray  # False where the time is censored

    def take(self, rows: Index) -> "FollowUp":
        return FollowUp(self.times[rows], self.events[rows])

    def kaplan_meier(self) -> Any:
        """SciPy's survival function, with `evaluate` and `confidence_interval`."""
        from scipy import stats  # slow to load

        return stats.ecdf(stats.CensoredData.right_censored(self.times, ~self.events)).sf

    def telling_times(self) -> np.ndarray:
        """The quartiles of the times of the events."""
        return np.quantile(self.times[self.events if self.events.any() else ...], (0.25, 0.5, 0.75))

    def scored_times(self, times: ArrayLike | None) -> np.ndarray:
        at, last = checked_times(times), self.times.max()
        if at.max() > last:
            raise ValueError(f"No row was followed beyond {last:g}, so {at.max():g} has no score.")
        return at

    def brier_scores(self, chances: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Score `chances` (m, times) of survival, with inverse probability of censoring weights."""
        # An event comes before a censoring at the same time, so that row was still followed.
        before = np.where(self.events, np.nextafter(self.times, -np.inf), self.times)
        followed = FollowUp(before, ~self.events).kaplan_meier().evaluate
        # So a row that is censored at just that time had survived it, as all do when a study ends.
        is_alive = before[:, None] >= at
        is_known = is_alive | self.events[:, None]
        seen = np.where(is_alive, followed(np.nextafter(at, -np.inf)), followed(before)[:, None])
        return ((chances - is_alive) ** 2 / np.where(is_known, seen, np.inf)).mean(axis=0)

    def brier_table(self, chances: np.ndarray, at: np.ndarray) -> pd.DataFrame:
        """The scores of `chances`, beside those of one Kaplan-Meier curve for every row."""
        common = self.brier_scores(self.kaplan_meier().evaluate(at), at)
        scores = self.brier_scores(chances, at)
        return pd.DataFrame({"time": at, "brier": scores, "without_predictors": common})


def survival_response(fit: Fit, answer: str) -> SurvivalResponse:
    response = fit.response
    if not hasattr(response, "survival"):
        raise ValueError(f"{answer} needs times to an event, and this fit is a {response.task}.")
    return cast(SurvivalResponse, response)


def checked_times(times: ArrayLike | None) -> np.ndarray:
    found = np.atleast_1d(np.asarray(times, float))
    if found.ndim > 1 or not len(found) or not (np.isfinite(found) & (found >= 0)).all():
        raise ValueError(f"Times must be finite numbers of at least 0, not {times!r}.")
    return found


def followed_rows(
    fit: Fit, X: TableLike, y: ColumnLike, event: ColumnLike | None
) -> tuple[list[Mixture], FollowUp]:
    """Predictions by block and what happened: for held-out rows, or else leave-one-out."""
    values, sides = recorded(fit, X, y, event)
    if y is not None and event is None and split_structured(y) is None:
        raise ValueError("Give event too, with 1 where the event was seen and 0 where it was not.")
    found = [left_out(fit)] if X is None else list(mixtures(fit, X))
    if (count := sum(len(each.centers) for each in found)) != len(values):
        raise ValueError(f"X has {count} rows, but y has {len(values)} values.")
    return found, FollowUp(checked_times(values), sides == 0)


def recorded(
    fit: Fit, X: TableLike, y: ColumnLike, event: ColumnLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """`Response.recorded` of the held-out rows, or else of the training rows."""
    if (X is None) != (y is None) or (X is None and event is not None):
        raise ValueError("Give both X and y, or neither for leave-one-out predictions.")
    if X is None:
        return fit.response.recorded_training(np.asarray(fit.model.y, float))
    return fit.response.recorded(y, event)


def survival_chances(fit: Fit, blocks: list[Mixture], times: np.ndarray) -> np.ndarray:
    response = survival_response(fit, "A chance of survival")
    return np.vstack([response.survival(each, times) for each in blocks])


def brier_table(
    fit: Fit, X: TableLike, y: ColumnLike, event: ColumnLike | None, times: ArrayLike | None
) -> pd.DataFrame:
    survival_response(fit, "The Brier score")
    blocks, follow_up = followed_rows(fit, X, y, event)
    at = follow_up.scored_times(follow_up.telling_times() if times is None else times)
    table = follow_up.brier_table(survival_chances(fit, blocks, at), at)
    return table.assign(rows="leave-one-out (optimistic)" if X is None else "as given")


def concordance(times: np.ndarray, events: np.ndarray, predicted: np.ndarray) -> float:
    """An event is comparable with any later time, and with one censored at its own."""
    right = pairs = 0.0
    for row in np.flatnonzero(events):
        later = predicted[(times > times[row]) | ((times == times[row]) & ~events)]
        right += (later > predicted[row]).sum() + (later == predicted[row]).sum() / 2
        pairs += len(later)
    if not pairs:
        raise DataError("Concordance needs an event that some other row outlived.")
    return float(right / pairs)
