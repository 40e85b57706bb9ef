"""Weak effects in 3,000 rows of 100 predictors: are they selected, and do their intervals hold?"""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import agp_jax as agp
from benchmarks import frames
from benchmarks.jobs import Job, Options, timed
from benchmarks.problems import reported_seeds
from benchmarks.report.cells import Records, Tables, distinct, mean, table, where

_ROWS, _NEW_ROWS, _WIDTH, _T = 3000, 300, 100, 8.0
# The sd of what a row says of f. For `power` it is that of a fit's errors, in megawatts.
_NOISE = {"numbers": 1.0, "power": 3.6, "labels": 1.45, "counts": 0.5}
_SEEDS = {"numbers": 10, "power": 10, "labels": 3, "counts": 3}
# No effect on seven labels is eight standard errors, so there the rare are less so.
_RARE_ROWS = {"labels": (240, 120)}
_CHANGES = {
    "curve": ({"curve": 0.25}, {"curve": 0.75}),
    "pair": ({"left": 0.1, "right": 0.9}, {"left": 0.9, "right": 0.9}),
    "exposure": ({"exposed": 0}, {"exposed": 1}),
    "level": ({"job": "clerk"}, {"job": "diver"}),
}


def _predictors(rng: np.random.Generator, n_exposed: int, n_divers: int) -> pd.DataFrame:
    names = ["strong", "curve", "left", "right", *(f"null{j}" for j in range(_WIDTH - 6))]
    X = pd.DataFrame(rng.random((_ROWS + _NEW_ROWS, len(names))), columns=names)
    exposed, job = np.zeros(len(X), int), rng.choice(["clerk", "nurse", "driver", "cook"], len(X))
    exposed[rng.choice(_ROWS, n_exposed, replace=False)] = 1
    job[rng.choice(_ROWS, n_divers, replace=False)] = "diver"
    return X.assign(exposed=exposed, job=job)


def _weak_effects(X: pd.DataFrame, noise: float) -> Callable[[pd.DataFrame], pd.Series]:
    """Their sum, with each of the size that gives it its t in the training rows of X."""

    def shapes(X: pd.DataFrame) -> pd.DataFrame:
        pair = (X["left"] - 0.5) * (X["right"] - 0.5)
        parts = np.sin(2 * np.pi * X["curve"]), pair, X["exposed"], X["job"] == "diver"
        return pd.concat(parts, axis=1, keys=list(_CHANGES)).astype(float)

    sizes = _T * noise / (shapes(X[:_ROWS]).std() * _ROWS**0.5)
    return lambda rows: shapes(rows) @ sizes


def _log_ratio(posterior: Any, X: pd.DataFrame, a: Any, b: Any) -> np.ndarray:
    """An interval for the mean log ratio of the rows' mean counts."""
    logs = np.log(posterior.sample(pd.concat([X.assign(**a), X.assign(**b)]), 1000))
    return np.quantile((logs[:, len(X) :] - logs[:, : len(X)]).mean(axis=1), [0.025, 0.975])


def planted(outcome: str, seed: int, folder: Path | None = None) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    X = _predictors(rng, *_RARE_ROWS.get(outcome, (60, 7)))
    weak, strong = _weak_effects(X, _NOISE[outcome]), np.sin(4 * X["strong"])
    kind, truth = agp.AGPRegressor, 2 * strong + weak(X)
    y = truth + rng.normal(size=len(X))
    if outcome == "power":
        real = frames.read(folder, "power").drop_duplicates().sample(len(X), random_state=seed)
        real, truth = real.set_axis(X.index), None
        X, y = X.drop(columns=["strong", *X.columns[4:7]]).join(real.iloc[:, :-1]), real.iloc[:, -1]
        y = y + weak(X)
    elif outcome == "labels":
        kind, truth = agp.AGPClassifier, strong - 0.5 + weak(X)
        y = truth + rng.normal(size=len(X)) > 0
    elif outcome == "counts":
        kind, truth = agp.AGPCountRegressor, np.exp(1.2 + strong / 2 + weak(X))
        y = pd.Series(rng.poisson(truth))
    with warnings.catch_warnings(action="ignore"), timed() as clock:
        estimator = kind(random_state=seed, progress=False).fit(X[:_ROWS], y[:_ROWS])
    posterior, new = estimator.posterior_, X[_ROWS:]
    selected = set(posterior.select()["predictor"])
    pairs = posterior.interactions(strength=False).query("probability > 0.5")
    found = {name: set(a) <= selected for name, (a, _) in _CHANGES.items()}
    found["pair"] = bool(((pairs["first"] == "left") & (pairs["second"] == "right")).any())
    held = {}
    for name, (a, b) in _CHANGES.items():
        size = (weak(new.assign(**b)) - weak(new.assign(**a))).mean()
        is_count = outcome == "counts"
        low, high = _log_ratio(posterior, new, a, b) if is_count else posterior.contrast(a, b)[1:]
        held[name] = bool(low <= size <= high)
    low, high = posterior.predict_interval(new, noise=False).T
    return {
        "found": found,
        "held": held,
        "false": sum(name.startswith("null") for name in selected),
        "mean_coverage": None if truth is None else truth[_ROWS:].between(low, high).mean(),
        "outliers": len(posterior.outliers()),
        "problems": [sentence[:60] for sentence in posterior.diagnostics().problems],
        "seconds": clock.seconds,
    }


def jobs(options: Options) -> Iterator[Job]:
    has_power = "power" in frames.names_in(options.data)
    for outcome, count in () if options.quick else _SEEDS.items():
        for seed in reported_seeds(count) if has_power or outcome != "power" else ():
            arguments = {"outcome": outcome, "seed": seed}
            yield Job(planted, arguments, f"planted {outcome}", {"folder": options.data})


def _table(records: Records) -> str:
    chosen, rows = where(records, kind="planted"), []
    for outcome in distinct(chosen, "outcome"):
        fits = where(chosen, outcome=outcome)
        counts = (sum(sum(r[what].values()) for r in fits) for what in ("found", "held"))
        found, held = (f"{count} of {len(_CHANGES) * len(fits)}" for count in counts)
        others = mean(fits, "mean_coverage"), sum(bool(r["problems"]) for r in fits)
        rows.append([outcome, len(fits), found, mean(fits, "false"), held, *others])
    header = ["Response", "Fits", "Effects selected", "False selections a fit"]
    return table([*header, "Intervals hold the effect", "Coverage of the mean", "Warn"], rows)


TABLES: Tables = {"planted": _table}
