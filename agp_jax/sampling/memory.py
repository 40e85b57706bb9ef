"""What fits in the memory of this machine and its device."""

from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from agp_jax.model.dense import DenseLikelihood
from agp_jax.model.likelihood import Likelihood
from agp_jax.model.low_rank import LowRankLikelihood
from agp_jax.model.prior import Prior
from agp_jax.model.prior_tables import component_count
from agp_jax.runtime.environment import default_device
from agp_jax.runtime.limits import free_memory
from agp_jax.runtime.threads import worker_count

# About one ρ × λ grid. No step has more to score at once.
_WIDEST_BATCH = 288
_MATRICES_PER_SCORE = 4
_MATRICES_PER_CHAIN = 24
_MOST_SOLVED_ROWS = 16_000  # whose matrix takes 2 GB
_RANK_BEYOND, _MATRICES_BEYOND = 1024, 8


def whole_likelihood(n_rows: int) -> Likelihood:
    """That of the one solve on all rows, after chains on some."""
    return (
        DenseLikelihood() if n_rows <= _MOST_SOLVED_ROWS else LowRankLikelihood(rank=_RANK_BEYOND)
    )


def choose_batch_size(
    n_rows: int, rank: int | None, dtype: DTypeLike, device: Any, n_chains: int = 16
) -> int:
    """One matrix at a time on a CPU, and elsewhere a whole grid or as much of one as fits.

    The chains' matrices get half of the device, which leaves the rest for the predictors.
    """
    matrix_bytes = n_rows * (rank or n_rows) * np.dtype(dtype).itemsize
    matrices = _accelerator_bytes(device) // (2 * n_chains * matrix_bytes)
    return int(np.clip((matrices - _MATRICES_PER_CHAIN) // _MATRICES_PER_SCORE, 1, _WIDEST_BATCH))


def check_memory(
    n_rows: int,
    n_predictors: int,
    x_itemsize: int,
    likelihood: Likelihood,
    prior: Prior,
    n_chains: int,
    n_draws: int,
    has_latent: bool = False,
    dtype: DTypeLike = np.float64,
    device: Any = None,
    sampled_rows: int | None = None,
) -> None:
    """Raise MemoryError, with the estimate and what to change, if a fit would not fit."""
    whole, x_bytes = whole_likelihood(n_rows), n_rows * max(x_itemsize, 4)
    solve = 8 * n_rows * whole.rank_for(n_rows) * (1 if whole.is_exact else _MATRICES_BEYOND)
    solve, n_rows = (solve, sampled_rows) if sampled_rows else (0, n_rows)
    width = likelihood.rank_for(n_rows)
    count = _MATRICES_PER_CHAIN + _MATRICES_PER_SCORE * likelihood.batch_size
    slots = component_count(prior, n_predictors) * (prior.max_component_size + 3)
    accelerator = _accelerator_bytes(device)
    running = n_chains if accelerator else worker_count(n_chains)
    predictors = {
        "the predictors; pass X as float32, or fewer columns": (
            n_predictors * (x_bytes + 100 * n_chains)
        )
    }
    matrices = {
        "covariance matrices; lower rank, batch_size or n_chains": (
            running * count * n_rows * width * np.dtype(dtype).itemsize
        )
    }
    draws = {
        "the draws; lower n_draws and raise thin": (
            2 * n_chains * n_draws * 8 * (slots + has_latent * n_rows)
        ),
        "the solve on all rows; pass fewer, or rank='paper'": solve,
    }
    if accelerator:
        _check(predictors | matrices, accelerator, " on the device")
        _check(predictors | draws, free_memory(), " on the host")
    else:
        _check(predictors | matrices | draws, free_memory(), "")


def _check(needs: dict[str, int], available: int, where: str) -> None:
    if sum(needs.values()) > available:
        raise MemoryError(
            f"This fit needs about {sum(needs.values()) / 1e9:,.1f} GB{where}, and "
            f"{available / 1e9:,.1f} GB is free. Most is for {max(needs, key=lambda k: needs[k])}."
        )


def _accelerator_bytes(device: Any) -> int:
    """The memory of the device that JAX will use, or 0 if that is a CPU."""
    if isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    device = device or default_device()
    if device.platform == "cpu":
        return 0
    return int((device.memory_stats() or {}).get("bytes_limit", 8e9))
