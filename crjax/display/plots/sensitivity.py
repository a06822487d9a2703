"""Results as the assumption of missing at random is relaxed."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from crjax.core.errors import DataError
from crjax.display.journal.effects import DIFFERENCE, RATIO, cause_scale, chosen_effects, scale_of
from crjax.display.names import Names
from crjax.display.plots import layers, lines, style
from crjax.display.plots.memos import recall, remember
from crjax.display.plots.style import Canvas
from crjax.display.profiles import describe_profiles, narrowed
from crjax.results.curves.predictions import round_times
from crjax.results.findings import Findings
from crjax.results.masked_sets import causes_in_doubt
from crjax.results.sensitivity import read_deltas
from crjax.results.sensitivity import sensitivity as refit


class _Tilted(NamedTuple):
    """The cause whose odds a plot's x axis changes."""

    cause: str


def sensitivity(
    findings: Findings,
    canvas: Canvas,
    names: Names,
    *,
    cause: Any = None,
    deltas: Any = (-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3),
    terms: Any = None,
    causes: Any = None,
    newdata: Any = None,
    time: Any = None,
    against: Any = None,
    combine: Any = None,
    without: Any = None,
    where: Any = None,
    level: float = 0.95,
) -> Axes:
    """Effects, or incidence or its contrast at one time, against the departure Δ from MAR for `cause`."""
    analysis = findings.analysis
    data = findings.analysis.data
    notes = list[str]()
    if not data.causes:
        raise DataError("Nobody fails, so there are no causes whose odds could be changed.")
    cause = [*causes_in_doubt(data), *data.causes][0] if cause is None else data.causes[data.cause_index(cause)]
    request = analysis.request("incidence", combine=combine, without=without)
    if causes is None:
        # By default the results are those of the tilted cause, or of the combinations of causes that hold it.
        combinations = zip(request.names or (), request.columns or (), strict=True)
        causes = (
            [name for name, members in combinations if data.cause_index(cause) in members] or request.names or [cause]
        )
    of_curve = any(x is not None for x in (time, newdata, against, combine, without)) or findings.effects().empty
    marked = np.unique(read_deltas(deltas))
    if of_curve:
        if terms is not None or np.ndim(time):
            raise DataError("The sensitivity of incidence is drawn at one time, and has no terms.")
        time = round_times(data)[-1] if time is None else data.read_times(time, "time").item()
        narrowed_analysis, notes = narrowed(analysis, newdata)
        curve: dict[str, Any] = {"kind": "incidence", "newdata": newdata, "times": [time], "against": against}
        curve |= {"combine": combine, "without": without}
        frame = refit(narrowed_analysis, cause, marked, level=level, where=where, between=True, **curve)
        n_deltas = frame["delta"].nunique()
        description = describe_profiles(narrowed_analysis, newdata, names, against, request)
        frame["term"] = np.tile(np.repeat(description.names, len(analysis.columns(request))), n_deltas)
        columns = DIFFERENCE
        frame = frame[frame["cause"].isin(analysis.columns(request, causes).values())]
        notes = description.notes + notes
        meaning = f"{'Incidence' if against is None else 'Difference in incidence'} at {time:g}"
    else:
        (chosen,) = chosen_effects([findings], level, data.terms[0] if terms is None else terms, causes)
        meaning, *others = dict.fromkeys(cause_scale(findings, other) for other in chosen["cause"])
        if others:
            raise DataError("Hazard ratios and time ratios cannot share an axis. Choose causes of one kind.")
        frame = refit(analysis, cause, marked, level=level, where=where, between=True).merge(chosen[["cause", "term"]])
        frame["term"] = frame["term"].map(names.whole_term)
        columns = scale_of(findings)[0]
    x = frame["delta"].unique()
    # Every delta has the same results in the same order, so a line's position within its delta says which it is.
    tables = [table for _, table in frame.groupby(frame.groupby("delta").cumcount())]
    labels = [": ".join(filter(None, [names.cause(table["cause"].iloc[0]), table["term"].iloc[0]])) for table in tables]

    ax = canvas(style.HEIGHT)
    ratios = columns == RATIO
    style_indices = layers.unused(ax, range(len(tables)))
    looks = [
        style.symbol(style_index) | {"linestyle": style.dashes(style_index), "label": style.plain(name, 200)}
        for style_index, name in zip(style_indices, labels, strict=True)
    ]
    estimates = [table[columns[0]].to_numpy(float) for table in tables]
    handles = lines.draw_lines(ax, x, estimates, looks, marked)
    entries = list[Any]()
    ax.axvline(0, **style.GUIDE)
    if "tipping_point" in frame:
        style.no_effect(ax, ratios=ratios)
    for style_index, table, handle, name in zip(style_indices, tables, handles, labels, strict=True):
        lower, upper = table[columns[1:]].to_numpy(float).T
        lines.draw_limits(ax, x, lower, upper, style.colour(style_index), joined=len(x) > 1, steps=False, wide=False)
        entries.append((handle, name))
        if "tipping_point" in table and np.isfinite(table["estimate"]).all():
            entries.append(_mark_tipping_point(ax, table["tipping_point"].iloc[0], style_index))
    if np.isnan(estimates).all():
        style.remark(ax, "These results cannot be estimated.")
    tilted = dict.fromkeys(other.cause for other in [*recall(ax, _Tilted), remember(ax, _Tilted(names.cause(cause)))])
    ax.set_xlabel(
        style.plain(f"Δ: log odds ratio of {', then '.join(tilted)}", 56)
        + f"\namong {'' if where is None else 'the chosen '}unknown causes (0 is missing at random)"
    )
    layers.caption(
        ax,
        layers.Layer(f"{meaning}, with {100 * level:g}% interval", entries, notes=notes, style_indices=style_indices),
    )
    return ax


def _mark_tipping_point(ax: Axes, point: float, style_index: int) -> tuple[Line2D, str]:
    """Draw a line at the tipping point if there is one, and return an entry for the legend."""
    if np.isnan(point) or point == 0:
        return Line2D([], [], linestyle="none"), "no clear effect under MAR" if point == 0 else "no tipping point here"
    line = ax.axvline(point, color=style.colour(style_index), linestyle=style.dashes(style_index + 1), linewidth=1.2)
    return line, f"tipping point, Δ = {point:.2f}"
