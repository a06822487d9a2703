"""Warnings about who is at risk when: gaps in follow-up, and censoring or entry that depends on a term."""

from collections.abc import Iterator
from math import erfc, sqrt
from typing import Any

import numpy as np

from crjax.estimators.fine_gray import MOST_GROUPS
from crjax.results.analysis import Analysis
from crjax.results.parts import partition
from crjax.tables import Prepared

_FROM_LATER = "For curves, pass a later time as given=, and keep all the rows."
_SHORT_GAP = 0.05  # gaps up to this fraction of all follow-up are not reported
# A dependence is reported if its p-value is below this, after Bonferroni's correction for the number of terms.
_DEPENDENCE_LEVEL = 0.001


def cautions(analysis: Analysis, *, matched: bool) -> Iterator[str]:
    """The warnings about a fit's follow-up. Gaps are to be expected within `matched` sets, and are not reported."""
    data = analysis.data
    if analysis.offers.subdistribution:
        for what, terms in dependent_terms(data).items():
            yield (
                f"The time of {what} depends on {', '.join(map(repr, terms))}, which biases a Fine–Gray model. Name "
                "the groups between which it differs in censoring=, with a number cut into bands; or use cox."
            )
    product_limit = analysis.offers.product_limit
    if (product_limit or analysis.offers.subdistribution) and (when := _emptied_early(data)) is not None:
        effect = "survival is 0 and incidence is fixed" if product_limit else "the weights of failures are unsound"
        yield (
            f"At time {when:g} everyone then at risk fails, so {effect} from there on, although others enter later. "
            + (_FROM_LATER if product_limit else "Use cox, which needs no such weights.")
        )
    elif not analysis.offers.family and not matched and (gap := _longest_gap(data)):
        where = "" if data.strata is None and data.groups is None else ", in one of the strata or groups"
        yield (
            f"Nobody is at risk between the times {gap[0]:g} and {gap[1]:g}{where}, so later curves leave out the risk "
            f"of that stretch. {'Use cox instead. ' * analysis.offers.subdistribution}{_FROM_LATER}"
        )


