"""Many rows, many predictors, low rank, float32, and any accelerator that JAX finds."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from agp_jax import datasets
from agp_jax.model import (
    DenseLikelihood,
    LowRankLikelihood,
    build_model,
    initial_state,
    log_likelihood,
)
from agp_jax.model import covariance as cov
from agp_jax.model.likelihood import marginal
from agp_jax.model.linalg import lower_cholesky
from agp_jax.model.low_rank import default_rank
from agp_jax.model.state import with_scales
from agp_jax.runtime.programs import compiled
from benchmarks.accuracy import evaluate
from benchmarks.jobs import Job, Options, best_seconds
from benchmarks.problems import FIRST_REPORTED_SEED, Problem
from benchmarks.speed import FRIEDMAN_COMPONENTS, standardised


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


def _component_factor(model: Any, structure: Any, component: int, rank: int) -> Any:
    points = cov.coordinates(model, structure, component, model.rows.x)

    def eliminate(step: Any, carry: Any) -> Any:
        factor, remaining = carry
        pivot = remaining.argmax()
        row = cov.correlation(points._replace(values=points.values[:, pivot, None]), points)[0]
        row = (row - factor[:, pivot] @ factor) / jnp.sqrt(jnp.maximum(remaining[pivot], 1e-12))
        return factor.at[step].set(row), remaining - row**2

    start = jnp.zeros((rank, model.n_rows)), jnp.ones(model.n_rows)
    return (
        cov.amplitudes(model, structure)[component]
        * jax.lax.fori_loop(0, rank, eliminate, start)[0]
    )


def _score_with_cached_factors(model: Any, structure: Any, cached: Any, rank: int) -> Any:
    """The other design: factorise the one component that changed, and reuse the others' factors."""
    intercept = jnp.full((1, model.n_rows), jnp.sqrt(model.prior.intercept_variance))
    factor = jnp.concatenate([intercept, cached, _component_factor(model, structure, 1, rank)])
    noise = 1 + jnp.maximum(cov.variance(model, structure, model.rows) - (factor**2).sum(axis=0), 0)
    scaled, y = factor / jnp.sqrt(noise), model.y / jnp.sqrt(noise)
    core = lower_cholesky(jnp.eye(len(factor)) + scaled @ scaled.T)
    explained = jax.scipy.linalg.solve_triangular(core, scaled @ y, lower=True)
    log_determinant = jnp.log(noise).sum() + 2 * jnp.log(jnp.diagonal(core)).sum()
    return marginal(model, log_determinant, y @ y - explained @ explained)


def score_cost(n: int) -> dict[str, Any]:
    """One move's score by each likelihood, at the paper's rank in all, and its error."""
    X, y = standardised(n, 20)
    share, calls = (default_rank(n) - 1) // len(FRIEDMAN_COMPONENTS), {}

    @compiled
    def move(model: Any, workspace: Any, structure: Any) -> Any:
        return model.likelihood.score(model, model.likelihood.revise(model, workspace, structure))

    with jax.enable_x64(True), threadpool_limits(1):
        likelihoods = {"low_rank": LowRankLikelihood()} | (
            {"dense": DenseLikelihood()} if n <= 2000 else {}
        )
        for name, likelihood in likelihoods.items():
            model = build_model(X, y, likelihood=likelihood)
            state = _true_state(model)
            other = state._replace(structure=with_scales(state.structure, 1, 8, 5))
            calls[name] = functools.partial(
                move, model, likelihood.prepare(model, other), state.structure
            )
        cached = jnp.concatenate(
            [_component_factor(model, state.structure, c, share) for c in (0, 2, 3)]
        )
        with_cache = compiled(_score_with_cached_factors, static_argnums=3)
        calls["cached"] = functools.partial(with_cache, model, state.structure, cached, share)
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


def on_device(platform: str, dtype: str, n: int) -> dict[str, Any]:
    """A second, compiled fit of Friedman's function on one platform."""
    large_fit(n, 1000, device=platform, dtype=dtype)
    kind = jax.devices(platform)[0].device_kind
    return large_fit(n, 1000, device=platform, dtype=dtype) | {"device": kind}


def jobs(options: Options) -> Iterator[Job]:
    for n in (200,) if options.quick else (200, 400, 800, 1600, 10_000):
        yield Job(score_cost, {"n": n}, process="scores")
    for n in (100,) if options.quick else (100, 350, 2000):
        yield Job(float32_error, {"n": n}, process="scores")
    if options.quick:
        return
    for n, p in ((1000, 1000), (10_000, 100), (200, 100_000), (200, 1_000_000), (1000, 100)):
        yield Job(large_fit, {"n": n, "p": p})
    yield Job(large_fit, {"n": 1000, "p": 1000, "rank": None})


def gpu_jobs(options: Options) -> Iterator[Job]:
    for n in (100, 500):
        for platform, dtype in (("cpu", "float64"), ("gpu", "float64"), ("gpu", "float32")):
            yield Job(on_device, {"platform": platform, "dtype": dtype, "n": n})
