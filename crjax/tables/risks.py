"""Any model's predicted risks, matched to the rows of a table."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.errors import DataError, warn
from crjax.files.cells import listing, text_of
from crjax.tables.clock import TIE_TOLERANCE
from crjax.tables.columns import read_numbers
from crjax.tables.prepared import Prepared
from crjax.tables.table import Table, as_frame

_COLUMNS = ("row", "cause", "time", "estimate")


class Risks(NamedTuple):
    """Some models' predictions for a table's prepared rows."""

    times: np.ndarray
    causes: list[int]  # the indices of the causes that are scored
    by_model: dict[str, np.ndarray]  # each (rows, times, causes)


def read_risks(data: Prepared, risks: Any, times: Any, causes: Any, needed: np.ndarray) -> Risks:
    """The `risks` that `crjax.score` was given, as checked arrays. Only the `needed` rows must have any.

    They may be an array, a table in the form of `predict`, or a dict of either by model. By default, the times and the
    causes are those of the first such table.
    """
    named = risks if isinstance(risks, Mapping) and not set(_COLUMNS) <= risks.keys() else {None: risks}
    if not named:
        raise DataError("risks is an empty dict. Give each model's predictions under its name.")
    titles = {name: "risks" if name is None else f"the risks of {name!r}" for name in named}
    tables = {
        name: Table(as_frame(model_risks), title=titles[name])
        for name, model_risks in named.items()
        if isinstance(model_risks, Mapping) or hasattr(model_risks, "columns")
    }
    for table in tables.values():
        if lacking := [name for name in _COLUMNS if not table.has(name)]:
            raise DataError(
                f"There is no column {listing(lacking)} in {table.title}. A table of risks is in the form of predict, "
                f"with {listing(_COLUMNS)}. For a column for each time or cause, give an array instead."
            )
        blank = np.isnan(_times_of(table)) | table.column("cause").isna().to_numpy()
        table.refuse(blank, "The time or the cause is blank", "Say what each risk is for.")
    first = next(iter(tables.values()), None)
    if times is None and first is None:
        raise DataError("Give the times that the risks are for.")
    times = data.read_times(pd.unique(_times_of(first)) if first is not None and times is None else times, "times")
    if causes is None and first is not None:
        causes = sorted(pd.unique(first.column("cause")), key=partial(_cause_index, data))
    chosen = data.cause_indices(causes)
    by_model = {}
    for name, model_risks in named.items():
        if name in tables:
            values = _from_table(data, tables[name], times, chosen, needed)
        else:
            values = _from_array(data, model_risks, len(times), chosen, titles[name])
        _check_risks(data, values, needed, titles[name])
        if (values[:, times.argmax()] < values[:, times.argmin()])[needed].mean() > 0.5:
            warn(f"Most of {titles[name]} fall over time, which incidences cannot. Are they survivals?")
        by_model["model" if name is None else text_of(name)] = values
    if len(by_model) < len(named):
        raise DataError(f"Two models have the same name, among {listing(named)}. Rename one.")
    return Risks(times, chosen, by_model)


def _cause_index(data: Prepared, label: Any) -> int:
    try:
        return data.cause_index(label)
    except DataError as error:
        raise DataError(
            f"{error} The table of risks names that cause. If it is a cause that nobody in the data had, list all the "
            "causes in Outcome(causes=)."
        ) from None


def _check_risks(data: Prepared, values: np.ndarray, needed: np.ndarray, title: str) -> None:
    """Refuse what is not a probability."""
    if values.size and values.min() >= 0 and values.max() <= 1:
        return
    if (blank := needed & np.isnan(values).any(axis=(1, 2))).any():
        raise DataError(
            f"Some of {title} are missing or NaN, for {data.describe_rows(blank)} of the table. Every subject needs "
            "one for each time and cause, as leaving some out would bias the scores."
        )
    if (outside := needed & ((values < 0) | (values > 1)).any(axis=(1, 2))).any():
        raise DataError(
            f"Some of {title} lie outside [0, 1], for {data.describe_rows(outside)} of the table. They must be "
            "cumulative incidences: not percentages, hazards or linear predictors."
        )


def _from_array(data: Prepared, given: Any, n_times: int, causes: list[int], title: str) -> np.ndarray:
    """The risks (rows, times, causes) from an array, in which an axis of length 1 may be left out.

    The last axis may hold all the causes, or the chosen ones alone.
    """
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise DataError(f"Expected numbers, or a table in the form of predict, for {title}.") from None
    rows = data._rows
    if isinstance(given, pd.Series) and not given.index.equals(rows.frame.index):
        raise DataError(f"The index of {title} is not that of the table. Give them in its order, with its index.")
    for n_causes, columns in ((len(causes), slice(None)), (len(data.causes), causes)):
        shape = len(rows.frame), n_times, n_causes
        if values.shape in (shape, shape[:1] + tuple(size for size in shape[1:] if size > 1)) or (
            values.ndim == 2 and shape[1:] == (1, 1) and values.shape == shape[:2]
        ):
            values = values.reshape(shape)[:, :, columns]
            return values if rows.positions is None else values[rows.positions]
    raise DataError(
        f"The shape of {title} is {values.shape}, but must be {(len(rows.frame), n_times, len(causes))}: the table's "
        f"rows in its order, the times, and the causes {listing(data.causes[j] for j in causes)}. To score some causes "
        "alone, name them in causes."
    )


def _times_of(table: Table) -> np.ndarray:
    """The time that each line's risk is for, counted from its subject's entry."""
    return read_numbers(table, "ahead" if table.has("ahead") else "time")


def _from_table(data: Prepared, table: Table, times: np.ndarray, causes: list[int], needed: np.ndarray) -> np.ndarray:
    """The risks (rows, times, causes) from a table in the form of `predict`, with NaN where it has no line."""
    rows = _rows_of(data, table)
    kept = np.arange(len(data.time)) if data._rows.positions is None else data._rows.positions
    codes, labels = pd.factorize(table.column("cause"), use_na_sentinel=False)
    cause = np.array([_cause_index(data, label) for label in labels], int)[codes]
    codes, table_times = pd.factorize(_times_of(table), use_na_sentinel=False)
    nearest = np.abs(table_times - times[:, None]).argmin(axis=1) if len(table_times) else []
    if absent := [t for t in times.tolist() if not (np.abs(table_times - t) <= 1e3 * TIE_TOLERANCE * t).any()]:
        raise DataError(
            f"There is no time {listing(absent)} in {table.title}, whose times are {listing(table_times.tolist())}."
        )
    shape = len(data._rows.frame), len(table_times), len(data.causes)
    flat_index = np.ravel_multi_index((rows, codes, cause), shape)
    values = np.full(shape, np.nan)
    repeats = np.bincount(flat_index)
    if repeats.max(initial=0) > 1:
        table.refuse(repeats[flat_index] > 1, "The same row, cause and time come twice", "Keep one line for each.")
    values.ravel()[flat_index] = read_numbers(table, "estimate")
    if data.entry is not None or table.has("ahead"):
        entry = np.full(shape[0], np.nan)
        entry[kept[needed]] = 0 if data.entry is None else data.entry[needed]
        time = read_numbers(table, "time")
        table.refuse(
            np.abs(time - table_times[codes] - entry[rows]) > 1e3 * TIE_TOLERANCE * time,
            "A risk is not counted from its subject's entry",
            "Scores start each subject's clock there. Predict with given= the column of entries, and with ahead=.",
        )
    return (values if len(kept) == shape[0] else values[kept]).take(nearest, axis=1).take(causes, axis=2)


def _rows_of(data: Prepared, table: Table) -> np.ndarray:
    """Each line's position in the scored table, from the labels of its index."""
    index, labels = data._rows.frame.index, table.column("row")
    if not index.is_unique:
        lines_per_row, remainder = divmod(len(table), len(index))
        if remainder or not pd.Index(labels).equals(index.repeat(lines_per_row)):
            raise DataError(
                f"The table's index repeats labels, so {table.title} cannot be matched to it. Reset it first."
            )
        return np.arange(len(index)).repeat(lines_per_row)
    rows = index.get_indexer(pd.Index(labels))
    table.refuse(
        rows < 0, "Column 'row' has a label that the table's index lacks", "Predict for the table that is scored."
    )
    return rows
