"""The effect of a confounded treatment: in two real studies, and where the truth is known."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import agp_jax as agp
from benchmarks import frames
from benchmarks.jobs import Job, Options, timed
from benchmarks.problems import reported_seeds
from benchmarks.report.cells import Records, Tables, distinct, mean, table, where

_UNTREATED, _TREATED = {"treated": 0}, {"treated": 1}
_CONFOUNDERS = "straight", "curved", "with gaps"
_STANDARD_ERRORS = 0, 2, 6
_N_ROWS, _N_LABELS, _N_NULLS = 100, 200, 6


def _posterior(kind: Any, X: Any, y: Any, seed: int, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return kind(random_state=seed, progress=False, **options).fit(X, y).posterior_


def _least_squares(columns: Any, y: Any) -> tuple[float, float]:
    """The first column's coefficient, and its standard error."""
    design = np.column_stack([columns, np.ones(len(y))])
    slopes, squares = np.linalg.lstsq(design, y)[:2]
    variance = squares[0] / (len(y) - design.shape[1]) * np.linalg.inv(design.T @ design)[0, 0]
    return slopes[0], variance**0.5


def study(data: str, confounders: str, folder: Path) -> dict[str, Any]:
    """The treatment is the first column. `confounders` names the argument that takes the others."""
    frame = frames.read(folder, data)
    (treatment, *others), y = frame.columns[:-1], frame.iloc[:, -1]
    roles = {"always": [treatment], "covariates": []}
    roles[confounders] += others
    with timed() as clock:
        posterior = _posterior(agp.AGPRegressor, frame.iloc[:, :-1], y, 0, **roles)
        found = posterior.contrast({treatment: 0}, {treatment: 1}, scale="difference")
    slope, error = _least_squares(frame.iloc[:, :-1], y)
    return {**found, "slope": slope, "standard_error": error, "seconds": clock.seconds}


def _cohort(rng: np.random.Generator, n: int, is_curved: bool) -> tuple[pd.DataFrame, np.ndarray]:
    """Predictors, and the part of the outcome that is due to age and to one other of them."""
    X = pd.DataFrame(rng.random((n, _N_NULLS + 1))).add_prefix("x")
    age = rng.normal(size=n)
    risk = age**2 - 1 + 0.5 * age if is_curved else age
    X = X.assign(age=50 + 10 * age, treated=1 * (rng.random(n) < expit(1.2 * risk)))
    return X, 1.5 * risk + np.sin(2 * np.pi * X["x0"].to_numpy())


def _judged(found: Any, truth: float) -> dict[str, Any]:
    effect, lower, upper = found
    return {"miss": effect - truth, "covers": bool(lower <= truth <= upper), "width": upper - lower}


def confounded(confounder: str, size: int, seed: int) -> dict[str, Any]:
    """The effect is `size` standard errors of least squares with the true form and no gaps."""
    rng = np.random.default_rng([seed, size])
    X, rest = _cohort(rng, _N_ROWS, confounder == "curved")
    noise = rng.normal(size=_N_ROWS)
    by_chance, error = _least_squares(np.c_[X["treated"], rest], noise)
    y = rest + size * error * X["treated"] + noise
    if confounder == "with gaps":  # more often among the treated, so not completely at random
        X["age"] = X["age"].mask(rng.random(_N_ROWS) < 0.2 + 0.2 * X["treated"])
    posterior = _posterior(agp.AGPRegressor, X, y, seed, always=["treated", "age"])
    found = _judged(posterior.contrast(_UNTREATED, _TREATED, scale="difference"), size * error)
    return found | {"standard_error": error, "by_chance": by_chance}


def risk_difference(seed: int) -> dict[str, Any]:
    """The truth is logistic, and so not of the model's own form."""
    rng = np.random.default_rng(seed)
    X, rest = _cohort(rng, _N_LABELS, False)
    log_odds = 0.7 * rest - 0.7
    y = rng.random(_N_LABELS) < expit(log_odds + 0.8 * X["treated"])
    posterior = _posterior(agp.AGPClassifier, X, y, seed, always=["treated", "age"])
    truth = np.mean(expit(log_odds + 0.8) - expit(log_odds))
    return _judged(posterior.contrast(_UNTREATED, _TREATED, scale="difference"), truth)


def subgroups(role: str, seed: int) -> dict[str, Any]:
    """The effects in two subgroups differ by about two and a half standard errors."""
    rng = np.random.default_rng(seed)
    X, rest = _cohort(rng, _N_ROWS, False)
    X["sex"] = rng.choice(["female", "male"], _N_ROWS)
    y = rest + X["treated"] * (0.5 + (X["sex"] == "male")) + rng.normal(size=_N_ROWS)
    roles = {"always": ["treated", "age"], "covariates": []}
    roles[role] += ["sex"]
    found = _posterior(agp.AGPRegressor, X, y, seed, **roles).contrast(
        _UNTREATED, _TREATED, scale="difference", by="sex"
    )
    return _judged(found.loc["male"].iloc[3:], 1.0)


def jobs(options: Options) -> Iterator[Job]:
    if options.quick:
        return
    folder = options.data and options.data / "effects"
    for data in frames.names_in(folder):
        for role in ("covariates", "always"):
            yield Job(study, {"data": data, "confounders": role}, data, {"folder": folder})
    for confounder in _CONFOUNDERS:
        for size in _STANDARD_ERRORS:
            for seed in reported_seeds(60):
                arguments = {"confounder": confounder, "size": size, "seed": seed}
                yield Job(confounded, arguments, "confounded")
    for role in ("always", "covariates"):
        yield from (Job(subgroups, {"role": role, "seed": s}, "by") for s in reported_seeds(30))
    yield from (Job(risk_difference, {"seed": seed}, "risk") for seed in reported_seeds(30))


def _studies(records: Records) -> str:
    rows = []
    for r in where(records, kind="study"):
        reach, digits = 1.96 * r["standard_error"], 2 * (r["standard_error"] < 10)
        ends = (r["effect"], r["lower"], r["upper"]), r["slope"] + np.array([0, -reach, reach])
        cells = ["{:,.{d}f} ({:,.{d}f} to {:,.{d}f})".format(*each, d=digits) for each in ends]
        rows.append([r["data"], f"`{r['confounders']}`", *cells])
    return table(["Study", "Confounders as", "Our estimate", "Least squares"], rows)


def _simulated(records: Records) -> str:
    chosen, rows = where(records, kind="confounded"), []
    for confounder in distinct(chosen, "confounder"):
        for size in distinct(chosen, "size"):
            fits = where(chosen, confounder=confounder, size=size)
            error = mean(fits, "standard_error")
            biases = (f"{mean(fits, name) / error:+.2f}" for name in ("miss", "by_chance"))
            label = f"{size} standard errors, confounder {confounder}"
            rows.append([label, len(fits), *biases, mean(fits, "covers")])
    others = {"Risk difference": where(records, kind="risk_difference")}
    for role in ("always", "covariates"):
        others[f"Between subgroups in `{role}`"] = where(records, kind="subgroups", role=role)
    rows += [[name, len(r), None, None, mean(r, "covers")] for name, r in others.items() if r]
    return table(["Effect", "Fits", "Our bias", "Bias with the true form", "Coverage"], rows)


TABLES: Tables = {"studies": _studies, "confounded": _simulated}
