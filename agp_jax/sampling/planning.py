"""Choices that follow from a job's size and device, made before anything is allocated."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from agp_jax.model.dense import DenseLikelihood
from agp_jax.model.likelihood import Likelihood
from agp_jax.model.low_rank import LowRankLikelihood, default_rank
from agp_jax.sampling.memory import choose_batch_size
from agp_jax.steps.base import check_count

MOST_DENSE_ROWS = 800
"""Above this many rows, `rank="auto"` is low rank. docs/scale.md has the measurement."""

_MOST_ROWS_TO_CARRY_ON, _MOST_ROUNDS = 300, 3


def choose_likelihood(
    n_rows: int,
    rank: int | str | None = "auto",
    batch_size: int | None = None,
    device: Any = None,
    dtype: DTypeLike = np.float64,
) -> Likelihood:
    """Dense or low rank, one matrix at a time on a CPU and as many as fit elsewhere."""
    if isinstance(rank, str):
        if rank not in ("auto", "paper"):
            raise ValueError(f"rank must be 'auto', 'paper', None or a number, not {rank!r}.")
        rank = None if rank == "auto" and n_rows <= MOST_DENSE_ROWS else default_rank(n_rows)
    if rank is not None:
        rank = min(check_count("rank", rank), n_rows)
    if batch_size is None:
        batch_size = choose_batch_size(n_rows, rank, dtype, device)
    batch_size = check_count("batch_size", batch_size)
    if rank is None:
        return DenseLikelihood(batch_size=batch_size)
    return LowRankLikelihood(rank=rank, batch_size=batch_size)


def default_lengths(sampler: object, n_rows: int) -> tuple[int, int]:
    """Warm-up iterations and draws for each chain.

    They fall with n, where an iteration costs more and the posterior is narrower.
    """
    if isinstance(sampler, str) and sampler != "default":
        return 200, 800
    effort = float(np.clip((150 / n_rows) ** 0.75, 0.15, 1.0))
    return round(60 * max(effort, 0.5)), round(180 * effort)


def most_draws(sampler: object, n_draws: int | None, n_rows: int) -> int:
    """How far an unconverged fit may carry on unasked: only a default one, where that is cheap."""
    default = isinstance(sampler, str) and sampler == "default" and n_draws is None
    if not default or n_rows > _MOST_ROWS_TO_CARRY_ON:
        return 0
    return _MOST_ROUNDS * default_lengths(sampler, n_rows)[1]
