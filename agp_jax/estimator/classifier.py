"""The estimator of a binary outcome."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from agp_jax.estimator.base import AGPEstimator
from agp_jax.fitting.devices import running_on
from agp_jax.fitting.training import Encoded
from agp_jax.posterior import Posterior
from agp_jax.posterior.outcomes import BinaryResponse
from agp_jax.storage.records import Settings, Snapshot
from agp_jax.tables import DataError, encode_labels


class AGPClassifier(ClassifierMixin, AGPEstimator):
    """Sparse additive Gaussian process classification of two labels, by a probit link.

    It takes the arguments of `AGPRegressor` and has its attributes. A custom step given as
    `sampler` is run after `steps.latent_response()`, and `sample_weight` gives the precisions of
    the latent response.

    Attributes:
        classes_: The two labels, sorted. Effects are on the probit scale of the second.
    """

    def predict_proba(self, X: Any) -> np.ndarray:
        """(m, 2) posterior probabilities of the labels, in the order of `classes_`."""
        check_is_fitted(self)
        with running_on(self.device):
            second = self.posterior_.predict_proba(self._checked(X))
        return np.column_stack([1 - second, second])

    def predict(self, X: Any) -> np.ndarray:
        """The more probable label."""
        chosen = self.predict_proba(X).argmax(axis=1)
        return self.classes_[chosen]

    def _encode(self, y: Any, weights: np.ndarray, settings: Settings) -> Encoded:
        classes, signs, name = encode_labels(y, len(weights))
        if np.ptp(signs[weights > 0]) == 0:
            raise DataError("Only one class has a sample_weight above 0, but two are needed.")
        return [(BinaryResponse(name, classes=classes), signs)]

    def _adopt(self, snapshot: Snapshot, posterior: Posterior) -> None:
        super()._adopt(snapshot, posterior)
        self.classes_ = snapshot.training.response.observed(np.array([-1, 1]))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
