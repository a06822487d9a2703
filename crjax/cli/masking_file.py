"""Reading a `Masking` from a small table."""

from typing import Any

import numpy as np

from crjax.core.attribution.masking import Masking
from crjax.core.errors import DataError
from crjax.files.provenance import numbered_as_shown
from crjax.files.reading import read_table
from crjax.tables.columns import read_numbers
from crjax.tables.labels import Keys, spelling
from crjax.tables.table import Table

_KNOWN, _DIAGNOSTIC = "p_set_given_cause", "p_cause_given_set"


def read_masking(path: str, key: Keys) -> Masking:
    """A line for each `set` (as a|b) and `cause`. The name of the third column says which probability it holds.

    Known masking may add a column `until`: the time up to which a line holds, left blank for the last period.
    `key` says which spellings of a cause are one, as they are in the data.
    """
    table = Table(numbered_as_shown(read_table(path)), title=f"the masking file {path!r}")
    if table.has(_KNOWN) == table.has(_DIAGNOSTIC):
        raise DataError(f"The masking file {path!r} needs the columns set, cause and either {_KNOWN} or {_DIAGNOSTIC}.")
    column = _KNOWN if table.has(_KNOWN) else _DIAGNOSTIC
    probabilities = read_numbers(table, column)
    table.refuse(np.isnan(probabilities), f"Column {column!r} is blank", "Give a probability.")
    ends = read_numbers(table, "until") if table.has("until") else np.full(len(table), np.nan)
    ends = np.where(np.isnan(ends), np.inf, ends)
    if np.isfinite(ends).any() and (column == _DIAGNOSTIC or np.isfinite(ends).all()):
        raise DataError(f"Only {_KNOWN} can change by period, and the last period's lines must leave until blank.")

    periods: dict[float, dict[Any, dict[Any, float]]] = {end: {} for end in np.unique(ends)}
    lines = zip(ends, table.written("set"), table.written("cause"), probabilities, strict=True)
    for place, (end, reported, cause, value) in enumerate(lines):
        row = periods[end].setdefault(frozenset(key(member.strip()) for member in spelling(reported).split("|")), {})
        if key(cause) in row:
            fault = f"The cause {spelling(cause)!r} is listed twice for the set {spelling(reported)!r}, the second time"
            table.refuse(np.arange(len(table)) == place, fault, "Keep one.")
        row[key(cause)] = float(value)
    if column == _DIAGNOSTIC:
        return Masking.diagnostic(periods.get(np.inf, {}))
    return Masking.known(list(periods.values()) or {}, breaks=list(periods)[:-1])
