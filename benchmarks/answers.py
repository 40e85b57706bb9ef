"""Credible sets, contrasts and importance on data whose truth is known, and what they cost."""

import copy
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import frames
from benchmarks.jobs import Job, Options
from benchmarks.problems import reported_seeds
from benchmarks.report.cells import Records, Tables, distinct, mean, table, where

_CORRELATED = ("gasoline", "eyedata")
_SHAPES = (lambda u: np.cos(np.pi * u), lambda u: np.sin(np.pi * u), lambda u: np.tanh(4 * u))
_N_WEAK, _N_LISTED, _N_RUNS = 60, 50, 4
# Hundreds of fits, so each is shorter than the default.
_RUN = {"n_chains": 4, "n_warmup": 40, "n_draws": 60}


def _fit(X: Any, y: Any, seed: int, **options: Any) -> Any:
    import agp_jax as agp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", agp.ConvergenceWarning)
        estimator = agp.AGPRegressor(random_state=seed, progress=False, **_RUN | options)
        return estimator.fit(X, y).posterior_


def nonlinear_effects(X: pd.DataFrame, seed: int) -> tuple[np.ndarray, set[str]]:
    """Two or three effects of unit sd on random columns' ranks, and noise of sd 0.5."""
    rng = np.random.default_rng(seed)
    true = rng.choice(X.columns, rng.integers(2, 4), replace=False)
    ranks = 2 * X[true].rank(pct=True).to_numpy().T - 1
    effects = [_SHAPES[shape](u) for shape, u in zip(rng.permutation(3), ranks, strict=False)]
    return sum(e / e.std() for e in effects) + 0.5 * rng.normal(size=len(X)), set(true)


def plain_effects(X: pd.DataFrame, seed: int) -> tuple[np.ndarray, set[str]]:
    """Two straight lines of unit sd on random columns, and noise of sd 0.5."""
    rng = np.random.default_rng(seed)
    true = X[rng.choice(X.columns, 2, replace=False)]
    effects = ((true - true.mean()) / true.std()).to_numpy() @ rng.choice([-1, 1], 2)
    return effects + 0.5 * rng.normal(size=len(X)), set(true)


def credible_sets(data: str, seed: int, folder: Path) -> dict[str, Any]:
    X = frames.read(folder, data).iloc[:, :-1]
    y, true = nonlinear_effects(X, seed)
    return _sets_found(_fit(X, y, seed), true)


def spectrum_sets(seed: int) -> dict[str, Any]:
    """A default fit to 215 spectra of 99 channels, each a sum of twelve broad peaks."""
    rng = np.random.default_rng([seed, 1])
    centres, widths = rng.random((12, 1)), rng.uniform(0.03, 0.2, (12, 1))
    peaks = np.exp(-0.5 * ((np.linspace(0, 1, 99) - centres) / widths) ** 2)
    absorbances = rng.lognormal(0, 0.4, (215, 12)) @ peaks + 0.02 * rng.normal(size=(215, 99))
    X = pd.DataFrame(absorbances).add_prefix("channel")
    y, true = plain_effects(X, seed)
    return {"data": "spectrum"} | _sets_found(_fit(X, y, seed, n_warmup=None, n_draws=None), true)


def _sets_found(posterior: Any, true: set[str]) -> dict[str, Any]:
    sets, selected = posterior.credible_sets()["predictors"], set(posterior.select()["predictor"])
    return {
        "effects": len(true),
        "sizes": [len(each) for each in sets],
        "holding": sum(not true.isdisjoint(each) for each in sets),
        "in_sets": len(true & set().union(*sets)),
        "selected": len(selected),
        "selected_true": len(true & selected),
        "converged": posterior.diagnostics().converged,
    }


