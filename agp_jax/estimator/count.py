"""The estimator of counts."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from agp_jax.estimator.base import AGPEstimator
from agp_jax.fitting.devices import running_on
from agp_jax.fitting.training import Encoded
from agp_jax.model import Prior
from agp_jax.posterior.mixture import check_level
from agp_jax.posterior.outcomes import CountResponse
from agp_jax.posterior.outcomes.exposure import at_exposure
from agp_jax.tables import DataError, table_shape
from agp_jax.tables.outcomes import read_counts, read_exposure


class AGPCountRegressor(RegressorMixin, AGPEstimator):
    """Sparse additive Gaussian process regression of counts, which may be overdispersed.

    It takes the arguments of `AGPRegressor` but `transform`, and has its attributes.
    """

    def fit(self, X: Any, y: Any, exposure: Any = None, *, sample_weight: Any = None) -> Self:  # type: ignore[override]
        """Sample the posterior. See `AGPRegressor.fit`.

        Args:
            X: The predictors.
            y: Whole numbers of at least 0.
            exposure: What each mean is proportional to, such as a time at risk. Not its log.
            sample_weight: Relative precisions of the latent response.
        """
        return self._fit(X, y, sample_weight, exposure=exposure)

    def predict(self, X: Any, exposure: Any = None) -> np.ndarray:
        """The mean count. Without an exposure it is the rate: the mean at an exposure of 1."""
        check_is_fitted(self)
        return self._exposed(X, exposure, self._response.mean)[:, 0]

    def predict_interval(self, X: Any, level: float = 0.95, *, exposure: Any = None) -> np.ndarray:
        """(m, 2) whole numbers that hold a new count with at least this probability."""
        check_is_fitted(self)
        check_level(level)
        return self._exposed(X, exposure, lambda mixture: self._response.interval(mixture, level))

    def score(self, X: Any, y: Any, exposure: Any = None, *, sample_weight: Any = None) -> float:
        """The share of the Poisson deviance that is explained, as scikit-learn's Poisson has."""
        from sklearn.metrics import d2_tweedie_score  # slow to load, and no fit needs it

        means = np.maximum(self.predict(X, exposure), np.finfo(float).tiny)
        sizes = read_exposure(1.0 if exposure is None else exposure, len(means)).to_numpy()
        weights = sizes if sample_weight is None else sizes * np.asarray(sample_weight)
        rates = read_counts(y, len(means)).to_numpy() / sizes
        return float(d2_tweedie_score(rates, means / sizes, sample_weight=weights, power=1))

    def _exposed(self, X: Any, exposure: Any, answer: Any) -> np.ndarray:
        sizes = read_exposure(1.0 if exposure is None else exposure, table_shape(X)[0]).to_numpy()
        columns = at_exposure(lambda mixture, _: pd.DataFrame(answer(mixture)), sizes)
        with running_on(self.device):
            return self.posterior_._tabulate(self._checked(X), columns, 0.5).to_numpy(copy=True)

    def _encode(self, y: Any, weights: np.ndarray, prior: Prior, **per_row: Any) -> Encoded:
        counts, kept, exposure = read_counts(y, len(weights)), weights > 0, per_row["exposure"]
        sizes = read_exposure(1.0 if exposure is None else exposure, len(weights))
        if not counts[kept].any():
            raise DataError(f"Every count of {counts.name!r} is 0, so there is nothing to explain.")
        response = CountResponse.fit(
            str(counts.name),
            counts.to_numpy()[kept],
            sizes.to_numpy()[kept],
            None if exposure is None else str(sizes.name),
        )
        return [(response, response.first_latent())]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
