"""The estimator of ordered classes."""

import dataclasses
from typing import Any

import numpy as np

from agp_jax.estimator.classifier import LabelEstimator
from agp_jax.fitting.training import Encoded
from agp_jax.model import Prior
from agp_jax.posterior.outcomes import OrdinalResponse
from agp_jax.tables.outcomes import read_ranks
from agp_jax.tables.weights import class_weights


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class AGPOrdinalClassifier(LabelEstimator):
    """Sparse additive Gaussian process classification of ordered classes, by a probit link.

    It takes the arguments and the weights of `AGPClassifier`, and learns the cut points.

    Args:
        order: The classes from lowest to highest. None takes the order of an ordered
            categorical or of numbers. Text is never put in the order of the alphabet.

    Attributes:
        classes_: The classes that were seen, from lowest to highest.
    """

    order: Any = None

    def _encode(self, y: Any, weights: np.ndarray, prior: Prior, **_: Any) -> Encoded:
        kept = weights > 0
        classes, ranks, name = read_ranks(y, kept, self.order)
        by_class = class_weights(weights, ranks)
        response = OrdinalResponse(name, classes=classes, class_weights=by_class, ranks=ranks[kept])
        return [(response, response.first_latent())]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # on scikit-learn's blobs, which have no order
        return tags