def averaged_inclusion(seed: int, folder: Path) -> dict[str, Any]:
    """How far the inclusion probabilities of separate runs on one data set are from each other."""
    X = frames.read(folder, "gasoline").iloc[:, :-1]
    y = nonlinear_effects(X, seed)[0]
    posteriors = [_fit(X, y, run) for run in range(_N_RUNS)]
    record = {}
    for name, averaged in (("shares", False), ("averaged", True)):
        tables = (each.inclusion(averaged=averaged).set_index("predictor") for each in posteriors)
        runs = pd.concat([each["probability"] for each in tables], axis=1).fillna(0)
        record[name] = runs.var(axis=1).sum()
    return record


def _mixture_mean(X: pd.DataFrame) -> np.ndarray:
    z = np.log(X.to_numpy()).T
    return np.tanh(z[0]) + 0.5 * z[0] * z[1] + 0.5 * z[1] + 0.3 * z[2] ** 2


def mixture(seed: int) -> dict[str, Any]:
    """Eight log-normal exposures whose logs have correlation 0.6. Three matter, two together."""
    rng = np.random.default_rng(seed)
    logs = 0.6**0.5 * rng.normal(size=(100, 1)) + 0.4**0.5 * rng.normal(size=(100, 8))
    X = pd.DataFrame(np.exp(logs), columns=[f"e{j}" for j in range(8)])
    posterior = _fit(X, _mixture_mean(X) + 0.5 * rng.normal(size=100), seed, n_chains=2)
    record: dict[str, Any] = {"converged": posterior.diagnostics().converged}
    for name, columns in (("some", ["e0", "e2", "e3"]), ("all", list(X))):
        low, high = (X[columns].quantile(q).to_dict() for q in (0.25, 0.75))
        truth = np.mean(_mixture_mean(X.assign(**high)) - _mixture_mean(X.assign(**low)))
        effect, lower, upper = posterior.contrast(low, high)
        record |= {
            f"{name}_covers": bool(lower <= truth <= upper),
            f"{name}_width": upper - lower,
            f"{name}_error": effect - truth,
        }
    return record


def weak_effects(slope: float, seed: int) -> dict[str, Any]:
    """60 of 120 standard normal predictors have a slope of this size. The noise has sd 1."""
    rng = np.random.default_rng(seed)
    X, true = rng.normal(size=(200, 2 * _N_WEAK)), rng.permutation(2 * _N_WEAK)[:_N_WEAK]
    y = X[:, true] @ rng.choice([-slope, slope], _N_WEAK) + rng.normal(size=200)
    posterior = _fit(X, y, seed, n_chains=2, n_warmup=30, n_draws=50)
    # Ridge regression at the true ratio of variances shows what the data allow.
    ridge = np.linalg.solve(X.T @ X + 2 / slope**2 * np.eye(X.shape[1]), X.T @ (y - y.mean()))
    rankings = {"importance": posterior.importance().index, "ridge": np.argsort(-np.abs(ridge))}
    return {name: np.isin(order[:_N_LISTED], true).mean() for name, order in rankings.items()}


