"""Whether `rank="auto"` keeps low rank, where the exact likelihood can still be afforded."""

import dataclasses

import numpy as np

from agp_jax.fitting.devices import Devices
from agp_jax.fitting.settings import Request, strategy_for
from agp_jax.fitting.training import check_room
from agp_jax.model import Model
from agp_jax.model.low_rank import MOST_LEFT_OUT
from agp_jax.model.model import point_of
from agp_jax.model.padding import padded, state_for
from agp_jax.posterior.draws.compact import condition
from agp_jax.runtime.threads import blas_threads, in_threads
from agp_jax.sampling.progress import searching_bar
from agp_jax.search.forward import Search
from agp_jax.search.warm_start import warm_start
from agp_jax.storage.records import Settings

_TRIALS = 2


def exact_if_needed(
    settings: Settings, model: Model, request: Request, devices: Devices
) -> Settings | None:
    """The settings with the exact likelihood, if low rank would blur the fit and memory allows."""
    asked = dataclasses.replace(request, rank=None)
    dense = strategy_for(asked, (model.n_rows, model.n_predictors), devices)
    exact = settings.with_strategy(rank=None, batch_size=dense.batch_size, schedule=dense.schedule)
    with searching_bar(request.progress):
        is_needed = dense.search is not None and _would_blur(model, settings.seed, dense.search)
    try:
        check_room(exact, (model.n_rows, 0), devices, model.outcome.has_latent)
    except MemoryError:
        is_needed = False  # the diagnostics will say what low rank left out
    # Processes on unlike hardware could choose differently, so the first decides.
    return exact if devices.gather(int(is_needed))[0] else None


def _would_blur(model: Model, seed: int, search: Search) -> bool:
    """Judged at warm starts, which are fitted exactly on some of the rows.

    One may hold a passing component of no account, so all must agree.
    """
    roomy = padded(model)

    def left_out(trial: int) -> float:
        state = warm_start(model, np.random.default_rng([seed, 2**32, trial]), search, roomy)
        return float(condition(roomy, point_of(state_for(roomy, state)), roomy.y).left_out)

    with blas_threads(model.n_rows, _TRIALS):
        least = min(in_threads(left_out, range(_TRIALS)))
    return bool(least > MOST_LEFT_OUT * np.asarray(model.noise.ordinary).mean())
