"""Read a table from a file of any supported format."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from agp_jax.readers import cells, layout, naming
from agp_jax.readers.decoding import decode
from agp_jax.readers.delimited import read_delimited
from agp_jax.readers.formats import Format, identify
from agp_jax.readers.labelled import READERS, Labelled, read_labelled
from agp_jax.readers.missing import blank_cells, blank_plink_codes, blank_values, is_plink
from agp_jax.readers.r_data import read_r
from agp_jax.readers.rows import Uncomputed
from agp_jax.readers.unpacking import read_unpacked
from agp_jax.readers.wanted import Wanted
from agp_jax.tables.columns import as_text
from agp_jax.tables.encoder import Encoder
from agp_jax.tables.messages import DataError
from agp_jax.tables.names import check_distinct

NO_HEADER = 0  # Lines count from 1, so 0 is free to mean none.


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    transpose: bool = False,
    missing: Iterable[str] = (),
    id_column: str | None = None,
    categorical: Iterable[str] = (),
    exclude: Iterable[str] = (),
    only: Iterable[str] | None = None,
    expected: Iterable[str] = (),
    like: Encoder | None = None,
) -> pd.DataFrame:
    """Read a table. Options that are None are found from the file.

    Rows of text and xlsx are indexed by their line, or by their sample once transposed.

    Args:
        header: The line of the header, counting from 1, or `NO_HEADER`.
        transpose: Whether each row is a predictor, named by its first cell.
        missing: Codes for a missing value, each as CODE or COLUMN=CODE.
        id_column: A column to keep as it is written. If there is none of that name, the names
            of the rows become one.
        exclude: Columns to leave out, and in a transposed file also samples.
        only: Read those of these columns that the file has, and no others.
        expected: Names that the caller will look for, which support a doubtful header.
        like: The encoder of a fitted model. Columns are read as they were in training, and
            those that it does not use are left as text.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    only = None if only is None else _listed(only)
    wanted = Wanted(_listed(categorical), _listed(exclude), only, _listed(missing), id_column, like)
    try:
        data = read_unpacked(Path(path))
        format = identify(data, encoding)
        if format not in (Format.TEXT, Format.XLSX):
            table = _read_typed(data, format, Path(path), sheet, encoding, like)
            if transpose:
                samples, wanted = _split_exclusions(table.frame.columns, wanted)
                table = Labelled(_transposed(table.frame.drop(columns=samples)), {})
            return _from_frame(table, wanted)

        trained = like.names if like else ()
        if format == Format.XLSX:
            from agp_jax.readers.workbook import read_workbook  # openpyxl is slow to load.

            rows = read_workbook(data, sheet)
        else:
            rows, delimiter = read_delimited(
                decode(data, encoding), delimiter, header or 1, trained
            )
        spaced = delimiter == " "
        if header == NO_HEADER:
            grid = layout.table_without_header(rows, len(trained), spaced=spaced)
        else:
            expected = _listed(expected)
            grid = layout.find_table(
                rows, header, trained=trained, expected=expected, spaced=spaced
            )
        if transpose:
            samples, wanted = _split_exclusions(grid.columns, wanted)
            rest = {name: each for name, each in grid.columns.items() if name not in samples}
            grid = grid._replace(columns=rest).transposed()
        elif header == NO_HEADER:
            names = naming.without_header(list(grid.columns), like)
            grid = grid._replace(columns=dict(zip(names, grid.columns.values(), strict=True)))
        return _from_cells(grid, wanted, delimiter, decimal, dayfirst)
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from error.__cause__


