"""From the arguments of `fit` to checked, encoded data, and from that to a model."""

import dataclasses
from typing import Any

import numpy as np

from agp_jax import tables
from agp_jax.estimator.devices import Devices
from agp_jax.estimator.settings import Settings, resolve_settings
from agp_jax.model import Model, build_model
from agp_jax.model.build import float32_prior
from agp_jax.model.prior_tables import component_count
from agp_jax.sampling.planning import check_memory
from agp_jax.tables.messages import counted, warn

# A row this light has no say, and its noise variance is still finite in float32.
_LEAST_WEIGHT = 1e-20


@dataclasses.dataclass(frozen=True, eq=False)
class Training:
    """The training data as NumPy arrays, and how to bring new data to the same scales."""

    encoder: tables.Encoder
    design: tables.Design
    response: tables.ResponseScale
    y: np.ndarray
    classes: np.ndarray | None
    predictor_weights: np.ndarray
    observation_weights: np.ndarray
    notes: tuple[str, ...]

    @property
    def binary(self) -> bool:
        return self.classes is not None

    def model(self, settings: Settings) -> Model:
        return build_model(
            self.design.x.T,
            self.y,
            settings.prior,
            likelihood=settings.likelihood,
            levels=self.encoder.levels,
            covariates=self.design.covariates.T,
            predictor_weights=self.predictor_weights,
            observation_weights=self.observation_weights,
            binary=self.binary,
            dtype=settings.dtype,
        )


def prepare(
    estimator: Any, X: Any, y: Any, sample_weight: Any, *, binary: bool, devices: Devices
) -> tuple[Settings, Training]:
    """Check everything that can be checked without compiling, the cheapest things first."""
    n_given, n_predictors = tables.table_shape(X)
    weights = tables.check_sample_weight(sample_weight, n_given)
    kept = weights > 0
    n_rows = int(kept.sum())
    if n_rows == 1:
        weighted = " of weight above 0" if n_given > 1 else ""
        raise tables.DataError(f"X has 1 sample{weighted}, but fitting needs at least 2.")
    settings = resolve_settings(estimator, n_rows, devices)
    check_memory(
        n_rows,
        n_predictors,
        _encoded_itemsize(X),
        settings.likelihood,
        settings.prior,
        settings.n_chains,
        settings.n_draws,
        binary,
        settings.dtype,
        devices.home,
    )

    response, encoded, classes = _encode_response(y, weights, binary)
    encoder, design = tables.fit_encoder(
        X if n_rows == n_given else tables.take_rows(X, kept),
        robust=settings.prior.robust_scaling,
        covariates=estimator.covariates,
        categorical=estimator.categorical,
    )
    predictor_weights = tables.check_predictor_weights(estimator.predictor_weights, encoder)
    notes = []
    if n_rows < n_given:
        notes.append(f"Left out {counted(n_given - n_rows, 'row')} of weight 0.")
    if response.is_constant:
        warn(f"The response {response.name!r} is constant, so there is nothing to explain.")
    relative = np.maximum(weights[kept] / weights.max(), _LEAST_WEIGHT)
    training = Training(
        encoder=encoder,
        design=design,
        response=response,
        y=encoded[kept],
        classes=classes,
        predictor_weights=predictor_weights / predictor_weights.max(),
        observation_weights=relative / relative.mean(),
        notes=tuple(notes),
    )
    return _pinned(settings, training), training


def _encoded_itemsize(X: Any) -> int:
    dtype = getattr(X, "dtype", None)
    return 4 if isinstance(dtype, np.dtype) and np.can_cast(dtype, np.float32) else 8


def _encode_response(
    y: Any, weights: np.ndarray, binary: bool
) -> tuple[tables.ResponseScale, np.ndarray, np.ndarray | None]:
    if not binary:
        return *tables.encode_response(y, len(weights), sample_weight=weights), None
    classes, signs, name = tables.encode_labels(y, len(weights))
    if np.ptp(signs[weights > 0]) == 0:
        raise tables.DataError("Only one class has a sample_weight above 0, but two are needed.")
    return tables.ResponseScale(name, 0.0, 1.0), signs, classes


def _pinned(settings: Settings, training: Training) -> Settings:
    """Write into the prior what follows from the data, so that a saved fit depends on no rule."""
    n_selectable = int(np.count_nonzero(training.predictor_weights))
    n_components = component_count(settings.prior, n_selectable)
    prior = dataclasses.replace(settings.prior, max_components=n_components)
    if settings.dtype == "float32":
        prior = float32_prior(prior, len(training.y))
    return dataclasses.replace(settings, prior=prior)
