"""Which estimator `agp-jax fit` uses, and the columns that go with its response."""

import argparse
from typing import Any

import pandas as pd

from agp_jax import estimator as estimators
from agp_jax.cli.console import tell
from agp_jax.readers.naming import resolve_name
from agp_jax.tables.messages import listing

_ESTIMATORS: dict[str, Any] = {
    "regression": estimators.AGPRegressor,
    "classification": estimators.AGPClassifier,
    "ordinal": estimators.AGPOrdinalClassifier,
    "count": estimators.AGPCountRegressor,
    "survival": estimators.AGPSurvival,
}
# Each of these flags belongs to one task, and implies it.
_TASK_OF = {
    "event": "survival",
    "exposure": "count",
    "order": "ordinal",
    "censored": "regression",
    "transform": "regression",
}
_PER_ROW = {
    "weights": "sample_weight",
    "event": "event",
    "exposure": "exposure",
    "censored": "censored",
}


def implied_task(options: argparse.Namespace) -> str:
    """The task that the flags ask for, or "auto". It is an error if they disagree."""
    task, cause = options.task, f"--task {options.task}"
    for flag, own in _TASK_OF.items():
        if getattr(options, flag) is not None:
            if task not in ("auto", own):
                raise ValueError(f"--{flag} is for --task {own}, and does not go with {cause}.")
            task, cause = own, f"--{flag}"
    if task == "survival" and options.event is None:
        raise ValueError("--task survival needs --event, the column with 1 for an event.")
    return str(task)


def estimator_for(task: str, y: pd.Series, options: argparse.Namespace, **arguments: Any) -> Any:
    if task == "auto":
        labels = y.unique()
        if len(labels) == 2 and y.dtype.kind in "iuf":
            tell(
                f"{y.name!r} is {listing(sorted(labels))}: classifying. --task regression does not."
            )
        task = "classification" if len(labels) == 2 else "regression"
    if options.transform is not None:
        arguments["transform"] = None if options.transform == "none" else options.transform
    if options.order is not None:
        arguments["order"] = options.order
    return _ESTIMATORS[task](**arguments)


def pop_per_row(X: pd.DataFrame, options: argparse.Namespace) -> dict[str, pd.Series]:
    """The arguments of `fit` that are columns, taken out of the predictors."""
    named = {argument: getattr(options, flag) for flag, argument in _PER_ROW.items()}
    return {key: X.pop(resolve_name(name, list(X))) for key, name in named.items() if name}
