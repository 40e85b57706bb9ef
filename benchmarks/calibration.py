"""Whole samplers against the truth: simulation-based calibration, and bias on a listed problem."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import stats
from scipy.special import softmax

from agp_jax.model import Prior, build_model
from agp_jax.runtime.threads import blas_threads, in_threads
from agp_jax.sampling import sample
from benchmarks import kernels
from benchmarks.enumeration import TINY
from benchmarks.jobs import Job, Options

# The default prior, but with more structure in a typical draw, and a noise level that has a mean.
PRIOR = Prior(
    entry_rate=2.0,
    linear_min_predictors=1,
    linear_even_predictors=1,
    interaction_odds=0.3,
    max_components=6,
    max_component_size=4,
    noise_shape=2.0,
    noise_scale=1.0,
    roughness_weights=(0.4, 0.2, 0.2, 0.2),
    nonlinear_contrast=0.0,
    wild_rate=0.01,
)
_FOR_LABELS = dataclasses.replace(PRIOR, rho_decay=1.0, lambda_decay=1.2)  # as `gentle_probit` says
N_ROWS, N_PREDICTORS, _N_DRAWS, _N_BINS = 31, 12, 9, 5


@functools.cache
def _options(
    prior: Prior, p: int, place: int, filled: int, used: int, joins: int
) -> dict[tuple[int, int], float]:
    """Weights of taking so many new and so many old predictors, whatever may follow."""
    first, growth = prior.interaction_odds, prior.interaction_growth * min(1, 12 / p) ** 2
    weights = {}
    for new in range(min(prior.max_component_size, p - used) + 1):
        for old in range(min(prior.max_component_size - new, used) + 1):
            more = range(joins, joins + max(new + old - 1, 0))
            weights[new, old] = (
                math.comb(p - used, new)
                * math.comb(used, old)
                * math.prod(min(first + growth * i, max(first, 0.6)) for i in more)
                * prior.reuse_odds**old
                * _total(prior, p, place + 1, filled + (new + old > 0), used + new, more.stop)
            )
    return weights


def _total(prior: Prior, p: int, place: int, filled: int, used: int, joins: int) -> float:
    if place < prior.max_components:
        return sum(_options(prior, p, place, filled, used, joins).values())
    odds = ((prior.entry_rate + prior.entry_growth * i) / p for i in range(used))
    return math.prod(odds) / math.perm(prior.max_components, filled)


def draw_sets(prior: Prior, p: int, rng: np.random.Generator) -> list[list[int]]:
    """An exact draw of the components' predictors under "support" inclusion, one at a time."""
    order, used, sets = rng.permutation(p).tolist(), 0, []
    for place in range(prior.max_components):
        filled = sum(map(bool, sets))
        weights = _options(prior, p, place, filled, used, sum(map(len, sets)) - filled)
        chances = np.array(list(weights.values()))
        new, old = list(weights)[rng.choice(len(chances), p=chances / chances.sum())]
        sets.append(order[used : used + new] + rng.permutation(order[:used])[:old].tolist())
        used += new
    return sets


def draw_covariance(
    X: np.ndarray, rng: np.random.Generator, wild: bool = False, prior: Prior = PRIOR
) -> tuple[np.ndarray, dict[str, float]]:
    """Σ from the prior, and the true values of the quantities that are ranked."""
    n, p = X.shape

    def pick(weights: Any, size: int | None = None) -> Any:
        return rng.choice(len(weights), size, p=np.divide(weights, np.sum(weights)))

    def dense_scale(grid: tuple[float, ...], odds: float) -> int:
        on = softmax(-prior.linear_decay * np.log1p(grid[1:]))
        return pick([1, *(odds * on)])

    rho, lambdas = np.array(prior.rho_grid), np.array(prior.lambda_grid)
    reach = math.ceil(4 * prior.offset_spread)
    offsets = np.exp(-0.5 * (np.arange(-reach, reach + 1) / prior.offset_spread) ** 2)
    linear = dense_scale(prior.linear_grid, 1.0)
    nonlinear = dense_scale(prior.nonlinear_grid, kernels.nonlinear_odds(X, np.ones(p)))
    classes = pick(kernels.wild_weights(prior.wild_rate * wild), n)
    warps = pick(prior.warp_weights, p)
    z, rate = stats.zscore(X), rng.choice(prior.nonlinear_rates)
    sigma = np.diag(kernels.WILD_VARIANCES[classes]) + prior.intercept_variance
    sigma += prior.linear_grid[linear] ** 2 * z @ z.T / p
    sigma += prior.nonlinear_grid[nonlinear] ** 2 * kernels.nonlinear(X, np.ones(p), rate, False)
    sets, totals = [s for s in draw_sets(prior, p, rng) if s], np.zeros(4, int)
    for members in sets:
        rho_index, roughness = pick((1 + rho) ** -prior.rho_decay), pick(prior.roughness_weights)
        levels = pick(np.exp(-prior.lambda_decay * lambdas)) + pick(offsets, len(members)) - reach
        columns = [kernels.warp(X[:, j], warps[j] / 2) for j in members]
        own = lambdas[np.clip(levels, 0, len(lambdas) - 1)]
        sigma += rho[rho_index] ** 2 * kernels.component(columns, own, roughness)
        totals += rho_index, levels.sum(), roughness, warps[members].sum()
    return sigma, {
        "components": len(sets),
        "predictors": len(set().union(*sets)),
        "slots": sum(map(len, sets)),
        **dict(zip(("rho", "lambda", "roughness", "warps"), totals, strict=True)),
        "linear": linear,
        "nonlinear": nonlinear,
        **({"wild": classes.sum()} if wild else {}),
    }


