"""The time axis: its label, the times at which a curve is drawn, and the numbers at risk below it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from crjax.results.plots.style import plain
from crjax.results.predictions import round_times
from crjax.tables import Prepared

LINE_HEIGHT = 13  # of the table, in points


def label_time(ax: Axes, data: Prepared) -> None:
    """Name the axis after the time column, or the unit if times came from dates."""
    outcome = data.outcome
    ax.set_xlabel(plain(outcome.time if outcome.origin is None else f"{outcome.unit} since {outcome.origin}", 60))


def start_of(data: Prepared) -> float:
    """When follow-up starts."""
    return 0.0 if data.entry is None else float(data.entry.min())


def partition(data: Prepared) -> tuple[np.ndarray, Sequence[object]]:
    """Each row's group or stratum, and their labels."""
    if data.groups is not None:
        return data.groups, data.group_labels
    return (np.zeros(len(data.time), int), ["all"]) if data.strata is None else (data.strata, data.strata_labels)


def drawing_times(data: Prepared, parts: Sequence[int], most: int, steps: bool) -> tuple[np.ndarray, bool]:
    """At most `most` times across the follow-up of some groups or strata, and whether every jump is among them."""
    codes = partition(data)[0]
    start, ends = start_of(data), [data.time[codes == part].max() for part in set(parts)]
    jumps = np.unique(data.time[np.isin(codes, parts) & data.candidates.any(axis=1)])
    if not steps:  # a line must reach the foot of each jump
        jumps = np.concatenate([jumps, jumps * (1 - 1e-9)])
    kept = np.unique([start, *ends]) if len(ends) < most // 4 else np.array([start, max(ends)])
    room = most - len(kept)
    if steps and len(jumps) <= room:
        return np.union1d(kept, jumps), True
    complete = len(jumps) <= room // 2
    if not complete:
        jumps = np.quantile(jumps, np.linspace(0, 1, room // 2), method="nearest")
    return np.unique(np.concatenate([kept, jumps, np.linspace(start, max(ends), room - len(jumps))])), complete


def at_risk_table(ax: Axes, data: Prepared, parts: Sequence[int], labels: Sequence[object]) -> None:
    """Write the number at risk in some groups or strata under each tick. Counts apply; sampling weights do not."""
    (first, last), start = ax.get_xlim(), start_of(data)
    ticks = round_times(data)
    if last > 1.2 * data.time.max() or last < 0.8 * data.time.max() or first != start:
        ticks = np.asarray(ax.get_xticks())
    elif ticks[0] - start > 0.08 * (last - first):
        ticks = np.append(start, ticks)
    ticks = ticks[(ticks >= first) & (ticks <= last)]
    ax.set_xticks(ticks)
    codes = partition(data)[0]
    heads = np.ones(len(codes)) if data.counts is None else data.counts
    entry = np.zeros(len(codes)) if data.entry is None else data.entry
    present = [(data.time >= time) & ((entry < time) | ((entry == time) & (time == start))) for time in ticks]

    def write(text: str, x: float, line: int, *, heading: bool = False, weight: str = "normal") -> None:
        ax.annotate(
            text,
            (x, 0),
            (-24 if heading else 0, -LINE_HEIGHT * line - 4),
            xycoords=("axes fraction" if heading else "data", ax.xaxis.label),
            textcoords="offset points",
            ha="right" if heading else "center",
            va="top",
            fontsize=9,
            fontweight=weight,
            annotation_clip=False,
        )

    write("At risk", 0, 0, heading=True, weight="bold")
    for line, part in enumerate(parts, start=len(labels) > 1):
        if len(labels) > 1:
            write(plain(labels[part], 18, lines=1), 0, line, heading=True)
        for time, rows in zip(ticks, present, strict=True):
            write(f"{heads[rows & (codes == part)].sum():,.0f}", time, line)
