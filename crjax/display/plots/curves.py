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
from crjax.display.profiles import ProfileDescription, counted_rows, curve_name, describe_profiles, narrowed
from crjax.results.curves.predictions import check_against, find_pairs, find_profiles, warn_of_excess
from crjax.results.curves.traces import Trace, trace
from crjax.results.findings import Findings
from crjax.results.parts import partition
from crjax.tables import Prepared

# By default, intervals are shaded for up to this many curves on one axes, or in one panel.
_MOST_SHADED = 6
_MOST_IN_A_PANEL = 3
_HATCHES = ("", "///", "...", "\\\\\\", "xxx", "---", "|||", "oo")


def _marked_times(data: Prepared, times: Any) -> np.ndarray | None:
    """The user's `times`, sorted and each once, which set a curve's span and are marked on it."""
    return None if times is None else np.unique(data.tied(data.read_times(times, "times")))


def _heights(
    kind: str, traces: list[Trace], columns: list[int], marked: np.ndarray | None, start: float
) -> list[float]:
    """The y values to keep in view: the curves, and their limits up to three times the curves' size.

    An interval on the log scale can be vast where few are at risk, and a hazard can be infinite at time 0. Such a
    hazard does not count in the first 500th of the span. `start` is the value from which the curves start.
    """
    x = traces[0].times
    estimates = np.array([curve.estimate[:, columns] for curve in traces])
    first_counted = x[0] + (x[-1] - x[0]) / 500 if kind == "hazard" and not np.isfinite(estimates[:, 0]).all() else x[0]
    estimates = estimates[:, (x >= first_counted) | np.isin(x, [] if marked is None else marked)]
    estimates = estimates[np.isfinite(estimates)]
    bound = 3 * np.abs(estimates).max(initial=0) or 1
    limits = [
        values[curve.limit_times >= first_counted][:, columns].ravel().clip(-bound, bound)
        for curve in traces
        for name, values in curve.limits.items()
        if name.endswith(("lower", "upper"))
    ]
    values = np.concatenate([[start], estimates, *limits])
    # The smallest positive estimate is the lower end if the user's axis has a log scale.
    return [np.nanmin(values), estimates[estimates > 0].min(initial=np.inf), np.nanmax(values)]


def _ratio_heights(traces: list[Trace], columns: list[int], marked: np.ndarray | None) -> list[float]:
    """The y values to keep in view for ratios: 1, the curves, and their limits to within a factor of three of those.

    The first tenth of the span does not count, except at `marked` times, because a ratio rests on a few failures there.
    """
    x = traces[0].times

    def settled(times: np.ndarray, values: np.ndarray) -> np.ndarray:
        values = values[(times >= x[0] + (x[-1] - x[0]) / 10) | np.isin(times, [] if marked is None else marked)]
        return values[:, columns][values[:, columns] > 0]

    estimates = np.concatenate([[1], *(settled(x, curve.estimate) for curve in traces)])
    low, high = estimates.min(), estimates[np.isfinite(estimates)].max()
    limits = [
        settled(curve.limit_times, values).clip(low / 3, high * 3)
        for curve in traces
        for name, values in curve.limits.items()
        if name.endswith(("lower", "upper"))
    ]
    values = np.concatenate([[low, high], *limits])
    return [values.min(), values.max()]


