"""A read-only view of the user's table: finding its columns and naming its rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.tables.cells import choices, clean, key_of, listing, order_of

VALUE_LABELS = "value_labels"  # the entry of DataFrame.attrs that holds {column: {code: label}}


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
    try:
        frame = table.to_pandas()
    except ImportError:  # polars without pyarrow
        return pd.DataFrame(table.to_dict(as_series=False))
    # Arrow lists unordered categories as it meets them, which would let row order choose the reference level.
    for place, (_, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
            order = sorted(column.cat.categories, key=lambda category: order_of(key_of(category)))
            frame.isetitem(place, column.cat.reorder_categories(order))
    return frame


def name_rows(index: pd.Index, positions: np.ndarray) -> str:
    """Name rows by their index labels, or by position where labels repeat."""
    word = "row" if len(positions) == 1 else "rows"
    more = f" and {len(positions) - 5:,} more" if len(positions) > 5 else ""
    if index.is_unique and not index.equals(pd.RangeIndex(len(index))):
        return f"{word} {listing(index[positions[:5]])}{more}"
    return f"{word} {listing(positions[:5])}{more} (counting from 0)"


def _name_key(name: Any) -> str:
    return clean(str(name)).casefold()


@dataclass(frozen=True, eq=False)
class Table:
    """Some rows of a DataFrame (all, if `positions` is None), and the warnings that reading them has raised."""

    frame: pd.DataFrame
    positions: np.ndarray | None = None
    title: str = "the table"
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.frame if self.positions is None else self.positions)

    @property
    def index(self) -> pd.Index:
        return self.frame.index if self.positions is None else self.frame.index[self.positions]

    @cached_property
    def _names(self) -> dict[str, list[int]]:
        names: dict[str, list[int]] = {}
        for place, name in enumerate(self.frame.columns):
            names.setdefault(_name_key(name), []).append(place)
        return names

    def has(self, name: Any) -> bool:
        return _name_key(name) in self._names

    def locate(self, name: Any) -> int:
        """The position of the column of this name or, failing that, of one that differs only in case or spaces."""
        columns = self.frame.columns
        similar = self._names.get(_name_key(name), [])
        found = [place for place in similar if str(columns[place]) == str(name)] or similar
        if not found:
            raise DataError(f"There is no column {name!r} in {self.title}. {choices(name, columns, 'columns')}")
        if len(found) > 1:
            raise DataError(
                f"{len(found)} columns of {self.title} answer to {name!r}: {listing(columns[found])}. Rename them."
            )
        return found[0]

    def column(self, name: Any) -> pd.Series:
        column = self.frame.iloc[:, self.locate(name)]
        return column if self.positions is None else column.iloc[self.positions]

    def value_labels(self, name: Any) -> dict[Any, str]:
        """The {code: label} that a Stata, SAS or SPSS file gave this column."""
        stored, place = self.frame.attrs.get(VALUE_LABELS), self.locate(name)
        labels = stored.get(self.frame.columns[place], {}) if isinstance(stored, dict) else {}
        if labels and (column := self.frame.iloc[:, place]).dtype.kind in "biuf":
            # A fully labelled column was read as categories. If it is numbers now, they are the user's own codes.
            return {} if column.dropna().isin(list(labels)).all() else labels
        return labels

    def where(self, mask: np.ndarray) -> "Table":
        return self if mask.all() else replace(self, positions=self._positions(mask))

    def rows(self, mask: np.ndarray) -> str:
        return name_rows(self.frame.index, self._positions(mask))

    def refuse(self, mask: np.ndarray, fault: str, remedy: str) -> None:
        """Raise a DataError if any row has the fault."""
        if mask.any():
            place = "" if self.title == "the table" else f" of {self.title}"
            raise DataError(f"{fault} in {self.rows(mask)}{place}. {remedy}")

    def _positions(self, mask: np.ndarray) -> np.ndarray:
        return np.flatnonzero(mask) if self.positions is None else self.positions[mask]
