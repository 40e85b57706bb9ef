"""One wrong value, heavy tails and a skewed response, beside the same data when clean."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.frame_fit import fit_frames
from benchmarks.frames import Split
from benchmarks.jobs import Job, Options
from benchmarks.problems import reported_seeds
from benchmarks.report.cells import Records, Tables, mean, median, table, where

CASES = ("clean", "times_ten", "minus_999", "t3_noise", "log_normal")
_N_ROWS, _N_TEST, _N_PREDICTORS, _N_REAL, _N_SETS = 80, 500, 8, 2, 20
_NOISE, _SKEW = 0.3, 1.5


def simulate(case: str, seed: int) -> tuple[Split, float | None]:
    """Data whose test responses are the true means, and the wrong value if there is one.

    At one seed, all cases have the same predictors and the same Gaussian noise.
    """
    if case not in CASES:
        raise ValueError(f"case must be one of {CASES}, got {case!r}.")
    rng = np.random.default_rng(seed)
    names = [f"x{j + 1}" for j in range(_N_PREDICTORS)]
    X = pd.DataFrame(rng.random((_N_ROWS + _N_TEST, _N_PREDICTORS)), columns=names)
    f = 5 + np.sin(6 * X["x1"]) + 2 * X["x2"]
    noise, row, wrong = _NOISE * rng.normal(size=_N_ROWS), int(rng.integers(_N_ROWS)), None
    if case == "t3_noise":
        noise /= np.sqrt(rng.chisquare(3, _N_ROWS) / 3)
    y, truth = (f[:_N_ROWS] + noise).rename("y"), f[_N_ROWS:]
    if case in ("times_ten", "minus_999"):
        y[row] = wrong = 10 * y[row] if case == "times_ten" else -999.0
    if case == "log_normal":
        y, truth = np.exp(_SKEW * (y - 5)), np.exp(_SKEW * (truth - 5) + (_SKEW * _NOISE) ** 2 / 2)
    return Split(X[:_N_ROWS], y, X[_N_ROWS:], truth), wrong


def robust(case: str, seed: int, **options: Any) -> dict[str, Any]:
    split, wrong = simulate(case, seed)
    estimator, record, *_ = fit_frames(split, seed, **options)
    del record["coverage"]  # the test responses have no noise
    named = estimator.posterior_.outliers()["observed"].to_numpy()
    record |= {"false": (record["selected"] >= _N_REAL).sum(), "outliers": len(named)}
    return record if wrong is None else record | {"found": np.isclose(named, wrong).any()}


def jobs(options: Options) -> Iterator[Job]:
    for seed in () if options.quick else reported_seeds(_N_SETS):
        for case in CASES:
            yield Job(robust, {"case": case, "seed": seed}, process="robust")


def _table(records: Records) -> str:
    chosen, rows = where(records, kind="robust"), []
    for case in CASES:
        if not (fits := where(chosen, case=case)):
            continue
        seeds = {r["seed"] for r in fits}
        clean = mean([r for r in where(chosen, case="clean") if r["seed"] in seeds], "rmse")
        comparable = clean and case != "log_normal"  # which has other units
        rows.append(
            [
                case,
                len(fits),
                sum(r["false"] > 0 for r in fits),
                sum(len(r["selected"]) - r["false"] < _N_REAL for r in fits),
                median(fits, "rmse"),
                mean(fits, "rmse") / clean if comparable else None,
                sum(r["outliers"] > 0 for r in fits),
                sum(r["found"] for r in fits) if "found" in fits[0] else None,
                sum(r["transform"] is not None for r in fits),
                sum(not r["converged"] for r in fits),
            ]
        )
    selection = ["Select a null predictor", "Miss a real one"]
    errors = ["Median error", "Mean error over clean"]
    remedies = ["Name an outlier", "Name the wrong value", "Pick a transform"]
    return table(["Case", "Fits", *selection, *errors, *remedies, "Unconverged"], rows)


TABLES: Tables = {"robust": _table}
