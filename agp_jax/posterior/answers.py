"""Every answer that is a number or a table."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import pandas as pd

from agp_jax.model.model import Model
from agp_jax.posterior.checks import cautions, residuals, traces
from agp_jax.posterior.checks.diagnostics import Diagnostics, diagnose
from agp_jax.posterior.draws.ensemble import default_draws
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.protocols import Encoder
from agp_jax.posterior.effects import contrasts
from agp_jax.posterior.effects.coefficients import coefficient_table
from agp_jax.posterior.effects.curves import effect_table
from agp_jax.posterior.effects.importance import importance_table
from agp_jax.posterior.effects.variance import Decomposition, decompose
from agp_jax.posterior.mixture import Mixture, check_level
from agp_jax.posterior.outcomes import Response
from agp_jax.posterior.prediction import pointwise
from agp_jax.posterior.prediction.joint import joint_draws
from agp_jax.posterior.selection import comparison, inclusion, structures
from agp_jax.posterior.selection.averaging import averaged_inclusion
from agp_jax.posterior.selection.credible_sets import credible_sets
from agp_jax.posterior.summary import Summary, summarise
from agp_jax.runtime.device import chosen_device, on_device
from agp_jax.sampling.run import Run
from agp_jax.steps.base import check_count

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LEVEL = 0.95
_QUANTILES = tuple(percent / 100 for percent in range(10, 91, 5))


def _on_device(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run in float64 on the fit's device, unless a calling estimator has been given another."""

    @functools.wraps(method)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        answers: Any = args[0]
        with on_device(chosen_device() or answers._device):
            return method(*args, **kwargs)

    return call


