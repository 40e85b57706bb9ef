"""What each heuristic buys: every fit in which it acts, again without it."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from agp_jax import datasets
from agp_jax.model import build_model
from agp_jax.runtime.device import on_device
from agp_jax.runtime.threads import blas_threads
from agp_jax.sampling.strategy import search_for
from agp_jax.search.warm_start import warm_start
from benchmarks import accuracy, audit, frames, problems, recipes
from benchmarks.frame_fit import difference, fit_frames
from benchmarks.heuristics import HEURISTICS, switched_off, watched
from benchmarks.jobs import Job, Options, warmly
from benchmarks.report.cells import Records, Tables, table

Measures = dict[str, Any]
"""Any of error, coverage, warns, wrong (a count of wrong answers), apart (the largest difference
between two seeds' inclusion probabilities), and a search's `missed`."""

_RECIPES = (
    "confounders",
    "log_scale",
    "positive",
    "noisy_lab",
    "many_zeros",
    "weak_effect",
    "pure_noise",
)
# Rows, predictors and seeds. A single search fails seldom, so it takes many to see a scan's worth.
_SEARCHES = {
    "confounded": (100, 1000, 100),
    "linear": (100, 1000, 20),
    "single": (100, 1000, 40),
    "product": (45, 200, 30),
    "product beside a dense signal": (200, 100, 30),
    "wave": (100, 200, 20),
}
_SPLITS = 3, 4  # those after the reported ones
# Chains often settle in different modes on these. What helps them shows only over many splits.
_HARD_TABLES = "chem_yield", "solubility", "triazines", "yacht", "energy", "concrete"
_HARD_SPLITS = range(9, 21)


def _compared(measure: Callable[[], Measures], *only: str) -> dict[str, Any]:
    def with_time() -> Measures:
        found, clock = warmly(measure)
        return found | {"cpu_seconds": clock.cpu_seconds}

    with watched() as acted:
        found = {"with": with_time(), "without": {}}
    for name in filter(acted.__contains__, only or HEURISTICS):
        with switched_off(name):
            found["without"][name] = with_time()
    return found


def _of_fit(record: dict[str, Any]) -> Measures:
    warns = bool(record["problems"])
    return {"error": record["rmse"], "coverage": record["coverage"], "warns": warns}


def _split(X: np.ndarray, y: np.ndarray, n: int) -> frames.Split:
    table, response = pd.DataFrame(X), pd.Series(y)
    return frames.Split(table[:n], response[:n], table[n:], response[n:])


def ablated_table(data: str, split: int, folder: Path) -> dict[str, Any]:
    rows = frames.random_split(frames.read(folder, data), split)
    return _compared(lambda: _of_fit(fit_frames(rows, split).record))


def ablated_two_seeds(data: str, split: int, folder: Path) -> dict[str, Any]:
    rows = frames.random_split(frames.read(folder, data), split)

    def measure() -> Measures:
        fits = [fit_frames(rows, seed) for seed in (split, split + 1000)]
        both = pd.DataFrame(_of_fit(fit.record) for fit in fits)
        found = both.agg({"error": "mean", "coverage": "mean", "warns": "sum"}).to_dict()
        return found | {"apart": difference(*fits)["inclusion"]}

    return _compared(measure, "fresh starts", "exchanges")


def ablated_beside_dense(p: int, seed: int) -> dict[str, Any]:
    """A curve and a product, beside a stronger linear signal that is spread over every column."""
    n, rng = 200, np.random.default_rng(seed)
    X = rng.normal(size=(n + 300, p))
    dense = X @ rng.normal(size=p)
    y = 3 * dense / dense.std() + 2 * np.sin(1.5 * X[:, 0]) + 1.2 * X[:, 1] * X[:, 2]
    rows = _split(X, y + rng.normal(size=len(y)), n)

    def measure() -> Measures:
        record = fit_frames(rows, seed).record
        return _of_fit(record) | {"wrong": len({0, 1, 2} - set(record["selected"]))}

    return _compared(measure, "nothing, but another seed", "the dense linear rival")


def ablated_many_rows(n: int, seed: int) -> dict[str, Any]:
    data = datasets.friedman(n + 300, 100, seed=seed)
    rows = _split(data.X, data.y, n)
    return _compared(
        lambda: _of_fit(fit_frames(rows, seed, rank=None).record), "the trial on few rows"
    )


def ablated_function(function: str, n: int, p: int, seed: int) -> dict[str, Any]:
    def measure() -> Measures:
        r = accuracy.simulated("default", function, p, seed, n)
        wrong = r["predictors"]["true"] - r["predictors"]["right"] + r["predictors"]["false"]
        warns = not r["converged"]
        return {"error": r["rmse"], "coverage": r["coverage"], "wrong": wrong, "warns": warns}

    return _compared(measure)


def ablated_audit(outcome: str, n: int, adjusted: bool, seed: int) -> dict[str, Any]:
    def measure() -> Measures:
        r = audit.audit(outcome, n, adjusted, seed)
        wrong = 3 - r["found"] + (not r["right"]) + (not r.get("holds_effect", True))
        return {"coverage": r.get("coverage"), "wrong": wrong, "warns": r["unsettled"]}

    return _compared(measure)


def ablated_recipe(name: str, seed: int) -> dict[str, Any]:
    def measure() -> Measures:
        found = recipes.recipe(name, seed)["found"]
        shares = [value for check, value in found.items() if check.startswith("coverage")]
        wrong = sum(not value for check, value in found.items() if not check.startswith("coverage"))
        return {"coverage": min(shares, default=None), "wrong": wrong}

    return _compared(measure)


def ablated_search(function: str, seed: int) -> dict[str, Any]:
    (n, p, _), rng = _SEARCHES[function], np.random.default_rng(seed)
    if function in problems.PAPER:
        problem = problems.simulated(function, n, p, seed)
        X, y, truth = problem.X_train, problem.y_train, problem.predictors
    elif function == "wave":
        X, truth = rng.random((n, p)), (0, 1)
        y = 3 * np.sin(np.pi * X[:, :2] @ rng.integers(2, 5, 2) + 1) + rng.normal(size=n)
    else:
        X, truth = rng.random((n, p)) - 0.5, (0, 1, 2)
        dense = X[:, 3:] @ rng.normal(size=p - 3) * 7 / p**0.5 * (function != "product")
        y = 340 / n**0.5 * X[:, 0] * X[:, 1] + 4 * X[:, 2] + dense + rng.normal(size=n)
        X = X + 0.5

    def measure() -> Measures:
        with on_device(None), blas_threads(n, 1):
            model = build_model(X, (y - y.mean()) / y.std())
            found = warm_start(model, np.random.default_rng(seed), search_for(n, p)).structure
        return {"missed": len(set(truth) - set(found.predictors[found.mask].tolist()))}

    return _compared(measure)


def jobs(options: Options) -> Iterator[Job]:
    """The results decide what the fitter keeps, so the seeds are those for tuning."""
    if options.quick:
        return
    for name in _RECIPES:
        yield from (Job(ablated_recipe, {"name": name, "seed": s}, "recipes") for s in range(10))
    for (outcome, n, adjusted), count in audit.SHAPES.items():
        shape = {"outcome": outcome, "n": n, "adjusted": adjusted}
        yield from (Job(ablated_audit, shape | {"seed": s}, str(shape)) for s in range(count // 2))
    for function, (*_, count) in _SEARCHES.items():
        for seed in range(count):
            yield Job(ablated_search, {"function": function, "seed": seed}, "searches")
    for function, n, p in [*((f, 100, 1000) for f in problems.PAPER), ("friedman", 400, 20)]:
        problem = {"function": function, "n": n, "p": p}
        yield from (Job(ablated_function, problem | {"seed": s}, f"{n} {p}") for s in range(4))
    for p, seed in itertools.product((50, 100), range(10, 25)):
        yield Job(ablated_beside_dense, {"p": p, "seed": seed}, f"dense {p}")
    for n, count in ((500, 8), (1000, 2)):
        yield from (Job(ablated_many_rows, {"n": n, "seed": s}, f"{n} rows") for s in range(count))
    for name in frames.listed_errors(options.data) if options.data else ():
        cases = [(ablated_table, split) for split in _SPLITS]
        cases += [(ablated_two_seeds, split) for split in _HARD_SPLITS if name in _HARD_TABLES]
        for function, split in cases:
            yield Job(function, {"data": name, "split": split}, name, {"folder": options.data})


def _row(name: str, records: Records) -> list[Any]:
    fits = [r for r in records if r["kind"] != "ablated_search"]

    def both(field: str, among: Records = fits) -> np.ndarray:
        pairs = [(r["with"].get(field), r["without"][name].get(field)) for r in among]
        return np.reshape([pair for pair in pairs if None not in pair], (-1, 2)).T

    def shown(field: str, total: Callable[..., Any] = np.sum, digits: int = 0) -> str:
        found = both(field, records)
        return " → ".join(f"{v:.{digits}f}" for v in total(found, axis=1)) if found.size else ""

    logs = np.diff(np.log(both("error")), axis=0)
    errors = [float(np.exp(each(logs))) if logs.size else None for each in (np.mean, np.max)]
    counts = [shown("wrong"), shown("coverage", np.mean, 3), shown("warns")]
    counts += [shown("apart", np.mean, 2), shown("missed")]
    usual, own = both("cpu_seconds").sum(axis=1)
    return [name, len(fits), *errors, *counts, own / usual if usual else None]


def _table(records: Records) -> str:
    found = [r for r in records if r["kind"].startswith("ablated_") and "error" not in r]
    groups = {name: [r for r in found if name in r["without"]] for name in HEURISTICS}
    header = ["Without", "Cases", "Error ratio", "Worst error ratio", "Wrong answers", "Coverage"]
    header += ["Fits that warn", "Two seeds differ by", "Missed by searches", "Time ratio"]
    return table(header, (_row(name, own) for name, own in groups.items() if own))


TABLES: Tables = {"ablations": _table}
