"""A fitted estimator's predictions at rows that it never saw, and their scores in words."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from agp_jax.posterior import skill
from agp_jax.posterior.display import Block
from agp_jax.posterior.mixture import is_covered
from agp_jax.posterior.outcomes.survival import split_structured
from agp_jax.posterior.prediction.survival import FollowUp
from agp_jax.tables import DataError, table_shape
from agp_jax.tables.kinds import TableLike
from agp_jax.tables.outcomes import read_events, read_sides
from agp_jax.tables.response import as_series, read_numbers

_LEVEL = 0.95  # the default of `predict_interval`, whose coverage is scored
# By the kind of response, the argument of `fit` that a third entry of `test` stands for.
_THIRD = {"survival": "event", "count": "exposure"}
_THIRD |= dict.fromkeys(("continuous", "censored", "zeros"), "censored")


@dataclasses.dataclass(frozen=True)
class HeldOut:
    """Rows to score a fit on. `per_row` holds the further arguments of `fit`, such as `event`."""

    X: TableLike
    y: pd.Series
    per_row: dict[str, pd.Series]

    def predicted(self, fitted: Any, rows: slice | np.ndarray = slice(None)) -> pd.DataFrame:
        X = self.X.iloc[rows] if hasattr(self.X, "iloc") else self.X
        own = {name: values.iloc[rows] for name, values in self.per_row.items()}
        if hasattr(fitted, "predict_proba"):
            return fitted.posterior_._tabulate(X, fitted._response.report, _LEVEL)
        exposure = {"exposure": own["exposure"]} if "exposure" in own else {}
        # Only a regression's intervals take the new rows' own weights.
        weighs = "sample_weight" in own and hasattr(fitted, "transform_")
        weights = {"sample_weight": own["sample_weight"]} if weighs else {}
        lower, upper = fitted.predict_interval(X, _LEVEL, **exposure, **weights).T
        table = pd.DataFrame({"predicted": fitted.predict(X, **exposure)})
        table = table.assign(lower=lower, upper=upper)
        if "event" in own:
            table["survival"] = fitted.predict_survival(X, self._follow_up.telling_times()[1])[:, 0]
        return table

    def scores(self, table: pd.DataFrame) -> str:
        """The held-out scores, from every row's `predicted`."""
        return self._of_labels(table) if "label" in table else self._of_numbers(table)

    @property
    def _follow_up(self) -> FollowUp:
        size = len(self.y)
        times = read_numbers(self.y, size).to_numpy()
        return FollowUp(times, read_events(self.per_row["event"], size))

    def _of_labels(self, table: pd.DataFrame) -> str:
        labels = self.y.astype(str).to_numpy()
        chances = table.filter(regex="^probability_").fillna(0.0)
        truth = np.array([f"probability_{label}" for label in labels])[:, None] == [*chances]
        if not truth.any():
            raise DataError(f"No held-out label, such as {labels[0]!r}, is one of the classes.")
        right = (table["label"].astype(str).to_numpy() == labels).mean()
        brier, base = (
            ((each - truth) ** 2).sum(axis=1).mean() / 2 for each in (chances, truth.mean(0))
        )
        is_binary = truth.shape[1] == 2
        ranking = skill.of_chances(truth[:, 1], chances.iloc[:, 1].to_numpy()) * is_binary
        return (
            f"On held-out rows, {right:.0%} are rightly classified, against "
            f"{truth.mean(axis=0).max():.0%} by always guessing the commonest label. The Brier "
            f"score is {brier:.3f}, against {base:.3f} without predictors (lower is better)."
            f"{ranking}"
        )

    def _of_numbers(self, table: pd.DataFrame) -> str:
        size, own, predicted = len(table), self.per_row, table["predicted"].to_numpy()
        observed, sides = read_numbers(self.y, size).to_numpy(), np.zeros(size, int)
        if "censored" in own:
            sides = read_sides(own["censored"], size)
        if "event" in own:
            sides, chances = 1 - self._follow_up.events, table["survival"].to_numpy()
            error = (
                f"On held-out rows, the {skill.of_survival(self._follow_up, chances, predicted)}"
            )
        else:
            rows = "rows that are not censored" if sides.any() else "rows"
            figures = skill.of_numbers(observed[sides == 0], predicted[sides == 0])
            error = f"On held-out {rows}, the RMSE is {figures}"
        covered = is_covered(observed, sides, table["lower"], table["upper"]).mean()
        verb = "agree with what is known of" if sides.any() else "cover"
        return f"{error} {_LEVEL:.0%} intervals {verb} {covered:.0%} of the rows."


def tested(fitted: Any, test: tuple[TableLike, ...] | None) -> Block:
    """The report's block of scores. `test` holds X, y and any events, exposures or censoring."""
    third = _THIRD.get(fitted._response.kind)
    if not isinstance(test, tuple | list) or not 2 <= len(test) <= 2 + bool(third):
        raise ValueError("test must be (X, y)" + f", or (X, y, {third})" * bool(third) + ".")
    (X, *given), size = test, table_shape(test[0])[0]
    given = list(parts[:2]) if (parts := split_structured(given[0])) else given
    if third == "event" and len(given) == 1:
        raise ValueError("For survival, test must be (X, time, event).")
    y, *others = (as_series(each, size)[0] for each in given)
    held_out = HeldOut(X, y, {str(third): each for each in others})
    return Block(f"On {size:,} held-out rows", [held_out.scores(held_out.predicted(fitted))])
