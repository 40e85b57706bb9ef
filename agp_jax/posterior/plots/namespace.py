"""`posterior.plot`: one method for each kind of figure."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agp_jax.posterior.checks.traces import traces
from agp_jax.posterior.plots import attribution, curves, fit_quality, predictors
from agp_jax.posterior.plots.performance import PerformancePlots
from agp_jax.posterior.plots.style import column_label, new_figure, on_one_scale, prepared, say
from agp_jax.posterior.prediction.mean_outcome import response_outcome
from agp_jax.posterior.selection.inclusion import probabilities
from agp_jax.steps.base import check_count
from agp_jax.tables.kinds import ByColumn, TableLike


class Plots(PerformancePlots):
    """Each method draws on `ax`, or on a new figure, and returns the `Axes`.

    `effects` and `overview` have several panels, and return their `Figure`. Both kinds have a
    `figure`, so any plot is saved as in `plot.effect("age").figure.savefig("age.png")`.

    Long names are cut in the middle, or around it if that is where they differ. A name that no
    installed font can draw appears as `12th column`; for Chinese, Japanese or Korean, install a
    font such as Noto Sans CJK.
    """

    def inclusion(self, *, top: int | None = 15, ax: Axes | None = None) -> Axes:
        """Inclusion probabilities of the `top` predictors, or with None of all in column order."""
        top = None if top is None else check_count("top", top)
        ax = prepared(ax, "Inclusion")
        if top is not None:
            return predictors.inclusion(ax, self._fit, top)
        ax.set(ylim=(0, 1.03), ylabel="Probability")
        return predictors.spikes(ax, self._fit, probabilities(self._fit), 0.0, 0.5)

    def dependence(self, *, top: int | None = None, ax: Axes | None = None) -> Axes:
        """`Posterior.importance` with intervals: in column order, or of the `top` predictors."""
        top, table = None if top is None else check_count("top", top), self._posterior.importance()
        ax = prepared(ax, "Dependence on each predictor")
        if not table["importance"].any():
            return say(ax, "No draw depends on any predictor")
        caption = f"Importance ({curves.effect_label(self._fit, True)})"
        if top is None:
            selectable = self._fit.encoder.selectable[table.index]
            return predictors.in_column_order(ax, self._fit, table[selectable], caption)
        return predictors.ranked(ax, self._fit, table.head(top), caption)

    def coefficients(self, *, ax: Axes | None = None) -> Axes:
        """The dense linear term's slopes in column order, for one unit of each predictor."""
        table, ax = self._posterior.coefficients(), prepared(ax, "Dense linear term")
        if not table["coefficient"].any():
            return say(ax, "No draw has a dense linear term")
        caption = f"Slope ({curves.effect_label(self._fit, True)})"
        return predictors.in_column_order(ax, self._fit, table, caption)

    def overall_effect(
        self, columns: Iterable[str | int], *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """The effect of moving these columns through their quantiles together."""
        fit = self._fit
        names = fit.names(fit.positions(columns))
        table = self._posterior.overall_effect(names, level=level)
        ax = prepared(ax, "Overall effect")
        return curves.overall_effect(ax, table, len(names), curves.effect_label(fit))

    def single_effects(
        self, names: Iterable[str | int], *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Each column's effect from low to high, as in `Posterior.single_effects`."""
        table = self._posterior.single_effects(names, level=level)
        return curves.single_effects(prepared(ax, "Single effects"), self._fit, table)

    def sensitivity(self, *, top: int = 12, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """The `top` first-order and total Sobol indices, with their intervals."""
        table = self._posterior.sensitivity(level).head(check_count("top", top))
        least_visible = 0.005 * table["total"].max()
        table, ax = table[table["total"] >= least_visible], prepared(ax, "Sensitivity")
        if not table["total"].any():
            return say(ax, "No draw depends on any predictor")
        return attribution.sensitivity(ax, self._fit, table, level)

    def waterfall(
        self, X: TableLike, row: int = 0, *, top: int = 10, ax: Axes | None = None
    ) -> Axes:
        """The `top` Shapley values of the row at this position of X. See `Posterior.explain`."""
        if isinstance(X, pd.Series):
            X = X.to_frame().T.infer_objects()
        if not isinstance(row, int | np.integer) or not -len(X) <= row < len(X):
            raise ValueError(f"row must be a position among the {len(X)} rows of X, not {row!r}.")
        top, own = check_count("top", top), getattr(X, "iloc", X)[row : row + 1 or None]
        explained, values = self._posterior.explain(own).iloc[0], np.asarray(own, object)[0]
        ax = prepared(ax, "Why this prediction")
        return attribution.waterfall(ax, self._fit, explained, values, top)

    def interactions(self, *, top: int = 12, ax: Axes | None = None) -> Axes:
        """Up to `top` predictors as a graph of the pairs with a probability of 0.1 or more.

        Edge width is strength. Node size and edge opacity are probability.
        """
        top, shares = check_count("top", top), self._posterior._decomposition.mean
        return predictors.interactions(prepared(ax, "Interactions"), self._fit, shares, top)

    def component_counts(self, *, ax: Axes | None = None) -> Axes:
        """The distributions of the numbers of active and of non-empty components."""
        return fit_quality.component_counts(prepared(ax, "Number of components"), self._fit)

    def variance_explained(self, *, ax: Axes | None = None) -> Axes:
        """The share of the response's variance in the largest 1, 2, ... components together."""
        ax = prepared(ax, "Cumulative variance")
        return fit_quality.variance(ax, self._fit, self._posterior._decomposition)

    def importance(self, *, ax: Axes | None = None) -> Axes:
        """The paper's importance scores. They only steer proposals: see `dependence`."""
        ax = prepared(ax, "Importance scores")
        scores = np.asarray(self._fit.run.states.tuning.importance).mean(axis=0)
        if scores.max() == scores.min():
            return say(ax, "This sampler did not adapt importance scores")
        ax.set_ylabel("Score, averaged over chains")
        floor = min(1.0, scores.min())
        return predictors.spikes(ax, self._fit, scores, floor, floor + np.ptp(scores) / 5)

    def scales(self, *, top: int = 5, ax: Axes | None = None) -> Axes:
        """ρ of the `top` components, and λ of each of their predictors."""
        top = check_count("top", top)
        return predictors.scales(prepared(ax, "Scales by component"), self._fit, top)

    def trace(self, quantity: str | None = None, *, ax: Axes | None = None) -> Axes:
        """σ² along each chain, or any quantity in `diagnostics().convergence`."""
        known = traces(self._fit)
        if "noise_sd" in known:
            known = {"noise_variance": known["noise_sd"] ** 2, **known}
        quantity = next(iter(known)) if quantity is None else quantity
        if quantity not in known:
            raise ValueError(f"quantity must be one of {', '.join(known)}, not {quantity!r}.")
        return fit_quality.trace(prepared(ax, "Trace"), self._fit, quantity, known[quantity])

    def effect(
        self,
        first: str | int,
        second: str | int | None = None,
        *,
        level: float = 0.95,
        interaction_only: bool = False,
        given: ByColumn | None = None,
        if_included: bool = False,
        scale: str | None = None,
        time: float | None = None,
        at_least: Hashable = None,
        ax: Axes | None = None,
    ) -> Axes:
        """A main effect with its band, or a pair's surface, dotted where the band holds 0.

        See `Posterior.effect`. With `scale="response"` it draws the mean outcome, such as a risk.
        """
        fit = self._fit
        table = self._posterior.effect(
            first,
            second,
            level=level,
            interaction_only=interaction_only,
            given=given,
            if_included=if_included,
            scale=scale,
            time=time,
            at_least=at_least,
        )
        conditions = curves.conditions(fit, given, if_included)
        outcome = response_outcome(fit, scale, time, at_least)
        axis = curves.Outcome.of(fit, outcome, interaction_only)
        chosen = [fit.encoder.position(key) for key in (first, second) if key is not None]
        if second is None:
            title = f"Effect of {column_label(fit, chosen[0], 18 if conditions else 28)}"
            return curves.curve(prepared(ax, title, conditions), fit, chosen[0], table, axis)
        ax = prepared(ax, "Interaction" if interaction_only else "Joint effect", conditions)
        return curves.surface(ax, fit, chosen, table, axis)

    def effects(self, *, top: int = 9, level: float = 0.95) -> Figure:
        """Main effects of the `top` selected predictors, on one vertical scale."""
        chosen = self._posterior._selected(check_count("top", top))
        columns = min(3, max(1, len(chosen)))
        rows = max(1, -(-len(chosen) // columns))
        figure = new_figure(3.8 * columns, 2.8 * rows)
        axes = figure.subplots(rows, columns, squeeze=False).ravel()
        self._draw_effects(list(axes), chosen, level)
        for index, ax in enumerate(axes):
            ax.set_title("", loc="left")
            if index % columns:
                ax.set_ylabel("")
        return figure

    def overview(self) -> Figure:
        """Selection, interactions, predictions, the three largest main effects, and the chains.

        If only a dense term has effects, the middle row shows where they are.
        """
        figure = new_figure(14, 10.5)
        axes = [part.add_subplot() for part in figure.subfigures(3, 3, squeeze=False).ravel()]
        self.inclusion(ax=axes[0])
        self.interactions(ax=axes[1])
        self.predictions(ax=axes[2])
        shares = self._posterior._decomposition.mean
        if (chosen := self._posterior._selected(3)) or shares.dense_gain <= 0:
            self._draw_effects(axes[3:6], chosen, 0.95)
        else:
            self.dependence(top=15, ax=axes[3])
            self.dependence(ax=axes[4])
            self.coefficients(ax=axes[5])
        self.variance_explained(ax=axes[6])
        self.component_counts(ax=axes[7])
        self.trace(ax=axes[8])
        return figure

    def _draw_effects(self, axes: list[Axes], chosen: list[int], level: float) -> None:
        for ax, j in zip(axes, chosen, strict=False):
            self.effect(self._fit.encoder.names[j], level=level, ax=ax)
        on_one_scale(axes[: len(chosen)])
        for ax in axes[len(chosen) :]:
            ax.set_axis_off()
        if not chosen:
            say(axes[len(axes) // 2], "No predictor was selected")
