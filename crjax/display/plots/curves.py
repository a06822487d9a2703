"""Curves over time, by cause and profile."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from crjax.core.curves.intervals import Request
from crjax.core.errors import DataError
from crjax.core.model import OF_ALL_CAUSES, Profile
from crjax.display.names import Names
from crjax.display.plots import layers, lines, style, time_axis
from crjax.display.plots.style import Canvas
from crjax.display.profiles import Whom, counted_rows, curve_name, describe, narrowed
from crjax.results.curves.predictions import check_against, find_pairs, find_profiles, warn_of_excess
from crjax.results.curves.traces import Trace, trace
from crjax.results.findings import Findings
from crjax.results.parts import partition
from crjax.tables import Prepared

_MOST_SHADED, _MOST_IN_A_PANEL = 6, 3
_HATCHES = ("", "///", "...", "\\\\\\", "xxx", "---", "|||", "oo")


def _given(data: Prepared, times: Any) -> np.ndarray | None:
    return None if times is None else np.unique(data.tied(data.read_times(times, "times")))


def _heights(kind: str, traces: list[Trace], columns: list[int], given: np.ndarray | None, start: float) -> list[float]:
    """What to keep in view: the curves, and their limits up to three times their size.

    An interval on the log scale can be vast where few are at risk, and a hazard can be infinite at the start.
    """
    x = traces[0].times
    estimates = np.array([one.estimate[:, columns] for one in traces])
    since = x[0] + (x[-1] - x[0]) / 500 if kind == "hazard" and not np.isfinite(estimates[:, 0]).all() else x[0]
    estimates = estimates[:, (x >= since) | np.isin(x, [] if given is None else given)]
    estimates = estimates[np.isfinite(estimates)]
    most = 3 * np.abs(estimates).max(initial=0) or 1
    limits = [
        values[one.limit_times >= since][:, columns].ravel().clip(-most, most)
        for one in traces
        for name, values in one.limits.items()
        if name.endswith(("lower", "upper"))
    ]
    values = np.concatenate([[start], estimates, *limits])
    return [np.nanmin(values), estimates[estimates > 0].min(initial=np.inf), np.nanmax(values)]  # one for a log scale


def _ratio_heights(traces: list[Trace], columns: list[int], given: np.ndarray | None) -> list[float]:
    """What to keep in view of ratios: 1, the curves, and their limits to within a factor of three of those.

    The first tenth of the span does not count, but for any times `given`: there, a ratio rests on a few failures.
    """
    x = traces[0].times

    def settled(times: np.ndarray, values: np.ndarray) -> np.ndarray:
        values = values[(times >= x[0] + (x[-1] - x[0]) / 10) | np.isin(times, [] if given is None else given)]
        return values[:, columns][values[:, columns] > 0]

    estimates = np.concatenate([[1], *(settled(x, one.estimate) for one in traces)])
    low, high = estimates.min(), estimates[np.isfinite(estimates)].max()
    limits = [
        settled(one.limit_times, values).clip(low / 3, high * 3)
        for one in traces
        for name, values in one.limits.items()
        if name.endswith(("lower", "upper"))
    ]
    values = np.concatenate([[low, high], *limits])
    return [values.min(), values.max()]


@dataclass(frozen=True)
class _Curves:
    """Curves that are ready to draw, for any of their causes."""

    request: Request
    traces: list[Trace]
    whom: Whom
    marked: np.ndarray | None
    shades: dict[str, str]  # each one's name, by the prefix of its columns

    def draw(self, ax: Axes, columns: dict[int, str]) -> layers.Layer:
        """Colours tell causes apart, and dashes profiles. Where there is one of either, both serve the other."""
        request, traces, profiles = self.request, self.traces, self.whom.shown
        x, steps, joined = traces[0].times, traces[0].steps, traces[0].joined
        several, of_all = len(profiles) > 1, request.kind in OF_ALL_CAUSES
        by_profile, cells = several and len(columns) == 1, list(product(range(len(profiles)), columns))
        after = int(self.whom.contrast and by_profile)  # the reference, so that each profile keeps its look
        places, dash = [row + after if by_profile else j for row, j in cells], layers.first_dashes(ax) + after
        places = layers.unused(ax, places) if len(columns) == 1 else places
        looks = [
            style.symbol(place)
            | style.stroke(place)
            | {"linestyle": style.dashes(dash + (row if several else line))}
            | {"drawstyle": "steps-post" if steps else "default"}
            | {"label": style.plain(f"{columns[j]}, {profiles[row]}" if several else columns[j], 200)}
            for line, ((row, j), place) in enumerate(zip(cells, places, strict=True))
        ]
        with style.unframed(ax):
            handles = lines.draw_lines(ax, x, [traces[row].estimate[:, j] for row, j in cells], looks, self.marked)
            for ((row, j), look), prefix in product(zip(cells, looks, strict=True), self.shades):
                lower, upper = (traces[row].limits[prefix + side][:, j] for side in ("lower", "upper"))
                how = {"joined": joined, "steps": steps, "wide": bool(prefix and "" in self.shades)}
                lines.draw_limits(ax, traces[row].limit_times, lower, upper, look["color"], **how)
            if self.whom.contrast:
                style.no_effect(ax, ratios=request.ratio)
        if request.ratio:
            heights = _ratio_heights(traces, list(columns), self.marked)
        else:
            start = float("survival" in request.kind and not self.whom.contrast)
            heights = _heights(request.kind, traces, list(columns), self.marked, start)
        style.frame(ax, x[0], x[-1], heights)

        shown, notes = np.array([one.estimate for one in traces]), list(self.whom.notes)
        if not np.isfinite(shown[..., list(columns)]).any():
            style.remark(ax, "These curves cannot be estimated." if columns else "Nobody fails.")
        elif lost := [cause for j, cause in columns.items() if np.isnan(shown[..., j]).all()]:
            notes.append(f"No estimate for: {', '.join(lost)}")
        key = [
            (handle, profiles[row] if by_profile else columns[j])
            for handle, (row, j) in zip(handles, cells, strict=True)
        ]
        if several and not by_profile:
            key = key[: len(columns)]
            key += [(Line2D([], [], linestyle=style.dashes(row), color="0.2"), x) for row, x in enumerate(profiles)]
        whole = [", ".join(filter(None, [columns[j] * (not of_all), profiles[row]])) for row, j in cells]
        return layers.Layer(
            curve_name(request, contrast=self.whom.contrast),
            [(handle, name or "all causes") for handle, name in zip(handles, whole, strict=True)],
            key if several or not of_all else [],
            [
                (lines.limits_key(joined=joined, wide=bool(prefix and "" in self.shades)), name)
                for prefix, name in self.shades.items()
            ],
            subject=next(iter(columns.values())) if by_profile and not of_all else "",
            notes=notes,
            symbols=places,
            dashes=after + (len(profiles) if several else len(columns)),
        )


def curves(
    kind: str,
    findings: Findings,
    canvas: Canvas,
    names: Names,
    *,
    newdata: Any = None,
    against: Any = None,
    scale: str = "difference",
    times: Any = None,
    causes: Any = None,
    panels: bool = False,
    intervals: bool | None = None,
    at_risk: Any = True,
    failures: bool = False,
    level: float = 0.95,
    band: bool = False,
    band_range: tuple[float, float] | None = None,
    monotone: bool | str = True,
    bandwidth: float | None = None,
    seed: int = 0,
    given: float | None = None,
    combine: Any = None,
    without: Any = None,
) -> Any:
    """A line for each profile and cause, on one axes or with a panel for each cause."""
    (analysis, left_out), data = narrowed(findings.analysis, newdata), findings.analysis.data
    options = {"band_range": band_range, "monotone": monotone, "bandwidth": bandwidth, "seed": seed, "given": given}
    request = analysis.request(kind, level=level, band=band, scale=scale, combine=combine, without=without, **options)
    check_against(request, newdata, against)
    columns = analysis.columns(request, causes)
    marked, (wanted, count_times) = _given(data, times), time_axis.read_at_risk(data, at_risk)
    if failures and not wanted:
        raise DataError("The failures stand beside the numbers at risk. Leave out at_risk=False, or failures.")
    sides = (find_profiles(analysis, newdata), []) if against is None else find_pairs(analysis, newdata, against)
    profiles, less = ([profile for _, profile in side] for side in sides)
    whom = describe(analysis, newdata, names, against, request)
    whom.notes.extend([*left_out, *([] if request.given is None else [f"Given survival to {request.given:g}"])])
    if len(profiles) == 1 and whom.shown[0]:
        whom.notes.insert(0, whom.shown[0])
    if intervals is None:
        count, most = (len(profiles), _MOST_IN_A_PANEL) if panels else (len(profiles) * len(columns), _MOST_SHADED)
        intervals = not band and bool(columns) and count <= most
    shades = {"band_": f"{100 * level:g}% simultaneous band"} if band else {}
    shades |= {"": f"{100 * level:g}% pointwise interval"} if intervals else {}
    traces = trace(analysis, request, profiles, marked, limits=bool(shades), less=less)
    if against is None:
        warn_of_excess(analysis, request, [label for label, _ in sides[0]], np.array([x.estimate.T for x in traces]))
    drawing = _Curves(request, traces, whom, marked, shades)
    parts = counted_rows(findings.analysis, [against, newdata], [*less, *profiles], names) if wanted else []
    counted, labels = time_axis.Counted(parts, count_times), {j: names.cause(cause) for j, cause in columns.items()}

    if panels:
        chosen = [[j] for j in columns] or [[]]
        axes = canvas.panels(len(chosen), height=2.9 + counted.height, share="y")
    else:
        chosen = [list(columns)]
        axes = np.array([canvas(style.legend_height([*labels.values(), *whom.shown, *shades]) + counted.height)])
    for ax, own in zip(axes, chosen, strict=True):
        layer, first = drawing.draw(ax, {j: labels[j] for j in own}), not panels or style.starts_a_row(canvas, ax)
        layer.quantity = names(layer.quantity)
        time_axis.label_time(ax, names)
        if panels:
            key = layer.key if len(profiles) > 1 else []
            layers.caption(ax, replace(layer, key=key, subject="", notes=[]), legend_notes=layer.notes)
            style.title(ax, ", ".join(labels[j] for j in own))
            ax.yaxis.label.set_visible(first)
        else:
            layers.caption(ax, layer)
        members = (
            [columns[j] for j in own]
            if request.columns is None
            else [data.causes[cause] for j in own for cause in request.columns[j]]
        )
        time_axis.at_risk_table(ax, data, counted, tuple(dict.fromkeys(members)) * bool(failures), headed=first)
    return axes if panels else axes[0]


def stacked(
    findings: Findings,
    canvas: Canvas,
    names: Names,
    *,
    newdata: Any = None,
    times: Any = None,
    at_risk: Any = True,
    combine: Any = None,
    without: Any = None,
) -> Axes:
    """One profile's incidences on top of each other."""
    analysis, data = narrowed(findings.analysis, newdata)[0], findings.analysis.data
    given, (wanted, count_times) = _given(data, times), time_axis.read_at_risk(data, at_risk)
    profiles: list[Profile] = [profile for _, profile in find_profiles(analysis, newdata)]
    if len(profiles) > 1:
        count = len(partition(data)[1] if newdata is None else profiles)
        raise DataError(f"A stacked plot is for one profile, group or stratum, not {count:,}. Name one in newdata.")
    request = analysis.request("incidence", combine=combine, without=without)
    if request.overlaps:
        raise DataError("A stacked plot counts each failure once, so combine may name each cause only once.")
    (one,), causes = trace(analysis, request, profiles, given, limits=False), list(analysis.columns(request).values())
    warn_of_excess(analysis, request, [0], one.estimate.T[None])
    tops, whom = np.cumsum(one.estimate, axis=1), describe(analysis, newdata, names, request=request)

    counted = time_axis.Counted(counted_rows(analysis, [newdata], profiles, names) if wanted else [], count_times)
    ax, entries = canvas(style.legend_height(causes) + counted.height), []
    places = layers.unused(ax, range(len(causes)))
    for j, (cause, place) in enumerate(zip(causes, places, strict=True)):
        look: dict[str, Any] = {"facecolor": (style.colour(place), 0.55), "hatch": _HATCHES[place % len(_HATCHES)]}
        look |= {"edgecolor": "white" if place // len(_HATCHES) % 2 else "0.15", "step": "post" if one.steps else None}
        area = ax.fill_between(one.times, tops[:, j - 1] if j else 0, tops[:, j], linewidth=0.5, **look)
        entries.append((area, names.cause(cause)))
    if not data.causes or np.isnan(tops).all():
        style.remark(ax, "These curves cannot be estimated." if data.causes else "Nobody fails.")
    style.frame(ax, one.times[0], one.times[-1], [])
    time_axis.label_time(ax, names)
    quantity, notes = names("Cumulative incidence, stacked"), [*filter(None, whom.shown), *whom.notes]
    layers.caption(ax, layers.Layer(quantity, entries[::-1], notes=notes, symbols=places, dashes=0))
    time_axis.at_risk_table(ax, data, counted)
    return ax