def _along_one_axis(data: Prepared, parts: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct times, and the rows' entries and exits as positions along one axis that holds every part.

    A position is the time's rank plus the part's code times the number of times. So parts do not overlap, and one sort
    or search serves them all. A row that is at risk from the start enters at time −1.
    """
    entry = np.full_like(data.time, -1) if data.entry is None else np.where(data.entry > 0, data.entry, -1)
    times, ranks = np.unique([entry, data.time], return_inverse=True)
    entries, exits = ranks.reshape(2, -1) + np.int64(len(times)) * parts
    return times, entries, exits


def _emptied_early(data: Prepared) -> float | None:
    """The first time at which a whole risk set fails while some of its stratum or group have yet to enter."""
    if data.entry is None:
        return None
    times, *both = _along_one_axis(data, partition(data)[0])
    entries, exits = (moments[data.kept] for moments in both)
    moments, failures = np.unique(exits[data.set_sizes[data.kept] > 0], return_counts=True)
    entries = np.sort(entries)
    entered = np.searchsorted(entries, moments)
    more_to_come = entered < np.searchsorted(entries, (moments // len(times) + 1) * len(times))
    emptied = (entered - np.searchsorted(np.sort(exits), moments) == failures) & more_to_come
    return float(times[moments[emptied] % len(times)].min()) if emptied.any() else None


def _longest_gap(data: Prepared) -> tuple[float, float] | None:
    """The longest stretch within a stratum's or a group's follow-up in which nobody is at risk, unless it is short."""
    if data.entry is None:
        return None
    times, *both = _along_one_axis(data, partition(data)[0])
    entries, exits = (moments[data.kept] for moments in both)
    ends, starts = np.sort(exits)[:-1], np.sort(entries)[1:]
    empty = (ends < starts) & (ends // len(times) == starts // len(times))
    ends, starts = times[ends[empty] % len(times)], times[starts[empty] % len(times)]
    if not (starts - ends > _SHORT_GAP * (data.time.max() - data.entry.min())).any():
        return None
    return float(ends[np.argmax(starts - ends)]), float(starts[np.argmax(starts - ends)])


def dependent_terms(data: Prepared) -> dict[str, list[str]]:
    """The terms on which "censoring" and "entry" clearly depend, within the strata and the groups of censoring.

    Each test is a log-rank test, which compares the subjects who leave or enter at a time with those then at risk.
    """
    if len(data.causes) < 2 or not data.terms:  # with one cause, no failure stays in a Fine–Gray risk set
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
    parts = sum(size * codes for size, codes in ((MOST_GROUPS, data.strata), (1, data.censoring)) if codes is not None)
    _, entries, exits = _along_one_axis(data, parts)
    weights = kept * data.unweighted_counts * (1 if data.weights is None else data.weights / data.weights.mean())
    # Censoring from the last failure on changes no weight.
    censored_early = last & (data.set_sizes == 0) & (data.time < data.time[data.set_sizes > 0].max())
    risk_sets = _RiskSets(entries, exits, weights, data.unweighted_counts)
    tests = {"censoring": (censored_early, False), "entry": (first & (entry > 0), True)}
    dependent: dict[str, list[str]] = {}
    for name, (rows, entering) in tests.items():
        if not rows.any():
            continue
        for term, p_value in zip(data.terms, risk_sets.p_values(covariates, rows, entering), strict=True):
            if p_value * len(data.terms) < _DEPENDENCE_LEVEL:
                dependent.setdefault(name, []).append(term)
    return dependent


class _RiskSets:
    """The risk sets of rows that are at risk on (entry, exit], at each distinct entry or exit."""

    def __init__(self, entries: np.ndarray, exits: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> None:
        self.positions, codes = np.unique([entries, exits], return_inverse=True)
        self.entries, self.exits = codes.reshape(2, -1)
        self.weights = weights
        self.counts = counts

    def _at_risk(self, values: np.ndarray, *, just_after: bool) -> np.ndarray:
        """The sum of `values` over the rows at risk at each of those times, or `just_after` it."""
        change = np.bincount(self.entries, values, len(self.positions)) - np.bincount(
            self.exits, values, len(self.positions)
        )
        return np.cumsum(change) - (0 if just_after else change)

    def _while_at_risk(self, position: np.ndarray, values: np.ndarray, *, just_after: bool) -> np.ndarray:
        """For each row, the sum of the `values` at whose `position` it is at risk: the transpose of `_at_risk`."""
        totals = np.bincount(position, values, len(self.positions))
        so_far = np.cumsum(totals) - (totals if just_after else 0)
        return so_far[self.exits] - so_far[self.entries]

    def p_values(self, covariates: np.ndarray, rows: np.ndarray, entering: bool) -> Iterator[float]:
        """For each covariate, a score test that the `rows` in a mask have the same mean as the others at risk.

        Rows are compared as they exit or, if they are `entering`, just after they enter.
        """
        rows = np.flatnonzero(rows)
        position = (self.entries if entering else self.exits)[rows]
        weights = self.weights[rows]
        size = self._at_risk(self.weights, just_after=entering)[position]
        others = 1 - np.bincount(position, weights)[position] / size  # the hypergeometric correction for ties
        squared_weights = weights**2 / self.counts[rows]
        in_observed = squared_weights * (others > 1e-9)
        in_expected = squared_weights * others
        # The weight of each row's square in the expected variance, through all the risk sets that it is in.
        of_squares = self.weights * self._while_at_risk(position, in_expected / size, just_after=entering)
        for column in map(np.ascontiguousarray, covariates.T):  # which is quicker to read several times
            column = (column - column.mean()) / (column.std() or 1)
            mean = self._at_risk(self.weights * column, just_after=entering)[position] / size
            residuals = column[rows] - mean
            # The larger of the observed and the expected variance suits both small categories and unequal weights.
            variance = max(in_observed @ residuals**2, of_squares @ column**2 - in_expected @ mean**2)
            yield erfc(abs(weights @ residuals) / sqrt(2 * variance)) if variance > 1e-6 else 1.0
