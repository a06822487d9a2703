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
from crjax.tables.blanks.columns import ModelledColumn
from crjax.tables.blanks.reading import WORKING_MODELS, Incomplete
from crjax.tables.columns import take_rows


@dataclass(frozen=True, eq=False)
class Layout:
    """An incomplete table, arranged as the n rows of a sample, which periods may have cut and which may be padded.

    Attributes:
        sample: the sample, with weights that add up to the effective number of subjects.
        attribution: the attribution of `impute`, or None if no cause is in doubt.
        row, period: for each of the n rows, its row of the table and its period of follow-up.
        subject: for each of the n rows, its subject's index in `last`; -1 for padding.
        last: each subject's last row. The subjects are sorted by what is known of them, so that the order of the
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
        pieces = pieces_of(data, failures_stay=False)
        count = len(data.time)
        sample = Sample.from_arrays(**as_arrays(data, pieces))
        real = len(sample.time)
        sample = pad(sample, padded_size(real)) if is_small(sample) else sample
        order = np.asarray(sample.order)
        row = (np.arange(count) if pieces is None else pieces.row).take(order, mode="clip")
        period = np.zeros_like(row) if pieces is None else pieces.period.take(order, mode="clip")
        last = np.flatnonzero((order < count) & data._ends_follow_up[row])
        last = last[np.lexsort([key[row[last]] for key in _known_of_subjects(incomplete)])]
        codes = np.arange(count) if data.subject is None else data.subject
        subject_index = np.empty(count, int)
        subject_index[codes[row[last]]] = np.arange(len(last))
        weights = np.asarray(sample.weights)
        counts = data.unweighted_counts[row[last]]
        effective = weights * weights[last].sum() / (weights[last] ** 2 / counts).sum()  # adds up to Kish's number
        sample = replace(sample, weights=effective)
        subject = np.where(order < real, subject_index[codes[row]], -1)
        return cls(incomplete, sample, _attribution(data, sample, masking), row, period, subject, last)

    @property
    def data(self) -> Prepared:
        return self.incomplete.data

    def on_last_rows(self, values: np.ndarray) -> np.ndarray:
        """The values on each subject's last row, and 0 on the other rows."""
        chosen = np.zeros_like(values)
        chosen[self.last] = values[self.last]
        return chosen

    def predictors(self, columns: list[ModelledColumn]) -> np.ndarray:
        """Some complete columns as the predictors of a regression, (n, q)."""
        return np.hstack(
            [np.zeros((len(self.row), 0)), *(column.predictors(column.values[self.row]) for column in columns)]
        )

    def groups(self) -> np.ndarray:
        """An intercept, and indicators of the strata and of any groups of censoring or of misclassification."""
        data = self.data
        misclassification = self.data.misclassification
        every = (data.strata, data.censoring, None if misclassification is None else misclassification.codes)
        indicators = [codes[self.row, None] == np.arange(1, codes.max() + 1) for codes in every if codes is not None]
        return np.hstack([np.ones((len(self.row), 1)), *indicators])

    def entry(self) -> np.ndarray:
        """Predictors for the time of entry, if any was late. Those who lived to enter late are a selected group."""
        entry = _entries(self.data)[self.row]
        return np.zeros((len(entry), 0)) if np.ptp(entry) == 0 else np.column_stack([entry, self._ranks(entry, True)])

    def time(self) -> np.ndarray:
        """Terms for a failure's time. Each cause's baseline hazard may have any shape, so they are not only linear."""
        time = np.asarray(self.sample.time)
        ranks = self._ranks(time, np.asarray(self.sample.failed))
        return np.column_stack([time, ranks, ranks**2])

    def _ranks(self, values: np.ndarray, among: Any) -> np.ndarray:
        """For each row, the weighted share of the subjects `among` some rows whose value is no greater than its own."""
        distinct, codes = np.unique(values, return_inverse=True)
        masses = np.cumsum(
            np.bincount(codes, self.on_last_rows(np.asarray(self.sample.weights)) * among, len(distinct))
        )
        return masses[codes] / (masses[-1] or 1)

    def working_terms(self) -> np.ndarray:
        """The terms of the user's working models that have no blanks, and that neither the hazards nor `time` have."""
        data = self.data
        by_term = {}
        incomplete = {str(column.name).casefold() for column in self.incomplete.with_blanks}
        for option, design in zip(WORKING_MODELS, (data.missing_design, data.cause_design), strict=True):
            for place, term in enumerate(data.working_terms.get(option, ()), start=1):
                complete = incomplete.isdisjoint(map(str.casefold, data.columns_of(term)))
                if design is not None and complete and term not in (*data.terms, data.outcome.time):
                    by_term[term] = design[self.row, place]
        return np.column_stack([np.zeros((len(self.row), 0)), *by_term.values()])

    def terms_at(self, rows: np.ndarray, values: dict[ModelledColumn, np.ndarray]) -> np.ndarray:
        """The formula's terms, (..., rows, k), on some rows, with these (..., rows) values in incomplete columns."""
        design = self.data._design
        table = self.incomplete.rows
        shape = np.broadcast_shapes(*(array.shape for array in values.values()), rows.shape)
        by_location = {table.locate(column.name): (column, array) for column, array in values.items()}
        in_table = np.broadcast_to(self.row[rows], shape).ravel()
        columns = []
        for place, (variable, fitted) in enumerate(zip(design.formula.variables, design.fitted, strict=True)):
            if place == design.period or table.locate(variable.name) not in by_location:
                columns.append(take_rows(fitted, in_table))
                continue
            column, array = by_location[table.locate(variable.name)]
            array = np.broadcast_to(array, shape).ravel()
            examples = column.examples
            columns.append(
                column.numbers(array) if examples is None else take_rows(fitted, examples[array.astype(int)])
            )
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
    """Keys over the table's rows, by which `np.lexsort` orders subjects by all that is known of them."""
    data = incomplete.data
    others = (data.cluster, data.weights, data.resolved, data.censoring, data.strata)
    keys = [*(column for column in others if column is not None), *(column.values for column in incomplete.columns)]
    return [*keys, *data.candidates.T, _entries(data), data.time]


def _attribution(data: Prepared, sample: Sample, masking: Masking | None) -> Any:
    """The attribution of `impute`, from which causes in doubt are drawn; None if no cause is in doubt."""
    if len(data.causes) < 2 or not (data.is_open.any() or data.has_wrong_labels):
        return None
    misclassification = numbered(data, len(sample.time))
    options: dict[str, Any] = {"masking": masking and unlabelled(masking, data)}
    options["misclassification"] = misclassification and as_confusion(misclassification, sample)
    return methods.attribution(sample, ("impute",), method="impute", **options)[1]
