"""How rows are weighted and grouped: weights, counts, subjects, clusters, strata and groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from crjax.files.cells import key_of, listing
from crjax.tables.columns import Column, read_numbers
from crjax.tables.labels import Categories, Labels, check_categories, read_labels
from crjax.tables.limits import check_distinct
from crjax.tables.outcomes.follow_up import FollowUp
from crjax.tables.table import Table

_MOST_REPEATS = 2_000_000  # the most rows into which counts are expanded; larger counts are scaled down


def read_weights(table: Table, name: str | None, *, whole: bool = False) -> np.ndarray | None:
    """Sampling weights or, if `whole`, frequency counts."""
    if name is None:
        return None
    weights = read_numbers(table, name)
    table.refuse(
        np.isnan(weights),
        f"Column {name!r} is blank",
        "Give the number. A 0 leaves the row out, which biases the results if the blanks are related to the outcome.",
    )
    table.refuse(weights < 0, f"Column {name!r} is negative", "Weights and counts must be 0 or more: correct them.")
    if whole:
        table.refuse(
            np.abs(weights - np.round(weights)) > 1e-9,
            f"Column {name!r} is not a whole number",
            "counts= says how many subjects a row stands for. For sampling weights, use weights=.",
        )
    return np.round(weights) if whole else weights


def read_identifiers(table: Table, name: str | None) -> Labels | None:
    """A column of subjects or clusters, none of which may be blank; None if there is no such column."""
    if name is None:
        return None
    labels = read_labels(table, name)
    table.refuse(labels.codes < 0, f"Column {name!r} is blank", "Give every row an identifier.")
    return labels


def representative_rows(table: Table, columns: Sequence[Column]) -> np.ndarray | None:
    """The rows from which to learn a transform of `columns`, so that each subject counts once; None for all rows.

    A row is repeated as often as its count. A subject whose values change has a row for each set of values, and the
    rows that `cc` drops are left out.
    """
    subjects = read_identifiers(table, table.units.subject)
    counts = read_weights(table, table.units.counts, whole=True)
    if subjects is None and counts is None and table.units.left_out is None:
        return None
    rows = np.arange(len(table))
    if subjects is not None:
        values = [subjects.codes, *(getattr(column, "codes", column) for column in columns)]
        rows = rows[~pd.DataFrame(dict(enumerate(values))).duplicated().to_numpy()]
    if table.units.left_out is not None:
        rows = rows[~np.isin(rows if table.positions is None else table.positions[rows], table.units.left_out)]
    if counts is None:
        return rows
    repeats = counts[rows] * min(1, _MOST_REPEATS / counts[rows].sum())
    return rows.repeat(np.maximum(1, repeats.round()).astype(int))


def check_subjects(
    table: Table,
    name: str,
    subject: Labels,
    follow_up: FollowUp,
    failed: np.ndarray,
    constants: dict[Any, np.ndarray],
) -> None:
    """Refuse a subject whose rows overlap, go on after a failure, or differ in any column of `constants`."""
    if len(subject.values) == len(table):
        return
    order = np.lexsort((follow_up.time, subject.codes))
    same = subject.codes[order[1:]] == subject.codes[order[:-1]]
    earlier, later = order[:-1][same], order[1:][same]

    def refuse(pairs: np.ndarray, fault: str, remedy: str) -> None:
        if pairs.any():
            rows = np.zeros(len(table), dtype=bool)
            rows[earlier[pairs]] = rows[later[pairs]] = True
            who = listing((subject.values[code] for code in np.unique(subject.codes[rows])), most=3)
            table.refuse(rows, f"Subject {who} of column {name!r} {fault}", remedy)

    if follow_up.entry is None:
        refuse(
            np.ones(len(later), dtype=bool),
            "has several rows, which overlap as they all start at time 0,",
            "Name the column of start times with entry=. If these are different people, use cluster= instead.",
        )
    else:
        refuse(
            (follow_up.entry[later] < follow_up.time[earlier]) | (follow_up.entry[later] == 0),
            "has intervals that overlap",
            "Each row must start no earlier than the one before it stops.",
        )
    refuse(failed[earlier], "is followed after a failure", "A failure ends follow-up: remove the later rows.")
    for column, values in constants.items():
        refuse(
            values[earlier] != values[later],
            f"has more than one value of {column!r}",
            "Counts and clusters belong to the subject: give all its rows the same.",
        )


@dataclass(frozen=True, eq=False)
class Grouping:
    """The combinations of some columns that occur: strata, or the groups of `by`."""

    names: Sequence[Any]
    categories: list[Categories]  # by column
    combinations: np.ndarray  # (groups, columns): the code in each column

    @cached_property
    def labels(self) -> tuple[Any, ...]:
        """Each group's label: its value in the one column, or its values in several joined by commas."""
        columns = zip(self.categories, self.combinations.T.tolist(), strict=True)
        parts = [[known.values[code] for code in codes] for known, codes in columns]
        return tuple(parts[0] if len(parts) == 1 else (", ".join(map(str, row)) for row in zip(*parts, strict=True)))

    def values(self, group: int) -> dict[Any, Any]:
        """What one group has in each column."""
        columns = zip(self.names, self.categories, self.combinations[group].tolist(), strict=True)
        return {name: known.values[code] for name, known, code in columns}

    def indices(self, codes: Sequence[Any]) -> np.ndarray:
        """The group that has each combination of the columns' codes, or -1."""
        return pd.MultiIndex.from_arrays(list(self.combinations.T)).get_indexer(pd.MultiIndex.from_arrays(codes))

    def find(self, label: Any) -> int:
        """The position of a group, named by its label or by a value for each column; -1 if there is none."""
        parts = list(label) if isinstance(label, tuple | list) else [label]
        if len(parts) == len(self.names):
            codes = [[known.find(part)] for known, part in zip(self.categories, parts, strict=True)]
            return int(self.indices(codes)[0])
        for normal in (str, key_of):
            matches = [index for index, candidate in enumerate(self.labels) if normal(candidate) == normal(label)]
            if len(matches) == 1:
                return matches[0]
        return -1


def read_grouper(table: Table, name: Any) -> Labels:
    """A column of strata or groups: sorted, or in its own order if it is an ordered categorical."""
    labels = read_labels(table, name)
    declared = labels.categories.declared
    return labels.in_declared_order() if declared is not None and declared.ordered else labels


def combine(
    table: Table, names: Sequence[Any], columns: Sequence[Labels], limit: int, what: str
) -> tuple[np.ndarray | None, Grouping]:
    """Each row's dense code for its combination of `columns`, or None if there are no columns; and their `Grouping`."""
    codes = None
    combinations = np.zeros((0, 0), dtype=np.int64)
    for name, column in zip(names, columns, strict=True):
        check_categories(table, name, column, limit=limit)
        size = len(column.values)
        if codes is None:
            codes, combinations = column.codes, np.arange(size)[:, None]
        else:
            pairs, codes = np.unique(codes.astype(np.int64) * size + column.codes, return_inverse=True)
            combinations = np.column_stack([combinations[pairs // size], pairs % size])
        check_distinct(", ".join(map(str, names)), len(combinations), limit, what, rows=len(table))
    grouping = Grouping(names, [column.categories for column in columns], combinations)
    return None if codes is None else codes.astype(np.int32), grouping
