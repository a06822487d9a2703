"""The subjects of a table as a score sees them: each one once, on a clock that starts at its entry."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from crjax.core.errors import DataError, warn
from crjax.core.numerics.sorting import invert
from crjax.core.scores import Followed, from_entry
from crjax.estimators.scores import NEEDS_EXACT_TIMES
from crjax.files.cells import listing
from crjax.results.analysis import Analysis
from crjax.results.forecasts.units import warn_of_pieces
from crjax.tables import Prepared
from crjax.tables.clock import Clock, merge_ties

_FEW = 10  # with fewer cases or controls than this, limits may be too narrow


class Subjects(NamedTuple):
    """The subjects who are scored, each with the span of its follow-up."""

    data: Prepared
    first: np.ndarray  # the row of `data` that begins each subject's follow-up
    last: np.ndarray  # the row that ends it
    length: np.ndarray  # the time from the subject's entry to its exit
    clock: Clock  # ties times to those lengths, where they differ only by rounding

    @classmethod
    def of(cls, data: Prepared) -> "Subjects":
        if not data.causes:
            raise DataError("Nobody fails, so there is no cause whose risks could be scored.")
        if data.after is not None:
            raise DataError(NEEDS_EXACT_TIMES)
        warn_of_pieces(data)
        ends, first = from_entry(data.time, data.entry, data.subject, data.kept)
        if not len(last := np.flatnonzero(ends)):
            raise DataError(
                "No failure has a known cause, and nobody is censored, so method='cc' leaves nobody to score."
            )
        if data.entry is None:
            return cls(data, first[last], last, data.time[last], data.clock)
        length = data.time[last] - data.entry[first[last]]
        return cls(data, first[last], last, length, Clock(data.clock.unit, 0.0, merge_ties(length)))

    @property
    def entry(self) -> np.ndarray:
        return np.zeros(len(self.first)) if self.data.entry is None else self.data.entry[self.first]

    def rows(self, chosen: Any = slice(None)) -> np.ndarray:
        """A mask of the rows of `data` that begin the `chosen` subjects' follow-up."""
        return np.bincount(self.first[chosen], minlength=len(self.data.time)) > 0

    def horizons(self, times: np.ndarray) -> np.ndarray:
        """The times on this clock. A time past some group's follow-up is refused, unless all of that group failed."""
        data = self.data
        times = self.clock.tied(times)
        censored = data.set_sizes[self.last] == 0
        groups = data._censoring
        ends = {"": self.length.max()}
        for code, label in enumerate(groups.labels if data.censoring is not None else ()):
            lengths = np.where(np.asarray(data.censoring)[self.last] == code, self.length, -1)
            if (censored & (lengths == lengths.max()) & (lengths >= 0)).any():
                ends[f" in the group {label!r}"] = lengths.max()
        where, end = min(ends.items(), key=lambda pair: pair[1])
        if len(late := times[times >= end]):
            raise DataError(
                f"Nobody{where} is left under follow-up after the time {listing(late.tolist())}, so nobody can "
                f"stand in for those who were censored. The longest follow-up is {end:g}. Choose times below that."
            )
        return times

    def followed(self, analysis: Analysis) -> tuple[Followed, np.ndarray]:
        """The subjects as a `Followed`, padded to the size of the analysis's sample, and which subject each entry is.

        Padding repeats the subject who was followed longest.
        """
        data = self.data
        order = np.asarray(analysis.solved.sample.order)
        subject_of = np.pad(
            np.arange(len(self.last)), (0, len(order) - len(self.last)), constant_values=self.length.argmax()
        )
        counted = np.arange(len(order)) < len(self.last)
        last = self.last[subject_of]
        groups = None if data.censoring is None else data.censoring[last]
        count = max(len(data._censoring.labels), 1)
        followed = Followed.of(subject_of, counted, self.length[subject_of], data.set_sizes[last] > 0, groups, count)
        subject_of = np.asarray(followed.rows)
        rows = invert(order)[self.last[subject_of]]
        as_they_stand = ((rows == np.arange(len(rows))) | ~np.asarray(followed.counted)).all()
        return replace(followed, rows=None if as_they_stand else rows), subject_of

    def warn_of_few(self, times: np.ndarray, causes: list[int]) -> None:
        """Warn of scores that rest on few cases of known cause, or on few controls."""
        data = self.data
        few = []
        counts = data.unweighted_counts[self.last]
        failed = data.set_sizes[self.last] > 0
        known = data._known_causes[self.last]
        for time in times:
            ended = self.length <= time
            cases = np.bincount(known * ended, counts * ended * failed, len(data.causes) + 1)[1:]
            controls = counts @ ~ended + cases.sum() - cases
            few += [f"{data.causes[j]!r} at {time:g}" for j in causes if min(cases[j], controls[j]) < _FEW]
        if few:
            warn(
                f"There are fewer than {_FEW} known cases, or controls, for {', '.join(few)}, so those limits may "
                "be too narrow. With no case there is no AUC and no skill."
            )
