"""Notice a frame's row numbers that were saved as a column."""

import re
from collections.abc import Sequence

import numpy as np

from agp_jax.tables import inputs
from agp_jax.tables.names import DefaultNames

# What pandas, Arrow, readr and polars call a column that had no name.
_NAMELESS = re.compile(r"|Unnamed: 0(\.\d+)*|__index_level_\d+__|\.\.\.1|row\.?names")
_FROM_RESET_INDEX = ("index", "level_0")


def saved_indexes(table: inputs.Table, names: Sequence[str]) -> np.ndarray:
    """A mask of such columns. Row numbers predict well wherever a table was sorted."""
    found = np.zeros(len(names), dtype=bool)
    for j, name in enumerate(() if isinstance(names, DefaultNames) else names):
        if not (name in _FROM_RESET_INDEX or _NAMELESS.fullmatch(name)):
            continue
        series = inputs.column(table, j)
        if series.dtype.kind not in "iuf" or series.hasnans:
            continue
        values = np.unique(series.to_numpy(float))
        if name in _FROM_RESET_INDEX:  # a measurement may have this name too
            found[j] = np.array_equal(values, np.arange(len(series)))
        else:  # stacked frames repeat their numbers, but ten values or fewer may be levels
            is_varied = len(values) == len(series) or len(values) > 10
            found[j] = is_varied and (values == values.round()).all()
    return found
