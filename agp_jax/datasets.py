"""The four test functions of Qamar and Tokdar (2014), as data generators.

Every predictor is uniform on [0, 1), and only the first few enter the response. The formulas
count predictors from 1, as the paper does; the indices in a `Simulation` count from 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import DTypeLike, NDArray

__all__ = ["Simulation", "confounded", "friedman", "linear", "single"]

_Array = NDArray[np.floating]


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated data set, with the truth behind it.

    Attributes:
        X: Predictors, shape `(n, p)`.
        y: Noisy response, shape `(n,)`.
        f: The response without its noise, shape `(n,)`.
        predictors: The columns of `X` that `f` depends on.
        pairs: The pairs of columns `(i, j)`, `i < j`, in which `f` is not additive.
    """

    X: _Array
    y: _Array
    f: _Array
    predictors: tuple[int, ...]
    pairs: tuple[tuple[int, int], ...]


def friedman(
    n: int = 100, p: int = 1000, *, noise: float = 1.0, seed: int = 0, dtype: DTypeLike = np.float64
) -> Simulation:
    """Simulate the modified Friedman function: four terms that share no predictor.

        f = 10 sin(π x₁x₂) + 10 cos(π(x₃x₄ + x₅)) + 20(x₆ − ½)² + 10 x₇

    Args:
        n: Number of rows.
        p: Number of predictors, at least 7.
        noise: Standard deviation of the Gaussian noise.
        seed: Seed of the random numbers.
        dtype: float64 or float32. The two give different draws from the same seed.
    """

    def mean(x: _Array) -> _Array:
        return (
            10 * np.sin(np.pi * x[0] * x[1])
            + 10 * np.cos(np.pi * (x[2] * x[3] + x[4]))
            + 20 * (x[5] - 0.5) ** 2
            + 10 * x[6]
        )

    return _simulate(mean, 7, ((0, 1), (2, 3), (2, 4), (3, 4)), n, p, noise, seed, dtype)


def confounded(
    n: int = 100, p: int = 1000, *, noise: float = 1.0, seed: int = 0, dtype: DTypeLike = np.float64
) -> Simulation:
    """Simulate terms that share predictors. Needs `p >= 5`; the arguments are as in `friedman`.

    f = 10 cos(π(x₁ + x₂ + x₃)) + 10 sin(π(x₂ + x₄)) + 10 x₅(x₁ + x₂)
    """

    def mean(x: _Array) -> _Array:
        return (
            10 * np.cos(np.pi * (x[0] + x[1] + x[2]))
            + 10 * np.sin(np.pi * (x[1] + x[3]))
            + 10 * x[4] * (x[0] + x[1])
        )

    pairs = ((0, 1), (0, 2), (0, 4), (1, 2), (1, 3), (1, 4))
    return _simulate(mean, 5, pairs, n, p, noise, seed, dtype)


def linear(
    n: int = 100, p: int = 1000, *, noise: float = 1.0, seed: int = 0, dtype: DTypeLike = np.float64
) -> Simulation:
    """Simulate strong and weak linear terms. Needs `p >= 10`; the arguments are as in `friedman`.

    f = 5(x₁ + … + x₅) + 2(x₆ + … + x₁₀)
    """

    def mean(x: _Array) -> _Array:
        return 5 * x[:5].sum(axis=0) + 2 * x[5:].sum(axis=0)

    return _simulate(mean, 10, (), n, p, noise, seed, dtype)


def single(
    n: int = 100, p: int = 1000, *, noise: float = 1.0, seed: int = 0, dtype: DTypeLike = np.float64
) -> Simulation:
    """Simulate one oscillating interaction. Needs `p >= 2`; the arguments are as in `friedman`.

    f = 10 cos(π(x₁ + 5x₂))
    """

    def mean(x: _Array) -> _Array:
        return 10 * np.cos(np.pi * (x[0] + 5 * x[1]))

    return _simulate(mean, 2, ((0, 1),), n, p, noise, seed, dtype)


def _simulate(
    mean: Callable[[_Array], _Array],
    n_used: int,
    pairs: tuple[tuple[int, int], ...],
    n: int,
    p: int,
    noise: float,
    seed: int,
    dtype: DTypeLike,
) -> Simulation:
    """Draw a data set. `mean` gets the first `n_used` predictors, one to a row."""
    if not isinstance(n, Integral) or n < 1:
        raise ValueError(f"n must be an integer of at least 1, got n={n!r}.")
    if not isinstance(p, Integral) or p < n_used:
        raise ValueError(
            f"This function uses {n_used} predictors, so p must be an integer of at least "
            f"{n_used}, got p={p!r}."
        )
    if not 0 <= noise < np.inf:
        raise ValueError(f"noise must be a finite standard deviation >= 0, got noise={noise!r}.")
    precision = np.dtype(dtype)
    if precision not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got dtype={precision}.")

    rng = np.random.default_rng(seed)
    # Drawn in the final precision: at p = 10⁶ a float64 copy would take gigabytes.
    X = rng.random((n, p), dtype=precision)
    f = mean(X[:, :n_used].T.astype(np.float64))
    y = f + noise * rng.standard_normal(n)
    return Simulation(X, y.astype(precision), f.astype(precision), tuple(range(n_used)), pairs)
