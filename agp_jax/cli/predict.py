"""`agp-jax predict`: from a saved model and a file to a table of predictions."""

import argparse
import io
import sys

import pandas as pd

from agp_jax import tables
from agp_jax.cli.arguments import file_options
from agp_jax.cli.results import MODEL_FILE
from agp_jax.estimator import AGPClassifier, AGPRegressor, load
from agp_jax.estimator.base import encoder_of
from agp_jax.posterior.storage import check_writable
from agp_jax.tables.files import resolve_name


def run(options: argparse.Namespace) -> int:
    model_file = options.model / MODEL_FILE if options.model.is_dir() else options.model
    if options.out is not None:
        inputs = (options.file.expanduser().resolve(), model_file.expanduser().resolve())
        if check_writable(options.out) in inputs:
            raise ValueError(f"--out {options.out} would overwrite an input. Choose another file.")
    estimator = load(model_file, device=options.device)
    encoder = encoder_of(estimator)
    frame = tables.read_table(options.file, like=encoder, **file_options(options))
    kept = frame[[resolve_name(name, list(frame)) for name in options.keep]].reset_index(drop=True)
    X = encoder.aligned(frame)

    if isinstance(estimator, AGPClassifier):
        predictions = _probabilities(estimator, X)
    else:
        predictions = _means(estimator, X, options.level)
    table = kept.join(predictions, lsuffix="_input")
    if options.out is None:
        # Written here, so that a closed pipe is not reported as a fault in the data.
        text = io.StringIO()
        tables.write_csv(table, text)
        sys.stdout.write(text.getvalue())
    else:
        tables.write_csv(table, options.out)
    return 0


def _means(estimator: AGPRegressor, X: pd.DataFrame, level: float) -> pd.DataFrame:
    mean, sd = estimator.predict(X, return_std=True)
    lower, upper = estimator.predict_interval(X, level).T
    return pd.DataFrame({"mean": mean, "sd": sd, "lower": lower, "upper": upper})


def _probabilities(estimator: AGPClassifier, X: pd.DataFrame) -> pd.DataFrame:
    probabilities = estimator.predict_proba(X)
    table = pd.DataFrame(probabilities, columns=[f"probability_{c}" for c in estimator.classes_])
    table.insert(0, "label", estimator.classes_[probabilities.argmax(axis=1)])
    return table
