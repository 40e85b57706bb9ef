"""Read and check counts, exposures, event times, censoring and ordered classes."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from agp_jax.tables.columns import as_text, level_codes, measurements_of
from agp_jax.tables.kinds import ColumnLike
from agp_jax.tables.messages import DataError, listing, name_rows
from agp_jax.tables.response import as_series, check_present, read_numbers

_MOST_CLASSES = 30  # a response with more ordered values is better fitted as a number


def read_column(values: ColumnLike, n_rows: int, argument: str) -> pd.Series:
    """An argument that has a number or a boolean for each row, as floats under its own name."""
    if np.ndim(values) != 1 or len(values) != n_rows:
        raise DataError(
            f"{argument} has shape {np.shape(values)}, but needs one value for each row: "
            f"({n_rows},)."
        )
    series, name = as_series(values, n_rows)
    read = measurements_of(series, argument)
    if read is None:
        found = listing(series.dropna().astype(str).unique())
        raise DataError(f"{argument} must be numbers or booleans, but holds {found}.")
    numbers = pd.Series(read.values, series.index, name=name if name == series.name else argument)
    _refuse(numbers.isna(), numbers, f"{argument} is missing", "Correct or leave out those rows.")
    return numbers


def read_sides(censored: ColumnLike | None, n_rows: int) -> np.ndarray:
    meaning = "Give -1 where the value is at most y, 0 where it is y, and 1 where it is at least y."
    sides = read_column(censored, n_rows, "censored")
    if sides.any() and pd.Series(np.asarray(censored)).infer_objects().dtype.kind == "b":
        raise DataError(f"censored holds booleans, which do not say on which side. {meaning}")
    _refuse(~sides.isin([-1, 0, 1]), sides, "censored is not -1, 0 or 1", meaning)
    return sides.to_numpy(np.int8)


def read_events(event: ColumnLike | None, n_rows: int) -> np.ndarray:
    events = read_column(event, n_rows, "event")
    meaning = "Give 1 or True where the event was seen, and 0 or False where the time is censored."
    _refuse(~events.isin([0, 1]), events, "event is not 0 or 1", meaning)
    return events.to_numpy(bool)


def check_times(times: pd.Series, kept: np.ndarray) -> None:
    mend = (
        "Leave out a row that was censored at time 0, and give an event at time 0 half of the "
        "shortest time that could be recorded."
    )
    _refuse((times <= 0) & kept, times, f"The time {times.name!r} is not above 0", mend)


def read_counts(y: ColumnLike, n_rows: int) -> pd.Series:
    counts = read_numbers(y, n_rows)
    subject = f"The count {counts.name!r}"
    _refuse(counts < 0, counts, f"{subject} is negative", "Correct or leave out those rows.")
    # A rate times its exposure is whole only to within rounding.
    fractional = (counts - counts.round()).abs() > 1e-9 * (1 + counts)
    mend = "For a rate, give the count and its exposure. For an amount, use the regressor."
    _refuse(fractional, counts, f"{subject} is not a whole number", mend)
    return counts.round()


def read_exposure(exposure: Any, n_rows: int) -> pd.Series:
    given = np.full(n_rows, exposure) if np.ndim(exposure) == 0 else exposure
    values = read_column(given, n_rows, "exposure")
    mend = "Give the exposure itself, not its logarithm, and leave out rows that had none."
    _refuse(values <= 0, values, "exposure is not above 0", mend)
    return values


def read_ranks(
    y: ColumnLike, kept: np.ndarray, order: Sequence[Hashable] | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """The classes of the kept rows from lowest to highest, each row's rank, and y's name."""
    series, name = as_series(y, len(kept))
    check_present(series.isna().to_numpy(), series, name)
    codes, labels = pd.factorize(series)
    labels = pd.Series(np.asarray(labels)).infer_objects().to_numpy()
    if order is None and isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered:
        order = series.dtype.categories
    if order is not None:
        places = _places(labels, order, name)
    elif labels.dtype.kind in "biuf":
        check_present(np.isinf(labels)[codes], series, name, "infinite")
        places = labels
    else:
        raise DataError(
            f"The order of the classes of {name!r} is not known: {listing(labels)}. List them from "
            "lowest to highest as `order`, or give an ordered categorical or numbers."
        )
    seen = np.unique(codes[kept])
    seen = seen[np.argsort(places[seen])]
    if len(seen) < 2:
        raise DataError(f"The response {name!r} has only one class, {listing(labels[seen])}.")
    if len(seen) > _MOST_CLASSES:
        raise DataError(
            f"The response {name!r} has {len(seen):,} values, so it is continuous or a count: "
            f"ordered classes number at most {_MOST_CLASSES}. Use a regressor."
        )
    ranks = np.zeros(len(labels), int)
    ranks[seen] = np.arange(len(seen))
    return labels[seen], ranks[codes], name


def _places(labels: np.ndarray, order: Sequence[Hashable] | None, name: str) -> np.ndarray:
    listed = () if isinstance(order, str | set) or not np.iterable(order) else order
    texts = tuple(map(as_text, listed))
    if not texts or len(set(texts)) < len(texts):
        raise ValueError(f"order must list each class once, from lowest to highest, not {order!r}.")
    places = level_codes(np.array(list(map(as_text, labels)), object), texts)
    if (places < 0).any():
        raise DataError(f"order lacks {listing(labels[places < 0])}, which {name!r} holds.")
    if len(set(places)) < len(places):
        raise DataError(f"The response {name!r} spells a class in two ways: {listing(labels)}.")
    return places


def _refuse(bad: pd.Series, values: pd.Series, fault: str, mend: str) -> None:
    if bad.any():
        raise DataError(f"{fault} in {name_rows(bad.to_numpy(), values.index)}. {mend}")
