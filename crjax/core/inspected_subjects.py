"""A failure found at an inspection, whose interval reaches back into its subject's earlier (start, stop] rows.

The earlier rows say that the subject survived them, which nobody saw. So they are cut off where the interval starts,
and the failure's own row takes over from there. The functions work in NumPy and in JAX, on the columns of
`inputs.as_columns`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from crjax.core.numerics.sorting import namespace

_NEEDED = ("subject", "entry", "after")


def _present(columns: Mapping[str, Any]) -> Any:
    """The rows that are not padding."""
    present = namespace(columns).ones(len(columns["time"]), bool)
    for name in ("weights", "counts"):
        present = present & (columns[name] != 0 if name in columns else True)
    return present


def _least(values: Any, chosen: Any, subject: Any) -> Any:
    """For each row, the least of the `chosen` values among its subject's rows; infinite if there are none."""
    xp = namespace(values, chosen, subject)
    candidates = xp.where(chosen, values, np.inf)
    least = xp.full(len(values), np.inf, values.dtype)
    if xp is not np:
        return least.at[subject].min(candidates)[subject]
    np.minimum.at(least, subject, candidates)
    return least[subject]


def _within(columns: Mapping[str, Any]) -> tuple[Any, Any, Any]:
    """Which rows are inspected failures; when each row's subject was last seen working; and which others end later."""
    present = _present(columns)
    inspected = present & (columns["after"] < columns["time"])
    last_seen = _least(columns["after"], inspected, columns["subject"])
    return inspected, last_seen, present & ~inspected & (columns["time"] > last_seen)


def cannot_be_joined(columns: Mapping[str, Any]) -> Any:
    """The rows within a failure's interval that have a gap, or a change of covariates or weight, between them."""
    xp = namespace(columns)
    time = columns["time"]
    if not all(name in columns for name in _NEEDED):
        return xp.zeros(len(time), bool)
    order = xp.lexsort((time, xp.where(_present(columns), columns["subject"], -1)))
    following = xp.roll(order, -1)[xp.argsort(order)]
    values = xp.column_stack([columns[name] for name in ("covariates", "weights") if name in columns])
    differs = (columns["entry"][following] != time) | (values[following] != values).any(axis=1)
    first_of_pair = _within(columns)[2] & differs
    return first_of_pair | first_of_pair[xp.argsort(following)]


def joined(columns: Mapping[str, Any]) -> dict[str, Any]:
    """The same columns, in which each failure's row holds all of its interval. A row with nothing left is (0, 0]."""
    if not all(name in columns for name in _NEEDED):
        return dict(columns)
    xp = namespace(columns)
    time = columns["time"]
    entry = columns["entry"]
    inspected, last_seen, within = _within(columns)
    first_entry = _least(entry, inspected | within, columns["subject"])
    emptied = within & (entry >= last_seen)
    entry = xp.where(inspected & (last_seen < entry), xp.where(first_entry > last_seen, first_entry, last_seen), entry)
    time = xp.where(within, last_seen, time)
    return {**columns, "time": xp.where(emptied, 0, time), "entry": xp.where(emptied, 0, entry)}
