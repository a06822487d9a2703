"""Reading one column as numbers or as labels, whatever its dtype. Python code runs on distinct values only."""

import re
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from crjax.core.errors import DataError
from crjax.tables.cells import BLANKS, COLLECTIONS, Label, key_of, listing, look_alikes, order_of, text_of, value_of
from crjax.tables.limits import MAX_CATEGORIES, MAX_LABELS, check_distinct
from crjax.tables.table import Table

_MISWRITTEN = re.compile(r"[-+(]?[$€£]? ?[-+]?\d[\d.,' ]*[%$€£)]?")
_POWERS = np.array([float(10**power) for power in range(23)])
_BOUND = re.compile(r"[<>≤≥~]=? ?-?[\d.,]+")


class Labels(NamedTuple):
    """A column as `codes` into its distinct `values`. A blank has the code -1."""

    codes: np.ndarray
    values: Sequence[Any]

    def where(self, mask: np.ndarray) -> "Labels":
        """The chosen rows, without the values that none of them has."""
        codes = self.codes if mask.all() else self.codes[mask]
        used = np.flatnonzero(np.bincount(codes + 1, minlength=len(self.values) + 1)[1:])
        if len(used) == len(self.values):
            return Labels(codes, self.values)
        renumber = np.full(len(self.values) + 1, -1, dtype=np.int32)
        renumber[used] = np.arange(len(used))
        return Labels(renumber[codes], [self.values[code] for code in used.tolist()])


def is_blank(column: np.ndarray | Labels) -> np.ndarray:
    return column.codes < 0 if isinstance(column, Labels) else np.isnan(column)


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, Any]:
    """Codes (-1 where missing) and the distinct cells as they are stored."""
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError):  # sets and lists cannot be hashed
        cells = [text_of(cell) if isinstance(cell, (*COLLECTIONS, dict)) else cell for cell in column]
        return pd.factorize(pd.Series(cells, dtype=object))


def read_labels(
    table: Table, name: Any, *, limit: int | None = None, never_blank: Container[Label] = (), own_order: bool = False
) -> Labels:
    """A column as labels, sorted unless `own_order` keeps that of a categorical dtype."""
    column = table.column(name)
    codes, cells = distinct_cells(column)
    if limit is not None:
        check_distinct(name, len(cells), limit, "labels")
    renumber = np.full(len(cells) + 1, -1, dtype=np.int32)
    if _is_numeric(column) and len(cells) > MAX_LABELS:  # identifiers, which need no spelling
        order = np.argsort(cells.to_numpy())
        renumber[order] = np.arange(len(cells))
        return Labels(renumber[codes], cells[order].tolist())

    values = [value_of(cell) for cell in (cells.to_numpy() if _is_numeric(column) else cells.tolist())]
    keys = [value.casefold() if isinstance(value, str) else value for value in values]
    spellings: dict[Label, dict[Label, int]] = {}
    for key, value, rows in zip(keys, values, np.bincount(codes + 1)[1:].tolist(), strict=True):
        if key not in BLANKS or key in never_blank:
            seen = spellings.setdefault(key, {})
            seen[value] = seen.get(value, 0) + rows
    if own_order and isinstance(column.dtype, pd.CategoricalDtype):
        ordered = [
            key for key in dict.fromkeys(map(key_of, column.cat.categories.to_numpy(object))) if key in spellings
        ]
        ordered += sorted(spellings.keys() - set(ordered), key=order_of)
    else:
        ordered = sorted(spellings, key=order_of)
    places = {key: place for place, key in enumerate(ordered)}
    renumber[:-1] = [places.get(key, -1) for key in keys]
    return Labels(renumber[codes], [_usual(spellings[key]) for key in ordered])


def _usual(spellings: dict[Label, int]) -> Label:
    return min(spellings, key=lambda value: (-spellings[value], str(value)))


def as_decimals(numbers: np.ndarray) -> np.ndarray:
    """float64, with a narrower float read as its shortest decimal, so that a stored 0.3 is everyone else's 0.3."""
    if numbers.dtype.kind != "f" or numbers.dtype.itemsize >= 8:
        return numbers.astype(np.float64, copy=False)
    wide, sure = numbers.astype(np.float64), np.finfo(numbers.dtype).precision
    left = np.flatnonzero((np.abs(wide) > 1e-13) & (np.abs(wide) < 1e22))  # where powers of ten are exact
    for digits in range(sure, sure + 4):
        places = digits - 1 - np.floor(np.log10(np.abs(wide[left]))).astype(int)
        up, down = _POWERS[np.maximum(places, 0)], _POWERS[np.maximum(-places, 0)]
        decimals = np.rint(wide[left] * up / down) * down / up
        same = decimals.astype(numbers.dtype) == numbers[left]
        wide[left[same]], left = decimals[same], left[~same]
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
    codes, values = read_labels(table, name)
    by_label = {key_of(label): code for code, label in labelled.items()}
    if by_label:
        values = [by_label.get(key_of(value), value) for value in values]
    stray = np.array([isinstance(value, str) for value in values] + [False])
    words = listing((value for value in values if isinstance(value, str)), most=4)
    table.refuse(stray[codes], f"Column {name!r} should hold numbers, but has {words}", remedy)
    return np.array([*values, np.nan], dtype=np.float64)[codes]


def read_variable(table: Table, name: Any, *, categorical: bool = False) -> np.ndarray | Labels:
    """A covariate: numbers or categories, as its cells say, unless it is declared `categorical`."""
    column = table.column(name)
    if categorical or isinstance(column.dtype, pd.CategoricalDtype):
        return read_labels(table, name, limit=MAX_LABELS, own_order=True)
    if column.dtype.kind in "mM" or types.infer_dtype(column) in ("date", "datetime", "timedelta"):
        raise DataError(f"Column {name!r} holds dates or durations. Turn it into a number, such as years since 2000.")
    if not _is_numeric(column) and not _means_numbers(column):
        return read_labels(table, name, limit=MAX_LABELS)
    remedy = (
        "Correct those cells or make them blank (for decimal commas, read the file with decimal=','). "
        f"If the values really are categories, write C({name}) in the formula."
    )
    return read_numbers(table, name, remedy=remedy)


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
    return 2 * len(words) <= len(filled) or 2 * sum(n for _, n in words) <= sum(n for _, n in filled)


def check_categories(table: Table, name: Any, labels: Labels, *, limit: int = MAX_CATEGORIES) -> None:
    """Refuse too many categories, and warn of any that look like misspellings of each other."""
    check_distinct(name, len(labels.values), limit, "categories", rows=len(labels.codes))
    for group in look_alikes(labels.values):
        table.notes.append(
            f"Column {name!r} has the categories {listing(group)}, which look alike. If they are one, spell them alike."
        )


def match_labels(table: Table, name: Any, known: Sequence[Any], aliases: dict[Any, str]) -> Labels:
    """A column of new data, coded by the `known` values of the fitted one. `aliases` are that one's value labels."""
    codes, values = read_labels(table, name)
    places = {key_of(value): place for place, value in enumerate(known)}
    for code, label in aliases.items():
        if key_of(label) in places:
            places.setdefault(key_of(code), places[key_of(label)])
    found = np.array([places.get(key_of(value), -1) for value in values] + [-1], dtype=np.int32)[codes]
    table.refuse(codes < 0, f"Column {name!r} is blank", "Give it a value.")
    unseen = listing(value for value in values if key_of(value) not in places)
    table.refuse(
        found < 0, f"Column {name!r} has {unseen}, which the fit never saw,", f"Use one of: {listing(known, most=20)}."
    )
    return Labels(found, known)
