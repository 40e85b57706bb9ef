"""Bring every accepted kind of X to a numeric array or a pandas frame, without copying it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from agp_jax.tables.kinds import TableLike
from agp_jax.tables.messages import DataError, name_rows

Table: TypeAlias = np.ndarray | pd.DataFrame

_INTEGER = re.compile(r"u?int(8|16|32|64)")


def is_sparse(values: object) -> bool:
    return hasattr(type(values), "nnz")  # on the type, as a frame's columns are attributes too


def as_pandas(values: Any) -> Any:
    """A polars or Arrow object as its pandas counterpart, and anything else as it is."""
    if not hasattr(type(values), "to_pandas"):
        return values
    converted = values.to_pandas()
    if type(values).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return converted
    # A gap makes pandas take whole numbers as floats, which merges long identifiers.
    if isinstance(converted, pd.Series):
        return _still_whole(converted, values)
    names = Counter(getattr(values, "column_names", None) or values.columns)
    for j, (name, dtype) in enumerate(converted.dtypes.items()):
        if dtype == np.float64 and names[name] == 1 and _integer_type(values[name]):
            converted.isetitem(j, _still_whole(converted.iloc[:, j], values[name]))
    return converted


def _integer_type(column: Any) -> str | None:
    """The nullable type of pandas for a polars or Arrow column, if that is of integers."""
    kind = str(getattr(column, "type", None) or column.dtype).lower()
    return "UInt64" if kind == "uint64" else "Int64" if _INTEGER.fullmatch(kind) else None


def _still_whole(series: pd.Series, column: Any) -> pd.Series:
    if series.dtype.kind != "f" or not (dtype := _integer_type(column)):
        return series
    whole = np.asarray(column.fill_null(0))
    masked = pd.arrays.IntegerArray(whole.astype(dtype.lower()), series.isna().to_numpy(copy=True))
    return pd.Series(masked, series.index, name=series.name)


def as_table(X: object) -> Table:
    """A two-dimensional array of real numbers, or else a frame."""
    if is_sparse(X):
        raise DataError("Sparse input is not supported. Pass X.toarray().")
    X = as_pandas(X)
    table = X if isinstance(X, pd.DataFrame) else as_array(X, "X")
    if table.ndim != 2:
        raise DataError(
            f"Expected a 2D table for X, got a {table.ndim}D array of shape {table.shape}. "
            "Reshape your data with X.reshape(-1, 1) for one column or X.reshape(1, -1) for "
            "one row."
        )
    for size, noun in zip(table.shape, ("sample", "feature"), strict=True):
        if size == 0:
            raise DataError(
                f"X has 0 {noun}(s) (shape={table.shape}) while a minimum of 1 is required."
            )
    dtypes = set(table.dtypes) if isinstance(table, pd.DataFrame) else {table.dtype}
    if any(dtype.kind == "c" for dtype in dtypes):
        raise DataError("Complex data not supported in X.")
    if isinstance(table, np.ndarray) and table.dtype.kind not in "biuf":
        return pd.DataFrame(table).infer_objects()
    return table


def as_array(values: object, name: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        wide = np.result_type(values.dtype, np.float32) if values.dtype.kind in "biuf" else object
        return np.ma.filled(values.astype(wide), np.nan)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise DataError(f"The rows of {name} do not all have the same length.") from error
    if array.dtype.kind in "US" and isinstance(values, list | tuple):
        return np.array(values, dtype=object)  # NumPy would turn the numbers into text too
    if array.dtype.names:
        raise DataError(f"{name} is a structured array. Pass pandas.DataFrame({name}).")
    if array.dtype.kind == "V":
        return array.astype(np.float32)  # JAX's narrow floats, such as bfloat16
    return array


def table_shape(X: TableLike) -> tuple[int, int]:
    """The numbers of rows and columns of any accepted X."""
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if len(shape) != 2 or 0 in shape or is_sparse(X):
        shape = as_table(X).shape
    return int(shape[0]), int(shape[1])


def take_rows(X: TableLike, rows: np.ndarray) -> Table:
    """The rows of any accepted X at positions or under a mask."""
    table, rows = as_table(X), np.asarray(rows)
    return table.iloc[rows] if isinstance(table, pd.DataFrame) else table[rows]


def plain_numbers(table: Table) -> np.ndarray:
    """Mask of the columns whose type says that they are numbers."""
    if isinstance(table, np.ndarray):
        return np.ones(table.shape[1], dtype=bool)
    return np.array([dtype.kind in "biuf" for dtype in table.dtypes])


def column(table: Table, position: int) -> pd.Series:
    if isinstance(table, pd.DataFrame):
        return table.iloc[:, position]
    values = table[:, position]
    return pd.Series(values.astype(np.float32) if values.dtype == np.float16 else values)


def number_blocks(
    table: Table, positions: np.ndarray, names: Sequence[str]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield positions, and a fresh float64 copy of those columns with one row for each."""
    # A block has few enough values for its float64 temporaries to stay near the cache.
    width = max(16, 2**18 // table.shape[0])
    for start in range(0, len(positions), width):
        part = positions[start : start + width]
        adjacent = part[-1] - part[0] == len(part) - 1
        key = slice(part[0], part[-1] + 1) if adjacent else part
        if isinstance(table, pd.DataFrame):
            values = table.iloc[:, key].to_numpy(np.float64, na_value=np.nan)
        else:
            values = table[:, key]
        block = np.array(values.T, dtype=np.float64, order="C")
        infinite = np.isinf(block).any(axis=1)
        if infinite.any():
            first = int(infinite.argmax())
            check_not_infinite(block[first], names[part[first]], getattr(table, "index", None))
        yield part, block


def check_not_infinite(values: np.ndarray, name: str, index: pd.Index | None) -> None:
    if np.isinf(values).any():
        raise DataError(
            f"Column {name!r} is infinite in {name_rows(np.isinf(values), index)}. "
            "Correct those values or make them missing."
        )
