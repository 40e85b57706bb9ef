"""The values to which a user moves some predictors, checked and encoded."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from agp_jax.posterior.draws.fit import Fit

Settings: TypeAlias = dict[int, np.ndarray]
"""For each moved predictor, its encoded value in each setting."""


def from_values(fit: Fit, a: Mapping[Any, Any], b: Mapping[Any, Any]) -> Settings:
    given = []
    for each in (a, b):
        if not isinstance(each, Mapping | pd.Series):
            raise ValueError(f"Give a value for each column, as in {{'dose': 2}}, not {each!r}.")
        keys, values = zip(*each.items(), strict=True) if len(each) else ((), ())
        given.append(dict(zip(fit.positions(keys), values, strict=True)))
    if odd := sorted(given[0].keys() ^ given[1].keys()):
        raise ValueError(f"a and b must name the same columns, but one lacks {fit.names(odd)}.")
    return {j: np.array([_encoded(fit, j, each[j]) for each in given]) for j in given[0]}


def from_quantiles(fit: Fit, columns: Any, quantiles: Sequence[float]) -> Settings:
    if len(quantiles) < 2 or not all(0 <= each <= 1 for each in quantiles):
        raise ValueError(f"quantiles must be numbers from 0 to 1, not {quantiles[1:]!r}.")
    x, found = np.asarray(fit.model.rows.x), {}
    for j in fit.positions(columns):
        if np.asarray(fit.model.levels)[j]:
            raise ValueError(
                f"Column {fit.encoder.names[j]!r} holds categories, which have no quantiles. "
                "Use contrast to compare its levels."
            )
        method: Any = "inverted_cdf" if j in fit.encoder.ordered else "linear"
        found[j] = np.quantile(x[j].astype(float), quantiles, method=method)
    return found


def _encoded(fit: Fit, predictor: int, value: Any) -> float:
    name, (shown, codes) = fit.encoder.names[predictor], fit.encoder.grid(predictor, 2)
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
        return (
            pd.Timestamp(value).timestamp() if kind == "M" else pd.Timedelta(value).total_seconds()
        )
    except (TypeError, ValueError):
        return np.nan
