"""Real tables of two classes and of several, and what a latent response adds to a fit's time."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn.metrics import roc_auc_score

import agp_jax as agp
from benchmarks import frames
from benchmarks.frame_fit import BRIEF, Fitted, difference, warm
from benchmarks.jobs import Job, Options, timed, warmly
from benchmarks.problems import reported_seeds
from benchmarks.report.cells import Records, Tables, distinct, mean, table, where

_FOLDERS = {"labels": "Two classes", "classes": "Several classes"}
_FLOOR = 1e-3  # of a probability that is scored, as for the listed peers
_N_SPLITS, _N_TIMED, _N_ROWS, _N_PREDICTORS = 3, 4, 200, 20
_OUTCOMES = "continuous", "censored", "survival", "count", "binary", "ordinal"


def fit_labels(split: frames.Split, seed: int, **options: Any) -> Fitted:
    """As `fit_frames`. What is predicted is the chance of the last class."""
    estimator = agp.AGPClassifier(**{"random_state": seed, "progress": False} | options)
    with warnings.catch_warnings(action="ignore"), timed() as clock:
        chances = estimator.fit(split.X_train, split.y_train).predict_proba(split.X_test)
        estimator.posterior_.summary()
    places = pd.Index(estimator.classes_).get_indexer(split.y_test)
    own, last = chances[places >= 0, places[places >= 0]], chances[:, -1]
    record = {
        "n": len(split.X_train),
        "p": split.X_train.shape[1],
        "log_loss": -np.log(np.maximum(own, _FLOOR)).mean(),
        "auc": roc_auc_score(places == len(estimator.classes_) - 1, last),
        "problems": [text[:80] for text in estimator.posterior_.diagnostics().problems],
        "selected": np.flatnonzero(estimator.inclusion_probabilities_ > 0.5),
        "seconds": clock.seconds,
        "cpu_seconds": clock.cpu_seconds,
    }
    return Fitted(estimator, record, last, np.sqrt(last * (1 - last)).clip(_FLOOR**0.5))


def labels(kind_of_table: str, data: str, split: int, folder: Path) -> dict[str, Any]:
    record = warm(fit_labels, frames.random_split(frames.read(folder, data), split), split).record
    return record | {"peers": frames.listed_errors(folder)[data]}


def longer_labels(data: str, split: int, times: int, folder: Path) -> dict[str, Any]:
    """The default beside a run of many times its warm-up and draws."""
    parts = frames.random_split(frames.read(folder, data), split)
    fit = fit_labels(parts, split)
    run = fit.estimator.posterior_.run
    lengths = {"n_warmup": times * run.n_warmup, "n_draws": times * run.n_kept}
    return {"draws": run.n_kept, "longer": difference(fit, fit_labels(parts, 200, **lengths))}


def _fit_outcome(outcome: str, seed: int, **options: Any) -> Any:
    """Every outcome is a view of one latent response, of two curves and an interaction."""
    rng = np.random.default_rng(seed)
    X = rng.random((_N_ROWS, _N_PREDICTORS))
    a, b, c, d = X.T[:4]
    f = np.sin(2 * np.pi * a) + 8 * (b - 0.5) ** 2 + 2 * np.sin(np.pi * c * d) - 1.7
    z, limits = f + 0.5 * rng.normal(size=_N_ROWS), rng.normal(0.5, 1, _N_ROWS)
    kind, arguments = {
        "continuous": (agp.AGPRegressor, [z]),
        "censored": (agp.AGPRegressor, [np.minimum(z, limits)]),
        "survival": (agp.AGPSurvival, [np.exp(np.minimum(z, limits)), z < limits]),
        "count": (agp.AGPCountRegressor, [rng.poisson(2 * np.exp(z))]),
        "binary": (agp.AGPClassifier, [z > 0]),
        "ordinal": (agp.AGPOrdinalClassifier, [np.searchsorted([-1, 0, 1], z)]),
    }[outcome]
    sides = {"censored": 1 * (z > limits)} if outcome == "censored" else {}
    with warnings.catch_warnings(action="ignore"):
        return kind(progress=False, **options).fit(X, *arguments, **sides)


def outcome_time(outcome: str) -> dict[str, Any]:
    _fit_outcome(outcome, 0, **BRIEF)
    fits = []
    for seed in reported_seeds(_N_TIMED):
        estimator, clock = warmly(partial(_fit_outcome, outcome, seed))
        posterior = estimator.posterior_
        found = {
            "iterations": posterior.run.iteration,
            "warns": bool(posterior.diagnostics().problems),
        }
        fits.append(found | {"cpu_seconds": clock.cpu_seconds})
    return {"fits": fits}


def jobs(options: Options) -> Iterator[Job]:
    if options.quick:
        return
    for kind in _FOLDERS if options.data else ():
        folder = options.data / kind
        for data in frames.listed_errors(folder):
            for split in range(_N_SPLITS):
                arguments = {"kind_of_table": kind, "data": data, "split": split}
                yield Job(labels, arguments, f"labels {data}", {"folder": folder})
    for outcome in _OUTCOMES:
        yield Job(outcome_time, {"outcome": outcome})


def _by_table(records: Records) -> str:
    rows = []
    for kind, title in _FOLDERS.items():
        chosen, ratios = where(records, kind="labels", kind_of_table=kind), []
        for data in distinct(chosen, "data"):
            fits = where(chosen, data=data)
            peer, best = min(fits[0]["peers"].items(), key=lambda item: item[1])
            ratios.append(mean(fits, "log_loss") / best)
            size = f"{fits[0]['n']} × {fits[0]['p']:,}"
            rows.append([data, size, peer, f"{ratios[-1]:.3f}", *_costs(fits)])
        if chosen:
            rows.append([f"**{title}**", None, None, f"{gmean(ratios):.3f}", *_costs(chosen)])
    header = ["Table", "n × p", "Best peer", "Ratio", "Warn", "Most seconds", "CPU seconds"]
    return table(header, rows)


def _costs(fits: Records) -> list[Any]:
    warned = f"{sum(bool(r['problems']) for r in fits)} of {len(fits)}"
    return [warned, max(r["seconds"] for r in fits), mean(fits, "cpu_seconds")]


def _by_outcome(records: Records) -> str:
    found = {r["outcome"]: r["fits"] for r in where(records, kind="outcome_time")}
    rows = []
    for outcome, fits in found.items() if "continuous" in found else ():
        seconds, warned = mean(fits, "cpu_seconds"), sum(fit["warns"] for fit in fits)
        ratio = seconds / mean(found["continuous"], "cpu_seconds")
        rows.append([outcome, seconds, ratio, mean(fits, "iterations"), f"{warned} of {len(fits)}"])
    return table(["Outcome", "CPU seconds", "Over continuous", "Iterations", "Warn"], rows)


TABLES: Tables = {"labels": _by_table, "outcome-times": _by_outcome}
