"""Matching a misclassification's causes and groups to a table's."""

from dataclasses import replace
from typing import Any

import numpy as np

from crjax.core.arrays import is_traced
from crjax.core.attribution.misclassification import Misclassification, checked_misclassification
from crjax.core.errors import DataError
from crjax.files.cells import listing
from crjax.tables.prepared import Prepared
from crjax.tables.table import Table
from crjax.tables.units import read_grouper


def read_misclassification(rows: Table, data: Prepared, given: Any) -> Misclassification:
    """The `given` misclassification, with the table's causes in their order, and with any group of each failure."""
    given = checked_misclassification(given)
    if is_traced(given.values):
        raise DataError("A table's fit cannot be differentiated. Use crjax.encode, and then crjax.estimators.")
    order = _order_of_causes(data, given.causes)
    given = replace(given, values=np.asarray(given.values)[:, order][:, :, order], causes=data.causes)
    return _in_groups(rows, data.set_sizes > 0, given) if given.groups else given


def _order_of_causes(data: Prepared, named: Any) -> np.ndarray:
    """For each of the table's causes, its position among those that the misclassification has `named`."""
    indices = [data._causes.find(cause) for cause in named]
    if others := [cause for cause, index in zip(named, indices, strict=True) if index < 0]:
        raise DataError(
            f"The misclassification names {listing(others)}, but the causes in column {data.outcome.cause!r} are "
            f"{listing(data.causes)}. Correct it. A cause that no failure is reported as must be listed in causes=."
        )
    if len(set(indices)) < len(indices):
        raise DataError("The misclassification names one cause twice, in different spellings. Keep one.")
    if lacking := [cause for index, cause in enumerate(data.causes) if index not in indices]:
        raise DataError(
            f"The misclassification has no line for the cause {listing(lacking)}. Give one for every cause; if it is "
            f"never mistaken, that is {{{lacking[0]!r}: 1}} among known probabilities."
        )
    return np.argsort(indices)


def _in_groups(rows: Table, failed: np.ndarray, given: Misclassification) -> Misclassification:
    """The misclassification with a table for each group that has failures, and with each failure's group.

    Only a failure has a reported cause, so the column of groups may be blank on other rows.
    """
    if not isinstance(name := given.by, str | int):
        raise DataError("For a table, a misclassification's by= is the name of a column. Add the groups to the table.")
    failures = rows.where(failed)
    labels = read_grouper(failures, name)
    failures.refuse(
        labels.codes < 0,
        f"Column {name!r}, which has the misclassification's groups, is blank for the failure",
        "Dropping failures alone would bias the hazards. Fill it in, or make the blanks a group of their own.",
    )
    table_codes = [labels.categories.find(group) for group in given.groups]
    uncovered = listing(label for code, label in enumerate(labels.values) if code not in table_codes)
    failures.refuse(
        ~np.isin(labels.codes, table_codes),
        f"Column {name!r} has {uncovered}, for which the misclassification has no table,",
        f"It has tables for {listing(given.groups)}. Give one for each group.",
    )
    if any(table_codes.count(code) > 1 for code in range(len(labels.values))):
        raise DataError("The misclassification names one group twice, in different spellings. Keep one.")
    table_of_group = [table_codes.index(code) for code in range(len(labels.values))]
    codes = np.zeros(len(failed), np.int32)
    codes[failed] = labels.codes
    if not table_of_group:  # nobody fails, so any group's table will do
        return replace(given, values=given.values[:1], groups=(), by=None)
    return replace(given, values=given.values[table_of_group], groups=tuple(labels.values), codes=codes)
