"""Curves over time, by cause and profile."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from crjax.core.errors import DataError
from crjax.core.model import OF_ALL_CAUSES, Profile
from crjax.display.plots import layers, lines, style, time_axis
from crjax.display.plots.naming import chosen_causes, narrowed, profile_names
from crjax.display.plots.style import Canvas
from crjax.display.text import typical_subject
from crjax.estimators.kinds import ALL_CAUSES
from crjax.results.analysis import Analysis
from crjax.results.curves.predictions import find_profiles, warn_of_excess
from crjax.results.curves.traces import Trace, trace
from crjax.results.findings import Findings
from crjax.results.parts import partition, parts_of
from crjax.tables import Prepared

_MOST_SHADED = 6
_HATCHES = ("", "///", "...", "\\\\\\", "xxx", "---", "|||", "oo")
_NAMES = {"incidence": "Cumulative incidence", "restricted_mean": "Restricted mean survival time"}


def _profiles(analysis: Analysis, newdata: Any) -> tuple[list[Any], list[Profile], list[str]]:
    """The names of the profiles to draw, the profiles, and notes that say who they are."""
    shown, notes = narrowed(analysis, newdata)
    found = find_profiles(shown, newdata)
    if newdata is None:
        notes.insert(0, typical_subject(analysis.data).lstrip(", ").capitalize())
    return profile_names(analysis, newdata, [label for label, _ in found]), [profile for _, profile in found], notes


def _parts(analysis: Analysis, profiles: list[Profile]) -> dict[int, str]:
    """The groups or strata that the profiles are in, with their names if the table has several."""
    labels, parts = partition(analysis.data)[1], parts_of(profiles)
    names = profile_names(analysis, None, [labels[part] for part in parts])
    return {part: str(name) if len(labels) > 1 else "" for part, name in zip(parts, names, strict=True)}


def _table_height(parts: dict[int, str]) -> float:
    return (len(parts) + 1) * time_axis.LINE_HEIGHT / 72 if parts else 0


def _given(data: Prepared, times: Any) -> np.ndarray | None:
    return None if times is None else np.unique(data.tied(data.read_times(times, "times")))


def _heights(kind: str, traces: list[Trace], columns: list[int], given: np.ndarray | None) -> list[float]:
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
    values = np.concatenate([[float("survival" in kind)], estimates, *limits])
    return [np.nanmin(values), estimates[estimates > 0].min(initial=np.inf), np.nanmax(values)]  # one for a log scale


def curves(
    kind: str,
    findings: Findings,
    canvas: Canvas,
    *,
    newdata: Any = None,
    times: Any = None,
    causes: Any = None,
    intervals: bool | None = None,
    at_risk: Any = True,
    level: float = 0.95,
    band: bool = False,
    band_range: tuple[float, float] | None = None,
    monotone: bool | str = True,
    bandwidth: float | None = None,
    seed: int = 0,
    given: float | None = None,
) -> Axes:
    """A line for each profile and cause. Markers and colours tell causes apart, and dashes profiles."""
    analysis, data = findings.analysis, findings.analysis.data
    request = analysis.request(
        kind,
        level=level,
        band=band,
        band_range=band_range,
        monotone=monotone,
        bandwidth=bandwidth,
        seed=seed,
        given=given,
    )
    if kind in OF_ALL_CAUSES and causes is not None:
        raise DataError("Survival is from all causes together. Leave out causes, or plot 'net_survival'.")
    columns = {0: ALL_CAUSES} if kind in OF_ALL_CAUSES else {j: data.causes[j] for j in chosen_causes(data, causes)}
    marked, (counted, count_times) = _given(data, times), time_axis.read_at_risk(data, at_risk)
    names, profiles, notes = _profiles(analysis, newdata)
    notes += [] if request.given is None else [f"Given survival to {request.given:g}"]
    if intervals is None:
        intervals = not band and 0 < len(profiles) * len(columns) <= _MOST_SHADED
    shades = {"band_": "simultaneous band"} if band else {}
    shades |= {"": "pointwise interval"} if intervals else {}
    traces = trace(analysis, request, profiles, marked, limits=bool(shades))
    warn_of_excess(analysis, kind, names, np.array([one.estimate.T for one in traces]))
    x, steps, joined = traces[0].times, traces[0].steps, traces[0].joined

    # With one cause, colours and markers are free to tell the profiles apart.
    by_profile, several = len(columns) == 1 and len(profiles) > 1, len(profiles) > 1
    key = {} if by_profile or kind in OF_ALL_CAUSES else columns
    parts = _parts(analysis, profiles) if counted else {}
    ax = canvas(style.legend_height([*key.values(), *names * several, *shades.values()]) + _table_height(parts))
    cells = [(row, j) for row in range(len(profiles)) for j in columns]
    places, dash = [row if by_profile else j for row, j in cells], layers.first_dashes(ax)
    if len(columns) == 1:
        places = layers.unused(ax, places)
    looks = [
        style.symbol(place)
        | {"linestyle": style.dashes(dash + row), "drawstyle": "steps-post" if steps else "default"}
        | {"label": style.plain(f"{columns[j]}, {names[row]}" if several else columns[j], 200)}
        for (row, j), place in zip(cells, places, strict=True)
    ]
    with style.unframed(ax):
        handles = lines.draw_lines(ax, x, [traces[row].estimate[:, j] for row, j in cells], looks, marked)
        for ((row, j), look), prefix in product(zip(cells, looks, strict=True), shades):
            lower, upper = (traces[row].limits[prefix + side][:, j] for side in ("lower", "upper"))
            how = {"joined": joined, "steps": steps, "wide": bool(prefix and intervals)}
            lines.draw_limits(ax, traces[row].limit_times, lower, upper, look["color"], **how)
    style.frame(ax, x[0], x[-1], _heights(kind, traces, list(columns), marked))

    shown = np.array([one.estimate for one in traces])
    if not np.isfinite(shown[..., list(columns)]).any():
        style.remark(ax, "These curves cannot be estimated." if columns else "Nobody fails.")
    if lost := [cause for j, cause in columns.items() if np.isnan(shown[..., j]).all()]:
        notes.append(style.plain(f"No estimate for: {', '.join(lost)}", 70))
    entries = [(Line2D([], [], **style.symbol(j)), cause) for j, cause in key.items()]
    for row, name in enumerate(names * several):
        look = style.symbol(row) if by_profile else {"color": "0.2"}
        entries.append((Line2D([], [], linestyle=style.dashes(row), **look), name))
    whole_names = [_whole_name(analysis, kind, columns[j], names[row], several) for row, j in cells]
    layer = layers.Layer(
        _NAMES.get(kind, kind.replace("_", " ").capitalize()),
        list(zip(handles, whole_names, strict=True)),
        entries,
        [
            (lines.limits_key(joined=joined, wide=bool(prefix and intervals)), f"{100 * level:g}% {name}")
            for prefix, name in shades.items()
        ],
        subject=next(iter(columns.values())) if by_profile and kind not in OF_ALL_CAUSES else "",
        notes=notes,
        symbols=places,
        dashes=len(profiles),
    )
    return _finish(ax, data, layer, parts, count_times)


def _whole_name(analysis: Analysis, kind: str, cause: str, profile: Any, several: bool) -> str:
    """A curve's name among those of other plots. A lone profile's row number says nothing."""
    named = several or analysis.by or isinstance(profile, str)
    return ", ".join([cause] * (kind not in OF_ALL_CAUSES) + [str(profile)] * bool(named)) or "all causes"


def _finish(ax: Axes, data: Prepared, layer: layers.Layer, parts: dict[int, str], times: np.ndarray | None) -> Axes:
    time_axis.label_time(ax, data)
    layers.caption(ax, layer)
    if parts:
        time_axis.at_risk_table(ax, data, parts, times)
    return ax


def stacked(findings: Findings, canvas: Canvas, *, newdata: Any = None, times: Any = None, at_risk: Any = True) -> Axes:
    """One profile's incidences on top of each other."""
    analysis, data = findings.analysis, findings.analysis.data
    given, (counted, count_times) = _given(data, times), time_axis.read_at_risk(data, at_risk)
    names, profiles, notes = _profiles(analysis, newdata)
    if len(profiles) > 1:
        count = len(partition(data)[1] if newdata is None else profiles)
        raise DataError(f"A stacked plot is for one profile, group or stratum, not {count:,}. Name one in newdata.")
    (one,) = trace(analysis, analysis.request("incidence"), profiles, given, limits=False)
    tops = np.cumsum(one.estimate, axis=1)

    parts = _parts(analysis, profiles) if counted else {}
    ax, entries = canvas(style.legend_height(data.causes) + _table_height(parts)), []
    places = layers.unused(ax, range(len(data.causes)))
    for j, (cause, place) in enumerate(zip(data.causes, places, strict=True)):
        look: dict[str, Any] = {"facecolor": (style.colour(place), 0.55), "hatch": _HATCHES[place % len(_HATCHES)]}
        look |= {"edgecolor": "white" if place // len(_HATCHES) % 2 else "0.15", "step": "post" if one.steps else None}
        area = ax.fill_between(one.times, tops[:, j - 1] if j else 0, tops[:, j], linewidth=0.5, **look)
        entries.append((area, cause))
    if not data.causes or np.isnan(tops).all():
        style.remark(ax, "These curves cannot be estimated." if data.causes else "Nobody fails.")
    style.frame(ax, one.times[0], one.times[-1], [])
    notes += [style.plain(names[0], 60)] if analysis.by else []
    layer = layers.Layer("Cumulative incidence, stacked", entries[::-1], notes=notes, symbols=places, dashes=0)
    return _finish(ax, data, layer, parts, count_times)
