"""Rebuild a fitted estimator, with its arguments, from a saved file."""

from typing import Any

import numpy as np

from agp_jax.estimator.base import AGPEstimator
from agp_jax.estimator.classifier import AGPClassifier
from agp_jax.estimator.count import AGPCountRegressor
from agp_jax.estimator.ordinal import AGPOrdinalClassifier
from agp_jax.estimator.regressor import AGPRegressor
from agp_jax.estimator.survival import AGPSurvival
from agp_jax.fitting.devices import DeviceLike
from agp_jax.fitting.results import read_finished
from agp_jax.storage.archive import FilePath
from agp_jax.storage.records import Snapshot
from agp_jax.tables.kinds import Keywords
from agp_jax.tables.names import DefaultNames

_ESTIMATORS: dict[str, type[AGPEstimator]] = {
    "continuous": AGPRegressor,
    "censored": AGPRegressor,
    "zeros": AGPRegressor,
    "survival": AGPSurvival,
    "count": AGPCountRegressor,
    "binary": AGPClassifier,
    "class": AGPClassifier,
    "ordinal": AGPOrdinalClassifier,
}


def load(path: FilePath, *, device: DeviceLike = None) -> Any:
    """The estimator that `save` or a checkpoint wrote. Loading runs no code from the file.

    Its arguments are those of the fit with every default resolved. A custom step is not saved:
    to draw more with one, first give it again with `set_params(sampler=step)`.
    """
    snapshot, *others = read_finished(path)
    response, encoder = snapshot.training.response, snapshot.training.encoder
    estimator = _ESTIMATORS[response.kind](device=device, **_arguments(snapshot))
    if "transform" in estimator.get_params() and response.kind != "zeros":
        estimator.set_params(transform=response.transform)
    estimator._restore(snapshot, *others)
    if "order" in estimator.get_params():
        estimator.set_params(order=list(estimator.classes_))
    if (j := encoder.exposure) is not None:
        estimator.set_params(exposure=encoder.names[j] if encoder.has_names else j)
    return estimator


def _arguments(snapshot: Snapshot) -> Keywords:
    settings, training, run, *_ = snapshot
    encoder, p = training.encoder, len(training.encoder.given_names)
    weights = training.predictor_weights[:p]

    def columns(positions: list[int]) -> list[int | str] | None:
        return [
            j if isinstance(encoder.given_names, DefaultNames) else encoder.names[j]
            for j in positions
        ] or None

    referenced = columns(list(encoder.references)) or []
    return {
        "prior": training.specification.prior,
        "sampler": settings.sampler,
        "n_chains": settings.n_chains,
        "n_warmup": settings.strategy.n_warmup,
        "n_draws": run.n_draws,
        "thin": settings.thin,
        "init": settings.strategy.init,
        "covariates": columns([covariate.position for covariate in encoder.covariates]),
        "always": columns(list(encoder.always)),
        "categorical": columns(sorted(j for j in encoder.categories if j < p)),
        "random_intercepts": columns(sorted(encoder.groups)),
        "predictor_weights": None if np.array_equal(weights, encoder.selectable[:p]) else weights,
        "rank": "auto" if settings.strategy.sampled_rows else settings.strategy.rank,
        "dtype": settings.dtype,
        "random_state": settings.seed,
        "repeated_rows": settings.repeated_rows,
        "reference": dict(zip(referenced, encoder.references.values(), strict=True)) or None,
    }
