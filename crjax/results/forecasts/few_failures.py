"""An upper limit for a forecast some of whose units are of a kind that has had few failures, or none.

Such a kind adds little or nothing to the standard error. So, as for a curve near its start, the limit allows for the
variance that more failures would bring.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crjax.core.curves.limits import nearness, score_limit
from crjax.core.floors import TOO_FEW_FOR_WALD, has_floor
from crjax.core.sorting import dense_codes
from crjax.results.analysis import Analysis
from crjax.results.parts import partition
from crjax.runtime.fleets import Outlook, alike

# Just off the middle of a span. On rounded data the middle itself is often a tie, which rounding would decide.
_MIDDLE = 0.5 + 2**0.5 / 1e4


class Kinds(NamedTuple):
    """Some kinds of unit, at one horizon."""

    size: np.ndarray  # (kinds, 1)
    expected: np.ndarray  # (kinds, columns)
    step: np.ndarray  # (kinds, columns): about how far one more known failure would move that

    @property
    def near(self) -> np.ndarray:
        """1 where a forecast rests on nine failures or fewer, and 0 from sixteen on."""
        return nearness("incidence", 1, self.expected, np.sqrt(self.expected * self.step)) * (self.step > 0)

    def further_variance(self, critical: np.ndarray) -> np.ndarray:
        """(critical values, columns): the most that any one kind's score limit adds to the square of a margin."""
        se, room = np.sqrt(self.expected * self.step), np.maximum(self.size - self.expected, 1e-9)
        critical = critical.reshape(-1, 1, 1)
        margin = -room * np.expm1((self.expected - score_limit(self.expected, se, self.step, critical)) / room)
        return (self.near * (margin**2 - (critical * se) ** 2)).max(axis=1, initial=0)


def _divisions(analysis: Analysis, outlook: Outlook) -> Iterator[np.ndarray]:
    """Each way of dividing the fitted rows, and then the units, into kinds, as codes."""
    data, units, solved = analysis.data, outlook.units, analysis.solved
    rows = partition(data)[0]
    if analysis.offers.smooths:  # only the rows near some unit bear on the forecast
        widths, covariates = np.asarray(solved.solution.diagnostics["bandwidth"]), units.covariates[:, 0]
        gaps = np.maximum(covariates.min(axis=0) - data.covariates, data.covariates - covariates.max(axis=0))
        rows = np.where(data.levels, (gaps > 0) & (widths < 0.5), gaps > widths / 2).any(axis=1)
    yield dense_codes(np.append(rows, units.strata))
    if has_floor(solved.model, solved.sample):
        thin = np.atleast_2d(solved.support.failures < TOO_FEW_FOR_WALD)[:, : len(data.terms)].any(axis=0)
        periods = 0 if data.periods is None else data.periods.of(outlook.until.max(axis=1))
        terms = np.vstack([data.covariates[:, thin], units.covariates[np.arange(len(units.given)), periods][:, thin]]).T
        if categories := [term for term in terms if len(np.unique(term)) == 2]:
            yield alike(*categories)


def _spanning(starts: np.ndarray, ends: np.ndarray, counts: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How many of some spans (start, end] hold each of the times."""

    def before(edges: np.ndarray) -> np.ndarray:
        order = np.argsort(edges)
        return np.append(0, np.cumsum(counts[order]))[np.searchsorted(edges[order], times)]

    return before(starts) - before(ends)


def thin_kinds(analysis: Analysis, outlook: Outlook, until: np.ndarray, chances: np.ndarray) -> Kinds:
    """Those whose forecast rests on few failures, from the units' chances up to `until`, with all causes last.

    A failure at time u adds N(u)/Y(u), where N of a kind's units are then of that age and Y of its subjects at risk.
    """
    data, units, found = analysis.data, outlook.units, []
    heads, start = data.head_counts * data.kept, np.maximum(units.given, 0)
    middle = start + _MIDDLE * (until - start)
    entry = np.full(len(heads), -1.0) if data.entry is None else np.where(data.entry > 0, data.entry, -1)
    known = data._known_causes > 0 if data.is_verified else data.set_sizes == 1
    per_known = np.full(len(chances), (heads @ (data.set_sizes > 0) + 1) / (heads @ known + 1))
    per_known[-1] = 1
    for codes in _divisions(analysis, outlook):
        # Each kind is moved along to its own stretch of the time axis, so that one search serves them all.
        (of_rows, kind), stretch = np.split(codes, [len(heads)]), max(data.time.max(), until.max()) + 2
        rows, own = of_rows * stretch, kind * stretch
        fleet = _spanning(units.given + own, until + own, units.counts, middle + own)
        at_risk = _spanning(entry + rows, data.time + rows, heads, middle + own)
        size, steps, *expected = (np.bincount(kind, units.counts * x) for x in (1, fleet / at_risk.clip(1), *chances))
        found.append((size[:, None], np.column_stack(expected).clip(0), np.outer(steps / size.clip(1), per_known)))
    kinds = Kinds(*map(np.vstack, zip(*found, strict=True)))
    thin = (kinds.near > 0).any(axis=1)
    return Kinds(*(values[thin] for values in kinds))
