"""The answers about the shape of f: effects, and what is due to each column."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from agp_jax.posterior.attribution.explanation import explanation_table
from agp_jax.posterior.attribution.sobol import sensitivity_table
from agp_jax.posterior.effects import contrasts
from agp_jax.posterior.effects.adjustments import adjustment_table
from agp_jax.posterior.effects.curves import effect_table, grid_of
from agp_jax.posterior.effects.included import given_inclusion
from agp_jax.posterior.mixture import check_level
from agp_jax.posterior.predictions import Predictions, on_its_device
from agp_jax.posterior.scales import on_scale, scale_of_effects, scale_of_f
from agp_jax.steps.base import check_count

_LEVEL = 0.95
_QUANTILES = tuple(percent / 100 for percent in range(10, 91, 5))


class Explanations(Predictions):
    """The part of `Posterior` that says how the predictions come about."""

    @on_its_device
    def effect(
        self,
        first: str | int,
        second: str | int | None = None,
        *,
        level: float = 0.95,
        size: int | None = None,
        interaction_only: bool = False,
        at: Any = None,
        given: Mapping[Any, Any] | None = None,
        if_included: bool = False,
    ) -> pd.DataFrame:
        """f along one or two predictors, averaged over the others and centred.

        Under a transform it is the change in the mean response, in the response's own units.

        It includes the dense terms, and a categorical predictor gives a row for each level. Under a
        transform, the effect takes the place of each training row's own. That is exact for an
        effect that is additive on the model's scale, and the band leaves out doubt about the rest
        of f. `if_included` is an error if no draw includes the predictor, and noisy if few do.

        Args:
            first: A column's name or position.
            second: Another, for a surface.
            level: Of the pointwise credible band.
            size: Points along a numeric predictor: by default there are 50 for a curve and 20 for
                a surface, but a predictor of up to 8 values is given at just those.
            interaction_only: Take the two main effects out of a surface, which is then on the
                model's scale.
            at: The values to give it at, or for a surface a mapping from columns to theirs. The
                centre stays the average over the training values.
            given: Other predictors to hold and not average over, such as `{"zinc": 9}`. The effect
                is centred with them so held.
            if_included: Use only the draws that have the predictors in components.

        Returns:
            Columns effect, lower and upper, indexed by the predictors' values.
        """
        check_level(level)
        fit, keys = self._fit, [first] if second is None else [first, second]
        predictors = list(dict.fromkeys(map(fit.encoder.position, keys)))
        if len(predictors) < 2 and (interaction_only or second is not None):
            raise ValueError(f"A surface needs two different predictors, not {keys}.")
        size = None if size is None else check_count("size", size)
        grid = grid_of(fit, predictors, size, at)
        fit = given_inclusion(fit, predictors) if if_included else fit
        make = functools.partial(effect_table, fit, grid, given, level, interaction_only)
        scale = scale_of_f(fit) if interaction_only else scale_of_effects(fit)
        if second is not None or at is not None or given is not None:
            return on_scale(make(), scale)
        # The figures, the report and the files all come back for the same few curves.
        return on_scale(fit.host.kept(("curve", predictors[0], size, level), make), scale)

    @on_its_device
    def contrast(
        self, a: Mapping[Any, Any], b: Mapping[Any, Any], *, level: float = 0.95
    ) -> pd.Series:
        """The change in the mean response from `a` to `b`: effect, lower, upper.

        For labels, times and counts it is the change in f, on the scale of `attrs["scale"]`.

        Both give values of the same columns, such as `{"lead": 1, "site": "Oslo"}`. The other
        columns keep their training values, and the change is averaged over the rows.

        Values are in the user's units: numbers, labels, dates or durations. Covariates and random
        intercepts cannot be moved. Without a transform, the interval is exact given each draw. With
        one, it comes from the tangent of the inverse transform at each row, and is approximate.
        """
        check_level(level)
        return on_scale(contrasts.contrast(self._fit, a, b, level), scale_of_effects(self._fit))

    @on_its_device
    def overall_effect(
        self,
        columns: Iterable[str | int],
        quantiles: Iterable[float] = _QUANTILES,
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The `contrast` from all these columns at their medians to all at each quantile.

        The columns are effect, lower and upper, indexed by the quantile.
        """
        check_level(level)
        table = contrasts.overall_effect(self._fit, columns, list(quantiles), level)
        return on_scale(table, scale_of_effects(self._fit))

    @on_its_device
    def single_effects(self, names: Iterable[str | int], *, level: float = 0.95) -> pd.DataFrame:
        """The `contrast` of each of these columns from its lower quartile to its upper one.

        A column of two values goes from one to the other. Where one value fills both quartiles, it
        is compared with the median of the rest. `attrs["compared"]` has each column's two values.

        The others that are named are held at each of their quartiles in turn. The columns are
        predictor, others_at (0.25, 0.5 or 0.75), effect, lower and upper.
        """
        check_level(level)
        table = contrasts.single_effects(self._fit, names, level)
        return on_scale(table, scale_of_effects(self._fit))

    @on_its_device
    def adjustments(self, level: float = 0.95) -> pd.DataFrame:
        """The covariates' linear effects: covariate, coefficient, lower, upper.

        They are on the model's scale, for one unit of a number, or for a level in place of the
        `reference`. The table is empty for a fit without covariates.
        """
        check_level(level)
        return on_scale(adjustment_table(self._fit, level), scale_of_f(self._fit))

    @on_its_device
    def explain(self, X: Any) -> pd.DataFrame:
        """Shapley values against the training rows: "(baseline)", and each column in the model.

        A row adds up to its prediction. Under a transform or a link it adds up to the posterior
        mean of f on the model's scale, which `attrs["scale"]` names. The split is exact, but for
        the part of a nonlinear term that reads over 10 predictors.

        At most 512 training rows are used. Columns outside a coalition keep a training row's
        values, whatever their correlation with those inside. Covariates and random intercepts have
        their parts too. There are no intervals. If X has a column "(baseline)", ours is named
        "((baseline))".
        """
        return on_scale(explanation_table(self._fit, X), scale_of_f(self._fit))

    @on_its_device
    def sensitivity(self, level: float = _LEVEL) -> pd.DataFrame:
        """Sobol indices: each predictor's share of the variance of f, alone and in all.

        f is on the model's scale, without covariates and random intercepts, and each predictor
        takes its training values independently. Interactions and intervals are approximate.

        The indices are means and quantiles over about 512 functions drawn from the posterior, so a
        bound has a Monte Carlo error of about a tenth of the index's sd. A draw with a level f
        counts as 0. Interactions are measured at 512 quasi-random rows, and among over 100
        predictors at 32 for one that components seldom read. With more predictors than rows, doubt
        about a dense term is understated.

        Returns:
            Columns predictor, first_order, total, first_order_lower, first_order_upper,
            total_lower and total_upper. The largest total is first, and the index is the position.
        """
        check_level(level)
        fit = self._fit
        table = self._sensitivity if level == _LEVEL else sensitivity_table(fit, level)
        return on_scale(table, scale_of_f(fit))

    @functools.cached_property
    def _sensitivity(self) -> pd.DataFrame:
        return sensitivity_table(self._fit, _LEVEL)
