"""A copy of the user's table with its blanks filled in, and with every other cell as it was."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from crjax.files.provenance import COMPLETION, Completion, Sampling, source_of
from crjax.tables.blanks.columns import Modelled
from crjax.tables.columns import as_decimals
from crjax.tables.table import Table


def editable(frame: pd.DataFrame, labelled: Sequence[Any]) -> pd.DataFrame:
    """A shallow copy. Labels that its file spells apart in those columns, such as 1.1 and 1.10, become text.

    Once other cells have changed, the rows could no longer be traced to the file.
    """
    copy, table, source = frame.copy(deep=False), Table(frame), source_of(frame)
    for name in labelled:
        if source is not None and table.locate(name) in source.spellings:
            copy[frame.columns[table.locate(name)]] = table.written(name).array
    return copy


def positions_of(rows: Table) -> np.ndarray:
    """The places of some rows in their whole table."""
    return np.arange(len(rows.frame)) if rows.positions is None else rows.positions


def copied_within(column: pd.Series, places: np.ndarray, sources: np.ndarray) -> Any:
    """The column's values with those at `places` taken from other cells, and so in their type and spelling."""
    taken = np.arange(len(column))
    taken[places] = sources
    return column.array.take(taken)


def _with_numbers(column: pd.Series, places: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    stored: Any = getattr(column.dtype, "numpy_dtype", column.dtype)
    if stored.kind in "biuf":
        values = as_decimals(column.to_numpy(stored if stored.kind == "f" else np.float64, na_value=np.nan)).copy()
    else:
        values = column.to_numpy(object).copy()
    values[places] = numbers
    return values


def completed(
    rows: Table, columns: Sequence[Modelled], values: Sequence[np.ndarray], sampling: Sampling | None = None
) -> pd.DataFrame:
    """The table of those `rows`, with `values` for the blank ones of each column. It remembers which those were."""
    frame, positions, blanks = rows.frame.copy(deep=False), positions_of(rows), {}
    for column, own in zip(columns, values, strict=True):
        places, cells = positions[column.blank], frame[column.name]
        if column.examples is None:
            frame[column.name] = _with_numbers(cells, places, column.numbers(own))
        else:
            frame[column.name] = copied_within(cells, places, positions[column.examples[own.astype(int)]])
        blanks[column.name] = np.isin(np.arange(len(frame)), places)
    categorical, of_failures = (
        {x.name for x in columns if x.categorical},
        {x.name for x in columns if x.role == "working"},
    )
    frame.attrs = frame.attrs | {COMPLETION: Completion.of(frame, blanks, sampling, categorical, of_failures)}
    return frame


def one_row_for_each(rows: Table, chosen: np.ndarray, counts: np.ndarray, names: tuple[Any, Any]) -> pd.DataFrame:
    """The table in which the `chosen` rows are repeated as often as their `counts`, each with a count of 1.

    `names` are the columns of counts and of subjects. The copies of a subject become "7", "7 (2)", "7 (3)" and so on.
    """
    copies = np.ones(len(rows.frame), int)
    copies[positions_of(rows)[chosen]] = counts[chosen]
    source = np.repeat(np.arange(len(copies)), copies)
    frame, number = rows.frame.iloc[source].copy(), np.arange(len(source)) - (np.cumsum(copies) - copies)[source] + 1
    of_counts, of_subjects = (None if name is None else frame.columns[rows.locate(name)] for name in names)
    cells = frame[of_counts] if frame[of_counts].dtype.kind in "iuf" else frame[of_counts].astype(object)
    frame[of_counts] = cells.where(copies[source] == 1, 1).array
    if of_subjects is not None:
        labels = frame[of_subjects].to_numpy(object).copy()
        labels[number > 1] = [f"{label} ({n})" for label, n in zip(labels[number > 1], number[number > 1], strict=True)]
        frame[of_subjects] = labels
    return frame
