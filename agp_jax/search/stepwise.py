"""Forward selection in a linear model, which finds many straight effects at little cost."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular


def forward_selection(
    x: np.ndarray, y: np.ndarray, covariance: np.ndarray, prices: np.ndarray, most: int
) -> list[int]:
    """The rows of `x` (p, n) that are worth their prices, in log units, given the noise.

    Several effects hide one another, so it takes `most` steps and then goes back to the best.
    """
    factor = cholesky(covariance, lower=True)
    x = solve_triangular(factor, (x - x.mean(axis=1, keepdims=True)).T, lower=True)
    residual = solve_triangular(factor, y - y.mean(), lower=True)
    prices = prices + np.log(len(y)) / 2  # a fitted slope's own price, as in the BIC
    chosen, merits, tiny = [], [0.0], 1e-9 * len(y)
    for _ in range(min(most, len(y) // 4)):
        sizes = (x**2).sum(axis=0) + tiny
        explained = (residual @ x) ** 2 / sizes / (residual @ residual + tiny)
        gains = -len(y) / 2 * np.log1p(-explained) - prices
        chosen.append(best := int(gains.argmax()))
        merits.append(merits[-1] + gains[best])
        direction = x[:, best] / np.sqrt(sizes[best])
        x -= np.outer(direction, direction @ x)
        residual -= direction * (direction @ residual)
    return chosen[: np.argmax(merits)]
