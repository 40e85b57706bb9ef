"""Blank the user's own codes for a missing value, and those of PLINK."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from agp_jax.readers.naming import has_name, resolve_name
from agp_jax.tables import spelling
from agp_jax.tables.columns import as_text
from agp_jax.tables.messages import DataError, counted, warn

PLINK_IDS = ("FID", "IID", "PAT", "MAT")
_PADDED = re.compile(r"0\d+")


class ColumnCodes:
    """A column's codes. Words match in any letter case and numbers by value, unless `exact`."""

    def __init__(self, texts: Collection[str], *, exact: bool = False) -> None:
        self._texts, self._exact = set(texts), exact
        self._folded = {text.casefold() for text in texts}
        values = (spelling.parse_number(text, ".") for text in texts)
        self.numbers = {value for value in values if value is not None}

    def matches(self, text: str, marks: str) -> bool:
        """A number must have a code's value under each of the decimal `marks` that fits it."""
        if self._exact:
            return text in self._texts
        if text.casefold() in self._folded:
            return True
        # 09 is a label of its own, and a float does not tell long identifiers apart.
        if not self.numbers or _PADDED.fullmatch(text) or (len(text) > 15 and text.isdecimal()):
            return False
        values = {spelling.parse_number(text, mark) for mark in marks} - {None}
        return bool(values) and values <= self.numbers

    def among(self, series: pd.Series) -> np.ndarray:
        if series.dtype.kind == "f":
            values = series.to_numpy(na_value=np.nan)
            return np.isin(values, np.array(list(self.numbers)).astype(values.dtype))
        if series.dtype.kind in "iu":
            whole = [int(text) for text in self._texts if text.lstrip("-").isdecimal()]
            short = [int(x) for x in self.numbers if abs(x) < 2**53 and x.is_integer()]
            return series.astype(object).isin(whole + short).to_numpy(bool)
        places, distinct = pd.factorize(np.array(list(map(as_text, series)), dtype=object))
        marks = ".," if any("," in text for text in distinct) else "."
        return np.array([self.matches(text, marks) for text in distinct], dtype=bool)[places]


Codes = Mapping[str, ColumnCodes]


def codes_by_column(given: Iterable[str], names: Sequence[str], exact: Collection[str]) -> Codes:
    """Each column's codes, from those of the forms CODE and COLUMN=CODE."""
    codes = defaultdict(set)
    for each in given:
        column, _, code = each.rpartition("=")
        if column and has_name(column, names):
            codes[resolve_name(column, names)].add(as_text(code))
        else:  # a code may hold the sign itself, as ">=99" does
            for name in names:
                codes[name].add(as_text(each))
    return {name: ColumnCodes(texts, exact=name in exact) for name, texts in codes.items()}


def check_columns_of_codes(given: Iterable[str], names: Sequence[str]) -> None:
    """Refuse COLUMN=CODE with a mistyped column, which would silently match nothing."""
    for each in given:
        column = each.rpartition("=")[0]
        if any(map(str.isalnum, column)) and not has_name(column, names):
            raise DataError(
                f"The missing code {each!r} is for {column!r}, which is no column read."
            )


def blank_cells(cells: tuple[str, ...], codes: ColumnCodes | None) -> tuple[str, ...]:
    """A number such as 1.000 waits for `blank_values`, when the decimal mark is known."""
    if codes is None:
        return cells
    found = {cell for cell in set(cells) if codes.matches(cell, ".,")}
    return tuple("" if cell in found else cell for cell in cells) if found else cells


def blank_values(frame: pd.DataFrame, codes: Codes) -> pd.DataFrame:
    """The frame with gaps for the codes."""
    blanked = {}
    for name in codes.keys() & set(frame.columns):
        series = frame[name]
        if (found := codes[name].among(series)).any():
            is_long = series.dtype.kind in "iu" and series.abs().max() >= 2**53
            blanked[name] = (series.convert_dtypes() if is_long else series).mask(found)
    if not blanked:
        return frame
    arrays = {name: blanked.get(name, frame[name]).array for name in frame}
    result = pd.DataFrame(arrays, frame.index)
    result.attrs = frame.attrs
    return result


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
    return blank_values(frame, {name: ColumnCodes(texts) for name, texts in codes.items()})
