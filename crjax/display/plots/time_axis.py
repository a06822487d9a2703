"""The time axis: its label and ticks, and the numbers at risk below it."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.text import Annotation
from matplotlib.textpath import text_to_path

from crjax.display.names import Names
from crjax.display.plots import layers, style
from crjax.display.plots.memos import recall, remember
from crjax.display.profiles import time_name
from crjax.estimators.kinds import ALL_CAUSES
from crjax.results.counts import counts_at
from crjax.tables import Prepared

LINE_HEIGHT = 13  # of the table of numbers at risk, in points
_GAP = 8  # between neighbouring numbers, in points
_STEPS = (1, 2, 2.5, 3, 4, 5)  # the gaps between round times, up to a power of ten


def label_time(ax: Axes, names: Names) -> None:
    """Label the x axis with the name of the time."""
    ax.set_xlabel(style.plain(time_name(names), 60))


def read_at_risk(data: Prepared, at_risk: Any) -> tuple[bool, np.ndarray | None]:
    """Whether numbers at risk are wanted, and at which times if not at the ticks."""
    if at_risk is None or (np.asarray(at_risk, object).ndim == 0 and str(at_risk) in ("True", "False", "0", "1")):
        return bool(at_risk), None
    return True, np.unique(data.read_times(at_risk, "at_risk"))


class _Ticks(ticker.MaxNLocator):
    """The times that were chosen for numbers at risk. Failing those, round times in view and the start of follow-up.

    There are at least three round times, and no more than leave each number its `room`, in points.
    """

    def __init__(self) -> None:
        super().__init__(6, steps=[1, 2, 5, 10])
        self.start = np.inf  # of follow-up
        self.end = -np.inf
        self.chosen = np.zeros(0)
        self.room = 0.0

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        if self.chosen.size:
            return _within(self.chosen, low, high)
        # No tick goes in the margin after the end of follow-up.
        last = self.end if 0 < high - self.end < 0.03 * (high - low) else high
        least_gap = self.room * (high - low) / _width(self.axis.axes)  # type: ignore[union-attr]
        ticks = _within(np.asarray(super().tick_values(low, high)), low, last)
        # If matplotlib's ticks are too few or too close, take the smallest round step that leaves enough room.
        if last > low and (len(ticks) < 4 or ticks[1] - ticks[0] < least_gap):
            steps = np.outer([1, 10], _STEPS).ravel() * 10 ** np.floor(np.log10((last - low) / 7))
            choices = [_within(step * np.arange(low // step, last // step + 2), low, last) for step in steps]
            choices = [times for times in choices if 3 <= len(times) <= 7] or [ticks]
            ticks = next((times for times in choices[:-1] if times[1] - times[0] >= least_gap), choices[-1])
        # The start of follow-up gets a tick of its own, if there is room before the first round time.
        if low <= self.start and ticks.min(initial=high) - self.start > max(least_gap, 0.08 * (high - low)):
            return np.append(self.start, ticks)
        return ticks


def _width(ax: Any) -> float:
    """The width of the axes, in points."""
    return max(1, ax.bbox.width * 72 / ax.figure.dpi)


def _within(times: np.ndarray, low: float, high: float) -> np.ndarray:
    slack = 1e-10 * (high - low)
    return times[(times >= low - slack) & (times <= high + slack)]


class _Row(NamedTuple):
    """One line of the numbers at risk."""

    name: str
    plot: int  # the number of the plot that added it
    data: Prepared
    members: np.ndarray  # which of the data's rows it counts
    causes: tuple[str, ...]  # whose failures are counted too
    times: np.ndarray | None  # None to follow the ticks

    @property
    def font_size(self) -> int:
        """The size of its type in points, which is smaller if there are failures to fit in."""
        return 8 if self.causes else 9

    def text(self, time: float, separator: str) -> str:
        """The number at risk and, in brackets after the `separator`, the failures so far if they are counted."""
        present, failed = counts_at(self.data, self.members, time)
        return f"{present:,}" + f"{separator}({sum(failed[cause] for cause in self.causes):,})" * bool(self.causes)

    def room(self, separator: str) -> float:
        """The width in points that its widest text needs.

        The failures of all causes are measured, so that every cause's panel has the same ticks.
        """
        row = self._replace(causes=(ALL_CAUSES,) * bool(self.causes))
        times = np.linspace(self.data.clock.start, self.data.time.max(), 7)
        widest = max((line for time in times for line in row.text(time, separator).split("\n")), key=len)
        return _GAP + text_to_path.get_text_width_height_descent(widest, FontProperties(size=self.font_size), False)[0]


class _AtRiskTable(Artist):
    """Keeps the numbers at risk under the ticks, whatever is later done to the axes.

    The numbers are the axes' own texts. This artist is the figure's, so that it can rewrite them before the axes draw.
    """

    def __init__(self, ax: Axes, headed: bool) -> None:
        super().__init__()
        self.headed = headed  # whether the lines' names are written, as they are only in a row's first panel
        self.indent = 24.0  # how far the names end to the left of the axes, in points
        self.separator = " "  # before the failures; a line break if they would not fit beside the number at risk
        self.ax = ax
        self.rows = list[_Row]()
        self.texts = list[Annotation]()
        self.written_times: list[list[float]] = []  # for each line, the times whose numbers are on show
        self.set(zorder=-np.inf, in_layout=False)
        ax.figure.add_artist(self)
        ax.callbacks.connect("xlim_changed", self.refresh)

    def draw(self, renderer: Any) -> None:
        self.refresh()

    def refresh(self, changed: Axes | None = None) -> None:
        """Write the numbers again if the times in view have changed."""
        if self.ax.figure is None or any(text not in self.ax.texts for text in self.texts[:1]):
            return  # the axes or the table have been removed
        low, high = sorted(self.ax.get_xlim())
        ticks = np.asarray(self.ax.get_xticks(), float)
        times = [_within(ticks if row.times is None else row.times, low, high).tolist() for row in self.rows]
        if times != self.written_times:
            self.written_times = times
            self._rewrite()

    def make_room(self) -> float:
        """Put the failures below the numbers at risk if need be, and give the room that a column then needs."""
        gaps = [np.diff(row.times).min() for row in self.rows if row.times is not None and len(row.times) > 1]
        # The share of the axes' width between neighbouring times. Four ticks leave about 0.3.
        share = min(gaps) / np.ptp(self.ax.get_xlim()) if gaps else 0.3
        if (room := max(row.room(" ") for row in self.rows)) > share * _width(self.ax):
            self.separator = "\n"
            room = max(row.room(self.separator) for row in self.rows)
        self.indent = max(24, room / 2 + 4)
        self.written_times = []
        return room

    def _rewrite(self) -> None:
        for text in set(self.texts) & set(self.ax.texts):
            text.remove()
        self.texts = []
        failures = any(row.causes for row in self.rows)
        pitch = 1.75 if failures and self.separator == "\n" else 1
        several = len({row.plot for row in self.rows}) > 1
        named = several or any(row.name for row in self.rows)
        if self.headed:
            counted = "verified failures" if any(row.data.is_verified for row in self.rows) else "failures"
            self._write(f"At risk ({counted})" if failures else "At risk", None, 0, "bold")
        for place, (row, times) in enumerate(zip(self.rows, self.written_times, strict=True)):
            line = named + pitch * place
            name = style.plain(row.name, 26, lines=1)
            if several:
                name = layers.numbered(name, row.plot) if name else f"plot {row.plot}"
            if named and self.headed:
                self._write(name, None, line)
            for time in times:
                self._write(row.text(time, self.separator), time, line, font_size=row.font_size)

    def _write(self, text: str, time: float | None, line: float, weight: str = "normal", font_size: int = 9) -> None:
        """Write a number under its time or, without a time, a name to the left of the axes."""
        annotation = self.ax.annotate(
            text,
            (time or 0, 0),
            (-self.indent if time is None else 0, -LINE_HEIGHT * line - 4),
            xycoords=("axes fraction" if time is None else "data", self.ax.xaxis.label),
            textcoords="offset points",
            ha="right" if time is None else "center",
            va="top",
            fontsize=font_size,
            fontweight=weight,
            annotation_clip=False,
        )
        self.texts.append(annotation)


def _chosen_label(ax: Axes, time: float, position: int) -> str:
    """A minor tick's label, which is blank unless numbers at risk were asked for at its time."""
    rows = [row for table in recall(ax, _AtRiskTable) for row in table.rows]
    return f"{time:g}" if any(row.times is not None and time in row.times for row in rows) else ""


