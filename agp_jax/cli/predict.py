"""`agp-jax predict`: from a saved model and a file to a table of predictions."""

import argparse
import io
import sys

from agp_jax import readers
from agp_jax.cli.arguments import file_options
from agp_jax.cli.results import MODEL_FILE
from agp_jax.fitting.devices import running_on
from agp_jax.fitting.results import posterior_of, read_finished
from agp_jax.readers.naming import resolve_name
from agp_jax.storage.archive import check_writable


def run(options: argparse.Namespace) -> int:
    model_file = options.model / MODEL_FILE if options.model.is_dir() else options.model
    if options.out is not None:
        inputs = (options.file.expanduser().resolve(), model_file.expanduser().resolve())
        if check_writable(options.out) in inputs:
            raise ValueError(f"--out {options.out} would overwrite an input. Choose another file.")
    snapshot = read_finished(model_file)
    encoder, response = snapshot.training.encoder, snapshot.training.response
    frame = readers.read_table(
        options.file, id_column=options.id, like=encoder, **file_options(options)
    )
    ids = [] if options.id is None else [resolve_name(options.id, list(frame))]
    copied = dict.fromkeys([*ids, *(resolve_name(name, list(frame)) for name in options.keep)])
    kept = frame[list(copied)].reset_index(drop=True)
    if not encoder.matches_by_name(list(frame)):
        frame = frame.drop(columns=ids)
    with running_on(options.device):
        posterior = posterior_of(snapshot)
        predictions = posterior._tabulate(encoder.aligned(frame), response.report, options.level)
    table = kept.join(predictions, lsuffix="_input")
    if options.out is None:
        # Written here, so that a closed pipe is not reported as a fault in the data.
        text = io.StringIO()
        readers.write_csv(table, text)
        sys.stdout.write(text.getvalue())
    else:
        readers.write_csv(table, options.out)
    return 0
