"""The estimator of a binary outcome."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from agp_jax.estimator.base import AGPEstimator
from agp_jax.estimator.devices import running_on


class AGPClassifier(ClassifierMixin, AGPEstimator):
    """Sparse additive Gaussian process classification of two labels, by a probit link.

    It takes the arguments of `AGPRegressor` and has its attributes. A custom step given as
    `sampler` is run after `steps.latent_response()`, and `sample_weight` gives the precisions of
    the latent response.

    Attributes:
        classes_: The two labels, sorted. Effects are on the probit scale of the second.
    """

    _binary = True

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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
