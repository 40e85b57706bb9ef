"""Match the columns of new data to those of the training data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from agp_jax.tables.inputs import Table, column_names
from agp_jax.tables.messages import DataError, listing, warn


def check_columns(table: Table, names: Sequence[str] | None, width: int) -> None:
    """Refuse a table whose columns differ from the training ones, or are in another order."""
    given = column_names(table)
    if names is not None and given is not None:
        if given != tuple(names):
            raise DataError(_mismatch(names, given))
    elif table.shape[1] != width:
        raise DataError(
            f"X has {table.shape[1]} features, but the model is expecting {width} features "
            "as input."
        )
    elif names is not None:
        warn(
            "X does not have valid feature names, but the model was fitted with feature names. "
            "Columns are matched by position."
        )
    elif given is not None:
        warn(
            "X has feature names, but the model was fitted without feature names. "
            "Columns are matched by position."
        )


def reordered(frame: pd.DataFrame, names: Sequence[str], needed: np.ndarray) -> pd.DataFrame:
    """The columns `names` of a frame, with gaps for those that are absent and not `needed`."""
    given = set(frame.columns)
    missing = [name for name, need in zip(names, needed, strict=True) if need and name not in given]
    if missing:
        raise DataError(f"The data lacks columns that the model needs: {listing(missing)}.")
    return frame.reindex(columns=list(names))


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
