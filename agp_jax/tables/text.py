"""Decide what a column of text holds: numbers, dates, times of day or labels."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from agp_jax.tables import spelling
from agp_jax.tables.messages import DataError, listing, name_rows

_CODE = re.compile(r"0\d+")


@dataclass(frozen=True)
class Conventions:
    """What is known of how a source writes numbers and dates."""

    decimal: str | None = None  # stated by the user, so it holds for every value
    likely_decimal: str | None = "."  # settles values such as 1.234; None if nothing does
    dayfirst: bool | None = None


def parse_text(
    texts: np.ndarray,
    name: str,
    index: pd.Index | None,
    conventions: Conventions,
    *,
    measured: bool = False,
) -> np.ndarray | None:
    """The numbers or times that stripped texts spell, or None if they are labels.

    `measured` says that the column is known not to hold labels.
    """
    codes, distinct = pd.factorize(texts)
    present = np.array([not spelling.is_gap(text, among_numbers=True) for text in distinct])
    words = distinct[present].tolist()
    if not words:
        blank = measured or all(map(spelling.is_gap, distinct))
        return np.full(len(texts), np.nan) if blank else None
    if not measured and _are_codes(words):
        return None

    counts = np.bincount(codes)[present]
    for noun, parse in (("numbers", _numbers), ("dates", _dates), ("times", _clock_times)):
        values = parse(words, name, conventions)
        stray = pd.isna(values)
        if not stray.any():
            every = np.full(len(distinct), None, dtype=values.dtype)
            every[present] = values
            return every[codes]
        if _mostly(~stray, counts):
            examples = [word for word, bad in zip(words, stray, strict=True) if bad]
            rows = name_rows(np.isin(codes, np.flatnonzero(present)[stray]), index)
            mend = "" if measured else ", or name the column as categorical"
            raise DataError(
                f"Column {name!r} holds {noun}, but also {listing(examples)} in {rows}. "
                f"Correct or empty those cells{mend}."
            )
    if measured:
        raise DataError(f"Column {name!r} should hold numbers or dates, not {listing(words)}.")
    return None


def _are_codes(words: list[str]) -> bool:
    """Leading zeros mark codes, such as postcodes, if they fix the width or tell two apart."""
    if not (all(map(str.isdecimal, words)) and any(map(_CODE.fullmatch, words))):
        return False
    return len(set(map(len, words))) == 1 or len({word.lstrip("0") for word in words}) < len(words)


def _mostly(parsed: np.ndarray, counts: np.ndarray) -> bool:
    """Whether most cells parse, or a few words such as "<LOD" stand among many values."""
    return 2 * counts[parsed].sum() >= counts.sum() or parsed.sum() >= 5 * (~parsed).sum()


def _numbers(words: list[str], name: str, conventions: Conventions) -> np.ndarray:
    if all(word.lower() in spelling.BOOLEANS for word in words):
        return np.array([spelling.BOOLEANS[word.lower()] for word in words])

    def read(mark: str) -> np.ndarray:
        return np.array([spelling.parse_number(word, mark) for word in words], dtype=float)

    if conventions.decimal:
        values = read(conventions.decimal)
        if np.isnan(values).all() and all(map(spelling.is_number, words)):
            raise DataError(
                f"Column {name!r} has numbers such as {words[0]!r}, which do not fit the "
                f"decimal mark {conventions.decimal!r}."
            )
        return values
    point, comma = read("."), read(",")
    failures = np.isnan(point).sum() - np.isnan(comma).sum()
    if failures or np.isnan(point).any() or np.array_equal(point, comma):
        return comma if failures > 0 else point
    if conventions.likely_decimal is None:
        first = int(np.argmax(point != comma))
        raise DataError(
            f"Column {name!r} has numbers such as {words[first]!r}, which may be "
            f"{point[first]:g} or {comma[first]:g}. Give the decimal option as '.' or ','."
        )
    return comma if conventions.likely_decimal == "," else point


def _dates(words: list[str], name: str, conventions: Conventions) -> np.ndarray:
    values = np.full(len(words), None, dtype="datetime64[us]")
    found = [i for i, word in enumerate(words) if spelling.is_date(word)]
    if found:
        values[found] = spelling.parse_dates([words[i] for i in found], name, conventions.dayfirst)
    return values


def _clock_times(words: list[str], name: str, conventions: Conventions) -> np.ndarray:
    values = np.full(len(words), None, dtype="timedelta64[us]")
    for i, word in enumerate(words):
        if spelling.CLOCK.fullmatch(word):
            parts = zip(word.split(":"), (3600e6, 60e6, 1e6), strict=False)
            values[i] = round(sum(float(part) * unit for part, unit in parts))
    return values
