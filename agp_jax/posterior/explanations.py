"""The answers about the shape of f: effects, and what is due to each column."""

import contextlib
import functools
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from agp_jax.model.rows import Rows
from agp_jax.posterior.attribution.explanation import explanation_table
from agp_jax.posterior.attribution.outcome_sobol import outcome_sensitivity
from agp_jax.posterior.attribution.sobol import sensitivity_table
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects import contrasts
from agp_jax.posterior.effects.adjustments import adjustment_table
from agp_jax.posterior.effects.curves import effect_table, grid_of, held_values
from agp_jax.posterior.effects.included import given_inclusion
from agp_jax.posterior.effects.outcome_effects import (
    COMPARISONS,
    check_comparison,
    outcome_contrast,
    outcome_curve,
    rows_among,
    subgroup_contrasts,
)
from agp_jax.posterior.mixture import check_level
from agp_jax.posterior.prediction.mean_outcome import mean_outcome, response_outcome
from agp_jax.posterior.prediction.units import is_curved
from agp_jax.posterior.predictions import Predictions, on_its_device
from agp_jax.posterior.scales import on_scale, scale_of_effects, scale_of_f
from agp_jax.posterior.selection.inclusion import probabilities
from agp_jax.steps.base import check_count
from agp_jax.tables.kinds import ByColumn, TableLike

_LEVEL = 0.95  # The table of Sobol indices is cached at this level, which is the default.
_QUANTILES = tuple(percent / 100 for percent in range(10, 91, 5))


@contextlib.contextmanager
def _rows_among(fit: Fit, among: TableLike) -> Iterator[Rows]:
    try:
        yield rows_among(fit, among)
    finally:
        if among is not None:
            fit.host.matrix.clear()  # it holds the user's rows


