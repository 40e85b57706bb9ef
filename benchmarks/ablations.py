"""What each heuristic buys: every fit in which it acts, again without it."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import accuracy, audit, frames, recipes
from benchmarks.frame_fit import fit_frames
from benchmarks.heuristics import HEURISTICS, switched_off, watched
from benchmarks.jobs import Job, Options, timed
from benchmarks.report.cells import Records, Tables, table

Measures = dict[str, Any]
"""Any of error, wrong (a count of wrong answers), coverage and warns."""

_FUNCTIONS = "friedman", "confounded", "linear", "single", "pure_interaction"
_RECIPES = "confounders", "copied_rows", "log_scale", "noisy_lab", "many_zeros", "long_tail"
_SPLITS = 3, 4  # those after the reported ones


def _warm(measure: Callable[[], Measures]) -> Measures:
    """The measures with their time. A run that compiled is made again."""
    for _ in range(2):
        with timed() as clock:
            found = measure()
        if not clock.compilations:
            break
    return found | {"cpu_seconds": clock.cpu_seconds}


def _compared(measure: Callable[[], Measures]) -> dict[str, Any]:
    with watched() as acted:
        found = {"with": _warm(measure), "without": {}}
    for name in filter(acted.__contains__, HEURISTICS):
        with switched_off(name):
            found["without"][name] = _warm(measure)
    return found


def ablated_table(data: str, split: int, folder: Path) -> dict[str, Any]:
    def measure() -> Measures:
        r = fit_frames(frames.random_split(frames.read(folder, data), split), split).record
        return {"error": r["rmse"], "coverage": r["coverage"], "warns": bool(r["problems"])}

    return _compared(measure)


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


def jobs(options: Options) -> Iterator[Job]:
    """The results decide what the fitter keeps, so the seeds are those for tuning."""
    if options.quick:
        return
    for name in _RECIPES:
        yield from (Job(ablated_recipe, {"name": name, "seed": s}, "recipes") for s in range(10))
    for (outcome, n, adjusted), count in audit.SHAPES.items():
        shape = {"outcome": outcome, "n": n, "adjusted": adjusted}
        yield from (Job(ablated_audit, shape | {"seed": s}, str(shape)) for s in range(count // 2))
    for function, n, p in [*((f, 100, 1000) for f in _FUNCTIONS), ("friedman", 400, 20)]:
        problem = {"function": function, "n": n, "p": p}
        yield from (Job(ablated_function, problem | {"seed": s}, f"{n} {p}") for s in range(4))
    for name in frames.listed_errors(options.data) if options.data else ():
        for split in _SPLITS:
            yield Job(ablated_table, {"data": name, "split": split}, name, {"folder": options.data})


def _row(name: str, fits: Records) -> list[Any]:
    def both(field: str) -> np.ndarray:
        pairs = [(r["with"].get(field), r["without"][name].get(field)) for r in fits]
        return np.reshape([pair for pair in pairs if None not in pair], (-1, 2)).T

    def shown(field: str, total: Callable[..., Any], digits: int) -> str:
        found = both(field)
        return " → ".join(f"{v:.{digits}f}" for v in total(found, axis=1)) if found.size else ""

    logs = np.diff(np.log(both("error")), axis=0)
    errors = [float(np.exp(each(logs))) if logs.size else None for each in (np.mean, np.max)]
    usual, own = both("cpu_seconds").sum(axis=1)
    counts = shown("wrong", np.sum, 0), shown("coverage", np.mean, 3), shown("warns", np.sum, 0)
    return [name, len(fits), *errors, *counts, own / usual if usual else None]


def _table(records: Records) -> str:
    fits = [r for r in records if r["kind"].startswith("ablated_") and "error" not in r]
    groups = {name: [r for r in fits if name in r["without"]] for name in HEURISTICS}
    header = ["Without", "Fits that change", "Error ratio", "Worst error ratio", "Wrong answers"]
    rows = (_row(name, own) for name, own in groups.items() if own)
    return table([*header, "Coverage", "Fits that warn", "Time ratio"], rows)


TABLES: Tables = {"ablations": _table}
