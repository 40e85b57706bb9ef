"""Read a table from a file, split off its response, and write tables of results."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from agp_jax.readers import cells
from agp_jax.readers.delimited import read_delimited
from agp_jax.readers.layout import find_table
from agp_jax.readers.workbook import read_workbook
from agp_jax.tables import spelling
from agp_jax.tables.columns import Kind, as_text
from agp_jax.tables.encoder import Encoder
from agp_jax.tables.messages import DataError, listing, unknown_column

_DECOMPRESS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    categorical: Iterable[str] = (),
    exclude: Iterable[str] = (),
    like: Encoder | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet or xlsx file. Rows of text and xlsx are indexed by their line.

    Options that are None are found from the file. With `like`, the encoder of a fitted model,
    columns are read as they were in training, and those that it does not use are left as text.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    try:
        data = _read_bytes(Path(path))
        if data.startswith(b"PAR1") and b"\0" in data:
            frame = _read_parquet(data)
            frame.columns = names = _as_in_training(list(frame.columns), like)
            frame = frame.astype(dict.fromkeys(_resolve_all(categorical, names), "category"))
            return frame.drop(columns=list(_resolve_all(exclude, names)))
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError("This is an old or encrypted Excel file. Save it as xlsx or CSV.")
        if data.startswith(b"PK\x03\x04"):
            rows = read_workbook(data, sheet)
        else:
            rows, delimiter = read_delimited(data, encoding, delimiter)
        columns, lines = find_table(rows, like.names if like else ())
        columns = dict(zip(_as_in_training(columns, like), columns.values(), strict=True))

        labels = _resolve_all(categorical, list(columns))
        for name in _resolve_all(exclude, list(columns)):
            del columns[name]
        measured: set[str] = set()
        if like is not None and like.has_names:
            is_measured = ~np.isin(like.kinds, (Kind.UNUSED, Kind.CATEGORY))
            measured = {like.names[j] for j in np.flatnonzero(is_measured).tolist()}
            labels = set(columns) - measured
        unlabelled = {name: columns[name] for name in columns if name not in labels}
        conventions = cells.conventions_of(unlabelled, delimiter, decimal, dayfirst)
        index = pd.Index(lines, name="line")
        return cells.typed_frame(columns, index, conventions, labels=labels, measured=measured)
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from error.__cause__


def _read_bytes(path: Path) -> bytes:
    try:
        data = path.expanduser().read_bytes()
        module = _DECOMPRESS.get(path.suffix.lower())
        return module.decompress(data) if module else data
    except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"The file cannot be read: {reason}.") from error


def _read_parquet(data: bytes) -> pd.DataFrame:
    try:
        frame = pd.read_parquet(io.BytesIO(data))
    except (OSError, ValueError) as error:
        raise DataError("This Parquet file is damaged or incomplete.") from error
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(named) if named else frame  # other readers show these as columns
    return frame.rename(columns=str)


def _folded(name: str) -> str:
    return " ".join(as_text(name).casefold().split())


def _as_in_training(names: Collection[str], like: Encoder | None) -> list[str]:
    """Respell a name that differs from one training name only in case or spacing."""
    if like is None or not like.has_names:
        return list(names)
    absent, extra = set(like.names) - set(names), set(names) - set(like.names)
    counts = Counter(_folded(name) for name in absent | extra)
    trained = {_folded(name): name for name in absent if counts[_folded(name)] == 2}
    return [trained.get(_folded(name), name) if name in extra else name for name in names]


def resolve_name(name: str, names: Sequence[str]) -> str:
    """The column with this name, or else the only one that differs from it just in case."""
    if name in names:
        return name
    alike = [each for each in names if _folded(each) == _folded(name)]
    if len(alike) > 1:
        raise DataError(f"The name {name!r} could mean any of {listing(alike)}.")
    if not alike:
        raise unknown_column(name, names)
    return alike[0]


def _resolve_all(wanted: Iterable[str], names: Sequence[str]) -> Collection[str]:
    return {resolve_name(name, names) for name in ([wanted] if isinstance(wanted, str) else wanted)}


def split_target(frame: pd.DataFrame, target: str) -> tuple[pd.DataFrame, pd.Series, int]:
    """The predictors and response of the rows that have a response, and how many do not."""
    names = [str(name) for name in frame.columns]
    label = frame.columns[names.index(resolve_name(target, names))]
    y = frame[label]
    absent = np.array([spelling.is_gap(as_text(value)) for value in y], dtype=bool)
    if absent.all():
        raise DataError(f"The response {label!r} is missing in every row.")
    if len(names) == 1:
        raise DataError(
            f"The table has no column but the response {label!r}. Is the delimiter right?"
        )
    y = y[~absent]
    if absent.any() and y.dtype == float and ((y == y.round()) & (y.abs() < 2**53)).all():
        y = y.astype(np.int64)  # only the gaps made these floats
    return frame.drop(columns=label)[~absent], y, int(absent.sum())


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
