"""Choices that follow from a job's size and device, made before anything is allocated."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from agp_jax.model.dense import DenseLikelihood
from agp_jax.model.likelihood import Likelihood
from agp_jax.model.low_rank import LowRankLikelihood, default_rank
from agp_jax.model.model import Model
from agp_jax.sampling.memory import choose_batch_size
from agp_jax.steps.base import check_count

MOST_DENSE_ROWS = 800
"""Above this many rows, `rank="auto"` begins with low rank. docs/scale.md has the measurement."""

_BUDGET, _BUDGET_RANGE = 320_000, (150, 2000)
_LATENT_COST = 1.5  # of an iteration, beside one without a latent response


def choose_likelihood(
    n_rows: int,
    rank: int | str | None = "auto",
    batch_size: int | None = None,
    device: Any = None,
    dtype: DTypeLike = np.float64,
    n_chains: int = 4,
) -> Likelihood:
    """Dense or low rank, one matrix at a time on a CPU and as many as fit elsewhere."""
    if isinstance(rank, str):
        if rank not in ("auto", "paper"):
            raise ValueError(f"rank must be 'auto', 'paper', None or a number, not {rank!r}.")
        rank = None if rank == "auto" and n_rows <= MOST_DENSE_ROWS else default_rank(n_rows)
    if rank is not None:
        rank = min(check_count("rank", rank), n_rows)
    if batch_size is None:
        batch_size = choose_batch_size(n_rows, rank, dtype, device, n_chains)
    batch_size = check_count("batch_size", batch_size)
    if rank is None:
        return DenseLikelihood(batch_size=batch_size)
    return LowRankLikelihood(rank=rank, batch_size=batch_size)


def default_lengths(sampler: object, n_rows: int) -> tuple[int, int]:
    """Warm-up iterations for each chain, and the draws that it takes at least."""
    if isinstance(sampler, str) and sampler != "default":
        return 200, 800
    effort = float(np.clip((150 / n_rows) ** 0.75, 0.15, 1.0))
    if not isinstance(sampler, str):
        return round(60 * max(effort, 0.5)), round(180 * effort)
    return round(40 * max(effort, 0.6)), round(60 * max(effort, 0.4))


def most_draws(sampler: object, n_draws: int | None, model: Model) -> int:
    """The draws that a default fit may take to converge, and 0 for any other fit.

    The budget counts work and not seconds, so that a seed fixes the draws.
    """
    if not (isinstance(sampler, str) and sampler == "default" and n_draws is None):
        return 0
    work = model.n_rows * (_LATENT_COST if model.outcome.has_latent else 1)
    return int(np.clip(_BUDGET / work, *_BUDGET_RANGE))
