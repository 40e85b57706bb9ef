"""What the regressor and the classifier share."""

import copy
import dataclasses
import functools
from typing import Any, ClassVar, Self

import numpy as np
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from agp_jax import sampling
from agp_jax.estimator.checkpoint import checkpoint_path, checkpointing, earlier_run
from agp_jax.estimator.devices import find_devices, from_addresses, running_on, to_addresses
from agp_jax.estimator.fingerprint import fingerprint
from agp_jax.estimator.saving import Snapshot, check_savable, write_snapshot
from agp_jax.estimator.settings import step_for
from agp_jax.estimator.training import prepare
from agp_jax.model import Model, Prior
from agp_jax.posterior import Posterior
from agp_jax.posterior.storage import FilePath
from agp_jax.sampling.planning import check_memory, most_draws
from agp_jax.steps import Step
from agp_jax.tables import DataError, Encoder, table_shape
from agp_jax.tables.messages import warn


class ConvergenceWarning(exceptions.ConvergenceWarning):
    """The fit is not yet to be trusted. The message says why, and what to do."""


class AGPEstimator(BaseEstimator):
    """The arguments, fitting and saving of both estimators. See `AGPRegressor`."""

    _binary: ClassVar[bool]

    def __init__(
        self,
        *,
        prior: str | Prior = "default",
        sampler: str | Step = "default",
        max_components: int | None = None,
        n_chains: int = 4,
        n_warmup: int | None = None,
        n_draws: int | None = None,
        thin: int = 1,
        init: str = "auto",
        covariates: Any = None,
        categorical: Any = None,
        predictor_weights: Any = None,
        rank: int | str | None = "auto",
        dtype: Any = "float64",
        device: Any = None,
        batch_size: int | None = None,
        checkpoint: FilePath | None = None,
        random_state: int | np.random.RandomState | None = 0,
        progress: bool = True,
    ) -> None:
        self.prior = prior
        self.sampler = sampler
        self.max_components = max_components
        self.n_chains = n_chains
        self.n_warmup = n_warmup
        self.n_draws = n_draws
        self.thin = thin
        self.init = init
        self.covariates = covariates
        self.categorical = categorical
        self.predictor_weights = predictor_weights
        self.rank = rank
        self.dtype = dtype
        self.device = device
        self.batch_size = batch_size
        self.checkpoint = checkpoint
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sample the posterior. After Ctrl-C, the draws so far make the fit.

        Args:
            X: An array or a frame of numbers, categories, text and dates. It may have gaps.
            y: The response, with no gaps.
            sample_weight: Relative precisions: a row of twice the weight has half the noise
                variance. Rows of weight 0 are left out.
        """
        with running_on(self.device) as devices:
            settings, training = prepare(
                self, X, y, sample_weight, binary=self._binary, devices=devices
            )
            step = step_for(settings, self.sampler, self._binary)
            path = checkpoint_path(self.checkpoint, training, devices)
            digests = fingerprint(training, self.sampler)
            unseeded = not isinstance(self.random_state, int | np.integer)
            earlier = earlier_run(path, settings, digests, devices, any_seed=unseeded)
            if earlier is None:
                draw = functools.partial(
                    sampling.sample,
                    n_chains=settings.n_chains,
                    n_warmup=settings.n_warmup,
                    n_draws=settings.n_draws,
                    thin=settings.thin,
                    seed=settings.seed,
                    init=settings.init,
                )
            else:
                settings = dataclasses.replace(settings, seed=earlier.seed)
                draw = functools.partial(sampling.resume, earlier)
            snapshot_of = functools.partial(Snapshot, settings, training, fingerprint=digests)
            model = training.model(settings)
            most = most_draws(self.sampler, self.n_draws, model.n_rows)
            with checkpointing(path, snapshot_of, devices) as save:
                options: dict[str, Any] = {
                    "devices": devices.shards,
                    "progress": self.progress,
                    "on_chunk": save,
                }
                run = draw(model, step, **options)
                posterior = _posterior(snapshot_of(run), model)
                while run.complete and run.n_draws < most and not _converged(posterior):
                    run = sampling.resume(run, model, step, n_more=settings.n_draws, **options)
                    posterior = _posterior(snapshot_of(run), model)
            self._adopt(snapshot_of(run), posterior)
            self._warn_of_problems()
        return self

    def sample_more(self, n_draws: int) -> Self:
        """Add `n_draws` draws to each chain, exactly as if `fit` had been asked for them.

        A run that was interrupted is finished first, so `sample_more(0)` just finishes it.
        """
        check_is_fitted(self)
        if not isinstance(n_draws, int | np.integer) or n_draws < 0:
            raise ValueError(f"n_draws must be a whole number of at least 0, not {n_draws!r}.")
        settings, training, run, digests = self._snapshot
        model = self.posterior_.model
        snapshot_of = functools.partial(Snapshot, settings, training, fingerprint=digests)
        with running_on(self.device) as devices:
            step = step_for(settings, self.sampler, self._binary)
            path = checkpoint_path(self.checkpoint, training, devices)
            earlier_run(path, settings, digests, devices)  # never write over another fit
            check_memory(
                model.n_rows,
                0,  # the predictors are in memory already
                0,
                settings.likelihood,
                settings.prior,
                settings.n_chains,
                run.n_draws + int(n_draws),
                self._binary,
                settings.dtype,
                devices.home,
            )
            with checkpointing(path, snapshot_of, devices) as save:
                run = sampling.resume(
                    run,
                    model,
                    step,
                    n_more=n_draws,
                    devices=devices.shards,
                    progress=self.progress,
                    on_chunk=save,
                )
            snapshot = snapshot_of(run)
            self._adopt(snapshot, _posterior(snapshot, model))
            self._warn_of_problems()
        return self

    def save(self, path: FilePath) -> None:
        """Write the fit, training data included, to one file that `agp_jax.load` reads."""
        check_is_fitted(self)
        check_savable(self._snapshot.training)
        if find_devices(self.device).writes_files:
            write_snapshot(path, self._snapshot)

    @property
    def feature_importances_(self) -> np.ndarray:
        """The inclusion probabilities, under the name that `SelectFromModel` looks for."""
        check_is_fitted(self)
        return self.inclusion_probabilities_

    def _adopt(self, snapshot: Snapshot, posterior: Posterior) -> None:
        """Become a fit. All that can fail comes first, so that a failure leaves the old one."""
        training, encoder = snapshot.training, snapshot.training.encoder
        self.inclusion_probabilities_ = np.array(posterior.inclusion_probabilities)
        self._snapshot, self.posterior_ = snapshot, posterior
        self.n_features_in_ = len(encoder.names)
        self.__dict__.pop("feature_names_in_", None)
        if encoder.has_names:
            self.feature_names_in_ = np.array(encoder.names, dtype=object)
        if training.classes is not None:
            self.classes_ = training.classes

    def _restore(self, snapshot: Snapshot) -> None:
        with running_on(self.device):
            model = snapshot.training.model(snapshot.settings)
            self._adopt(snapshot, _posterior(snapshot, model))

    def _checked(self, X: Any) -> Any:
        """X, unless it has the wrong width: scikit-learn wants that error to name the estimator."""
        width = table_shape(X)[1]
        named = hasattr(X, "columns") and hasattr(self, "feature_names_in_")
        if width != self.n_features_in_ and not named:  # names make a better message
            raise DataError(
                f"X has {width} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return X

    def _warn_of_problems(self) -> None:
        if problems := self.posterior_.diagnostics().problems:
            warn(" ".join(problems), ConvergenceWarning)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        return tags

    def __sklearn_clone__(self) -> Self:
        # Devices cannot be copied, and need not be.
        stand_in = object.__new__(type(self))
        stand_in.__dict__.update(self.__dict__, device=None)
        clone = BaseEstimator.__sklearn_clone__(stand_in)
        clone.device = copy.copy(self.device) if isinstance(self.device, list) else self.device
        return clone

    def __getstate__(self) -> dict[str, Any]:
        # JAX arrays stay out: unpickled outside 64-bit mode, they would silently be truncated.
        state = dict(super().__getstate__())
        state.pop("posterior_", None)
        return state | {"device": to_addresses(self.device)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        try:
            self.device = from_addresses(self.device)
            if "_snapshot" in state:
                find_devices(self.device)
        except ValueError as error:
            warn(f"{error} JAX's default device is used instead.", RuntimeWarning)
            self.device = None
        if "_snapshot" in state:
            self._restore(self._snapshot)


def encoder_of(estimator: AGPEstimator) -> Encoder:
    """How a fit reads its columns, so that a file of new rows can be read alike."""
    return estimator._snapshot.training.encoder


def _posterior(snapshot: Snapshot, model: Model) -> Posterior:
    training = snapshot.training
    return Posterior(
        model,
        snapshot.run,
        training.encoder,
        training.response,
        classes=training.classes,
        notes=(*training.encoder.notes, *training.notes),
        approximate=snapshot.settings.sampler == "paper",
    )


def _converged(posterior: Posterior) -> bool:
    return posterior.diagnostics().converged
