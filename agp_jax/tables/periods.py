"""Parse months, quarters, half-years and weeks in text, each as the day on which it starts."""

import datetime
import re

import numpy as np

from agp_jax.tables.messages import warn
from agp_jax.tables.spelling import full_year

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {"sept": 9} | {
    spelled: month for month, name in enumerate(_MONTH_NAMES, 1) for spelled in (name, name[:3])
}
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
_YEAR = r"(?P<year>(?:1[6-9]|2[0-2])\d\d)"
_SHORT_MONTH = r"(?P<month>[a-z]{3})[-/']?(?P<year>\d\d)"  # as Excel and SAS show one
_FORMS = [
    re.compile(form)
    for form in (
        _SHORT_MONTH,
        rf"(?P<month>[a-z]+)\.?[-/ ,]*{_YEAR}",
        rf"{_YEAR}[-/ ]?(?P<month>[a-z]+)",
        rf"(?P<count>\d\d?)[-/]{_YEAR}",
        rf"{_YEAR}[-/ :]?(?P<length>[mqhw])(?P<count>\d\d?)",
        rf"(?P<length>[qh])(?P<count>\d)[-/ ]{_YEAR}",
        rf"(?P<count>\d\d?) ?(?P<length>q|wk) ?{_YEAR}",
        r"(?P<count>\d)(?P<length>q)(?P<year>\d\d)",
        r"(?P<length>q)(?P<count>\d)(?:-| ?')(?P<year>\d\d)",
    )
]


def parse_periods(words: list[str]) -> np.ndarray:
    """The first day of each word's period, or NaT if it names none."""
    return np.array([_start(word.lower()) for word in words], dtype="datetime64[us]")


def warn_if_years_may_be_days(words: list[str], name: str) -> None:
    numbers = [int(word[-2:]) for word in words if re.fullmatch(_SHORT_MONTH, word.lower())]
    if numbers and min(numbers) <= 12 and 28 <= max(numbers) <= 31:
        warn(
            f"Column {name!r} has dates such as {words[0]!r}, which are read as a month and a "
            "year. If the numbers are days, write the dates as YYYY-MM-DD."
        )


def _start(word: str) -> datetime.date | None:
    match = next(filter(None, (form.fullmatch(word) for form in _FORMS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    year, length = int(full_year(parts["year"])), parts.get("length", "m")
    count = _MONTHS.get(parts["month"], 0) if "month" in parts else int(parts["count"])
    try:
        if length in _MONTHS_IN:
            return datetime.date(year, _MONTHS_IN[length] * (count - 1) + 1, 1)
        return datetime.date.fromisocalendar(year, count, 1)
    except ValueError:
        return None
