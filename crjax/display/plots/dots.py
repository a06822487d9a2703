"""Rows of points with intervals, for a forest plot and for a study's performance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from crjax.display.journal.numbers import REFERENCE, interval
from crjax.display.names import nested
from crjax.display.plots import layers, style
from crjax.display.plots.memos import recall, remember

Key = tuple[Any, ...]  # of a row: its headings, and then its own name
Values = Mapping[Key, Any]  # each row's point, lower and upper limits; None for a reference


def rows_height(series: Mapping[Any, Values]) -> float:
    """The height of a figure with these rows and their headings, in inches."""
    rows = nested(key for own in series.values() for key in own)
    return min(1.2 + 0.23 * _sizes(rows, [list(series.values())]).sum(), 200)


def _sizes(keys: Sequence[Key], plots: Sequence[Sequence[Values]]) -> np.ndarray:
    """Each row's height: room for its label, and for the series side by side if any axes has a point there."""

    def size(key: Key) -> float:
        crowd = max((len(own) for own in plots if any(values.get(key) is not None for values in own)), default=1)
        return 0.3 + 0.7 * max(crowd, 1 + _label(key).count("\n"))

    return np.array(list(map(size, keys)))


def _label(key: Key) -> str:
    indent = style.literal("\N{NO-BREAK SPACE}" * 4 * (len(key) - 1))  # SVG drops ordinary ones
    return indent + style.plain(key[-1], 40, lines=2).replace("\n", f"\n{indent}")


@dataclass
class _Rows:
    """The rows of some axes, which later plots on them or beside them add to."""

    keys: list[Key] = field(default_factory=list)
    series: list[tuple[int, Any, Values]] = field(default_factory=list)  # plot, name and values
    references: set[float] = field(default_factory=set)
    numbers: bool = False
    drawn: list[Artist] = field(default_factory=list)


def dot_rows(ax: Axes, series: Mapping[Any, Values], reference: float, *, numbers: bool = False) -> list[Any]:
    """Draw the series side by side, perhaps with their `numbers` on the right. Returns entries for a legend.

    Axes that share y have one list of rows between them, so each point stays beside its own label.
    """
    (own,) = recall(ax, _Rows) or [remember(ax, _Rows())]
    plot, own.numbers = own.series[-1][0] + 1 if own.series else 1, numbers
    own.series += [(plot, name, values) for name, values in series.items()]
    if reference not in own.references:
        own.references.add(reference)
        ax.axvline(reference, **style.GUIDE)
    shared = [(one, rows) for one in ax.get_shared_y_axes().get_siblings(ax) for rows in recall(one, _Rows)]
    every = nested([*(key for _, rows in shared for key in rows.keys), *(key for x in series.values() for key in x)])
    sizes = _sizes(every, [[values for *_, values in rows.series] for _, rows in shared])
    headings = {key[:1] for key in every if len(key) > 1}
    ax.set_yticks(_centres(sizes), [style.bold(_label(key)) if key in headings else _label(key) for key in every])
    for one, rows in shared:
        rows.keys = every
        _redraw(one, rows, sizes, reference)
        _align_labels(one, [key in headings for key in every])
    ax.set_ylim(sizes.sum() - 0.5, -0.5)
    return [
        (Line2D([], [], **style.symbol(place)), layers.numbered(name, number) if plot > 1 else name)
        for place, (number, name, _) in enumerate(own.series)
    ]


def _centres(sizes: np.ndarray) -> np.ndarray:
    return np.cumsum(sizes) - sizes / 2 - 0.5


def _align_labels(ax: Axes, heads: Sequence[bool]) -> None:
    """On the left, so that their indents show."""
    labels = ax.get_yticklabels()
    for label, is_heading in zip(labels, heads, strict=False):
        label.set(fontsize=9, fontweight="bold" if is_heading else "normal", ha="left", multialignment="left")
    width = max((label.get_window_extent().width for label in labels), default=0) * 72 / ax.figure.dpi
    ax.tick_params(axis="y", length=0, pad=width + 6)


def _redraw(ax: Axes, rows: _Rows, sizes: np.ndarray, reference: float) -> None:
    """A point that is off any scale becomes an arrow at the edge, and one that is NaN is left out."""
    for artist in set(rows.drawn) & set(ax.get_children()):
        artist.remove()
    before, floor = set(ax.get_children()), 0 if ax.get_xscale() == "log" else -np.inf
    across, heights = ax.get_yaxis_transform(), dict(zip(rows.keys, _centres(sizes), strict=True))
    points = {key: [x[key][0] for *_, x in rows.series if x.get(key) is not None] for key in rows.keys}
    texts, marked = list[tuple[float, str, str]](), set[Key]()
    for place, (_, name, by_key) in enumerate(rows.series):
        colour, shift = style.colour(place), 0.7 * (place - (len(rows.series) - 1) / 2)
        own = {heights[key] + shift: value for key, value in by_key.items() if value is not None}
        y, values = np.array(list(own)), np.array(list(own.values()), float).reshape(-1, 3)
        point, lower, upper = np.where((values > floor) & (values < np.inf), values, np.nan).T
        ax.hlines(y, lower, upper, color=colour, linewidth=1.3)
        ax.plot(point, y, linestyle="none", label=style.plain(name, 200), **style.symbol(place))
        for row in np.flatnonzero(np.isnan(point) & ~np.isnan(values[:, 0])).tolist():
            high = values[row, 0] == np.inf
            text, x, side = ("→ ∞", 0.99, "right") if high else ("0 ←" if floor == 0 else "−∞ ←", 0.01, "left")
            ax.text(x, y[row], style.literal(text), transform=across, ha=side, va="center", c=colour)
        for row in np.flatnonzero(~np.isnan(point) & np.isnan(lower + upper) & ~np.isnan(values).any(axis=1)).tolist():
            ax.plot([0, 1], [y[row]] * 2, transform=across, color=colour, linewidth=1.3)  # limits that overflow
        # A reference that all series have is drawn once.
        for key in (key for key in by_key if by_key[key] is None and (points[key] or key not in marked)):
            at, ink = (heights[key] + shift, colour) if points[key] else (heights[key], "0.1")
            ax.plot(reference, at, marker="o", markersize=5, color=ink, markerfacecolor="white")
            texts.append((at, REFERENCE, ink))
            marked.add(key)
        texts += [
            (at, interval(*x, ratio=floor == 0), colour if len(rows.series) > 1 else "0.1") for at, x in own.items()
        ]
    for at, text, ink in texts if rows.numbers else ():
        ax.annotate(style.literal(text), (1, at), (6, 0), across, "offset points", va="center", color=ink, fontsize=8.5)
    for row, (key, size) in enumerate(zip(rows.keys, sizes, strict=True)):
        if points[key] and np.isnan(points[key]).all() and not rows.numbers:
            ax.text(0.02, heights[key], "no estimate", transform=across, va="center", color="0.35", fontsize=9)
        if row % 2:
            ax.axhspan(heights[key] - size / 2, heights[key] + size / 2, color="0.95", linewidth=0, zorder=0)
    rows.drawn = [artist for artist in ax.get_children() if artist not in before]
