"""Reading one column as labels, and finding those labels again. Python code runs on distinct values only."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.files.cells import (
    BLANKS,
    COLLECTIONS,
    Label,
    clean,
    key_of,
    listing,
    look_alikes,
    order_of,
    text_of,
    value_of,
)
from crjax.tables.limits import MAX_CATEGORIES, MAX_LABELS, check_distinct
from crjax.tables.table import Table


def spelling(label: Any) -> str:
    """A label just as it is written. A set is "a|b"."""
    if isinstance(label, COLLECTIONS):
        return "|".join(sorted(map(spelling, np.ravel(label) if isinstance(label, np.ndarray) else label)))
    return label if isinstance(label, str) else text_of(label)


def twins(labels: Iterable[Any]) -> dict[Label, set[str]]:
    """The groups of spellings, among these labels, that plain text would merge, by the key that each group shares."""
    groups: dict[Label, set[str]] = {}
    for label in labels:
        groups.setdefault(key_of(label), set()).add(spelling(label))
    return {key: group for key, group in groups.items() if len(group) > 1}


@dataclass(frozen=True, eq=False)
class Keys:
    """A function that gives two labels of one column the same key exactly when they are one label.

    The key is that of `key_of`, except that each spelling which is kept `apart` is its own key.
    """

    apart: dict[Label, set[str]]  # by the key that they would share, the spellings that are different labels

    def declaring(self, labels: Iterable[Any]) -> "Keys":
        """These keys, with all the `labels` kept apart, as a list of causes or a categorical dtype declares them."""
        return self._with(twins(labels).items())

    def writing(self, cells: Iterable[Any]) -> "Keys":
        """These keys, with each spelling of a fraction among the `cells` kept apart: "1.1" and "1.10" are two codes."""
        marked = ((key_of(cell), cell) for cell in cells if isinstance(cell, str) and ("." in cell or "-" in cell))
        return self._with((key, {clean(cell)}) for key, cell in marked if isinstance(key, float))

    def _with(self, groups: Iterable[tuple[Label, set[str]]]) -> "Keys":
        apart = dict(self.apart)
        for key, group in groups:
            apart[key] = apart.get(key, set()) | group
        return Keys(apart)

    def __call__(self, label: Any) -> Label:
        key = key_of(label)
        if (rivals := self.apart.get(key)) is None:
            return key
        # A number stands for the text that has its value, if only one text does.
        if isinstance(key, float) and not isinstance(label, str):
            return min(rivals) if len(rivals) == 1 else key
        return spelling(label) if spelling(label) in rivals else clean(spelling(label))


@dataclass(frozen=True, eq=False)
class Categories:
    """The distinct labels of a column.

    Attributes:
        values: the labels as results show them.
        cells: the labels as the column holds them.
        keys: what says whether two spellings are one label.
        declared: the column's categorical dtype, if it has one.
        value_labels: the {code: label} that a file gave the column.
    """

    values: Sequence[Any]
    cells: Sequence[Any]
    keys: Keys
    declared: pd.CategoricalDtype | None
    value_labels: dict[Any, str]

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def _positions(self) -> dict[Label, int]:
        indices = {self.keys(cell): index for index, cell in enumerate(self.cells)}
        for code, label in self.value_labels.items():
            if self.keys(label) in indices:
                indices.setdefault(self.keys(code), indices[self.keys(label)])
        return indices

    def find(self, label: Any) -> int:
        """The position of a label, given as itself or as the code of a value label; -1 if there is none."""
        return self._positions.get(self.keys(label), -1)


class Labels(NamedTuple):
    """A column as `codes` into its `categories`. A blank has the code -1."""

    codes: np.ndarray
    categories: Categories

    @property
    def values(self) -> Sequence[Any]:
        return self.categories.values

    def where(self, mask: np.ndarray) -> "Labels":
        """The chosen rows, without the categories that none of them has."""
        codes = self.codes if mask.all() else self.codes[mask]
        known = self.categories
        used = np.flatnonzero(np.bincount(codes + 1, minlength=len(known) + 1)[1:]).tolist()
        return Labels(codes, known) if len(used) == len(known) else Labels(codes, known)._only(used)

    def in_declared_order(self) -> "Labels":
        """The same labels, in the order of their categorical dtype if they have one."""
        known = self.categories
        if known.declared is None:
            return self
        indices = {known.keys(cell): index for index, cell in enumerate(known.cells)}
        declared_keys = map(known.keys, _listed(known.declared.categories))
        return self._only([indices[key] for key in declared_keys if key in indices])

    def _only(self, indices: list[int]) -> "Labels":
        """The same rows with only the categories at these indices, in this order."""
        known = self.categories
        renumber = np.full(len(self.categories) + 1, -1, dtype=np.int32)
        renumber[indices] = np.arange(len(indices))
        values, cells = ([labels[index] for index in indices] for labels in (known.values, known.cells))
        return Labels(renumber[self.codes], replace(known, values=values, cells=cells))


def _listed(cells: Any) -> list[Any]:
    """The cells as Python values, except that a float32 stays one, since widening would change its decimals."""
    narrow = np.asarray(cells[:1]).dtype == np.float32
    return list(np.asarray(cells)) if narrow else cells.tolist()


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes (-1 where missing) and the distinct cells as they are stored."""
    try:
        codes, cells = pd.factorize(column)
    except (TypeError, NotImplementedError):  # sets and lists cannot be hashed
        texts = [spelling(cell) if isinstance(cell, (*COLLECTIONS, dict)) else cell for cell in column]
        codes, cells = pd.factorize(pd.Series(texts, dtype=object))
    return codes, _listed(cells)


