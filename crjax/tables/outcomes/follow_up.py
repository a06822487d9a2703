"""Each row's interval of follow-up: from durations or dates, checked, with rounding noise removed."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pandas.api import types

from crjax.core.errors import DataError
from crjax.tables.clock import TIE_TOLERANCE, Clock, as_times, in_unit, merge_ties
from crjax.tables.columns import read_numbers
from crjax.tables.outcomes.dates import is_length, read_dates
from crjax.tables.outcomes.outcome import Outcome
from crjax.tables.table import Table

_DATES_REMEDY = "If it holds dates, name the column of starting dates with origin=."
_BLANK_TIME_REMEDY = (
    "If they had not failed when the data were taken, give that time or date in Outcome(censor_at=...), or fill in "
    "when each was last seen. Keep those rows: without its survivors, a table overstates every risk."
)


class FollowUp(NamedTuple):
    """Each row's times as numbers, censored at `until` and with ties merged."""

    time: np.ndarray
    entry: np.ndarray | None
    after: np.ndarray | None  # when a failure found at an inspection was last seen working, and NaN on other rows
    cut: np.ndarray  # the rows that were followed beyond `until`, and so are censored there
    running: np.ndarray  # the rows whose time was blank, and so are censored at `censor_at`
    unit: str | None  # None for plain numbers
    observed: np.ndarray  # every time that was read, in order

    def where(self, mask: np.ndarray) -> "FollowUp":
        if mask.all():
            return self
        entry, after = (None if times is None else times[mask] for times in (self.entry, self.after))
        return self._replace(
            time=self.time[mask], entry=entry, after=after, cut=self.cut[mask], running=self.running[mask]
        )

    @property
    def clock(self) -> Clock:
        return Clock(self.unit, 0.0 if self.entry is None else float(self.entry.min()), self.observed)


def read_follow_up(table: Table, outcome: Outcome, until: Any) -> FollowUp:
    """Each row's times, cut at `until`. A row that enters at or after `until` is left with an empty interval."""
    names = [name for name in (outcome.time, outcome.entry, outcome.after) if name is not None]
    has_unit = outcome.origin is not None or any(holds_durations(table, name) for name in names)
    unit = outcome.unit if has_unit else None
    columns, censor_time = _read_columns(table, outcome, names, unit)
    running = np.isnan(columns[0])
    if censor_time is None:
        table.refuse(running, f"Column {outcome.time!r} is blank", _BLANK_TIME_REMEDY)
    else:
        columns[0] = np.where(running, censor_time, columns[0])
        table.refuse(
            running & (censor_time < 0),
            f"censor_at={outcome.censor_at} is before {outcome.origin!r}",
            "Give the date up to which they are known not to have failed, or correct their starting dates.",
        )
    if outcome.entry is not None:
        table.refuse(
            np.isnan(columns[1]),
            f"Column {outcome.entry!r} is blank",
            "Give the time at which each came under observation. It is 0 only for those watched from the start.",
        )

    # Ties are merged over all the columns and `until` together, so that they agree with each other.
    all_times = np.concatenate([*columns, _read_until(until, unit)])
    filled = slice(None) if outcome.after is None else ~np.isnan(all_times)
    observed = merge_ties(times := all_times[filled])
    all_times[filled] = times
    *columns, end = np.split(all_times, len(table) * np.arange(1, len(names) + 1))
    fault = "negative" if outcome.origin is None else f"before {outcome.origin!r}"
    for name, column in zip(names, columns, strict=True):
        table.refuse(
            column < 0,
            f"Column {name!r} is {fault}",
            "Follow-up starts at 0: correct those times. Removing the rows would lose early failures, and a code for "
            "'still followed' should be a blank, with censor_at=.",
        )
    time = columns[0]
    entry = columns[1] if outcome.entry is not None else None
    if entry is not None:
        table.refuse(
            (entry >= time) & (entry > 0),  # (0, 0] is a row that ends at time 0, as it would be without an entry
            f"The entry {outcome.entry!r} is not before the exit {outcome.time!r}",
            "A row is at risk on (entry, exit], which must not be empty: correct those times. If they are equal by "
            "rounding, move the entry earlier by half of the step that they were rounded to. Removing a row that ends "
            "in a failure understates the risk.",
        )
    after = None if outcome.after is None else _checked_after(table, outcome, columns[-1], time, end)
    last = end[0] if end.size else np.inf
    overdue = np.zeros(len(time), dtype=bool)
    if censor_time is not None and running.any():
        overdue = np.minimum(time, last) > censor_time * (1 + TIE_TOLERANCE)
    if overdue.any():
        table.notes.append(
            f"Column {outcome.time!r} is later than censor_at={outcome.censor_at} in {table.describe_rows(overdue)}. "
            "If the rows with a blank time were watched for as long, censoring them earlier overstates the risk. Give "
            "the true end of observation in censor_at=, or end all follow-up together with until=."
        )
    return FollowUp(np.minimum(time, last), entry, after, time > last, running, unit, observed)


def _read_columns(
    table: Table, outcome: Outcome, names: list[str], unit: str | None
) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Columns of times, NaN where blank; and `censor_at` as a time, for all rows or for each."""
    given = outcome.censor_at
    is_date = given is not None and outcome.origin is not None and not is_length(given)
    censor_time = None if given is None or is_date else _read_censor_at(given, unit)
    if outcome.origin is None:
        return [_read_durations(table, name, outcome.unit) for name in names], censor_time
    given_date = given if is_date else None
    (origin, *dates), censor_date = read_dates(table, [outcome.origin, *names], outcome.dayfirst, given_date)
    table.refuse(
        np.isnat(origin),
        f"Column {outcome.origin!r} is blank",
        "Give the date. Leaving those rows out is safe only if failures lack it as often as the others do.",
    )
    censor_time = in_unit(censor_date - origin, outcome.unit) if is_date else censor_time
    return [in_unit(date - origin, outcome.unit) for date in dates], censor_time


def _read_censor_at(given: Any, unit: str | None) -> np.ndarray:
    if not isinstance(given, Real) and not is_length(given):
        raise DataError(
            f"censor_at={given!r} is not a length of time. For a date, name the column of starting dates with origin=."
        )
    censor_time = as_times(given, "censor_at", unit)
    if not 0 < censor_time[0] < np.inf:
        raise DataError(f"censor_at={given!r} must be a positive, finite time.")
    return censor_time


def _checked_after(table: Table, outcome: Outcome, after: np.ndarray, time: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The times at which failures were last seen working, checked, and blank for failures beyond the `end`."""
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
    """The end of follow-up, as a vector that is empty if follow-up has no end."""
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
    remedy = f"Correct those cells: a time such as '>60' is 60, on a censored row. {_DATES_REMEDY}"
    durations = read_numbers(table, name, remedy=remedy)
    if unit != "days" and not np.isnan(durations).all():
        raise DataError(
            f"unit={unit!r} says how to measure dates, but column {name!r} holds numbers, which are used as they "
            f"are. Leave out unit=. {_DATES_REMEDY}"
        )
    return durations