def _listed(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _split_exclusions(samples: Iterable[str], wanted: Wanted) -> tuple[list[str], Wanted]:
    """The excluded columns of a file that is yet to be transposed, and what is left to ask."""
    names = list(samples)
    found = [name for name in wanted.exclude if naming.has_name(name, names)]
    rest = dataclasses.replace(wanted, exclude=[n for n in wanted.exclude if n not in found])
    return [naming.resolve_name(name, names) for name in found], rest


def _from_cells(
    grid: layout.Grid,
    wanted: Wanted,
    delimiter: str | None,
    decimal: str | None,
    dayfirst: bool | None,
) -> pd.DataFrame:
    names = naming.as_in_training(grid.columns, wanted.like)
    columns = dict(zip(names, grid.columns.values(), strict=True))
    if grid.row_names and wanted.lacks_id(names):
        columns = {str(wanted.id_column): grid.row_names} | columns
    roles = wanted.roles(list(columns))
    columns = {name: blank_cells(columns[name], roles.codes.get(name)) for name in roles.kept}
    for name, column in columns.items():
        if Uncomputed in set(map(type, column)):
            if name not in roles.unused:
                raise next(c for c in column if isinstance(c, Uncomputed)).error(f"Column {name!r}")
            columns[name] = tuple("" if isinstance(cell, Uncomputed) else cell for cell in column)
    unlabelled = {name: columns[name] for name in columns if name not in roles.labels}
    conventions = cells.conventions_of(unlabelled, delimiter, decimal, dayfirst)
    frame = cells.typed_frame(
        columns, grid.rows, conventions, labels=roles.labels, measured=roles.measured
    )
    return blank_values(blank_plink_codes(frame) if is_plink(names) else frame, roles.codes)


def _read_typed(
    data: bytes,
    format: Format,
    path: Path,
    sheet: str | int | None,
    encoding: str | None,
    like: Encoder | None,
) -> Labelled:
    if format in READERS:
        older = like is not None and like.older_reading
        table = read_labelled(data, format, path, encoding, older_reading=older)
    elif format in (Format.RDS, Format.RDATA):
        table = Labelled(read_r(data, format, sheet, encoding), {})
    else:
        from agp_jax.readers.arrow import read_arrow  # Only these formats need pyarrow.

        table = Labelled(read_arrow(data, format), {})
    if table.frame.empty:
        raise DataError("There are no rows of data.")
    check_distinct(names := [str(name) for name in table.frame.columns])
    return table._replace(frame=table.frame.set_axis(names, axis=1))


def _transposed(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.index.dtype.kind in "iu":  # no row names, so the first column has them
        if frame.dtypes.iloc[0].kind == "f" and (frame.iloc[:, 0] % 1 != 0).any():
            raise DataError("To be transposed, a table needs row names or a first column of names.")
        frame = frame.set_index(frame.columns[0])
    check_distinct(names := [as_text(name) for name in frame.index])
    return frame.set_axis(names).T.infer_objects()


def _from_frame(table: Labelled, wanted: Wanted) -> pd.DataFrame:
    frame, value_labels = table.frame, table.labels
    names = naming.as_in_training(list(frame.columns), wanted.like)
    renamed = dict(zip(frame.columns, names, strict=True))
    frame = frame.set_axis(names, axis=1)
    if wanted.lacks_id(names) and not isinstance(frame.index, pd.RangeIndex):
        frame.insert(0, wanted.id_column, frame.index.to_flat_index())
    roles = wanted.roles(list(frame.columns))
    frame = blank_values(frame[roles.kept], roles.codes).copy(deep=False)
    for given, as_times in table.times.items():
        if (name := renamed[given]) in frame and name not in roles.numbers:
            frame[name] = as_times(frame[name])
    for given, labels in value_labels.items():
        name = renamed[given]
        if name not in frame or name in roles.measured or frame[name].dtype.kind in "Mm":
            continue
        if name in roles.labels or labels.describe_levels(frame[name]):
            frame[name] = labels.applied_to(frame[name])
    if value_labels or table.times:  # a missing code may be given as a label or a date too
        frame = blank_values(frame, roles.codes)
    if wanted.like is None:
        frame = frame.astype(dict.fromkeys(roles.labels & set(roles.kept), "category"))
    return frame
