"""Reading columns of dates, without ever guessing between day-first and month-first."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.files.cells import listing, text_of, value_of
from crjax.tables.clock import DURATIONS
from crjax.tables.columns import read_values
from crjax.tables.table import Table

_CLOCK = r"(?:[ T:,]+(\d{1,2}:\d\d.*))?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.] ?(\d\d?)[-/.] ?(\d\d?)" + _CLOCK)
_COMPACT = re.compile(r"([12]\d{3})(\d\d)(\d\d)" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4})" + _CLOCK)
_DAY_NAME = re.compile(r"(\d\d?)(?:st|nd|rd|th)?[-/. ]*([A-Za-z]{3,9})[-/., ]*(\d{4})" + _CLOCK)
_NAME_DAY = re.compile(r"([A-Za-z]{3,9})[-/. ]*(\d\d?)(?:st|nd|rd|th)?[-/., ]+(\d{4})" + _CLOCK)
_HALF_DAY = re.compile(r"(\d\d?)(:[\d:.]+) ?([AP])M", re.IGNORECASE)
_ZONE = re.compile(r"T.*(Z|[+-]\d\d:?(\d\d)?)$")
_MONTHS = "january february march april may june july august september october november december"
_FORM = "Write dates as 2020-01-31, with all four digits of the year, and check dayfirst=."


def is_length(given: Any) -> bool:
    """Whether a value is a length of time. A number such as 20200131 is a date, as it is in a column."""
    return isinstance(given, DURATIONS) or (
        isinstance(value_of(given), Real) and not _COMPACT.fullmatch(text_of(given))
    )


def read_dates(
    table: Table, names: Sequence[str], dayfirst: bool | None, censor_at: Any = None
) -> tuple[list[np.ndarray], np.ndarray]:
    """Columns of dates as datetime64, NaT where blank; and the date `censor_at`, in a vector that is empty without it.

    All of these dates share one order of day and month.
    """
    stored = {name: table.column(name) for name in names}
    written = {name: read_values(table, name) for name in names if not hasattr(stored[name].array, "tz")}
    texts = {name: [str(value) for value in values] for name, (_, values) in written.items()}
    extract_text = [] if censor_at is None else [text_of(censor_at)]
    if dayfirst is None:
        dayfirst = _day_comes_first(
            {f"column {name!r}": cells for name, cells in texts.items()} | {"censor_at=": extract_text}
        )

    extract, zoned = _parse(extract_text, dayfirst)
    if extract[:-1].hasnans:
        raise DataError(f"censor_at={censor_at!r} is neither a date nor a length of time. {_FORM}")
    dates = []
    for name in names:
        if name in written:
            parsed, zones = _parse(texts[name], dayfirst)
            codes = written[name][0]
            bad = listing((text for text, fails in zip(texts[name], parsed.isna(), strict=False) if fails), most=3)
            table.refuse(
                parsed.isna()[codes] & (codes >= 0),
                f"Column {name!r} should hold dates, but has {bad}",
                f"{_FORM} If the column holds lengths of time, leave out origin=.",
            )
            zoned |= zones
            moments = parsed[codes]
        else:
            moments = pd.DatetimeIndex(stored[name])
            zoned.add(moments.tz is not None)
        dates.append(_as_array(moments))
        table.refuse(
            dates[-1] >= np.datetime64("2200-01-01"),
            f"Column {name!r} has a date after the year 2199",
            "If it stands for 'still followed', put the date of last contact in its place; or make it blank, and "
            "give the date of the extract in censor_at=.",
        )
    if len(zoned) > 1:
        where = f"columns {listing(names)}" + " and censor_at=" * len(extract_text)
        raise DataError(f"Only some dates in {where} have a time zone. Give one to all or to none.")
    return dates, _as_array(extract[:-1])


def _parse(texts: Sequence[str], dayfirst: bool) -> tuple[pd.DatetimeIndex, set[bool]]:
    """The parsed dates, and the set of answers to whether each states a time zone.

    A text that is not a date gives NaT. A further NaT comes last, so that the code -1 of a blank finds it.
    """
    iso = [_as_iso(text, dayfirst) for text in texts]
    parsed = pd.to_datetime(pd.Index([*iso, ""], dtype=object), format="ISO8601", errors="coerce", utc=True)
    return parsed, {bool(_ZONE.search(text)) for text in iso}


def _as_array(moments: pd.DatetimeIndex) -> np.ndarray:
    return (moments if moments.tz is None else moments.tz_convert(None)).as_unit("us").to_numpy()


def _day_comes_first(texts: dict[str, list[str]]) -> bool:
    """Whether the day comes before the month, as a part above 12 proves. `texts` are keyed by their source."""
    matches = [(name, match) for name in texts for match in map(_YEAR_LAST.fullmatch, texts[name]) if match]
    day_first = next((f"{match[0]!r} in {name}" for name, match in matches if int(match[1]) > 12), None)
    month_first = next((f"{match[0]!r} in {name}" for name, match in matches if int(match[2]) > 12), None)
    if day_first and month_first:
        raise DataError(
            f"The dates mix two orders: {day_first} has the day first, and {month_first} the month. "
            "Write them all as 2020-01-31."
        )
    if not day_first and not month_first:
        for name, match in matches:
            if int(match[1]) != int(match[2]):
                raise DataError(
                    f"The dates in {name}, such as {match[0]!r}, could be day-first or month-first. "
                    "Say which with dayfirst=True or dayfirst=False."
                )
    return month_first is None


def _as_iso(text: str, dayfirst: bool) -> str:
    """A date in ISO 8601 form, or "" if it has no form that is accepted."""
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        year, month, day, clock = match.groups()
    elif match := _DAY_NAME.fullmatch(text) or (dayfirst and _YEAR_LAST.fullmatch(text)) or None:
        day, month, year, clock = match.groups()
    elif match := _NAME_DAY.fullmatch(text) or _YEAR_LAST.fullmatch(text):
        month, day, year, clock = match.groups()
    else:
        return ""
    if month.isalpha():
        month = next((str(n) for n, full in enumerate(_MONTHS.split(), 1) if full.startswith(month.lower())), "0")
    if clock and (half := _HALF_DAY.fullmatch(clock)):
        clock = f"{int(half[1]) % 12 + 12 * (half[3].upper() == 'P')}{half[2]}"
    return f"{year}-{month:0>2}-{day:0>2}" + (f"T{clock}" if clock else "")