class Counted(NamedTuple):
    """Whose numbers at risk a plot shows, and when."""

    parts: list[tuple[str, np.ndarray]]  # each line's name, and its rows
    times: np.ndarray | None  # None to follow the ticks

    @property
    def height(self) -> float:
        """The height that the numbers take, in inches."""
        return (len(self.parts) + 1) * LINE_HEIGHT / 72 if self.parts else 0


def at_risk_table(
    ax: Axes, data: Prepared, counted: Counted, causes: tuple[str, ...] = (), *, headed: bool = True
) -> None:
    """Add lines to the numbers at risk, with the failures so far of any `causes`.

    A line that an earlier plot on these axes already shows is not repeated.
    """
    parts, times = counted
    if not parts:
        return
    locator = ax.xaxis.get_major_locator()
    if type(locator) is ticker.AutoLocator:  # any other locator is the user's choice, or is already ours
        ax.xaxis.set_major_locator(locator := _Ticks())
    if isinstance(locator, _Ticks):
        locator.start = min(locator.start, data.clock.start)
        locator.end = max(locator.end, data.time.max())
        locator.chosen = np.union1d(locator.chosen, [] if times is None else times)
    elif times is not None:
        # The times become minor ticks beside the user's own, so that each number has its time above it.
        ax.xaxis.set_minor_locator(ticker.FixedLocator(np.union1d(ax.get_xticks(minor=True), times).tolist()))
        ax.xaxis.set_minor_formatter(ticker.FuncFormatter(partial(_chosen_label, ax)))
    style.keep_in_view(ax, x=[] if times is None else times)
    tables = recall(ax, _AtRiskTable)
    table = tables[0] if tables else remember(ax, _AtRiskTable(ax, headed))
    plot = len(recall(ax, layers.Layer))
    earlier_rows = list(table.rows)
    for name, members in parts:
        same_subjects = [
            row for row in earlier_rows if row.data is data and row.causes == causes and (row.members == members).all()
        ]
        if not any(times is None or np.array_equal(row.times, times) for row in same_subjects):  # type: ignore[arg-type]
            table.rows.append(_Row(name, plot, data, members, causes, times))
    room = table.make_room()
    if isinstance(locator, _Ticks):
        locator.room = max(locator.room, room)
    for other in ax.get_shared_x_axes().get_siblings(ax):
        for table in recall(other, _AtRiskTable):
            table.refresh()
