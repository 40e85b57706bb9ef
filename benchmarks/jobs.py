"""Units of benchmark work, and the file of their results."""

import importlib
import json
import multiprocessing
import platform
import resource
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import metadata
from itertools import groupby
from pathlib import Path
from typing import Any, TypeVar

import psutil

Result = TypeVar("Result")

_PACKAGES = (
    "agp-jax",
    "jax",
    "numpy",
    "scipy",
    "scikit-learn",
    "bartz",
    "interpret-core",
    "catboost",
    "scikit-survival",
)


@dataclass(frozen=True)
class Options:
    quick: bool = False
    data: Path | None = None
    classic_data: Path | None = None
    released: Path | None = None


@dataclass(frozen=True)
class Job:
    """One measurement. Neighbouring jobs of one `process` share it, and so their compiled code."""

    function: Callable[..., dict[str, Any]]
    arguments: dict[str, Any] = field(default_factory=dict)
    process: str = ""
    local: dict[str, Any] = field(default_factory=dict)  # arguments that are not recorded
    checkout: Path | None = None  # the folder to import agp_jax from, if not this one

    @property
    def name(self) -> str:
        settings = ",".join(f"{name}={value}" for name, value in self.arguments.items())
        return f"{self.function.__name__}({settings})"


def read_results(path: Path) -> list[dict[str, Any]]:
    """The latest record of each job."""
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    return list({record["job"]: record for record in map(json.loads, lines)}.values())


def run_jobs(jobs: list[Job], path: Path, again: bool = False) -> int:
    """Run the jobs that have no result yet, or `again` all of them, and count the failures.

    Each record is appended as its job ends. At the end, those that it replaces are dropped.
    """
    done = set() if again else {r["job"] for r in read_results(path) if "error" not in r}
    setting, failures = _setting(), 0
    path.parent.mkdir(parents=True, exist_ok=True)
    pending = {job.name: job for job in jobs if job.name not in done}.values()
    spawn = multiprocessing.get_context("spawn")
    for (_, checkout), group in groupby(pending, lambda j: (j.process or j.name, j.checkout)):
        with ProcessPoolExecutor(1, spawn, _import_from, (checkout,)) as worker:
            for job in group:
                record = {"job": job.name, "kind": job.function.__name__, **job.arguments}
                try:
                    record |= worker.submit(_measure, job).result()
                except Exception as error:
                    traceback.print_exc()
                    record["error"] = type(error).__name__
                    failures += 1
                print(json.dumps(record), flush=True)
                with path.open("a", encoding="utf-8") as file:
                    file.write(json.dumps(record | {"setting": setting}) + "\n")
    if pending:
        _drop_replaced(path)
    return failures


def _drop_replaced(path: Path) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text("".join(json.dumps(r) + "\n" for r in read_results(path)), encoding="utf-8")
    partial.replace(path)


def _import_from(checkout: Path | None) -> None:
    if checkout is not None:
        sys.path.insert(0, str(checkout))
        origin = importlib.import_module("agp_jax").__file__
        if not Path(origin).is_relative_to(checkout):
            raise ImportError(f"agp_jax came from {origin}, and not from {checkout}.")


def _measure(job: Job) -> dict[str, Any]:
    result = job.function(**job.arguments, **job.local)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    return json.loads(
        json.dumps(result | {"peak_gb": peak}, default=lambda v: v.tolist()),
        parse_float=lambda v: float(f"{float(v):.5g}"),
    )


def _setting() -> dict[str, Any]:
    cpu_file, processor = Path("/proc/cpuinfo"), platform.processor()
    for line in cpu_file.read_text().splitlines() if cpu_file.exists() else ():
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    installed = {package.name: package.version for package in metadata.distributions()}
    try:
        command = ["git", "rev-parse", "--short", "HEAD"]
        commit = subprocess.run(command, capture_output=True, text=True).stdout.strip()
    except OSError:
        commit = ""
    return {
        "commit": commit,
        "python": platform.python_version(),
        **{name: installed[name] for name in _PACKAGES if name in installed},
        "processor": processor,
        "cores": psutil.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
    }


@dataclass
class Clock:
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    compilations: int = 0


@contextmanager
def timed() -> Iterator[Clock]:
    """Wall time, and the number of programs that JAX compiled in it."""
    from jax import monitoring

    clock = Clock()

    def count(event: str, duration_secs: float, **_: str | int) -> None:
        clock.compilations += event.endswith("backend_compile_duration")

    monitoring.register_event_duration_secs_listener(count)
    started, cpu_started = time.perf_counter(), time.process_time()
    try:
        yield clock
    finally:
        clock.seconds = time.perf_counter() - started
        clock.cpu_seconds = time.process_time() - cpu_started
        monitoring.unregister_event_duration_listener(count)


def warmly(measure: Callable[[], Result]) -> tuple[Result, Clock]:
    """A result and its time. A run that waited for a program to compile or load is made again."""
    from agp_jax.runtime.activity import counting

    for _ in range(2):
        with timed() as clock, counting() as programs:
            found = measure()
        if not (clock.compilations or programs.loaded):
            break
    return found, clock


def best_seconds(functions: dict[str, Callable[[], Any]], repeats: int = 7) -> dict[str, float]:
    """The shortest time of each function. They take turns, so that drift affects all alike."""
    times: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(repeats + 1):
        for name, function in functions.items():
            started = time.perf_counter()
            function()
            times[name].append(time.perf_counter() - started)
    return {name: min(seconds[1:]) for name, seconds in times.items()}