def read_labels(
    table: Table, name: Any, *, limit: int | None = None, named: Iterable[Any] = (), listed: Iterable[Any] = ()
) -> Labels:
    """A column as labels, sorted. Those that the user has `named` are never blank, and those `listed` never merged."""
    column = table.written(name)
    declared = column.dtype if isinstance(column.dtype, pd.CategoricalDtype) else None
    codes, cells = distinct_cells(column)
    if limit is not None:
        check_distinct(name, len(cells), limit, "labels")
    renumber = np.full(len(cells) + 1, -1, dtype=np.int32)
    if column.dtype.kind in "iuf" and len(cells) > MAX_LABELS:  # identifiers, which need no spelling
        order = np.argsort(cells)
        renumber[order] = np.arange(len(cells))
        cells = sorted(cells)
        return Labels(renumber[codes], Categories(cells, cells, Keys({}), None, table.value_labels(name)))

    keys = Keys({}).declaring(listed).declaring(() if declared is None else _listed(declared.categories)).writing(cells)
    blanks = (BLANKS if declared is None else {""}) - ({key_of(label) for label in named} - {""})
    groups: dict[Label, list[int]] = {}
    for index, cell in enumerate(cells):
        key = keys(cell)
        if (key_of(key) if keys.apart else key) not in blanks:
            groups.setdefault(key, []).append(index)
    ordered = sorted(groups, key=order_of)
    for code, key in enumerate(ordered):
        for index in groups[key]:
            renumber[index] = code

    merged = [[cells[index] for index in group] for group in groups.values() if len(group) > 1]
    if declared is None:
        note_merged(table, f"Column {name!r}", merged, "make the column categorical, or rename one")
    elif merged:
        raise DataError(f"Column {name!r} has two categories that are written {spelling(merged[0][0])!r}. Rename one.")
    elif alike := [group for key, group in twins(cells).items() if key not in twins(listed).keys() | blanks]:
        table.notes.append(
            f"Column {name!r} has the categories {_spellings(alike)}, which look alike, but are kept apart. "
            "If they are one, spell them alike."
        )
    if table.column(name).dtype.kind == "f" and (split := [group for group in keys.apart.values() if len(group) > 1]):
        table.notes.append(
            f"Column {name!r} has equal numbers that its file writes in several ways: {_spellings(split)}. They are "
            "kept apart, as codes. If they are one, write them alike."
        )
    # Each label is shown in its most common spelling.
    n_rows = np.bincount(codes + 1)[1:].tolist()
    usual = [cells[min(groups[key], key=lambda index: (-n_rows[index], str(cells[index])))] for key in ordered]
    return Labels(renumber[codes], Categories(_shown(usual, keys), usual, keys, declared, table.value_labels(name)))


def _shown(cells: list[Any], keys: Keys) -> list[Any]:
    """The labels as results show them. Text that is a number becomes one, unless that would merge two labels."""
    values = [spelling(cell) if isinstance(cell, COLLECTIONS) else value_of(cell) for cell in cells]
    if all(group == {str(key)} and isinstance(key, float) for key, group in keys.apart.items()):
        return values
    return [keys(cell) if key_of(cell) in keys.apart else value for cell, value in zip(cells, values, strict=True)]


def _spellings(groups: Iterable[Iterable[str]]) -> str:
    lists = sorted(listing(sorted(group)) for group in groups)
    return "; ".join(lists[:5]) + (f"; and {len(lists) - 5:,} more" if len(lists) > 5 else "")


def note_merged(table: Table, where: str, groups: Iterable[Iterable[Any]], remedy: str) -> None:
    """Warn of labels that were spelled in several ways. 1 and 1.0 are one spelling."""
    written = [{re.sub(r"^\s*(-?\d+)(\.0*)?\s*$", r"\1", spelling(label)) for label in group} for group in groups]
    if several := [group for group in written if len(group) > 1]:
        table.notes.append(
            f"{where} has spellings that were merged into one label: {_spellings(several)}. "
            f"To keep them apart, {remedy}."
        )


def check_categories(table: Table, name: Any, labels: Labels, *, limit: int = MAX_CATEGORIES) -> None:
    """Refuse too many categories, and warn of any that look like misspellings of each other."""
    check_distinct(name, len(labels.values), limit, "categories", rows=len(labels.codes))
    for group in look_alikes(labels.values if len(labels.values) <= MAX_LABELS else ()):
        table.notes.append(
            f"Column {name!r} has the categories {listing(group)}, which look alike. If they are one, spell them alike."
        )


def match_labels(table: Table, name: Any, known: Categories) -> Labels:
    """A column of new data, coded by the categories of the fitted one."""
    codes, cells = distinct_cells(table.written(name))
    indices = [known.find(cell) for cell in cells]
    blank = [index < 0 and key_of(cell) in BLANKS for cell, index in zip(cells, indices, strict=True)]
    table.refuse(np.array([*blank, True])[codes], f"Column {name!r} is blank", "Give it a value.")
    row_codes = np.array(indices, dtype=np.int32)[codes]
    if (row_codes < 0).any():
        unseen = listing(cell for cell, index in zip(cells, indices, strict=True) if index < 0)
        remedy = f"Use one of: {listing(known.values, most=20)}."
        table.refuse(row_codes < 0, f"Column {name!r} has {unseen}, which the fit never saw,", remedy)
    return Labels(row_codes, known)
