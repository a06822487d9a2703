"""Effects: side by side, and as the assumption of missing at random is relaxed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

from crjax.core.errors import DataError
from crjax.display.plots import dots, layers, lines, style
from crjax.display.plots.naming import chosen_causes, narrowed, profile_names
from crjax.display.plots.style import Canvas
from crjax.estimators.kinds import ALL_CAUSES
from crjax.files.cells import as_list
from crjax.results.curves.predictions import round_times
from crjax.results.findings import Findings
from crjax.results.sensitivity import read_deltas
from crjax.results.sensitivity import sensitivity as refit
from crjax.tables import Prepared

_DIFFERENCE, _RATIO = ["estimate", "lower", "upper"], ["ratio", "ratio_lower", "ratio_upper"]
_APART = "Hazard ratios and hazard differences cannot share an axis. Plot those fits apart."


class _Scale(NamedTuple):
    """What a forest plot's x axis means."""

    ratios: bool
    label: str


class _Tilted(NamedTuple):
    """What a sensitivity plot's x axis means."""

    cause: str


def _scale(findings: Findings) -> tuple[list[str], str]:
    """The columns of the summary to draw, and what they are."""
    kind = findings.analysis.kind
    if kind.proportional:
        return _RATIO, kind.ratio
    return _DIFFERENCE, "Hazard difference" if "hazard difference" in kind.effects else "Estimate"


def _label_ratios(axis: Axis) -> None:
    """Plain numbers on a log axis, however narrow or wide it is."""
    low, high = axis.get_view_interval()
    if high < 8 * low:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,), numticks=7))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def _chosen(data: Prepared, frame: pd.DataFrame, terms: Any, causes: Any) -> pd.DataFrame:
    """The lines for these terms and causes. What all causes share belongs to each of them."""
    if terms is not None:
        frame = frame[frame["term"].isin([data.terms[i] for name in as_list(terms) for i in data.term_indices(name)])]
    if causes is not None:
        frame = frame[frame["cause"].isin([ALL_CAUSES, *(data.causes[j] for j in chosen_causes(data, causes))])]
    return frame


def forest(
    findings: Findings,
    canvas: Canvas,
    *,
    others: Mapping[Any, Findings] | None = None,
    terms: Any = None,
    causes: Any = None,
    level: float = 0.95,
) -> Axes:
    """The covariates' effects with their intervals, for this fit and any others."""
    if others is not None and not (
        isinstance(others, Mapping) and all(isinstance(x, Findings) for x in others.values())
    ):
        raise DataError("others must be a dict from names to fits, such as {'complete cases': another_fit}.")
    fits = dict(others or {})
    if not any(other is findings for other in fits.values()):
        method = findings.analysis.method
        fits = {f"{method} (this fit)" if method in fits else method: findings} | fits
    columns, meaning = _scale(findings)
    if any(_scale(other)[0] != columns for other in fits.values()):
        raise DataError(_APART)
    meaning = " / ".join(dict.fromkeys([meaning, *(_scale(other)[1] for other in fits.values())]))
    tables = {
        name: _chosen(findings.analysis.data, one.effects(level), terms, causes).set_index(["cause", "term"])
        for name, one in fits.items()
    }
    keys = list(dict.fromkeys(key for table in tables.values() for key in table.index))
    if not keys:
        raise DataError("There are no effects of covariates to draw. Plot this fit's curves instead.")
    order = list(dict.fromkeys(cause for cause, _ in keys))
    keys.sort(key=lambda key: order.index(key[0]))

    ax, ratios = canvas(max(2, dots.rows_height(dots.row_labels(keys), len(fits)))), columns == _RATIO
    scales = layers.recall(ax, _Scale)
    if any(scale.ratios != ratios for scale in scales):
        raise DataError(_APART)
    scales.append(layers.remember(ax, _Scale(ratios, f"{meaning}, with {100 * level:g}% interval")))
    ax.set_xscale("log" if ratios else "linear")
    series = {name: table[columns].reindex(keys).to_numpy(float) for name, table in tables.items()}
    entries = dots.dot_rows(ax, keys, series, int(ratios))
    if ratios:
        _label_ratios(ax.xaxis)
    else:
        ax.locator_params(axis="x", nbins=6)
    labels = [layers.numbered(scale.label, plot) for plot, scale in enumerate(scales, start=1)]
    ax.set_xlabel(scales[0].label if len(set(scales)) == 1 else "\n".join(labels))
    style.legend(ax, entries if len(entries) > 1 else [])
    return ax


