"""The paper's prior and likelihood in NumPy and SciPy. It shares no code with agp_jax."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist


class Component(NamedTuple):
    predictors: tuple[int, ...]
    rho: float
    lam: float


@dataclass(frozen=True)
class Prior:
    """The paper's prior. `n_components=None` means ⌈√p⌉, and `max_size` caps a component."""

    n_components: int | None = None
    max_size: int = 6
    rho_grid: Sequence[float] = tuple(np.sqrt(r / (1 - r)) for r in (0, 0.25, 0.5, 0.7, 0.85, 0.99))
    lambda_grid: Sequence[float] = tuple(
        np.sqrt(-100 * np.log(c)) for c in (0.99, 0.94, 0.88, 0.80, 0.70)
    )
    alpha: float = 0.0
    beta: float = 0.0
    a: float = 1.0
    b: float = 1.0
    d_star: float = 1.0

    def log_scale_weights(self) -> np.ndarray:
        """The log prior of the ρ × λ grid."""
        weights = np.outer(
            (1 + np.asarray(self.rho_grid)) ** -self.alpha,
            np.exp(-self.beta * np.asarray(self.lambda_grid)),
        )
        return np.log(weights / weights.sum())


def squared_distances(x: np.ndarray, z: np.ndarray, predictors: Sequence[int]) -> np.ndarray:
    """Between the rows of `x` and of `z`. With no predictors they are 0, so that C = 11ᵀ."""
    columns = list(predictors)
    return cdist(x[:, columns], z[:, columns], "sqeuclidean")


def kernel(x: np.ndarray, z: np.ndarray, components: Iterable[Component]) -> np.ndarray:
    """Σ_l ρ_l² C_l(x, z)."""
    total = np.zeros((len(x), len(z)))
    for predictors, rho, lam in components:
        if rho > 0:
            total += rho**2 * np.exp(-(lam**2) * squared_distances(x, z, predictors))
    return total


def covariance(x: np.ndarray, components: Iterable[Component]) -> np.ndarray:
    """Σ = I + Σ_l ρ_l² C_l."""
    return np.eye(len(x)) + kernel(x, x, components)


def log_likelihood(
    x_unit: np.ndarray,
    y_std: np.ndarray,
    components: Iterable[Component],
    a: float = 1.0,
    b: float = 1.0,
) -> float:
    """−½ log|Σ| − (a + n/2) log(b + ½ yᵀΣ⁻¹y), for components given as (predictors, ρ, λ)."""
    return _log_density(covariance(x_unit, components), y_std, a, b)


def _log_density(sigma: np.ndarray, y: np.ndarray, a: float, b: float) -> float:
    factor = cholesky(sigma, lower=True, check_finite=False)
    z = solve_triangular(factor, y, lower=True, check_finite=False)
    return float(-np.log(factor.diagonal()).sum() - (a + len(y) / 2) * np.log(b + z @ z / 2))


class Model:
    """Scaled data with a prior. It scores covariances, and counts what that costs."""

    def __init__(self, x_unit: np.ndarray, y_std: np.ndarray, prior: Prior) -> None:
        self.x = x_unit
        self.y = y_std
        self.prior = prior
        self.log_scale_weights = prior.log_scale_weights()
        self.n_factorisations = 0

    def score(self, sigma: np.ndarray) -> float:
        """The log likelihood of one covariance."""
        self.n_factorisations += 1
        return _log_density(sigma, self.y, self.prior.a, self.prior.b)

    def correlations(self, predictors: Sequence[int]) -> list[np.ndarray]:
        """A component's C at each λ of the grid."""
        distances = squared_distances(self.x, self.x, predictors)
        return [np.exp(-(lam**2) * distances) for lam in self.prior.lambda_grid]

    def score_grid(
        self, rest: np.ndarray, rest_score: float, correlations: list[np.ndarray]
    ) -> np.ndarray:
        """Log likelihood plus log prior over the ρ × λ grid, for a component added to `rest`."""
        # At ρ = 0 the component drops out, whatever its predictors and λ.
        scores = [
            [self.score(rest + rho**2 * c) if rho > 0 else rest_score for c in correlations]
            for rho in self.prior.rho_grid
        ]
        return np.array(scores) + self.log_scale_weights

    def component_at(self, predictors: tuple[int, ...], cell: int) -> Component:
        """The component whose scales are at a flat index of the ρ × λ grid."""
        i, j = divmod(cell, len(self.prior.lambda_grid))
        return Component(predictors, self.prior.rho_grid[i], self.prior.lambda_grid[j])
