"""Read one column of any type, either as measurements or as labels."""

import datetime
import decimal
import unicodedata
from collections import defaultdict
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agp_jax.tables import spelling
from agp_jax.tables.inputs import check_not_infinite
from agp_jax.tables.messages import DataError
from agp_jax.tables.text import AsTrained, Conventions, parse_text

MISSING_LEVEL = "(missing)"


class Kind(IntEnum):
    """What a column holds. Saved models store these numbers."""

    UNUSED = 0
    NUMBER = 1
    DATE = 2
    DURATION = 3
    CATEGORY = 4
    ORDERED = 5
    GROUP = 6


def as_text(value: object) -> str:
    """One spelling for a value, whichever type it arrives in: 1, 1.0 and "1" are the same."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip())  # an accent has two encodings
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace").strip()
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating | decimal.Decimal):
        whole = float(value).is_integer() and abs(float(value)) < 1e16
        return str(int(value)) if whole else str(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        sign = "-" if value.total_seconds() < 0 else ""
        return f"{sign}{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    return str(value)


def texts_of(series: pd.Series, name: str) -> np.ndarray:
    # Straight to NumPy, whole-number categories with a gap would pass through floats.
    is_whole = (
        isinstance(series.dtype, pd.CategoricalDtype) and series.cat.categories.dtype.kind in "iu"
    )
    values = (series.astype(object) if is_whole else series).to_numpy(dtype=object)
    for value in values:
        if isinstance(value, complex):
            raise DataError(f"Complex data not supported in column {name!r}.")
        if isinstance(value, list | dict | set | np.ndarray):
            raise DataError(
                f"Column {name!r} has a {type(value).__name__} in a cell. "
                "Each cell must be one number, date or label."
            )
    return np.array([as_text(value) for value in values], dtype=object)


def labels_of(series: pd.Series, name: str) -> np.ndarray:
    labels = texts_of(series, name)
    labels[[spelling.is_gap(label) for label in labels]] = MISSING_LEVEL
    return labels


def is_declared_categorical(series: pd.Series) -> bool:
    return isinstance(series.dtype, pd.CategoricalDtype) or str(series.dtype).startswith("dict")


def declared_levels(series: pd.Series) -> tuple[tuple[str, ...], bool]:
    """The labels that a column's categorical type lists, if any, and whether they are ordered."""
    if isinstance(series.dtype, pd.ArrowDtype) and is_declared_categorical(series):
        series = _as_arrow(series).to_pandas()
    if not isinstance(dtype := series.dtype, pd.CategoricalDtype):
        return (), False
    labels = dict.fromkeys(map(as_text, dtype.categories.to_numpy(dtype=object)))
    return tuple(label for label in labels if not spelling.is_gap(label)), bool(dtype.ordered)


def _as_arrow(series: pd.Series) -> Any:
    import pyarrow

    return pyarrow.array(series)


def _times(series: pd.Series) -> np.ndarray:
    """Dates in UTC or durations, in their own unit: nanoseconds end in the year 2262."""
    if isinstance(series.dtype, pd.PeriodDtype):
        return series.dt.asfreq("us", how="start").array.asi8.view("datetime64[us]")
    if isinstance(series.dtype, pd.ArrowDtype):
        return _as_arrow(series).to_numpy(zero_copy_only=False)
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    return series.to_numpy()


class Measurements(NamedTuple):
    kind: Kind
    values: np.ndarray  # float64, with times in seconds
    unit: str | None = None


def measurements_of(
    series: pd.Series, name: str, *, measured: bool = False, trained: AsTrained | None = None
) -> Measurements | None:
    """A column's numbers, dates or durations, or None if it holds labels."""
    unit = None
    if series.dtype.kind in "biuf":
        values = series.to_numpy(dtype=np.float64, na_value=np.nan)
    elif series.dtype.kind in "Mm" or isinstance(series.dtype, pd.PeriodDtype):
        values = _times(series)
    else:
        texts = texts_of(series, name)
        # In a frame, "1.234" is Python's spelling, but "1,234" could be either.
        likely = None if any("," in text for text in texts) else "."
        conventions = Conventions(likely_decimal=likely, trained=trained)
        parsed = parse_text(texts, name, series.index, conventions, measured=measured)
        if parsed is None:
            return None
        values, unit = parsed
    if values.dtype.kind == "M":
        return Measurements(Kind.DATE, (values - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    if values.dtype.kind == "m":
        return Measurements(Kind.DURATION, values / np.timedelta64(1, "s"), unit)
    check_not_infinite(values, name, series.index)
    return Measurements(Kind.NUMBER, values, unit)


def level_codes(labels: np.ndarray, levels: tuple[str, ...]) -> np.ndarray:
    """Each label's position among the levels, or -1."""
    codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(labels, dtype=object))
    if (codes < 0).any():
        by_value = defaultdict(list)
        for code, level in enumerate(levels):
            by_value[_value(level)].append(code)
        by_value[None] = []

        def respelled(label: str) -> int:
            """Saving a table turns "01" into 1, True into TRUE and 0.5 into 0,5."""
            # Two that both hold commas may be lists of answers, such as "1,2" and "1,20".
            fits = [c for c in by_value[_value(label)] if not ("," in label and "," in levels[c])]
            return fits[0] if len(fits) == 1 else -1

        codes[codes < 0] = [respelled(label) for label in labels[codes < 0]]
    return codes


def _value(label: str) -> float | None:
    if label.lower() in spelling.BOOLEANS:
        return spelling.BOOLEANS[label.lower()]
    if len(label) >= 16:  # more digits than a float tells apart
        return None
    value = spelling.parse_number(label, ".")
    return spelling.parse_number(label, ",") if value is None else value


def in_user_units(kind: Kind, values: np.ndarray) -> np.ndarray:
    if kind == Kind.NUMBER:
        return values
    unit = "datetime64[us]" if kind == Kind.DATE else "timedelta64[us]"
    return np.round(values * 1e6).astype(np.int64).astype(unit)
