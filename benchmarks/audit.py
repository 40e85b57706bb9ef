"""Seeded problems with a known truth, which cross the features that are otherwise tested alone."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

import agp_jax as agp
from benchmarks.jobs import Job, Options
from benchmarks.problems import reported_seeds
from benchmarks.report.cells import Records, Tables, mean, table, where

ESTIMATORS = {
    "continuous": agp.AGPRegressor,
    "censored": agp.AGPRegressor,
    "survival": agp.AGPSurvival,
    "count": agp.AGPCountRegressor,
    "binary": agp.AGPClassifier,
    "ordinal": agp.AGPOrdinalClassifier,
}
FEATURES = ("weights", "log", "gaps", "repeats", "wrong value", "skewed", "categories")
TIED = (
    *("zeros", "ceiling", "heaps", "rounding", "detection limit", "end of follow-up"),
    *("counts", "labels", "grades"),
)
_TRUE = {"x0", "x1", "x2"}
_N_NEW, _WIDTH, _NOISE, _CHANCE, _N_GROUPS = 200, 10, 0.5, 0.25, 12
# The outcome, the rows, and whether there are covariates and groups: each compiles anew.
SHAPES = {
    ("continuous", 60, False): 24,
    ("continuous", 60, True): 16,
    ("continuous", 200, False): 8,
    ("censored", 60, False): 10,
    ("survival", 60, False): 6,
    ("count", 60, False): 10,
    ("binary", 120, True): 8,
    ("ordinal", 60, False): 8,
}


class Case(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    arguments: dict[str, Any]  # of `fit`
    new: pd.DataFrame
    new_y: np.ndarray
    new_f: np.ndarray
    features: list[str]


def draw(outcome: str, n: int, adjusted: bool, seed: int) -> Case:
    """x0 has a straight effect of 2 over its range, x1 a wave, and x2 a step or a slope."""
    rng, size = np.random.default_rng([seed, n, adjusted, len(outcome)]), n + _N_NEW
    features = [name for name in FEATURES if rng.random() < _CHANCE]
    if outcome != "continuous":
        features = [name for name in features if name not in ("weights", "log")]
    u = rng.random((_WIDTH, size))
    X = pd.DataFrame(u.T).add_prefix("x")
    f = (
        2 * u[0]
        + np.sin(2 * np.pi * u[1])
        + 1.5 * (u[2] > 0.5 if "categories" in features else u[2])
    )
    if "categories" in features:
        X[["x2", "x3"]] = np.array(list("abcd"))[(4 * u[2:4].T).astype(int)]
    if "skewed" in features:
        X[["x1", "x4"]] = np.exp(4 * X[["x1", "x4"]])
    if adjusted:
        covariates, groups = rng.normal(size=(size, 6)), rng.integers(_N_GROUPS, size=size)
        covariates[:, 0] += 2 * u[5]  # so that x5 seems to matter without it
        X = X.join(pd.DataFrame(covariates).add_prefix("c")).assign(group=groups)
        f = f + 0.5 * covariates[:, 0] + 0.5 * rng.normal(size=_N_GROUPS)[groups]
    f -= f.mean()
    weights = rng.lognormal(size=size) ** ("weights" in features)
    weights[n:] = np.median(weights[:n])
    z = f + _NOISE * rng.normal(size=size) / np.sqrt(weights)
    whole = {
        "survival": np.exp(z),
        "count": rng.poisson(6 * np.exp(f / 2)),
        "binary": z > 0,
        "ordinal": np.searchsorted([-1, 0, 1], z),
    }.get(outcome, np.exp(z) if "log" in features else z)
    y, arguments = whole[:n].copy(), {"sample_weight": weights[:n]}
    if outcome == "censored":
        y, arguments = np.maximum(y, -0.7), {"censored": -1 * (y < -0.7)}
    if outcome == "survival":
        ends = np.exp(rng.normal(1, 1, n))
        y, arguments = np.minimum(y, ends), {"event": y <= ends}
    if "wrong value" in features:
        row = int(f[:n].argmax())
        y[row] = {"binary": False, "ordinal": 0}.get(outcome, 999 * y.max())
    if "gaps" in features:
        X[["x0", "x6"]] = X[["x0", "x6"]].mask(rng.random((size, 2)) < 0.05)
    rows = np.append(np.arange(n), rng.integers(n, size=n // 2 * ("repeats" in features)))
    arguments = {name: values[rows] for name, values in arguments.items()}
    return Case(X.iloc[rows], y[rows], arguments, X[n:], whole[n:], f[n:], features)


def draw_tied(kind: str, n: int, seed: int) -> tuple[str, pd.DataFrame, np.ndarray, dict[str, Any]]:
    """An outcome, X, y and the arguments of `fit`, for an honest table that is full of ties.

    The predictors are a replicated design, or a few whole numbers as a survey has them.
    """
    rng = np.random.default_rng([seed, n, TIED.index(kind)])
    levels = [(2, 2, 2), (2, 3, 4), (2, 12, 5), (2, 30, 1)][seed % 4]
    cells = (
        np.arange(n) % np.prod(levels) if seed % 8 < 4 else rng.integers(np.prod(levels), size=n)
    )
    X = pd.DataFrame(np.transpose(np.unravel_index(cells, levels))).add_prefix("x")
    z = 1.5 * X["x0"].to_numpy() + rng.normal(size=n)
    if kind == "counts":
        return "count", X, rng.poisson(np.exp(1.5 * X["x0"] - 1)), {}
    if kind == "labels":
        return "binary", X, z > 1.2, {}
    if kind == "grades":
        return "ordinal", X, np.searchsorted([0, 1, 2], z), {}
    if kind == "end of follow-up":
        days = np.ceil(300 * np.exp(z - 0.5))
        return "survival", X, days.clip(max=365), {"event": days <= 365}
    if kind == "detection limit":
        return "censored", X, z.clip(min=0), {"censored": -1 * (z < 0)}
    amounts = 20 + 6 * z
    y = {
        "zeros": np.exp(z / 2) * (rng.random(n) > 0.7 - 0.4 * X["x0"].to_numpy()),
        "ceiling": z.clip(max=2),
        "heaps": np.where(rng.random(n) < 0.6, 5 * np.round(amounts / 5), amounts.round(1)),
        "rounding": z.round(1),
    }
    return "continuous", X, y[kind], {}


def tied(ties: str, n: int, seed: int) -> dict[str, Any]:
    outcome, X, y, arguments = draw_tied(ties, n, seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimator = ESTIMATORS[outcome](random_state=seed, progress=False).fit(X, y, **arguments)
    selected = set(estimator.posterior_.select()["predictor"])
    return {
        "repeats": int(X.assign(y=y).duplicated().sum()),
        "lost": n - len(estimator.posterior_.leave_one_out()),
        "found": "x0" in selected,
        "false": len(selected - {"x0"}),
        "warnings": [str(each.message)[:50] for each in caught],
    }


def audit(outcome: str, n: int, adjusted: bool, seed: int) -> dict[str, Any]:
    case = draw(outcome, n, adjusted, seed)
    options = {"covariates": [f"c{j}" for j in range(6)], "random_intercepts": "group"}
    estimator = ESTIMATORS[outcome](
        random_state=seed, progress=False, **options if adjusted else {}
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        posterior = estimator.fit(case.X, case.y, **case.arguments).posterior_
    selected = set(posterior.select()["predictor"])
    record: dict[str, Any] = {
        "features": case.features,
        "lost": n - len(posterior.leave_one_out()),
        "misfit": any("does not fit" in str(each.message) for each in caught),
        "false": len(selected - _TRUE),
        "found": len(selected & _TRUE),
        "warnings": [str(each.message)[:50] for each in caught],
        "unsettled": bool(posterior.diagnostics().problems),
    }
    with warnings.catch_warnings(action="ignore", category=agp.DataWarning):
        record |= _accuracy(outcome, estimator, case)
    is_right = record["false"] == 0 and record.get("coverage", 1) >= 0.85
    is_right &= 0.5 < record.get("noise", 1) < 2 and record.get("chance_error", 0) < 0.25
    return record | {"right": is_right}


def _accuracy(outcome: str, estimator: Any, case: Case) -> dict[str, Any]:
    posterior = estimator.posterior_
    if outcome in ("binary", "ordinal"):
        chances = estimator.predict_proba(case.new)
        above = chances[:, chances.shape[1] // 2 :].sum(axis=1)
        return {"chance_error": np.abs(above - ndtr(case.new_f / _NOISE)).mean()}
    low, high = posterior.predict_interval(case.new).T
    found = {"coverage": np.mean((low <= case.new_y) & (case.new_y <= high))}
    transform = getattr(estimator, "transform_", "log" if outcome == "survival" else "power")
    if transform == ("log" if "log" in case.features or outcome == "survival" else None):
        weight = np.median(case.arguments.get("sample_weight", 1))
        found["noise"] = np.median(posterior._fit.noise_sd) / _NOISE * np.sqrt(weight)
        if "log" not in case.features:
            _, lower, upper = posterior.contrast({"x0": 0.25}, {"x0": 0.75})
            found["holds_effect"] = bool(lower < 1 < upper)
    return found


def jobs(options: Options) -> Iterator[Job]:
    for (outcome, n, adjusted), count in () if options.quick else SHAPES.items():
        for seed in reported_seeds(count):
            shape = {"outcome": outcome, "n": n, "adjusted": adjusted}
            yield Job(audit, shape | {"seed": seed}, f"audit {shape}")
    for kind in () if options.quick else TIED:
        for seed in reported_seeds(4):
            yield Job(tied, {"ties": kind, "n": 60, "seed": 5 * seed}, "audit of ties")


def _table(records: Records) -> str:
    def row(name: str, fits: Records) -> list[Any]:
        sound = sum(r["right"] or r["unsettled"] for r in fits)
        fields = "found", "false", "noise", "coverage", "holds_effect"
        warned = sum(bool(r["warnings"]) for r in fits)
        misfits = sum(r["misfit"] for r in fits)
        return [name, len(fits), sound, *(mean(fits, field) for field in fields), warned, misfits]

    fits = where(records, kind="audit")
    groups = {"all": fits, "clean": where(fits, features=[])}
    groups |= {outcome: where(fits, outcome=outcome) for outcome in ESTIMATORS}
    groups |= {"covariates and groups": where(fits, adjusted=True)}
    groups |= {name: [r for r in fits if name in r["features"]] for name in FEATURES}
    header = ["Fits with", "Fits", "Right, or unsettled", "Found of 3", "False", "Noise over truth"]
    rows = (row(name, chosen) for name, chosen in groups.items() if chosen)
    covered = ["Coverage of new rows", "Coverage of an effect"]
    return table([*header, *covered, "Warn", "Warn of form"], rows)


def _tied_table(records: Records) -> str:
    fields = "repeats", "lost", "found", "false"
    groups = {kind: where(records, kind="tied", ties=kind) for kind in TIED}
    rows = ([k, len(f), *(sum(r[n] for r in f) for n in fields)] for k, f in groups.items() if f)
    return table(["Ties", "Fits", "Repeated rows", "Rows lost", "Effect found", "False"], rows)


TABLES: Tables = {"audit": _table, "audit-ties": _tied_table}