@dataclass(frozen=True)
class _Curves:
    """Curves that are ready to draw, for any of their causes."""

    request: Request
    traces: list[Trace]
    description: ProfileDescription
    marked: np.ndarray | None
    shades: dict[str, str]  # the legend's name for each kind of limits, by the prefix of its columns: "" or "band_"

    def draw(self, ax: Axes, columns: dict[int, str]) -> layers.Layer:
        """Draw every profile's curves for the causes in `columns`, which has their names by their columns in a trace.

        Colours tell causes apart, and dashes tell profiles apart. With one cause or one profile, both serve the other.
        """
        request = self.request
        traces = self.traces
        profiles = self.description.names
        x = traces[0].times
        steps = traces[0].steps
        joined = traces[0].joined
        several_profiles = len(profiles) > 1
        of_all_causes = request.kind in OF_ALL_CAUSES
        colour_by_profile = several_profiles and len(columns) == 1
        pairs = list(product(range(len(profiles)), columns))
        # A contrast skips the first style, which is the reference's, so that each profile looks as it does elsewhere.
        skipped = int(self.description.contrast and colour_by_profile)
        style_indices = [row + skipped if colour_by_profile else j for row, j in pairs]
        first_dash = layers.first_dashes(ax) + skipped
        style_indices = layers.unused(ax, style_indices) if len(columns) == 1 else style_indices
        looks = [
            style.symbol(style_index)
            | style.stroke(style_index)
            | {"linestyle": style.dashes(first_dash + (row if several_profiles else line))}
            | {"drawstyle": "steps-post" if steps else "default"}
            | {"label": style.plain(f"{columns[j]}, {profiles[row]}" if several_profiles else columns[j], 200)}
            for line, ((row, j), style_index) in enumerate(zip(pairs, style_indices, strict=True))
        ]
        with style.unframed(ax):
            handles = lines.draw_lines(ax, x, [traces[row].estimate[:, j] for row, j in pairs], looks, self.marked)
            for ((row, j), look), prefix in product(zip(pairs, looks, strict=True), self.shades):
                lower, upper = (traces[row].limits[prefix + side][:, j] for side in ("lower", "upper"))
                shading = {"joined": joined, "steps": steps, "wide": bool(prefix and "" in self.shades)}
                lines.draw_limits(ax, traces[row].limit_times, lower, upper, look["color"], **shading)
            if self.description.contrast:
                style.no_effect(ax, ratios=request.ratio)
        if request.ratio:
            heights = _ratio_heights(traces, list(columns), self.marked)
        else:
            start = float("survival" in request.kind and not self.description.contrast)
            heights = _heights(request.kind, traces, list(columns), self.marked, start)
        style.frame(ax, x[0], x[-1], heights)

        estimates = np.array([curve.estimate for curve in traces])
        notes = list(self.description.notes)
        if not np.isfinite(estimates[..., list(columns)]).any():
            style.remark(ax, "These curves cannot be estimated." if columns else "Nobody fails.")
        elif not_estimated := [cause for j, cause in columns.items() if np.isnan(estimates[..., j]).all()]:
            notes.append(f"No estimate for: {', '.join(not_estimated)}")
        key = [
            (handle, profiles[row] if colour_by_profile else columns[j])
            for handle, (row, j) in zip(handles, pairs, strict=True)
        ]
        if several_profiles and not colour_by_profile:
            # The legend has an entry for each cause's colour, and then one for each profile's dashes.
            key = key[: len(columns)]
            key += [(Line2D([], [], linestyle=style.dashes(row), color="0.2"), x) for row, x in enumerate(profiles)]
        full_names = [", ".join(filter(None, [columns[j] * (not of_all_causes), profiles[row]])) for row, j in pairs]
        return layers.Layer(
            curve_name(request, contrast=self.description.contrast),
            [(handle, name or "all causes") for handle, name in zip(handles, full_names, strict=True)],
            key if several_profiles or not of_all_causes else [],
            [
                (lines.limits_key(joined=joined, wide=bool(prefix and "" in self.shades)), name)
                for prefix, name in self.shades.items()
            ],
            subject=next(iter(columns.values())) if colour_by_profile and not of_all_causes else "",
            notes=notes,
            style_indices=style_indices,
            n_dashes=skipped + (len(profiles) if several_profiles else len(columns)),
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
    analysis, left_out = narrowed(findings.analysis, newdata)
    data = findings.analysis.data
    options = {"band_range": band_range, "monotone": monotone, "bandwidth": bandwidth, "seed": seed, "given": given}
    request = analysis.request(kind, level=level, band=band, scale=scale, combine=combine, without=without, **options)
    check_against(request, newdata, against)
    columns = analysis.columns(request, causes)
    marked = _marked_times(data, times)
    with_counts, count_times = time_axis.read_at_risk(data, at_risk)
    if failures and not with_counts:
        raise DataError(
            "The counts of failures are shown beside the numbers at risk, which at_risk=False hides. Leave out "
            "at_risk=False or failures=True."
        )
    sides = (find_profiles(analysis, newdata), []) if against is None else find_pairs(analysis, newdata, against)
    profiles, references = ([profile for _, profile in side] for side in sides)
    description = describe_profiles(analysis, newdata, names, against, request)
    description.notes.extend([*left_out, *([] if request.given is None else [f"Given survival to {request.given:g}"])])
    if len(profiles) == 1 and description.names[0]:
        description.notes.insert(0, description.names[0])
    if intervals is None:
        n_curves, most = (len(profiles), _MOST_IN_A_PANEL) if panels else (len(profiles) * len(columns), _MOST_SHADED)
        intervals = not band and bool(columns) and n_curves <= most
    shades = {"band_": f"{100 * level:g}% simultaneous band"} if band else {}
    shades |= {"": f"{100 * level:g}% pointwise interval"} if intervals else {}
    traces = trace(analysis, request, profiles, marked, limits=bool(shades), references=references)
    if against is None:
        warn_of_excess(analysis, request, [label for label, _ in sides[0]], np.array([x.estimate.T for x in traces]))
    drawing = _Curves(request, traces, description, marked, shades)
    parts = counted_rows(findings.analysis, [against, newdata], [*references, *profiles], names) if with_counts else []
    counted = time_axis.Counted(parts, count_times)
    labels = {j: names.cause(cause) for j, cause in columns.items()}

    if panels:
        columns_by_panel = [[j] for j in columns] or [[]]
        axes = canvas.panels(len(columns_by_panel), height=2.9 + counted.height, share="y")
    else:
        columns_by_panel = [list(columns)]
        axes = np.array([canvas(style.legend_height([*labels.values(), *description.names, *shades]) + counted.height)])
    for ax, panel_columns in zip(axes, columns_by_panel, strict=True):
        layer = drawing.draw(ax, {j: labels[j] for j in panel_columns})
        starts_row = not panels or style.starts_a_row(canvas, ax)
        layer.quantity = names(layer.quantity)
        time_axis.label_time(ax, names)
        if panels:
            key = layer.key if len(profiles) > 1 else []
            layers.caption(ax, replace(layer, key=key, subject="", notes=[]), legend_notes=layer.notes)
            style.title(ax, ", ".join(labels[j] for j in panel_columns))
            ax.yaxis.label.set_visible(starts_row)
        else:
            layers.caption(ax, layer)
        counted_causes = (
            [columns[j] for j in panel_columns]
            if request.columns is None
            else [data.causes[cause] for j in panel_columns for cause in request.columns[j]]
        )
        time_axis.at_risk_table(
            ax, data, counted, tuple(dict.fromkeys(counted_causes)) * bool(failures), headed=starts_row
        )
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
    analysis = narrowed(findings.analysis, newdata)[0]
    data = findings.analysis.data
    marked = _marked_times(data, times)
    with_counts, count_times = time_axis.read_at_risk(data, at_risk)
    profiles: list[Profile] = [profile for _, profile in find_profiles(analysis, newdata)]
    if len(profiles) > 1:
        count = len(partition(data)[1] if newdata is None else profiles)
        raise DataError(f"A stacked plot is for one profile, group or stratum, not {count:,}. Name one in newdata.")
    request = analysis.request("incidence", combine=combine, without=without)
    if request.overlaps:
        raise DataError("A stacked plot counts each failure once, so combine may name each cause only once.")
    (curve,) = trace(analysis, request, profiles, marked, limits=False)
    causes = list(analysis.columns(request).values())
    warn_of_excess(analysis, request, [0], curve.estimate.T[None])
    tops = np.cumsum(curve.estimate, axis=1)
    description = describe_profiles(analysis, newdata, names, request=request)

    counted = time_axis.Counted(counted_rows(analysis, [newdata], profiles, names) if with_counts else [], count_times)
    ax = canvas(style.legend_height(causes) + counted.height)
    entries = []
    style_indices = layers.unused(ax, range(len(causes)))
    for j, (cause, style_index) in enumerate(zip(causes, style_indices, strict=True)):
        look: dict[str, Any] = {
            "facecolor": (style.colour(style_index), 0.55),
            "hatch": _HATCHES[style_index % len(_HATCHES)],
        }
        look |= {
            "edgecolor": "white" if style_index // len(_HATCHES) % 2 else "0.15",
            "step": "post" if curve.steps else None,
        }
        area = ax.fill_between(curve.times, tops[:, j - 1] if j else 0, tops[:, j], linewidth=0.5, **look)
        entries.append((area, names.cause(cause)))
    if not data.causes or np.isnan(tops).all():
        style.remark(ax, "These curves cannot be estimated." if data.causes else "Nobody fails.")
    style.frame(ax, curve.times[0], curve.times[-1], [])
    time_axis.label_time(ax, names)
    quantity = names("Cumulative incidence, stacked")
    notes = [*filter(None, description.names), *description.notes]
    layers.caption(ax, layers.Layer(quantity, entries[::-1], notes=notes, style_indices=style_indices, n_dashes=0))
    time_axis.at_risk_table(ax, data, counted)
    return ax
