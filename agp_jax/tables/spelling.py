"""Recognise and parse the spellings of missing values, numbers and dates in text."""

import contextlib
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from agp_jax.tables.messages import DataError

_GAPS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "(null)", "\\n"}
    | {"#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)
# Among numbers these can only be gaps. Among words they may be levels: "none" is a treatment.
_GAPS_AMONG_NUMBERS = _GAPS | {"none", "missing", "nil", ".", "?", "-", "--", "–", "—"}

BOOLEANS = {"true": 1.0, "false": 0.0}

_SPACES = " \u00a0\u202f\u2009'\u2019"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_TO_PYTHON = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}
_CURRENCY = re.compile(r"^([+-]?)[$€£¥]\s*|\s*[$€£¥]$")
_INFINITY = re.compile(r"[+-]?inf(?:inity)?", re.IGNORECASE)

_CLOCK = r"\d+:\d\d(?::\d\d(?:\.\d+)?)?"
_TIME = rf"(?:(?:T|,? +){_CLOCK}(?: ?[AP]M)?(?: ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_PLAIN_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|(?:19|20)\d\d-(?:0[1-9]|1[0-2])"
    rf"|\d\d?[- ]{_MONTH}[- ,]+\d\d(?:\d\d)?|{_MONTH} \d\d?,? \d{{4}}){_TIME}",
    re.IGNORECASE,
)
_LOCAL_DATE = re.compile(
    rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|(?:(?<=/)|(?<=\d\d.\d\d.))\d\d)({_TIME})", re.IGNORECASE
)
_SHORT_YEAR = re.compile(rf"^(\d\d?[- ]{_MONTH}[- ,]+)(\d\d)(?!\d)", re.IGNORECASE)
_SAS_DATE = re.compile(
    rf"(\d\d?)({_MONTH})(\d{{4}}|\d\d)(?:[: ]({_CLOCK}(?: ?[AP]M)?))?", re.IGNORECASE
)
CLOCK = re.compile(_CLOCK)


def is_gap(text: str, *, among_numbers: bool = False) -> bool:
    return text.lower() in (_GAPS_AMONG_NUMBERS if among_numbers else _GAPS)


def parse_number(text: str, decimal: str) -> float | None:
    """The number that `text` spells with this decimal mark, if any."""
    if not text.isascii():  # full-width digits and signs, but not powers such as 10²
        wide = (unicodedata.normalize("NFKC", c) if c >= "\uff00" else c for c in text)
        text = "".join(wide).replace("\u2212", "-")
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    text = _CURRENCY.sub(r"\1", text)
    exponent = ""
    if text.endswith("%") and "e" not in text.lower():
        text, exponent = text[:-1].rstrip(), "e-2"
    if _NUMBER[decimal].fullmatch(text):
        return float(text.translate(_TO_PYTHON[decimal]) + exponent)
    return float(text) if _INFINITY.fullmatch(text) else None


def is_number(text: str) -> bool:
    return any(parse_number(text, mark) is not None for mark in ".,")


def proven_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some text needs: "1,5" proves a comma, and "1,500" nothing."""
    marks: set[str] = set()
    for text in texts:
        if "," in text or ("." in text and "." not in marks):
            fitting = [mark for mark in ".," if parse_number(text, mark) is not None]
            if len(fitting) == 1 and fitting[0] in text:
                marks.add(fitting[0])
    return marks


def is_date(text: str) -> bool:
    return any(form.fullmatch(text) for form in (_PLAIN_DATE, _LOCAL_DATE, _SAS_DATE))


def parse_dates(texts: list[str], name: str, dayfirst: bool | None) -> np.ndarray:
    """Times in UTC for texts that pass `is_date`, and NaT for a day that does not exist."""
    local = {text: match for text in texts if (match := _LOCAL_DATE.fullmatch(text))}
    if local and dayfirst is None:
        dayfirst = _day_comes_first(list(local.values()), name)

    def year_first(match: re.Match[str]) -> str:
        first, _, second, year, time = match.groups()
        day, month = (first, second) if dayfirst else (second, first)
        return f"{full_year(year)}-{month:0>2}-{day:0>2}{time}" if int(month) <= 12 else "NaT"

    def with_century(text: str) -> str:
        if match := _SAS_DATE.fullmatch(text):
            text = " ".join(filter(None, match.groups()))
        return _SHORT_YEAR.sub(lambda match: match[1] + full_year(match[2]), text)

    spelled = [year_first(local[text]) if text in local else with_century(text) for text in texts]
    times = pd.to_datetime(spelled, format="mixed", utc=True, errors="coerce")
    values = times.tz_localize(None).to_numpy(dtype="datetime64[us]", copy=True)
    for i in np.flatnonzero(np.isnat(values)):
        # Before pandas 3, only a single Timestamp reaches beyond the years 1677 to 2262.
        with contextlib.suppress(ValueError):
            values[i] = pd.Timestamp(spelled[i]).to_datetime64()
    return values


def full_year(year: str) -> str:
    """The POSIX rule, which unlike that of pandas does not move with today's date."""
    return year if len(year) > 2 else ("20" if int(year) < 69 else "19") + year


def _day_comes_first(matches: list[re.Match[str]], name: str) -> bool:
    if any(int(match[1]) > 12 for match in matches):
        return True
    if any(int(match[3]) > 12 for match in matches):
        return False
    for match in matches:
        if match[2] != "." and int(match[1]) != int(match[3]):  # with dots, the day is first
            raise DataError(
                f"Column {name!r} has dates such as {match[0]!r}, where either the day or the "
                "month may come first. Write them as YYYY-MM-DD, or read the file with the "
                "dayfirst option."
            )
    return True
