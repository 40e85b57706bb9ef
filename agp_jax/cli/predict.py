"""`agp-jax predict`: from a saved model and a file to a table of predictions."""

import argparse
import io
import sys
from typing import Any

import numpy as np
import pandas as pd

from agp_jax import readers
from agp_jax.cli.arguments import file_options
from agp_jax.cli.console import tell
from agp_jax.cli.folder import MODEL_FILE
from agp_jax.fitting.devices import running_on
from agp_jax.fitting.results import answers_of, read_finished, restored
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.exposure import Columns, at_exposure
from agp_jax.readers.naming import has_name, resolve_name
from agp_jax.storage.archive import check_writable
from agp_jax.tables.outcomes import read_exposure


def run(options: argparse.Namespace) -> int:
    model_file = options.model / MODEL_FILE if options.model.is_dir() else options.model
    if options.out is not None:
        inputs = (options.file.expanduser().resolve(), model_file.expanduser().resolve())
        if check_writable(options.out) in inputs:
            raise ValueError(f"--out {options.out} would overwrite an input. Choose another file.")
    snapshots = read_finished(model_file)
    encoder, response = snapshots[0].training.encoder, snapshots[0].training.response
    frame = readers.read_table(
        options.file, id_column=options.id, like=encoder, **file_options(options)
    )
    ids = [] if options.id is None else [resolve_name(options.id, list(frame))]
    copied = dict.fromkeys([*ids, *(resolve_name(name, list(frame)) for name in options.keep)])
    kept = frame[list(copied)].reset_index(drop=True)
    columns, used = _columns(response, frame, options)
    if not encoder.matches_by_name(list(frame)):
        frame = frame.drop(columns=[*ids, *used])
    with running_on(options.device):
        posterior = answers_of([restored(each) for each in snapshots])
        predictions = posterior._tabulate(encoder.aligned(frame), columns, options.level)
    table = kept.join(predictions, lsuffix="_input")
    if options.out is None:
        # Written here, so that a closed pipe is not reported as a fault in the data.
        text = io.StringIO()
        readers.write_csv(table, text)
        sys.stdout.write(text.getvalue())
    else:
        readers.write_csv(table, options.out)
    return 0


def _columns(
    response: Any, frame: pd.DataFrame, options: argparse.Namespace
) -> tuple[Columns, list[str]]:
    """The function that tabulates predictions, and the file's columns that it reads."""
    for flag, needed in (("exposure", "exposures"), ("times", "survival")):
        if getattr(options, flag) is not None and not hasattr(response, needed):
            raise ValueError(f"--{flag} does not apply to this model, a {response.task}.")

    def with_survival(mixture: Mixture, level: float) -> pd.DataFrame:
        chances = response.survival(mixture, np.array(options.times))
        named = {
            f"survival_{t:.12g}": each for t, each in zip(options.times, chances.T, strict=True)
        }
        return response.report(mixture, level).assign(**named)

    if options.times is not None:
        return with_survival, []
    name = options.exposure or getattr(response, "exposure_name", None)
    if name is None:
        return response.report, []
    if options.exposure is None and not has_name(name, frame):
        tell(f"warning: There is no column {name!r}, so these are counts at an exposure of 1.")
        return response.report, []
    name = resolve_name(name, list(frame))
    return at_exposure(response.report, read_exposure(frame[name], len(frame)).to_numpy()), [name]
