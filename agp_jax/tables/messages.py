"""The layer's error and warning, and the phrases that their messages share."""

import difflib
import inspect
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

SHOWN = 5  # items that a message lists, so that it stays readable in a terminal
LEFT_OUT = "agp_jax.left_out"
"""The key in a frame's `attrs` under which a reader counts the rows it left out, by reason."""


class DataError(ValueError):
    """The data cannot be used as it is. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The data was used, in a way that the user should know of."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the first caller outside the package, however deep the call is."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("agp_jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Sequence[object] | np.ndarray, total: int | None = None) -> str:
    """The first few items, quoted if they are text, and a count of the rest."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items[:SHOWN]]
    rest = (len(items) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def name_columns(names: Sequence[str], positions: Sequence[int] | np.ndarray) -> str:
    return listing([names[j] for j in positions[:SHOWN]], len(positions))


def name_rows(mask: np.ndarray, index: pd.Index | None = None) -> str:
    """Rows as the user knows them: a file's lines, a frame's labels or an array's positions."""
    rows = np.flatnonzero(mask) if index is None else index[mask]
    noun = "line" if index is not None and index.name == "line" else "row"
    return f"{noun}{'' if len(rows) == 1 else 's'} {listing(rows)}"


def unknown_column(name: str, names: Sequence[str]) -> DataError:
    close = difflib.get_close_matches(name, names[:10_000], n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listing(names)}."
    return DataError(f"There is no column {name!r}. {hint}")