def _labelled(fit: Fit, columns: Iterable[int], table: pd.DataFrame | pd.Series, scale: str) -> Any:
    """The table with its scale, and the names of its predictors that many draws leave out."""
    table, chances = on_scale(table, scale), probabilities(fit)
    # An effect that 95% of the draws have is shrunk by a twentieth at most.
    if names := fit.names(j for j in columns if fit.encoder.selectable[j] and chances[j] < 0.95):
        table.attrs["shrunk"] = names
    return table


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
        at: ArrayLike | None = None,
        given: ByColumn | None = None,
        if_included: bool = False,
        scale: str | None = None,
        among: TableLike = None,
        time: float | None = None,
        at_least: Hashable = None,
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
            scale: "response" gives the mean outcome itself, with every row moved to each value,
                and is not centred. For labels that is a risk curve.
            among: With `scale`, a table of the rows to average over.
            time: As for `contrast`.
            at_least: As for `contrast`.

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
        held = held_values(fit, grid, given)
        if outcome := response_outcome(fit, scale, time, at_least):
            if interaction_only:
                raise ValueError("Effects add up only on the model's scale, so leave scale out.")
            with _rows_among(fit, among) as rows:
                table = outcome_curve(fit, outcome, rows, grid, held, level)
            return _labelled(fit, predictors, table, f"the scale of {outcome.name}")
        if among is not None:
            raise ValueError("among goes with scale='response'.")
        make = functools.partial(effect_table, fit, grid, held, level, interaction_only)
        name = scale_of_f(fit) if interaction_only else scale_of_effects(fit)
        # The figures, the report and the files all come back for the same few curves.
        is_plain = second is None and at is None and not held
        table = fit.host.kept(("curve", predictors[0], size, level), make) if is_plain else make()
        return _labelled(fit, predictors, table, name)

    @on_its_device
    def contrast(
        self,
        a: ByColumn,
        b: ByColumn,
        *,
        level: float = 0.95,
        scale: str | None = None,
        among: TableLike = None,
        by: str | int | None = None,
        time: float | None = None,
        at_least: Hashable = None,
    ) -> Any:
        """The change in the mean response from `a` to `b`: effect, lower, upper.

        The other columns keep each row's own values, and the means are averaged over the rows.
        Without `scale`, labels, times and counts give the change in f. `attrs["scale"]` names it.

        An effect is the posterior mean, and a ratio the median. Both come from about 2,000 drawn
        functions, and so have an error of a few hundredths of their sd. Without any argument after
        `level` nothing is drawn, and an interval under a transform comes from its tangents.

        Args:
            a: Values of predictors or covariates in the user's units, such as `{"lead": 1}`.
            b: Other values of the same columns.
            level: Of the credible interval.
            scale: "difference" or "ratio" of the mean outcome: an amount, a rate, a risk, or a
                median time. A risk also has an "odds_ratio".
            among: A table of the rows to average over, in place of the training rows.
            by: A predictor or a covariate whose values name subgroups.
            time: For survival, makes the outcome the chance of no event by then.
            at_least: For ordered classes, the outcome is the chance of this class or a higher one.
                The default parts the training rows most evenly.

        Returns:
            A series. With `by` it is a frame by level, which also has each effect's difference from
            the first level's: difference, difference_lower and difference_upper.
        """
        check_level(level)
        fit, moved = self._fit, contrasts.from_values(self._fit, a, b)
        if scale is None and (time is not None or at_least is not None):
            raise ValueError("time and at_least go with a scale, such as scale='difference'.")
        outcome, name = mean_outcome(fit, time, at_least), scale_of_effects(fit)
        if scale is not None:
            check_comparison(outcome, scale)
            name = f"the scale of the {COMPARISONS[scale]} {outcome.name}"
        elif not is_curved(fit):
            outcome = outcome._replace(of=lambda f, *_: fit.response.scale * f)
        is_whole = among is None and by is None and fit.encoder.selectable[list(moved)].all()
        if is_whole and (scale is None or (scale == "difference" and outcome.is_linear)):
            return _labelled(fit, moved, contrasts.contrast(fit, moved, level), name)
        with _rows_among(fit, among) as rows:
            asked = fit, outcome, rows, moved, scale or "difference", level
            if by is None:
                return _labelled(fit, moved, outcome_contrast(*asked), name)
            return _labelled(fit, moved, subgroup_contrasts(*asked, fit.encoder.position(by)), name)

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
        fit, names = self._fit, names if isinstance(names, str | int) else list(names)
        table = contrasts.single_effects(fit, names, level)
        return _labelled(fit, fit.positions(names), table, scale_of_effects(fit))

    @on_its_device
    def adjustments(self, level: float = 0.95) -> pd.DataFrame:
        """The covariates' linear effects: covariate, coefficient, lower, upper.

        They are on the model's scale, for one unit of a number, or for a level in place of the
        `reference`. The table is empty for a fit without covariates.
        """
        check_level(level)
        return on_scale(adjustment_table(self._fit, level), scale_of_f(self._fit))

    @on_its_device
    def explain(self, X: TableLike) -> pd.DataFrame:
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
    def sensitivity(
        self,
        level: float = _LEVEL,
        *,
        scale: str | None = None,
        time: float | None = None,
        at_least: Hashable = None,
    ) -> pd.DataFrame:
        """Sobol indices: each predictor's share of the variance of f, alone and in all.

        f is on the model's scale, without covariates and random intercepts, and each predictor
        takes its training values independently. Interactions and intervals are approximate.

        The indices are means and quantiles over about 512 functions drawn from the posterior, so a
        bound has a Monte Carlo error of about a tenth of the index's sd. A draw with a level f
        counts as 0. Interactions are measured at 512 quasi-random rows, and among over 100
        predictors at 32 for one that components seldom read. With more predictors than rows, doubt
        about a dense term is understated.

        `scale="response"` gives the indices of the mean outcome itself, to about 0.01, with `time`
        and `at_least` as for `contrast`. Predictors after the first 30 keep their indices of f.

        Returns:
            Columns predictor, first_order, total, first_order_lower, first_order_upper,
            total_lower and total_upper. The largest total is first, and the index is the position.
        """
        check_level(level)
        fit, outcome = self._fit, response_outcome(self._fit, scale, time, at_least)
        table = self._sensitivity if level == _LEVEL else sensitivity_table(fit, level)
        if outcome is None:
            return on_scale(table, scale_of_f(fit))
        table = table if outcome.is_linear else outcome_sensitivity(fit, outcome, table, level)
        return on_scale(table, f"the scale of {outcome.name}")

    @functools.cached_property
    def _sensitivity(self) -> pd.DataFrame:
        return sensitivity_table(self._fit, _LEVEL)
