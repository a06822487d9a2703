"""Curves and their limits at enough times that, joined up, they are what `predict` gives at every time between."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from crjax.core.curves.intervals import Request
from crjax.core.curves.marginal import Population
from crjax.core.model import INTEGRALS, OF_ALL_CAUSES, Profile
from crjax.results.analysis import Analysis
from crjax.results.curves.thinning import refined, thinned
from crjax.results.parts import partition, parts_of

_BUDGET = 3e6  # the most rows × passes over them for the standard errors of one figure, which take some seconds
_FEW_TIMES = 12  # past that budget, limits are found at only this many times
_JUST = 1e-9  # the relative distance of "just before" a time: too small to see, and too large to be a tie


class Trace(NamedTuple):
    """One profile's curves. `estimate` and each of `limits` has a line for each time and a column for each cause."""

    times: np.ndarray
    estimate: np.ndarray
    steps: bool  # whether each value holds until the next time; if not, values are joined by straight lines
    limit_times: np.ndarray
    limits: dict[str, np.ndarray]  # by the names of `predict`'s columns

    @property
    def joined(self) -> bool:
        """Whether the limits may be joined up like the curve. If not, they hold at their own times alone."""
        return len(self.times) > 1 and np.array_equal(self.limit_times, self.times)


def trace(
    analysis: Analysis,
    request: Request,
    profiles: Sequence[Profile],
    given: np.ndarray | None,
    *,
    limits: bool,
    references: Sequence[Profile] = (),
) -> list[Trace]:
    """Each profile's curves over follow-up, or else through the sorted times `given`, from the first to the last.

    If `references` has a reference profile for each profile, the curves are the contrasts with those.
    """
    steps = _has_steps(analysis, request.kind)
    all_profiles = [*profiles, *references]
    times = _drawing_times(analysis, replace(request, ratio=False), all_profiles, given, steps)
    traces = []
    for index, profile in enumerate(profiles):
        curves_at = partial(
            analysis.curves, request, profile=profile, reference=references[index] if references else None
        )
        if not limits:
            traces.append(Trace(times, curves_at(times, with_se=False)["estimate"], steps, times, {}))
        elif _affordable(analysis, request, all_profiles, len(times)):
            columns = curves_at(times)
            traces.append(Trace(times, columns["estimate"], steps, times, columns))
        else:
            # Each profile has its own few times, so that one's limits do not hide another's.
            fractions = (np.arange(_FEW_TIMES) + (index + 1) / (len(profiles) + 1)) / _FEW_TIMES
            few = times[0] + (times[-1] - times[0]) * fractions if given is None else given
            few = np.union1d(few, np.intersect1d(times, request.band_range or []))
            traces.append(Trace(times, curves_at(times, with_se=False)["estimate"], steps, few, curves_at(few)))
    return traces


def _has_steps(analysis: Analysis, kind: str) -> bool:
    """Whether this kind of curve is a step function for this model."""
    between = analysis.offers.between_failures
    drifts = between == "smooth" or (between == "drifts" and bool(analysis.data.terms))
    return not drifts and kind not in ("hazard", *INTEGRALS)


def _affordable(analysis: Analysis, request: Request, profiles: Sequence[Profile], times: int) -> bool:
    """Whether standard errors at this many `times` are within the budget."""
    passes = times * len(profiles) * (1 if request.kind in OF_ALL_CAUSES else len(analysis.data.causes))
    return analysis.se_in_one_pass(request, profiles) or passes * len(analysis.data.time) <= _BUDGET


def _drawing_times(
    analysis: Analysis, request: Request, profiles: Sequence[Profile], given: np.ndarray | None, steps: bool
) -> np.ndarray:
    """The times to draw: some that are always `drawn`, and as many `candidates` as the curves' shapes need.

    The candidates are the other times at which a curve may bend or end.
    """
    data = analysis.data
    rows = np.isin(partition(data)[0], parts_of(profiles)) & data.kept
    start = data.clock.start if request.given is None else request.given
    first, last = (start, data.time[rows].max()) if given is None else (given[0], given[-1])

    def inside(*times: Sequence[float] | np.ndarray) -> np.ndarray:
        values = np.unique(np.concatenate(times))
        return values[(values >= first) & (values <= last)]

    changes = inside([], *(profile.starts for profile in profiles if profile.starts is not None))
    pinned = inside([first, last] if given is None else given, request.band_range or [])
    drawn = [pinned] if steps else [pinned, changes, changes * (1 + _JUST), np.linspace(first, last, 257)]
    failures = inside(data.time[rows & (data.set_sizes > 0)])
    candidates: list[Any] = [data.time[rows], [] if data.entry is None else data.entry[rows], changes]
    if analysis.offers.family:  # near the start, a power of time has no straight stretch
        drawn.append(first + (last - first) * np.geomspace(_JUST, 1, 1024))
        drawn.append(thinned(failures) if request.band else failures[:0])  # a band starts and ends at a failure
        candidates = []
    elif request.kind == "hazard":
        candidates = [np.linspace(first, last, 256 * 24 + 1)]
    elif steps:
        drawn.append(thinned(failures))
    else:  # a line must reach the foot of each jump
        candidates.append(failures * (1 - _JUST))
        drawn.append(thinned(inside(failures, candidates[-1])))

    if any(isinstance(profile, Population) for profile in profiles):  # each time takes a pass over all the subjects
        candidates = [thinned(inside([], *candidates))]
    times = inside(*drawn, *candidates)
    kept = np.isin(times, np.concatenate(drawn))
    for profile in profiles:
        kept = refined(times, analysis.curves(request, times, profile, with_se=False)["estimate"], kept, steps)
    return times[kept]
