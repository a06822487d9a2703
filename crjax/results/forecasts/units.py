"""Rows of a table as the units whose chances of failing are wanted."""

from typing import Any

import numpy as np
import pandas as pd

from crjax.core.curves.fleets import NEW
from crjax.core.errors import DataError, warn
from crjax.results.analysis import Analysis
from crjax.results.curves.marginals import marginals_in
from crjax.runtime.fleets import Outlook, Units
from crjax.tables import CovariatePath, Prepared
from crjax.tables.columns import take_rows
from crjax.tables.profiles import as_rows, names_a_column, read_strata, read_survived
from crjax.tables.table import Table
from crjax.tables.units import read_identifiers, read_weights


def fitted_units(data: Prepared, rows: np.ndarray, given: np.ndarray) -> Units:
    """Some of the fitted rows as units, which have survived to the times `given`."""
    covariates = data.covariates[rows, None]
    parts = data.strata if data.groups is None else data.groups
    if data.periods is not None:
        named = Table(pd.DataFrame(index=data.index.take(rows)))
        covariates = data._design.in_each_period(lambda place: take_rows(data._design.fitted[place], rows), named)
    return Units(
        covariates, np.zeros(len(rows), int) if parts is None else parts[rows], given, data.unweighted_counts[rows]
    )


def new_units(data: Prepared, table: Table, given: np.ndarray, counts: np.ndarray | None = None) -> Units:
    """The rows of another table, encoded as the fitted ones were."""
    covariates = data._design.in_each_period(lambda place: data._design.read(table, place), table)
    grouping = data._strata if data.groups is None else data._groups
    parts = np.array(read_strata(table, grouping)) if grouping.names else np.zeros(len(table), int)
    return Units(covariates, parts, given, np.ones(len(table)) if counts is None else counts)


def outlook(analysis: Analysis, units: Units, ahead: np.ndarray, **options: Any) -> Outlook:
    """The `Outlook` of the units at some times `ahead`. The `options` go to the request for their incidence."""
    data = analysis.data
    request = analysis.request("incidence", **options)
    if analysis.offers.subdistribution and (units.given != NEW).any():
        raise DataError(
            "A Fine–Gray model has no curves given survival to a time, as failures stay in its risk sets, so it "
            "predicts only for subjects who start at time 0. Leave out given, or use cox or parametric."
        )
    until = np.maximum(units.given if np.ptp(units.given) else units.given[:1], 0)[:, None] + ahead
    until = np.broadcast_to(until if analysis.offers.family else data.tied(until), (len(units.given), len(ahead)))
    return Outlook(analysis.solved, request, units, until, None if data.periods is None else data.periods.starts)


def read_fleet(data: Prepared, newdata: Any, given: Any) -> Units:
    """The units of a forecast: the rows of `newdata`, or by default the fitted subjects who have not failed."""
    if newdata is None:
        if given is not None:
            raise DataError("The fitted subjects are each taken from their last time. given is for those of newdata.")
        return _still_at_risk(data)
    if isinstance(newdata, CovariatePath) or marginals_in(newdata):
        raise DataError("A forecast is for a table with a row for each unit. For a path or a Marginal, use predict.")
    table = Table(as_rows(newdata), title="the new data")
    weights, counted, subject = data._rows.units.names
    counts = read_weights(table, counted, whole=True) if counted is not None and table.has(counted) else None
    if counts is not None:
        table = table.where(counts > 0)
        counts = counts[counts > 0]
    if not len(table):
        raise DataError("The new data have no units to forecast.")
    if subject is not None and table.has(subject) and (subjects := read_identifiers(table, subject)) is not None:
        repeated = pd.Index(subjects.codes).duplicated(keep=False)
        table.refuse(
            repeated, f"Column {subject!r} repeats a subject", "Keep each one's last row, or leave out that column."
        )
    if weights is not None and table.has(weights):
        _warn_of_weights(weights)
    return new_units(data, table, _survived(data, table, given), counts)


def _survived(data: Prepared, table: Table, given: Any) -> np.ndarray:
    """The time that each row of the new data has survived, or `NEW`, from the user's `given`."""
    if names_a_column(given):
        return read_survived(table, given, data.clock)
    if np.ndim(given):
        raise DataError("given must be one time, or the name of the column of the new data that has each unit's.")
    if given is not None:
        return np.full(len(table), data.tied(data.read_times(given, "given")).item())
    if table.has(data.outcome.time):
        from_dates = (
            "" if data.outcome.origin is None else " Ages are lengths of time, so work them out from the dates."
        )
        warn(
            f"Every unit of the new data is taken to be new, though they have a column {data.outcome.time!r}. Name the "
            f"column of their present ages in given or, if they are new, drop the column {data.outcome.time!r}."
            + from_dates
        )
    return np.full(len(table), NEW)


def _still_at_risk(data: Prepared) -> Units:
    """The last row of each subject who has not failed."""
    if not len(rows := np.flatnonzero((data.set_sizes == 0) & data._ends_follow_up)):
        raise DataError("Every fitted subject has failed, so none is left to forecast. Give other units in newdata.")
    warn_of_pieces(data)
    if data.weights is not None:
        _warn_of_weights(data._rows.units.weights)
    return fitted_units(data, rows, data.time[rows])


def warn_of_pieces(data: Prepared) -> None:
    """Warn if rows look like the (start, stop] pieces of subjects, but would each be counted as a subject."""
    if data.subject is not None or data.entry is None or not len(late := data.entry[data.entry > data.clock.start]):
        return
    entries, ends = (pd.Series(times).value_counts() for times in (late, data.time[data.set_sizes == 0]))
    if np.minimum(entries, ends.reindex(entries.index, fill_value=0)).sum() > 0.9 * len(late):
        warn(
            "Each row is counted as a subject, though nearly all that enter late do so just as another is censored. If "
            "they are pieces of one subject's follow-up, this result is wrong: "
            "name the column that joins them in subject=."
        )


def _warn_of_weights(name: Any) -> None:
    warn(
        f"The forecast counts the rows themselves, and not the population that their weights in column {name!r} stand "
        "for. For that population, give its units as newdata."
    )
