"""Write tables of results."""

import os
import re
from typing import IO, Any

import pandas as pd

from agp_jax.tables.messages import DataError

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str] | IO[str]) -> None:
    """Write UTF-8 CSV without the index, so that a spreadsheet runs no text as a formula."""
    safe = frame.set_axis([_as_literal(name) for name in frame.columns], axis=1)
    for j, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufMm":
            safe.isetitem(j, safe.iloc[:, j].astype(object).map(_as_literal))
    try:
        safe.to_csv(path, index=False, lineterminator="\n")
    except OSError as error:
        raise DataError(f"{path} cannot be written: {error.strerror or error}.") from error


def _as_literal(value: Any) -> Any:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _PLAIN_NUMBER.fullmatch(value)
    return "'" + value if risky else value
