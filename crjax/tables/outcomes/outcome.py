"""The user's statement of where a table keeps the outcome, and how it is coded."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from pandas.api.types import is_bool, is_scalar

from crjax.core.errors import DataError
from crjax.files.cells import as_list, listing, value_of
from crjax.tables.clock import DAYS_IN
from crjax.tables.labels import spelling
from crjax.tables.limits import MAX_CAUSES


@dataclass(frozen=True)
class Outcome:
    """Which columns hold the follow-up time and the cause of failure, and what the labels of the cause mean.

    Every row ends in one of four ways: it is censored, or it fails of a known cause, of an unknown cause, or of one of
    a masked set of causes. A cell such as `a|b`, or a Python set, is a masked set.

    In plain text, labels that differ only in case or spacing are merged, with a warning. The categories of a
    categorical column are never merged, and nor are the labels listed in `causes`.

    Args:
        time: the column of follow-up times, or of end dates if there is an `origin`.
        cause: the column of causes.
        event: a 0/1 or boolean column that says who failed. With it, a blank cause on a failure is unknown.
        entry: the column of entry times (or dates), for delayed entry and (start, stop] rows.
        resolved: the column of causes that a second stage, such as an autopsy, found for masked or unknown failures;
            blank where it found none. `cause` keeps what was first reported.
        verified: in place of `resolved`, if reports can be wrong: the column of true causes for the failures that were
            checked, whatever was reported; blank for the rest.
        after: the column of times (or dates) at which a failure found at an inspection was last seen working: it
            failed after this and by `time`. Blank if `time` is exact or censored; 0 if it was never seen working.
        censor_at: the time or date at which rows with a blank `time` are censored, such as the date on which the data
            were extracted.
        origin: the column of dates from which `time`, `entry` and `after` are measured.
        unit: the unit in which dates and timedeltas are measured: "hours", "days", "weeks", "months" or "years".
        dayfirst: whether 01/02/2020 is in February. It is needed only if the dates leave that open.
        censored: the label, or labels, of censored rows; `()` if there are none. The default is 0 for numeric codes.
            For text it must be given, unless `event` or `blank="censored"` is.
        unknown: the label, or labels, of failures whose cause is unknown.
        recode: a dict from a label to its cause, or to a set of causes. Other labels stand for themselves.
        blank: what a blank cause means when there is no `event`: "censored" or "unknown".
        causes: all the causes, in the order wanted. By default they are sorted.

    Raises:
        DataError: an argument is invalid, or contradicts another.

    Example:
        >>> outcome = Outcome("months", "status", censored="alive", unknown="not certified",
        ...                   recode={"stroke": "vascular", "not cancer": {"vascular", "other"}})
        >>> outcome.time
        'months'
    """

    time: str
    cause: str
    _: KW_ONLY
    event: str | None = None
    entry: str | None = None
    resolved: str | None = None
    verified: str | None = None
    after: str | None = None
    censor_at: Any = None
    origin: str | None = None
    unit: str = "days"
    dayfirst: bool | None = None
    censored: Any = ...
    unknown: Any = ()
    recode: Mapping[Any, Any] | None = None
    blank: str | None = None
    causes: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        for role in ("time", "cause", "event", "entry", "resolved", "verified", "after", "origin"):
            name = getattr(self, role)
            if not isinstance(name, str | int) and (name is not None or role in ("time", "cause")):
                raise DataError(f"{role}= takes the name of a column, not {type(name).__name__}.")
        for option, allowed in (
            ("unit", list(DAYS_IN)),
            ("blank", [None, "censored", "unknown"]),
            ("dayfirst", [None, True, False]),
        ):
            if getattr(self, option) not in allowed:
                raise DataError(f"{option}={getattr(self, option)!r} is not known. Use one of: {listing(allowed)}.")
        if self.resolved is not None and self.verified is not None:
            raise DataError(
                "Give resolved= or verified=, not both. A cause that was resolved counts as verified, so put all the "
                "findings in one column."
            )
        end = self.censor_at
        if end is not None and (not is_scalar(end) or is_bool(end) or value_of(end) == ""):
            raise DataError(f"censor_at= takes one time or date, not {end!r}.")
        if self.dayfirst is not None and self.origin is None:
            raise DataError("dayfirst= applies to dates. Name the column of starting dates with origin=.")
        if self.event is not None and self.blank == "censored":
            raise DataError(f"Column {self.event!r} already says who is censored. Leave out blank='censored'.")
        if self.recode is not None and not isinstance(self.recode, Mapping):
            raise DataError("recode= takes a dict from each label to its cause, or to a set of causes.")
        causes = [spelling(cause).strip() and spelling(cause) for cause in as_list(self.causes)]
        if len(set(causes)) < len(causes) or any(cause == "" or "|" in cause for cause in causes):
            raise DataError(f"causes= must name each cause once, with no blanks or sets: {listing(causes)}.")
        if len(causes) > MAX_CAUSES:
            raise DataError(f"causes= lists {len(causes)} causes, and the limit is {MAX_CAUSES}. Merge some.")


def second_stage_column(outcome: Outcome) -> str | None:
    """The column of causes that were resolved or verified, if there is one."""
    return outcome.resolved if outcome.verified is None else outcome.verified
