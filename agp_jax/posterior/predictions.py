"""The methods of `Posterior` that predict rows, and the fit that all its methods read."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np
import pandas as pd
from jax import Device
from numpy.typing import ArrayLike

from agp_jax.model.model import Model
from agp_jax.posterior.checks import cautions, residuals
from agp_jax.posterior.draws.conditioned import MOST_DRAWS
from agp_jax.posterior.draws.ensemble import default_draws
from agp_jax.posterior.draws.fit import Fit, Subset
from agp_jax.posterior.draws.last_stage import LastStage
from agp_jax.posterior.draws.specification import Specification
from agp_jax.posterior.mixture import Mixture, check_level
from agp_jax.posterior.outcomes import Response
from agp_jax.posterior.prediction import left_out, pointwise
from agp_jax.posterior.prediction.joint import joint_draws
from agp_jax.posterior.prediction.mean_outcome import response_outcome, row_intervals
from agp_jax.posterior.prediction.survival import brier_table
from agp_jax.posterior.traced.function import as_function
from agp_jax.runtime.device import chosen_device, on_device
from agp_jax.runtime.threads import blas_threads
from agp_jax.sampling.run import Run
from agp_jax.sampling.strategy import Strategy
from agp_jax.steps.base import check_count
from agp_jax.tables import Encoder
from agp_jax.tables.kinds import ColumnLike, Keywords, TableLike

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_ON_DEVICE = "model", "subset"


def on_its_device(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run in float64 on the fit's device, unless a calling estimator has been given another."""

    @functools.wraps(method)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        answers = cast(Predictions, args[0])
        model = answers._fit.model
        threads = blas_threads(model.n_rows, 1, model.n_predictors)
        with on_device(chosen_device() or answers._device), threads:
            return method(*args, **kwargs)

    return call


