"""What a Fine–Gray model needs of a table's censoring and entry, and a check that they do not depend on its terms."""

from math import erfc, sqrt
from typing import Any

import numpy as np

from crjax.core.errors import DataError
from crjax.estimators.fine_gray import CHANGING_COVARIATES, MOST_GROUPS
from crjax.tables import Prepared
from crjax.tables.variables import fitted_columns, varies_within_subjects

_PLAIN = 0.001  # the p-value, after Bonferroni's correction for the terms, below which a dependence is reported


def subdistribution_options(data: Prepared) -> dict[str, Any]:
    """The keywords of `fine_gray.build` that the table decides."""
    columns = [*fitted_columns(data).values(), *([] if data.censoring is None else [data.censoring])]
    if any(varies_within_subjects(column, data.subject) for column in columns):
        raise DataError(CHANGING_COVARIATES)
    count = max(1, len(data._censoring.labels))
    if count > MOST_GROUPS:
        raise DataError(
            f"censoring={list(data._censoring.names)} makes {count:,} groups, and the limit is {MOST_GROUPS}. Merge "
            "those with similar follow-up, or cut a number into bands."
        )
    return {"cuts": None if data.periods is None else data.periods.cuts, "n_groups": count}


def dependent_terms(data: Prepared) -> dict[str, list[str]]:
    """The terms on which "censoring" and "entry" plainly depend, within the strata and the groups of censoring.

    Each is a log-rank test, which compares the subjects who leave or enter at a time with those then at risk.
    """
    if len(data.causes) < 2 or not data.terms:  # then no failure stays in a risk set
        return {}
    entry = np.zeros_like(data.time) if data.entry is None else data.entry
    first = last = kept = data.kept
    if data.subject is not None:
        starts, ends = np.full(len(entry), np.inf), np.zeros(len(entry))
        np.minimum.at(starts, data.subject, entry)
        np.maximum.at(ends, data.subject, data.time)
        first, last = kept & (entry == starts[data.subject]), kept & (data.time == ends[data.subject])
    covariates = data.covariates
    if data.periods is not None:  # a row's own terms are those of its last period, which its time decides
        covariates = data._design.in_each_period(data._design.fitted.__getitem__, data._rows).mean(axis=1)
    # Each stratum's groups follow each other along one axis of time.
    parts = sum(size * codes for size, codes in ((MOST_GROUPS, data.strata), (1, data.censoring)) if codes is not None)
    times, ranks = np.unique([np.where(entry > 0, entry, -1), data.time], return_inverse=True)
    entries, exits = ranks.reshape(2, -1) + np.int64(len(times)) * parts
    weights = kept * data.head_counts * (1 if data.weights is None else data.weights / data.weights.mean())
    matters = last & (data.set_sizes == 0) & (data.time < data.time[data.set_sizes > 0].max())
    risk_sets = _RiskSets(entries, exits, weights, data.head_counts)
    tests = {"censoring": (matters, False), "entry": (first & (entry > 0), True)}
    found: dict[str, list[str]] = {}
    for name, test in tests.items():
        for term, column in zip(data.terms, covariates.T, strict=True) if test[0].any() else ():
            if risk_sets.p_value(column, *test) * len(data.terms) < _PLAIN:
                found.setdefault(name, []).append(term)
    return found


class _RiskSets:
    """Rows that are at risk on (entry, exit]."""

    def __init__(self, entries: np.ndarray, exits: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> None:
        self.places, codes = np.unique([entries, exits], return_inverse=True)
        (self.entries, self.exits), self.weights, self.counts = codes.reshape(2, -1), weights, counts

    def _at_risk(self, values: np.ndarray, *, just_after: bool) -> np.ndarray:
        change = np.bincount(self.entries, values, len(self.places)) - np.bincount(self.exits, values, len(self.places))
        return np.cumsum(change) - (0 if just_after else change)

    def p_value(self, column: np.ndarray, rows: np.ndarray, entering: bool) -> float:
        """Whether some rows are like those at risk as they exit or, if they are `entering`, just after they enter."""
        place, weights = (self.entries if entering else self.exits)[rows], self.weights[rows]
        column = (column - column.mean()) / (column.std() or 1)
        size, total, squares = (self._at_risk(self.weights * column**p, just_after=entering)[place] for p in range(3))
        deviations = column[rows] - total / size
        others = 1 - np.bincount(place, weights)[place] / size
        # The larger of the observed and the expected variance suits both small categories and unequal weights.
        expected = (squares / size - (total / size) ** 2) * others
        variance = max((weights**2 / self.counts[rows]) @ each for each in (expected, deviations**2 * (others > 1e-9)))
        return erfc(abs(weights @ deviations) / sqrt(2 * variance)) if variance > 1e-6 else 1.0
