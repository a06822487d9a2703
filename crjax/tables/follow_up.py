"""Each row's interval of follow-up: from durations or dates, checked, with rounding noise removed."""

import numbers
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from crjax.core.errors import DataError
from crjax.tables.columns import read_numbers
from crjax.tables.dates import read_dates
from crjax.tables.outcome import DAYS_IN, Outcome
from crjax.tables.table import Table

# Above the error of a day computed as a difference of calendar years, below a second in a Unix time stamp.
TIE_TOLERANCE = 1e-10
_DATES_REMEDY = "If it holds dates, name the column of starting dates with origin=."


class FollowUp(NamedTuple):
    time: np.ndarray
    entry: np.ndarray | None
    cut: np.ndarray  # followed beyond `until`, and so censored there

    def where(self, mask: np.ndarray) -> "FollowUp":
        if mask.all():
            return self
        return FollowUp(self.time[mask], None if self.entry is None else self.entry[mask], self.cut[mask])


def read_follow_up(table: Table, outcome: Outcome, until: float | None) -> FollowUp:
    """Times, cut at `until`. A row that enters at or after `until` is left with an empty interval."""
    if until is not None and (isinstance(until, bool) or not isinstance(until, numbers.Real) or not until > 0):
        raise DataError(f"until={until!r} must be a positive number, on the scale of the follow-up times.")
    names = [outcome.time] if outcome.entry is None else [outcome.time, outcome.entry]
    if outcome.origin is None:
        columns = [_read_durations(table, name, outcome.unit) for name in names]
    else:
        origin, *dates = read_dates(table, [outcome.origin, *names], outcome.dayfirst)
        table.refuse(np.isnat(origin), f"Column {outcome.origin!r} is blank", "Give the date, or remove those rows.")
        columns = [_in_unit(date - origin, outcome.unit) for date in dates]
    for name, column in zip(names, columns, strict=True):
        table.refuse(np.isnan(column), f"Column {name!r} is blank", "Give the time, or remove those rows.")

    pooled = merge_ties(np.concatenate([*columns, [] if until is None or until == np.inf else [float(until)]]))
    *columns, end = np.split(pooled, len(table) * np.arange(1, len(names) + 1))
    fault = "negative" if outcome.origin is None else f"before {outcome.origin!r}"
    for name, column in zip(names, columns, strict=True):
        table.refuse(column < 0, f"Column {name!r} is {fault}", "Follow-up starts at 0: correct or remove those rows.")
    time, entry = columns[0], columns[1] if outcome.entry is not None else None
    if entry is not None:
        table.refuse(
            entry >= time,
            f"The entry {outcome.entry!r} is not before the exit {outcome.time!r}",
            "A row is at risk on (entry, exit], which must not be empty: correct or remove those rows.",
        )
    if not end.size:
        return FollowUp(time, entry, np.zeros(len(time), dtype=bool))
    return FollowUp(np.minimum(time, end), entry, time > end)


def _in_unit(durations: np.ndarray, unit: str) -> np.ndarray:
    return durations / np.timedelta64(1, "h") if unit == "hours" else durations / np.timedelta64(1, "D") / DAYS_IN[unit]


def _read_durations(table: Table, name: str, unit: str) -> np.ndarray:
    column = table.column(name)
    if column.dtype.kind == "m" or types.infer_dtype(column) == "timedelta":
        return _in_unit(pd.TimedeltaIndex(column).to_numpy(), unit)
    durations = read_numbers(table, name, remedy=f"Correct those cells. {_DATES_REMEDY}")
    if unit != "days":
        raise DataError(
            f"unit={unit!r} says how to measure dates, but column {name!r} holds numbers, which are used as they "
            f"are. Leave out unit=. {_DATES_REMEDY}"
        )
    if str(column.dtype).lower() == "float32":  # so that a stored 0.3 is the 0.3 of `until` or of another column
        distinct, codes = np.unique(durations.astype(np.float32), return_inverse=True)
        return distinct.astype(str).astype(np.float64)[codes]
    return durations


def merge_ties(times: np.ndarray) -> np.ndarray:
    """Replace, in place, times that differ only by rounding with the smallest of them."""
    ordered = np.sort(times)
    noise = 4 * np.finfo(np.float64).eps * abs(ordered[len(ordered) // 2])
    if ordered[0] <= noise:
        for values in (times, ordered):
            values[np.abs(values) <= noise] = 0.0
    gaps = np.diff(ordered)
    close = np.flatnonzero((gaps <= TIE_TOLERANCE * ordered[1:]) & (gaps > 0))
    if close.size:
        lower, upper = ordered[close], ordered[close + 1]
        starts_run = np.append(True, lower[1:] != upper[:-1])
        smallest = lower[starts_run][np.cumsum(starts_run) - 1]
        moved = np.flatnonzero(np.isin(times, upper))
        times[moved] = smallest[np.searchsorted(upper, times[moved])]
    return times
