"""Each effect over time."""

from typing import Any

import numpy as np
from matplotlib import ticker

from crjax.display.plots import style
from crjax.display.plots.naming import chosen_causes
from crjax.display.plots.style import Canvas
from crjax.display.plots.time_axis import label_time
from crjax.estimators.kinds import ALL_CAUSES
from crjax.files.cells import as_list
from crjax.results import trends
from crjax.results.findings import Findings


def time_trend(
    findings: Findings, canvas: Canvas, *, terms: Any = None, causes: Any = None, level: float = 0.95
) -> np.ndarray:
    """A panel for each cause and term: its effect in moving windows, with limits, beside the fitted constant one."""
    data, kind = findings.analysis.data, findings.analysis.kind
    places = (
        range(len(data.terms)) if terms is None else [i for term in as_list(terms) for i in data.term_indices(term)]
    )
    names = [ALL_CAUSES, *(data.causes[j] for j in chosen_causes(data, causes))]
    tests, frame = trends.test(findings), trends.effects_over_time(findings.analysis, level)
    frame = frame[frame["cause"].isin(names) & frame["term"].isin([data.terms[place] for place in places])]
    panels: Any = frame.groupby(["term", "cause"], sort=False)
    axes, shown = canvas.panels(len(panels)), np.exp if kind.proportional else np.asarray
    for ax, ((term, cause), lines) in zip(axes, panels, strict=True):
        colour, fitted = (
            style.colour(0 if cause == ALL_CAUSES else data.cause_index(cause)),
            findings.coefficients.estimates,
        )
        ax.fill_between(
            lines["time"], shown(lines["lower"]), shown(lines["upper"]), color=colour, alpha=0.18, linewidth=0
        )
        ax.plot(
            lines["time"], shown(lines["estimate"]), color=colour, label=f"in a window, with {100 * level:g}% limits"
        )
        ax.axhline(shown(0), **style.GUIDE)
        if np.isfinite(fitted[cause, term]):
            ax.axhline(shown(fitted[cause, term]), color=colour, linestyle="--", linewidth=1, label="if constant")
        if kind.proportional:
            _ratio_scale(ax)
        label_time(ax, data)
        ax.set_ylabel(style.plain(kind.ratio if kind.proportional else "Hazard difference"))
        name = term if cause == ALL_CAUSES else f"{cause}: {term}"
        style.subtitle(ax, f"{style.plain(name, 44, 2)}\nTrend: p = {tests['p'][cause, term]:.2g}")
    if len(axes):
        axes[0].legend(frameon=False, fontsize=8)
    return axes


def _ratio_scale(ax: Any) -> None:
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    steps = ticker.LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,))
    ax.yaxis.set_major_locator(ticker.MaxNLocator(5) if high / low < 6 else steps)
    ax.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.yaxis.set_minor_locator(ticker.NullLocator())
