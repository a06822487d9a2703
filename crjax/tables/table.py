"""A read-only view of the user's table: finding its columns and naming its rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.files.cells import choices, clean, listing, value_of
from crjax.files.parquet import sort_categories
from crjax.files.provenance import LINE, TWINS, VALUE_LABELS, completion_of, source_of


def as_frame(table: Any) -> pd.DataFrame:
    """Any supported table as a DataFrame, which may share memory with it and must not be written to."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, str | PurePath):
        raise DataError(f"Expected a table, not a file name. Read it first: crjax.read_table({str(table)!r}).")
    if hasattr(table, "to_pandas"):
        return _from_arrow(table)
    if isinstance(table, Mapping | list) or getattr(getattr(table, "dtype", None), "names", None):
        try:
            return pd.DataFrame(dict(table) if isinstance(table, Mapping) else table)
        except (TypeError, ValueError) as error:
            raise DataError(f"These columns do not make a table ({error}). Give lists of equal length.") from error
    raise DataError(f"Expected a pandas, polars or pyarrow table or a dict of columns, not {type(table).__name__}.")


def _from_arrow(table: Any) -> pd.DataFrame:
    types = table.schema if isinstance(getattr(table, "schema", None), Mapping) else {}
    # An Enum's categories are in the order that its author chose, although polars 1 hands them over as unordered.
    enums = [name for name, kind in types.items() if type(kind).__name__ == "Enum"]
    try:
        return sort_categories(table.to_pandas(), keep=enums)
    except ImportError:  # polars without pyarrow
        return pd.DataFrame(table.to_dict(as_series=False))


def name_rows(index: pd.Index, positions: np.ndarray) -> str:
    """Name rows by their index labels, or by position where labels repeat."""
    word = ("line" if index.name == LINE else "row") + ("" if len(positions) == 1 else "s")
    more = f" and {len(positions) - 5:,} more" if len(positions) > 5 else ""
    if index.is_unique and not index.equals(pd.RangeIndex(len(index))):
        return f"{word} {listing(index[positions[:5]])}{more}"
    return f"{word} {listing(positions[:5])}{more} (counting from 0)"


def _name_key(name: Any) -> str:
    return clean(str(name)).casefold()


class UnitColumns(NamedTuple):
    """The names of the columns that say whom each row stands for, and the rows that stand for nobody."""

    weights: Any = None
    counts: Any = None
    subject: Any = None
    # The positions of the rows that `cc` drops. They get terms, but play no part in choosing knots or centres.
    left_out: np.ndarray | None = None

    @property
    def names(self) -> tuple[Any, Any, Any]:
        return self.weights, self.counts, self.subject


