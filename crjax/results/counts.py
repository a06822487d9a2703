"""Numbers at risk and of failures. Counts apply to them, and sampling weights do not."""

from typing import Any

import numpy as np
import pandas as pd

from crjax.estimators.kinds import ALL_CAUSES
from crjax.results.analysis import Analysis
from crjax.results.curves.predictions import round_times
from crjax.results.parts import partition
from crjax.tables import Prepared
from crjax.tables.variables import as_categories

NOT_KNOWN = "(not known)"


def failures_by_cause(data: Prepared, rows: Any = slice(None)) -> dict[str, int]:
    """The failures among some rows: of each known or resolved cause, of a cause that is not known, and in all."""
    cause = data._known_causes[rows]
    failures = data.unweighted_counts[rows] * (data.set_sizes[rows] > 0)
    unknown, *known = np.bincount(cause, failures, minlength=len(data.causes) + 1).round().astype(int).tolist()
    return dict(zip(data.causes, known, strict=True)) | {NOT_KNOWN: unknown, ALL_CAUSES: unknown + sum(known)}


def counts_at(data: Prepared, rows: np.ndarray, time: float) -> tuple[int, dict[str, int]]:
    """How many of some rows are at risk at `time`, and their failures of each cause up to then.

    A row is at risk if entry < time <= exit. At the very start of follow-up, so is one that enters then.
    """
    time = data.tied(np.array([time])).item()
    start = data.clock.start
    entries = start if data.entry is None else data.entry
    present = rows & (data.time >= time) & (entries <= time if time == start else entries < time)
    return round(data.unweighted_counts[present].sum()), failures_by_cause(data, rows & (data.time <= time))


def at_risk(analysis: Analysis, times: Any, by: Any) -> pd.DataFrame:
    """The numbers at risk and of failures, for each group or stratum, cause and time, as `Fit.at_risk` gives them."""
    data = analysis.data
    rows = analysis.data.kept
    times = np.append(data.clock.start, round_times(data)) if times is None else data.read_times(times, "times")
    codes, labels = partition(data) if by is None else as_categories(data, by)
    rows = rows & ~data.differs_between_tables([] if by is None else [by])
    causes = [*data.causes, *[NOT_KNOWN] * bool(failures_by_cause(data, rows)[NOT_KNOWN]), ALL_CAUSES]
    lines = []
    for code, label in enumerate(labels):
        by_time = [(time, *counts_at(data, rows & (codes == code), time)) for time in times]
        lines += [(label, cause, time, present, failed[cause]) for cause in causes for time, present, failed in by_time]
    return pd.DataFrame(lines, columns=["row", "cause", "time", "at_risk", "failures"])
