"""The table that `agp-jax fit` is given, in one file or two."""

import argparse

import pandas as pd

from agp_jax import readers
from agp_jax.cli.arguments import file_options
from agp_jax.readers.missing import check_columns_of_codes
from agp_jax.readers.naming import has_name, resolve_name


def read_training_table(options: argparse.Namespace) -> pd.DataFrame:
    """The predictors, the response and any weights, without the column of IDs."""
    labels = [*options.categorical, *options.random_intercepts]
    if options.response_file is not None:
        frame = _joined(options, labels)
    elif options.response_id is not None or options.response_sheet is not None:
        raise ValueError("--response-id and --response-sheet need --response-file.")
    else:
        frame = _predictors(options, labels)
        if options.id is not None and not has_name(options.id, options.random_intercepts):
            frame = frame.drop(columns=resolve_name(options.id, list(frame)))
    check_columns_of_codes(options.missing, [*frame, *options.ignore])
    return frame


def _named_columns(options: argparse.Namespace) -> list[str]:
    """The columns that the flags give a part other than that of a predictor."""
    per_row = filter(None, (options.weights, options.event, options.exposure, options.censored))
    return [
        options.target,
        *per_row,
        *options.always,
        *options.covariates,
        *options.random_intercepts,
    ]


def _predictors(options: argparse.Namespace, categorical: list[str]) -> pd.DataFrame:
    return readers.read_table(
        options.file,
        id_column=options.id,
        categorical=categorical,
        exclude=options.ignore,
        expected=_named_columns(options),
        **file_options(options),
    )


def _joined(options: argparse.Namespace, labels: list[str]) -> pd.DataFrame:
    if options.id is None:
        raise ValueError("--response-file needs --id, the column that names the samples.")
    response_id = options.response_id or options.id
    responses = readers.read_table(
        options.response_file,
        encoding=options.encoding,
        decimal=options.decimal,
        dayfirst=options.dayfirst,
        sheet=options.response_sheet,
        missing=options.missing,
        id_column=response_id,
        categorical=labels,
        only=_named_columns(options),
        expected=_named_columns(options),
    )
    if not has_name(options.target, responses):
        raise ValueError(f"{options.response_file}: There is no column {options.target!r}.")
    categorical = [name for name in labels if not has_name(name, responses)]
    predictors = _predictors(options, categorical)
    # The response under another spelling would otherwise stay as a predictor of itself.
    target = resolve_name(options.target, list(responses))
    if target not in predictors and has_name(target, predictors):
        predictors = predictors.rename(columns={resolve_name(target, list(predictors)): target})
    ids = resolve_name(options.id, list(predictors)), resolve_name(response_id, list(responses))
    joined = readers.join_by_id(predictors, responses, *ids)
    if has_name(options.id, options.random_intercepts):
        joined[ids[0]] = joined.index
    return joined
