"""Effective samples a second of one schedule against another, from one warmed-up state."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from agp_jax.model import build_model
from agp_jax.sampling import default_sampler, sample
from agp_jax.sampling.run import take
from benchmarks import problems
from benchmarks.jobs import Job, Options, timed
from benchmarks.speed import standardised


def _effective_samples(run: Any) -> dict[str, float]:
    """Bulk ESS of the model's size, its largest ρ and its mean λ, where they move at all."""
    import arviz

    s = run.draws.structure
    slots = s.mask.sum(axis=(2, 3))
    levels = ((s.lambda_index[..., None] + s.offsets) * s.mask).sum(axis=(2, 3))
    traces = {
        "size": slots,
        "rho": (s.rho_index * s.mask.any(axis=-1)).max(axis=-1),
        "lambda": levels / np.maximum(slots, 1),
    }
    return {name: float(arviz.ess(t.astype(float))) for name, t in traces.items() if np.ptp(t) > 0}


def _with_start(model: Any) -> tuple[Any, Any]:
    return model, take(sample(model, n_chains=2, n_draws=1, progress=False).states, 0)


@functools.cache
def _warmed_up(function: str) -> tuple[Any, Any]:
    data = standardised(100, 1000, function, problems.FIRST_REPORTED_SEED)
    return _with_start(build_model(*data))


def _measure(model: Any, start: Any, step: Any, n_draws: int) -> dict[str, Any]:
    options = {"n_chains": 2, "n_warmup": 0, "init": start, "chunk_size": 64, "progress": False}
    sample(model, step, n_draws=1, **options)
    with timed() as clock:
        run = sample(model, step, n_draws=n_draws, **options)
    each = _effective_samples(run)
    ess = min(each.values())
    return {
        "ess": ess,
        "seconds": clock.seconds,
        "ess_per_second": ess / clock.seconds,
        "by_quantity": {name: value / clock.seconds for name, value in each.items()},
    }


_SCHEDULES = {
    "default": (lambda model: "default", 1000),
    "default, wide=True": (lambda model: default_sampler(model, wide=True), 150),
    "dmtm": (lambda model: "dmtm", 30),
}


def rates(schedule: str) -> dict[str, Any]:
    """Friedman's function at n = 100, p = 1000, under the default prior."""
    make, n_draws = _SCHEDULES[schedule]
    with jax.enable_x64(True):
        model, start = _warmed_up("friedman")
        return _measure(model, start, make(model), n_draws)


def jobs(options: Options) -> Iterator[Job]:
    if options.quick:
        return
    for schedule in _SCHEDULES:
        yield Job(rates, {"schedule": schedule}, process="rates")
