"""Read a data frame or a matrix from R's .rds and .rda files."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from agp_jax.readers.formats import Format, import_reader
from agp_jax.readers.labelled import ValueLabels
from agp_jax.tables.messages import DataError, listing, warn
from agp_jax.tables.names import check_distinct

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
Attributes = Mapping[str, Any]


def read_r(
    data: bytes, format: Format, name: str | int | None, encoding: str | None
) -> pd.DataFrame:
    """The data frame or matrix called `name`, or else the first."""
    rdata = import_reader("rdata", format)
    plain_frame = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"]
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES}
    classes["data.frame"] = lambda own, attributes: plain_frame(_flat(own, attributes), attributes)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Missing constructor")  # for a tibble, say
            parsed = rdata.parser.parse_data(
                data, extension=".rds" if format == Format.RDS else ".rda"
            )
            assumed = encoding or parsed.extra.encoding or "utf-8"
            content = rdata.conversion.convert(parsed, classes, default_encoding=assumed)
    except DataError:
        raise
    except Exception as error:  # damage surfaces as index, type and assertion errors alike
        raise DataError(
            f"This {format} file is damaged, or holds more than plain tables. "
            "Save one data frame with saveRDS or write.csv."
        ) from error
    objects = content if isinstance(content, dict) else {"": content}
    tables = {str(key): each for key, each in objects.items() if getattr(each, "ndim", 0) == 2}
    if not tables:
        raise DataError(f"This {format} file holds no data frame or matrix.")
    if name is None or "" in tables:
        name = next(iter(tables))
        if len(tables) > 1:
            warn(
                f"The file holds the tables {listing(list(tables))}, and {name!r} is read. "
                "Give the sheet option to choose."
            )
    elif name not in tables:
        raise DataError(f"There is no table {name!r}. The tables are {listing(list(tables))}.")
    return _as_frame(tables[str(name)])


def _as_frame(table: object) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    frame = table.to_pandas() if hasattr(table, "to_pandas") else pd.DataFrame(table)
    if isinstance(frame.columns, pd.RangeIndex):
        frame.columns = [f"V{j + 1}" for j in frame.columns]  # as R names them
    return frame.rename_axis(index=None, columns=None)


def _flat(columns: object, attributes: Attributes) -> object:
    """A data frame's columns, with a matrix or a frame among them spread out as write.csv does."""
    if not isinstance(columns, dict):
        return columns
    rows = attributes["row.names"]
    n_rows = abs(rows[1]) if np.ma.is_masked(rows) else len(rows)  # NA, then minus their number
    flat = []
    for name, column in columns.items():
        parts = _parts(column, n_rows)
        flat += [(name if len(parts) == 1 else f"{name}.{key}", part) for key, part in parts]
    check_distinct([str(name) for name, _ in flat])
    return dict(flat)


def _parts(column: Any, n_rows: int) -> list[tuple[object, object]]:
    if isinstance(column, pd.DataFrame):
        return [(key, part.array) for key, part in column.items()]
    names = None
    if hasattr(column, "dims"):  # an array with names
        names = column.coords.get(column.dims[-1]) if column.ndim == 2 else None
        column = column.to_numpy()
    if not isinstance(column, np.ndarray) or not n_rows:
        return [("", column)]
    matrix = column.reshape((n_rows, -1), order="F")  # one of text arrives flat
    keys = range(1, matrix.shape[1] + 1) if names is None else names.to_numpy()
    return [(key, matrix[:, j]) for j, key in enumerate(keys)]


def _floats(values: np.ndarray) -> np.ndarray:
    values = values if isinstance(values, np.ndarray) else np.asarray(values)
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _durations(values: np.ndarray, seconds: int) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
        return np.round(_floats(values) * seconds * 1e6).astype("timedelta64[us]")


def _difftime(values: np.ndarray, attributes: Attributes) -> pd.arrays.TimedeltaArray:
    # This is a pandas array, since rdata takes NumPy's durations for integers.
    return pd.array(_durations(values, _SECONDS[attributes["units"][0]]))


def _integer64(values: np.ndarray, _: Attributes) -> pd.arrays.IntegerArray:
    """bit64 keeps integers in the bits of doubles, with the least for NA."""
    whole = np.asarray(values, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def _haven_labelled(values: np.ndarray, attributes: Attributes) -> np.ndarray | pd.Categorical:
    """A column that haven brought from SPSS, Stata or SAS."""
    named: Any = attributes.get("labels")
    if np.asarray(values).dtype.kind not in "iuf":
        return values
    codes = pd.Series(_floats(values), name=str(np.ravel(attributes.get("label", "from haven"))[0]))
    low, high = attributes.get("na_range", (np.inf, np.inf))
    codes = codes.mask(codes.isin(list(attributes.get("na_values", ()))) | codes.between(low, high))
    if not hasattr(named, "to_series"):
        return codes.to_numpy()
    pairs = named.to_series().dropna().items()
    labels = ValueLabels({float(code): label for label, code in pairs}, None)
    return labels.applied_to(codes) if labels.describe_levels(codes) else codes.to_numpy()


# Without these, the classes' storage would be taken for their values.
_CLASSES = {
    "Date": lambda values, _: np.datetime64(0, "us") + _durations(values, _SECONDS["days"]),
    "POSIXct": lambda values, _: np.datetime64(0, "us") + _durations(values, 1),
    "difftime": _difftime,
    "integer64": _integer64,
    "haven_labelled": _haven_labelled,
}
