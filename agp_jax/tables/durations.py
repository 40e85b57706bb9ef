"""Parse times of day and lengths of time in text."""

import re

import numpy as np

from agp_jax.tables.quantities import unit_named

# The two meanings of 59:10, which a saved model keeps as the unit of a column.
HOURS_FIRST, MINUTES_FIRST = "h:mm", "m:ss"

_NUMBER = r"\d+(?:[.,]\d+)?"
_CLOCK = re.compile(
    r"(?:(?P<days>-?\d+) days?,? \+?|(?P<minus>-))?"
    r"(?P<clock>\d+:\d\d(?::\d\d)?(?:[.,]\d+)?)(?: ?(?P<half>[ap])\.?m\.?)?",
    re.IGNORECASE,
)
_PART = re.compile(rf"({_NUMBER}) ?([A-Za-z]+),? ?")
_ISO = re.compile(
    rf"P(?!$)(?:({_NUMBER})D)?(?:T(?!$)(?:({_NUMBER})H)?(?:({_NUMBER})M)?(?:({_NUMBER})S)?)?"
)


def clock_unit(words: list[str]) -> str | None:
    """Whether a column's times such as 59:10 start with hours or minutes, if it has any such."""
    clocks = [m for word in words if (m := _CLOCK.fullmatch(word)) and not m["half"]]
    fields = [match["clock"].split(":") for match in clocks]
    short, hours = ([int(each[0]) for each in fields if len(each) == n] for n in (2, 3))
    if not short:
        return None
    if any(len(each) == 2 and not each[1].isdecimal() for each in fields):
        return MINUTES_FIRST  # only seconds have a fraction
    if max(short) >= 60 or 0 in hours:  # a race time is shortened just when it is under an hour
        return HOURS_FIRST
    past_a_day = max(short) > 24 >= max(hours, default=0)
    return MINUTES_FIRST if past_a_day or (hours and np.median(short) > max(hours)) else HOURS_FIRST


def parse_durations(words: list[str], unit: str | None, typical: float | None) -> np.ndarray:
    """Each word's duration, or NaT. With no unit, 59:10 is read to be near `typical` seconds."""
    parts = [_PART.findall(word) if not _PART.sub("", word) else [] for word in words]
    # Alone, 3m may be months or metres.
    m_is_minutes = any(len(each) > 1 and "m" in dict(each).values() for each in parts)
    values = np.full(len(words), None, dtype="timedelta64[us]")
    for i, word in enumerate(words):
        if match := _CLOCK.fullmatch(word):
            seconds = _clock_seconds(match, unit, typical)
        elif match := _ISO.fullmatch(word):
            pairs = zip(match.groups("0"), (86_400, 3600, 60, 1), strict=True)
            seconds = sum(_float(number) * size for number, size in pairs)
        else:
            seconds = _summed(parts[i], m_is_minutes)
        if abs(seconds) < 2**62 / 1e6:
            values[i] = round(seconds * 1e6)
    return values


def _float(number: str) -> float:
    return float(number.replace(",", "."))


def _clock_seconds(match: re.Match[str], unit: str | None, typical: float | None) -> float:
    fields = list(map(_float, match["clock"].split(":")))
    if match["half"]:
        if fields[0] > 12:
            return np.nan
        fields[0] = fields[0] % 12 + 12 * (match["half"].lower() == "p")
    elif len(fields) == 2 and not match["days"]:
        in_minutes = 60 * fields[0] + fields[1]
        is_nearer = unit is None and typical is not None and in_minutes * 60**0.5 > abs(typical)
        if unit == MINUTES_FIRST or is_nearer:
            fields.insert(0, 0)
    seconds = sum(field * size for field, size in zip(fields, (3600, 60, 1), strict=False))
    return -seconds if match["minus"] else seconds + 86_400 * float(match["days"] or 0)


def _summed(parts: list[tuple[str, str]], m_is_minutes: bool) -> float:
    units = [unit_named("min" if name == "m" and m_is_minutes else name) for _, name in parts]
    if not parts or any(unit.measures != "time" for unit in units):
        return np.nan
    return sum(_float(number) * unit.size for (number, _), unit in zip(parts, units, strict=True))
