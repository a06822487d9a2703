"""The effect of a continuous column across its range, through all the terms that it enters."""

from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.files.cells import listing
from crjax.results.analysis import Analysis
from crjax.results.findings import Findings
from crjax.tables import Prepared
from crjax.tables.averages import quantiles
from crjax.tables.columns import finite_numbers
from crjax.tables.labels import Labels
from crjax.tables.profiles import as_rows
from crjax.tables.table import Table
from crjax.tables.variables import fitted_column, fitted_columns, typical_values

# By default the effect is given at this many values, evenly spaced between these quantiles of the column.
_POINTS = 101
_RANGE = (0.01, 0.99)


def reference_value(analysis: Analysis, name: Any, reference: Any) -> float:
    """The value of the column `name` that others are compared with: the user's `reference`, or else the median."""
    if np.ndim(reference):
        raise DataError(f"reference must be one value of {name!r}, not {reference!r}.")
    value = typical_values(analysis.data)[name] if reference is None else reference
    return finite_numbers(value, "reference must be finite numbers").item()


def with_typical(analysis: Analysis, newdata: Any, name: Any) -> pd.DataFrame:
    """The profiles in `newdata`, with a typical value in each column that they lack."""
    data = analysis.data
    typical = typical_values(analysis.data)
    given = pd.DataFrame(index=[0]) if newdata is None else as_rows(newdata)
    given = given.set_axis([fitted_column(data, column)[0] for column in given.columns], axis=1)
    if name in given.columns or given.index.empty:
        raise DataError(f"newdata sets the other columns, in one or more rows. Give {name!r} in values or reference.")
    columns = {key: given[key].array if key in given else value for key, value in typical.items()}
    return pd.DataFrame(columns, given.index)


def modifiers(data: Prepared, name: Any) -> list[Any]:
    """The other columns that share a term with this one, and so change its effect."""
    beside = {piece for pieces in map(data.columns_of, data.terms) if str(name) in pieces for piece in pieces}
    return [other for other in fitted_columns(data) if other != name and str(other) in beside]


def effect(findings: Findings, term: Any, values: Any, reference: Any, newdata: Any, level: float) -> pd.DataFrame:
    """The effect of a column's `values` against its `reference`, as `Fit.effect` gives it.

    Each effect is a linear combination of coefficients, whose loadings are the changes in the formula's terms.
    """
    analysis = findings.analysis
    data = findings.analysis.data
    coefficients = findings.coefficients
    if not len(causes := findings.effects()["cause"].unique()):
        raise DataError("This fit has no coefficients of covariates. Use predict or contrast.")
    name, column = fitted_column(data, term)
    if isinstance(column, Labels):
        raise DataError(f"Column {name!r} has categories, {listing(column.values)}. Their effects are in table().")
    if values is None:
        low, high = quantiles(column, data.masses, _RANGE)
        values = np.linspace(low, high, _POINTS)
    values = finite_numbers(values, "values must be finite numbers")
    profiles = with_typical(analysis, newdata, name)
    grid = profiles.iloc[np.repeat(np.arange(len(profiles)), 1 + len(values))].reset_index(drop=True)
    grid[name] = np.tile(np.append(reference_value(analysis, name, reference), values), len(profiles))
    table = Table(grid, title="the values")
    design = data._design
    terms = design.in_each_period(lambda index: design.read(table, index), table)
    terms = terms.reshape(len(profiles), 1 + len(values), *terms.shape[1:])
    changes = np.moveaxis(terms[:, 1:] - terms[:, :1], 2, 1)  # (profiles, periods, values, k)
    periods = data.periods.names if data.periods and (changes != changes[:, :1]).any() else [None]

    frames = []
    used = np.flatnonzero(changes.any(axis=(0, 1, 2)))
    for row, by_period in zip(profiles.index, changes[..., used], strict=True):
        for cause in causes:
            lines = [(cause, data.terms[index]) for index in used]
            for period, change in zip(periods, by_period, strict=False):
                keys = {"row": [row] * len(values), "cause": cause} | ({"period": period} if period else {})
                frames.append(
                    pd.DataFrame(keys | {"value": values}).join(coefficients.combinations(change, lines, level))
                )
    return pd.concat(frames, ignore_index=True)
