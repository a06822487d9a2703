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

_MOST_TABLES = 20  # that are drawn
_SKEWED = 20  # times the median, past which the largest value calls for a log scale
_SHARES = np.linspace(0, 1, 201)
_OBSERVED, _IMPUTED = "Observed", "Imputed, in each table"


def imputations(findings: Findings, canvas: Canvas, names: Names, *, columns: Any = None) -> np.ndarray:
    """A panel for each column that had blanks: the distribution of its observed values, and of each table's imputed."""
    tables = [one.data for one in findings.analysis.tables[:_MOST_TABLES]]
    data, known = tables[0], {str(name): name for name, own in tables[0].imputed.items() if own.blank.any()}
    if not known:
        raise DataError("This fit has no imputed values to draw. Give it imputations=20, if its table has blanks.")
    for name in (chosen := [str(name) for name in as_list(columns)] or list(known)):
        if name not in known:
            raise DataError(f"Column {name!r} was not imputed. {choices(name, known, 'imputed columns')}")
    axes, subjects = canvas.panels(len(chosen)), data.head_counts * data._ends_follow_up
    for ax, name in zip(axes, chosen, strict=True):
        (column, blank), each = data.imputed[known[name]], [table.imputed[known[name]].values for table in tables]
        seen, blank = ~blank & ~is_blank(column) & (subjects > 0), blank & (subjects > 0)
        values = [own.codes if isinstance(own, Labels) else own for own in each]
        groups = [(values[0][seen], subjects[seen]), *((own[blank], subjects[blank]) for own in values)]
        distinct = np.unique(np.concatenate([own for own, _ in groups]))
        if isinstance(column, Labels) or len(distinct) <= MOST_VALUES:
            labels = [
                column.values[code] if isinstance(column, Labels) else text_of(code) for code in distinct.tolist()
            ]
            layer = _shares(ax, groups, distinct, [names.value(name, label) for label in labels])
        else:
            layer = _distributions(ax, groups)
        ax.yaxis.set_major_formatter(ticker.FuncFormatter(style.percent))
        layers.caption(ax, layer)
        counts = subjects[blank].sum(), subjects[blank | seen].sum()
        ax.set_xlabel(style.plain(f"{names(name)} ({counts[0]:,.0f} of {counts[1]:,.0f} blank)", 34))
    return axes


def _distributions(ax: Axes, groups: list[tuple[np.ndarray, np.ndarray]]) -> layers.Layer:
    observed, *imputed = (quantiles(values, masses, _SHARES) for values, masses in groups)
    thin = [ax.step(own, _SHARES, color=style.colour(1), linewidth=0.7, alpha=0.5, where="pre")[0] for own in imputed]
    (thick,) = ax.step(observed, _SHARES, color=style.colour(0), linewidth=2.2, where="pre")
    if min(own[0] for own in (observed, *imputed)) > 0 and observed[-1] > _SKEWED * observed[len(observed) // 2]:
        ax.set_xscale("log")
    return layers.Layer("Share at or below", [(thick, _OBSERVED), (thin[0], _IMPUTED)], symbols=[0, 1])


def _shares(
    ax: Axes, groups: list[tuple[np.ndarray, np.ndarray]], distinct: np.ndarray, labels: list[str]
) -> layers.Layer:
    observed, *imputed = ((masses @ (values[:, None] == distinct)) / masses.sum() for values, masses in groups)
    places = np.arange(len(distinct))
    ax.bar(places, observed, 0.6, color=style.colour(0), alpha=0.25)
    tops = [
        ax.plot(place + np.array([-0.3, 0.3]), [share] * 2, color=style.colour(0), linewidth=2.2)[0]
        for place, share in zip(places, observed, strict=True)
    ]
    beside = places + np.linspace(-0.2, 0.2, len(imputed) + 2)[1:-1, None]
    (dots,) = ax.plot(beside.ravel(), np.ravel(imputed), "o", color=style.colour(1), markersize=3, alpha=0.7)
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right"} if sum(map(len, labels)) > 30 else {}
    ax.set_xticks(places, [style.plain(label, 14) for label in labels], **slanted)
    return layers.Layer("Share", [(tops[0], _OBSERVED), (dots, _IMPUTED)], symbols=[0, 1])
