"""Find each row's response, in its own table or in a second one."""

import numpy as np
import pandas as pd

from agp_jax.readers.naming import resolve_name
from agp_jax.tables import spelling
from agp_jax.tables.columns import MISSING_LEVEL, as_text, labels_of, level_codes
from agp_jax.tables.messages import LEFT_OUT, DataError, counted, listing, warn
from agp_jax.tables.text import UNITS


def split_target(frame: pd.DataFrame, target: str) -> tuple[pd.DataFrame, pd.Series, int]:
    """The predictors and response of the rows that have a response, and how many do not."""
    names = [str(name) for name in frame.columns]
    label = frame.columns[names.index(resolve_name(target, names))]
    y = frame[label]
    absent = np.array([spelling.is_gap(as_text(value)) for value in y], dtype=bool)
    if absent.all():
        raise DataError(f"The response {label!r} is missing in every row.")
    if len(names) == 1:
        raise DataError(
            f"The table has no column but the response {label!r}. Is the delimiter right?"
        )
    y = y[~absent]
    if isinstance(y.array, pd.arrays.IntegerArray):
        y = y.astype(y.dtype.numpy_dtype)
    if absent.any() and y.dtype == float and ((y == y.round()) & (y.abs() < 2**53)).all():
        y = y.astype(np.int64)  # only the gaps made these floats
    X, n_absent = frame.drop(columns=label)[~absent], int(absent.sum())
    X.attrs[LEFT_OUT] = frame.attrs.get(LEFT_OUT, {}) | {f"with no value of {label!r}": n_absent}
    return X, y, n_absent


def join_by_id(
    predictors: pd.DataFrame, responses: pd.DataFrame, left_id: str, right_id: str
) -> pd.DataFrame:
    """The rows of `predictors` that have a row in `responses`, joined and indexed by their ID."""
    left, right = labels_of(predictors[left_id], left_id), labels_of(responses[right_id], right_id)
    responses, right = responses[right != MISSING_LEVEL], right[right != MISSING_LEVEL]
    if repeated := list(dict.fromkeys(right[pd.Index(right).duplicated()])):
        raise DataError(f"The response file has more than one row for {listing(repeated)}.")
    rows = _matching_rows(left, right)
    matched = rows >= 0
    if not matched.any():
        raise DataError(
            f"The two files share no ID: the predictors have {listing(left)}, and the "
            f"responses {listing(right)}."
        )
    unmatched = (
        (left[~matched], "predictors", "response file"),
        (np.delete(right, rows[matched]), "response file", "predictors"),
    )
    for lone, one, other in unmatched:
        if len(lone):
            warn(
                f"Left out {counted(len(lone), 'sample')} of the {one} with no match in the "
                f"{other}: {listing(lone)}."
            )
    predictors, responses = predictors.drop(columns=left_id), responses.drop(columns=right_id)
    if shared := [name for name in responses if name in predictors]:
        warn(f"Both files have {listing(shared)}. The response file's is used.")
    parts = (predictors.drop(columns=shared)[matched], responses.iloc[rows[matched]])
    joined = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    joined.attrs[UNITS] = predictors.attrs.get(UNITS, {}) | responses.attrs.get(UNITS, {})
    joined.attrs[LEFT_OUT] = {"that only one file has": sum(len(each[0]) for each in unmatched)}
    return joined.set_axis(left[matched])


def _matching_rows(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each left ID's position on the right, or -1. A spreadsheet may have turned 007 into 7."""
    rows = level_codes(left, tuple(right))
    spellings = pd.Series(left).groupby(rows).transform("nunique").to_numpy()
    return np.where((spellings == 1) | np.isin(left, right), rows, -1)
