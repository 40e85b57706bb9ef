"""The estimator of counts."""

import dataclasses
import warnings
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from agp_jax.estimator.base import AGPEstimator
from agp_jax.fitting.devices import Devices, running_on
from agp_jax.fitting.settings import UserArguments
from agp_jax.fitting.training import Encode, Encoded
from agp_jax.model import Prior
from agp_jax.posterior.mixture import check_level
from agp_jax.posterior.outcomes import CountResponse
from agp_jax.posterior.outcomes.exposure import at_exposure
from agp_jax.storage.records import Settings, Training
from agp_jax.tables import DataError, DataWarning, table_shape
from agp_jax.tables.inputs import as_table, column
from agp_jax.tables.kinds import ColumnLike, TableLike
from agp_jax.tables.matching import check_columns
from agp_jax.tables.messages import warn
from agp_jax.tables.names import find_columns, names_of
from agp_jax.tables.outcomes import read_counts, read_exposure
from agp_jax.tables.weights import excluding


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class AGPCountRegressor(RegressorMixin, AGPEstimator):
    """Sparse additive Gaussian process regression of counts, which may be overdispersed.

    It takes the arguments of `AGPRegressor` but `transform`, and has its attributes.

    Args:
        exposure: The name or position of a column of X that holds the exposure, and is no
            predictor. It then follows its rows through any cross-validation, search or scorer.
    """

    exposure: str | int | None = None

    # With scikit-learn's metadata routing on, an exposure goes to these without being asked for.
    __metadata_request__fit: ClassVar = {"exposure": True}
    __metadata_request__predict: ClassVar = {"exposure": True}
    __metadata_request__score: ClassVar = {"exposure": True}

    def fit(  # type: ignore[override]
        self,
        X: TableLike,
        y: ColumnLike,
        exposure: ColumnLike | None = None,
        *,
        sample_weight: ColumnLike | None = None,
    ) -> Self:
        """Sample the posterior. See `AGPRegressor.fit`.

        Args:
            X: The predictors.
            y: Whole numbers of at least 0.
            exposure: What each mean is proportional to, such as a time at risk. Not its log.
            sample_weight: Relative precisions of the latent response.
        """
        if self.exposure is not None:
            if exposure is not None:
                raise ValueError("The exposure is a column of X already, so leave it out of fit.")
            exposure = column(as_table(X), self._exposure_position(X))
        return self._fit(X, y, sample_weight, exposure=exposure)

    def predict(self, X: TableLike, exposure: ColumnLike | None = None) -> np.ndarray:
        """The mean count. With no exposure, here or in X, it is the mean at an exposure of 1."""
        check_is_fitted(self)
        return self._exposed(X, exposure, self._response.mean)[:, 0]

    def predict_interval(
        self, X: TableLike, level: float = 0.95, *, exposure: ColumnLike | None = None
    ) -> np.ndarray:
        """(m, 2) whole numbers that hold a new count with at least this probability."""
        check_is_fitted(self)
        check_level(level)
        return self._exposed(X, exposure, lambda mixture: self._response.interval(mixture, level))

    def score(
        self,
        X: TableLike,
        y: ColumnLike,
        exposure: ColumnLike | None = None,
        *,
        sample_weight: ColumnLike | None = None,
    ) -> float:
        """The share of the Poisson deviance that is explained, as scikit-learn's Poisson has."""
        from sklearn.metrics import d2_tweedie_score  # slow to load, and no fit needs it

        means = np.maximum(self.predict(X, exposure), np.finfo(float).tiny)
        sizes, encoder = self._sizes(X, exposure), self._snapshot.training.encoder
        if exposure is None and encoder.exposure is None and self._response.exposure_name:
            warn(
                "The fit had an exposure, but these counts are scored at an exposure of 1. To "
                "cross-validate, keep it as a column of X and name that: AGPCountRegressor("
                "exposure=name). Or turn on scikit-learn's metadata routing."
            )
        weights = sizes if sample_weight is None else sizes * np.asarray(sample_weight)
        rates = read_counts(y, len(means)).to_numpy() / sizes
        return float(d2_tweedie_score(rates, means / sizes, sample_weight=weights, power=1))

    def _exposure_position(self, X: TableLike) -> int:
        return find_columns(names_of(as_table(X)), [self.exposure])[0]

    def _sizes(self, X: TableLike, exposure: ColumnLike | None) -> np.ndarray:
        encoder = self._snapshot.training.encoder
        if exposure is None and encoder.exposure is not None:
            table = as_table(self._checked(X))
            with warnings.catch_warnings(action="ignore", category=DataWarning):  # given later
                check_columns(table, encoder.given_names)
            exposure = column(table, encoder.exposure)
        return read_exposure(1.0 if exposure is None else exposure, table_shape(X)[0]).to_numpy()

    def _prepare(
        self,
        arguments: UserArguments,
        X: TableLike,
        encode: Encode,
        sample_weight: ColumnLike | None,
        devices: Devices,
    ) -> tuple[Settings, list[Training]]:
        if self.exposure is None:
            return super()._prepare(arguments, X, encode, sample_weight, devices)
        j, names = self._exposure_position(X), names_of(as_table(X))
        weights = excluding(arguments.predictor_weights, j, names)
        arguments = dataclasses.replace(arguments, predictor_weights=weights)
        settings, options = super()._prepare(arguments, X, encode, sample_weight, devices)
        encoder = dataclasses.replace(options[0].encoder, exposure=j)
        return settings, [dataclasses.replace(each, encoder=encoder) for each in options]

    def _exposed(self, X: TableLike, exposure: ColumnLike | None, answer: Any) -> np.ndarray:
        sizes = self._sizes(X, exposure)
        columns = at_exposure(lambda mixture, _: pd.DataFrame(answer(mixture)), sizes)
        with running_on(self.device):
            return self.posterior_._tabulate(self._checked(X), columns, 0.5).to_numpy(copy=True)

    def _encode(
        self, y: ColumnLike, weights: np.ndarray, prior: Prior, **per_row: ColumnLike | None
    ) -> Encoded:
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
