"""Rows of points with intervals, for a forest plot and for a study's performance."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from crjax.core.errors import DataError
from crjax.results.plots import style


def row_labels(keys: Sequence[Sequence[Any]]) -> list[str]:
    """A label for each row, from its parts."""
    return [": ".join(style.plain(part, 24, lines=2) for part in key) for key in keys]


def rows_height(labels: Sequence[str], series: int) -> float:
    """The height of a figure with these rows, in inches."""
    lines = 1 + max(label.count("\n") for label in labels)
    return min(1.3 + len(labels) * (0.14 + max(0.16 * lines, 0.13 * series)), 200)


def dot_rows(ax: Axes, labels: Sequence[str], series: Mapping[Any, np.ndarray], reference: float) -> list[Any]:
    """Draw each series' (rows, 3) points, lower and upper limits, side by side. Returns entries for a legend.

    A point that is off any scale becomes an arrow at the edge, and one that is NaN is left out.
    """
    ax.axvline(reference, **style.GUIDE)
    entries, floor = [], 0 if ax.get_xscale() == "log" else -np.inf
    for place, (name, values) in enumerate(series.items()):
        y = np.arange(len(labels)) + 0.7 * ((place + 0.5) / len(series) - 0.5)
        point, lower, upper = np.where((values > floor) & (values < np.inf), values, np.nan).T
        ax.hlines(y, lower, upper, color=style.colour(place), linewidth=1.3)
        ax.plot(point, y, linestyle="none", label=style.plain(name, 200), **style.symbol(place))
        for row in np.flatnonzero(np.isnan(point) & ~np.isnan(values[:, 0])).tolist():
            high = values[row, 0] == np.inf
            text, x, side = ("→ ∞", 0.99, "right") if high else ("0 ←" if floor == 0 else "−∞ ←", 0.01, "left")
            ax.text(x, y[row], text, transform=ax.get_yaxis_transform(), ha=side, va="center", c=style.colour(place))
        entries.append((Line2D([], [], **style.symbol(place)), name))
    for row in np.flatnonzero(np.isnan([values[:, 0] for values in series.values()]).all(axis=0)).tolist():
        ax.text(0.02, row, "no estimate", transform=ax.get_yaxis_transform(), va="center", color="0.35", fontsize=9)
    for row in range(1, len(labels), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    ax.set_yticks(range(len(labels)), labels, fontsize=9)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return entries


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
    labels = row_labels(keys)
    if axes is None:
        figure = style.new_figure(max(2.5, rows_height(labels, len(cells))))
        axes = style.new_axes(figure, 1, 2, 1), style.new_axes(figure, 1, 2, 2)

    for ax, measure, target in zip(axes, ("bias", "coverage"), (0, level), strict=True):
        value, error = (np.append(summary[name].to_numpy(float), np.nan) for name in (measure, f"{measure}_mcse"))
        values = value[:, None] + error[:, None] * [0, -1.96, 1.96]
        series = {name: values[[own.get(key, -1) for key in keys]] for name, own in cells.items()}
        entries = dot_rows(ax, labels, series, target)
        ax.set_xlabel(f"{measure.capitalize()}\n± 1.96 Monte Carlo errors")
        ax.locator_params(axis="x", nbins=4)
    axes[1].tick_params(labelleft=False)
    style.legend(axes[1], entries)
    return axes[0], axes[1]
