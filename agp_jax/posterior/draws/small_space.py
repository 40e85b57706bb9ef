"""The posterior of the candidates' weights. After one solve, its cost does not grow with n."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from agp_jax.posterior.draws.features import Features


class Weights(NamedTuple):
    """The Gaussian posterior of the weights of the candidates that one draw has."""

    active: np.ndarray  # (a,) their places among all features
    mean: np.ndarray  # (a,)
    root: np.ndarray  # (a, a) R, where RRᵀ is their covariance in units of σ²
    quadratic: float  # yᵀΣ⁻¹y
    log_determinant: float  # what they add to log |Σ|

    def moments(self, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances of linear functions (m, features) of the weights."""
        own = loadings[:, self.active]
        return own @ self.mean, ((own @ self.root) ** 2).sum(axis=1)


class SmallSpace:
    """The features Φ, whitened by B, the covariance of the base and the noise.

    Attributes:
        gram: ΦᵀB⁻¹Φ.
        scores: ΦᵀB⁻¹y.
        columns: The slice of the features that belongs to each candidate.
    """

    def __init__(
        self,
        candidates: Sequence[Features],
        rho: np.ndarray,
        gram: np.ndarray,
        scores: np.ndarray,
        quadratic: float,
    ) -> None:
        self.candidates, self.rho, self.quadratic = candidates, rho, quadratic
        self.gram, self.scores = (gram + gram.T) / 2, scores
        ends = np.cumsum([0, *(each.factors.shape[1] for each in candidates)]).tolist()
        self.columns = [slice(*pair) for pair in itertools.pairwise(ends)]

    def prior_root(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of the features that are in, and a root of their weights' prior covariance."""
        included = np.flatnonzero(states).tolist()
        places = [np.arange(self.columns[g].start, self.columns[g].stop) for g in included]
        root, start = np.zeros((sum(map(len, places)),) * 2), 0
        for g, own in zip(included, places, strict=True):
            shape, size = divmod(int(states[g]) - 1, len(self.rho))
            block = slice(start, start + len(own))
            root[block, block] = self.rho[size] * self.candidates[g].factors[shape]
            start = block.stop
        return np.concatenate([np.zeros(0, int), *places]), root

    def given(self, states: np.ndarray) -> Weights:
        active, prior = self.prior_root(states)
        information = prior.T @ self.gram[np.ix_(active, active)] @ prior
        factor = np.linalg.cholesky(np.eye(len(active)) + information)
        root = solve_triangular(factor, prior.T, lower=True, check_finite=False).T
        whitened, log_determinant = self.scores[active] @ root, 2 * np.log(factor.diagonal()).sum()
        quadratic = max(self.quadratic - whitened @ whitened, 0.0)
        return Weights(active, root @ whitened, root, quadratic, log_determinant)


def feature_matrix(candidates: Sequence[Features], columns: np.ndarray) -> np.ndarray:
    """(m, features) from the predictors' values (p, m), in Fortran's order."""
    blocks = [each.at(columns).T for each in candidates]
    return np.concatenate([np.zeros((0, columns.shape[1])), *blocks]).T
