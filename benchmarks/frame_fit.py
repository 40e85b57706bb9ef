"""One fit of our regressor to raw frames, described. It also runs on earlier releases."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import norm

import agp_jax
from benchmarks.frames import Split
from benchmarks.jobs import timed, warmly

BRIEF = {"n_warmup": 1, "n_draws": 8}
_OF_THE_OTHER = "rmse", "log_loss", "problems", "draws", "transform"

_shapes_fitted: set[tuple[int, int]] = set()


class Fitted(NamedTuple):
    estimator: Any
    record: dict[str, Any]
    predicted: np.ndarray
    sd: np.ndarray


def fit_frames(split: Split, seed: int, **options: Any) -> Fitted:
    """The record's time is that of a fit, its predictions, their intervals and the summary."""
    estimator = agp_jax.AGPRegressor(**{"random_state": seed, "progress": False} | options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", agp_jax.ConvergenceWarning)  # recorded below
        warnings.simplefilter("ignore", agp_jax.DataWarning)
        with timed() as clock:
            estimator.fit(split.X_train, split.y_train)
            predicted, sd = estimator.predict(split.X_test, return_std=True)
            low, high = estimator.predict_interval(split.X_test).T
            estimator.posterior_.summary()
    y, posterior = split.y_test.to_numpy(), estimator.posterior_
    diagnostics = posterior.diagnostics()
    record = {
        "n": len(split.X_train),
        "p": split.X_train.shape[1],
        "rmse": np.sqrt(np.mean((predicted - y) ** 2)),
        "coverage": np.mean((low <= y) & (y <= high)),
        "log_score": norm.logpdf(y, predicted, sd).mean(),
        "converged": diagnostics.converged,
        "problems": [sentence[:60] for sentence in diagnostics.problems],
        "draws": posterior.run.n_kept,
        "selected": np.flatnonzero(estimator.inclusion_probabilities_ > 0.5),
        "transform": getattr(estimator, "transform_", None),
        "seconds": clock.seconds,
        "cpu_seconds": clock.cpu_seconds,
    }
    return Fitted(estimator, record, predicted, sd)


def warm(fit: Callable[..., Fitted], split: Split, seed: int, **options: Any) -> Fitted:
    """A fit that waits for no program. A brief one goes first, to compile most of them cheaply."""
    if split.X_train.shape not in _shapes_fitted:
        fit(split, 0, **options | BRIEF)
        _shapes_fitted.add(split.X_train.shape)
    return warmly(lambda: fit(split, seed, **options))[0]


def difference(fit: Fitted, other: Fitted) -> dict[str, Any]:
    """How far another fit's answers are from those of `fit`."""
    chances = fit.estimator.inclusion_probabilities_, other.estimator.inclusion_probabilities_
    return {
        "predictions": np.sqrt(np.mean(((fit.predicted - other.predicted) / fit.sd) ** 2)),
        "inclusion": np.abs(np.subtract(*chances)).max(),
        "warns": bool(fit.record["problems"]),
        "other": {name: other.record[name] for name in _OF_THE_OTHER if name in other.record},
    }
