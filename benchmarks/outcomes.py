"""Each outcome beside its usual models, on planted and real data, and repeated measures."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import mean_poisson_deviance

import agp_jax as agp
from agp_jax.posterior.prediction.survival import concordance
from benchmarks import outcome_peers
from benchmarks.jobs import Job, Options, timed
from benchmarks.outcome_peers import Data
from benchmarks.problems import reported_seeds
from benchmarks.report.cells import Records, Tables, mean, table, where

SCORES = {
    "regression": "RMSE",
    "censored": "RMSE",
    "survival": "concordance",
    "count": "Poisson deviance",
    "ordinal": "log loss",
    "binary": "log loss",
}
# The task, the response, the event or exposure, and the column of subjects.
REAL = {
    "veteran": ("survival", "time", "status", None),
    "lung": ("survival", "time", "status", None),
    "nki70": ("survival", "time", "event", None),
    "insurance": ("count", "Claims", "Holders", None),
    "nmes1988": ("count", "visits", None, None),
    "epil": ("count", "seizures", None, "subject"),
    "wine": ("ordinal", "rating", None, "judge"),
    "housing": ("ordinal", "Sat", None, None),
    "orthodont": ("regression", "distance", None, "Subject"),
    "breast_cancer": ("binary", "target", None, None),
}
_N_ROWS, _N_TEST, _N_PREDICTORS, _N_REAL, _NOISE = 300, 1000, 200, 4, 0.5
_N_SUBJECTS, _N_VISITS, _N_TRAITS = 30, 6, 50


def planted(task: str, seed: int) -> Data:
    """Two curves and an interaction. Times are Weibull and counts Poisson, unlike our models."""
    rng, n = np.random.default_rng(seed), _N_ROWS + _N_TEST
    X = pd.DataFrame(rng.random((n, _N_PREDICTORS))).add_prefix("x")
    a, b, c, d = X.to_numpy()[:, :_N_REAL].T
    f = np.sin(2 * np.pi * a) + 8 * (b - 0.5) ** 2 + 2 * np.sin(np.pi * c * d) - 1.7
    z, extra = f + _NOISE * rng.normal(size=n), np.zeros(n)
    if task == "survival":
        times, ends = f + _NOISE * np.log(rng.exponential(size=n)), rng.normal(size=n)
        ends += np.quantile(times - ends, 0.6)
        return Data(X, np.exp(np.minimum(times, ends)), 1.0 * (times <= ends))
    if task == "count":
        exposure = rng.uniform(0.5, 2, n)
        return Data(X, rng.poisson(2 * exposure * np.exp(f) * rng.gamma(5, 0.2, n)), exposure)
    if task == "censored":
        extra = -1.0 * ((z < np.quantile(z, 0.3)) & (np.arange(n) < _N_ROWS))
        z = np.where(extra, np.quantile(z, 0.3), z)
    if task in ("ordinal", "binary"):
        z = np.searchsorted(np.quantile(z, [0.2, 0.5, 0.8] if task == "ordinal" else [0.5]), z)
    return Data(X, z, extra)


def _score(task: str, test: Data, predicted: np.ndarray) -> float:
    if task == "survival":
        return concordance(test.y, test.extra > 0, predicted)
    if task == "count":
        return mean_poisson_deviance(test.y, np.maximum(predicted, 1e-9))
    if predicted.ndim == 1:
        return np.sqrt(np.mean((predicted - test.y) ** 2))
    return -np.log(np.maximum(predicted[np.arange(len(test.y)), test.y], 1e-3)).mean()


def _ours(task: str, train: Data, **options: Any) -> tuple[Any, dict[str, Any]]:
    kind, argument = {
        "survival": (agp.AGPSurvival, "event"),
        "count": (agp.AGPCountRegressor, "exposure"),
        "ordinal": (agp.AGPOrdinalClassifier, None),
        "binary": (agp.AGPClassifier, None),
    }.get(task, (agp.AGPRegressor, "censored"))
    estimator = kind(progress=False, **options)
    with warnings.catch_warnings(), timed() as clock:
        warnings.simplefilter("ignore", agp.ConvergenceWarning)  # recorded below
        estimator.fit(train.X, train.y, **{argument: train.extra} if argument else {})
    diagnostics = estimator.posterior_.diagnostics()
    return estimator, {
        "converged": diagnostics.converged,
        "problems": [sentence[:90] for sentence in diagnostics.problems],
        "ess": diagnostics.convergence["ess_bulk"].dropna().to_dict(),
        "draws": estimator.posterior_.run.n_kept,
        "selected": np.flatnonzero(estimator.inclusion_probabilities_ > 0.5),
        "cpu_seconds": clock.cpu_seconds,
        "compilations": clock.compilations,
    }


def _compare(task: str, train: Data, test: Data, **options: Any) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=agp.DataWarning):
        estimator, record = _ours(task, train, **options)
        predict = getattr(estimator, "predict_proba", estimator.predict)
        found = {"ours": predict(test.X, test.extra) if task == "count" else predict(test.X)}
    for peer in (outcome_peers.linear, outcome_peers.trees):
        found[peer.__name__] = peer(task, train, test)
    return record | {name: _score(task, test, each) for name, each in found.items()}


def planted_outcome(task: str, seed: int) -> dict[str, Any]:
    data = planted(task, seed)
    record = _compare(
        task, data.take(np.s_[:_N_ROWS]), data.take(np.s_[_N_ROWS:]), random_state=seed
    )
    found = (record["selected"] < _N_REAL).sum()
    return record | {"missed": _N_REAL - found, "false": len(record["selected"]) - found}


def real_outcome(name: str, split: int, folder: Path) -> dict[str, Any]:
    """It trains on two thirds of the rows, and at most 400. Peers get subjects as categories."""
    task, target, extra, subject = REAL[name]
    if name == "breast_cancer":
        X = load_breast_cancer(as_frame=True).frame
    else:
        X = pd.read_csv(folder / f"{name}.csv")
    y = X.pop(target).replace({"Low": 0, "Medium": 1, "High": 2}).infer_objects().to_numpy()
    y = np.unique(y, return_inverse=True)[1] if SCORES[task] == "log loss" else y
    extras = X.pop(extra).to_numpy(float) if extra else np.full(len(y), float(task == "count"))
    data, rows = Data(X, y, extras), np.random.default_rng(split).permutation(len(y))
    train, test = map(data.take, np.split(rows, [min(400, 2 * len(y) // 3)]))
    return _compare(task, train, test, random_state=split, random_intercepts=subject)


def repeated_measures(seed: int, intercepts: bool) -> dict[str, Any]:
    """One real effect within subjects, and traits of the subject that have none."""
    rng, subject = np.random.default_rng(seed), np.arange(_N_SUBJECTS).repeat(_N_VISITS)
    X = pd.DataFrame(rng.normal(size=(_N_SUBJECTS, _N_TRAITS))[subject]).add_prefix("trait")
    X.insert(0, "dose", rng.random(len(subject)))
    y = np.sin(2 * np.pi * X["dose"]) + rng.normal(size=_N_SUBJECTS)[subject]
    y = (y + _NOISE * rng.normal(size=len(y))).to_numpy()
    data = Data(X.assign(subject=subject) if intercepts else X, y, 0 * y)
    grouping = "subject" if intercepts else None
    record = _ours("regression", data, random_state=seed, random_intercepts=grouping)[1]
    return record | {
        "missed": int(0 not in record["selected"]),
        "false": (record["selected"] > 0).sum(),
    }


def jobs(options: Options) -> Iterator[Job]:
    if options.quick:
        return
    for task in SCORES:
        for seed in reported_seeds(10):
            yield Job(planted_outcome, {"task": task, "seed": seed}, process=task)
    for intercepts in (True, False):
        for seed in reported_seeds(10):
            yield Job(repeated_measures, {"seed": seed, "intercepts": intercepts}, "repeated")
    for name in REAL if options.data else ():
        for split in range(10):
            local = {"folder": options.data / "outcomes"}
            yield Job(real_outcome, {"name": name, "split": split}, name, local)


def _table(records: Records) -> str:
    records = [r for r in records if "error" not in r]
    groups = [(f"planted {t}", t, where(records, kind="planted_outcome", task=t)) for t in SCORES]
    groups += [(n, REAL[n][0], where(records, kind="real_outcome", name=n)) for n in REAL]
    for flag, words in ((True, "with"), (False, "without")):
        fits = where(records, kind="repeated_measures", intercepts=flag)
        groups.append((f"50 null traits, {words} intercepts", None, fits))
    rows = (
        [
            name,
            len(fits),
            SCORES.get(task),
            *(mean(fits, field) for field in ("ours", "linear", "trees", "missed", "false")),
            sum(not r["converged"] for r in fits),
            mean(where(fits, compilations=0), "cpu_seconds"),
        ]
        for name, task, fits in groups
        if fits
    )
    scores = ["Score", "Ours", "Linear", "Trees"]
    rest = ["Missed a fit", "False a fit", "Unconverged", "CPU s, warm"]
    return table(["Data", "Fits", *scores, *rest], rows)


TABLES: Tables = {"outcomes": _table}
