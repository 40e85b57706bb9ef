"""Simulation-based calibration of the default sampler on each outcome and on random intercepts."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import stats
from scipy.special import expit, softmax

from agp_jax.model import Prior, build_model
from agp_jax.model.outcomes import Binary, Censored, Continuous, Count, Ordinal, Outcome
from agp_jax.model.prior import SMOOTH_AND_GAUSSIAN
from agp_jax.runtime.threads import blas_threads
from agp_jax.sampling import sample
from benchmarks.calibration import draw_sets
from benchmarks.jobs import Job, Options
from benchmarks.report.cells import Records, Tables, table, where

CASES = ("binary", "censored", "count", "ordinal", "repeated")
# Scales at which most simulated data sets have several classes, and counts of a usual size.
PRIOR = Prior(
    rho_grid=tuple(2.0 ** np.arange(-1, 3, 0.5)),
    offset_spread=0.0,
    intercept_variance=1.0,
    entry_rate=2.0,
    interaction_odds=0.3,
    max_components=4,
    max_component_size=3,
    noise_shape=4.0,
    noise_scale=0.5,
    **SMOOTH_AND_GAUSSIAN,
)
_N_ROWS, _N_PREDICTORS, _N_DRAWS, _N_BINS = 31, 6, 9, 5
_SUBJECTS = 1 + np.arange(_N_ROWS) % 8
_INTERCEPT_SDS = 2.0 ** (np.arange(-12, 37) / 4)


def _latent(case: str, X: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, Any]:
    """z from the prior, and the true values of the quantities that are ranked."""
    rho, lambdas = np.array(PRIOR.rho_grid), np.array(PRIOR.lambda_grid)
    sets = [members for members in draw_sets(PRIOR, _N_PREDICTORS, rng) if members]
    truth = {"components": len(sets), "slots": sum(map(len, sets)), "rho": 0, "lambda": 0}
    sigma = np.eye(_N_ROWS) + PRIOR.intercept_variance
    for members in sets:
        size = rng.choice(len(rho), p=softmax(-PRIOR.rho_decay * np.log1p(rho)))
        level = rng.choice(len(lambdas), p=softmax(-PRIOR.lambda_decay * lambdas))
        points = X[:, members] * lambdas[level]
        sigma += rho[size] ** 2 * np.exp(-((points[:, None] - points) ** 2).sum(axis=-1))
        truth["rho"], truth["lambda"] = truth["rho"] + size, truth["lambda"] + level
    if case == "repeated":
        weights = _INTERCEPT_SDS / (1 + _INTERCEPT_SDS) ** (1 + PRIOR.rho_decay)
        truth["own"] = rng.choice(len(weights), p=weights / weights.sum())
        sigma += _INTERCEPT_SDS[truth["own"]] ** 2 * (_SUBJECTS[:, None] == _SUBJECTS)
    if case not in ("binary", "ordinal"):
        truth["noise"] = PRIOR.noise_scale / rng.gamma(PRIOR.noise_shape)
    z = np.linalg.cholesky(truth.get("noise", 1.0) * sigma) @ rng.normal(size=_N_ROWS)
    return z, truth if case == "repeated" else truth | {"latent": z[0], "spread": z.std()}


def _seen(case: str, z: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, Outcome, Any]:
    """A first z that knows only what was seen, the outcome, and its first true parameter."""
    if case == "binary":
        return np.sign(z), Binary(), {}
    if case == "censored":
        limits, sides = rng.normal(0, 0.5, _N_ROWS), rng.choice([-1, 1], _N_ROWS)
        sides *= sides * (z - limits) > 0
        limits = np.where(sides, limits, z)
        return limits + sides / 2, Censored(limits, sides), {}
    if case == "count":
        logit, typical = rng.normal(-1, 1.5), rng.uniform(1, 4, _N_ROWS)
        counts = np.round(typical * np.maximum(1 + expit(logit) * z, 0) ** (1 / expit(logit)))
        first = 4 * ((np.maximum(counts, 0.25) / typical) ** 0.25 - 1)
        return first, Count(counts, np.log(typical)), {"own": logit}
    if case == "ordinal":
        log_gaps = rng.normal(0, 1.5, 2)
        cuts = np.append(0, np.exp(log_gaps).cumsum())
        ranks = np.searchsorted(cuts - cuts.mean(), z)
        return ranks - 1.5, Ordinal(ranks, np.zeros(2)), {"own": log_gaps[0]}
    return z, Continuous(), {}


def _sampled(draws: Any) -> dict[str, np.ndarray]:
    structure, extras = draws.structure, draws.extras
    filled = structure.mask.any(axis=-1)
    found = {
        "components": filled.sum(axis=-1),
        "slots": structure.mask.sum(axis=(1, 2)),
        "rho": (structure.rho_index * filled).sum(axis=-1),
        "lambda": (structure.lambda_index * filled).sum(axis=-1),
        "noise": draws.noise_variance,
    }
    if draws.latent is not None:
        found |= {"latent": draws.latent[:, 0], "spread": draws.latent.std(axis=1)}
    own = extras.intercepts if extras.outcome is None else extras.outcome
    return found if own is None else found | {"own": own[:, 0]}


def calibrate_outcome(case: str, replicates: int, thin: int) -> dict[str, Any]:
    """p-values of the hypothesis that the truth's rank among the draws is uniform."""

    def ranks(seed: int) -> dict[str, int]:
        rng = np.random.default_rng(seed)
        X = rng.random((_N_ROWS, _N_PREDICTORS))
        z, truth = _latent(case, X, rng)
        y, outcome, own = _seen(case, z, rng)
        groups = _SUBJECTS[:, None] if case == "repeated" else None
        model = build_model(X, y, PRIOR, outcome=outcome, groups=groups)
        lengths = {"n_warmup": 6 * thin, "n_draws": _N_DRAWS, "thin": thin, "chunk_size": 64}
        run = sample(model, n_chains=1, seed=seed, init="empty", progress=False, **lengths)
        sampled, found = _sampled(jax.tree.map(lambda leaf: leaf[0], run.draws)), {}
        for name, value in (truth | own).items():
            tied = np.isclose(sampled[name], value, rtol=1e-9)
            found[name] = ((sampled[name] < value) & ~tied).sum() + rng.integers(tied.sum() + 1)
        return found

    with jax.enable_x64(True), blas_threads(_N_ROWS, 1):
        found = list(map(ranks, range(replicates)))
    counts = {
        name: np.bincount([r[name] * _N_BINS // (_N_DRAWS + 1) for r in found], minlength=_N_BINS)
        for name in found[0]
    }
    p_values = {name: stats.chisquare(each).pvalue for name, each in counts.items()}
    return {"p_values": p_values, "counts": counts}


def jobs(options: Options) -> Iterator[Job]:
    for case in () if options.quick else CASES:
        yield Job(calibrate_outcome, {"case": case, "replicates": 100, "thin": 8})


def _table(records: Records) -> str:
    rows = (
        [r["case"], r["replicates"], len(p), min(p.values()), min(p, key=p.get)]
        for r in where(records, kind="calibrate_outcome")
        if (p := r.get("p_values"))
    )
    return table(["Outcome", "Data sets", "Quantities", "Smallest p-value", "Of"], rows)


TABLES: Tables = {"outcome_calibration": _table}
