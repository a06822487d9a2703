"""An incomplete table in the order of its sample, with the predictors that no imputation changes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import as_confusion
from crjax.core.model import is_small
from crjax.core.sample import Sample, pad
from crjax.estimators import methods
from crjax.results.samples import as_arrays, numbered, pieces_of, unlabelled
from crjax.runtime.padding import padded_size
from crjax.tables import Prepared
from crjax.tables.blanks.columns import Modelled
from crjax.tables.blanks.reading import WORKING_MODELS, Incomplete
from crjax.tables.columns import take_rows


@dataclass(frozen=True, eq=False)
class Layout:
    """Arrays are over the sample's n rows, which periods may have cut from the table's and which may be padded.

    Attributes:
        sample: with weights that add up to the effective number of subjects.
        attribution: that of `impute`, or None if no cause is in doubt.
        row, period: of the table, and of follow-up.
        subject: each row's place among the `last`; -1 for padding.
        last: each subject's last row. They are sorted by what is known of the subjects, so that the order of the
            table's rows has no effect on what is drawn for them.
    """

    incomplete: Incomplete
    sample: Sample
    attribution: Any
    row: np.ndarray
    period: np.ndarray
    subject: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, incomplete: Incomplete, masking: Masking | None) -> "Layout":
        data = incomplete.data
        pieces, count = pieces_of(data, failures_stay=False), len(data.time)
        sample = Sample.from_arrays(**as_arrays(data, pieces))
        real = len(sample.time)
        sample = pad(sample, padded_size(real)) if is_small(sample) else sample
        order = np.asarray(sample.order)
        row = (np.arange(count) if pieces is None else pieces.row).take(order, mode="clip")
        period = np.zeros_like(row) if pieces is None else pieces.period.take(order, mode="clip")
        last = np.flatnonzero((order < count) & data._ends_follow_up[row])
        last = last[np.lexsort([key[row[last]] for key in _known_of_subjects(incomplete)])]
        codes, place = np.arange(count) if data.subject is None else data.subject, np.empty(count, int)
        place[codes[row[last]]] = np.arange(len(last))
        weights, counts = np.asarray(sample.weights), data.head_counts[row[last]]
        effective = weights * weights[last].sum() / (weights[last] ** 2 / counts).sum()  # Kish's
        sample = replace(sample, weights=effective)
        subject = np.where(order < real, place[codes[row]], -1)
        return cls(incomplete, sample, _attribution(data, sample, masking), row, period, subject, last)

    @property
    def data(self) -> Prepared:
        return self.incomplete.data

    def on_last_rows(self, values: np.ndarray) -> np.ndarray:
        """The same values there, and 0 elsewhere."""
        chosen = np.zeros_like(values)
        chosen[self.last] = values[self.last]
        return chosen

    def predictors(self, columns: list[Modelled]) -> np.ndarray:
        """(n, q), for some complete columns."""
        return np.hstack([np.zeros((len(self.row), 0)), *(x.predictors(x.values[self.row]) for x in columns)])

    def groups(self) -> np.ndarray:
        """An intercept, and indicators of the strata and of any groups of censoring or of misclassification."""
        data, mistakes = self.data, self.data.misclassification
        every = (data.strata, data.censoring, None if mistakes is None else mistakes.codes)
        each = [codes[self.row, None] == np.arange(1, codes.max() + 1) for codes in every if codes is not None]
        return np.hstack([np.ones((len(self.row), 1)), *each])

    def entry(self) -> np.ndarray:
        """When each subject entered, if any was late. Those who lived to enter late are a selected group."""
        entry = _entries(self.data)[self.row]
        return np.zeros((len(entry), 0)) if np.ptp(entry) == 0 else np.column_stack([entry, self._ranks(entry, True)])

    def time(self) -> np.ndarray:
        """Terms for a failure's time. Each cause's baseline hazard may have any shape, so they are not only linear."""
        time = np.asarray(self.sample.time)
        ranks = self._ranks(time, np.asarray(self.sample.failed))
        return np.column_stack([time, ranks, ranks**2])

    def _ranks(self, values: np.ndarray, among: Any) -> np.ndarray:
        """The share of some subjects whose value is no greater."""
        distinct, places = np.unique(values, return_inverse=True)
        masses = np.cumsum(
            np.bincount(places, self.on_last_rows(np.asarray(self.sample.weights)) * among, len(distinct))
        )
        return masses[places] / (masses[-1] or 1)

    def working_terms(self) -> np.ndarray:
        """Those of the user's working models that have no blanks, and that neither the hazards nor `time` have."""
        data, found = self.data, {}
        incomplete = {str(column.name).casefold() for column in self.incomplete.with_blanks}
        for option, design in zip(WORKING_MODELS, (data.missing_design, data.cause_design), strict=True):
            for place, term in enumerate(data.working_terms.get(option, ()), start=1):
                complete = incomplete.isdisjoint(map(str.casefold, data.columns_of(term)))
                if design is not None and complete and term not in (*data.terms, data.outcome.time):
                    found[term] = design[self.row, place]
        return np.column_stack([np.zeros((len(self.row), 0)), *found.values()])

    def terms_at(self, rows: np.ndarray, values: dict[Modelled, np.ndarray]) -> np.ndarray:
        """(..., rows, k): the formula's terms on some rows, if the incomplete columns have those (..., rows) values."""
        design, table = self.data._design, self.incomplete.rows
        shape = np.broadcast_shapes(*(own.shape for own in values.values()), rows.shape)
        by_place = {table.locate(column.name): (column, own) for column, own in values.items()}
        in_table, columns = np.broadcast_to(self.row[rows], shape).ravel(), []
        for place, (variable, fitted) in enumerate(zip(design.formula.variables, design.fitted, strict=True)):
            if place == design.period or table.locate(variable.name) not in by_place:
                columns.append(take_rows(fitted, in_table))
                continue
            column, own = by_place[table.locate(variable.name)]
            own = np.broadcast_to(own, shape).ravel()
            examples = column.examples
            columns.append(column.numbers(own) if examples is None else take_rows(fitted, examples[own.astype(int)]))
        terms = design.at_candidates(columns, np.broadcast_to(self.period[rows], shape).ravel())
        return terms.reshape(*shape, len(design.terms))


def _entries(data: Prepared) -> np.ndarray:
    """For each row of the table, its subject's first entry."""
    if data.entry is None or data.subject is None:
        return np.zeros(len(data.time)) if data.entry is None else data.entry
    first = np.full(data.subject.max() + 1, np.inf)
    np.minimum.at(first, data.subject, data.entry)
    return first[data.subject]


def _known_of_subjects(incomplete: Incomplete) -> list[np.ndarray]:
    """Keys for `np.lexsort`, over the table's rows."""
    data = incomplete.data
    others = (data.cluster, data.weights, data.resolved, data.censoring, data.strata)
    keys = [*(x for x in others if x is not None), *(column.values for column in incomplete.columns)]
    return [*keys, *data.candidates.T, _entries(data), data.time]


def _attribution(data: Prepared, sample: Sample, masking: Masking | None) -> Any:
    if len(data.causes) < 2 or not (data.is_open.any() or data.has_wrong_labels):
        return None
    mistakes = numbered(data, len(sample.time))
    options: dict[str, Any] = {"masking": masking and unlabelled(masking, data)}
    options["misclassification"] = mistakes and as_confusion(mistakes, sample)
    return methods.attribution(sample, ("impute",), method="impute", **options)[1]
