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

Key = tuple[Any, ...]  # a row's headings, and then its own name
Values = Mapping[Key, Any]  # a series: each row's point, lower and upper limits, or None for a reference category


def rows_height(series: Mapping[Any, Values]) -> float:
    """The height of a figure with these rows and their headings, in inches."""
    rows = nested(key for values in series.values() for key in values)
    return min(1.2 + 0.23 * _sizes(rows, [list(series.values())]).sum(), 200)


def _sizes(keys: Sequence[Key], plots: Sequence[Sequence[Values]]) -> np.ndarray:
    """Each row's height: room for its label, and for the series side by side if any axes has a point there.

    `plots` has the series of each of the axes that share these rows.
    """

    def size(key: Key) -> float:
        n_series = max(
            (len(series) for series in plots if any(values.get(key) is not None for values in series)), default=1
        )
        return 0.3 + 0.7 * max(n_series, 1 + _label(key).count("\n"))

    return np.array(list(map(size, keys)))


def _label(key: Key) -> str:
    """A row's own name, indented by its depth."""
    indent = style.literal("\N{NO-BREAK SPACE}" * 4 * (len(key) - 1))  # SVG drops ordinary spaces
    return indent + style.plain(key[-1], 40, lines=2).replace("\n", f"\n{indent}")


@dataclass
class _Rows:
    """The rows of some axes, which later plots on them or beside them add to."""

    keys: list[Key] = field(default_factory=list)
    series: list[tuple[int, Any, Values]] = field(default_factory=list)  # each one's plot number, name and values
    references: set[float] = field(default_factory=set)  # the x values that have a vertical line
    numbers: bool = False
    drawn: list[Artist] = field(default_factory=list)  # what to remove when the rows are drawn again


def dot_rows(ax: Axes, series: Mapping[Any, Values], reference: float, *, numbers: bool = False) -> list[Any]:
    """Draw the series side by side, with a vertical line at `reference`, and return the entries for a legend.

    With `numbers`, each interval is also written on the right. Axes that share y have one list of rows between them, so
    each point stays beside its own label.
    """
    (own_rows,) = recall(ax, _Rows) or [remember(ax, _Rows())]
    plot = own_rows.series[-1][0] + 1 if own_rows.series else 1
    own_rows.numbers = numbers
    own_rows.series += [(plot, name, values) for name, values in series.items()]
    if reference not in own_rows.references:
        own_rows.references.add(reference)
        ax.axvline(reference, **style.GUIDE)
    shared = [(sibling, rows) for sibling in ax.get_shared_y_axes().get_siblings(ax) for rows in recall(sibling, _Rows)]
    all_keys = nested([*(key for _, rows in shared for key in rows.keys), *(key for x in series.values() for key in x)])
    sizes = _sizes(all_keys, [[values for *_, values in rows.series] for _, rows in shared])
    headings = {key[:1] for key in all_keys if len(key) > 1}
    ax.set_yticks(_centres(sizes), [style.bold(_label(key)) if key in headings else _label(key) for key in all_keys])
    for sibling, rows in shared:
        rows.keys = all_keys
        _redraw(sibling, rows, sizes, reference)
        _align_labels(sibling, [key in headings for key in all_keys])
    ax.set_ylim(sizes.sum() - 0.5, -0.5)
    return [
        (Line2D([], [], **style.symbol(style_index)), layers.numbered(name, number) if plot > 1 else name)
        for style_index, (number, name, _) in enumerate(own_rows.series)
    ]


def _centres(sizes: np.ndarray) -> np.ndarray:
    return np.cumsum(sizes) - sizes / 2 - 0.5


def _align_labels(ax: Axes, are_headings: Sequence[bool]) -> None:
    """Align the rows' labels on the left, so that their indents show."""
    labels = ax.get_yticklabels()
    for label, is_heading in zip(labels, are_headings, strict=False):
        label.set(fontsize=9, fontweight="bold" if is_heading else "normal", ha="left", multialignment="left")
    width = max((label.get_window_extent().width for label in labels), default=0) * 72 / ax.figure.dpi
    ax.tick_params(axis="y", length=0, pad=width + 6)