class Answers:
    """`Posterior` without its plots, which are drawn from these."""

    def __init__(
        self,
        model: Model,
        run: Run,
        encoder: Encoder,
        response: Response,
        *,
        notes: Iterable[str] = (),
        approximate: bool = False,
        device: Any = None,
        rows: pd.Index | None = None,
        max_draws: int | None = None,
    ) -> None:
        self._device = device
        size = max_draws or default_draws(model.n_rows)
        rows = pd.RangeIndex(model.n_rows) if rows is None else rows
        self._fit = Fit(model, run, encoder, response, rows, tuple(notes), approximate, size)

    @property
    def model(self) -> Model:
        """The model that was sampled."""
        return self._fit.model

    @property
    def run(self) -> Run:
        """The raw draws."""
        return self._fit.run

    @property
    def max_draws(self) -> int:
        """How many evenly spaced draws predictions average over. It can be set.

        The default is 4000/√n, kept within 40 to 400. Effects and shares of variance use a quarter
        of them, but at least 40.
        """
        return self._fit.max_draws

    @max_draws.setter
    def max_draws(self, count: int) -> None:
        self._fit = dataclasses.replace(self._fit, max_draws=check_count("max_draws", count))
        for cache in ("_decomposition", "_diagnostics", "_importance"):
            self.__dict__.pop(cache, None)

    @_on_device
    def predict(self, X: Any, *, return_std: bool = False) -> Any:
        """The posterior mean at each row, and on request the sd of a new, ordinary observation."""
        fit, response = self._fit, self._fit.response
        if not return_std:
            return pointwise.predictive(fit, X, response.mean, spread=response.is_curved)
        mean, sd = pointwise.predictive(
            fit, X, lambda each: np.stack([response.mean(each), response.sd(each)], axis=1)
        ).T
        return mean, sd

    @_on_device
    def predict_interval(self, X: Any, level: float = 0.95, *, noise: bool = True) -> np.ndarray:
        """(m, 2) equal-tailed intervals for a new observation, or for its mean without `noise`.

        A new observation may be wild, about as often as the training rows were.
        """
        check_level(level)
        return pointwise.interval(self._fit, X, level, noise)

    @_on_device
    def predict_proba(self, X: Any) -> np.ndarray:
        """(m,) the probability of the positive class of a binary outcome."""
        return pointwise.predictive(self._fit, X, self._fit.response.probability)

    @_on_device
    def _tabulate(
        self, X: Any, columns: Callable[[Mixture, float], pd.DataFrame], level: float
    ) -> pd.DataFrame:
        """One of the response's own tables of predictions."""
        check_level(level)
        tables = [columns(mixture, level) for mixture in pointwise.mixtures(self._fit, X)]
        return pd.concat(tables, ignore_index=True)

    @_on_device
    def sample(self, X: Any, size: int = 100, *, noise: bool = False, seed: int = 0) -> np.ndarray:
        """(size, m) joint draws of the mean response at up to 4,096 rows.

        With `noise` they are of new, ordinary observations: none is wild.
        """
        return joint_draws(self._fit, X, check_count("size", size), noise, seed)

    @_on_device
    def leave_one_out(self, level: float = 0.95) -> pd.DataFrame:
        """Each training row predicted from the others: observed, predicted, lower, upper.

        The structures were still learnt from all rows, so this is optimistic, above all with many
        predictors. A binary outcome gives observed and probability.
        """
        check_level(level)
        return pointwise.leave_one_out(self._fit, level)

    @_on_device
    def outliers(self, threshold: float = 0.5) -> pd.DataFrame:
        """Rows that are wild with a probability above `threshold`, the most probable first.

        The columns are row, probability, observed, and expected from the other rows. A row goes
        by its label in the frame, its line in the file, or its position in the array.
        """
        return residuals.outlier_table(self._fit, threshold)

    def _cautions(self) -> list[str]:
        """What in the data the user should look at. Nothing is factorised."""
        return cautions.cautions(self._fit)

    @property
    @_on_device
    def inclusion_probabilities(self) -> np.ndarray:
        """(p,) the probability that each column is in a component with ρ > 0."""
        return inclusion.probabilities(self._fit)

    @_on_device
    def inclusion(self, *, averaged: bool = False) -> pd.DataFrame:
        """Every predictor that some draw uses: predictor, probability, mc_error.

        With `averaged`, correlated predictors get averages of conditional probabilities in place
        of shares of the draws, which have less Monte Carlo error. That takes a second or two.
        """
        table = averaged_inclusion(self._fit) if averaged else self._fit.pooled.inclusion
        return inclusion.inclusion_table(self._fit, table)

    @_on_device
    def select(self, threshold: float | None = None, *, fdr: float | None = None) -> pd.DataFrame:
        """The rows of `inclusion()` above `threshold` (0.5), or the most that keep within `fdr`.

        The column fdr is the expected share of false selections down to that row.
        """
        return inclusion.select(self._fit, threshold, fdr)

    @_on_device
    def groups(self, correlation: float = 0.9) -> pd.DataFrame:
        """Groups of correlated predictors, with the probability that any of a group is in."""
        return inclusion.correlated_groups(self._fit, correlation)

    @_on_device
    def group_probability(self, columns: Iterable[str | int]) -> float:
        """The probability that at least one of these predictors is in a component."""
        return inclusion.group_probability(self._fit, self._fit.positions(columns))

    @_on_device
    def credible_sets(self, level: float = 0.95, *, min_correlation: float = 0.5) -> pd.DataFrame:
        """Disjoint sets that each hold a predictor that matters, with probability `level` or more.

        The columns are predictors (the most probable first), probability and least_correlation.
        An effect gets no set if that would need two predictors less correlated than
        `min_correlation` in absolute value.
        """
        check_level(level)
        return credible_sets(self._fit, level, min_correlation)

    @_on_device
    def importance(self, level: float = _LEVEL) -> pd.DataFrame:
        """How much f depends on each column: predictor, importance, lower, upper.

        It is the root mean square change in the fitted f when that predictor is averaged over,
        on the model's scale, through components and dense terms alike. The most important come
        first, and the index is the column's position. The interval is approximate: it is for the
        size of the dependence in its fitted shape, and starts at 0 if there may be none.
        """
        check_level(level)
        return self._importance.copy() if level == _LEVEL else importance_table(self._fit, level)

    @_on_device
    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The dense linear term's slopes, in column order: predictor, coefficient, lower, upper.

        They are on the model's scale for one unit of the predictor, and leave out what components
        add. The table is empty for a model without the term.
        """
        check_level(level)
        return coefficient_table(self._fit, level)

    @_on_device
    def interactions(self, *, strength: bool = True) -> pd.DataFrame:
        """Pairs that share a component: first, second, probability, strength, mc_error.

        Strength is the share of the response's variance that is not additive in the pair, on the
        model's scale. It counts the dense nonlinear term for pairs of probability 0.05 or more.
        `strength=False` leaves it out, and then nothing is factorised.
        """
        return structures.pair_table(self._fit, self._decomposition.mean if strength else None)

    @_on_device
    def components(self) -> pd.DataFrame:
        """Sets that form a component: predictors, probability, strength, share, mc_error.

        Share is the component's part of the response's variance; strength is what its main
        effects leave of that. Both are on the model's scale.
        """
        return structures.component_table(self._fit, self._decomposition.mean)

    @_on_device
    def variance_explained(self) -> pd.DataFrame:
        """The variance of each component, dense term and the noise, over the response's.

        These are on the model's scale and without wild rows. They need not add up to 1.
        """
        return structures.variance_table(self._fit, self._decomposition.mean)

    @_on_device
    def variance_shares(self) -> pd.DataFrame:
        """As `variance_explained`, but adding up to 1: each term's covariance with the response.

        Correlated terms split what they have in common. One that offsets others can be below 0.
        """
        return structures.allotment_table(self._fit, self._decomposition.mean)

    @_on_device
    def component_counts(self) -> pd.DataFrame:
        """The probability of each count of active (ρ > 0) and of non-empty components."""
        return structures.count_table(self._fit)

    @_on_device
    def structures(self, top: int = 10) -> pd.DataFrame:
        """The structures drawn most often, each a tuple of components, each a tuple of names."""
        return structures.structure_table(self._fit, check_count("top", top))

    @_on_device
    def compare(
        self, candidates: Iterable[comparison.Named], *, n_draws: int = 4096, seed: int = 0
    ) -> pd.DataFrame:
        """The probability of each of some structures, given that one of them holds.

        Scales, shapes, dense terms and random intercepts are summed over. The rows of `outliers()`
        are taken as wild, and the others as ordinary.

        Args:
            candidates: Structures such as `[["a", "b"], ["c"]]`, whether or not they were drawn.
            n_draws: Importance draws of the scales, at one factorisation each, for a structure
                with each dense term off and on.
            seed: Of those draws.

        Returns:
            Columns structure, probability, mc_error, and log_odds against the best.
        """
        return comparison.compare(self._fit, candidates, check_count("n_draws", n_draws), seed)

    @_on_device
    def effect(
        self,
        first: str | int,
        second: str | int | None = None,
        *,
        level: float = 0.95,
        size: int | None = None,
        interaction_only: bool = False,
    ) -> pd.DataFrame:
        """f along one or two predictors, averaged over the others and centred.

        Under a transform it is the change in the mean response, in the response's own units.

        Args:
            first: A column's name or position.
            second: Another, for a surface.
            level: Of the pointwise credible band.
            size: Points along a numeric predictor: 50 for a curve and 20 for a surface.
            interaction_only: Take the two main effects out of a surface, which is then on the
                model's scale.

        Returns:
            Columns effect, lower and upper, indexed by the predictors' values.
        """
        check_level(level)
        keys = [first] if second is None else [first, second]
        predictors = list(dict.fromkeys(map(self._fit.encoder.position, keys)))
        if len(predictors) < 2 and (interaction_only or second is not None):
            raise ValueError(f"A surface needs two different predictors, not {keys}.")
        size = check_count("size", (50 if second is None else 20) if size is None else size)
        return effect_table(self._fit, predictors, size, level, interaction_only)

    @_on_device
    def contrast(
        self, a: Mapping[Any, Any], b: Mapping[Any, Any], *, level: float = 0.95
    ) -> pd.Series:
        """The change in the mean response from `a` to `b`: effect, lower, upper.

        Both give values of the same columns, such as `{"lead": 1, "site": "Oslo"}`. The other
        columns keep their training values, and the change is averaged over the rows.
        """
        check_level(level)
        return contrasts.contrast(self._fit, a, b, level)

    @_on_device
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
        return contrasts.overall_effect(self._fit, columns, list(quantiles), level)

    def diagnostics(self) -> Diagnostics:
        """Whether to trust the run. Its `problems` are empty for a good fit."""
        return self._diagnostics

    @_on_device
    def summary(self) -> Summary:
        """How well the model predicts, where the signal is, and whether to trust the run."""
        return summarise(self._fit, self._decomposition.mean, self._diagnostics, self.importance)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The main tables by name, with plain cells and no index, ready to be written to files."""
        diagnostics, found = self.diagnostics(), self.structures()
        components, groups, sets = self.components(), self.groups(), self.credible_sets()
        return {
            "inclusion": self.inclusion(),
            "groups": groups.assign(predictors=groups["predictors"].map(structures.braced)),
            "credible_sets": sets.assign(predictors=sets["predictors"].map(structures.braced)),
            "importance": self.importance().reset_index(drop=True),
            "coefficients": self.coefficients().reset_index(drop=True),
            "interactions": self.interactions(),
            "components": components.assign(
                predictors=components["predictors"].map(structures.braced)
            ),
            "variance_explained": self.variance_explained(),
            "variance_shares": self.variance_shares(),
            "component_counts": self.component_counts(),
            "structures": found.assign(structure=found["structure"].map(structures.spelled)),
            "leave_one_out": self.leave_one_out(),
            "outliers": self.outliers(),
            "convergence": diagnostics.convergence.reset_index(),
            "moves": diagnostics.moves.reset_index(),
        }

    @_on_device
    def to_arviz(self) -> Any:
        """The label-free traces, and the inclusion of the 200 most probable predictors."""
        return traces.to_arviz(self._fit)

    @functools.cached_property
    @_on_device
    def _decomposition(self) -> Decomposition:
        return decompose(self._fit)

    @functools.cached_property
    @_on_device
    def _diagnostics(self) -> Diagnostics:
        return diagnose(self._fit)

    @functools.cached_property
    def _importance(self) -> pd.DataFrame:
        return importance_table(self._fit, _LEVEL)

    def __repr__(self) -> str:
        fit = self._fit
        return f"<Posterior of {fit.response.name!r}: {fit.run.n_chains} × {fit.run.n_kept} draws>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __getstate__(self) -> dict[str, Any]:
        # A JAX array unpickled outside 64-bit mode is cut to float32. A NumPy array is not.
        state = {field.name: getattr(self._fit, field.name) for field in dataclasses.fields(Fit)}
        return state | {"model": jax.tree.map(np.asarray, self._fit.model)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._device = None  # a device belongs to a process
        with on_device(None):
            self._fit = Fit(**state | {"model": jax.device_put(state["model"])})
