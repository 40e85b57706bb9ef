"""Values of predictors, as the user and as the model see them."""

import numbers
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from agp_jax.posterior.draws.fit import Fit
from agp_jax.tables.kinds import ByColumn

# Averages over the rows use at most so many, since their variances cost the square of the number.
AVERAGED_ROWS = 512

Moved: TypeAlias = dict[int, np.ndarray]
"""For each column that an effect moves, its encoded value in each setting."""


def encoded_setting(fit: Fit, setting: ByColumn, or_covariates: bool = False) -> dict[int, float]:
    """The encoded value of each of some columns, by position."""
    if not isinstance(setting, Mapping | pd.Series):
        raise ValueError(f"Give a value for each column, as in {{'dose': 2}}, not {setting!r}.")
    keys, values = zip(*setting.items(), strict=True) if len(setting) else ((), ())
    pairs = zip(fit.positions(keys, or_covariates), values, strict=True)
    return {j: encoded(fit, j, value) for j, value in pairs}


def reading_order(labels: np.ndarray) -> np.ndarray:
    """The order that sorts labels by number and then as text. Their codes' order means nothing."""
    return np.lexsort((labels.astype(str), pd.to_numeric(labels, errors="coerce")))


def reference_first(fit: Fit, column: int) -> np.ndarray:
    """The codes of a column's categories: the reference, and then the rest in reading order."""
    order = reading_order(np.array(fit.encoder.categories[column], object))
    return order[np.argsort(order != fit.encoder.reference(column, order), kind="stable")]


def covariate_features(fit: Fit) -> dict[int, slice]:
    """Where each covariate's column lies among the features of `Rows.covariates`."""
    encoder, found, start = fit.encoder, {}, 0
    for j in (j for j in encoder.adjusted if j not in encoder.groups):
        width = len(encoder.categories[j]) if j in encoder.categories else 1
        found[j], start = slice(start, start + width), start + width
    return found


def in_order(fit: Fit, predictor: int) -> np.ndarray:
    """A predictor's encoded training values, sorted. Of categories, the reference comes first."""
    values = fit.seen(predictor)
    if predictor not in fit.encoder.categories:
        return np.sort(values)
    return values[np.argsort(values != reference_first(fit, predictor)[0], kind="stable")]


def levels_of(fit: Fit, column: int) -> tuple[np.ndarray, pd.Index]:
    """A column's distinct values, encoded and as they are shown. A reference comes first."""
    encoder = fit.encoder
    in_model = (*encoder.adjusted, *np.flatnonzero(encoder.selectable))
    if column in encoder.groups or column not in in_model:
        raise ValueError(f"Column {encoder.names[column]!r} is no predictor or covariate.")
    is_category = column in encoder.categories
    codes = reference_first(fit, column) if is_category else np.unique(fit.seen(column).round(9))
    return codes, shown_values(fit, column, codes)


def few_values(fit: Fit, predictor: int) -> np.ndarray | None:
    """A numeric predictor's encoded values, if they are too few for a curve to be seen between."""
    values = np.unique(fit.seen(predictor))
    # Eight values are enough for a rating scale, or the days of a week.
    is_few = len(values) <= min(8, fit.model.n_rows / 2)
    return values if is_few and not fit.encoder.has_labels(predictor) else None


def is_discrete(fit: Fit, predictor: int) -> bool:
    return fit.encoder.has_labels(predictor) or few_values(fit, predictor) is not None


def shown_values(fit: Fit, predictor: int, values: np.ndarray) -> pd.Index:
    """Encoded values as the user gave them, without the digits that encoding rounded."""
    if fit.encoder.has_labels(predictor):
        labels, codes = fit.encoder.values(predictor, 2)
        return pd.Index(labels[np.abs(codes - values[:, None]).argmin(axis=1)])
    digits = np.finfo(fit.model.rows.x.dtype).precision
    return pd.Index(fit.encoder.decoded(predictor, values, min(digits - 1, 12)))


def encoded(fit: Fit, predictor: int, value: object) -> float:
    name, (shown, codes) = fit.encoder.names[predictor], fit.encoder.values(predictor, 2)
    if fit.encoder.has_labels(predictor):
        matches = shown == str(value)
        if not matches.any() and isinstance(value, numbers.Real):
            matches = pd.to_numeric(shown, errors="coerce") == value
        if matches.sum() != 1:
            raise ValueError(
                f"Column {name!r} has no level {value!r}. Its levels include {list(shown[:10])}."
            )
        return float(codes[matches][0])
    number = _as_number(value, shown.dtype.kind)
    if not np.isfinite(number):
        kind = {"M": "a date", "m": "a duration"}.get(shown.dtype.kind, "a finite number")
        raise ValueError(f"Column {name!r} needs {kind}, not {value!r}.")
    return float(fit.encoder.scaling.take([predictor]).encode(np.array([[number]]))[0, 0])


def _as_number(value: Any, kind: str) -> float:
    """Times are in seconds, as the encoder has them. NaN for a value of the wrong kind."""
    try:
        if kind not in "Mm":
            return float(value)
        if isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64):
            return np.nan  # pandas would read it as nanoseconds
        if kind == "M":
            return pd.Timestamp(value).timestamp()
        return pd.Timedelta(value).total_seconds()
    except (TypeError, ValueError):
        return np.nan
