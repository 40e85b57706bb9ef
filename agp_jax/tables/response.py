"""Check and encode the response: a number to standardise, or a label."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from agp_jax.model.far_values import FAR, bulk
from agp_jax.tables.columns import Kind, measurements_of
from agp_jax.tables.inputs import as_array, as_pandas, is_sparse
from agp_jax.tables.kinds import ColumnLike
from agp_jax.tables.messages import DataError, listing, name_rows, warn


@dataclass(frozen=True)
class ResponseScale:
    """The response in the user's units is `center + scale * encoded`."""

    name: str
    center: float
    scale: float
    is_constant: bool = False


def read_numbers(y: ColumnLike, n_rows: int) -> pd.Series:
    """The response as floats with no gaps, under its name and its rows' labels."""
    series, name = as_series(y, n_rows)
    read = measurements_of(series, name)
    if read is None and all(label.isdecimal() for label in series.dropna().astype(str)):
        read = measurements_of(series, name, measured=True)  # numbers padded with zeros
    if read is None or read.kind != Kind.NUMBER:
        examples = listing(series.dropna().astype(str).unique())
        raise DataError(
            f"The response {name!r} must be numbers, but holds {examples}. "
            "For labels, use the classifier, and for ordered ones the ordinal classifier."
        )
    values = read.values
    check_present(np.isnan(values), series, name)
    return pd.Series(values, series.index, name=name)


def standardise(
    numbers: pd.Series, weights: np.ndarray, *, robust: bool = False
) -> tuple[ResponseScale, np.ndarray]:
    """The scale, and the standardised values. `robust` clips outliers to take the moments."""
    name, values, n_rows = str(numbers.name), numbers.to_numpy(), len(numbers)
    used, weights = values[weights > 0], weights[weights > 0] / weights.max()
    low, high = bulk(used / 4)
    if robust and low < high:
        used = 4 * np.clip(used / 4, low - FAR * (high - low), high + FAR * (high - low))

    # Work on [0, 1], where neither a large offset nor extreme units can spoil the squares.
    least, span = float(used.min()), float(used.max()) - float(used.min())
    if not np.isfinite(span):
        raise DataError(f"The range of the response {name!r} is too large for float64.")
    if span <= 2 * np.spacing(np.abs(used).max()):
        return ResponseScale(name, least, abs(least) or 1.0, True), np.zeros(n_rows)
    unit = (used - least) / span
    mean = np.average(unit, weights=weights)
    sd = np.sqrt(np.average((unit - mean) ** 2, weights=weights) * len(used) / (len(used) - 1))
    scale = ResponseScale(name, float(least + span * mean), float(span * sd))
    return scale, ((values - least) / span - mean) / sd


def encode_labels(y: ColumnLike, n_rows: int) -> tuple[np.ndarray, np.ndarray, str]:
    """The classes in sorted order, each row's place among them, and y's name."""
    series, name = as_series(y, n_rows)
    check_present(series.isna().to_numpy(), series, name)
    values = series.infer_objects().to_numpy()
    if values.dtype.kind == "f":
        check_present(np.isinf(values), series, name, "infinite")
    try:
        classes, codes = np.unique(values, return_inverse=True)
    except TypeError as error:
        raise DataError(
            f"Unknown label type: the response {name!r} mixes text with other values."
        ) from error
    if len(classes) == 1:
        raise DataError(
            f"The response {name!r} has only one class, {listing(classes)}, but two are needed."
        )
    if len(classes) > 2 and values.dtype.kind == "f" and (classes != np.round(classes)).any():
        raise DataError(
            f"Unknown label type: the response {name!r} is continuous: {listing(classes)}. Use the "
            "regressor."
        )
    if len(classes) > max(10, n_rows / 2):  # ten classes are accepted, however few the rows
        raise DataError(
            f"The response {name!r} has {len(classes):,} classes in {n_rows:,} rows, so most are "
            f"seen only once: {listing(classes)}. For numbers, use the regressor."
        )
    return classes, codes, name


def as_series(y: ColumnLike, n_rows: int) -> tuple[pd.Series, str]:
    if y is None:
        raise DataError("Fitting requires y to be passed, but the target y is None.")
    if is_sparse(y):
        raise DataError("Sparse input is not supported. Pass y.toarray().")
    y = pd.Series(y) if isinstance(y, pd.Categorical) else as_pandas(y)  # both keep an order
    if not isinstance(y, pd.Series | pd.DataFrame):
        y = as_array(y, "y")
    if y.ndim == 2 and y.shape[1] == 1:
        # Imported here so that reading a file does not wait for scikit-learn to load.
        from sklearn.exceptions import DataConversionWarning

        warn(
            "A column-vector y was passed when a 1d array was expected. It is used as one.",
            DataConversionWarning,
        )
        y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else y[:, 0]
    if y.ndim != 1:
        raise DataError(f"y should be a 1d array, got an array of shape {y.shape} instead.")
    if y.dtype.kind == "c":
        raise DataError("Complex data not supported in y.")
    if len(y) != n_rows:
        raise DataError(
            f"X and y have inconsistent numbers of samples: {n_rows} rows and {len(y)} values."
        )
    series = pd.Series(y)
    return series, series.name if isinstance(series.name, str) and series.name else "y"


def check_present(bad: np.ndarray, series: pd.Series, name: str, fault: str = "missing") -> None:
    if bad.any():
        raise DataError(
            f"The response {name!r} is {fault} in {name_rows(bad, series.index)}. "
            "Correct those rows or leave them out."
        )