def _redraw(ax: Axes, rows: _Rows, sizes: np.ndarray, reference: float) -> None:
    """Draw all the rows of one axes again, since a later plot may have added rows or series.

    A point that is off any scale, at infinity or at a ratio of 0, becomes an arrow at the edge. NaN is left out.
    """
    for artist in set(rows.drawn) & set(ax.get_children()):
        artist.remove()
    earlier_artists = set(ax.get_children())
    floor = 0 if ax.get_xscale() == "log" else -np.inf
    x_as_fraction = ax.get_yaxis_transform()
    heights = dict(zip(rows.keys, _centres(sizes), strict=True))
    points = {key: [x[key][0] for *_, x in rows.series if x.get(key) is not None] for key in rows.keys}
    texts = list[tuple[float, str, str]]()
    references_drawn = set[Key]()
    for style_index, (_, name, by_key) in enumerate(rows.series):
        colour = style.colour(style_index)
        shift = 0.7 * (style_index - (len(rows.series) - 1) / 2)
        by_height = {heights[key] + shift: value for key, value in by_key.items() if value is not None}
        y = np.array(list(by_height))
        values = np.array(list(by_height.values()), float).reshape(-1, 3)
        point, lower, upper = np.where((values > floor) & (values < np.inf), values, np.nan).T
        ax.hlines(y, lower, upper, color=colour, linewidth=1.3)
        ax.plot(point, y, linestyle="none", label=style.plain(name, 200), **style.symbol(style_index))
        for row in np.flatnonzero(np.isnan(point) & ~np.isnan(values[:, 0])).tolist():
            high = values[row, 0] == np.inf
            text, x, side = ("→ ∞", 0.99, "right") if high else ("0 ←" if floor == 0 else "−∞ ←", 0.01, "left")
            ax.text(x, y[row], style.literal(text), transform=x_as_fraction, ha=side, va="center", c=colour)
        # A finite point with a limit that is off the scale gets a line across the whole axes.
        for row in np.flatnonzero(~np.isnan(point) & np.isnan(lower + upper) & ~np.isnan(values).any(axis=1)).tolist():
            ax.plot([0, 1], [y[row]] * 2, transform=x_as_fraction, color=colour, linewidth=1.3)
        # A reference category is a hollow point. If no series has an estimate in its row, it is drawn only once.
        for key in (key for key in by_key if by_key[key] is None and (points[key] or key not in references_drawn)):
            height, ink = (heights[key] + shift, colour) if points[key] else (heights[key], "0.1")
            ax.plot(reference, height, marker="o", markersize=5, color=ink, markerfacecolor="white")
            texts.append((height, REFERENCE, ink))
            references_drawn.add(key)
        texts += [
            (height, interval(*x, ratio=floor == 0), colour if len(rows.series) > 1 else "0.1")
            for height, x in by_height.items()
        ]
    for height, text, ink in texts if rows.numbers else ():
        ax.annotate(
            style.literal(text),
            (1, height),
            (6, 0),
            x_as_fraction,
            "offset points",
            va="center",
            color=ink,
            fontsize=8.5,
        )
    for row, (key, size) in enumerate(zip(rows.keys, sizes, strict=True)):
        if points[key] and np.isnan(points[key]).all() and not rows.numbers:
            ax.text(0.02, heights[key], "no estimate", transform=x_as_fraction, va="center", color="0.35", fontsize=9)
        if row % 2:
            ax.axhspan(heights[key] - size / 2, heights[key] + size / 2, color="0.95", linewidth=0, zorder=0)
    rows.drawn = [artist for artist in ax.get_children() if artist not in earlier_artists]
