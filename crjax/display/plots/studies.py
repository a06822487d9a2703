"""A study's performance: its bias and coverage, or one measure against a factor of its grid."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from crjax.core.errors import DataError
from crjax.display.journal.numbers import percent
from crjax.display.names import replacements
from crjax.display.plots import dots, legends, style
from crjax.display.plots.style import Canvas
from crjax.files.cells import text_of

_MOST_PANELS = 48
_MEASURES = {"sd": "Standard deviation", "mean_se": "Mean standard error", "mse": "MSE", "mise": "MISE"}
_BARS = "± 1.96 Monte Carlo errors"


def _scenario(factors: Any, values: Any) -> str:
    return ", ".join(f"{factor} = {value}" for factor, value in zip(factors, values, strict=True))


def _unevenness(values: Any) -> float:
    """The largest gap between neighbouring values, over the smallest."""
    gaps = np.diff(np.sort(values))
    return float(gaps.max() / gaps.min())


def relabelled(frame: pd.DataFrame, labels: Any) -> pd.DataFrame:
    """A study's table with the user's labels for its factors, estimators, causes and terms, and for factors' text."""
    new_names = replacements(labels)
    levels = []
    for name in map(str, frame.index.names):
        values = frame.index.get_level_values(name)
        is_cause_or_term = name in ("cause", "term")
        levels.append([new_names.get(text_of(x), x) if isinstance(x, str) or is_cause_or_term else x for x in values])
    names = [
        name if name in ("estimator", "cause", "term") else new_names.get(str(name), name) for name in frame.index.names
    ]
    return frame.set_axis(pd.MultiIndex.from_arrays([pd.Index(x, dtype=object) for x in levels], names=names))


def performance(summary: pd.DataFrame, level: float, axes: Any, notes: list[str]) -> tuple[Axes, Axes]:
    """Draw a summary's bias and coverage, for `Study.plot`. Index levels before the estimator are a grid's factors."""
    if axes is not None and not (np.shape(axes) == (2,) and all(isinstance(ax, Axes) for ax in axes)):
        raise DataError("ax must be two matplotlib Axes, for bias and for coverage, as from pyplot.subplots(1, 2).")
    factors = summary.index.names[:-3]
    # For each estimator, the summary's line for each row of the plot.
    lines_by_estimator: dict[Any, dict[dots.Key, int]] = {}
    for line, (*scenario, estimator, cause, term) in enumerate(summary.index):
        lines_by_estimator.setdefault(estimator, {})[
            (*[_scenario(factors, scenario)] * bool(factors), f"{cause}: {term}")
        ] = line
    if axes is None:
        figure = style.new_figure(style.WIDTH, max(2.5, dots.rows_height(lines_by_estimator) + 0.2))
        axes = style.new_axes(figure, 1, 2, 1), style.new_axes(figure, 1, 2, 2)

    axes[1].tick_params(labelleft=False)
    for ax, measure, target in zip(axes, ("bias", "coverage"), (0, level), strict=True):
        value, mcse = (summary[name].to_numpy(float)[:, None] for name in (measure, f"{measure}_mcse"))
        values = value + mcse * [0, -1.96, 1.96]
        series = {
            name: {key: values[line] for key, line in lines.items()} for name, lines in lines_by_estimator.items()
        }
        entries = dots.dot_rows(ax, series, target)
        name = f"Coverage of {percent(level)} intervals" if measure == "coverage" else "Bias"
        ax.set_xlabel(style.literal(f"{name}\n{_BARS}"))
        ax.locator_params(axis="x", nbins=4)
    legends.offer(axes[1], entries, notes)
    return axes[0], axes[1]


