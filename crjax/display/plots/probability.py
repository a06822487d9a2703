"""Each cause on its family's probability paper, where a law of that family is a straight line."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.special import expit, logit, ndtr, ndtri

from crjax.core.errors import DataError
from crjax.display.names import Names
from crjax.display.plots import layers, legends, lines, style
from crjax.display.plots.memos import recall, remember
from crjax.display.plots.style import Canvas
from crjax.display.plots.time_axis import label_time
from crjax.display.profiles import describe_profiles
from crjax.results.curves.lives import PaperTrace, family_of, paper_traces
from crjax.results.findings import Findings

_EDGE = 1e-12  # probabilities are kept this far from 0 and 1, which are at infinity on every paper
_TICKS = (*10.0 ** np.arange(-9, -3), 0.001, 0.003, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999)


def _weibull(failed: Any) -> Any:
    return np.log(-np.log1p(-np.clip(failed, _EDGE, 1 - _EDGE)))


def _from_weibull(height: Any) -> Any:
    return -np.expm1(-np.exp(np.minimum(height, 50)))


def _normal(failed: Any) -> Any:
    return ndtri(np.clip(failed, _EDGE, 1 - _EDGE))


def _logistic(failed: Any) -> Any:
    return logit(np.clip(failed, _EDGE, 1 - _EDGE))


# Each paper's function from a probability of failure to a height, and its inverse.
_PAPERS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "Weibull": (_weibull, _from_weibull),
    "lognormal": (_normal, ndtr),
    "log-logistic": (_logistic, expit),
}
_PAPER_OF = {"lognormal": "lognormal", "loglogistic": "log-logistic"}  # any other family has Weibull paper


class _Paper(str):
    """The name of the paper that some axes have been made into."""


def probability(
    findings: Findings,
    canvas: Canvas,
    names: Names,
    *,
    newdata: Any = None,
    causes: Any = None,
    panels: bool | None = None,
    intervals: bool = True,
    level: float = 0.95,
) -> Any:
    """Each cause's probability of failure if it acted alone, on probability paper.

    It is drawn on one axes if the causes share a paper. Otherwise, or with `panels`, each cause has its own axes.
    """
    analysis = findings.analysis
    data = findings.analysis.data
    families = getattr(family_of(analysis, "A probability plot"), "names", None)
    papers = {j: _PAPER_OF.get(families[j] if families else "", "Weibull") for j in data.cause_indices(causes)}
    mixed = len(set(papers.values())) > 1
    if mixed and panels is False:
        raise DataError(
            "These causes need different probability papers, so they cannot share a panel. Leave out panels, or choose "
            "causes of one family."
        )
    traces = paper_traces(analysis, newdata, level, intervals=intervals)
    notes = describe_profiles(analysis, newdata, names).notes
    labels = list(map(names.cause, data.causes))
    shade = f"{100 * level:g}% pointwise interval" if intervals else ""

    guides = [(lines.limits_key(joined=True, wide=False), shade)] if intervals else []

    if panels or mixed:
        axes = canvas.panels(len(papers))
        for ax, (j, paper) in zip(axes, papers.items(), strict=True):
            _draw(ax, paper, {j: traces[j]}, layers.unused(ax, [j]))
            label_time(ax, names)
            ax.set_ylabel(f"Failed ({paper} paper)")
            style.title(ax, labels[j])
            legends.offer(ax, guides, notes)
        return axes
    ax = canvas(style.legend_height([*(labels[j] for j in papers), shade]))
    (paper,) = set(papers.values())
    style_indices = layers.unused(ax, list(papers))
    _draw(ax, paper, {j: traces[j] for j in papers}, style_indices)
    label_time(ax, names)
    keys = [
        Line2D([], [], linestyle=style.dashes(style_index), **style.symbol(style_index))
        for style_index in style_indices
    ]
    series = [(key, labels[j]) for key, j in zip(keys, papers, strict=True)]
    quantity = f"Failed, by each cause alone ({paper} paper)"
    layers.caption(ax, layers.Layer(quantity, series, guides=guides, notes=notes, style_indices=style_indices))
    return ax


def _draw(ax: Axes, paper: str, traces: dict[int, PaperTrace], style_indices: list[int]) -> None:
    """Draw the fitted lines, their limits and the points. The axes' data are times and probabilities."""
    if earlier := recall(ax, _Paper):
        if earlier[0] != paper:
            raise DataError(f"These axes are {earlier[0]} paper, and this plot needs {paper}. Draw it on new axes.")
    else:
        _make_paper(ax, remember(ax, _Paper(paper)))
    for trace, style_index in zip(traces.values(), style_indices, strict=True):
        with style.unframed(ax):
            ax.plot(trace.times, trace.failed, color=style.colour(style_index), linestyle=style.dashes(style_index))
            if trace.limits:
                lower, upper = trace.limits
                lines.draw_limits(
                    ax, trace.times, lower, upper, style.colour(style_index), joined=True, steps=False, wide=False
                )
        ax.plot(*trace.points, linestyle="none", **style.symbol(style_index))[0].set_markersize(3.5)
        last = trace.failed[np.isfinite(trace.failed)][-1:].clip(1e-4, 0.99)
        style.keep_in_view(ax, x=trace.times[[0, -1]], y=last)
    if not any(np.isfinite(trace.failed).any() for trace in traces.values()):
        style.remark(ax, "These curves cannot be estimated.")


def _make_paper(ax: Axes, paper: str) -> None:
    """Give the axes the scales, ticks and grid of a probability paper."""
    ax.set_xscale("log")
    ax.set_yscale("function", functions=_PAPERS[paper])
    ax.xaxis.set_major_locator(_TimeTicks())
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.yaxis.set_major_locator(_ProbabilityTicks())
    ax.yaxis.set_major_formatter(ticker.FuncFormatter(style.percent))
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)


class _TimeTicks(ticker.LogLocator):
    """Powers of ten, and round times between them if those are few."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        decades = np.log10(vmax / vmin) if vmin > 0 else np.inf
        if decades < 0.7:
            return ticker.MaxNLocator(4).tick_values(vmin, vmax)
        space = self.axis.get_tick_space() / 1.3  # type: ignore[union-attr]
        subs = (1, 2, 5) if 3.3 * decades < min(space, 5.7) else (1, 3) if 2 * decades < min(space, 4.5) else (1,)
        count = int(np.clip(space, 3, 7))
        # Try ever more ticks, until three are in view.
        for multiples, most in ((subs, count), (subs, 2 * count), ((1, 3), 9), ((1, 2, 5), 9)):
            self.set_params(subs=multiples, numticks=most)
            ticks = np.asarray(super().tick_values(vmin, vmax))
            if ((ticks >= vmin) & (ticks <= vmax)).sum() >= 3:
                break
        return ticks


class _ProbabilityTicks(ticker.Locator):
    """As many round probabilities as there is room for. Powers of ten come first, so that 10% is there for B10."""

    def __call__(self) -> Any:
        height = self.axis.get_transform().transform  # type: ignore[union-attr]
        low, high = height(np.sort(self.axis.get_view_interval()))  # type: ignore[union-attr]
        ticks: list[float] = []
        for tick in sorted(_TICKS, key=lambda tick: (np.log10(tick) % 1 != 0, tick not in (0.5, 0.9))):
            if not ticks or np.abs(height(np.array(ticks)) - height(np.array([tick]))).min() > (high - low) / 16:
                ticks.append(tick)
        return np.sort(ticks)
