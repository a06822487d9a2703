"""Follow-up cut into periods, in each of which a term may have its own effect."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.files.cells import text_of
from crjax.tables.clock import Clock, as_times
from crjax.tables.columns import Column, take_rows
from crjax.tables.formulas.design import PERIOD, Design, fit_design
from crjax.tables.formulas.parsing import Formula
from crjax.tables.formulas.rank import absorbed_columns
from crjax.tables.labels import Labels, read_labels
from crjax.tables.outcomes.follow_up import FollowUp
from crjax.tables.table import Table


class Pieces(NamedTuple):
    """Rows cut at the ends of the periods.

    The first n pieces are the n rows' last ones, in the rows' order, and hold their outcomes. The other pieces follow.
    """

    row: np.ndarray
    period: np.ndarray
    entry: np.ndarray
    time: np.ndarray


@dataclass(frozen=True, eq=False)
class Periods:
    """The periods of follow-up. Each runs from after one cut, up to and including the next."""

    cuts: np.ndarray

    @classmethod
    def read(cls, given: Any, clock: Clock, failures: np.ndarray) -> "Periods":
        """The periods between the user's cuts, each of which must hold some of the failure times `failures`."""
        cuts = clock.tied(as_times(given, "periods", clock.unit))
        if not (cuts.size and np.isfinite(cuts).all() and (np.diff(cuts, prepend=0) > 0).all()):
            raise DataError(f"periods must be positive times in increasing order, such as [12, 36], not {given!r}.")
        periods = cls(cuts)
        if not (counts := np.bincount(periods.of(failures), minlength=len(cuts) + 1)).all():
            raise DataError(
                f"Nobody fails in the period {periods.names[counts.argmin()]!r}, so it has no effects to estimate. The "
                f"failures are from {failures.min():g} to {failures.max():g}. Move or remove a cut."
            )
        return periods

    @property
    def names(self) -> list[str]:
        ends = [text_of(float(f"{cut:.10g}")) for cut in (0, *self.cuts)]
        return [*(f"{start} to {end}" for start, end in pairwise(ends)), f"after {ends[-1]}"]

    @property
    def starts(self) -> np.ndarray:
        return np.append(0.0, self.cuts)

    def of(self, times: np.ndarray) -> np.ndarray:
        """The period that each time is in."""
        return np.searchsorted(self.cuts, times)

    def labels(self, times: np.ndarray) -> Labels:
        """The period that each time is in, as a formula's variable."""
        column = pd.DataFrame({PERIOD: pd.Categorical(self.names, categories=self.names)})
        return read_labels(Table(column), PERIOD).in_declared_order()._replace(codes=self.of(times))

    def pieces(self, time: np.ndarray, entry: np.ndarray | None, until: np.ndarray | None = None) -> Pieces:
        """Cut each row into pieces. With `until`, a row also has pieces after its last period, up to that time."""
        entry = np.zeros_like(time) if entry is None else entry
        last = self.of(time)
        end = time if until is None else until
        starts = np.maximum(self.starts, entry[:, None])
        ends = np.minimum(np.append(self.cuts, np.inf), end[:, None])
        row, period = np.nonzero((starts < ends) & (np.arange(len(self.starts)) != last[:, None]))
        every_row = np.arange(len(time))
        return Pieces(
            np.append(every_row, row),
            np.append(last, period),
            np.append(starts[every_row, last], starts[row, period]),
            np.append(time, ends[row, period]),
        )

    def fit_design(
        self, formula: Formula, rows: Table, variables: list[Column], follow_up: FollowUp, strata: np.ndarray | None
    ) -> tuple[Design, np.ndarray, list[int]]:
        """The design, each row's terms in its last period, and the columns that the baselines absorb.

        Splines and the like are learned from the rows, not from their pieces, so that cutting does not move them.
        """
        indices = [index for index, (name, _) in enumerate(formula.variables) if is_period(name)]
        if len(indices) > 1:
            raise DataError(f"Write {PERIOD} in one way throughout the formula. It is a category already.")
        pieces = self.pieces(follow_up.time, follow_up.entry)
        variables = list(variables)
        for index in indices:
            variables.insert(index, self.labels(follow_up.time))
        # Each period of each stratum has its own baseline hazard, which absorbs terms just as a stratum does.
        baselines = pieces.period + (0 if strata is None else strata[pieces.row] * len(self.starts))
        baselines = np.unique(baselines, return_inverse=True)[1]
        design, covariates = fit_design(formula, with_period(rows), variables, strata=baselines[: len(rows)])
        design.period = next(iter(indices), None)
        design.n_periods = len(self.starts)
        return design, covariates, absorbed_columns(design, covariates_of(pieces, design, rows), baselines)


def covariates_of(pieces: Pieces, design: Design, rows: Table) -> np.ndarray:
    """The terms of each piece of these rows."""
    positions = pieces.row if rows.positions is None else rows.positions[pieces.row]
    columns = [take_rows(column, pieces.row) for column in design.fitted]
    return design.in_periods(columns, pieces.period, replace(rows, positions=positions))


def is_period(name: Any) -> bool:
    """Whether a formula's variable is the period."""
    return str(name).casefold() == PERIOD


def with_period(rows: Table) -> Table:
    """The table with a blank column `period` added, so that a formula which names it can be parsed."""
    if rows.has(PERIOD):
        raise DataError(
            f"periods= gives the formula a variable {PERIOD!r}, and the table has one too. Rename the table's column."
        )
    return replace(rows, frame=rows.frame.assign(**{PERIOD: pd.Categorical([""]).repeat(len(rows.frame))}))