@dataclass(frozen=True, eq=False)
class Table:
    """Some rows of a DataFrame, and the warnings that reading them has raised."""

    frame: pd.DataFrame
    positions: np.ndarray | None = None  # the rows' positions in the frame, or None for all its rows
    title: str = "the table"  # what a message calls the table
    notes: list[str] = field(default_factory=list)  # the warnings, in a list that every selection of these rows shares
    units: UnitColumns = field(default_factory=UnitColumns)

    def __len__(self) -> int:
        return len(self.frame if self.positions is None else self.positions)

    @property
    def index(self) -> pd.Index:
        return self.frame.index if self.positions is None else self.frame.index[self.positions]

    @cached_property
    def _names(self) -> dict[str, list[int]]:
        names: dict[str, list[int]] = {}
        for position, name in enumerate(self.frame.columns):
            names.setdefault(_name_key(name), []).append(position)
        return names

    def has(self, name: Any) -> bool:
        return _name_key(name) in self._names

    def locate(self, name: Any) -> int:
        """The position of the column of this name or, failing that, of one that differs only in case or spaces."""
        columns = self.frame.columns
        similar = self._names.get(_name_key(name), [])
        if len(similar) == 1:
            return similar[0]
        matches = [position for position in similar if str(columns[position]) == str(name)] or similar
        if not matches:
            raise DataError(f"There is no column {name!r} in {self.title}. {choices(name, columns, 'columns')}")
        if len(matches) > 1:
            raise DataError(
                f"{len(matches)} columns of {self.title} answer to {name!r}: {listing(columns[matches])}. Rename them."
            )
        return matches[0]

    @cached_property
    def _columns(self) -> dict[int, pd.Series]:
        return {}  # a cache of columns by position, since pandas is slow to hand one over

    def column(self, name: Any) -> pd.Series:
        if (position := self.locate(name)) not in self._columns:
            self._columns[position] = self.frame.iloc[:, position]
        column = self._columns[position]
        return column if self.positions is None else column.iloc[self.positions]

    def written(self, name: Any) -> pd.Series:
        """The column as it is to be read for labels: as text, if its file has numbers such as both 1.1 and 1.10."""
        column = self.column(name)
        position = self.locate(name)
        source = source_of(self.frame)
        if source is not None and position in source.spellings:
            as_read = self._as_read if self.positions is None else self._as_read[self.positions]
            if (as_read >= 0).all():
                return pd.Series(source.spellings[position].take(as_read), column.index, name=column.name).astype(
                    object
                )
        twins = self._recorded(TWINS, name) or []
        present = pd.Index(twins).astype(float).isin(column) if twins else []
        if merged := list(compress(twins, present)):
            self.notes.append(
                f"Column {name!r} has {listing(merged)} in its file. The table has changed since it was read, so "
                "equal numbers among them are one label. To keep them apart, leave the file's columns as they were "
                "read, or read this one as text, with pandas' dtype=str."
            )
        return column

    @cached_property
    def _as_read(self) -> np.ndarray:
        """Each row's position in the table that its file gave, or -1 if that is not known."""
        source = source_of(self.frame)
        return np.full(len(self.frame), -1) if source is None else source.recognise(self.frame)

    @cached_property
    def imputed(self) -> dict[Any, np.ndarray]:
        """If it is a completed table, the rows in which each column was imputed."""
        completion = completion_of(self.frame)
        blanks = {} if completion is None else completion.recognise(self.frame)
        return {name: blank if self.positions is None else blank[self.positions] for name, blank in blanks.items()}

    def is_imputed(self, names: Iterable[Any]) -> np.ndarray:
        """The rows in which any of the named columns was imputed."""
        masks = [self.imputed.get(self.frame.columns[self.locate(name)]) for name in names] if self.imputed else []
        return np.any([np.zeros(len(self), bool), *(mask for mask in masks if mask is not None)], axis=0)

    def _recorded(self, entry: str, name: Any) -> Any:
        """What this `entry` of the frame's attrs says about a column, if anything."""
        stored = self.frame.attrs.get(entry)
        return stored.get(self.frame.columns[self.locate(name)]) if isinstance(stored, dict) else None

    def value_labels(self, name: Any) -> dict[Any, str]:
        """The {code: label} that a Stata, SAS or SPSS file gave this column."""
        position = self.locate(name)
        stored = self._recorded(VALUE_LABELS, name) or {}
        labels = {value_of(code): label for code, label in stored.items()}  # Parquet turns the codes into text
        if labels and (column := self.frame.iloc[:, position]).dtype.kind in "biuf":
            # A fully labelled column was read as categories. If it is numbers now, they are the user's own codes.
            return {} if column.dropna().isin(list(labels)).all() else labels
        return labels

    def where(self, mask: np.ndarray) -> "Table":
        return self if mask.all() else replace(self, positions=self._positions(mask))

    def describe_rows(self, mask: np.ndarray) -> str:
        """Name the rows for a message, also by their line or row in the file where that is certain."""
        positions = self._positions(mask)
        source = source_of(self.frame)
        if source is None or self.frame.index.name == source.row_numbers.name or (self._as_read[positions] < 0).any():
            return name_rows(self.frame.index, positions)
        whole = "file" if source.row_numbers.name == LINE else "sheet"
        labels = listing(self.frame.index[positions[:5]])
        return f"{name_rows(source.row_numbers, self._as_read[positions])} of the {whole} (index {labels})"

    def refuse(self, mask: np.ndarray, fault: str, remedy: str) -> None:
        """If any row is in `mask`, raise a DataError that says "<fault> in <those rows>. <remedy>"."""
        if mask.any():
            suffix = "" if self.title == "the table" else f" of {self.title}"
            raise DataError(f"{fault} in {self.describe_rows(mask)}{suffix}. {remedy}")

    def _positions(self, mask: np.ndarray) -> np.ndarray:
        return np.flatnonzero(mask) if self.positions is None else self.positions[mask]
