"""Write tables of results."""

import csv
import functools
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import pandas as pd
from pandas.io.common import infer_compression

from agp_jax.runtime.replacing import replacing
from agp_jax.tables.messages import DataError

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str] | IO[str]) -> None:
    """Write UTF-8 CSV without the index, so that a spreadsheet runs no text as a formula.

    A write that fails leaves an earlier file as it was.
    """
    safe = frame.set_axis([_as_literal(name) for name in frame.columns], axis=1)
    has_return = _has_return(safe.columns)
    for j, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufMm":
            safe.isetitem(j, safe.iloc[:, j].astype(object).map(_as_literal))
            has_return |= _has_return(safe.iloc[:, j])
    # Before Python 3.13, a carriage return is quoted only if it ends lines too.
    quoting = csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL
    write = functools.partial(safe.to_csv, index=False, lineterminator="\n", quoting=quoting)
    try:
        if not isinstance(path, str | os.PathLike) or _is_device(Path(path).expanduser()):
            write(path)
            return
        with replacing(Path(path).expanduser().resolve()) as stream:
            write(stream, compression=_compression(Path(path)))
    except OSError as error:
        raise DataError(f"{path} cannot be written: {error.strerror or error}.") from error


def _has_return(values: Iterable[object]) -> bool:
    return any("\r" in str(value) for value in values)


def _is_device(path: Path) -> bool:
    return path.exists() and not path.is_file()


def _compression(path: Path) -> dict[str, str] | None:
    """What pandas would make of the file's name, had it been given that and not a stream."""
    method = infer_compression(path, "infer")
    named = {"zip": {"archive_name": path.stem}, "tar": {"name": path.name}}
    return method and {"method": method, **named.get(method, {})}


def _as_literal(value: object) -> object:
    if isinstance(value, str) and _FORMULA.match(value) and not _PLAIN_NUMBER.fullmatch(value):
        return "'" + value
    return value
