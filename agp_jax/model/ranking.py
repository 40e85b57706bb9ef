"""The screen of predictors on the host: how well each one alone fits some residuals.

It only ranks, so it can be rough. Compiled steps rank a pool of predictors in `screening`.
"""

import numpy as np

from agp_jax.model.rows import predictor_blocks

FEATURE_COST = 1.0  # log units, about what its weight's prior costs a feature that fits nothing
_DEGREE = 4  # so many cosines follow a curve of two cycles


def main_effect_gains(
    x: np.ndarray, solved: np.ndarray, precision: np.ndarray | None = None, straight: bool = False
) -> np.ndarray:
    """(p,) rough log Bayes factors of a curve in each row of `x`, or of a `straight` line.

    `solved` is Σ⁻¹y and `precision` the diagonal of Σ⁻¹, for σ² = 1. By default Σ is I.
    """
    gains, weights = np.zeros(len(x)), np.ones(len(solved)) if precision is None else precision
    for block in predictor_blocks(len(x), _DEGREE * len(solved)):
        own = x[block]
        features = _polynomials(own, 1, weights) if straight else cosines(own, _DEGREE, weights)
        each = (features @ solved.astype(np.float32)) ** 2 / 2 - FEATURE_COST
        gains[block] = each.cumsum(axis=1).max(axis=1)
    return gains


def cosines(x: np.ndarray, count: int, precision: np.ndarray) -> np.ndarray:
    """(p, count, n) cosines of rising frequency over the unit range, made orthonormal."""
    return _polynomials(np.cos(np.pi * x.astype(np.float32)), count, precision)


def _polynomials(u: np.ndarray, count: int, precision: np.ndarray) -> np.ndarray:
    """(p, count, n) orthonormal under `precision`, and 0 beyond what a column's values allow."""
    weights, u = precision.astype(np.float32), u.astype(np.float32)
    found = [np.broadcast_to(weights.sum() ** -0.5, u.shape)]
    for _ in range(count):
        feature = u * found[-1]
        size = feature**2 @ weights
        for earlier in found[-2:]:  # orthogonal polynomials need only the last two
            feature = feature - ((feature * earlier) @ weights)[:, None] * earlier
        left = feature**2 @ weights
        found.append(feature * np.where(left > 1e-6 * size, left.clip(1e-30) ** -0.5, 0)[:, None])
    return np.stack(found[1:], axis=1)
