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
    """Rows cut at the periods' ends. Each row's last piece, which holds its outcome, comes first and in its place."""

    row: np.ndarray
    period: np.ndarray
    entry: np.ndarray
    time: np.ndarray


@dataclass(frozen=True, eq=False)
class Periods:
    """A period runs from after one cut, up to and including the next."""

    cuts: np.ndarray

    @classmethod
    def read(cls, given: Any, clock: Clock, failures: np.ndarray) -> "Periods":
        """From the user's cuts, and the failure times."""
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
        """The same, as a formula's variable."""
        column = pd.DataFrame({PERIOD: pd.Categorical(self.names, categories=self.names)})
        return read_labels(Table(column), PERIOD).in_own_order()._replace(codes=self.of(times))

    def pieces(self, time: np.ndarray, entry: np.ndarray | None, until: np.ndarray | None = None) -> Pieces:
        """With `until`, a row also has pieces for the periods after its last, up to that time."""
        entry, last = np.zeros_like(time) if entry is None else entry, self.of(time)
        end = time if until is None else until
        starts, ends = np.maximum(self.starts, entry[:, None]), np.minimum(np.append(self.cuts, np.inf), end[:, None])
        row, period = np.nonzero((starts < ends) & (np.arange(len(self.starts)) != last[:, None]))
        own = np.arange(len(time))
        return Pieces(
            np.append(own, row),
            np.append(last, period),
            np.append(starts[own, last], starts[row, period]),
            np.append(time, ends[row, period]),
        )

    def fit_design(
        self, formula: Formula, rows: Table, variables: list[Column], follow_up: FollowUp, strata: np.ndarray | None
    ) -> tuple[Design, np.ndarray, list[int]]:
        """The design, each row's terms in its last period, and the columns that the baselines absorb.

        Splines and the like are learned from the rows, not from their pieces, so that cutting does not move them.
        """
        places = [place for place, (name, _) in enumerate(formula.variables) if is_period(name)]
        if len(places) > 1:
            raise DataError(f"Write {PERIOD} in one way throughout the formula. It is a category already.")
        pieces, variables = self.pieces(follow_up.time, follow_up.entry), list(variables)
        for place in places:
            variables.insert(place, self.labels(follow_up.time))
        baselines = pieces.period + (0 if strata is None else strata[pieces.row] * len(self.starts))
        baselines = np.unique(baselines, return_inverse=True)[1]
        design, covariates = fit_design(formula, with_period(rows), variables, strata=baselines[: len(rows)])
        design.period, design.n_periods = next(iter(places), None), len(self.starts)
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
    """The table as a formula sees it."""
    if rows.has(PERIOD):
        raise DataError(f"periods= gives the formula a variable {PERIOD!r}, and the table has one too. Rename that.")
    return replace(rows, frame=rows.frame.assign(**{PERIOD: pd.Categorical([""]).repeat(len(rows.frame))}))
