"""`agp-jax fit`: from a file to a summary."""

import argparse
from typing import Any

from agp_jax import readers
from agp_jax.cli.console import INTERRUPTED, shows_progress, tell
from agp_jax.cli.results import MODEL_FILE, write_results
from agp_jax.cli.task import estimator_for, implied_task, pop_per_row
from agp_jax.cli.training_table import read_training_table
from agp_jax.readers.naming import resolve_name
from agp_jax.tables.messages import counted


def run(options: argparse.Namespace) -> int:
    task = implied_task(options)
    X, y, n_absent = readers.split_target(read_training_table(options), options.target)
    if n_absent:
        tell(f"warning: Left out {counted(n_absent, 'row')} with no value of {y.name!r}.")
    per_row = pop_per_row(X, options)
    estimator = estimator_for(task, y, options, **_arguments(options, list(X), str(y.name)))
    if options.out is not None:
        options.out.mkdir(parents=True, exist_ok=True)
        estimator.set_params(checkpoint=options.out / MODEL_FILE)
        if (options.out / MODEL_FILE).exists():
            tell(f"Found an earlier run in {options.out}.")

    posterior = estimator.fit(X, y, **per_row).posterior_
    print(posterior.summary())
    if options.out is not None:
        estimator.save(options.out / MODEL_FILE)  # a checkpoint that fails only warns
        write_results(posterior, options.out)
        tell(f"Wrote the model, tables and figures to {options.out}.")
    if not posterior.run.complete:
        tell("interrupted." + (" Run the same command to finish." if options.out else ""))
        return INTERRUPTED
    if posterior.diagnostics().problems:
        tell("In place of sample_more, raise --draws. --help lists the other settings.")
    return 0


def _arguments(options: argparse.Namespace, columns: list[str], target: str) -> dict[str, Any]:
    categorical = [resolve_name(name, [*columns, target]) for name in options.categorical]
    return {
        "prior": options.prior,
        "sampler": options.sampler,
        "max_components": options.max_components,
        "n_chains": options.chains,
        "n_warmup": options.warmup,
        "n_draws": options.draws,
        "thin": options.thin,
        "init": options.init,
        "covariates": [resolve_name(name, columns) for name in options.covariates],
        "categorical": [name for name in categorical if name != target],
        "random_intercepts": [resolve_name(name, columns) for name in options.random_intercepts]
        or None,
        "max_time": options.max_time,
        "rank": options.rank,
        "dtype": options.dtype,
        "device": options.device,
        "batch_size": options.batch_size,
        "random_state": options.seed,
        "progress": shows_progress(options),
    }
