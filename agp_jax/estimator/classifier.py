"""The classifier of unordered classes, and the base that it shares with the ordinal one."""

from collections.abc import Hashable

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from agp_jax.estimator.base import AGPEstimator
from agp_jax.fitting.devices import running_on
from agp_jax.fitting.training import Encoded
from agp_jax.model import Prior
from agp_jax.posterior import Posterior
from agp_jax.posterior.outcomes import BinaryResponse, ClassResponse
from agp_jax.posterior.outcomes.labels import Labels
from agp_jax.tables import DataError, encode_labels
from agp_jax.tables.kinds import ColumnLike, TableLike
from agp_jax.tables.weights import class_weights


class LabelEstimator(ClassifierMixin, AGPEstimator):
    """What the two classifiers share."""

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """(m, classes) posterior probabilities of the labels, in the order of `classes_`."""
        return self._answer(X, self._response.probabilities)[:, self._shown()]

    def predict(self, X: TableLike) -> np.ndarray:
        """The most probable label."""
        chosen = self.predict_proba(X).argmax(axis=1)
        return self.classes_[chosen]

    @property
    def classes_(self) -> np.ndarray:
        """The labels."""
        return self._response.classes[self._shown()]

    def _shown(self) -> np.ndarray:
        """The places of the response's classes, in the order in which the caller gets them."""
        return np.arange(len(self._response.classes))


class AGPClassifier(LabelEstimator):
    """Sparse additive Gaussian process classification, by a probit link.

    It takes the arguments of `AGPRegressor` but `transform`, and has its attributes. A custom
    step given as `sampler` is run after `steps.latent_response()`. A class's mean `sample_weight`
    multiplies its odds, and within a class the weights are precisions of the latent response.

    Three or more classes are each fitted against the rest, and share `max_time`. `posterior_` then
    has what concerns them all: `summary`, `report`, `diagnostics`, `select` and `tables`.

    Attributes:
        classes_: The labels, sorted. Of two, effects are on the probit scale of the second.
        inclusion_probabilities_: Of three or more classes, each predictor's highest.
    """

    @property
    def posteriors_(self) -> dict[Hashable, Posterior]:
        """By label, each class's posterior against the rest. Of two, only the second's."""
        labels = self.classes_[-len(self._fits) :]
        return {label: fit.posterior for label, fit in zip(labels, self._fits, strict=True)}

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """(m, classes) posterior probabilities of the labels, in the order of `classes_`."""
        check_is_fitted(self)
        if len(self._fits) == 1:
            return super().predict_proba(X)
        with running_on(self.device):
            return self.posterior_.predict_proba(self._checked(X))

    @property
    def classes_(self) -> np.ndarray:
        """The labels."""
        return getattr(self._response, "among", self._response).classes.copy()

    def _encode(self, y: ColumnLike, weights: np.ndarray, prior: Prior, **_: object) -> Encoded:
        classes, codes, name = encode_labels(y, len(weights))
        seen = np.unique(codes[weights > 0])
        if len(seen) == 1:
            raise DataError("Only one class has a sample_weight above 0, but two are needed.")
        codes = np.searchsorted(seen, codes).clip(max=len(seen) - 1)
        labels = Labels(name, classes[seen], class_weights(weights, codes))
        places = codes[weights > 0]
        if len(seen) == 2:
            return [(BinaryResponse(**labels._asdict()), 2.0 * places - 1)]
        return [
            (ClassResponse.of(labels, place, places), np.where(places == place, 1.0, -1.0))
            for place in range(len(seen))
        ]
