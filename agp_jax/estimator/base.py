"""The base class of the estimators: their shared arguments, and fitting, saving and pickling.

`fit` checks and encodes the data with `fitting.training.prepare`, samples with `fitting.runs.fit`,
and keeps the result as `posterior_`. A subclass encodes its own kind of response in `_encode`.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from agp_jax.estimator.held_out import tested
from agp_jax.fitting import runs
from agp_jax.fitting.devices import (
    DeviceLike,
    Devices,
    find_devices,
    from_addresses,
    running_on,
    to_addresses,
)
from agp_jax.fitting.results import Fitted, answers_of, restored
from agp_jax.fitting.settings import UserArguments, for_this_machine
from agp_jax.fitting.training import Encode, Encoded, prepare
from agp_jax.model import Prior
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.prediction.pointwise import predictive
from agp_jax.posterior.selection.inclusion import probabilities
from agp_jax.steps import Step
from agp_jax.storage.archive import FilePath
from agp_jax.storage.records import Settings, Snapshot, Training
from agp_jax.storage.snapshot import check_savable, write_snapshots
from agp_jax.tables import DataError, check_row_order, table_shape
from agp_jax.tables.kinds import ByColumn, ColumnLike, Names, TableLike
from agp_jax.tables.messages import warn


class ConvergenceWarning(exceptions.ConvergenceWarning):
    """The fit is not yet to be trusted. The message says why, and what to do."""


# As a dataclass, so that a subclass can add an argument without repeating the others.
@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class AGPEstimator(BaseEstimator):
    """The arguments, fitting and saving of every estimator. See `AGPRegressor`."""

    prior: str | Prior = "default"
    sampler: str | Step = "default"
    max_components: int | None = None
    n_chains: int | str = 4
    n_warmup: int | None = None
    n_draws: int | None = None
    thin: int = 1
    init: str = "auto"
    covariates: Names = None
    categorical: Names = None
    predictor_weights: ByColumn | ArrayLike | None = None
    rank: int | str | None = "auto"
    dtype: DTypeLike = "float64"
    device: DeviceLike = None
    batch_size: int | None = None
    checkpoint: FilePath | None = None
    random_state: int | np.random.RandomState | None = 0
    progress: bool = True
    max_time: float | None = None
    random_intercepts: Names = None
    repeated_rows: str = "auto"
    reference: ByColumn | None = None
    always: Names = None

    def fit(self, X: TableLike, y: ColumnLike, sample_weight: ColumnLike | None = None) -> Self:
        """Sample the posterior. See `AGPRegressor.fit`."""
        return self._fit(X, y, sample_weight)

    def _fit(
        self,
        X: TableLike,
        y: ColumnLike,
        sample_weight: ColumnLike | None,
        **per_row: Any,
    ) -> Self:
        check_row_order(X, y=y, sample_weight=sample_weight, **per_row)
        with running_on(self.device) as devices:
            encode = functools.partial(self._encode, y, **per_row)
            arguments = self._arguments()
            settings, options = self._prepare(arguments, X, encode, sample_weight, devices)
            self._adopt(runs.fit(settings, options, arguments, devices))
            self._warn_of_problems()
            self._warn_of_data()
        return self

    def sample_more(self, n_draws: int) -> Self:
        """Add `n_draws` draws to each chain, exactly as if `fit` had been asked for them.

        A run that was interrupted is finished first, so `sample_more(0)` just finishes it.
        """
        check_is_fitted(self)
        if not isinstance(n_draws, int | np.integer) or n_draws < 0:
            raise ValueError(f"n_draws must be a whole number of at least 0, not {n_draws!r}.")
        with running_on(self.device) as devices:
            self._adopt(runs.extend(self._current(), int(n_draws), self._arguments(), devices))
            self._warn_of_problems()
        return self

    def save(self, path: FilePath) -> None:
        """Write the fit, training data included, to one file that `agp_jax.load` reads."""
        check_savable(self._snapshot.training)
        if find_devices(self.device).writes_files:
            write_snapshots(path, [each.snapshot for each in self._current()])

    def report(self, path: FilePath, *, test: tuple[TableLike, ...] | None = None) -> None:
        """Write one HTML page for a reader without Python. See `Posterior.report`.

        Args:
            path: The file.
            test: Held-out rows `(X, y)`, on which the page scores the predictions. A third entry
                gives their `event`, `exposure` or `censored`, as for `fit`.
        """
        from agp_jax.posterior.report import write_report  # matplotlib is slow to load

        check_is_fitted(self)
        if find_devices(self.device).writes_files:
            with running_on(self.device):
                write_report(self.posterior_, path, None if test is None else tested(self, test))

    @property
    def feature_importances_(self) -> np.ndarray:
        """(p,) a score for `RFE` and `SelectFromModel`, which ranks predictors that would tie.

        It is the inclusion probability, so a threshold from 0.5 to 0.95 selects by that. But a sure
        predictor scores between 1 and 2 by its `posterior_.importance()`, and one that acts only
        through the dense terms between 0 and 0.5. Of several classes, or of a column and its
        being blank, the highest counts.
        """
        check_is_fitted(self)
        tables = (each.posterior.importance() for each in self._fits)
        sizes = np.max([table["importance"].sort_index() for table in tables], axis=0)
        chances = np.max([probabilities(each.posterior._fit) for each in self._fits], axis=0)
        shares, p = sizes / (sizes + self._response.scale), self.n_features_in_
        scores = np.where(chances >= 0.95, 1 + shares, np.maximum(chances, shares / 2))
        np.maximum.at(scores, list(self._snapshot.training.encoder.blanks), scores[p:].copy())
        return scores[:p]

    @property
    def _snapshot(self) -> Snapshot:
        """The fit, or that of the first class. Before `fit`, it raises `NotFittedError`."""
        check_is_fitted(self)
        return self._fits[0].snapshot

    @property
    def _response(self) -> Any:
        return self._snapshot.training.response

    def _arguments(self) -> UserArguments:
        return UserArguments(
            **{each.name: getattr(self, each.name) for each in dataclasses.fields(UserArguments)}
        )

    def _prepare(
        self,
        arguments: UserArguments,
        X: TableLike,
        encode: Encode,
        sample_weight: ColumnLike | None,
        devices: Devices,
    ) -> tuple[Settings, list[Training]]:
        return prepare(arguments, X, encode, sample_weight, devices)

    def _answer(self, X: TableLike, answer: Callable[[Mixture], np.ndarray]) -> np.ndarray:
        """A function of the latent response's predictive distribution, for each row."""
        with running_on(self.device):
            return predictive(self.posterior_._fit, self._checked(X), answer)

    def _current(self) -> list[Fitted]:
        """The fits, with what the user has set on their posteriors since."""
        return [Fitted(s._replace(max_draws=p.max_draws), p) for s, p in self._fits]

    def _encode(
        self, y: ColumnLike, weights: np.ndarray, prior: Prior, **per_row: ColumnLike | None
    ) -> Encoded:
        """Check and encode the response, as `fitting.training.Encode` describes."""
        raise NotImplementedError

    def _adopt(self, fits: list[Fitted]) -> None:
        """Set the fitted attributes. What can fail comes first, so a failure keeps the old fit."""
        encoder, posterior = fits[0].snapshot.training.encoder, answers_of(fits)
        self.inclusion_probabilities_ = np.array(posterior.inclusion_probabilities)
        self._fits, self.posterior_ = fits, posterior
        self.n_features_in_ = len(encoder.given_names)
        self.__dict__.pop("feature_names_in_", None)
        if encoder.has_names:
            self.feature_names_in_ = np.array(encoder.given_names, dtype=object)

    def _restore(self, *snapshots: Snapshot) -> None:
        with running_on(self.device) as devices:
            self._adopt(
                [restored(for_this_machine(s, self.batch_size, devices)) for s in snapshots]
            )

    def _checked(self, X: TableLike) -> TableLike:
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
        try:
            problems = self.posterior_.diagnostics().problems
        except Exception as error:  # the draws are worth more than their checks
            problems = (f"The run could not be checked: {error!r}.",)
        if problems:
            warn(" ".join(problems), ConvergenceWarning)

    def _warn_of_data(self) -> None:
        try:
            cautions = self.posterior_._cautions()
        except Exception as error:
            cautions = [f"The data could not be checked for outliers and leaks: {error!r}."]
        for sentence in cautions:
            warn(sentence)

    def __sklearn_tags__(self) -> Tags:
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
        if state.pop("posterior_", None) is not None:
            del state["_fits"]
            state["_snapshot"], *state["_classes_after"] = (f.snapshot for f in self._current())
        return state | {"device": to_addresses(self.device)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        snapshots = [state.pop("_snapshot", None), *state.pop("_classes_after", ())]
        super().__setstate__(state)
        try:
            self.device = from_addresses(self.device)
            if snapshots[0]:
                find_devices(self.device)
        except ValueError as error:
            warn(f"{error} JAX's default device is used instead.", RuntimeWarning)
            self.device = None
        if snapshots[0]:
            self._restore(*snapshots)
