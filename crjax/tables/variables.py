"""The columns that a fit used, as the user's table had them."""

from collections.abc import Sequence
from math import floor, log10
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.files.cells import choices, value_of
from crjax.tables.averages import commonest, quantiles
from crjax.tables.columns import Column, take_rows
from crjax.tables.labels import Labels
from crjax.tables.prepared import Prepared
from crjax.tables.table import Table

MOST_VALUES = 12  # the most distinct values that a column of numbers may have, and still serve as categories


def fitted_columns(data: Prepared) -> dict[Any, Column]:
    """By name, the columns of the formula, the strata and the groups."""
    design = data._design
    indices = (index for index in range(len(design.fitted)) if index != design.period)
    columns = {design.formula.variables[index].name: design.fitted[index] for index in indices}
    for grouping, codes in ((data._strata, data.strata), (data._groups, data.groups)):
        for index, (name, known) in enumerate(zip(grouping.names, grouping.categories, strict=True)):
            columns[name] = Labels(grouping.combinations[codes, index], known)
    return columns


def fitted_column(data: Prepared, name: Any) -> tuple[Any, Column]:
    """One of the `fitted_columns`, after its name as the fit spells it."""
    columns = fitted_columns(data)
    known = Table(pd.DataFrame(columns=list(columns)))
    if not isinstance(name, str | int) or not known.has(name):
        raise DataError(f"The model does not use a column {name!r}. {choices(name, columns, 'columns')}")
    return list(columns.items())[known.locate(name)]


def as_categories(data: Prepared, name: Any) -> tuple[np.ndarray, Sequence[Any]]:
    """Each row's code in a column of a few values, and those values."""
    column = fitted_column(data, name)[1]
    if isinstance(column, Labels):
        return column.codes, column.values
    values, codes = np.unique(column, return_inverse=True)
    if len(values) > MOST_VALUES:
        raise DataError(f"Column {name!r} has {len(values):,} different numbers, which are too many to be groups.")
    return codes, [value_of(value) for value in values]


def rows_with(data: Prepared, name: Any, value: Any) -> np.ndarray:
    """The rows that have this value in a column of a few values. In a pooled fit, imputed cells do not count."""
    column = fitted_column(data, name)[1]
    codes, values = as_categories(data, name)
    if isinstance(column, Labels):
        index = column.categories.find(value)
    else:
        index = values.index(value_of(value)) if value_of(value) in values else -1
    if index < 0:
        raise DataError(f"Column {name!r} has no {value!r}. {choices(value, values, 'values')}")
    return (codes == index) & ~data.differs_between_tables([name])


def typical_values(data: Prepared) -> dict[Any, Any]:
    """A subject who could exist: each column's commonest category, or its median, among the subjects that are kept."""
    masses = data.masses[data.kept]

    def typical(column: Column) -> Any:
        if isinstance(column, Labels):
            return column.values[commonest(column.codes, masses)]
        median = quantiles(column, masses, 0.5)
        if np.isin(median, (column.min(), column.max())):
            return value_of(median)
        return value_of(round(float(median), max(0, 3 - floor(log10(np.ptp(column))))))  # so that it reads well

    return {name: typical(take_rows(column, data.kept)) for name, column in fitted_columns(data).items()}


def typical_profiles(data: Prepared, most: int) -> pd.DataFrame:
    """The subject of `typical_values` in each stratum, up to the first `most` strata."""
    typical = typical_values(data)
    count = min(most, len(data.strata_labels))
    return pd.DataFrame([typical | data._strata.values(stratum) for stratum in range(count)] or [typical])


def varies_within_subjects(column: Column, subject: np.ndarray | None) -> bool:
    """Whether some subject's rows have several values."""
    return subject is not None and bool(
        (pd.Series(getattr(column, "codes", column)).groupby(subject).nunique() > 1).any()
    )
