"""Parquet files, and the Arrow tables that they hold."""

import json
from collections.abc import Container
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from crjax.files.cells import key_of, order_of
from crjax.files.libraries import library
from crjax.files.limits import MAX_CELLS, check_cells


def read_parquet(path: Path) -> pd.DataFrame:
    """A Parquet file as a table, with its value labels, declared categories and long integers intact."""
    with library("pyarrow.parquet", "parquet", "Parquet") as parquet, parquet.ParquetFile(path) as file:
        check_cells(file.metadata.num_rows, file.metadata.num_columns, MAX_CELLS)
        table = file.read()
        frame = table.to_pandas()
        # The attrs hold the value labels, and only later versions of pyarrow restore them unasked.
        frame.attrs = frame.attrs or json.loads((table.schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
        described = (table.schema.pandas_metadata or {}).get("columns", [])
    # An index that pandas stored under a name is a column like any other.
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    declared = {entry["name"]: entry["metadata"] for entry in described if entry["pandas_type"] == "categorical"}
    for position, (name, column) in enumerate(frame.items()):
        if str(name) in declared and not isinstance(column.dtype, pd.CategoricalDtype):  # Arrow restores only text
            frame.isetitem(position, pd.Categorical(column, ordered=declared[str(name)]["ordered"]))
        elif column.dtype.kind == "f" and name in table.column_names and (column.abs() >= 2**53).any():
            nullable = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}  # as floats, long identifiers would merge
            exact = table[name].to_pandas(types_mapper=lambda kind, nullable=nullable: nullable.get(str(kind)))
            frame.isetitem(position, exact.array)
    # The levels of an R factor and of a polars Enum are in the order that their author chose, so they are not sorted.
    is_from_r = b"r" in (table.schema.metadata or {})
    enums = [field.name for field in table.schema if b"ENUM" in b"".join(chain(*(field.metadata or {}).items()))]
    return frame if is_from_r else sort_categories(frame, keep=[*declared, *enums])


def sort_categories(frame: pd.DataFrame, *, keep: Container[Any] = ()) -> pd.DataFrame:
    """Sort, in place, the unordered categories of every column but those to `keep`.

    Arrow lists categories as it meets them, which would let the order of the rows choose the reference level.
    """
    for position, (name, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered and str(name) not in keep:
            order = sorted(column.cat.categories, key=lambda category: (order_of(key_of(category)), str(category)))
            frame.isetitem(position, column.cat.reorder_categories(order).array)
    return frame
