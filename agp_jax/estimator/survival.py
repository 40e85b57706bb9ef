"""The estimator of times to an event."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import RegressorTags, Tags
from sklearn.utils.validation import check_is_fitted

from agp_jax.estimator.base import AGPEstimator
from agp_jax.estimator.callers import find_caller, needs_converting
from agp_jax.estimator.curves import as_curves
from agp_jax.fitting.devices import running_on
from agp_jax.fitting.training import Encoded
from agp_jax.model import Prior
from agp_jax.posterior.mixture import Mixture, check_level
from agp_jax.posterior.outcomes import SurvivalResponse
from agp_jax.posterior.outcomes.survival import split_structured
from agp_jax.posterior.prediction.survival import concordance
from agp_jax.tables import DataError
from agp_jax.tables.kinds import ColumnLike, TableLike
from agp_jax.tables.outcomes import check_times, read_events
from agp_jax.tables.response import read_numbers, standardise

_USE_RISKS = (
    "scikit-survival's scorer wants risks, but predict gives times, and a wrapper changes them on "
    "the way. Have the wrapper's predict return predict_risk(X), or pass that to the metric."
)


class AGPSurvival(AGPEstimator):
    """An accelerated failure time model: log time is a sparse additive Gaussian process.

    It takes the arguments of `AGPRegressor` but `transform`, and has its attributes. Predictions
    are times, so a larger one means a lower risk. `predict_risk` gives risks.

    Attributes:
        unique_times_: The distinct times in training, in increasing order.
    """

    _predict_risk_score = False  # as scikit-survival marks its own models of time

    @property
    def unique_times_(self) -> np.ndarray:
        return np.unique(self._response.values)

    def fit(  # type: ignore[override]
        self,
        X: TableLike,
        y: ColumnLike,
        event: ColumnLike | None = None,
        *,
        sample_weight: ColumnLike | None = None,
    ) -> Self:
        """Sample the posterior. See `AGPRegressor.fit`.

        Args:
            X: The predictors.
            y: Times above 0, or scikit-survival's structured array of events and times.
            event: With plain times: true where the event was seen, and false where censored.
            sample_weight: Relative precisions of the log times.
        """
        return self._fit(X, y, sample_weight, event=event)

    def predict(self, X: TableLike) -> np.ndarray:
        """The median time to the event. scikit-survival's scorers want a risk, and get minus it."""
        times = self._answer(X, self._response.median)
        if (scorer := find_caller(self, "sksurv.metrics._do_predict")) is None:
            return times
        if not scorer.is_direct:
            received = scorer.ask_again(lambda names: names["predict_func"](names["X"]))
            if not needs_converting(received, times, -times, _USE_RISKS):
                return times
        return -times

    def predict_risk(self, X: TableLike) -> np.ndarray:
        """Minus the log of the median time, so that a higher risk means a sooner event."""
        return -np.log(self._answer(X, self._response.median))

    def predict_interval(
        self, X: TableLike, level: float = 0.95, *, noise: bool = True
    ) -> np.ndarray:
        """(m, 2) central intervals for a new time, or without `noise` for the median time."""
        check_is_fitted(self)
        with running_on(self.device):
            return self.posterior_.predict_interval(self._checked(X), level, noise=noise)

    def predict_survival(
        self, X: TableLike, times: ArrayLike | None, level: float | None = None
    ) -> Any:
        """(m, times) the probability that the event has not happened by each time.

        With a `level`, it returns that, and the lower and upper ends of a pointwise band.
        """
        check_is_fitted(self)
        times, response = np.atleast_1d(np.asarray(times, float)), self._response
        if times.ndim > 1 or not len(times) or not (np.isfinite(times) & (times >= 0)).all():
            raise ValueError("times must be a list of finite numbers of at least 0.")

        def with_band(mixture: Mixture) -> np.ndarray:
            band = response.survival_band(mixture, times, level)
            return np.dstack([response.survival(mixture, times), band])

        if level is None:
            return self._answer(X, lambda mixture: response.survival(mixture, times))
        check_level(level)
        return tuple(np.moveaxis(self._answer(X, with_band), -1, 0))

    def predict_survival_function(self, X: TableLike, return_array: bool = False) -> np.ndarray:
        """As in scikit-survival: a step function for each row, or its values at `unique_times_`."""
        times = self.unique_times_
        chances = self.predict_survival(X, times)
        return chances if return_array else as_curves(times, chances, 1.0)

    def predict_cumulative_hazard_function(
        self, X: TableLike, return_array: bool = False
    ) -> np.ndarray:
        """Minus the logarithm of `predict_survival_function`, in the same forms."""
        chances = self.predict_survival_function(X, return_array=True)
        hazards = -np.log(np.maximum(chances, np.finfo(float).tiny))
        return hazards if return_array else as_curves(self.unique_times_, hazards, 0.0)

    def score(self, X: TableLike, y: ColumnLike, event: ColumnLike | None = None) -> float:
        """Harrell's concordance: the share of comparable pairs that are put in the right order."""
        predicted = self.predict(X)
        times, events = _times_and_events(y, event, len(predicted))
        return concordance(times.to_numpy(), events, predicted)

    def _encode(
        self, y: ColumnLike, weights: np.ndarray, prior: Prior, **per_row: ColumnLike | None
    ) -> Encoded:
        (times, events), kept = _times_and_events(y, per_row["event"], len(weights)), weights > 0
        check_times(times, kept)
        if not events[kept].any():
            raise DataError(
                "No event was seen: every time is censored, so nothing bounds the times from "
                "above. event is 1 or True where the event happened."
            )
        scale, _ = standardise(times[kept].pipe(np.log), weights[kept])
        response = SurvivalResponse(
            scale.name,
            scale.center,
            scale.scale,
            "log",
            values=times.to_numpy()[kept],
            sides=(~events[kept]).astype(np.int8),
        )
        return [(response, response.first_latent())]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        # `partial_dependence` takes only regressors and classifiers. The score is no R².
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags(poor_score=True)
        return tags


def _times_and_events(
    y: ColumnLike, event: ColumnLike | None, n_rows: int
) -> tuple[pd.Series, np.ndarray]:
    if parts := split_structured(y):
        if event is not None:
            raise DataError("y is a structured array that holds the events, so leave event out.")
        y, event = pd.Series(parts[0], name=parts[2]), parts[1]
    elif event is None:
        raise DataError(
            "Survival needs to know which times are censored. Pass event=, with 1 where the event "
            "was seen, or give y as a structured array of events and times."
        )
    return read_numbers(y, n_rows), read_events(event, n_rows)
