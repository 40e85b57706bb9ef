"""The user's own codes for a missing value, and those of PLINK."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from agp_jax.readers.naming import has_name, resolve_name
from agp_jax.tables import spelling
from agp_jax.tables.columns import as_text
from agp_jax.tables.messages import DataError, counted, warn

Codes = Mapping[str, Collection[str]]

PLINK_IDS = ("FID", "IID", "PAT", "MAT")


def codes_by_column(given: Iterable[str], names: Sequence[str]) -> Codes:
    """Each column's codes, from those of the forms CODE and COLUMN=CODE."""
    codes = defaultdict(set)
    for each in given:
        column, _, code = each.rpartition("=")
        if column and has_name(column, names):
            codes[resolve_name(column, names)].add(as_text(code))
        else:  # a code may hold the sign itself, as ">=99" does
            for name in names:
                codes[name].add(as_text(each))
    return dict(codes)


def check_columns_of_codes(given: Iterable[str], names: Sequence[str]) -> None:
    """Refuse COLUMN=CODE with a mistyped column, which would silently match nothing."""
    for each in given:
        column = each.rpartition("=")[0]
        if any(map(str.isalnum, column)) and not has_name(column, names):
            raise DataError(
                f"The missing code {each!r} is for {column!r}, which is no column read."
            )


def blank_cells(cells: tuple[str, ...], codes: Collection[str]) -> tuple[str, ...]:
    return tuple("" if cell in codes else cell for cell in cells) if codes else cells


def blank_values(frame: pd.DataFrame, codes: Codes) -> pd.DataFrame:
    """The frame with gaps for the codes. Among numbers, -999 also stands for -999.0."""
    blanked = {}
    for name in codes.keys() & set(frame.columns):
        series = frame[name]
        if series.dtype.kind in "iuf":
            dtype = None if series.dtype.kind == "f" else float
            values = series.to_numpy(dtype, na_value=np.nan)
            found = np.isin(values, _as_numbers(codes[name], values.dtype))
        else:
            found = np.array([as_text(value) in codes[name] for value in series], dtype=bool)
        if found.any():
            blanked[name] = series.mask(found)
    if not blanked:
        return frame
    return pd.DataFrame({name: blanked.get(name, frame[name]).array for name in frame}, frame.index)


def _as_numbers(codes: Collection[str], dtype: np.dtype) -> np.ndarray:
    numbers = (spelling.parse_number(code, ".") for code in codes)
    return np.array([number for number in numbers if number is not None]).astype(dtype)


def is_plink(names: Sequence[str]) -> bool:
    return tuple(names[:6]) == (*PLINK_IDS, "SEX", "PHENOTYPE")


def blank_plink_codes(frame: pd.DataFrame) -> pd.DataFrame:
    """-9 is a missing trait. So is 0 among cases (2) and controls (1), and as a sex."""
    codes = {"SEX": {"0"}, "PHENOTYPE": {"-9"}}
    traits = set(frame["PHENOTYPE"].dropna()) if "PHENOTYPE" in frame else set()
    if 2 in traits and 0 in traits and traits <= {-9, 0, 1, 2}:
        codes["PHENOTYPE"].add("0")
        zeros = counted(int((frame["PHENOTYPE"] == 0).sum()), "row")
        warn(f"As in PLINK, a PHENOTYPE of 0 among 1 and 2 is taken as missing, in {zeros}.")
    return blank_values(frame, codes)
