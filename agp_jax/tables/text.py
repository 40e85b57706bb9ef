"""Decide what a column of text holds: numbers, dates, times or labels."""

import itertools
import re
import shlex
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from agp_jax.tables import durations, periods, spelling
from agp_jax.tables.messages import DataError, listing, name_rows
from agp_jax.tables.quantities import split_units

_CODE = re.compile(r"0\d+")
# The key in `attrs` under which a reader leaves the units of the columns that it has parsed.
UNITS = "agp_jax.units"


class AsTrained(NamedTuple):
    """How a column of measurements was written in training."""

    unit: str | None
    typical_seconds: float | None  # if it held durations


@dataclass(frozen=True)
class Conventions:
    """What is known of how a source writes numbers and dates."""

    decimal: str | None = None  # stated by the user, so it holds for every value
    likely_decimal: str | None = "."  # settles values such as 1.234; None if nothing does
    dayfirst: bool | None = None
    trained: AsTrained | None = None


class Parsed(NamedTuple):
    """Numbers, dates or durations, and any unit that they were written in."""

    values: np.ndarray
    unit: str | None = None


def parse_text(
    texts: np.ndarray,
    name: str,
    index: pd.Index | None,
    conventions: Conventions,
    *,
    measured: bool = False,
) -> Parsed | None:
    """The numbers or times that stripped texts spell, or None if they are labels.

    `measured` says that the column is known not to hold labels.
    """
    codes, distinct = pd.factorize(texts)
    present = np.array([not spelling.is_gap(text, among_numbers=True) for text in distinct])
    words = distinct[present].tolist()
    if not words:
        blank = measured or all(map(spelling.is_gap, distinct))
        return Parsed(np.full(len(texts), np.nan)) if blank else None
    if not measured and _are_codes(words):
        return None

    counts, faults = np.bincount(codes)[present], []
    for noun, parse, is_plain in _READINGS:
        values, unit = parse(words, name, conventions)
        stray = pd.isna(values)
        if not stray.any():
            every = np.full(len(distinct), None, dtype=values.dtype)
            every[present] = values
            return Parsed(every[codes], unit)
        if _mostly(~stray, counts) if is_plain or measured else _nearly_all(~stray):
            faults.append((noun, stray))
    if faults:
        noun, stray = min(faults, key=lambda fault: fault[1].sum())
        examples = list(itertools.compress(words, stray))
        rows = name_rows(np.isin(codes, np.flatnonzero(present)[stray]), index)
        mend = "" if measured else ", or name the column as categorical"
        raise DataError(
            f"Column {name!r} holds {noun}, but also {listing(examples)} in {rows}. "
            f"Correct or empty those cells{mend}. If a file's word stands for no value, give it "
            f"as the missing option: --missing {shlex.quote(examples[0])}."
        )
    if measured:
        held = "numbers or dates"
        if unit := _trained_unit(conventions):
            held = f"numbers in {unit}"
        raise DataError(
            f"Column {name!r} should hold {held}, not {listing(words)}. If a file's word stands "
            "for no value, give it as the missing option."
        )
    return None


def _are_codes(words: list[str]) -> bool:
    """Leading zeros mark codes, such as postcodes, if they fix the width or tell two apart."""
    if not (all(map(str.isdecimal, words)) and any(map(_CODE.fullmatch, words))):
        return False
    return len(set(map(len, words))) == 1 or len({word.lstrip("0") for word in words}) < len(words)


def _mostly(parsed: np.ndarray, counts: np.ndarray) -> bool:
    """Whether most cells parse, or a few words such as "<LOD" stand among many values."""
    return 2 * counts[parsed].sum() >= counts.sum() or parsed.sum() >= 5 * (~parsed).sum()


def _nearly_all(parsed: np.ndarray) -> bool:
    """A stricter test, for spellings that labels have too, as in "10 mg", "20 mg", "placebo"."""
    return parsed.sum() >= 10 * (~parsed).sum()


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


def _bare_numbers(words: list[str], name: str, conventions: Conventions) -> Parsed:
    return Parsed(_numbers(words, name, conventions))


def _trained_unit(conventions: Conventions) -> str | None:
    trained = conventions.trained
    return trained.unit if trained and trained.typical_seconds is None else None


def _quantities(words: list[str], name: str, conventions: Conventions) -> Parsed:
    trained = _trained_unit(conventions)
    if conventions.trained and not trained:  # nothing says what the bare numbers were in
        return Parsed(np.full(len(words), np.nan))
    numbers, values, unit = split_units(words, trained)
    fitting = ~np.isnan(values)
    if fitting.any() and (trained or _nearly_all(fitting)):
        values[fitting] *= _numbers(list(itertools.compress(numbers, fitting)), name, conventions)
    return Parsed(values, unit)


def _dates(words: list[str], name: str, conventions: Conventions) -> Parsed:
    values = np.full(len(words), None, dtype="datetime64[us]")
    found = [i for i, word in enumerate(words) if spelling.is_date(word)]
    if found:
        values[found] = spelling.parse_dates([words[i] for i in found], name, conventions.dayfirst)
    return Parsed(values)


def _periods(words: list[str], name: str, conventions: Conventions) -> Parsed:
    values = periods.parse_periods(words)
    if conventions.trained is None and not np.isnat(values).any():
        periods.warn_if_years_may_be_days(words, name)
    return Parsed(values)


def _durations(words: list[str], name: str, conventions: Conventions) -> Parsed:
    unit, typical = conventions.trained or (durations.clock_unit(words), None)
    return Parsed(durations.parse_durations(words, unit, typical), unit)


def _clock_times(words: list[str], name: str, conventions: Conventions) -> Parsed:
    return _durations([word if ":" in word else "" for word in words], name, conventions)


# What a column may hold, how it is read, and whether a spelling is one that no label has.
_READINGS = (
    ("numbers", _bare_numbers, True),
    ("dates", _dates, True),
    ("times", _clock_times, True),
    ("dates", _periods, False),
    ("numbers with a unit", _quantities, False),
    ("times", _durations, False),
)
