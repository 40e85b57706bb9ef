"""Effective samples a second of one schedule against another, from one warmed-up state."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from agp_jax import steps
from agp_jax.model import DenseLikelihood, build_model
from agp_jax.model.dense import dense_sigma
from agp_jax.model.truncated import gibbs_sweeps
from agp_jax.sampling import default_sampler, sample
from agp_jax.sampling.run import take
from agp_jax.steps.local import LOCAL_SHARES, local_moves
from benchmarks import problems
from benchmarks.jobs import Job, Options, timed
from benchmarks.speed import standardised

_LATENT_SETS = 4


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


@functools.cache
def _warmed_up_on_labels(noise: float, seed: int) -> tuple[Any, Any]:
    problem = problems.planted_binary(seed, n=150, p=50, noise=noise)
    return _with_start(build_model(problem.X_train, 2.0 * problem.y_train - 1, binary=True))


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


def shares(tripled: str) -> dict[str, float]:
    """Effective samples a second of the local moves, with one of them three times as often."""
    step = local_moves(
        60, {name: w * (3 if name == tripled else 1) for name, w in LOCAL_SHARES.items()}
    )
    with jax.enable_x64(True):
        return {
            function: _measure(*_warmed_up(function), step, 800)["ess_per_second"]
            for function in ("friedman", "confounded", "linear")
        }


@dataclasses.dataclass(frozen=True, kw_only=True)
class _GibbsOnly(DenseLikelihood):
    def redraw_latent(self, key: Any, model: Any, state: Any, n_sweeps: int) -> Any:
        sigma = dense_sigma(model, state.structure)
        return gibbs_sweeps(key, sigma, model.y, state.latent, n_sweeps)


def _latent_then_moves(rounds: int) -> Any:
    return steps.repeat(steps.sequence(steps.latent_response(), local_moves(60 // rounds)), rounds)


_LATENT_SCHEDULES = {
    "default": (DenseLikelihood(), "default"),
    "without latent_rescale": (DenseLikelihood(), _latent_then_moves(1)),
    "the same, redrawing four times": (DenseLikelihood(), _latent_then_moves(4)),
    "Gibbs sweeps alone": (_GibbsOnly(), _latent_then_moves(1)),
}


def latent_mixing(schedule: str, noise: float, seed: int) -> dict[str, Any]:
    """The planted binary problem at n = 150 and p = 50. Less noise means a larger ρ."""
    likelihood, step = _LATENT_SCHEDULES[schedule]
    with jax.enable_x64(True):
        model, start = _warmed_up_on_labels(noise, seed)
        return _measure(dataclasses.replace(model, likelihood=likelihood), start, step, 600)


def jobs(options: Options) -> Iterator[Job]:
    if options.quick:
        return
    for schedule in _SCHEDULES:
        yield Job(rates, {"schedule": schedule}, process="rates")
    for tripled in ("none", *LOCAL_SHARES):
        yield Job(shares, {"tripled": tripled}, process="shares")
    seeds = problems.reported_seeds(_LATENT_SETS)
    for noise, seed, schedule in itertools.product((1.0, 0.2), seeds, _LATENT_SCHEDULES):
        arguments = {"schedule": schedule, "noise": noise, "seed": seed}
        yield Job(latent_mixing, arguments, process="latent")
