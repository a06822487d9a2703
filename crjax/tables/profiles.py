"""The subjects for whom curves are predicted."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.files.cells import listing, value_of
from crjax.tables.clock import Clock, as_times
from crjax.tables.columns import read_numbers
from crjax.tables.formulas.design import Design
from crjax.tables.labels import match_labels
from crjax.tables.outcomes.follow_up import holds_durations
from crjax.tables.periods import Periods
from crjax.tables.table import Table, as_frame
from crjax.tables.units import Grouping


@dataclass(frozen=True, eq=False)
class CovariatePath:
    """One subject whose covariates change at given times.

    Give it as `newdata` to predict that subject's curves. In a fit with strata, it must stay in one stratum.

    Args:
        table: a table or a dict of columns, with a row for each interval of time and the covariates that hold in it.
        start: the column of times at which the intervals start. A row holds after its start, up to and including the
            next start. The first start must not be after the start of follow-up.

    Example:
        >>> path = CovariatePath({"from": [0, 12], "treated": [0, 1], "age": [70, 70]}, start="from")
        >>> path.start
        'from'
    """

    table: Any
    start: str = "start"


class Profile(NamedTuple):
    """Encoded covariates, (k,); or (s, k) for a path, whose row r is in force on (starts[r], starts[r + 1]]."""

    label: Any
    covariates: np.ndarray
    starts: np.ndarray | None
    stratum: int


def read_profiles(
    newdata: Any, design: Design, strata: Grouping | None, clock: Clock, periods: Periods | None
) -> list[Profile]:
    """One profile for each row of `newdata`, or one for a whole path."""
    is_path = isinstance(newdata, CovariatePath)
    table = Table(as_rows(newdata.table if is_path else newdata), title="the new data")
    if not len(table):
        raise DataError("The new data have no rows. Give at least one profile.")
    covariates = design.in_each_period(partial(design.read, table), table)
    stratum = read_strata(table, strata)
    if not is_path:
        by_row, cuts = (covariates[:, 0], None) if periods is None else (covariates, periods.starts)
        return [Profile(label, by_row[row], cuts, stratum[row]) for row, label in enumerate(table.index)]

    name = newdata.start
    starts = _read_lengths(table, name, clock)
    table.refuse(np.isnan(starts), f"Column {name!r} is blank", "Give the time from which each row holds.")
    table.refuse(pd.Index(starts).duplicated(keep=False), f"Column {name!r} repeats a time", "Keep one row for each.")
    if starts.min() > clock.start:
        raise DataError(
            f"The path's column {name!r} begins at {starts.min():g}, after follow-up starts at {clock.start:g}. "
            "Add a row for the covariates until then."
        )
    if strata is not None and len(set(stratum)) > 1:
        raise DataError(f"A path must stay in one stratum. Give {listing(strata.names)} one value in all its rows.")
    order = np.argsort(starts)
    if periods is None:
        return [Profile(0, covariates[order, 0], starts[order], stratum[0])]
    # The terms change wherever the path or the period does.
    changes = np.union1d(starts, periods.cuts[periods.cuts > starts.min()])
    rows = order[np.searchsorted(starts[order], changes, side="right") - 1]
    return [Profile(0, covariates[rows, np.searchsorted(periods.cuts, changes, side="right")], changes, stratum[0])]


def _read_lengths(table: Table, name: Any, clock: Clock) -> np.ndarray:
    if holds_durations(table, name):
        return clock.tied(as_times(table.column(name), f"Column {name!r}", clock.unit))
    return clock.tied(read_numbers(table, name, remedy="Give lengths of time, from the start of follow-up."))


def names_a_column(given: Any) -> bool:
    """Whether `given` is a column's name, and not a time."""
    return isinstance(given, str) and isinstance(value_of(given), str)


def read_survived(table: Table, name: str, clock: Clock) -> np.ndarray:
    """The time to which each row is known to have survived, from the column that a curve's `given` names."""
    times = _read_lengths(table, name, clock)
    table.refuse(~(times >= 0), f"Column {name!r} is blank or negative", "Give the time that has been survived.")
    return times


def as_rows(newdata: Any) -> pd.DataFrame:
    """The profiles as a DataFrame. A dict or Series of single values is one row."""
    if isinstance(newdata, pd.Series):
        return pd.DataFrame([newdata.tolist()], columns=newdata.index, index=[newdata.name or 0])
    if isinstance(newdata, Mapping) and all(np.ndim(np.asarray(v, dtype=object)) == 0 for v in newdata.values()):
        return pd.DataFrame({name: [value] for name, value in newdata.items()}, index=[0])
    return as_frame(newdata)


def read_strata(table: Table, strata: Grouping | None) -> list[int]:
    """Each row's stratum."""
    if strata is None or not strata.names:
        return [0] * len(table)
    columns = zip(strata.names, strata.categories, strict=True)
    indices = strata.indices([match_labels(table, *column).codes for column in columns])
    table.refuse(
        indices < 0,
        f"Columns {listing(strata.names)} have a combination that the fit never saw",
        f"The strata are: {listing(strata.labels, most=20)}.",
    )
    return indices.tolist()
