"""The estimator of a numeric response."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from agp_jax.estimator.base import AGPEstimator
from agp_jax.fitting.devices import running_on
from agp_jax.fitting.results import Fitted
from agp_jax.fitting.training import Encoded
from agp_jax.fitting.transform import allowed_transforms
from agp_jax.model import Prior
from agp_jax.posterior.outcomes import CensoredResponse, ContinuousResponse, ZerosResponse
from agp_jax.posterior.outcomes.transforms import TRANSFORMS
from agp_jax.posterior.outcomes.zeros import has_many_zeros
from agp_jax.tables import DataError, check_row_order, check_sample_weight, table_shape
from agp_jax.tables.kinds import ColumnLike, Keywords, TableLike
from agp_jax.tables.outcomes import read_sides
from agp_jax.tables.response import read_numbers, standardise


class _NotAMethod:
    """Hides the argument `transform`, as scikit-learn takes that attribute for a transformer's."""

    def __get__(self, estimator: object, owner: type | None = None) -> str:
        if estimator is None:
            return "auto"
        raise AttributeError("Read the argument with get_params(), and the choice as transform_.")

    def __set__(self, estimator: "AGPRegressor", value: str | None) -> None:
        estimator._transform = value


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class AGPRegressor(RegressorMixin, AGPEstimator):
    """Sparse additive Gaussian process regression, fitted by MCMC.

    Args:
        prior: "default", "paper" or a `Prior`.
        sampler: "default", "dmtm", "paper" or any step. Ours are added to a step for the dense
            terms, the noise and whatever else the model has and the step does not move.
        max_components: The number of components k, in place of the prior's.
        n_chains: Independent chains. "auto" chooses by the device.
        n_warmup: Iterations to discard in each chain. None chooses by the number of rows.
        n_draws: Draws to keep in each chain. With None, the default sampler goes on until it
            has converged or its budget of work is spent.
        thin: Iterations for each draw kept.
        init: "search" starts each chain from its own search for a mode, and "empty" with no
            predictors. "auto" is "empty" for the "paper" and "dmtm" samplers, else "search".
        covariates: Names or positions of columns that are always adjusted for, linearly, and
            never selected.
        always: Names or positions of predictors that are in every draw, such as a treatment or a
            confounder. Each has an effect that is not shrunk to 0, may curve, and is free to
            interact.
        categorical: Names or positions of columns that are labels whatever they look like.
        predictor_weights: Relative prior odds of inclusion: one for each column, or a mapping
            from columns, in which the others count as 1. A weight of 0 excludes a column.
        rank: None for the exact likelihood, a number for a low-rank one, or "paper" for the
            paper's rank. "auto" is exact up to 511 rows. Above that, the default sampler runs on
            255 of them, and a last stage draws main effects and pairs from all.
        dtype: "float64" or "float32", the precision of the matrices.
        device: A JAX device, a platform name such as "gpu", or a sequence of devices to shard
            the chains over.
        batch_size: How many matrices to factorise at once. None chooses by the device.
        checkpoint: A file in which the run is kept as it goes. If it exists, `fit` carries on
            from it, or refuses if it was made from other data or settings.
        random_state: A seed, a `numpy.random.RandomState`, or None for a fresh seed.
        progress: Whether to show a progress bar.
        max_time: Seconds after which `fit` stops drawing, in place of the budget of work.
            Compiling does not count, and the search and warm-up always finish. With it, a seed
            no longer fixes the run's length.
        random_intercepts: Names or positions of columns, such as a patient's identifier, whose
            levels each shift their rows. They are never selected, and a new level is predicted
            as a new subject.
        repeated_rows: What to do with a row that has an earlier row's predictors and response.
            "auto" leaves it out only where the tie cannot be honest, as after a join. "keep" keeps
            all such rows, and "drop" leaves them all out.
        reference: For categorical columns, the level that the others are compared with, as in
            `{"diet": "mixed"}`. The default is the first of a categorical type's levels, or else
            the first in sorted order.
        transform: "log" or "sqrt" models that function of the response, and None the response
            itself. "auto" takes one for a positive response if the evidence for it is strong,
            and a square root cut off at 0 for one with many zeros, under the default sampler only.
            Predictions are in the response's own units either way.

    Attributes:
        posterior_: A `Posterior`, with summaries, interactions, diagnostics and plots.
        inclusion_probabilities_: (p,) the probability that each column of X has an effect.
        transform_: The transform that was used, or None.
        n_features_in_: The number of columns of X.
        feature_names_in_: Their names, if X had any.
    """

    transform: Any = _NotAMethod()

    def get_params(self, deep: bool = True) -> Keywords:
        """The arguments, by name."""
        names = self._get_param_names()
        return {
            name: getattr(self, "_transform" if name == "transform" else name) for name in names
        }

    def fit(
        self,
        X: TableLike,
        y: ColumnLike,
        sample_weight: ColumnLike | None = None,
        *,
        censored: ColumnLike | None = None,
    ) -> Self:
        """Sample the posterior. After Ctrl-C, the draws so far make the fit.

        Args:
            X: An array or a frame of numbers, categories, text and dates. It may have gaps.
            y: The response, with no gaps.
            sample_weight: Relative precisions: a row of twice the weight has half the noise
                variance. Rows of weight 0 are left out.
            censored: For each row, -1 if the value is at most y, as below a detection limit, 0 if
                it is y, and 1 if it is at least y. With any such row, "auto" takes no transform.
        """
        return self._fit(X, y, sample_weight, censored=censored)

    def predict(self, X: TableLike, return_std: bool = False) -> Any:
        """The posterior mean, and with `return_std` the sd of a new observation too."""
        check_is_fitted(self)
        with running_on(self.device):
            return self.posterior_.predict(self._checked(X), return_std=return_std)

    def predict_interval(
        self,
        X: TableLike,
        level: float = 0.95,
        *,
        noise: bool = True,
        sample_weight: ColumnLike | None = None,
    ) -> np.ndarray:
        """(m, 2) central intervals for a new observation, or without `noise` for its mean.

        `sample_weight` are the new rows' own. Without it, each has the median training weight.
        """
        check_is_fitted(self)
        check_row_order(X, sample_weight=sample_weight)
        if sample_weight is not None:
            sample_weight = check_sample_weight(sample_weight, table_shape(X)[0])
        with running_on(self.device):
            return self.posterior_.predict_interval(
                self._checked(X), level, noise=noise, sample_weight=sample_weight
            )

    def _encode(
        self, y: ColumnLike, weights: np.ndarray, prior: Prior, **per_row: ColumnLike | None
    ) -> Encoded:
        kept, censored = weights > 0, per_row["censored"]
        numbers = read_numbers(y, len(kept))[kept]
        sides = np.zeros(1) if censored is None else read_sides(censored, len(kept))[kept]
        if sides.all():
            raise DataError("Every value is censored, so the noise level cannot be learnt.")
        # The paper's model has no transform, and the pilot fit that chooses one needs exact values.
        may_choose = prior.inclusion != "bernoulli" and not sides.any()
        names = allowed_transforms(self._transform, numbers, may_choose)
        kind: Callable[..., CensoredResponse] = CensoredResponse
        has_zeros = may_choose and self._transform == "auto" and has_many_zeros(numbers.to_numpy())
        # The model for many zeros ties the chance of a positive amount to its size. That would
        # bias the effects on the mean that `always` asks for.
        if has_zeros and self.always is not None and np.size(np.asarray(self.always)):
            names = [None]
        elif has_zeros:
            names, sides = ["sqrt"], -1 * (numbers.to_numpy() == 0)
            kind = functools.partial(ZerosResponse, has_floor=True)
        found: Encoded = []
        for name in names:
            values = numbers if name is None else numbers.pipe(TRANSFORMS[name].forward)
            scale, encoded = standardise(values, weights[kept], robust=prior.wild_rate > 0)
            settled = scale.name, scale.center, scale.scale, name
            if sides.any():
                response = kind(*settled, values=numbers.to_numpy(), sides=sides)
                found.append((response, response.first_latent()))
            else:
                found.append((ContinuousResponse(*settled), encoded))
        return found

    def _adopt(self, fits: list[Fitted]) -> None:
        super()._adopt(fits)
        self.transform_ = self._response.transform
