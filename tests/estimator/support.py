"""Small fits that share one shape and one step, and so one compiled program."""

import dataclasses
import functools
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import agp_jax as agp
from agp_jax import steps
from agp_jax.model.prior import SMOOTH_AND_GAUSSIAN
from agp_jax.sampling import schedules

ROOT = Path(__file__).parents[2]
N_ROWS = 60
NAMES = ["a", "b", "c", "d", "e"]
STEP = steps.interleave(steps.birth_death(), steps.scale_walk(), times=10)
# It has no extras, whose moves would be added to STEP and take longer to compile than it does.
PLAIN = agp.Prior(**SMOOTH_AND_GAUSSIAN)
SETTINGS: dict[str, Any] = {
    "prior": PLAIN,
    "sampler": STEP,
    "init": "empty",
    "max_components": 4,
    "n_chains": 2,
    "n_warmup": 60,
    "n_draws": 60,
    "progress": False,
}


@dataclasses.dataclass(frozen=True)
class LinearTermOn:
    """The step that is quickest to compile and still predicts: it makes a ridge regression."""

    def __call__(self, key: Any, state: Any, model: Any) -> tuple[Any, Any]:
        on = jax.numpy.ones_like(state.structure.linear_index)
        return state._replace(structure=state.structure._replace(linear_index=on)), {}


def use_quick_sampler(monkeypatch: Any) -> None:
    """The default sampler becomes what an estimator makes of STEP, and has the same programs."""
    monkeypatch.setattr(schedules, "default_sampler", functools.partial(schedules.completed, STEP))


def regressor(**changes: Any) -> agp.AGPRegressor:
    return agp.AGPRegressor(**SETTINGS | changes)


def classifier(**changes: Any) -> agp.AGPClassifier:
    return agp.AGPClassifier(**SETTINGS | changes)


def truth(X: pd.DataFrame) -> pd.Series:
    return 2 * np.sin(2 * np.pi * X["a"]) + 12 * (X["c"] - 0.5) ** 2


def problem(seed: int = 0, n: int = N_ROWS, noise: float = 0.2) -> tuple[pd.DataFrame, pd.Series]:
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n, len(NAMES))), columns=NAMES)
    return X, (truth(X) + noise * rng.normal(size=n)).rename("outcome")


def labelled_problem(seed: int = 0, n: int = N_ROWS) -> tuple[pd.DataFrame, pd.Series]:
    X, _ = problem(seed, n)
    return X, pd.Series(np.where(X["b"].between(0.25, 0.75), "sick", "healthy"), name="status")


def rmse(predicted: Any, actual: Any) -> float:
    return float(np.sqrt(np.mean((np.asarray(predicted) - np.asarray(actual)) ** 2)))


def assert_same_draws(first: Any, second: Any) -> None:
    runs = first.posterior_.run, second.posterior_.run
    assert runs[0].n_kept == runs[1].n_kept
    parts = [(run.draws, run.states, run.moves, run.warmup_scores) for run in runs]
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), *parts)


def start_python(code: str, *arguments: Any, **environment: str) -> subprocess.Popen[str]:
    """A new interpreter that can import this module."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": path} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process: subprocess.Popen[str]) -> str:
    try:
        output, errors = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output
