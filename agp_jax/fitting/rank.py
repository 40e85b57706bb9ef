"""Whether `rank="auto"` keeps low rank, where the exact likelihood can still be afforded."""

import dataclasses
from typing import Any

import jax
import numpy as np

from agp_jax.fitting.devices import Devices
from agp_jax.model import Model
from agp_jax.model.low_rank import MOST_LEFT_OUT
from agp_jax.model.padding import padded, state_for
from agp_jax.model.state import State
from agp_jax.runtime.programs import compiled
from agp_jax.runtime.threads import blas_threads, in_threads
from agp_jax.sampling.memory import check_memory
from agp_jax.sampling.planning import choose_likelihood
from agp_jax.sampling.progress import searching_bar
from agp_jax.search.warm_start import warm_start
from agp_jax.storage.records import Settings

# Beyond this many rows an exact score costs over ten times one of low rank.
_MOST_ROWS = 1600
_TRIALS = 2


def is_open(arguments: Any, settings: Settings, n_rows: int) -> bool:
    """Whether the data decide between the low rank of `settings` and the exact likelihood."""
    left_to_us = isinstance(arguments.rank, str) and arguments.rank == "auto"
    searches = settings.sampler == "default" and settings.init == "search"
    return left_to_us and searches and settings.rank is not None and n_rows <= _MOST_ROWS


def exact_if_needed(
    settings: Settings, model: Model, arguments: Any, devices: Devices
) -> Settings | None:
    """The settings with the exact likelihood, if low rank would blur the fit and memory allows."""
    n, home = model.n_rows, devices.home
    exact = choose_likelihood(
        n, None, arguments.batch_size, home, settings.dtype, settings.n_chains
    )
    with searching_bar(arguments.progress):
        is_needed = _would_blur(model, settings.seed)
    try:
        counts = settings.n_chains, settings.n_draws
        check_memory(n, 0, 0, exact, settings.prior, *counts, dtype=settings.dtype, device=home)
    except MemoryError:
        is_needed = False  # the diagnostics will say what low rank left out
    # Processes on unlike hardware could choose differently, so the first decides.
    is_chosen = devices.gather(int(is_needed))[0]
    return dataclasses.replace(settings, likelihood=exact) if is_chosen else None


def _would_blur(model: Model, seed: int) -> bool:
    """Judged at warm starts, which are fitted exactly on some of the rows.

    One may hold a passing component of no account, so all must agree.
    """
    roomy = padded(model)

    def left_out(trial: int) -> float:
        state = warm_start(model, np.random.default_rng([seed, 2**32, trial]), roomy)
        return float(_left_out(roomy, state_for(roomy, state)))

    with blas_threads(model.n_rows, _TRIALS):
        least = min(in_threads(left_out, range(_TRIALS)))
    return bool(least > MOST_LEFT_OUT * np.asarray(model.noise).mean())


@compiled
def _left_out(model: Model, state: State) -> jax.Array:
    return model.likelihood.condition(model, state.structure, state.extras, model.y).left_out
