"""Match the columns of new data to those of the training data, and the rows of y to X's."""

from collections import Counter
from collections.abc import Sequence

import pandas as pd

from agp_jax.tables.inputs import Table
from agp_jax.tables.kinds import ColumnLike, TableLike
from agp_jax.tables.messages import DataError, listing, warn
from agp_jax.tables.names import DefaultNames, NumberLabels, column_names, number_labels


def check_row_order(X: TableLike, **per_row: ColumnLike | None) -> None:
    """Warn of pandas arguments whose index holds X's labels in another order."""
    indexes = [
        (name, values.index)
        for name, values in {"X": X, **per_row}.items()
        if isinstance(values, pd.Series | pd.DataFrame)
    ]
    for name, index in indexes[1:]:
        first, reference = indexes[0]
        if not index.equals(reference) and Counter(index) == Counter(reference):
            warn(
                f"The index of {name} holds the labels of {first} in another order, but rows are "
                f"paired by position. To pair them by label, pass {name}.loc[{first}.index]. "
                f"If the order is right, pass {name}.to_numpy()."
            )


def check_columns(table: Table, names: Sequence[str]) -> None:
    """Refuse a table whose columns differ from the training ones, or are in another order."""
    given, named = column_names(table), not isinstance(names, DefaultNames | NumberLabels)
    labels = given or number_labels(table)
    if named and given is not None:
        if given != tuple(names):
            raise DataError(_mismatch(names, given))
    elif table.shape[1] != len(names):
        raise DataError(
            f"X has {table.shape[1]} features, but the model is expecting {len(names)} features "
            "as input."
        )
    elif labels and not isinstance(names, DefaultNames) and set(labels) == set(names):
        if labels != tuple(names):
            raise DataError(_mismatch(names, labels))
    elif named:
        _warn_of_position(
            "X does not have valid feature names, but the model was fitted with feature names"
        )
    elif given is not None:
        _warn_of_position("X has feature names, but the model was fitted without feature names")
    elif isinstance(table, pd.DataFrame):
        _check_number_labels(labels, names)


def _check_number_labels(labels: Sequence[str] | None, names: Sequence[str]) -> None:
    """Labels that count from 0 may be no labels at all, so they are in doubt and not wrong."""
    counting = [str(j) for j in range(len(names))]
    trained = names if isinstance(names, NumberLabels) else counting
    given = labels or counting
    shuffled = set(given) == set(trained) and list(given) != list(trained)
    if shuffled or (labels and isinstance(names, NumberLabels)):
        _warn_of_position(
            f"X's columns are labelled {listing(given)}, but were {listing(trained)} in training"
        )


def _warn_of_position(cause: str) -> None:
    warn(f"{cause}. Columns are matched by position, so check that their order is the same.")


def _mismatch(names: Sequence[str], given: Sequence[str]) -> str:
    """scikit-learn's message, whose line breaks its checks insist on."""
    lines = ["The feature names should match those that were passed during fit."]
    for title, odd in (
        ("Feature names unseen at fit time:", sorted(set(given) - set(names))),
        ("Feature names seen at fit time, yet now missing:", sorted(set(names) - set(given))),
    ):
        if odd:
            lines += [title, *(f"- {name}" for name in odd[:10])]
            lines += [f"- and {len(odd) - 10:,} more"] if len(odd) > 10 else []
    if len(lines) == 1:
        lines.append("Feature names must be in the same order as they were in fit.")
    return "\n".join(lines) + "\n"
