"""What the residuals show: outliers (wild rows), and noise that is uneven."""

import numpy as np
import pandas as pd

from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.prediction.left_out import leave_one_out, spread_of
from agp_jax.posterior.prediction.spread import FITTED

_CLEAR_GAIN = 4.0  # This log Bayes factor is odds of about 55 to 1.
_NOT_THE_MEAN = "A column can change the noise without changing the mean."
_ALLOWED = "Intervals allow for that."
_NOT_ALLOWED = (
    "Intervals do not allow for that, so some are too narrow. If each row's precision is known, "
    "fit with it as a weight (`sample_weight`)."
)


def wild_rows(fit: Fit, threshold: float = 0.5) -> np.ndarray:
    """The positions of the outliers, the most probable first."""
    chances = fit.wild_chance
    return np.argsort(-chances, kind="stable")[: np.count_nonzero(chances > threshold)]


def outlier_table(fit: Fit, threshold: float) -> pd.DataFrame:
    if not 0 <= threshold < 1:
        raise ValueError(f"threshold must be at least 0 and below 1, not {threshold!r}.")
    rows, observed, expected = wild_rows(fit, threshold), np.zeros(0), np.zeros(0)
    if len(rows):
        table = leave_one_out(fit, 0.95).iloc[rows]
        expected = table["predicted" if "predicted" in table else "probability"].to_numpy()
        observed = table["observed"].to_numpy()
    columns = {"probability": fit.wild_chance[rows], "observed": observed, "expected": expected}
    return pd.DataFrame({"row": fit.rows[rows], **columns})


def uneven_noise(fit: Fit) -> list[str]:
    """A note for each clear cause of larger and smaller errors."""
    notes, known, spread = [], fit.known_noise, spread_of(fit)
    if known.column is not None:
        fact = _by_level(fit, known.column, np.array(known.multiples))
        notes.append(f"{fact} The fit weights the rows to match. {_NOT_THE_MEAN}")
    if spread is None:
        return notes
    still = ", even after the transform" if fit.response.transform else ""
    for cause, gain in zip(spread.causes, spread.gains, strict=True):
        if gain < _CLEAR_GAIN or cause.column == known.column:
            continue
        if cause.knots is None:
            fact = _by_level(fit, cause.column, spread.part(cause, np.arange(cause.n_levels)))
        else:
            fact = _by_value(fit, cause.column, spread.part(cause, cause.knots), still)
        notes.append(f"{fact} {_ALLOWED if fit.calibrates else _NOT_ALLOWED}")
        notes[-1] += f" {_NOT_THE_MEAN}" * (cause.column != FITTED)
    return notes


def _by_value(fit: Fit, column: int, multiples: np.ndarray, remark: str) -> str:
    """`multiples` scale the noise variance of the training rows, in the column's order."""
    ends = ("low", "in the middle", "high")
    sds = np.array([np.median(third) for third in np.array_split(multiples, 3)]) ** 0.5
    if len(np.unique(sds)) < 2:  # one value fills the column, but for a few rows at an end
        sds = multiples[[0, len(multiples) // 2, -1]] ** 0.5
    name = "the prediction" if column == FITTED else repr(fit.encoder.names[column])
    return (
        f"The noise varies with {name}{remark}: errors are {sds.max() / sds.min():.1f} times as "
        f"large where it is {ends[sds.argmax()]} as where it is {ends[sds.argmin()]}."
    )


def _by_level(fit: Fit, column: int, multiples: np.ndarray) -> str:
    encoder = fit.encoder
    labels = encoder.categories.get(column) or encoder.groups.get(column)
    shown = [*map(repr, labels)] if labels else ["its lower value", "its higher value"]
    return (
        f"The noise varies with {encoder.names[column]!r}: errors are "
        f"{(multiples.max() / multiples.min()) ** 0.5:.1f} times as large at "
        f"{shown[multiples.argmax()]} as at {shown[multiples.argmin()]}."
    )
