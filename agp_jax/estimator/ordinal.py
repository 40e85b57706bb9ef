"""The estimator of ordered classes."""

import dataclasses
from typing import Any

import numpy as np
from sklearn.utils import Tags

from agp_jax.estimator.callers import as_documented, find_caller, needs_converting
from agp_jax.estimator.classifier import LabelEstimator
from agp_jax.fitting.training import Encoded
from agp_jax.model import Prior
from agp_jax.posterior.outcomes import OrdinalResponse
from agp_jax.tables import DataError
from agp_jax.tables.kinds import ColumnLike, TableLike
from agp_jax.tables.messages import warn
from agp_jax.tables.outcomes import read_ranks
from agp_jax.tables.weights import class_weights

# These hand the estimator each label's place in sorted order, in place of the label.
_RENUMBERING = (
    "sklearn.ensemble.",
    "sklearn.calibration.",
    "sklearn.model_selection._validation._fit_and_predict",
)
_SORTING = (*_RENUMBERING, "sklearn.inspection._plot.")
_SCORER = "sklearn.metrics._scorer._cached_call"
_USE_SORTED_LABELS = (
    "scikit-learn takes the classes to be in sorted order, but they are not, and a wrapper stands "
    "in the way of sorting them. Use labels that sort in their own order, such as 0, 1, 2 or "
    "'1 mild', '2 moderate', '3 severe'."
)


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class AGPOrdinalClassifier(LabelEstimator):
    """Sparse additive Gaussian process classification of ordered classes, by a probit link.

    It takes the arguments and the weights of `AGPClassifier`, and learns the cut points.

    Args:
        order: The classes from lowest to highest. None takes the order of an ordered
            categorical or of numbers. Text is never put in the order of the alphabet.

    Attributes:
        classes_: The classes that were seen, from lowest to highest. scikit-learn's scorers and
            wrappers, which assume sorted classes, get them and their probabilities sorted.
    """

    order: Any = None

    def _encode(self, y: ColumnLike, weights: np.ndarray, prior: Prior, **_: object) -> Encoded:
        kept = weights > 0
        classes, ranks, name = read_ranks(y, kept, self._order_for(y))
        by_class = class_weights(weights, ranks)
        response = OrdinalResponse(name, classes=classes, class_weights=by_class, ranks=ranks[kept])
        return [(response, response.first_latent())]

    def _order_for(self, y: Any) -> Any:
        """`order`, in the numbers that a wrapper has put in place of the labels if one has."""
        is_numbered = isinstance(y, np.ndarray) and y.dtype.kind in "iu"
        if not is_numbered or (tool := find_caller(self, *_RENUMBERING)) is None:
            return self.order
        if np.ndim(self.order) == 1 and list(self.order) != sorted(self.order) and tool.is_wrapped:
            raise DataError(_USE_SORTED_LABELS)
        if self.order is None and y.min() == 0:
            warn(
                "scikit-learn may have numbered the classes in sorted order, which is then taken "
                "for their own. Give AGPOrdinalClassifier(order=...), which survives that."
            )
        if np.ndim(self.order) != 1 or set(y.ravel().tolist()) <= set(order := list(self.order)):
            return self.order
        if order == sorted(order):
            return None
        if y.max() != len(order) - 1:
            raise DataError(
                f"scikit-learn has numbered the classes from 0 to {y.max()}, and order lists "
                f"{len(order)}, so they cannot be matched. List only classes that are in y, and "
                "let every fold hold each."
            )
        return [sorted(order).index(label) for label in order]

    def predict(self, X: TableLike) -> np.ndarray:
        """The most probable label."""
        with as_documented():
            return super().predict(X)

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """(m, classes) posterior probabilities of the labels, in the order of `classes_`."""
        chances, by_label = super().predict_proba(X), np.argsort(self._response.classes)
        scorer = find_caller(self, _SCORER)
        if scorer is None or scorer.is_direct or (np.diff(by_label) > 0).all():
            return chances
        if scorer.frame.f_locals.get("response_method") != "predict_proba":
            return chances  # the wrapper makes its own use of them
        received = scorer.ask_again(lambda names: names["estimator"].predict_proba(*names["args"]))
        if not needs_converting(received, chances, chances[:, by_label], _USE_SORTED_LABELS):
            return chances
        # Of two columns, a scorer takes the one that the wrapper's own `classes_` points to.
        seen = list(scorer.frame.f_locals["estimator"].classes_)
        if len(seen) == 2 and seen != sorted(seen):
            raise ValueError(_USE_SORTED_LABELS)
        return chances[:, by_label]

    def _shown(self) -> np.ndarray:
        if scorer := find_caller(self, _SCORER):
            sorts = scorer.is_direct  # otherwise `predict_proba` finds out what arrives
        else:
            sorts = (tool := find_caller(self, *_SORTING)) is not None and not tool.is_wrapped
        return np.argsort(self._response.classes) if sorts else super()._shown()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # on scikit-learn's blobs, which have no order
        return tags
