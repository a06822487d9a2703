"""Rows of points with intervals, for a forest plot and for a study's performance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from crjax.core.errors import DataError
from crjax.display.plots import layers, style

Key = tuple[Any, ...]  # of a row


def row_labels(keys: Sequence[Sequence[Any]]) -> list[str]:
    """A label for each row, from its parts."""
    return [": ".join(style.plain(part, 24, lines=2) for part in key) for key in keys]


def rows_height(labels: Sequence[str], series: int) -> float:
    """The height of a figure with these rows, in inches."""
    lines = 1 + max(label.count("\n") for label in labels)
    return min(1.3 + len(labels) * (0.14 + max(0.16 * lines, 0.13 * series)), 200)


@dataclass
class _Rows:
    """The rows of some axes, which later plots on them or beside them add to."""

    keys: list[Key] = field(default_factory=list)
    series: list[tuple[int, Any, dict[Key, np.ndarray]]] = field(default_factory=list)  # plot, name and values
    references: set[float] = field(default_factory=set)
    drawn: list[Artist] = field(default_factory=list)


def dot_rows(ax: Axes, keys: Sequence[Key], series: Mapping[Any, np.ndarray], reference: float) -> list[Any]:
    """Draw each series' (rows, 3) points, lower and upper limits, side by side. Returns entries for a legend.

    Axes that share y have one list of rows between them, so each point stays beside its own label.
    """
    (own,) = layers.recall(ax, _Rows) or [layers.remember(ax, _Rows())]
    plot = own.series[-1][0] + 1 if own.series else 1
    own.series += [(plot, name, dict(zip(keys, values, strict=True))) for name, values in series.items()]
    if reference not in own.references:
        own.references.add(reference)
        ax.axvline(reference, **style.GUIDE)
    shared = [(one, rows) for one in ax.get_shared_y_axes().get_siblings(ax) for rows in layers.recall(one, _Rows)]
    every = list(dict.fromkeys([*(key for _, rows in shared for key in rows.keys), *keys]))
    for one, rows in shared:
        rows.keys = every
        _redraw(one, rows)
    ax.set_yticks(range(len(every)), row_labels(every), fontsize=9)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(every) - 0.5, -0.5)
    return [
        (Line2D([], [], **style.symbol(place)), layers.numbered(name, number) if plot > 1 else name)
        for place, (number, name, _) in enumerate(own.series)
    ]


def _redraw(ax: Axes, rows: _Rows) -> None:
    """A point that is off any scale becomes an arrow at the edge, and one that is NaN is left out."""
    for artist in set(rows.drawn) & set(ax.get_children()):
        artist.remove()
    before, floor = set(ax.get_children()), 0 if ax.get_xscale() == "log" else -np.inf
    across = ax.get_yaxis_transform()
    for place, (_, name, by_key) in enumerate(rows.series):
        values, colour = np.array([by_key.get(key, [np.nan] * 3) for key in rows.keys]), style.colour(place)
        y = np.arange(len(values)) + 0.7 * ((place + 0.5) / len(rows.series) - 0.5)
        point, lower, upper = np.where((values > floor) & (values < np.inf), values, np.nan).T
        ax.hlines(y, lower, upper, color=colour, linewidth=1.3)
        ax.plot(point, y, linestyle="none", label=style.plain(name, 200), **style.symbol(place))
        for row in np.flatnonzero(np.isnan(point) & ~np.isnan(values[:, 0])).tolist():
            high = values[row, 0] == np.inf
            text, x, side = ("→ ∞", 0.99, "right") if high else ("0 ←" if floor == 0 else "−∞ ←", 0.01, "left")
            ax.text(x, y[row], text, transform=across, ha=side, va="center", c=colour)
        for row in np.flatnonzero(~np.isnan(point) & np.isnan(lower + upper) & ~np.isnan(values).any(axis=1)).tolist():
            ax.plot([0, 1], [y[row]] * 2, transform=across, color=colour, linewidth=1.3)  # limits that overflow
    for row, key in enumerate(rows.keys):
        points = [by_key[key][0] for *_, by_key in rows.series if key in by_key]
        if points and np.isnan(points).all():
            ax.text(0.02, row, "no estimate", transform=across, va="center", color="0.35", fontsize=9)
        if row % 2:
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    rows.drawn = [artist for artist in ax.get_children() if artist not in before]


def performance(summary: pd.DataFrame, level: float, axes: Any) -> tuple[Axes, Axes]:
    """See `Study.plot`. Index levels before the estimator are a grid's factors."""
    if axes is not None and not (np.shape(axes) == (2,) and all(isinstance(ax, Axes) for ax in axes)):
        raise DataError("ax must be two matplotlib Axes, for bias and for coverage, as from pyplot.subplots(1, 2).")
    factors = summary.index.names[:-3]
    cells: dict[Any, dict[tuple[Any, ...], int]] = {}
    for line, (*scenario, estimator, cause, term) in enumerate(summary.index):
        where = [", ".join(f"{f} = {value}" for f, value in zip(factors, scenario, strict=True))] if factors else []
        cells.setdefault(estimator, {})[(*where, cause, term)] = line
    lines = sorted((line, key) for own in cells.values() for key, line in own.items())
    keys = list(dict.fromkeys(key for _, key in lines))
    if axes is None:
        figure = style.new_figure(max(2.5, rows_height(row_labels(keys), len(cells))))
        axes = style.new_axes(figure, 1, 2, 1), style.new_axes(figure, 1, 2, 2)

    for ax, measure, target in zip(axes, ("bias", "coverage"), (0, level), strict=True):
        value, error = (np.append(summary[name].to_numpy(float), np.nan) for name in (measure, f"{measure}_mcse"))
        values = value[:, None] + error[:, None] * [0, -1.96, 1.96]
        series = {name: values[[own.get(key, -1) for key in keys]] for name, own in cells.items()}
        entries = dot_rows(ax, keys, series, target)
        ax.set_xlabel(f"{measure.capitalize()}\n± 1.96 Monte Carlo errors")
        ax.locator_params(axis="x", nbins=4)
    axes[1].tick_params(labelleft=False)
    style.legend(axes[1], entries)
    return axes[0], axes[1]
