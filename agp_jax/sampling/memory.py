"""What fits in the memory of this machine and its device."""

import numpy as np
from jax import Device
from numpy.typing import DTypeLike

from agp_jax.model.likelihood import Likelihood
from agp_jax.model.prior import Prior
from agp_jax.model.prior_tables import component_count
from agp_jax.runtime.cards import card_of
from agp_jax.runtime.limits import free_memory
from agp_jax.runtime.threads import worker_count
from agp_jax.steps.base import check_count

SMALLEST_BATCH = 2
"""On an accelerator, since a batch of one has the CPU's branches and loops."""

# About one ρ × λ grid. No step has more to score at once.
_WIDEST_BATCH = 288
_MATRICES_PER_SCORE = 4  # a covariance, its factor, and room to build them
_MATRICES_PER_CHAIN = 24  # twice what XLA plans for a GPU


def solves_on_card(n_rows: int, device: Device | None) -> bool:
    """Whether the exact solve on all rows is quicker on this device than on the host, and fits."""
    card = card_of(device)
    needed = _MATRICES_PER_CHAIN * 8 * n_rows**2
    return card is not None and card.float64 == "fast" and needed <= card.free_bytes


def choose_batch_size(
    n_rows: int,
    rank: int | None,
    dtype: DTypeLike,
    device: Device | None,
    n_chains: int = 16,
    given: int | None = None,
) -> int:
    """One matrix at a time on a CPU, and elsewhere a whole grid or as much of one as fits.

    The chains' matrices get half of the device, which leaves the rest for the predictors.
    """
    card = card_of(device)
    if given is not None:
        return max(check_count("batch_size", given), SMALLEST_BATCH if card else 1)
    if card is None:
        return 1
    matrix_bytes = n_rows * (rank or n_rows) * np.dtype(dtype).itemsize
    spare = card.free_bytes // (2 * n_chains * matrix_bytes) - _MATRICES_PER_CHAIN
    return int(np.clip(spare // _MATRICES_PER_SCORE, SMALLEST_BATCH, _WIDEST_BATCH))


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
    device: Device | None = None,
    subset: tuple[int, Likelihood] | None = None,
) -> None:
    """Raise MemoryError, with the estimate and what to change, if a fit would not fit.

    `subset` is the number of rows that the chains run on, and the likelihood of the solve on all.
    """
    solve, x_bytes = 0, n_rows * max(x_itemsize, 4)
    if subset:
        n_matrices = 1 if subset[1].is_exact else 8  # only the exact solve works in place
        solve, n_rows = 8 * n_rows * subset[1].rank_for(n_rows) * n_matrices, subset[0]
    width = likelihood.rank_for(n_rows)
    count = _MATRICES_PER_CHAIN + _MATRICES_PER_SCORE * likelihood.batch_size
    slots = component_count(prior, n_predictors) * (prior.max_component_size + 3)
    card = card_of(device)
    running = n_chains if card else worker_count(n_chains)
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
    if card:
        _check(predictors | matrices, card.free_bytes, " on the device")
        _check(predictors | draws, free_memory(), " on the host")
    else:
        _check(predictors | matrices | draws, free_memory(), "")


def _check(needs: dict[str, int], available: int, where: str) -> None:
    if sum(needs.values()) > available:
        raise MemoryError(
            f"This fit needs about {sum(needs.values()) / 1e9:,.1f} GB{where}, and "
            f"{available / 1e9:,.1f} GB is free. Most is for {max(needs, key=lambda k: needs[k])}."
        )
