"""Shares of the rows as they were seen, beside the shares that their predictions imply."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

FITTED_ERROR = 0.8
"""What is left of a share's standard error, at most, once a level and a spread are fitted."""


class Share(NamedTuple):
    """`error` is the standard error of the gap between the two shares, if the model is right."""

    feature: str  # what would not fit, such as "the number of zeros"
    event: str  # what it is a share of, such as "the rows are 0"
    observed: float
    predicted: float
    error: float


def share_of(feature: str, event: str, happened: np.ndarray, chances: np.ndarray) -> Share:
    # One imagined row keeps a single surprise among sure predictions from being proof.
    error = np.sqrt((chances * (1 - chances)).sum() + 1) / len(chances)
    return Share(feature, event, float(happened.mean()), float(chances.mean()), float(error))


def shares_by_quantile(below: np.ndarray, up_to: np.ndarray) -> Iterator[Share]:
    """Shares of rows by quantile, from each one's chances of a value below and up to its own.

    A row that is only known to lie in a range of quantiles is spread evenly over that range.
    """

    def under(quantile: float) -> np.ndarray:
        return ((quantile - below) / np.maximum(up_to - below, 1e-12)).clip(0, 1)

    def share(feature: str, event: str, happened: np.ndarray, chance: float) -> Share:
        found = share_of(feature, event, happened, np.full(len(below), chance))
        return found._replace(error=FITTED_ERROR * found.error)

    yield share("the skew", "the rows are below their predicted median", under(0.5), 0.5)
    for level in (0.5, 0.9):
        inside = under((1 + level) / 2) - under((1 - level) / 2)
        event = f"the rows are in the middle {level:.0%} of their predictions"
        yield share("the spread", event, inside, level)


def shares_by_class(
    labels: np.ndarray, codes: np.ndarray, chances: np.ndarray, scores: np.ndarray
) -> Iterator[Share]:
    """Each label's share in groups of rows with like `scores`. `chances` are (n, classes)."""
    # Thirty rows are enough for a normal approximation, and five groups are few enough to test.
    count = int(np.clip(len(codes) // 30, 1, 5))
    # Rows that are alike stay together, or a table sorted by its labels would seem miscalibrated.
    groups = np.searchsorted(np.quantile(scores, np.arange(1, count) / count), scores)
    for group in np.unique(groups):
        rows = groups == group
        for code in range(len(labels))[len(labels) == 2 :]:
            event = f"{rows.sum():,} rows with like predictions are {str(labels[code])!r}"
            yield share_of("the calibration", event, codes[rows] == code, chances[rows, code])
