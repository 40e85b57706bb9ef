"""The noise that a training row gains where a value that matters was filled in. Approximate."""

import numpy as np

from agp_jax.model.ranking import main_effect_gains
from agp_jax.tables import Design, Encoder

_COSINES = np.arange(1, 4)[:, None, None]  # of a column, which follow up to one and a half cycles
# Each column has three coefficients, so this leaves five rows to a coefficient.
_MOST_COLUMNS, _ROWS_PER_COLUMN = 30, 15


def gap_multiples(encoder: Encoder, design: Design, y: np.ndarray) -> np.ndarray:
    """(n,) multiples of σ², from a rough additive fit to the columns that most follow y.

    A gap adds the variance of its column's effect, times the share that the filling leaves unknown.
    """
    gaps, filling, n = design.gaps, encoder.filling, len(y)
    if gaps is None or filling is None or n < _ROWS_PER_COLUMN:
        return np.ones(n)
    y = y - y.mean()
    scores = main_effect_gains(design.x, y / (y.std() or 1.0))
    scores[[*(each.position for each in encoder.covariates), *encoder.always]] = np.inf
    columns = np.argsort(-scores, kind="stable")[: min(_MOST_COLUMNS, n // _ROWS_PER_COLUMN)]
    features = _features(np.array([encoder.column(design, j) for j in columns.tolist()]))
    flat = features.reshape(-1, n)
    weights = np.linalg.lstsq(flat.T, y, rcond=1e-6)[0]
    squares = (y - weights @ flat) ** 2 * n / (n - len(flat))
    effects = np.einsum("jk,jkn->jn", weights.reshape(features.shape[:2]), features)
    # Chance alone gives an effect this much variance, and seldom three times as much.
    variances = (effects.var(axis=1) - 3 * len(_COSINES) * squares.mean() / n).clip(min=0)
    doubts = np.zeros(len(gaps))
    doubts[filling.targets] = filling.doubts
    added = (variances * doubts[columns] ** 2) @ gaps[columns]
    noise = squares[added <= np.median(added)].mean()
    return 1 + added / noise if noise else np.ones(n)


def _features(x: np.ndarray) -> np.ndarray:
    """(p, k, n) centred. The first is the column itself, and the others add curves to it."""
    found = np.cos(np.pi * _COSINES * x / np.maximum(x.max(axis=1, keepdims=True), 1))
    found[0] = x
    return np.swapaxes(found - found.mean(axis=2, keepdims=True), 0, 1)
