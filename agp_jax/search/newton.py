"""The likeliest scales of a covariance, by Newton steps in NumPy.

The average information stands in for the Hessian (Gilmour, Thompson and Cullis, 1995), so that the
step of all scales costs about one factorisation more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from agp_jax.model.host_solve import UNFACTORISED, solve_in_place
from agp_jax.runtime.threads import stop_if_abandoned
from agp_jax.search.pieces import Piece

_LONGEST_STEP = 1.5  # in a log scale, beyond which the likelihood is far from quadratic


class Solved(NamedTuple):
    score: float  # the log likelihood, up to a constant
    factor: np.ndarray
    solved: np.ndarray  # Σ⁻¹y
    unit: float  # σ²


class Surface(NamedTuple):
    """The likelihood of y, as a function of log scales, where Σ is `fixed` plus the pieces."""

    y: np.ndarray
    fixed: np.ndarray
    pieces: Sequence[Piece]
    unit: float | None = None  # σ², if that is known
    n_flat: float = 0  # coefficients that take degrees of freedom from σ²
    least_squares: float = np.finfo(float).tiny  # what the prior of σ² adds to yᵀΣ⁻¹y

    def matrices(self, logs: np.ndarray) -> list[np.ndarray]:
        return [piece.matrix(logs) for piece in self.pieces]

    def solve(self, matrices: Sequence[np.ndarray]) -> Solved:
        """Solve with these matrices added to `fixed`. The score is -inf if that fails."""
        y, dof, total = self.y, len(self.y) - self.n_flat, self.fixed.copy()
        for matrix in matrices:
            total += matrix
        if not (found := solve_in_place(total, y)):
            return Solved(-np.inf, total, y, 1.0)
        factor, solved = found
        squares = y @ solved + self.least_squares
        unit = self.unit or squares / dof
        score = -np.log(factor.diagonal()).sum() - (dof * np.log(unit) + squares / unit) / 2
        return Solved(score, factor, solved, unit)

    def score(self, logs: np.ndarray) -> float:
        return self.solve(self.matrices(logs)).score

    def derivatives(
        self, logs: np.ndarray, matrices: Sequence[np.ndarray], at: Solved
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradient, B (n, logs) where BᵀB is the information, and the diagonal of Σ⁻¹."""
        half, solved = lapack.dpotri(at.factor, lower=1)[0].T, at.solved
        precision = half.diagonal().copy()
        np.fill_diagonal(half, precision / 2)
        traces, pulls = np.zeros(len(logs)), np.zeros((len(solved), len(logs)), order="F")
        for piece, matrix in zip(self.pieces, matrices, strict=True):
            own = piece.derivatives(logs, matrix, half, solved)
            traces[piece.places] += own.traces
            pulls[:, piece.places] += own.pulls
        root = solve_triangular(at.factor, pulls, lower=True, check_finite=False)
        if self.unit is None:  # what a change of σ² does as well is no information
            whitened = solved @ at.factor
            root -= np.outer(whitened, whitened @ root) / (whitened @ whitened + self.least_squares)
        return solved @ pulls / (2 * at.unit) - traces, root / np.sqrt(2 * at.unit), precision


class LogPrior(NamedTuple):
    """Independent normals within bounds, plus one standard normal that the logs share."""

    means: np.ndarray
    sds: np.ndarray
    shared: np.ndarray | float = 0.0  # what that one adds to each
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf

    def moved(self, z: np.ndarray) -> np.ndarray:
        """What standard normals add to the means. The shared one is last."""
        return self.sds * z[:-1] + self.shared * z[-1]

    def standard(self, logs: np.ndarray) -> np.ndarray:
        """The shortest z that gives these."""
        z, shared = (logs - self.means) / self.sds, self.shared / self.sds
        level = z @ shared / (1 + shared @ shared)
        return np.append(z - level * shared, level)

    def chained(self, slopes: np.ndarray) -> np.ndarray:
        """Derivatives (..., logs) as derivatives in the standard normals."""
        shared = (slopes * self.shared).sum(axis=-1, keepdims=True)
        return np.concatenate([slopes * self.sds, shared], axis=-1)


class Mode(NamedTuple):
    logs: np.ndarray
    at: Solved
    precision: np.ndarray  # the diagonal of Σ⁻¹
    z: np.ndarray  # the logs as the prior's standard normals
    root: np.ndarray  # B, where I + BᵀB is their posterior precision

    @property
    def log_posterior(self) -> float:
        return self.at.score - self.z @ self.z / 2

    @property
    def evidence(self) -> float:
        """The log likelihood with the scales integrated out, by Laplace's method."""
        return self.log_posterior - log_volume(self.root)

    def errors(self, prior: LogPrior) -> np.ndarray:
        """The posterior sd of each log, likewise, where the prior shares nothing."""
        covariance = np.linalg.inv(np.eye(len(self.z)) + self.root.T @ self.root)
        return prior.sds * covariance.diagonal()[:-1] ** 0.5


def climb(
    surface: Surface,
    prior: LogPrior,
    start: np.ndarray | None = None,
    least_gain: float = 0.2,
    most_steps: int = 16,
) -> Mode:
    """Maximise the posterior by Newton steps, from the prior's means or from `start`.

    It stops at a gain below `least_gain`, in log units, which by default changes no decision.
    """
    origin, best = prior.means if start is None else start, None
    step, promised = np.zeros_like(origin), np.inf
    for _ in range(most_steps):
        if promised < least_gain / 10:
            break
        stop_if_abandoned()
        logs = np.clip(origin + step, prior.lower, prior.upper)
        at, z = surface.solve(matrices := surface.matrices(logs)), prior.standard(logs)
        gain = at.score - z @ z / 2 - (best.log_posterior if best else -np.inf)
        if not gain > 0:
            step, promised = step / 2, promised / 2
            continue
        gradient, root, precision = surface.derivatives(logs, matrices, at)
        best, origin = Mode(logs, at, precision, z, prior.chained(root)), logs
        # A log that presses against its bound stays there, and the others move without it.
        rising = gradient - z[:-1] / prior.sds
        is_free = np.where(rising > 0, logs < prior.upper, logs > prior.lower)
        gradient = (prior.chained(gradient) - z) * np.append(is_free, True)
        direction = _damped_step(prior, prior.chained(root * is_free), gradient)
        step, promised = prior.moved(direction), direction @ gradient
        if max(gain, promised) < least_gain:
            break
    if best is None:
        raise FloatingPointError(UNFACTORISED)
    return best


def _damped_step(prior: LogPrior, root: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Newton's step, with Levenberg's damping doubled until no log moves too far."""
    values, vectors = np.linalg.eigh(_gram(root))
    is_tall = len(root) >= root.shape[1]
    # For a wide root, these are the right singular vectors times their singular values.
    vectors, damping = vectors if is_tall else root.T @ vectors, 1.0
    along = gradient @ vectors
    while True:
        step = vectors @ (along / (values + damping))
        step = step if is_tall else (gradient - step) / damping
        if not np.abs(prior.moved(step)).max(initial=0) > _LONGEST_STEP:
            return step
        damping *= 2


def log_volume(root: np.ndarray) -> float:
    """½ log |I + BᵀB|: by how much the data narrow the prior of the scales."""
    gram = _gram(root)
    return float(np.linalg.slogdet(np.eye(len(gram)) + gram)[1] / 2)


def _gram(root: np.ndarray) -> np.ndarray:
    """The smaller of BᵀB and BBᵀ, which have the same eigenvalues above 0."""
    return root.T @ root if len(root) >= root.shape[1] else root @ root.T
