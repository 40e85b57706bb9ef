"""One fit of our regressor to raw frames, described. It also runs on the first release."""

import warnings
from typing import Any

import numpy as np

import agp_jax
from benchmarks.frames import Split
from benchmarks.jobs import timed


def fit_frames(split: Split, seed: int, **options: Any) -> tuple[Any, dict[str, Any]]:
    """The estimator, and a record of its errors, its run and its time."""
    estimator = agp_jax.AGPRegressor(**{"random_state": seed, "progress": False} | options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", agp_jax.ConvergenceWarning)  # recorded below
        warnings.simplefilter("ignore", agp_jax.DataWarning)
        with timed() as clock:
            estimator.fit(split.X_train, split.y_train)
        predicted = estimator.predict(split.X_test)
        low, high = estimator.predict_interval(split.X_test).T
    y, posterior = split.y_test.to_numpy(), estimator.posterior_
    diagnostics = posterior.diagnostics()
    selected = np.flatnonzero(estimator.inclusion_probabilities_ > 0.5)
    return estimator, {
        "rmse": np.sqrt(np.mean((predicted - y) ** 2)),
        "coverage": np.mean((low <= y) & (y <= high)),
        "converged": diagnostics.converged,
        "problems": [sentence[:60] for sentence in diagnostics.problems],
        "ess": diagnostics.convergence.loc["log_marginal_likelihood", "ess_bulk"],
        "draws": posterior.run.n_kept,
        "selected": selected,
        "transform": getattr(estimator, "transform_", None),
        "seconds": clock.seconds,
        "cpu_seconds": clock.cpu_seconds,
        "compilations": clock.compilations,
    }
