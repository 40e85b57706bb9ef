"""`agp-jax fit`: from a file to a summary."""

import argparse
import contextlib

import pandas as pd

from agp_jax import estimator as estimators
from agp_jax import readers
from agp_jax.cli.console import INTERRUPTED, shows_progress, tell
from agp_jax.cli.folder import checkpoint_in, claimed
from agp_jax.cli.results import write_results
from agp_jax.cli.training_table import read_training_table
from agp_jax.cli.validation import Folds
from agp_jax.estimator.base import AGPEstimator
from agp_jax.posterior.display import as_text
from agp_jax.readers.naming import resolve_name
from agp_jax.tables.columns import measurements_of
from agp_jax.tables.kinds import Keywords
from agp_jax.tables.messages import counted, listing

_ESTIMATORS: dict[str, type[AGPEstimator]] = {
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


def run(options: argparse.Namespace) -> int:
    task = _implied_task(options)
    X, y, n_absent = readers.split_target(read_training_table(options), options.target)
    if n_absent:
        tell(f"warning: Left out {counted(n_absent, 'row')} with no value of {y.name!r}.")
    per_row = _pop_per_row(X, options)
    estimator = _estimator_for(task, y, _arguments(options, list(X), str(y.name)))
    folds = None if options.cv is None else Folds(estimator, X, y, per_row, options.cv)
    with contextlib.nullcontext() if options.out is None else claimed(options.out):
        if options.out is not None:
            estimator.set_params(checkpoint=(checkpoint := checkpoint_in(options.out)))
            if checkpoint.exists():
                tell(f"Found an earlier run in {options.out}.")
        posterior = estimator.fit(X, y, **per_row).posterior_
        print(posterior.summary(), flush=True)
        _finish(estimator, folds if posterior._is_complete else None, options)
    if not posterior._is_complete:
        tell("interrupted." + (" Run the same command to finish." if options.out else ""))
        return INTERRUPTED
    if posterior.diagnostics().problems:
        tell("To run the chains for longer, raise --draws. --help lists the other settings.")
    return 0


def _finish(estimator: AGPEstimator, folds: Folds | None, options: argparse.Namespace) -> None:
    """Cross-validate, and write the results even if that fails or is interrupted."""
    validation = None
    try:
        if folds is not None:
            validation = folds.validate()
            print(f"\n{as_text(validation.block)}")
    finally:
        if options.out is not None:
            files = filter(None, (options.file, options.response_file))
            inputs = {file.expanduser().resolve() for file in files}
            write_results(estimator, validation, options.out, inputs)
            tell(f"Wrote the model, report.html, tables and figures to {options.out}.")


def _implied_task(options: argparse.Namespace) -> str:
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


def _estimator_for(task: str, y: pd.Series, arguments: Keywords) -> AGPEstimator:
    if task == "auto":
        labels = y.unique()
        if len(labels) == 2 and y.dtype.kind in "iuf":
            tell(
                f"{y.name!r} is {listing(sorted(labels))}: classifying. --task regression does not."
            )
        is_text = len(labels) > 2 and measurements_of(y, str(y.name)) is None
        task = "classification" if len(labels) == 2 or is_text else "regression"
    return _ESTIMATORS[task](**arguments)


def _pop_per_row(X: pd.DataFrame, options: argparse.Namespace) -> dict[str, pd.Series]:
    """The arguments of `fit` that are columns, taken out of the predictors."""
    named = {argument: getattr(options, flag) for flag, argument in _PER_ROW.items()}
    return {key: X.pop(resolve_name(name, list(X))) for key, name in named.items() if name}


def _arguments(options: argparse.Namespace, columns: list[str], target: str) -> Keywords:
    categorical = [resolve_name(name, [*columns, target]) for name in options.categorical]
    arguments = {
        "prior": options.prior,
        "sampler": options.sampler,
        "max_components": options.max_components,
        "n_chains": options.chains,
        "n_warmup": options.warmup,
        "n_draws": options.draws,
        "thin": options.thin,
        "init": options.init,
        "always": [resolve_name(name, columns) for name in options.always] or None,
        "covariates": [resolve_name(name, columns) for name in options.covariates],
        "categorical": [name for name in categorical if name != target],
        "random_intercepts": [resolve_name(name, columns) for name in options.random_intercepts]
        or None,
        "reference": {resolve_name(name, columns): level for name, level in options.reference},
        "repeated_rows": options.repeated_rows,
        "max_time": options.max_time,
        "rank": options.rank,
        "dtype": options.dtype,
        "device": options.device,
        "batch_size": options.batch_size,
        "random_state": options.seed,
        "progress": shows_progress(options),
    }
    if options.transform is not None:
        arguments["transform"] = None if options.transform == "none" else options.transform
    if options.order is not None:
        arguments["order"] = options.order
    return arguments
