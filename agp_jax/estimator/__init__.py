"""The scikit-learn estimators, and loading them from a file."""

from agp_jax.estimator.base import ConvergenceWarning
from agp_jax.estimator.classifier import AGPClassifier
from agp_jax.estimator.loading import load
from agp_jax.estimator.regressor import AGPRegressor

__all__ = ["AGPClassifier", "AGPRegressor", "ConvergenceWarning", "load"]
