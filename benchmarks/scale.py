"""Many rows, many predictors, low rank, float32, and any accelerator that JAX finds."""

import functools
import itertools
import os
import warnings
from collections.abc import Iterator
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import jax
import numpy as np
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from agp_jax import AGPRegressor, datasets
from agp_jax.model import (
    DenseLikelihood,
    LowRankLikelihood,
    build_model,
    initial_state,
    log_likelihood,
)
from agp_jax.model.low_rank import default_rank
from agp_jax.model.model import point_of
from agp_jax.model.state import with_scales
from agp_jax.runtime.programs import compiled
from benchmarks.accuracy import evaluate
from benchmarks.jobs import Job, Options, best_seconds, warmly
from benchmarks.problems import FIRST_REPORTED_SEED, Problem
from benchmarks.speed import FRIEDMAN_COMPONENTS, standardised

_N_NEW = 200
# In predictive sds, in the log of that sd, and in probability.
_WIDEST_GAPS = {"prediction_gap": 0.3, "sd_gap": 0.15, "inclusion_gap": 0.4}


def large_fit(n: int, p: int, **options: Any) -> dict[str, Any]:
    """A default fit to Friedman's function in a new process, compiling and predicting included."""
    n_test = 2000 if p <= 10_000 else 50
    dtype = np.float32 if p >= 10**6 else np.float64
    data = datasets.friedman(n + n_test, p, seed=FIRST_REPORTED_SEED, dtype=dtype)
    problem = Problem(data.X[:n], data.y[:n], data.X[n:], data.y[n:], data.predictors, data.pairs)
    return evaluate("default", problem, FIRST_REPORTED_SEED, **options)


def _true_state(model: Any, rho: float = 16.0) -> Any:
    """Friedman's components, at about the scales that a fit finds."""
    state = initial_state(model, FRIEDMAN_COMPONENTS)
    structure, rho_index = state.structure, int(np.abs(model.prior.rho - rho).argmin())
    for component, lambda_index in enumerate((4, 4, 3, 0)):
        structure = with_scales(structure, component, rho_index, lambda_index)
    return state._replace(structure=structure)


def score_cost(n: int) -> dict[str, Any]:
    """One move's score by each likelihood, at the default rank, and its error."""
    X, y = standardised(n, 20)
    calls = {}

    @compiled
    def move(model: Any, workspace: Any, point: Any) -> Any:
        return model.likelihood.score(model, model.likelihood.revise(model, workspace, point))

    with jax.enable_x64(True), threadpool_limits(1):
        likelihoods = {"low_rank": LowRankLikelihood()} | (
            {"dense": DenseLikelihood()} if n <= 2000 else {}
        )
        for name, likelihood in likelihoods.items():
            model = build_model(X, y, likelihood=likelihood)
            state = _true_state(model)
            other = state._replace(structure=with_scales(state.structure, 1, 8, 5))
            calls[name] = functools.partial(
                move, model, likelihood.prepare(model, other), point_of(state)
            )
        seconds = best_seconds(
            {name: lambda call=call: float(call()) for name, call in calls.items()}
        )
        scores = {f"{name}_score": float(call()) for name, call in calls.items()}
    return (
        {"rank": default_rank(n)} | scores | {f"{name}_ms": 1e3 * t for name, t in seconds.items()}
    )


def float32_error(n: int) -> dict[str, Any]:
    """The largest error of a float32 score, over the ρ grid that float32 keeps."""
    X, y = standardised(n, 20)
    likelihood = DenseLikelihood() if n <= 800 else LowRankLikelihood()
    score = compiled(log_likelihood)
    with jax.enable_x64(True), threadpool_limits(1):
        single, double = (
            build_model(X, y, likelihood=likelihood, dtype=t) for t in ("float32", "float64")
        )
        grid = np.asarray(single.prior.rho)
        errors = [
            abs(score(_true_state(single, rho), single) - score(_true_state(double, rho), double))
            for rho in grid
        ]
    return {
        "largest_rho": grid[-1],
        "largest_error": np.max(errors),
        "median_error": np.median(errors),
    }


