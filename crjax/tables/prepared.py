"""A table as arrays, with the labels that turn results back into the user's terms."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.attribution.misclassification import Misclassification
from crjax.core.errors import DataError
from crjax.files.cells import as_list, choices
from crjax.files.provenance import Sampling
from crjax.tables.averages import commonest, quantiles
from crjax.tables.clock import Clock
from crjax.tables.columns import Column
from crjax.tables.formulas.design import Design
from crjax.tables.formulas.terms import TermFactor
from crjax.tables.labels import Categories
from crjax.tables.outcomes.outcome import Outcome
from crjax.tables.periods import Periods
from crjax.tables.profiles import Profile, read_profiles
from crjax.tables.table import Table
from crjax.tables.units import Grouping


class Imputed(NamedTuple):
    """A column of a completed table, over the kept rows."""

    values: Column
    blank: np.ndarray  # the rows whose values were imputed


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """What `prepare` makes of a table: arrays over its n kept rows, in the table's order.

    Attributes:
        time, entry: (n,) ends and starts of follow-up.
        candidates: (n, m) whether each cause is possible. A censored row has no candidate, a known cause is one, an
            unknown cause is all of them, and any other combination is a masked set.
        after: (n,) when a failure found at an inspection was last seen working, and NaN elsewhere; None if none was.
        resolved: (n,) the cause, 1..m, that a second stage found or verified, and 0 if none.
        covariates: (n, k), without an intercept.
        levels: for each term, its number of categories under `categories="codes"`, or 0 if it is continuous.
        weights, counts: (n,) sampling weights and frequency counts, if they were given.
        kept: (n,) the rows that the risk sets are made of: all but those of the subjects whom `cc` drops.
        subject, cluster, strata, groups, censoring: (n,) dense codes.
        missing_design, cause_design: (n, q) with an intercept, and zeros on rows that are not failures.
        working_terms: the names of the terms, after the intercept, of each working model that was given.
        parts: the factors that each term is made of, for the working models' terms too.
        causes, terms: the names of the m causes, and of the k columns of `covariates`.
        absorbed: the terms that were left out, because the strata absorb them.
        strata_labels, group_labels: the label of each code in `strata`, and in `groups`.
        index: the rows' labels in the user's table.
        labels: how each label of the cause column was counted, in the columns label, counted_as and rows.
        dropped: for each column, the number of dropped rows that were blank in it. `n_dropped` counts each row once.
        censored_at_until: the number of rows whose follow-up was cut short at `until`.
        blank_times: the number of rows that were censored at the outcome's `censor_at`.
        notes: every warning that was issued.
        options: the keywords of `prepare` that would read the outcomes of another such table.
        clock: the time axis, by which any further times are read.
        periods: the periods into which follow-up is cut, if it is.
        misclassification: any that was given, matched to the table's causes and groups.
        learned: the cross-fitted probabilities that stand for each working model, once there are any.
        imputed: for a completed table, each column that had blanks.
        sampling: how those blanks were filled in, if crjax did it.
        n_imputations: the number of completed tables for which this one stands, or 0 if it stands for itself alone.

    Example:
        >>> from crjax.tables import prepare
        >>> prepared = prepare({"t": [1, 2, 3], "c": [0, 2, 1]}, Outcome("t", "c"), None)
        >>> prepared.causes, prepared.cause_index(2.0)
        (('1', '2'), 1)
    """

    time: np.ndarray
    entry: np.ndarray | None
    after: np.ndarray | None
    candidates: np.ndarray
    resolved: np.ndarray | None
    covariates: np.ndarray
    levels: tuple[int, ...]
    weights: np.ndarray | None
    counts: np.ndarray | None
    kept: np.ndarray
    subject: np.ndarray | None
    cluster: np.ndarray | None
    strata: np.ndarray | None
    groups: np.ndarray | None
    censoring: np.ndarray | None
    missing_design: np.ndarray | None
    cause_design: np.ndarray | None
    working_terms: dict[str, tuple[str, ...]]
    parts: dict[str, tuple[TermFactor, ...]]
    causes: tuple[str, ...]
    terms: tuple[str, ...]
    absorbed: tuple[str, ...]
    strata_labels: tuple[Any, ...]
    group_labels: tuple[Any, ...]
    index: pd.Index
    labels: pd.DataFrame
    dropped: dict[str, int]
    n_dropped: int
    censored_at_until: int
    blank_times: int
    notes: tuple[str, ...]
    outcome: Outcome
    options: dict[str, Any]
    clock: Clock
    periods: Periods | None
    _rows: Table  # the index alone, so that a fit does not keep the user's table alive
    _design: Design
    _strata: Grouping
    _groups: Grouping
    _censoring: Grouping
    _causes: Categories
    misclassification: Misclassification | None = None
    learned: dict[str, Any] | None = None
    imputed: dict[Any, Imputed] = field(default_factory=dict)
    sampling: Sampling | None = None
    n_imputations: int = 0

    @cached_property
    def set_sizes(self) -> np.ndarray:
        """How many candidate causes each row has; 0 if it is censored."""
        return np.einsum("ij->i", self.candidates.view(np.uint8), dtype=np.int32)  # i: row, j: cause

    @property
    def is_verified(self) -> bool:
        """Whether the second stage checks labels that can be wrong, in place of resolving masked ones."""
        return self.outcome.verified is not None

    @property
    def word_for_known(self) -> str:
        """The word for a cause that is not in doubt."""
        return "verified" if self.is_verified else "known"

    @property
    def has_wrong_labels(self) -> bool:
        """Whether a failure that is reported as one cause may have had another."""
        return self.is_verified or self.misclassification is not None

    @property
    def is_open(self) -> np.ndarray:
        """The failures that a second stage may follow up: those that are masked or unknown or, to verify them, all."""
        return self.set_sizes > (0 if self.is_verified else 1)

    @property
    def open_reports(self) -> np.ndarray:
        """The distinct sets, (s, m), as which the failures of `is_open` are reported."""
        return np.unique(self.candidates[self.is_open], axis=0)[::-1]

    @cached_property
    def _known_causes(self) -> np.ndarray:
        """Each row's cause, 1..m, where it is known or a second stage found it, and 0 elsewhere."""
        known = np.where(~self.is_open, self.candidates @ np.arange(1, len(self.causes) + 1), 0)
        return known if self.resolved is None else np.maximum(known, self.resolved)

    @property
    def _ends_follow_up(self) -> np.ndarray:
        """Whether each row is the last of its subject."""
        if self.subject is None:
            return np.ones(len(self.time), bool)
        return pd.Series(self.time).groupby(self.subject).transform("max").to_numpy() == self.time

    @property
    def unweighted_counts(self) -> np.ndarray:
        """The unweighted number of subjects that each row stands for: its count, or 1."""
        return np.ones(len(self.time)) if self.counts is None else self.counts

    @property
    def masses(self) -> np.ndarray:
        """Each row's share in an average over the subjects that are kept: weight times count, up to a constant.

        A subject counts once. Its rows divide its mass by their lengths, so that cutting a row in two changes nothing.
        """
        mass = self.kept.astype(float)
        for factor in (self.weights, self.counts):
            if factor is not None:
                mass *= factor / factor.max()
        if self.subject is not None and self.entry is not None:
            lengths = np.where(self.time > 0, self.time - self.entry, 1)  # (0, 0] is a subject's only row
            mass *= lengths / np.bincount(self.subject, lengths)[self.subject]
        return mass

    def differs_between_tables(self, names: Iterable[Any]) -> np.ndarray:
        """In a pooled fit, the rows that were imputed in any of the named columns, and so have no single value."""
        wanted = {str(name).casefold() for name in names} if self.n_imputations else set()
        masks = (column.blank for name, column in self.imputed.items() if str(name).casefold() in wanted)
        return np.any([np.zeros(len(self.time), bool), *masks], axis=0)

    def columns_of(self, term: str) -> set[str]:
        """The names of the columns that a term is made from."""
        return {piece for part in self.parts[term] for piece in part.pieces[1::2]}

    def cause_index(self, label: Any) -> int:
        """The position of a cause in `causes`."""
        if (index := self._causes.find(label)) < 0:
            raise DataError(f"There is no cause {label!r}. {choices(label, self.causes, 'causes')}")
        return index

    def cause_indices(self, labels: Any) -> list[int]:
        """The positions of one or more causes; for None, of all."""
        if labels is None:
            return list(range(len(self.causes)))
        if not as_list(labels):
            raise DataError("Name at least one cause, or leave out causes.")
        return list(dict.fromkeys(map(self.cause_index, as_list(labels))))

    def group_index(self, label: Any) -> int:
        """The position of a group in `group_labels`. With several `by` columns, `label` may be a tuple."""
        if (index := self._groups.find(label)) < 0:
            label = ", ".join(map(str, label)) if isinstance(label, tuple | list) else label
            raise DataError(f"There is no group {label!r}. {choices(label, self.group_labels, 'groups')}")
        return index

    def term_indices(self, name: str) -> list[int]:
        """The positions in `terms` of one term, of a term of the formula, or else of all that involve a variable."""
        single = {term: [index] for index, term in enumerate(self.terms)}
        lookups = (single, self._design.by_term, self._design.by_variable)
        for normal in (str, lambda text: "".join(str(text).replace("`", "").casefold().split())):
            for names in lookups:
                matches = [indices for candidate, indices in names.items() if normal(candidate) == normal(name)]
                if len(matches) == 1 and matches[0]:
                    return list(matches[0])
        raise DataError(f"There is no term {name!r}. {choices(name, self.terms, 'terms')}")

    def read_times(self, given: Any, name: str) -> np.ndarray:
        """The times that a user gave for the argument `name`, in the unit of follow-up."""
        return self.clock.read(given, name)

    def tied(self, times: np.ndarray) -> np.ndarray:
        """Each time, or the observed one from which it differs only by rounding."""
        return self.clock.tied(times)

    def describe_rows(self, mask: Any) -> str:
        """Name the rows where `mask`, over the kept rows, is true."""
        return self._rows.describe_rows(np.asarray(mask, dtype=bool))

    def profiles(self, newdata: Any, unbounded: Any = ()) -> list[Profile]:
        """Encode a dict, a Series, a table or a CovariatePath. None gives the mean subject, in each stratum.

        In the mean subject, the terms at the indices `unbounded` get their median instead. Their effects are infinite,
        so a value between those that occur would have no curves.
        """
        if newdata is not None:
            return read_profiles(newdata, self._design, self._strata, self.clock, self.periods)
        mass = self.masses
        typical = mass @ self.covariates / mass.sum()
        starts = None
        for index in np.flatnonzero(self.levels):
            typical[index] = commonest(self.covariates[:, index].astype(np.intp), mass)
        if self.periods is not None:
            by_period = self._design.in_each_period(self._design.fitted.__getitem__, self._rows)
            typical = np.tensordot(mass, by_period, 1) / mass.sum()
            starts = self.periods.starts
        for index in unbounded:
            values = self.covariates[:, index] if self.periods is None else by_period[:, :, index]
            typical[..., index] = np.apply_along_axis(quantiles, 0, values, mass, 0.5)
        return [Profile(label, typical, starts, code) for code, label in enumerate(self.strata_labels or (0,))]
