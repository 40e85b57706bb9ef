"""The types of what users pass. Arrays and frames of other libraries, such as Polars, also work."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

TableLike: TypeAlias = pd.DataFrame | np.ndarray | Sequence[Sequence[Any]]
"""Rows by columns."""

ColumnLike: TypeAlias = pd.Series | np.ndarray | Sequence[Any]
"""One value for each row."""

Names: TypeAlias = str | int | Iterable[str | int] | None
"""Some columns, by name or by position."""

ByColumn: TypeAlias = Mapping[Any, Any]
"""A value for each of some columns."""

Json: TypeAlias = dict[str, Any]
"""Part of a saved file's header."""

Keywords: TypeAlias = dict[str, Any]
"""Arguments by name, to be passed on."""
