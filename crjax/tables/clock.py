"""Times, wherever they come from: in one unit, and tied where they differ only by rounding."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.tables.columns import as_decimals

DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}

# Times within this relative distance are ties. It is above the rounding error of a day that is computed as a difference
# of calendar years, and below one second in a Unix time stamp.
TIE_TOLERANCE = 1e-10

DURATIONS = (datetime.timedelta, np.timedelta64)
_DATES = (datetime.date, datetime.time, np.datetime64, pd.Period)


def in_unit(durations: Any, unit: str) -> np.ndarray:
    """Timedeltas as numbers."""
    durations = pd.TimedeltaIndex(durations).to_numpy()
    return durations / np.timedelta64(1, "h") if unit == "hours" else durations / np.timedelta64(1, "D") / DAYS_IN[unit]


def as_times(given: Any, name: str, unit: str | None) -> np.ndarray:
    """One time or several, given for the argument `name`, as a vector in `unit`.

    `unit` is None if follow-up is in plain numbers, whose unit is not known. A timedelta is then refused.
    """
    # A list's items keep their own types. In one array, a float32 would be widened, and a number become a duration.
    cells = np.fromiter(given, object) if isinstance(given, list | tuple) else np.atleast_1d(np.asarray(given))
    try:
        if cells.ndim > 1:
            raise TypeError
        if cells.dtype.kind in "biuf":
            return as_decimals(cells)
        return np.array([_as_time(cell, name, unit) for cell in cells], np.float64)
    except DataError:
        raise
    except (TypeError, ValueError):
        raise DataError(f"{name} must be numbers in the units of follow-up, not {given!r}.") from None


def _as_time(cell: Any, name: str, unit: str | None) -> float:
    if isinstance(cell, _DATES):
        raise DataError(f"{name} has the date {cell}, but needs a length of time, counted from the start of follow-up.")
    if not isinstance(cell, DURATIONS):
        return as_decimals(np.atleast_1d(cell)).item()
    if unit is None:
        raise DataError(
            f"{name} has the duration {cell}, but follow-up is in plain numbers, whose unit is not known. "
            "Give a number on that scale."
        )
    return float(in_unit([cell], unit)[0])


def _noise(ordered: np.ndarray) -> float:
    """How far from 0 a difference of typical times can land by rounding."""
    return 4 * np.finfo(np.float64).eps * abs(ordered[len(ordered) // 2])


def merge_ties(times: np.ndarray) -> np.ndarray:
    """Replace, in place, times that differ only by rounding with the smallest of them, and return a sorted copy."""
    ordered = np.sort(times)
    noise = _noise(ordered)
    if ordered[0] <= noise:
        for values in (times, ordered):
            values[np.abs(values) <= noise] = 0.0
    gaps = np.diff(ordered)
    close = np.flatnonzero((gaps <= TIE_TOLERANCE * ordered[1:]) & (gaps > 0))
    if close.size:
        lower, upper = ordered[close], ordered[close + 1]
        starts_run = np.append(True, lower[1:] != upper[:-1])
        smallest = lower[starts_run][np.cumsum(starts_run) - 1]
        for values in (times, ordered):
            moved = np.flatnonzero(np.isin(values, upper))
            values[moved] = smallest[np.searchsorted(upper, values[moved])]
    return ordered


def _search_sorted(ordered: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`np.searchsorted`, made several times quicker for very many times by sorting them first."""
    if np.size(times) < 100_000:
        return np.searchsorted(ordered, times)
    order = np.argsort(times, axis=None)
    positions = np.empty(times.size, int)
    positions[order] = np.searchsorted(ordered, times.ravel()[order])
    return positions.reshape(times.shape)


@dataclass(frozen=True, eq=False)
class Clock:
    """The time axis of a table."""

    unit: str | None  # None if follow-up is in plain numbers
    start: float  # when follow-up starts: the earliest entry, or 0
    observed: np.ndarray  # every time that was read, in order

    def read(self, given: Any, name: str) -> np.ndarray:
        """One or more times that the user gave for the argument `name`, checked, and in this clock's unit."""
        times = as_times(given, name, self.unit)
        if not times.size or not (np.isfinite(times) & (self.tied(times) >= 0)).all():
            raise DataError(f"{name} must be a list of one or more finite times, none negative, not {given!r}.")
        return times

    def tied(self, times: np.ndarray) -> np.ndarray:
        """Each time, or the observed one from which it differs only by rounding."""
        observed = self.observed
        above = np.minimum(_search_sorted(observed, times), len(observed) - 1)
        for neighbour in (observed[np.maximum(above - 1, 0)], observed[above]):
            times = np.where(np.abs(times - neighbour) <= TIE_TOLERANCE * neighbour, neighbour, times)
        return np.where(np.abs(times) <= _noise(observed), 0.0, times)