def sensitivity(
    findings: Findings,
    canvas: Canvas,
    *,
    cause: Any = None,
    deltas: Any = (-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3),
    terms: Any = None,
    causes: Any = None,
    newdata: Any = None,
    time: Any = None,
    against: Any = None,
    where: Any = None,
    level: float = 0.95,
) -> Axes:
    """Effects, or incidence or its contrast at one time, against the departure Δ from MAR for `cause`."""
    analysis, data, notes = findings.analysis, findings.analysis.data, list[str]()
    if not data.causes:
        raise DataError("Nobody fails, so there are no causes whose odds could be changed.")
    cause = data.causes[0 if cause is None else data.cause_index(cause)]
    causes = [cause] if causes is None else causes
    of_curve = time is not None or newdata is not None or against is not None or findings.effects().empty
    given = np.unique(read_deltas(deltas))
    if of_curve:
        if terms is not None or np.ndim(time):
            raise DataError("The sensitivity of incidence is drawn at one time, and has no terms.")
        time = round_times(data)[-1] if time is None else data.read_times(time, "time").item()
        shown, notes = narrowed(analysis, newdata)
        curve: dict[str, Any] = {"kind": "incidence", "newdata": newdata, "times": [time], "against": against}
        frame = refit(shown, cause, given, level=level, where=where, between=True, **curve)
        count = frame["delta"].nunique()
        labels = frame["row"].iloc[: len(frame) // count : len(data.causes)].tolist()
        names = profile_names(analysis, newdata, labels) if len(labels) > 1 else [""]
        frame["term"] = [name for name in names for _ in data.causes] * count
        frame, columns = _chosen(data, frame, None, causes), _DIFFERENCE
        meaning = f"{'Incidence' if against is None else 'Difference in incidence'} at {time:g}"
    else:
        frame = refit(analysis, cause, given, level=level, where=where, between=True)
        frame = _chosen(data, frame, data.terms[0] if terms is None else terms, causes)
        columns, meaning = _scale(findings)
    x, tables = frame["delta"].unique(), [table for _, table in frame.groupby(frame.groupby("delta").cumcount())]
    names = [": ".join(str(part) for part in table[["cause", "term"]].iloc[0] if part != "") for table in tables]

    ax, null = canvas(style.HEIGHT), int(columns == _RATIO)
    places = layers.unused(ax, range(len(tables)))
    looks = [
        style.symbol(place) | {"linestyle": style.dashes(place), "label": style.plain(name, 200)}
        for place, name in zip(places, names, strict=True)
    ]
    estimates = [table[columns[0]].to_numpy(float) for table in tables]
    handles, entries = lines.draw_lines(ax, x, estimates, looks, given), list[Any]()
    ax.axvline(0, **style.GUIDE)
    if "tipping_point" in frame:
        ax.set_yscale("log" if null else "linear")
        ax.axhline(null, **style.GUIDE)
    for place, table, handle, name in zip(places, tables, handles, names, strict=True):
        lower, upper = table[columns[1:]].to_numpy(float).T
        lines.draw_limits(ax, x, lower, upper, style.colour(place), joined=len(x) > 1, steps=False, wide=False)
        entries.append((handle, name))
        if "tipping_point" in table and np.isfinite(table["estimate"]).all():
            entries.append(_mark_tipping_point(ax, table["tipping_point"].iloc[0], place))
    if np.isnan(estimates).all():
        style.remark(ax, "These results cannot be estimated.")
    if null:
        _label_ratios(ax.yaxis)
    tilted = dict.fromkeys(one.cause for one in [*layers.recall(ax, _Tilted), layers.remember(ax, _Tilted(cause))])
    ax.set_xlabel(
        style.plain(f"Δ: log odds ratio of {', then '.join(tilted)}", 56)
        + f"\namong {'' if where is None else 'the chosen '}unknown causes (0 is missing at random)"
    )
    layers.caption(ax, layers.Layer(f"{meaning}, with {100 * level:g}% interval", entries, notes=notes, symbols=places))
    return ax


def _mark_tipping_point(ax: Axes, point: float, place: int) -> tuple[Line2D, str]:
    """Draw it if there is one, and return an entry for the legend."""
    if np.isnan(point) or point == 0:
        return Line2D([], [], linestyle="none"), "no clear effect under MAR" if point == 0 else "no tipping point here"
    line = ax.axvline(point, color=style.colour(place), linestyle=style.dashes(place + 1), linewidth=1.2)
    return line, f"tipping point, Δ = {point:.2f}"