def answer_times(n: int, p: int) -> dict[str, Any]:
    """Each answer as the first that a fit is asked for, so that it pays for the factorisations."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(n, 5))
    X = factors @ rng.normal(size=(5, p)) + rng.normal(size=(n, p))
    # A function of the factors calls for the dense terms, which are the costly part.
    y = factors[:, 0] + factors[:, 1] * factors[:, 2] + np.sin(X[:, 0]) + 0.3 * rng.normal(size=n)
    fitted = _fit(X, y, 0, n_chains=2, n_warmup=30, n_draws=70)
    answers = {
        "credible_sets": lambda post: post.credible_sets(),
        "importance": lambda post: post.importance(),
        "coefficients": lambda post: post.coefficients(),
        "contrast": lambda post: post.contrast({0: -1, 1: -1}, {0: 1, 1: 1}),
        "overall_effect": lambda post: post.overall_effect(range(10)),
        "group_probability": lambda post: post.group_probability(range(10)),
        "variance_shares": lambda post: post.variance_shares(),
    }
    costs = {}
    for name, answer in answers.items():
        tracemalloc.start()
        answer(copy.copy(fitted))  # a copy has no caches
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        fresh, started, cpu_started = copy.copy(fitted), time.perf_counter(), time.process_time()
        answer(fresh)
        costs[name] = [time.perf_counter() - started, time.process_time() - cpu_started, peak / 1e6]
    on = fitted.run.draws.extras.nonlinear_index > 0
    return {"costs": costs, "nonlinear_on": on.mean()}


def jobs(options: Options) -> Iterator[Job]:
    if options.quick:
        return
    for seed in reported_seeds(20):
        yield Job(spectrum_sets, {"seed": seed}, "spectrum")
    for data in _CORRELATED:
        if options.data and (options.data / f"{data}.csv").exists():
            for seed in reported_seeds(50):
                arguments = {"data": data, "seed": seed}
                yield Job(credible_sets, arguments, f"sets-{data}", {"folder": options.data})
    if options.data and (options.data / "gasoline.csv").exists():
        for seed in reported_seeds(5):
            yield Job(averaged_inclusion, {"seed": seed}, "averaged", {"folder": options.data})
    for seed in reported_seeds(100):
        yield Job(mixture, {"seed": seed}, "mixture")
    for slope in (0.15, 0.25):
        for seed in reported_seeds(5):
            yield Job(weak_effects, {"slope": slope, "seed": seed}, "weak")
    yield Job(answer_times, {"n": 200, "p": 1000})


def _sets_table(records: Records) -> str:
    chosen, rows = where(records, kind="spectrum_sets") + where(records, kind="credible_sets"), []
    groups = {data: where(chosen, data=data) for data in distinct(chosen, "data")}
    for data, fits in (groups | {"all": chosen} if chosen else {}).items():
        sizes = [size for r in fits for size in r["sizes"]]
        holding, effects, in_sets, selected, true, converged = (
            sum(r[name] for r in fits)
            for name in ("holding", "effects", "in_sets", "selected", "selected_true", "converged")
        )
        sets = [len(sizes), holding / max(1, len(sizes)), float(np.median(sizes or [0]))]
        found = [effects, in_sets, true, selected - true]
        rows.append([data, len(fits), *sets, *found, len(fits) - converged])
    sets = ["Sets", "Share with a true predictor", "Median size"]
    found = ["True effects", "In a set", "Selected", "Selected falsely"]
    return table(["Predictors", "Fits", *sets, *found, "Unconverged"], rows)


def _averaged_table(records: Records) -> str:
    sets = where(records, kind="averaged_inclusion")
    rows = [[len(sets), mean(sets, "shares"), mean(sets, "averaged")]] if sets else []
    return table(["Data sets", "Shares of the draws", "Averaged"], rows)


def _contrasts_table(records: Records) -> str:
    fits = where(records, kind="mixture")
    moved = {"some": "3 of 8 exposures", "all": "All 8"} if fits else {}
    rows = (
        [label, len(fits), *(mean(fits, f"{name}_{each}") for each in ("covers", "width", "error"))]
        for name, label in moved.items()
    )
    return table(["Moved", "Fits", "Coverage of 95% intervals", "Mean width", "Mean error"], rows)


def _weak_table(records: Records) -> str:
    chosen, rows = where(records, kind="weak_effects"), []
    for slope in distinct(chosen, "slope"):
        fits, signal = where(chosen, slope=slope), _N_WEAK * slope**2
        shares = mean(fits, "importance"), min(r["importance"] for r in fits), mean(fits, "ridge")
        rows.append([slope, signal / (signal + 1), len(fits), *shares])
    header = ["True among the top 50", "Worst fit", "Ridge at the true penalty"]
    return table(["Slope", "True R²", "Fits", *header], rows)


def _times_table(records: Records) -> str:
    costs = (each for r in where(records, kind="answer_times") for each in r["costs"].items())
    rows = ([f"`{name}`", cpu, peak] for name, (_, cpu, peak) in costs)
    return table(["Answer", "CPU seconds", "Peak MB"], rows)


TABLES: Tables = {
    "credible-sets": _sets_table,
    "averaged-inclusion": _averaged_table,
    "contrasts": _contrasts_table,
    "weak-effects": _weak_table,
    "answer-times": _times_table,
}
