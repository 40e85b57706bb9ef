"""What a user waits for, in new processes: this code, and beside it an earlier release."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import agp_jax
from benchmarks.jobs import Job, Options
from benchmarks.problems import FIRST_REPORTED_SEED, reported_seeds, simulated
from benchmarks.sandbox import Sandbox

_WARM_SETS, _REPEATS = 12, 3
_WAITS = "total", "wait", "cpu_wait", "imports", "predicting"


def _side_by_side(measure: Callable[[Sandbox], Any], checkout: Path | None) -> dict[str, Any]:
    results = {}
    for name, source in {"ours": Path(agp_jax.__file__).parents[1], "theirs": checkout}.items():
        if source is not None:
            with TemporaryDirectory() as folder:
                results[name] = measure(Sandbox(source, Path(folder)))
    return results


def _waits(n: int, p: int, sandbox: Sandbox) -> dict[str, float]:
    def waits() -> list[float]:
        # The same data and seed twice, so the second fit is the first without the waiting.
        cold, warm = sandbox.fits(n, p, [FIRST_REPORTED_SEED] * 2, save="model.agp")
        total, cpu_total = cold["since_start"], cold["cpu_since_start"]
        excess = total - warm["seconds"], cpu_total - warm["cpu_seconds"]
        return [total, *excess, cold["before"], warm["predicting"]]

    found = {"first": waits(), "later": np.median([waits() for _ in range(_REPEATS)], axis=0)}
    result = {
        f"{process}_{name}": value
        for process, values in found.items()
        for name, value in zip(_WAITS, values, strict=True)
    }
    rows = simulated("friedman", n, p, FIRST_REPORTED_SEED).X_test
    header = ",".join(f"x{j}" for j in range(p))
    np.savetxt(sandbox.folder / "new.csv", rows, "%.6g", ",", header=header, comments="")
    first, *later = (
        sandbox.command_seconds("predict", "model.agp", "new.csv") for _ in range(1 + _REPEATS)
    )
    return result | {"first_predict": first, "later_predict": float(np.median(later))}


def wait(n: int, p: int, released: bool, checkout: Path | None) -> dict[str, Any]:
    """Imports, a fit and a prediction, less a warm fit; and `agp-jax predict` of that fit."""
    return _side_by_side(partial(_waits, n, p), checkout)


def warm_fits(n: int, p: int, released: bool, checkout: Path | None) -> dict[str, Any]:
    """Fits to several data sets, after one that compiles."""
    seeds = [FIRST_REPORTED_SEED, *reported_seeds(_WARM_SETS)]
    return _side_by_side(lambda sandbox: sandbox.fits(n, p, seeds)[1:], checkout)


def long_fit(n: int, p: int, released: bool, checkout: Path | None) -> dict[str, Any]:
    """One fit from an empty cache, where sampling takes longer than compiling."""
    return _side_by_side(lambda sandbox: sandbox.fits(n, p, [FIRST_REPORTED_SEED]), checkout)


def job(function: Any, n: int, p: int, checkout: Path | None = None) -> Job:
    """`released` is in the name, so that a run of this code alone replaces no comparison."""
    arguments = {"n": n, "p": p, "released": checkout is not None}
    return Job(function, arguments, local={"checkout": checkout})


def jobs(options: Options) -> Iterator[Job]:
    if options.quick:
        return
    yield job(wait, 100, 1000, options.released)
    yield job(warm_fits, 100, 1000, options.released)
    yield job(warm_fits, 400, 20, options.released)
    yield job(long_fit, 1000, 100, options.released)
    yield job(long_fit, 10_000, 100, options.released)
