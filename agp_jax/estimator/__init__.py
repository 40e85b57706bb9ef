"""The scikit-learn estimators, and loading them from a file."""

from agp_jax.estimator.base import ConvergenceWarning
from agp_jax.estimator.classifier import AGPClassifier
from agp_jax.estimator.count import AGPCountRegressor
from agp_jax.estimator.loading import load
from agp_jax.estimator.ordinal import AGPOrdinalClassifier
from agp_jax.estimator.regressor import AGPRegressor
from agp_jax.estimator.survival import AGPSurvival

__all__ = [
    "AGPClassifier",
    "AGPCountRegressor",
    "AGPOrdinalClassifier",
    "AGPRegressor",
    "AGPSurvival",
    "ConvergenceWarning",
    "load",
]
