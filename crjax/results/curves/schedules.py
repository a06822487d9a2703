"""When curves are read: at times that all profiles share, or at times counted from the one that each has survived."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.results.analysis import Analysis
from crjax.tables.profiles import as_rows, names_a_column, read_survived
from crjax.tables.table import Table

Labelled = list[tuple[Any, Any]]  # pairs of a label and a profile


class Schedule(NamedTuple):
    """The user's `times`, `ahead` and `given`."""

    times: Any = None
    ahead: Any = None
    given: Any = None  # a time that all profiles have survived, for their `Request`
    column: str | None = None  # or else the column of the new data that has each profile's own time

    @classmethod
    def read(cls, times: Any, ahead: Any, given: Any) -> "Schedule":
        """Check that the user's arguments go together, and tell whether `given` is a time or a column."""
        if ahead is not None and times is not None:
            raise DataError("ahead takes the place of times, and is counted from given. Leave out ahead or times.")
        if ahead is not None and given is None:
            raise DataError("ahead is counted from the time survived. Name that, or its column, in given.")
        return cls(times, ahead, None, given) if names_a_column(given) else cls(times, ahead, given)

    @classmethod
    def of(cls, when: Any) -> "Schedule":
        """`when` if it is a schedule already, or else the schedule of those times."""
        return when if isinstance(when, Schedule) else cls(when)

    def by_default(self, times: np.ndarray) -> "Schedule":
        """This schedule, with these times if the user gave none."""
        return self._replace(times=times) if self.times is None and self.ahead is None else self


def _is_table(newdata: Any) -> bool:
    return isinstance(newdata, Mapping | pd.Series) or hasattr(newdata, "columns")


def table_with(newdata: Any, column: str) -> Table:
    """The new data as a table, from which to read the `column` that `given` names."""
    if not _is_table(newdata):
        raise DataError(
            f"given={column!r} names a column, so newdata must be a table or a dict that has it. For a path or a "
            "Marginal, give one time. For the failures to come among the fitted subjects, use forecast."
        )
    return Table(as_rows(newdata), title="the new data")


def given_each(profiles: Labelled, survived: np.ndarray) -> Labelled:
    """The same profiles, each given its own time."""
    return [(label, profile._replace(given=time)) for (label, profile), time in zip(profiles, survived, strict=True)]


def check_same_survival(analysis: Analysis, references: Any, column: str, survived: np.ndarray) -> None:
    """Refuse a contrast whose `references` have other times in the `column` than the profiles have `survived`."""
    if not _is_table(references) or not (table := table_with(references, column)).has(column):
        return
    if (read_survived(table, column, analysis.data.clock) != survived).any():
        raise DataError(
            f"Both sides of a contrast are given the same time, but they differ in column {column!r}. Leave it out "
            "of the second side, or compare the two times with derive."
        )