@functools.cache
def _answers(
    function: str, n: int, p: int, platform: str, dtype: str, **options: Any
) -> dict[str, Any]:
    """Of a compiled fit, with one score that no chance enters."""
    data = getattr(datasets, function)(n + _N_NEW, p, seed=FIRST_REPORTED_SEED)
    X, y = data.X[:n], data.y[:n]
    fit = AGPRegressor(device=platform, dtype=dtype, progress=False, **options)
    with warnings.catch_warnings(action="ignore"):
        clone(fit).set_params(n_warmup=1, n_draws=1).fit(X, y)  # This one only compiles.
    _, clock = warmly(lambda: fit.fit(X, y))
    mean, sd = fit.predict(data.X[n:], return_std=True)
    with jax.enable_x64(True), jax.default_device(jax.devices(platform)[0]):
        model = build_model(*standardised(min(n, 500), 20), dtype=dtype)
        score = float(compiled(log_likelihood)(_true_state(model), model))
    found = {"mean": mean, "sd": sd, "inclusion": fit.inclusion_probabilities_, "score": score}
    return found | {"seconds": clock.seconds}


def agreement(cpu: dict[str, Any], other: dict[str, Any], dtype: str) -> dict[str, float]:
    """The gaps between two devices' answers. It raises if one is beyond rounding or chance."""
    gaps = {
        "score_gap": abs(cpu["score"] - other["score"]),
        "prediction_gap": np.sqrt(np.mean(((cpu["mean"] - other["mean"]) / cpu["sd"]) ** 2)),
        "sd_gap": abs(np.log(other["sd"] / cpu["sd"]).mean()),
        "inclusion_gap": np.abs(cpu["inclusion"] - other["inclusion"]).max(),
    }
    limits = _WIDEST_GAPS | {"score_gap": 1e-6 if dtype == "float64" else 0.5}
    if wide := {name: gap for name, gap in gaps.items() if not gap <= limits[name]}:
        raise ArithmeticError(f"The devices disagree: {wide}, where the limits are {limits}.")
    return gaps


def on_device(
    platform: str,
    dtype: str,
    n: int,
    p: int,
    function: str = "friedman",
    batch_size: int | None = None,
    **options: Any,
) -> dict[str, Any]:
    """A fit on one platform, beside the same one with the CPU's schedule in float64."""
    kind = jax.devices(platform)[0].device_kind
    # A borrowed machine may have no home folder, nor the library that finds the cache in one.
    with TemporaryDirectory() as folder, mock.patch.dict(os.environ):
        os.environ.setdefault("AGP_JAX_CACHE", folder)
        cpu = _answers(function, n, p, "cpu", "float64", **options)
        other = _answers(function, n, p, platform, dtype, batch_size=batch_size, **options)
    times = {"cpu_fit_seconds": cpu["seconds"], "fit_seconds": other["seconds"]}
    return {"device": kind} | times | agreement(cpu, other, dtype)


def jobs(options: Options) -> Iterator[Job]:
    for n in (200,) if options.quick else (200, 400, 800, 1600, 10_000):
        yield Job(score_cost, {"n": n}, process="scores")
    for n in (100,) if options.quick else (100, 350, 2000):
        yield Job(float32_error, {"n": n}, process="scores")
    if options.quick:
        return
    for n, p in ((1000, 100), (10_000, 100), (40_000, 100), (200, 1_000_000)):
        yield Job(large_fit, {"n": n, "p": p})


def gpu_jobs(options: Options) -> Iterator[Job]:
    if options.quick:
        # The CPU stands in. It is slow at this schedule, so the model is small and settles soon.
        small = {"n": 60, "p": 10, "function": "single", "max_components": 3, "batch_size": 8}
        yield Job(on_device, {"platform": "cpu", "dtype": "float64", "n_chains": 2, **small})
        return
    both = itertools.product((200, 500), ("float64", "float32"))
    for n, dtype in [*both, (2000, "float64")]:
        yield Job(on_device, {"platform": "gpu", "dtype": dtype, "n": n, "p": 1000}, "gpu")
