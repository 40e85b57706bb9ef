"""Convert the times of SPSS, Stata and SAS, which are numbers under a display format."""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from agp_jax.readers.formats import Format
from agp_jax.tables.messages import name_rows, warn

Converter = Callable[[pd.Series], np.ndarray]


class _Clock(NamedTuple):
    formats: str  # a pattern for the whole of a format, with its width taken off
    step: float  # seconds in one unit, or with `in_months`, months
    origin: str | None = None  # None for a duration
    in_months: bool = False


_DAY, _SAS_ORIGIN = 86_400, "1960-01-01"
_SPSS = (
    _Clock(r"[AEJS]?DATE|DATETIME|YMDHMS|(Q|MO|WK)YR", 1, "1582-10-14"),
    _Clock(r"[DM]?TIME", 1),
)
_SAS = (
    _Clock(
        r"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*|EURDFDT"
        r"|(B|E|IS)8601(D[TNXZ]|LX)",
        1,
        _SAS_ORIGIN,
    ),
    _Clock(r"TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|(B|E|IS)8601(T[MXZ]|LZ)", 1),
    _Clock(
        r"(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|DATE|DAY|YYMON|MON(YY|NAME|TH)|QTRR?|YEAR"
        r"|DOWNAME|WEEKDAY|(WEEK|WORD)DAT[EX]|(YY)?WEEK[UVW]|JUL(IAN|DAY)|PDJUL[GI]|NENGO|MINGUO"
        r"|H(EB)?DATE|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|(B|E|IS)8601DA",
        _DAY,
        _SAS_ORIGIN,
    ),
)
# Years (%ty) and the days of a business calendar (%tb) are left as the numbers that they are.
_STATA = (
    _Clock(r"%-?t[cC]([Hh]{2}|MM|mm|SS|ss|\.s+|[aApP]\.?[mM]\.?|[:._])+", 1e-3),
    _Clock(r"%-?t[cC].*", 1e-3, _SAS_ORIGIN),
    _Clock(r"%-?t?d.*", _DAY, _SAS_ORIGIN),
    _Clock(r"%-?tw.*", 12 / 52, _SAS_ORIGIN, True),
    _Clock(r"%-?tm.*", 1, _SAS_ORIGIN, True),
    _Clock(r"%-?tq.*", 3, _SAS_ORIGIN, True),
    _Clock(r"%-?th.*", 6, _SAS_ORIGIN, True),
)
_CLOCKS = {
    Format.SPSS: _SPSS,
    Format.SPSS_PORTABLE: _SPSS,
    Format.STATA: _STATA,
    Format.SAS: _SAS,
    Format.SAS_TRANSPORT: _SAS,
}
# The months that began after a leap second, which Stata's %tC counts.
_AFTER_LEAPS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    dtype="datetime64[us]",
)


def time_converter(shown: str | None, format: Format) -> Converter | None:
    """A function from numbers to dates or durations, or None if this format shows no time."""
    name = shown or ""
    name = name if format == Format.STATA else name.upper().rstrip("0123456789.")
    clock = next((each for each in _CLOCKS[format] if re.fullmatch(each.formats, name)), None)
    return clock and functools.partial(_as_times, clock, bool(re.match(r"%-?tC", name)))


def _as_times(clock: _Clock, counts_leaps: bool, numbers: pd.Series) -> np.ndarray:
    counts = numbers.to_numpy(float)
    most_seconds = 20_000 * 366 * _DAY  # This is past any date, and its microseconds fit 64 bits.
    is_near = np.abs(counts) < most_seconds / (clock.step * (31 * _DAY if clock.in_months else 1))
    times = _counted(np.where(is_near, counts, 0), clock)
    if clock.origin:
        is_near &= (times >= np.datetime64("0001-01-01")) & (times < np.datetime64("10000-01-01"))
        if counts_leaps:
            leaps = np.sort(_AFTER_LEAPS) + np.arange(len(_AFTER_LEAPS)).astype("timedelta64[s]")
            times -= np.searchsorted(leaps, times, side="right").astype("timedelta64[s]")
    if (far := ~is_near & ~np.isnan(counts)).any():
        warn(
            f"Column {numbers.name!r} has a time outside the years 1 to 9999 in "
            f"{name_rows(far, pd.RangeIndex(1, len(far) + 1))}, which is taken as missing."
        )
    times[~is_near] = None
    return times


def _counted(counts: np.ndarray, clock: _Clock) -> np.ndarray:
    if not clock.in_months:
        whole, part = np.divmod(counts * clock.step, 1)  # apart, so that no digit is lost
        span = whole.astype("timedelta64[s]") + np.round(part * 1e6).astype("timedelta64[us]")
        return np.datetime64(clock.origin, "us") + span if clock.origin else span
    # Stata's year has 52 weeks, and the first of them starts on 1 January.
    periods, days = np.floor(counts).astype(int), np.zeros(len(counts), int)
    if clock.step < 1:
        months, days = periods // 52 * 12, periods % 52 * 7
    else:
        months = periods * int(clock.step)
    starts = np.datetime64(clock.origin, "M") + months.astype("timedelta64[M]")
    return starts.astype("datetime64[us]") + days.astype("timedelta64[D]")