class Predictions:
    """The part of `Posterior` that holds the fit and predicts."""

    def __init__(
        self,
        model: Model,
        run: Run,
        encoder: Encoder,
        response: Response,
        *,
        notes: Iterable[str] = (),
        approximate: bool = False,
        device: Device | None = None,
        rows: pd.Index | None = None,
        max_draws: int | None = None,
        strategy: Strategy | None = None,
        subset: Subset | None = None,
        specification: Specification | None = None,
        last_stage: LastStage | None = None,
        n_left_out: int = 0,
        gaps: np.ndarray | None = None,
    ) -> None:
        self._device = device
        size = max_draws or (MOST_DRAWS if last_stage else default_draws(model.n_rows))
        rows = pd.RangeIndex(model.n_rows) if rows is None else rows
        self._fit = Fit(
            model,
            run,
            encoder,
            response,
            rows,
            tuple(notes),
            approximate,
            size,
            strategy,
            specification,
            subset,
            last_stage,
            n_left_out,
            gaps,
        )

    @property
    def model(self) -> Model:
        """The model that was sampled."""
        return self._fit.sampled.model

    @property
    def run(self) -> Run:
        """The raw draws of the chains, which for many rows ran on a subset."""
        return self._fit.run

    @property
    def _is_complete(self) -> bool:
        return self.run.complete

    @property
    def max_draws(self) -> int:
        """How many evenly spaced draws predictions average over. It can be set.

        The default is 4000/√n, kept within 40 to 400. Effects and shares of variance use a quarter
        of them, but at least 40.

        Probabilities and convergence use every draw. The others' draws are spread through all
        chains with no randomness, and a rare pair that falls outside them has strength 0. Above 512
        rows, shares and contrasts are measured at 512 fixed rows, and averages over a predictor use
        512 of its quantiles. Above 511, by default, the draws are the last stage's, which cost
        little: the default is then 4,000.
        """
        return self._fit.max_draws

    @max_draws.setter
    def max_draws(self, count: int) -> None:
        self._fit = dataclasses.replace(self._fit, max_draws=check_count("max_draws", count))
        self.__dict__ = {"_fit": self._fit, "_device": self._device}  # without the cached answers

    @on_its_device
    def predict(self, X: TableLike, *, return_std: bool = False) -> Any:
        """The posterior mean at each row, and on request the sd of a new, ordinary observation.

        On a log scale, that mean does not exist, and f is taken at its posterior median.

        The prediction is then exp(f + σ²/2), since any estimate of the posterior mean explodes far
        from the data. Doubt about f counts with σ² up to that of an ordinary training row, among
        which it varies as noise does. The sd is that of a log-normal with the same central 68%
        interval.
        """
        fit, response = self._fit, self._fit.response
        if not return_std:
            return pointwise.predictive(fit, X, response.mean, spread=response.is_curved)
        mean, sd = pointwise.predictive(
            fit, X, lambda each: np.stack([response.mean(each), response.sd(each)], axis=1)
        ).T
        return mean, sd

    @on_its_device
    def as_function(self, *, return_std: bool = False) -> Callable[[Any], Any]:
        """`predict` for one row of numbers (p,), as a pure function for `jit`, `vmap` and `grad`.

        It runs in JAX's precision at the call. It does not fill gaps, or serve counts or labels.
        """
        return as_function(self._fit, return_std)

    @on_its_device
    def predict_interval(
        self,
        X: TableLike,
        level: float = 0.95,
        *,
        noise: bool = True,
        sample_weight: ColumnLike | None = None,
        scale: str | None = None,
        time: float | None = None,
        at_least: Hashable = None,
    ) -> np.ndarray:
        """(m, 2) equal-tailed intervals for a new observation, or for its mean without `noise`.

        A new observation may be an outlier, about as often as training rows were. Its weight is
        its entry of `sample_weight`, or else the median of theirs.

        The bounds are quantiles of a mixture with one Student t for each draw. The chance of an
        outlier is w / (n + 20) if w training rows were, so a heavy tail widens intervals and one
        wrong value hardly does.

        For labels they are on the probit scale. `scale="response"`, without `noise`, bounds a row's
        risk instead. `time` and `at_least` are as for `contrast`.
        """
        check_level(level)
        if (outcome := response_outcome(self._fit, scale, time, at_least)) and outcome.is_chance:
            if noise:
                raise ValueError(f"For an interval of {outcome.name}, pass noise=False.")
            bounds = functools.partial(row_intervals, outcome, level=level)
            return pointwise.predictive(self._fit, X, bounds, noise=False)
        multiples = None
        if sample_weight is not None:
            weights = np.asarray(sample_weight, float)
            if weights.shape not in ((), (len(X),)):
                raise ValueError(f"sample_weight needs one value for each of the {len(X)} rows.")
            multiples = self._fit.known_noise.of_weights(np.broadcast_to(weights, len(X)))
        return pointwise.interval(self._fit, X, level, noise, multiples)

    @on_its_device
    def predict_proba(self, X: TableLike) -> np.ndarray:
        """(m,) the probability of the positive class of a binary outcome."""
        return pointwise.predictive(self._fit, X, self._fit.response.probability)

    @on_its_device
    def _tabulate(
        self, X: TableLike, columns: Callable[[Mixture, float], pd.DataFrame], level: float
    ) -> pd.DataFrame:
        """One of the response's own tables of predictions."""
        check_level(level)
        tables = [columns(mixture, level) for mixture in pointwise.mixtures(self._fit, X)]
        return pd.concat(tables, ignore_index=True)

    @on_its_device
    def sample(
        self, X: TableLike, size: int = 100, *, noise: bool = False, seed: int = 0
    ) -> np.ndarray:
        """(size, m) joint draws of the mean response at up to 4,096 rows.

        With `noise` they are of new, ordinary observations: none is an outlier.
        """
        return joint_draws(self._fit, X, check_count("size", size), noise, seed)

    @on_its_device
    def leave_one_out(self, level: float = 0.95) -> pd.DataFrame:
        """Each training row predicted from the others: observed, predicted, lower, upper.

        The structures were still learnt from all rows, so this is optimistic, above all with many
        predictors. A binary outcome gives observed and probability.
        """
        check_level(level)
        return left_out.leave_one_out(self._fit, level)

    @on_its_device
    def brier_score(
        self,
        X: TableLike = None,
        y: ColumnLike = None,
        event: ColumnLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """The mean squared error of a survival fit's chances of no event by each time.

        Censored rows are allowed for by weights from the scored rows' own Kaplan-Meier curve.

        Args:
            X: Held-out rows. Without them it is leave-one-out, which is optimistic.
            y: Their times, or scikit-survival's structured array of events and times.
            event: With plain times: true where the event was seen.
            times: By default, the quartiles of the times of the events.

        Returns:
            Columns time, brier, without_predictors (the score of one curve for all), and rows,
            which says whether they were left out.
        """
        return brier_table(self._fit, X, y, event, times)

    @on_its_device
    def outliers(self, threshold: float = 0.5) -> pd.DataFrame:
        """Rows that are outliers with a probability above `threshold`, the most probable first.

        The columns are row, probability, observed, and expected (leave-one-out). A row goes
        by its label in the frame, its line in the file, or its position in the array.
        """
        return residuals.outlier_table(self._fit, threshold)

    @on_its_device
    def _cautions(self) -> list[str]:
        """What in the data the user should look at."""
        return cautions.cautions(self._fit)

    def __repr__(self) -> str:
        fit = self._fit
        return f"<Posterior of {fit.response.name!r}: {fit.run.n_chains} × {fit.run.n_kept} draws>"

    def __getstate__(self) -> dict[str, Any]:
        # A JAX array unpickled outside 64-bit mode is cut to float32. A NumPy array is not.
        state = {field.name: getattr(self._fit, field.name) for field in dataclasses.fields(Fit)}
        return state | jax.tree.map(np.asarray, {name: state[name] for name in _ON_DEVICE})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._device = None  # a device belongs to a process
        with on_device(None):
            model, subset = (state.get(name) for name in _ON_DEVICE)
            subset = subset and subset._replace(model=jax.device_put(subset.model))
            placed: Keywords = {"model": jax.device_put(model), "subset": subset}
            self._fit = Fit(**state | placed)
