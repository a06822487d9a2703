"""Checks of the data and the model: which causes are missing, the weights, and the residuals."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from crjax.display.names import Names
from crjax.display.plots import layers, style
from crjax.display.plots.style import Canvas
from crjax.display.plots.time_axis import label_time
from crjax.display.profiles import part_names
from crjax.results import checks
from crjax.results.curves.thinning import evenly_spaced
from crjax.results.findings import Findings

_MOST_POINTS = 2000  # in the plot of weights
_MOST_GROUPS = 6  # that get a series each in the plot of missing causes


def missing(findings: Findings, canvas: Canvas, names: Names) -> Axes:
    """The share of failures whose cause is unknown or masked, over time."""
    data = findings.analysis.data
    sizes = data.set_sizes
    failed = (sizes > 0) & (data.unweighted_counts > 0)
    not_known = sizes > 1
    masked = not_known & (sizes < len(data.causes))
    # Each series has its name, the failures that it is among, and those of them that it counts.
    if data.groups is not None and len(data.group_labels) <= _MOST_GROUPS:
        groups = part_names(names, data.group_labels)
        series = [(name, failed & (data.groups == group), not_known) for group, name in enumerate(groups)]
    elif masked.any() and (not_known & ~masked).any():
        series = [("unknown", failed, not_known & ~masked), ("masked", failed, masked)]
    else:
        series = [("masked" if masked.any() else "unknown", failed, not_known)]

    ax = canvas(style.legend_height([name for name, *_ in series]))
    entries = list[Any]()
    style_indices = layers.unused(ax, range(len(series)))
    for style_index, (name, rows, marked) in zip(style_indices, series, strict=True):
        if rows.any():
            time, share, lower, upper = checks.shares_by_period(data, rows, marked)
            # The first series has wide, pale bars, as the next one's may be at the same times.
            behind = len(series) > 1 and not entries
            ax.vlines(
                time,
                lower,
                upper,
                color=style.colour(style_index),
                linewidth=3 if behind else 1,
                alpha=0.5 if behind else 1,
            )
            entries.append(
                (ax.plot(time, share, linestyle=style.dashes(style_index), **style.symbol(style_index))[0], name)
            )
    if not failed.any():
        style.remark(ax, "Nobody fails.")
    style.frame(ax, data.clock.start, data.clock.start, [])
    ax.yaxis.set_major_formatter(ticker.FuncFormatter(style.percent))
    label_time(ax, names)
    notes = ["In periods with about equally many failures, with 95% intervals"]
    key = entries * (len(series) > 1)
    layers.caption(
        ax, layers.Layer("Failures without a known cause", entries, key, notes=notes, style_indices=style_indices)
    )
    return ax


def weights(findings: Findings, canvas: Canvas, names: Names) -> Axes:
    """The inverse probability weight of each failure of known cause, against its time."""
    time, weight = checks.inverse_weights(findings.analysis)
    descending = np.argsort(-weight, kind="stable")
    half = _MOST_POINTS // 2
    shown = np.concatenate([descending[:half], descending[half:][evenly_spaced(len(descending[half:]), half)]])

    ax = canvas(style.HEIGHT)
    notes = []
    (style_index,) = layers.unused(ax, [0])
    (points,) = ax.plot(time[shown], weight[shown], linestyle="none", alpha=0.5, **style.symbol(style_index))
    points.set_markersize(3)
    ax.axhline(1, **style.GUIDE)
    if not len(time):
        style.remark(ax, "Nobody fails.")
    elif len(shown) < len(descending):
        notes.append(f"The {half:,} largest weights, and {half:,} of the other {len(descending) - half:,}")
    label_time(ax, names)
    quantity = f"Weight: 1 / P(the cause is {findings.analysis.data.word_for_known})"
    layers.caption(ax, layers.Layer(quantity, [(points, "weights")], [], notes=notes, style_indices=[style_index]))
    return ax


def cox_snell(findings: Findings, canvas: Canvas, names: Names, *, causes: Any = None, panels: bool = False) -> Any:
    """The Nelson–Aalen hazard of the residuals, summed and by cause. A good model follows the diagonal."""
    data = findings.analysis.data
    chosen = data.cause_indices(causes)
    summed, *by_cause = checks.cox_snell_hazards(findings.analysis)
    # Each curve has a style index, a name and its steps. A cause keeps the colour that it has in other plots.
    curves = [(len(by_cause) * (len(by_cause) > 1), "summed over causes", summed)] if causes is None else []
    curves += [(j, names.cause(data.causes[j]), by_cause[j]) for j in chosen if len(by_cause) > 1 or causes is not None]
    empty_remark = "Some hazards cannot be estimated." if findings.diagnostics["failures"] else "Nobody fails."
    if not panels:
        ax = canvas(style.legend_height([name for _, name, _ in curves]))
        layers.caption(ax, _residuals(ax, curves, empty_remark))
        return ax
    axes = canvas.panels(len(curves))
    for ax, curve in zip(axes, curves, strict=True):
        layer = _residuals(ax, [curve], empty_remark)
        layers.caption(ax, replace(layer, quantity="Cumulative hazard", key=[], notes=[]), layer.notes)
        style.title(ax, curve[1])
    return axes


def _residuals(ax: Axes, curves: list[tuple[int, str, Any]], empty_remark: str) -> layers.Layer:
    """Draw the residuals' hazards and the diagonal on one axes, or else `empty_remark` if there are none."""
    style_indices = layers.unused(ax, [style_index for style_index, *_ in curves])
    series = list[Any]()
    for style_index, (_, name, steps) in zip(style_indices, curves, strict=True):
        if steps is not None:
            look = {
                "drawstyle": "steps-post",
                "color": style.colour(style_index),
                "linestyle": style.dashes(layers.first_dashes(ax) + len(series)),
            }
            series.append((ax.plot(*steps, **look)[0], name))
    guides = [(ax.axline((0, 0), slope=1, **style.GUIDE), "a model that fits")] if series else []
    if not series:
        style.remark(ax, empty_remark)
    ax.set_xlabel(style.literal("Cox–Snell residual"))
    negative = checks.has_negative_residuals([steps for *_, steps in curves])
    notes = ["A residual is below 0 where the fitted hazard is negative"] * negative
    quantity = "Cumulative hazard of the residuals"
    return layers.Layer(quantity, series, guides=guides, notes=notes, style_indices=style_indices, n_dashes=len(series))
