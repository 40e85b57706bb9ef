"""A response of ordered classes."""

import dataclasses
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from agp_jax.model.outcomes import Ordinal, Outcome
from agp_jax.model.outcomes.ordinal import cut_points
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.labels import LabelledResponse
from agp_jax.tables.kinds import ColumnLike


@dataclasses.dataclass(frozen=True, eq=False)
class OrdinalResponse(LabelledResponse):
    kind = "ordinal"
    task = "ordinal classification"
    row_fields = ("ranks",)

    ranks: np.ndarray = dataclasses.field(kw_only=True)

    @property
    def outcome(self) -> Outcome:
        return Ordinal(self.ranks, np.log(np.diff(ndtri(self._shares_below()[1:-1]))))

    def first_latent(self) -> np.ndarray:
        """Each class's normal score, moved as the cut points are to average 0."""
        below = self._shares_below()
        return (ndtri((below[:-1] + below[1:]) / 2) - ndtri(below[1:-1]).mean())[self.ranks]

    def _shares_below(self) -> np.ndarray:
        counts = np.bincount(self.ranks, minlength=len(self.classes)) + 0.5
        return np.append(0, np.cumsum(counts)) / counts.sum()

    def codes(self, y: np.ndarray) -> np.ndarray:
        return self.ranks

    def _unweighted(self, mixture: Mixture) -> np.ndarray:
        below = [
            ndtr((cuts - mixture.centers) / mixture.scales) @ mixture.weights
            for cuts in cut_points(mixture.context.parameters).T
        ]
        return np.maximum(np.diff(np.column_stack(below), axis=1, prepend=0, append=1), 0)

    def probability(self, mixture: Mixture) -> np.ndarray:
        return self.probabilities(mixture)

    def chance(
        self, time: float | None, at_least: Hashable
    ) -> tuple[str, Callable[..., np.ndarray]]:
        super().chance(time, None)
        upper = self.classes[1:].tolist()
        if at_least is not None and at_least not in upper:
            raise ValueError(f"at_least must be one of {upper}, not {at_least!r}.")
        first = self._middle if at_least is None else 1 + upper.index(at_least)
        name = f"the chance that {self.name} is {self.classes[first]} or above"
        return name, lambda f, _, gaps: self.upper_chance(first, f, cut_points(gaps))

    def expected(self, mixture: Mixture, level: float) -> pd.DataFrame:
        """The probability of `event`, and then of each class."""
        table = self.report(mixture, level).drop(columns="label")
        table.insert(0, "probability", table.iloc[:, self._middle :].sum(axis=1))
        return table

    def plotted(self, observed: ColumnLike) -> np.ndarray:
        return pd.Series(np.ravel(observed)).isin(self.classes[self._middle :]).to_numpy(float)

    @property
    def _middle(self) -> int:
        """The first of the upper classes, which hold as near half of the rows as can be."""
        return 1 + int(np.abs(self._shares_below()[1:-1] - 0.5).argmin())

    @property
    def event(self) -> Hashable:
        return f"{self.classes[self._middle]} or above"

    def scale_sentences(self) -> list[str]:
        order = " < ".join(map(str, self.classes))
        return [
            f"Effects and shares are on the probit scale of {order}.",
            *self.labels.weight_sentences(),
        ]
