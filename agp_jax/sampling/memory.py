"""What fits in the memory of this machine and its device."""

from typing import Any

import jax
import numpy as np
import psutil
from numpy.typing import DTypeLike

from agp_jax.model.likelihood import Likelihood
from agp_jax.model.low_rank import LowRankLikelihood
from agp_jax.model.prior import Prior
from agp_jax.model.prior_tables import component_count
from agp_jax.runtime.threads import worker_count

_WIDEST_BATCH = 2048
_MATRICES_PER_SCORE = 4
_MATRICES_PER_CHAIN = 24


def choose_batch_size(n_rows: int, rank: int | None, dtype: DTypeLike, device: Any) -> int:
    """One matrix at a time on a CPU, and as many as fit elsewhere."""
    score_bytes = _MATRICES_PER_SCORE * n_rows * (rank or n_rows) * np.dtype(dtype).itemsize
    # Several chains run at once, so one batch takes a sixteenth of the memory.
    return int(np.clip(_accelerator_bytes(device) // 16 // score_bytes, 1, _WIDEST_BATCH))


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
) -> None:
    """Raise MemoryError, with the estimate and what to change, if a fit would not fit."""
    width = likelihood.rank_for(n_rows) if isinstance(likelihood, LowRankLikelihood) else n_rows
    matrices = _MATRICES_PER_CHAIN + _MATRICES_PER_SCORE * likelihood.batch_size
    slots = component_count(prior, n_predictors) * (prior.max_component_size + 3)
    needs = {
        "the predictors; pass X as float32, or fewer columns": (
            n_predictors * (n_rows * max(x_itemsize, 4) + 100 * n_chains)
        ),
        "covariance matrices; lower rank, batch_size or n_chains": (
            worker_count(n_chains) * matrices * n_rows * width * np.dtype(dtype).itemsize
        ),
        "the draws; lower n_draws and raise thin": (
            2 * n_chains * n_draws * 8 * (slots + has_latent * n_rows)
        ),
    }
    host = psutil.virtual_memory().available
    available = min(host, _accelerator_bytes(device) or host)
    if sum(needs.values()) > available:
        raise MemoryError(
            f"This fit needs about {sum(needs.values()) / 1e9:,.1f} GB, and "
            f"{available / 1e9:,.1f} GB is free. Most is for {max(needs, key=lambda k: needs[k])}."
        )


def _accelerator_bytes(device: Any) -> int:
    """The memory of the device that JAX will use, or 0 if that is a CPU."""
    device = device or jax.default_device.value
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    if device.platform == "cpu":
        return 0
    return int((device.memory_stats() or {}).get("bytes_limit", 8e9))
