"""Imputed values beside the observed ones."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from crjax.core.errors import DataError
from crjax.display.names import Names
from crjax.display.plots import layers, style
from crjax.display.plots.style import Canvas
from crjax.files.cells import as_list, choices, text_of
from crjax.results.findings import Findings
from crjax.tables.averages import quantiles
from crjax.tables.columns import is_blank
from crjax.tables.labels import Labels
from crjax.tables.variables import MOST_VALUES

_MOST_TABLES = 20  # the most completed tables that are drawn
_SKEWED = 20  # a log scale is used if the largest value is over this many times the median
_SHARES = np.linspace(0, 1, 201)  # the probabilities at which a distribution function is drawn
_OBSERVED = "Observed"
_IMPUTED = "Imputed, in each table"


def imputations(findings: Findings, canvas: Canvas, names: Names, *, columns: Any = None) -> np.ndarray:
    """A panel for each column that had blanks: the distribution of its observed values, and of each table's imputed."""
    tables = [analysis.data for analysis in findings.analysis.tables[:_MOST_TABLES]]
    data = tables[0]
    incomplete = {str(name): name for name, record in tables[0].imputed.items() if record.blank.any()}
    if not incomplete:
        raise DataError("This fit has no imputed values to draw. Give it imputations=20, if its table has blanks.")
    for name in (chosen := [str(name) for name in as_list(columns)] or list(incomplete)):
        if name not in incomplete:
            raise DataError(f"Column {name!r} was not imputed. {choices(name, incomplete, 'imputed columns')}")
    axes = canvas.panels(len(chosen))
    n_subjects = data.unweighted_counts * data._ends_follow_up
    for ax, name in zip(axes, chosen, strict=True):
        column, blank = data.imputed[incomplete[name]]
        completed = [table.imputed[incomplete[name]].values for table in tables]
        observed = ~blank & ~is_blank(column) & (n_subjects > 0)
        blank = blank & (n_subjects > 0)
        values = [filled.codes if isinstance(filled, Labels) else filled for filled in completed]
        # The observed values, and then each table's imputed ones, each with the numbers of subjects that have them.
        groups = [
            (values[0][observed], n_subjects[observed]),
            *((group_values[blank], n_subjects[blank]) for group_values in values),
        ]
        distinct = np.unique(np.concatenate([group_values for group_values, _ in groups]))
        if isinstance(column, Labels) or len(distinct) <= MOST_VALUES:
            labels = [
                column.values[code] if isinstance(column, Labels) else text_of(code) for code in distinct.tolist()
            ]
            layer = _shares(ax, groups, distinct, [names.value(name, label) for label in labels])
        else:
            layer = _distributions(ax, groups)
        ax.yaxis.set_major_formatter(ticker.FuncFormatter(style.percent))
        layers.caption(ax, layer)
        counts = n_subjects[blank].sum(), n_subjects[blank | observed].sum()
        ax.set_xlabel(style.plain(f"{names(name)} ({counts[0]:,.0f} of {counts[1]:,.0f} blank)", 34))
    return axes


def _distributions(ax: Axes, groups: list[tuple[np.ndarray, np.ndarray]]) -> layers.Layer:
    """Draw the distribution function of a column of numbers: the observed one, and one for each table's imputations."""
    observed, *imputed = (quantiles(values, masses, _SHARES) for values, masses in groups)
    thin = [
        ax.step(curve, _SHARES, color=style.colour(1), linewidth=0.7, alpha=0.5, where="pre")[0] for curve in imputed
    ]
    (thick,) = ax.step(observed, _SHARES, color=style.colour(0), linewidth=2.2, where="pre")
    if min(curve[0] for curve in (observed, *imputed)) > 0 and observed[-1] > _SKEWED * observed[len(observed) // 2]:
        ax.set_xscale("log")
    return layers.Layer("Share at or below", [(thick, _OBSERVED), (thin[0], _IMPUTED)], style_indices=[0, 1])


def _shares(
    ax: Axes, groups: list[tuple[np.ndarray, np.ndarray]], distinct: np.ndarray, labels: list[str]
) -> layers.Layer:
    """Draw the share of each category: a bar for the observed values, and a dot for each table's imputations."""
    observed, *imputed = ((masses @ (values[:, None] == distinct)) / masses.sum() for values, masses in groups)
    positions = np.arange(len(distinct))
    ax.bar(positions, observed, 0.6, color=style.colour(0), alpha=0.25)
    tops = [
        ax.plot(position + np.array([-0.3, 0.3]), [share] * 2, color=style.colour(0), linewidth=2.2)[0]
        for position, share in zip(positions, observed, strict=True)
    ]
    dot_positions = positions + np.linspace(-0.2, 0.2, len(imputed) + 2)[1:-1, None]
    (dots,) = ax.plot(dot_positions.ravel(), np.ravel(imputed), "o", color=style.colour(1), markersize=3, alpha=0.7)
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right"} if sum(map(len, labels)) > 30 else {}
    ax.set_xticks(positions, [style.plain(label, 14) for label in labels], **slanted)
    return layers.Layer("Share", [(tops[0], _OBSERVED), (dots, _IMPUTED)], style_indices=[0, 1])