def against_factor(
    frame: pd.DataFrame, measure: str, factor: str, level: float, axes: Any, notes: list[str]
) -> np.ndarray:
    """Draw a measure against a factor: a line for each estimator, in a panel for each cause, term and other factors."""
    others = [name for name in frame.index.names if name not in (factor, "estimator")]
    lines = frame.reset_index(allow_duplicates=True).iloc[:, : frame.index.nlevels].astype(object)
    value, mcse = (frame[name].to_numpy(float) for name in (measure, f"{measure}_mcse"))
    panels: dict[tuple[Any, ...], list[int]] = {}
    for line, key in enumerate(lines[others].itertuples(index=False, name=None)):
        panels.setdefault(key, []).append(line)
    if len(panels) > _MOST_PANELS:
        raise DataError(
            f"That would be {len(panels):,} panels, and the limit is {_MOST_PANELS}. Choose causes or terms."
        )
    levels, estimators = (list(dict.fromkeys(lines[name])) for name in (factor, "estimator"))
    numeric = all(isinstance(x, int | float) and not isinstance(x, bool) and np.isfinite(x) for x in levels)
    positions = np.array([x if numeric else levels.index(x) for x in lines[factor]], float)
    # A log scale is used if it spaces the factor's values much more evenly.
    logarithmic = (
        numeric and len(levels) > 2 and min(levels) > 0 and _unevenness(np.log(levels)) < _unevenness(levels) / 2
    )
    targets = {"bias": 0, "coverage": level, "band_coverage": level, "rejection": 1 - level, "efficiency": 1}
    # A panel's title names the other factors that vary.
    titled_factors = [name for name in others if name not in ("cause", "term")]
    titled_factors = [name for name in titled_factors if lines[name].astype(str).nunique() > 1]

    canvas = Canvas(axes)
    n_across = len({key[others.index("cause") :] for key in panels})
    panel_axes = canvas.panels(
        len(panels), across=n_across, height=2.8, share="y" * (measure in targets and measure != "bias")
    )
    for ax, (key, rows) in zip(panel_axes, panels.items(), strict=True):
        entries = []
        panel_labels = dict(zip(others, key, strict=True))
        for style_index, name in enumerate(estimators):
            own_rows = sorted((row for row in rows if lines["estimator"][row] == name), key=positions.__getitem__)
            # A small shift keeps one estimator's bars from hiding another's.
            shift = (
                0.02
                * (style_index - (len(estimators) - 1) / 2)
                * np.ptp(np.log(positions) if logarithmic else positions)
            )
            x = positions[own_rows] * np.exp(shift) if logarithmic else positions[own_rows] + shift
            ax.vlines(
                x,
                value[own_rows] - 1.96 * mcse[own_rows],
                value[own_rows] + 1.96 * mcse[own_rows],
                color=style.colour(style_index),
            )
            look = style.symbol(style_index) | {"linestyle": style.dashes(style_index) if numeric else "none"}
            entries.append((ax.plot(x, value[own_rows], label=style.plain(name, 200), **look)[0], name))
        if measure in targets:
            ax.axhline(targets[measure], **style.GUIDE)
        if logarithmic:
            ax.set_xscale("log")
            ax.xaxis.set_minor_locator(ticker.NullLocator())
        if not numeric or len(levels) <= 8:
            ticks = [f"{x:,g}" if numeric else style.plain(x, 12, 2) for x in levels]
            ax.set_xticks(levels if numeric else range(len(levels)), ticks)
        ax.margins(x=0.06 if numeric else 0.25)
        ax.set_xlabel(style.plain(factor, 40) + " (log scale)" * logarithmic)
        ax.set_ylabel(_MEASURES.get(measure, measure.replace("_", " ").capitalize()))
        ax.yaxis.label.set_visible(style.starts_a_row(canvas, ax))
        cell = ": ".join(str(panel_labels[name]) for name in ("cause", "term") if name in panel_labels)
        cell = cell if isinstance(panel_labels["cause"], str) else f"cause {cell}"
        style.title(
            ax,
            "; ".join(filter(None, [_scenario(titled_factors, [panel_labels[name] for name in titled_factors]), cell])),
        )
        legends.offer(ax, entries, [f"Bars are {_BARS}", *notes])
    return panel_axes
