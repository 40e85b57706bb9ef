"""Sums over a product of grids that is too large to list, by adaptive importance sampling."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import logsumexp, softmax

# This is added to the proposal's variances, so that no coordinate freezes at one grid point.
_LEAST_VARIANCE = 0.15


def log_sum(
    log_term: Callable[[np.ndarray], np.ndarray],
    sizes: Sequence[int],
    n_draws: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """log Σ exp(log_term) over all index vectors below `sizes`, and its standard error.

    `log_term` takes (count, len(sizes)) indices, and may be the log of an unbiased estimate. The
    last round's proposal is fixed before it draws, so the sum itself is unbiased too.
    """
    extent, most_rounds, draws_per_round = np.array(sizes, float), 16, 512
    center, spread = (extent - 1) / 2, np.diag(extent**2 / 12 + _LEAST_VARIANCE)
    for _ in range(most_rounds if len(sizes) else 0):
        points, log_proposal = _propose(center, spread, sizes, draws_per_round, rng)
        weights, power = _tempered(log_term(points) - log_proposal)
        center = weights @ points
        deviations = points - center
        spread = (weights * deviations.T) @ deviations + _LEAST_VARIANCE * np.eye(len(sizes))
        if power == 1:
            break
    points, log_proposal = _propose(center, spread, sizes, n_draws, rng)
    log_weights = log_term(points) - log_proposal
    total = float(logsumexp(log_weights) - np.log(n_draws))
    if not np.isfinite(total):
        return -np.inf, 0.0
    return total, float(np.exp(log_weights - total).std() / np.sqrt(n_draws))


def _propose(
    center: np.ndarray,
    spread: np.ndarray,
    sizes: Sequence[int],
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw each coordinate in turn, from a discrete Student t given those before it."""
    dof = 6.0  # Heavy tails keep the importance weights from growing large.
    factor, shocks = np.linalg.cholesky(spread), np.zeros((count, len(sizes)))
    points, log_density, rows = np.zeros(shocks.shape, int), np.zeros(count), np.arange(count)
    for axis, size in enumerate(sizes):
        z = (np.arange(size) - (center[axis] + shocks @ factor[axis])[:, None]) / factor[axis, axis]
        logits = -(dof + 1) / 2 * np.log1p(z**2 / dof)
        chosen = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
        log_density += logits[rows, chosen] - logsumexp(logits, axis=1)
        points[:, axis], shocks[:, axis] = chosen, z[rows, chosen]
    return points, log_density


def _tempered(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights, and the power that flattens them until their effective size is a fifth of all."""
    log_weights = np.maximum(log_weights, -1e30)
    for power in 0.8 ** np.arange(80):
        weights = softmax(power * log_weights)
        if 1 / (weights**2).sum() >= 0.2 * len(weights):
            break
    return weights, float(power)
