"""Dates and durations in Stata, SPSS and SAS files, which are numbers that only a display format marks as such."""

import re

import numpy as np
import pandas as pd

_EPOCHS = {"Stata": "1960-01-01", "SAS": "1960-01-01", "SPSS": "1582-10-14"}
_DAY = 86_400  # seconds
_SAS_LANGUAGE = "(?:EUR|[A-Z]{3})DF"  # the start of a format for a given language, such as DEUDF
# For each program: a pattern for the format's name, what it shows, and the seconds in one stored unit.
_FORMATS: dict[str, list[tuple[str, str, float]]] = {
    "Stata": [(r"%-?t?d.*", "date", _DAY), (r"%-?t[cC].*", "moment", 0.001)],
    "SPSS": [
        (r"[AEJS]?DATE|MOYR|QYR|WKYR", "date", 1),
        (r"DATETIME|YMDHMS", "moment", 1),
        (r"[DM]?TIME", "duration", 1),
    ],
    "SAS": [
        (r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*", "moment", 1),
        (rf"(B|E|IS)8601(D[NTXZ]|LX)|{_SAS_LANGUAGE}DT", "moment", 1),
        (r"TIME|HHMM|HOUR|MMSS", "duration", 1),
        (r"TOD|TIMEAMPM|NLTIM(E|AP)|(B|E|IS)8601(T[MXZ]|LZ)", "clock", 1),
        (
            r"(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WORD|WEEK)DAT[EX]|(YY)?WEEK[UVW]",
            "date",
            _DAY,
        ),
        (r"DATE|DAY|DOWNAME|WEEKDAY|MONTH|MONNAME|QTRR?|YEAR|JULDAY|JULIAN|NENGO|MINGUO|HE?B?DATE", "date", _DAY),
        (rf"NLDATE[A-Z]*|(B|E|IS)8601DA|{_SAS_LANGUAGE}(D[DEN]|DWN|M[NY]|WDX|WKX)", "date", _DAY),
    ],
}
# The number of Stata's weeks, months, quarters and half-years in a year.
_STATA_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2}
_STATA_CLOCK = re.compile(r"%-?t[cC][HhMmSsAaPp:._]+")
# The months that began just after a leap second, which Stata's format %tC counts.
_AFTER_LEAP_SECONDS = sorted(
    [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
    + [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
)


def format_name(display: str) -> str:
    """A SAS or SPSS format without its width and decimals: $SEX, for $sex6. No name ends in a digit."""
    return display.strip().upper().rstrip("0123456789.")


def as_displayed(column: pd.Series, program: str, display: str) -> pd.Series:
    """A numeric column as the dates, moments or durations that its format shows; as it is, under any other format."""
    epoch = np.datetime64(_EPOCHS[program], "us")
    name = display if program == "Stata" else format_name(display)
    matches = ((kind, unit) for pattern, kind, unit in _FORMATS[program] if re.fullmatch(pattern, name))
    kind, unit = next(matches, (None, _DAY))
    period = re.match(r"%-?t([wmqh])", name)
    if kind is None and period is None:
        return column
    numbers = column.to_numpy(np.float64, na_value=np.nan)
    if period:
        kind, numbers = "date", _first_days(numbers, _STATA_PERIODS[period[1]], epoch)
    seconds = numbers * unit
    first, last = (np.array(["0001-01-01", "10000-01-01"], "datetime64[us]") - epoch) / np.timedelta64(1, "s")
    if ((seconds < first) | (seconds >= last)).any():  # no calendar has these, so the format is a mistake
        return column
    if re.match(r"%-?tC", name):
        leaps = (np.array(_AFTER_LEAP_SECONDS, "datetime64[us]") - epoch) / np.timedelta64(1, "s")
        seconds = seconds - np.searchsorted(leaps + np.arange(1, len(leaps) + 1), seconds, side="right")
    fraction, whole = np.modf(seconds)
    elapsed = whole.astype("timedelta64[s]") + np.round(fraction * 1e6).astype("timedelta64[us]")
    # Stata has no durations: they are moments early in 1960, of which only the clock is shown.
    if kind == "duration" or (_STATA_CLOCK.fullmatch(name) and not (np.abs(seconds) > 366 * _DAY).any()):
        return pd.Series(elapsed)
    moments = pd.Series(epoch + elapsed)
    if kind == "moment":
        return moments
    return (moments.dt.date if kind == "date" else moments.dt.time).astype(object).where(moments.notna(), np.nan)


def _first_days(periods: np.ndarray, per_year: int, epoch: np.datetime64) -> np.ndarray:
    """The day on which each of Stata's weeks, months, quarters or half-years starts. Its 52nd week ends the year."""
    years, within_year = np.divmod(np.floor(periods), per_year)
    months, days = (12 * years, 7 * within_year) if per_year == 52 else (12 * years + within_year * 12 // per_year, 0)
    starts = epoch.astype("datetime64[M]") + months.astype("timedelta64[M]")
    return (starts.astype("datetime64[D]") - epoch.astype("datetime64[D]")) / np.timedelta64(1, "D") + days
