"""Read SPSS, Stata and SAS files, whose columns are codes with labels."""

import functools
import io
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from agp_jax.readers.formats import Format, import_reader
from agp_jax.readers.package_times import Converter, time_converter
from agp_jax.readers.sizes import check_cells
from agp_jax.tables.columns import as_text
from agp_jax.tables.messages import DataError, listing, warn

READERS = {
    Format.SPSS: "read_sav",
    Format.SPSS_PORTABLE: "read_por",
    Format.STATA: "read_dta",
    Format.SAS: "read_sas7bdat",
    Format.SAS_TRANSPORT: "read_xport",
}


class ValueLabels(NamedTuple):
    """A column's labels by their codes, and its level of measurement if the file states one."""

    labels: Mapping[Any, str]
    measure: str | None

    def describe_levels(self, codes: pd.Series) -> bool:
        """Whether the codes are levels, and not measurements of which a few have a label."""
        present = set(codes.dropna())
        labelled = [code for code in self.labels if code in present]
        if not labelled:
            return False
        if len(labelled) == len(present) or self.measure in ("nominal", "ordinal"):
            return True
        if codes.dtype.kind not in "iuf":
            return True
        meanings = listing([f"{as_text(code)} = {self.labels[code]}" for code in labelled])
        warn(
            f"Column {codes.name!r} is read as numbers, as only some values have labels: "
            f"{meanings}. Give the missing option for any that stand for no value."
        )
        return False

    def applied_to(self, codes: pd.Series) -> pd.Categorical:
        """The codes' labels, ordered by code. A code without a label stands for itself."""
        known = [
            code for code in self.labels if isinstance(code, str) != (codes.dtype.kind in "iuf")
        ]
        order = sorted({*known, *codes.dropna()})
        names = [as_text(self.labels.get(code)) or as_text(code) for code in order]
        counts = Counter(names)
        names = [
            name if counts[name] == 1 else f"{name} ({as_text(code)})"
            for name, code in zip(names, order, strict=True)
        ]
        positions = pd.Index(order).get_indexer(pd.Index(codes))
        return pd.Categorical.from_codes(positions, names, ordered=self.measure == "ordinal")


class Labelled(NamedTuple):
    frame: pd.DataFrame  # codes, with gaps for those that the file declares missing
    labels: Mapping[str, ValueLabels]
    times: Mapping[str, Converter] = {}  # for columns whose numbers stand for dates or durations


def read_labelled(
    data: bytes, format: Format, path: Path, encoding: str | None, *, older_reading: bool
) -> Labelled:
    """Read a labelled table. With `older_reading`, pyreadstat alone interprets times."""
    pyreadstat = import_reader("pyreadstat", format)
    options = {"encoding": encoding} if encoding and format != Format.SPSS_PORTABLE else {}
    read = functools.partial(getattr(pyreadstat, READERS[format]), **options)
    try:
        stated = read(io.BytesIO(data), metadataonly=True)[1]
        check_cells(stated.number_rows or 0, stated.number_columns, len(data))
        frame, meta = read(io.BytesIO(data), disable_datetime_conversion=not older_reading)
        labels = meta.variable_value_labels
        if format in (Format.SAS, Format.SAS_TRANSPORT) and (catalog := _catalog_beside(path)):
            formats = pyreadstat.read_sas7bcat(str(catalog), **options)[1].value_labels
            # A column names its format with a width and a point, which the catalog lacks.
            uses = {
                name: used.rstrip("0123456789.") for name, used in meta.variable_to_label.items()
            }
            labels = {name: formats[used] for name, used in uses.items() if used in formats}
    except DataError:
        raise
    except (
        pyreadstat.ReadstatError,
        pyreadstat.PyreadstatError,
        ValueError,
        OverflowError,
    ) as error:
        raise DataError(
            f"This {format} file cannot be read ({error}). It is damaged, or needs the "
            "encoding option."
        ) from error
    for name, stored in meta.readstat_variable_types.items():
        # A gap leaves whole numbers as objects, which would pass for labels.
        is_loose = stored != "string" and frame[name].dtype == object
        if is_loose and pd.api.types.infer_dtype(frame[name]) in ("integer", "empty"):
            frame[name] = frame[name].astype(float)
    measures, shown = meta.variable_measure, {} if older_reading else meta.original_variable_types
    times = {name: time_converter(each, format) for name, each in shown.items()}
    return Labelled(
        frame,
        {name: ValueLabels(each, measures.get(name)) for name, each in labels.items()},
        {name: each for name, each in times.items() if each and frame[name].dtype.kind in "iuf"},
    )


def _catalog_beside(path: Path) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    path = path.expanduser()
    places = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next((place for place in places if place.is_file()), None)
