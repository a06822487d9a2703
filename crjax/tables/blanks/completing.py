"""A copy of the user's table with its blanks filled in, and with every other cell as it was."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from crjax.files.provenance import COMPLETION, Completion, Sampling, source_of
from crjax.tables.blanks.columns import ModelledColumn
from crjax.tables.columns import as_decimals
from crjax.tables.table import Table


def editable(frame: pd.DataFrame, labelled: Sequence[Any]) -> pd.DataFrame:
    """A shallow copy, in which those `labelled` columns that have twin spellings, such as 1.1 and 1.10, are text.

    The spellings must be put back first: once other cells have changed, the rows cannot be traced to the file.
    """
    copy = frame.copy(deep=False)
    table = Table(frame)
    source = source_of(frame)
    for name in labelled:
        if source is not None and table.locate(name) in source.spellings:
            copy[frame.columns[table.locate(name)]] = table.written(name).array
    return copy


def positions_of(rows: Table) -> np.ndarray:
    """The positions of some rows in their whole table."""
    return np.arange(len(rows.frame)) if rows.positions is None else rows.positions


def copied_within(column: pd.Series, targets: np.ndarray, sources: np.ndarray) -> Any:
    """The column's values, with the cells at `sources` copied to `targets`, so that type and spelling are kept."""
    taken = np.arange(len(column))
    taken[targets] = sources
    return column.array.take(taken)


def _with_numbers(column: pd.Series, targets: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The column's values, with `numbers` at the positions `targets`."""
    stored: Any = getattr(column.dtype, "numpy_dtype", column.dtype)
    if stored.kind in "biuf":
        values = as_decimals(column.to_numpy(stored if stored.kind == "f" else np.float64, na_value=np.nan)).copy()
    else:
        values = column.to_numpy(object).copy()
    values[targets] = numbers
    return values


def completed(
    rows: Table, columns: Sequence[ModelledColumn], values: Sequence[np.ndarray], sampling: Sampling | None = None
) -> pd.DataFrame:
    """The whole table of the `rows`, with each column's `values` in its blanks, and a record of the cells filled."""
    frame = rows.frame.copy(deep=False)
    positions = positions_of(rows)
    blanks = {}
    for column, imputed in zip(columns, values, strict=True):
        targets = positions[column.blank]
        cells = frame[column.name]
        if column.examples is None:
            frame[column.name] = _with_numbers(cells, targets, column.numbers(imputed))
        else:
            frame[column.name] = copied_within(cells, targets, positions[column.examples[imputed.astype(int)]])
        blanks[column.name] = np.isin(np.arange(len(frame)), targets)
    categorical = {column.name for column in columns if column.categorical}
    of_failures = {column.name for column in columns if column.role == "working"}
    frame.attrs = frame.attrs | {COMPLETION: Completion.of(frame, blanks, sampling, categorical, of_failures)}
    return frame


def one_row_for_each(rows: Table, chosen: np.ndarray, counts: np.ndarray, names: tuple[Any, Any]) -> pd.DataFrame:
    """The table in which the `chosen` rows are repeated as often as their `counts`, each with a count of 1.

    `names` are the columns of counts and of subjects. The copies of a subject become "7", "7 (2)", "7 (3)" and so on.
    """
    copies = np.ones(len(rows.frame), int)
    copies[positions_of(rows)[chosen]] = counts[chosen]
    source = np.repeat(np.arange(len(copies)), copies)
    frame = rows.frame.iloc[source].copy()
    number = np.arange(len(source)) - (np.cumsum(copies) - copies)[source] + 1  # of each copy, from 1
    count_column, subject_column = (None if name is None else frame.columns[rows.locate(name)] for name in names)
    cells = frame[count_column] if frame[count_column].dtype.kind in "iuf" else frame[count_column].astype(object)
    frame[count_column] = cells.where(copies[source] == 1, 1).array
    if subject_column is not None:
        labels = frame[subject_column].to_numpy(object).copy()
        labels[number > 1] = [f"{label} ({n})" for label, n in zip(labels[number > 1], number[number > 1], strict=True)]
        frame[subject_column] = labels
    return frame
