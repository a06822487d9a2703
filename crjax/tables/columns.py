"""Reading one column as numbers, or as whatever a covariate's cells say that it is."""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from crjax.core.errors import DataError
from crjax.files.cells import BLANKS, Label, key_of, listing, value_of
from crjax.tables.labels import Labels, distinct_cells, read_labels
from crjax.tables.limits import MAX_LABELS
from crjax.tables.table import Table

Column = np.ndarray | Labels  # a variable: numbers with NaN for blanks, or labels

# A number with a currency, a per cent sign, brackets or separators, which is meant as a number all the same.
_MISWRITTEN = re.compile(r"[-+(]?[$€£]? ?[-+]?\d[\d.,' ]*[%$€£)]?")
_POWERS = np.array([float(10**power) for power in range(23)])  # the powers of ten that a float64 holds exactly
_BOUND = re.compile(r"[<>≤≥~]=? ?-?[\d.,]+")  # a bound on a measurement, such as <5


def is_blank(column: Column) -> np.ndarray:
    return column.codes < 0 if isinstance(column, Labels) else np.isnan(column)


def take_rows(column: Column, rows: Any) -> Column:
    """The column at these rows. Labels keep all their categories."""
    return column._replace(codes=column.codes[rows]) if isinstance(column, Labels) else column[rows]


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def read_values(table: Table, name: Any, *, as_codes: bool = False) -> tuple[np.ndarray, list[Label]]:
    """Each row's code (-1 where blank), and the plain values of the distinct cells.

    With `as_codes`, a cell that is a file's value label gives the number that the file stored for it.
    """
    codes, cells = distinct_cells(table.column(name))
    labelled = table.value_labels(name) if as_codes else {}
    exact, near = ({normal(label): code for code, label in labelled.items()} for normal in (str, key_of))
    values = [exact.get(cell, near.get(key_of(cell), value_of(cell))) if labelled else value_of(cell) for cell in cells]
    filled = np.array([not isinstance(value, str) or value.casefold() not in BLANKS for value in values] + [False])
    renumber = np.where(filled, np.cumsum(filled) - 1, -1)
    return renumber[codes], [value for value, kept in zip(values, filled.tolist(), strict=False) if kept]


def as_decimals(numbers: np.ndarray) -> np.ndarray:
    """float64, with a narrower float read as its shortest decimal, so that a stored 0.3 is everyone else's 0.3."""
    if numbers.dtype.kind != "f" or numbers.dtype.itemsize >= 8:
        return numbers.astype(np.float64, copy=False)
    wide = numbers.astype(np.float64)
    fewest_digits = np.finfo(numbers.dtype).precision
    pending = np.flatnonzero((np.abs(wide) > 1e-13) & (np.abs(wide) < 1e22))  # where powers of ten are exact
    for digits in range(fewest_digits, fewest_digits + 4):
        decimal_places = digits - 1 - np.floor(np.log10(np.abs(wide[pending]))).astype(int)
        up, down = _POWERS[np.maximum(decimal_places, 0)], _POWERS[np.maximum(-decimal_places, 0)]
        decimals = np.rint(wide[pending] * up / down) * down / up
        same = decimals.astype(numbers.dtype) == numbers[pending]
        wide[pending[same]] = decimals[same]
        pending = pending[~same]
    return wide


def read_numbers(table: Table, name: Any, *, remedy: str = "Correct those cells.") -> np.ndarray:
    """A column as float64, with NaN for blanks. It may share memory with the table."""
    column = table.column(name)
    labelled = table.value_labels(name)
    if _is_numeric(column):
        stored = getattr(column.dtype, "numpy_dtype", None)  # of a nullable or Arrow column
        if stored is None:
            numbers = as_decimals(column.to_numpy())
        else:
            numbers = as_decimals(column.to_numpy(stored if stored.kind == "f" else np.float64, na_value=np.nan))
        table.refuse(np.isinf(numbers), f"Column {name!r} is infinite", "Correct those cells.")
        if marked := [f"{code} = {label}" for code, label in labelled.items() if (numbers == code).any()]:
            table.notes.append(
                f"Column {name!r} is read as numbers, but some of them are labelled codes: {listing(marked)}. "
                "If they stand for missing values, make them blank."
            )
        return numbers
    codes, values = read_values(table, name, as_codes=True)
    stray = np.array([isinstance(value, str) for value in values] + [False])
    words = listing(sorted({value for value in values if isinstance(value, str)}), most=4)
    table.refuse(stray[codes], f"Column {name!r} should hold numbers, but has {words}", remedy)
    return np.array([*values, np.nan], dtype=np.float64)[codes]


def finite_numbers(given: Any, refusal: str) -> np.ndarray:
    """An argument as one or more finite numbers. `refusal` starts the message if it is not."""
    values = pd.to_numeric(pd.Series(np.ravel(given)), errors="coerce").to_numpy(float)
    if not values.size or not np.isfinite(values).all():
        raise DataError(f"{refusal}, not {given!r}.")
    return values


def read_variable(table: Table, name: Any, *, categorical: bool = False) -> Column:
    """A covariate: numbers or categories, as its cells say, unless it is declared `categorical`."""
    column = table.column(name)
    if categorical or isinstance(column.dtype, pd.CategoricalDtype):
        return read_labels(table, name, limit=MAX_LABELS).in_declared_order()
    if column.dtype.kind in "mM" or types.infer_dtype(column) in ("date", "datetime", "timedelta"):
        raise DataError(f"Column {name!r} holds dates or durations. Turn it into a number, such as years since 2000.")
    if not _is_numeric(column) and not _means_numbers(column):
        return read_labels(table, name, limit=MAX_LABELS)
    remedy = (
        "Correct those cells (for decimal commas, read the file with decimal=','). A blank drops its row, so give a "
        "bound such as '<5' a number, and make blank only what is missing. "
        f"If the values really are categories, write C({name}) in the formula."
    )
    return read_numbers(table, name, remedy=remedy)


def read_variable_on(table: Table, chosen: np.ndarray, name: Any, *, categorical: bool = False) -> Column:
    """A covariate, read from the `chosen` rows alone. It is blank on the other rows, whatever they hold."""
    part = read_variable(table.where(chosen), name, categorical=categorical)
    values = np.full(len(table), -1 if isinstance(part, Labels) else np.nan)
    values[chosen] = part.codes if isinstance(part, Labels) else part
    return part._replace(codes=values) if isinstance(part, Labels) else values


def _means_numbers(column: pd.Series) -> bool:
    """Whether a text column is one of numbers, perhaps with stray words, rather than one of categories."""
    codes, cells = distinct_cells(column)
    rows = np.bincount(codes + 1)[1:]
    counted = zip(map(key_of, cells[:MAX_LABELS]), rows[:MAX_LABELS].tolist(), strict=True)
    filled = [(key, count) for key, count in counted if key not in BLANKS]
    words = [(key, count) for key, count in filled if isinstance(key, str) and not _MISWRITTEN.fullmatch(key)]
    if len(words) == len(filled):
        return not filled
    words = [(key, count) for key, count in words if not _BOUND.fullmatch(key)]
    # The column is one of numbers if words are at most half of its distinct values, or at most half of its rows.
    return 2 * len(words) <= len(filled) or 2 * sum(n for _, n in words) <= sum(n for _, n in filled)
