"""An upper limit for a forecast in which some units are of a kind that has had few failures, or none.

A kind is a stratum, a group, a small category, or the neighbourhood of a kernel. One with few failures adds little or
nothing to the standard error. So, as for a curve near its start, the limit allows for the variance that more failures
would bring.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crjax.core.curves.limits import nearness, score_limit
from crjax.core.floors import TOO_FEW_FOR_WALD, has_floor
from crjax.core.numerics.sorting import dense_codes
from crjax.results.analysis import Analysis
from crjax.results.parts import partition
from crjax.runtime.fleets import Outlook, joint_codes

# Risk sets are counted just off the middle of each unit's span. On rounded data the middle itself is often tied with a
# failure or an exit, and rounding would then decide the count.
_MIDDLE = 0.5 + 2**0.5 / 1e4


class Kinds(NamedTuple):
    """Some kinds of unit, at one horizon."""

    size: np.ndarray  # (kinds, 1): the number of units
    expected: np.ndarray  # (kinds, columns): their expected failures
    step: np.ndarray  # (kinds, columns): about how far one more known failure in the data would move `expected`

    @property
    def near(self) -> np.ndarray:
        """1 where a forecast rests on nine failures or fewer, and 0 from sixteen on."""
        return nearness("incidence", 1, self.expected, np.sqrt(self.expected * self.step)) * (self.step > 0)

    def further_variance(self, critical: np.ndarray) -> np.ndarray:
        """The most that any one kind's score limit adds to the square of the margin, as (critical values, columns)."""
        se = np.sqrt(self.expected * self.step)
        room = np.maximum(self.size - self.expected, 1e-9)
        critical = critical.reshape(-1, 1, 1)
        margin = -room * np.expm1((self.expected - score_limit(self.expected, se, self.step, critical)) / room)
        return (self.near * (margin**2 - (critical * se) ** 2)).max(axis=1, initial=0)


def _divisions(analysis: Analysis, outlook: Outlook) -> Iterator[np.ndarray]:
    """For each way of dividing subjects into kinds, the codes of the fitted rows followed by those of the units."""
    data = analysis.data
    units = outlook.units
    solved = analysis.solved
    rows = partition(data)[0]
    if analysis.offers.smooths:  # only the rows near some unit bear on the forecast
        widths = np.asarray(solved.solution.diagnostics["bandwidth"])
        covariates = units.covariates[:, 0]
        gaps = np.maximum(covariates.min(axis=0) - data.covariates, data.covariates - covariates.max(axis=0))
        rows = np.where(data.levels, (gaps > 0) & (widths < 0.5), gaps > widths / 2).any(axis=1)
    yield dense_codes(np.append(rows, units.strata))
    if has_floor(solved.model, solved.sample):
        thin = np.atleast_2d(solved.support.failures < TOO_FEW_FOR_WALD)[:, : len(data.terms)].any(axis=0)
        periods = 0 if data.periods is None else data.periods.of(outlook.until.max(axis=1))
        terms = np.vstack([data.covariates[:, thin], units.covariates[np.arange(len(units.given)), periods][:, thin]]).T
        if categories := [term for term in terms if len(np.unique(term)) == 2]:
            yield joint_codes(*categories)


def _spanning(starts: np.ndarray, ends: np.ndarray, counts: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How many of some spans (start, end] hold each of the times."""

    def before(edges: np.ndarray) -> np.ndarray:
        order = np.argsort(edges)
        return np.append(0, np.cumsum(counts[order]))[np.searchsorted(edges[order], times)]

    return before(starts) - before(ends)


def thin_kinds(analysis: Analysis, outlook: Outlook, until: np.ndarray, chances: np.ndarray) -> Kinds:
    """The kinds whose forecast rests on few failures.

    `chances` are those of failing by `until`, (columns, units), with all causes in the last column. A failure in the
    data at time u adds N(u)/Y(u) to a forecast, where N of the kind's units pass through that age and Y of its subjects
    were then at risk.
    """
    data = analysis.data
    units = outlook.units
    by_division = []
    counts = data.unweighted_counts * data.kept
    start = np.maximum(units.given, 0)
    middle = start + _MIDDLE * (until - start)
    entry = np.full(len(counts), -1.0) if data.entry is None else np.where(data.entry > 0, data.entry, -1)
    known = data._known_causes > 0 if data.is_verified else data.set_sizes == 1
    # A known failure of a cause stands for this many failures, as some causes are missing. For all causes it is 1.
    per_known = np.full(len(chances), (counts @ (data.set_sizes > 0) + 1) / (counts @ known + 1))
    per_known[-1] = 1
    for codes in _divisions(analysis, outlook):
        # Each kind is moved along to its own stretch of the time axis, so that one search serves them all.
        row_kind, unit_kind = np.split(codes, [len(counts)])
        stretch = max(data.time.max(), until.max()) + 2
        row_offset = row_kind * stretch
        unit_offset = unit_kind * stretch
        fleet = _spanning(units.given + unit_offset, until + unit_offset, units.counts, middle + unit_offset)
        at_risk = _spanning(entry + row_offset, data.time + row_offset, counts, middle + unit_offset)
        size, steps, *expected = (
            np.bincount(unit_kind, units.counts * values) for values in (1, fleet / at_risk.clip(1), *chances)
        )
        by_division.append(
            (size[:, None], np.column_stack(expected).clip(0), np.outer(steps / size.clip(1), per_known))
        )
    kinds = Kinds(*map(np.vstack, zip(*by_division, strict=True)))
    thin = (kinds.near > 0).any(axis=1)
    return Kinds(*(values[thin] for values in kinds))
