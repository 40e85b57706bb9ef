"""R-hat and effective sample sizes of a (chain, draw) array.

These are the rank-normalised, split-chain statistics of Vehtari, Gelman, Simpson, Carpenter and
Bürkner (2021). They equal ArviZ's, which takes seconds to import and needs a writable home folder.
The tail's size alone can differ, where ArviZ's quantile between two equal values rounds below both.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

FEWEST_DRAWS = 8  # One chain is split into quarters, and each needs two draws for a variance.


class Convergence(NamedTuple):
    r_hat: float
    ess_bulk: float
    ess_tail: float


def convergence(values: np.ndarray) -> Convergence:
    """All three are NaN if the chains are too short, never move, or are not all finite."""
    values = np.asarray(values, float)
    if values.shape[1] < FEWEST_DRAWS or not np.isfinite(values).all() or np.ptp(values) == 0:
        return Convergence(np.nan, np.nan, np.nan)
    # Only ranks are used, so nothing is rescaled: rounding would change which spreads tie.
    halves = _split(values)
    # R-hat needs two chains, for which the halves of a single one stand in.
    compared = halves if len(values) > 1 else _split(values[0, values.size % 2 :].reshape(2, -1))
    spreads = np.abs(compared - np.median(compared))
    return Convergence(
        float(np.fmax(_r_hat(_normal_scores(compared)), _r_hat(_normal_scores(spreads)))),
        _effective_size(_normal_scores(halves)),
        min(_effective_size(1.0 * (halves <= cut)) for cut in np.quantile(values, (0.05, 0.95))),
    )


def _split(values: np.ndarray) -> np.ndarray:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Blom's scores of the ranks over all chains. Ties share their mean rank."""
    _, which, counts = np.unique(values.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[which].reshape(values.shape)


def _r_hat(chains: np.ndarray) -> float:
    within, between = chains.var(axis=1, ddof=1).mean(), chains.mean(axis=1).var(ddof=1)
    with np.errstate(all="ignore"):  # chains that each stand still give infinity
        return float(np.sqrt(between / within + 1 - 1 / chains.shape[1]))


def _effective_size(chains: np.ndarray) -> float:
    """The effective sample size, by Geyer's initial monotone sequence."""
    if np.ptp(chains) == 0:
        return float(chains.size)
    lags = _autocorrelations(chains)
    pairs = lags[: (len(lags) - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    end = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    # One more lag steadies the estimate for chains that alternate.
    last = lags[2 * end] if pairs[end] >= 0 else max(lags[2 * end], 0.0)
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() + last - 1
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


def _autocorrelations(chains: np.ndarray) -> np.ndarray:
    """Autocorrelations by lag, against a variance that counts the gaps between chains."""
    n, means = chains.shape[1], chains.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(chains - means, 2 * n)) ** 2
    covariances = np.fft.irfft(power.mean(axis=0))[:n] / n
    within, total = covariances[0] * n / (n - 1), covariances[0] + means.var(ddof=1)
    return np.append(1.0, 1 - (within - covariances[1:]) / total)
