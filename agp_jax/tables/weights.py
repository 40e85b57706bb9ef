"""Check observation weights and prior weights on predictors."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from agp_jax.tables.encoder import Encoder
from agp_jax.tables.kinds import ByColumn
from agp_jax.tables.messages import DataError, name_columns, name_rows, warn
from agp_jax.tables.names import find_columns


def check_sample_weight(weights: ArrayLike | None, n_rows: int) -> np.ndarray:
    """A fresh (n_rows,) array of weights, not normalised. None gives ones; zeros are allowed."""
    if weights is None:
        return np.ones(n_rows)
    values = _as_floats(weights, "sample_weight", n_rows, "row")
    if (bad := _unusable(values)).any():
        rows = name_rows(bad, weights.index if isinstance(weights, pd.Series) else None)
        raise DataError(f"sample_weight is negative, missing or infinite in {rows}.")
    if not values.any():
        raise DataError("Every sample_weight is zero. At least one must be positive.")
    return values


def class_weights(weights: np.ndarray, codes: np.ndarray) -> tuple[float, ...] | None:
    """Each class's mean weight over that of all rows in use, or None if they are all alike."""
    codes, weights = codes[weights > 0], weights[weights > 0] / weights.max()
    means = np.bincount(codes, weights) / np.bincount(codes)
    if not np.allclose(weights, means[codes], rtol=1e-6, atol=0):
        warn(
            "sample_weight varies within a class. There it acts as the precision of the latent "
            "response, and not as a number of cases. If a row stands for several, repeat it."
        )
    alike = np.allclose(means, means[0], atol=0)
    return None if alike else tuple((means / weights.mean()).tolist())


def check_predictor_weights(weights: ByColumn | ArrayLike | None, encoder: Encoder) -> np.ndarray:
    """A (p,) array of weights, not normalised, and 0 for columns that cannot be selected.

    `weights` is None, a value for each column, or a mapping in which absent columns count as 1.
    """
    values = _by_column(weights, encoder.given_names)
    blanks = list(encoder.blanks)  # each has its column's weight, which a covariate lacks
    values = np.append(values, np.where(encoder.selectable[blanks], values[blanks], values.max()))
    if (bad := _unusable(values)).any():
        names = name_columns(encoder.names, np.flatnonzero(bad))
        raise DataError(f"predictor_weights is negative, missing or infinite for {names}.")
    values[~encoder.selectable] = 0.0
    if barred := [j for j in encoder.always if not values[j]]:
        names = name_columns(encoder.names, barred)
        raise DataError(f"always names {names}, which a weight of 0 or an exposure leaves out.")
    if not values.any():
        raise DataError("predictor_weights is zero for every column that can be selected.")
    return values


def excluding(
    weights: ByColumn | ArrayLike | None, position: int, names: Sequence[str]
) -> np.ndarray:
    """Predictor weights as one for each column, with 0 at `position`."""
    values = _by_column(weights, names)
    values[position] = 0.0
    return values


def _by_column(weights: ByColumn | ArrayLike | None, names: Sequence[str]) -> np.ndarray:
    values = np.ones(len(names))
    if isinstance(weights, Mapping | pd.Series):
        pairs = list(weights.items())
        positions = find_columns(names, (key for key, _ in pairs))
        given = [weight for _, weight in pairs]
        values[positions] = _as_floats(given, "predictor_weights", len(given), "name")
    elif weights is not None:
        values = _as_floats(weights, "predictor_weights", len(values), "column")
    return values


def _as_floats(weights: ArrayLike | None, name: str, size: int, noun: str) -> np.ndarray:
    try:
        values = np.asarray(weights).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be numbers, with none missing.") from error
    if values.ndim == 0:
        return np.full(size, values)
    if values.shape != (size,):
        raise DataError(
            f"{name} has shape {values.shape}, but needs one value for each {noun}: ({size},)."
        )
    return values


def _unusable(values: np.ndarray) -> np.ndarray:
    return ~np.isfinite(values) | (values < 0)