def _simulate(
    X: np.ndarray, is_binary: bool, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, float]]:
    """A response from the prior, and the true values of the quantities that are ranked."""
    n, a, b = len(X), PRIOR.noise_shape, PRIOR.noise_scale
    sigma, truth = draw_covariance(X, rng, not is_binary, _FOR_LABELS if is_binary else PRIOR)
    factor, white = np.linalg.cholesky(sigma), rng.normal(size=n)
    gaussian = -n / 2 * math.log(2 * math.pi) - np.log(factor.diagonal()).sum()
    if is_binary:
        z = factor @ white
        return np.sign(z), truth | {"latent": z[0], "log likelihood": gaussian - white @ white / 2}
    variance = b / rng.gamma(a)
    density = gaussian + a * math.log(b) + math.lgamma(a + n / 2) - math.lgamma(a)
    density -= (a + n / 2) * math.log(b + variance * white @ white / 2)
    return math.sqrt(variance) * factor @ white, truth | {
        "noise": variance,
        "log likelihood": density,
    }


def _sampled(draws: Any) -> dict[str, np.ndarray]:
    s = draws.structure
    filled = s.mask.any(axis=-1)
    return {
        "components": filled.sum(axis=-1),
        "predictors": np.array([len(set(j[m])) for j, m in zip(s.predictors, s.mask, strict=True)]),
        "slots": s.mask.sum(axis=(1, 2)),
        "rho": (s.rho_index * filled).sum(axis=-1),
        "lambda": ((s.lambda_index[..., None] + s.offsets) * s.mask).sum(axis=(1, 2)),
        "roughness": (draws.extras.roughness * filled).sum(axis=-1),
        "warps": draws.extras.warps.sum(axis=(1, 2)),
        "linear": s.linear_index,
        "nonlinear": draws.extras.nonlinear_index,
        "wild": draws.extras.wild.sum(axis=-1),
        "noise": draws.noise_variance,
        "latent": draws.latent if draws.latent is None else draws.latent[:, 0],
        "log likelihood": draws.log_likelihood,
    }


def calibrate(
    replicates: int, thin: int, is_binary: bool = False, step: Any = "default"
) -> dict[str, Any]:
    """p-values of the hypothesis that the truth's rank among the draws is uniform."""

    def ranks(seed: int) -> dict[str, int]:
        rng = np.random.default_rng(seed)
        X = rng.random((N_ROWS, N_PREDICTORS)) ** 2  # skewed, so that warps matter
        y, truth = _simulate(X, is_binary, rng)
        model = build_model(X, y, PRIOR, binary=is_binary)
        lengths = {"n_warmup": 3 * thin, "n_draws": _N_DRAWS, "thin": thin, "chunk_size": 64}
        run = sample(model, step, n_chains=1, seed=seed, progress=False, **lengths)
        sampled = _sampled(jax.tree.map(lambda leaf: leaf[0], run.draws))
        tied = {name: np.isclose(sampled[name], value, rtol=1e-9) for name, value in truth.items()}
        return {
            name: ((sampled[name] < value) & ~tied[name]).sum() + rng.integers(tied[name].sum() + 1)
            for name, value in truth.items()
        }

    with jax.enable_x64(True), blas_threads(N_ROWS, 1):
        found = [ranks(0), *in_threads(ranks, range(1, replicates))]
    counts = {
        name: np.bincount([r[name] * _N_BINS // (_N_DRAWS + 1) for r in found], minlength=_N_BINS)
        for name in found[0]
    }
    return {
        "p_values": {name: stats.chisquare(c).pvalue for name, c in counts.items()},
        "counts": counts,
    }


def bias(sampler: str, n_draws: int, prior: str = "paper") -> dict[str, Any]:
    """Errors in the inclusion probabilities and the mean model size, from a cold start."""
    tiny = TINY[prior]

    def summaries(states: np.ndarray) -> np.ndarray:
        slots = tiny.membership.sum(axis=1)[states[:, :-1]].sum(axis=1)
        return np.column_stack([tiny.included(states), states[:, -1] > 0, slots])

    with jax.enable_x64(True):
        model = build_model(tiny.X, tiny.y, Prior(**tiny.settings), predictor_weights=tiny.weights)
        run = sample(model, sampler, n_draws=n_draws, init="empty", progress=False)
    values = summaries(tiny.from_arrays(*run.draws.structure))
    batches = values.reshape(40, -1, values.shape[1]).mean(axis=1)
    exact = tiny.posterior @ summaries(tiny.states)
    errors = batches.mean(axis=0) - exact
    standard_errors = batches.std(axis=0, ddof=1) / np.sqrt(len(batches))
    return {
        "inclusion_error": np.abs(errors[:-2]).max(),
        "size_error": errors[-1],
        "exact_size": exact[-1],
        "largest_z": (np.abs(errors) / np.maximum(standard_errors, 1e-12)).max(),
    }


def jobs(options: Options) -> Iterator[Job]:
    if options.quick:
        return  # the tests run the short form of each
    yield Job(calibrate, {"replicates": 200, "thin": 12})
    # A latent response's size is slow to change, and correlated draws push the ranks to the ends.
    yield Job(calibrate, {"replicates": 200, "thin": 24, "is_binary": True})
    for sampler in ("paper", "dmtm", "default"):
        yield Job(bias, {"sampler": sampler, "n_draws": 4000})
