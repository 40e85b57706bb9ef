"""The methods of `Posterior` on selection, importance, structures and diagnostics."""

import functools
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from agp_jax.posterior.checks import traces
from agp_jax.posterior.checks.diagnostics import Diagnostics, diagnose
from agp_jax.posterior.effects.coefficients import coefficient_table
from agp_jax.posterior.effects.importance import importance_table
from agp_jax.posterior.effects.variance import Decomposition, decompose
from agp_jax.posterior.explanations import Explanations
from agp_jax.posterior.mixture import check_level
from agp_jax.posterior.predictions import on_its_device
from agp_jax.posterior.scales import on_scale, scale_of_f
from agp_jax.posterior.selection import comparison, inclusion, structures
from agp_jax.posterior.selection.averaging import averaged_inclusion
from agp_jax.posterior.selection.credible_sets import credible_sets
from agp_jax.posterior.summary import Summary, summarise
from agp_jax.steps.base import check_count

_LEVEL = 0.95  # The importance table at this default level is cached.


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    """The table, as one that prints the notes in its `attrs` if it has any."""
    return on_scale(table, None) if table.attrs else table


class Answers(Explanations):
    """`Posterior` without its plots, which are drawn from these."""

    @property
    @on_its_device
    def inclusion_probabilities(self) -> np.ndarray:
        """(p,) the probability that each column is in a component with ρ > 0."""
        return inclusion.probabilities(self._fit)[: len(self._fit.encoder.given_names)]

    @on_its_device
    def inclusion(self, *, averaged: bool = False) -> pd.DataFrame:
        """Every predictor that some draw uses: predictor, probability, mc_error.

        With `averaged`, correlated predictors get averages of conditional probabilities in place
        of shares of the draws, which have less Monte Carlo error. That takes a second or two.

        In up to 60 draws of each chain, it scores each of up to 24 predictors that are correlated
        at 0.7 or more in the place of the one in use. The most doubtful groups come first, as many
        as 30,000 factorisations allow, or fewer above 100 rows. Other predictors keep their shares,
        and every other answer uses the shares.

        `mc_error` is the larger of two standard errors, from batch means and from the chains'
        means. It is 0 if no chain ever changed its mind. It is NaN where the probability comes from
        the pilot fit and not from draws, and `attrs["from_pilot"]` names those predictors.
        """
        fit = self._fit
        # The last stage swaps correlated predictors in every draw, so its shares need no help.
        is_averaged = averaged and not fit.last_stage
        table = averaged_inclusion(fit) if is_averaged else fit.pooled.inclusion
        return _labelled(inclusion.inclusion_table(fit, table))

    @on_its_device
    def select(self, threshold: float | None = None, *, fdr: float | None = None) -> pd.DataFrame:
        """The rows of `inclusion()` above `threshold` (0.5), or the most that keep within `fdr`.

        The column fdr is the expected share of false selections down to that row.
        """
        return _labelled(inclusion.select(self._fit, threshold, fdr))

    @on_its_device
    def groups(self, correlation: float = 0.9) -> pd.DataFrame:
        """Groups of correlated predictors, with the probability that any of a group is in.

        A group is a predictor and the less probable ones, among the 2,000 most probable, whose
        absolute correlation with it reaches the threshold. Correlations are of the scaled columns,
        and a category with three or more levels correlates with nothing.
        """
        return inclusion.correlated_groups(self._fit, correlation)

    @on_its_device
    def group_probability(self, columns: Iterable[str | int]) -> float:
        """The probability that at least one of these predictors is in a component."""
        return inclusion.group_probability(self._fit, self._fit.positions(columns))

    @on_its_device
    def credible_sets(self, level: float = 0.95, *, min_correlation: float = 0.5) -> pd.DataFrame:
        """Disjoint sets that each hold a predictor that matters, with probability `level` or more.

        The columns are predictors (the most probable first), probability and least_correlation.
        An effect gets no set if that would need two predictors less correlated than
        `min_correlation` in absolute value.

        Each set grows from the most probable predictor that is left, by adding those that the draws
        use in its place, and then drops any member that it can do without. That is greedy, so a
        smaller set may exist. Sets are formed among the 5,000 most probable predictors.
        """
        check_level(level)
        return credible_sets(self._fit, level, min_correlation)

    @on_its_device
    def importance(self, level: float = _LEVEL) -> pd.DataFrame:
        """How much f depends on each column: predictor, importance, lower, upper.

        It is the root mean square change in the fitted f when that predictor is averaged over,
        on the model's scale, through components and dense terms alike. The most important come
        first, and the index is the column's position. The interval is approximate: it is for the
        size of the dependence in its fitted shape, and starts at 0 if there may be none.

        It leaves out doubt about other shapes, and is stretched to hold the estimate where few
        draws use the predictor. Importance is measured at up to 256 rows, and with 40 draws if a
        term that is not linear reads over 500 predictors.
        """
        check_level(level)
        fit = self._fit
        table = self._importance if level == _LEVEL else importance_table(fit, level)
        return on_scale(table, scale_of_f(fit))

    @on_its_device
    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The dense linear term's slopes, in column order: predictor, coefficient, lower, upper.

        They are on the model's scale for one unit of the predictor, and leave out what components
        add. The table is empty for a model without the term.

        A unit is a second for a date or a duration, and a step for ordered labels. The slope does
        not hold in a compressed far tail. The index is the column's position.
        """
        check_level(level)
        return on_scale(coefficient_table(self._fit, level), scale_of_f(self._fit))

    @on_its_device
    def interactions(self, *, strength: bool = True) -> pd.DataFrame:
        """Pairs that share a component: first, second, probability, strength, mc_error.

        Strength is the share of the response's variance that is not additive in the pair, on the
        model's scale. It counts the dense nonlinear term for pairs of probability 0.05 or more.
        `strength=False` leaves it out, and then nothing is factorised.

        Strength includes interactions of higher order, and is 0 if f is a function without the
        first predictor plus a function without the second. It is measured at the training rows on
        the mean of f given each draw, and a draw in which the pair does not interact counts as 0.
        So an interaction that the data barely show is shrunk towards 0. The dense nonlinear term is
        counted for up to 100 pairs.
        """
        table = structures.pair_table(self._fit, self._decomposition.mean if strength else None)
        return on_scale(table, scale_of_f(self._fit))

    @on_its_device
    def components(self) -> pd.DataFrame:
        """Sets that form a component: predictors, probability, strength, share, mc_error.

        Share is the component's part of the response's variance; strength is what its main
        effects leave of that. Both are on the model's scale.
        """
        table = structures.component_table(self._fit, self._decomposition.mean)
        return on_scale(table, scale_of_f(self._fit))

    @on_its_device
    def variance_explained(self) -> pd.DataFrame:
        """The variance of each component, dense term and the noise, over the response's.

        These are on the model's scale and without outliers. They need not add up to 1.

        They are measured like strengths, and differ from the paper's ρ²/(1 + Σρ²), which overstates
        a component with a long length scale.
        """
        table = structures.variance_table(self._fit, self._decomposition.mean)
        return on_scale(table, scale_of_f(self._fit))

    @on_its_device
    def variance_shares(self) -> pd.DataFrame:
        """As `variance_explained`, but adding up to 1: each term's covariance with the response.

        Correlated terms split what they have in common. One that offsets others can be below 0.
        """
        table = structures.allotment_table(self._fit, self._decomposition.mean)
        return on_scale(table, scale_of_f(self._fit))

    @on_its_device
    def component_counts(self) -> pd.DataFrame:
        """The probability of each count of active (ρ > 0) and of non-empty components."""
        return structures.count_table(self._fit)

    @on_its_device
    def structures(self, top: int = 10) -> pd.DataFrame:
        """The structures drawn most often, each a tuple of components, each a tuple of names."""
        return structures.structure_table(self._fit, check_count("top", top))

    @on_its_device
    def compare(
        self, candidates: Iterable[comparison.Named], *, n_draws: int = 4096, seed: int = 0
    ) -> pd.DataFrame:
        """The probability of each of some structures, given that one of them holds.

        Scales, shapes, dense terms and random intercepts are summed over. The rows of `outliers()`
        are taken as outliers, and the others as ordinary.

        It uses importance sampling, and holds each outlier at its commonest variance. By default a
        structure costs 5,000 to 12,000 factorisations, doubled for each dense term in the model. It
        needs a numeric response that is seen exactly. Alone among the answers, it sees only the
        rows that the chains ran on, and warns where those were not all.

        Args:
            candidates: Structures such as `[["a", "b"], ["c"]]`, whether or not they were drawn.
            n_draws: Importance draws of the scales, at one factorisation each, for a structure
                with each dense term off and on.
            seed: The seed of those draws.

        Returns:
            Columns structure, probability, mc_error, and log_odds against the best.
        """
        n_draws = check_count("n_draws", n_draws)
        if subset := self._fit.subset:
            warnings.warn(
                f"compare uses only the {len(subset.places):,} rows that the chains ran on. "
                "structures() has the probabilities given all rows.",
                stacklevel=3,
            )
        return comparison.compare(self._fit.sampled, candidates, n_draws, seed)

    def diagnostics(self) -> Diagnostics:
        """Whether to trust the run. Its `problems` are empty for a good fit."""
        return self._diagnostics

    @on_its_device
    def summary(self) -> Summary:
        """How well the model predicts, where the signal is, and whether to trust the run."""
        return self._summary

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

    @on_its_device
    def to_arviz(self) -> Any:
        """The label-free traces, and the inclusion of the 200 most probable predictors."""
        return traces.to_arviz(self._fit)

    def _selected(self, top: int) -> list[int]:
        """The selected predictors: those that are always in first, then the largest effects."""
        table, shares = self._fit.pooled.inclusion, self._decomposition.mean
        selected = table["event"][table["probability"] > 0.5]
        always, sizes = self._fit.pooled.always, shares.main_effects
        return sorted(selected, key=lambda j: (j not in always, -sizes.get(j, 0.0)))[:top]

    def _leading(self, top: int) -> list[int]:
        """The selected predictors, one of each credible set, and the most important others."""
        sets = [
            self._fit.encoder.position(names[0]) for names in self.credible_sets()["predictors"]
        ]
        important = self._summary._parts.important.table
        others = [] if important is None else important.index.tolist()
        return list(dict.fromkeys([*self._selected(top), *sets, *others]))[:top]

    @functools.cached_property
    @on_its_device
    def _decomposition(self) -> Decomposition:
        return decompose(self._fit)

    @functools.cached_property
    @on_its_device
    def _diagnostics(self) -> Diagnostics:
        return diagnose(self._fit)

    @functools.cached_property
    def _summary(self) -> Summary:
        return summarise(self._fit, self._decomposition.mean, self._diagnostics)

    @functools.cached_property
    def _importance(self) -> pd.DataFrame:
        return importance_table(self._fit, _LEVEL)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
