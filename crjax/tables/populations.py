"""The subjects over whom a marginal curve is averaged."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.files.cells import listing, text_of
from crjax.tables.columns import Column, take_rows
from crjax.tables.prepared import Prepared
from crjax.tables.profiles import read_strata
from crjax.tables.table import Table, UnitColumns, as_frame
from crjax.tables.units import read_identifiers, read_weights
from crjax.tables.variables import fitted_column, varies_within_subjects


@dataclass(frozen=True, eq=False)
class Marginal:
    """A population over which curves are averaged, with some of its columns set (standardisation).

    Give it as `newdata` for any curve. Every subject is given the `values` and keeps its other covariates, and the
    subjects' curves are averaged. The contrast between two of these is an adjusted difference or ratio.

    Args:
        values: a dict from a column's name to the value that every subject is given. By default nothing is set.
        over: a table of subjects to average over, in place of the fitted ones. Standard errors then take it as fixed,
            and not as a sample. The fit's columns of weights, counts and subjects apply to it, if it has them.

    Raises:
        DataError: `values` is not a dict with one value for each column.

    Example:
        >>> import crjax
        >>> fit = crjax.cox(crjax.demo_table(n=500), crjax.Outcome("years", "status", censored="alive",
        ...                 unknown="unknown"), "treated + age")
        >>> arms = crjax.Marginal({"treated": 1}), crjax.Marginal({"treated": 0})
        >>> fit.contrast("incidence", *arms, times=[5]).row[0]
        '(treated = 1) - (treated = 0)'
    """

    values: Mapping[Any, Any] = field(default_factory=dict)
    _: KW_ONLY
    over: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.values, Mapping) or any(map(np.ndim, self.values.values())):
            raise DataError(
                f"Marginal takes a dict with one value for each column, such as {{'arm': 1}}, not {self.values!r}. "
                "For several curves, give a list of Marginals."
            )

    def __str__(self) -> str:
        return ", ".join(f"{name} = {text_of(value)}" for name, value in self.values.items()) or "all subjects"


class Members(NamedTuple):
    """The encoded subjects of a `Marginal`."""

    covariates: np.ndarray  # (subjects, periods, k)
    strata: np.ndarray
    rows: np.ndarray | None  # a row of the fitted table for each subject; None if they are from `over`
    masses: np.ndarray | None  # each subject's weight in the mean, if they are from `over`


def subjects_of(marginal: Marginal, data: Prepared) -> Members:
    """The subjects of the table `over`, or else those that the fit keeps, with the `Marginal`'s values set."""
    design, strata = data._design, data._strata
    settings = Table(pd.DataFrame({name: [value] for name, value in marginal.values.items()}), title="the Marginal")
    for name in marginal.values:
        fitted_column(data, name)
    set_strata = [settings.has(name) for name in strata.names]
    if any(set_strata) and not all(set_strata):
        raise DataError(f"Set all of the strata's columns, {listing(strata.names)}, or none.")

    if marginal.over is None:
        table = masses = None
        subject = data.subject
        rows = _one_row_each(data)
        row_names = Table(pd.DataFrame(index=data.index.take(rows)))
    else:
        table, subject, masses, rows = _read_over(marginal.over, data._rows.units)
        row_names = table.where(np.isin(np.arange(len(table)), rows))

    def column(index: int) -> Column:
        name = design.formula.variables[index].name
        if settings.has(name):
            return take_rows(design.read(settings, index), np.zeros(len(rows), int))
        values = design.fitted[index] if table is None else design.read(table, index)
        if varies_within_subjects(values, subject):
            raise DataError(
                f"Column {name!r} changes over a subject's rows, and nobody knows how it would have gone on, so there "
                "is no marginal curve. Set it in the Marginal, or give over= a table with one row for each subject, "
                "such as the first."
            )
        return take_rows(values, rows)

    covariates = design.in_each_period(column, row_names)
    if any(set_strata) or data.strata is None:
        codes = np.full(len(rows), read_strata(settings, strata)[0] if any(set_strata) else 0)
    else:
        codes = data.strata if table is None else np.array(read_strata(table, strata))
        if varies_within_subjects(codes, subject):
            raise DataError(
                "Some subjects change stratum, so there is no marginal curve. Set the stratum in the Marginal."
            )
        codes = codes[rows]
    return Members(covariates, codes, rows if table is None else None, masses)


def _read_over(over: Any, units: UnitColumns) -> tuple[Table, np.ndarray | None, np.ndarray, np.ndarray]:
    """The table without its rows of weight 0, each row's subject, each subject's mass, and its first row."""
    table = Table(as_frame(over), title="the table over=")
    if not len(table):
        raise DataError("The table over= has no rows.")
    weights, counts, subject = (name if name is not None and table.has(name) else None for name in units.names)
    mass = np.ones(len(table))
    for name, whole in ((weights, False), (counts, True)):
        if (values := read_weights(table, name, whole=whole)) is not None:
            if not (present := values > 0).any():
                raise DataError(f"The table over= has no rows in which column {name!r} is above 0.")
            table = table.where(present)
            mass = (mass * values / values.max())[present]
    if (subjects := read_identifiers(table, subject)) is None:
        return table, None, mass, np.arange(len(table))
    first = np.unique(subjects.codes, return_index=True)[1]
    table.refuse(
        mass != mass[first][subjects.codes],
        f"A subject of column {subject!r} has another weight or count than on its first row",
        "Give one row for each subject, such as the first.",
    )
    return table, subjects.codes, mass[np.sort(first)], np.sort(first)


def _one_row_each(data: Prepared) -> np.ndarray:
    """The earliest row of each subject that the fit keeps."""
    if data.subject is None:
        return np.flatnonzero(data.kept)
    order = np.lexsort((data.time, data.subject))
    first = order[np.unique(data.subject[order], return_index=True)[1]]
    return first[data.kept[first]]
