"""Effective samples a second of one schedule against another, from one warmed-up state."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from agp_jax import steps
from agp_jax.model import build_model
from agp_jax.sampling import default_sampler, sample
from agp_jax.sampling.run import take
from agp_jax.sampling.schedules import local_moves
from benchmarks import problems
from benchmarks.jobs import Job, Options, timed
from benchmarks.speed import standardised


def least_ess(run: Any) -> float:
    """The smallest bulk ESS among the model's size, its largest ρ and its mean λ."""
    import arviz

    s = run.draws.structure
    slots = s.mask.sum(axis=(2, 3))
    levels = ((s.lambda_index[..., None] + s.offsets) * s.mask).sum(axis=(2, 3))
    traces = (
        slots,
        (s.rho_index * s.mask.any(axis=-1)).max(axis=-1),
        levels / np.maximum(slots, 1),
    )
    return min(float(arviz.ess(trace.astype(float))) for trace in traces if np.ptp(trace) > 0)


@functools.cache
def _warmed_up(is_binary: bool) -> tuple[Any, Any]:
    if is_binary:
        problem = problems.planted_binary(100)
        X = problem.X_train[:150, :50]
        model = build_model(X, 2.0 * problem.y_train[:150] - 1, binary=True)
    else:
        model = build_model(*standardised(100, 1000))
    return model, take(sample(model, n_chains=2, n_draws=1, progress=False).states, 0)


def _measure(is_binary: bool, make: Any, n_draws: int) -> dict[str, float]:
    with jax.enable_x64(True):
        model, start = _warmed_up(is_binary)
        options = {"n_chains": 2, "n_warmup": 0, "init": start, "chunk_size": 64, "progress": False}
        sample(model, make(model), n_draws=1, **options)
        with timed() as clock:
            run = sample(model, make(model), n_draws=n_draws, **options)
    ess = least_ess(run)
    return {"ess": ess, "seconds": clock.seconds, "ess_per_second": ess / clock.seconds}


_SCHEDULES = {
    "default": (lambda model: "default", 800),
    "local moves only": (lambda model: local_moves(60), 800),
    "default, wide=True": (lambda model: default_sampler(model, wide=True), 150),
    "dmtm": (lambda model: "dmtm", 50),
}
_LATENT_SCHEDULES = {
    "default": lambda model: "default",
    "one latent draw an iteration": lambda model: steps.sequence(
        steps.latent_response(), local_moves(60)
    ),
}


def rates(schedule: str) -> dict[str, float]:
    """Friedman's function at n = 100, p = 1000, under the default prior."""
    return _measure(False, *_SCHEDULES[schedule])


def latent_mixing(schedule: str) -> dict[str, float]:
    """The planted binary problem, cut to n = 150 and p = 50."""
    return _measure(True, _LATENT_SCHEDULES[schedule], 500)


def jobs(options: Options) -> Iterator[Job]:
    if not options.quick:
        yield from (Job(rates, {"schedule": name}, process="rates") for name in _SCHEDULES)
        yield from (
            Job(latent_mixing, {"schedule": name}, process="latent") for name in _LATENT_SCHEDULES
        )
