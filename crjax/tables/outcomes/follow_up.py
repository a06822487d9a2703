"""Each row's interval of follow-up: from durations or dates, checked, with rounding noise removed."""

from typing import Any, NamedTuple

import numpy as np
from pandas.api import types

from crjax.core.errors import DataError
from crjax.tables.clock import Clock, as_times, in_unit, merge_ties
from crjax.tables.columns import read_numbers
from crjax.tables.outcomes.dates import read_dates
from crjax.tables.outcomes.outcome import Outcome
from crjax.tables.table import Table

_DATES_REMEDY = "If it holds dates, name the column of starting dates with origin=."


class FollowUp(NamedTuple):
    time: np.ndarray
    entry: np.ndarray | None
    after: np.ndarray | None  # NaN unless the row is a failure found at an inspection
    cut: np.ndarray  # followed beyond `until`, and so censored there
    unit: str | None  # None for plain numbers
    observed: np.ndarray  # every time that was read, in order

    def where(self, mask: np.ndarray) -> "FollowUp":
        if mask.all():
            return self
        entry, after = (None if times is None else times[mask] for times in (self.entry, self.after))
        return self._replace(time=self.time[mask], entry=entry, after=after, cut=self.cut[mask])

    @property
    def clock(self) -> Clock:
        return Clock(self.unit, 0.0 if self.entry is None else float(self.entry.min()), self.observed)


def read_follow_up(table: Table, outcome: Outcome, until: Any) -> FollowUp:
    """Times, cut at `until`. A row that enters at or after `until` is left with an empty interval."""
    required = [outcome.time] if outcome.entry is None else [outcome.time, outcome.entry]
    names = required if outcome.after is None else [*required, outcome.after]
    measured = outcome.origin is not None or any(holds_durations(table, name) for name in names)
    unit = outcome.unit if measured else None
    if outcome.origin is None:
        columns = [_read_durations(table, name, outcome.unit) for name in names]
    else:
        origin, *dates = read_dates(table, [outcome.origin, *names], outcome.dayfirst)
        table.refuse(np.isnat(origin), f"Column {outcome.origin!r} is blank", "Give the date, or remove those rows.")
        columns = [in_unit(date - origin, outcome.unit) for date in dates]
    for name, column in zip(required, columns, strict=False):
        table.refuse(np.isnan(column), f"Column {name!r} is blank", "Give the time, or remove those rows.")

    pooled = np.concatenate([*columns, _read_until(until, unit)])
    filled = slice(None) if outcome.after is None else ~np.isnan(pooled)
    observed = merge_ties(times := pooled[filled])
    pooled[filled] = times
    *columns, end = np.split(pooled, len(table) * np.arange(1, len(names) + 1))
    fault = "negative" if outcome.origin is None else f"before {outcome.origin!r}"
    for name, column in zip(names, columns, strict=True):
        table.refuse(column < 0, f"Column {name!r} is {fault}", "Follow-up starts at 0: correct or remove those rows.")
    time, entry = columns[0], columns[1] if outcome.entry is not None else None
    if entry is not None:
        table.refuse(
            (entry >= time) & (entry > 0),  # (0, 0] is a row that ends at time 0, as it would be without an entry
            f"The entry {outcome.entry!r} is not before the exit {outcome.time!r}",
            "A row is at risk on (entry, exit], which must not be empty: correct or remove those rows.",
        )
    after = None if outcome.after is None else _checked_after(table, outcome, columns[-1], time, end)
    if not end.size:
        return FollowUp(time, entry, after, np.zeros(len(time), dtype=bool), unit, observed)
    return FollowUp(np.minimum(time, end), entry, after, time > end, unit, observed)


def _checked_after(table: Table, outcome: Outcome, after: np.ndarray, time: np.ndarray, end: np.ndarray) -> np.ndarray:
    """When failures were last seen working, blank for those that come after the `end` of follow-up."""
    table.refuse(
        after >= time,
        f"Column {outcome.after!r} is not before {outcome.time!r}",
        "A failure found at an inspection lies in (after, time]. Leave after blank where the time is exact.",
    )
    if not end.size:
        return after
    # Censoring just these rows at `after` would drop failures before the end, and keep the survivors' time at risk.
    table.refuse(
        (after < end) & (end < time),
        f"until={end[0]:g} falls between {outcome.after!r} and {outcome.time!r}",
        "Whether those had failed by then is not known. Leave out until, or choose a time when all were inspected.",
    )
    return np.where(time > end, np.nan, after)


def _read_until(until: Any, unit: str | None) -> np.ndarray:
    """The end of follow-up, or nothing if there is none."""
    if until is None:
        return np.zeros(0)
    end = as_times(until, "until", unit)
    if isinstance(until, bool | str) or np.ndim(until) or not end[0] > 0:
        raise DataError(f"until={until!r} must be a positive number, on the scale of the follow-up times.")
    return end[end < np.inf]


def holds_durations(table: Table, name: str) -> bool:
    """Whether a column is one of timedeltas."""
    column = table.column(name)
    return column.dtype.kind == "m" or types.infer_dtype(column) == "timedelta"


def _read_durations(table: Table, name: str, unit: str) -> np.ndarray:
    if holds_durations(table, name):
        return in_unit(table.column(name), unit)
    durations = read_numbers(table, name, remedy=f"Correct those cells. {_DATES_REMEDY}")
    if unit != "days" and not np.isnan(durations).all():
        raise DataError(
            f"unit={unit!r} says how to measure dates, but column {name!r} holds numbers, which are used as they "
            f"are. Leave out unit=. {_DATES_REMEDY}"
        )
    return durations
