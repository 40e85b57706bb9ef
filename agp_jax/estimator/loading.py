"""From a saved file to a fitted estimator."""

import os
from typing import Any

import numpy as np

from agp_jax.estimator.classifier import AGPClassifier
from agp_jax.estimator.regressor import AGPRegressor
from agp_jax.estimator.saving import Snapshot, read_snapshot
from agp_jax.posterior.storage import FilePath


def load(path: FilePath, *, device: Any = None) -> AGPRegressor | AGPClassifier:
    """The estimator that `save` or a checkpoint wrote. Loading runs no code from the file.

    Its arguments are those of the fit with every default resolved. A custom step is not saved:
    to draw more with one, first give it again with `set_params(sampler=step)`.
    """
    snapshot = read_snapshot(path)
    if snapshot.run.n_kept == 0:
        raise ValueError(
            f"{os.fspath(path)} is a checkpoint from warm-up, and holds no draws yet. "
            "Run the same fit again to finish it."
        )
    kind = AGPClassifier if snapshot.training.binary else AGPRegressor
    estimator = kind(device=device, **_arguments(snapshot))
    estimator._restore(snapshot)
    return estimator


def _arguments(snapshot: Snapshot) -> dict[str, Any]:
    settings, training, run, _ = snapshot
    encoder, weights = training.encoder, training.predictor_weights

    def columns(positions: list[int]) -> list[Any] | None:
        return [encoder.names[j] if encoder.has_names else j for j in positions] or None

    return {
        "prior": settings.prior,
        "sampler": settings.sampler,
        "n_chains": settings.n_chains,
        "n_warmup": settings.n_warmup,
        "n_draws": run.n_draws,
        "thin": settings.thin,
        "init": settings.init,
        "covariates": columns([covariate.position for covariate in encoder.covariates]),
        "categorical": columns(sorted(encoder.categories)),
        "predictor_weights": None if np.array_equal(weights, encoder.selectable) else weights,
        "rank": settings.rank,
        "dtype": settings.dtype,
        "batch_size": settings.likelihood.batch_size,
        "random_state": settings.seed,
    }
