"""Effects: side by side, and as the assumption of missing at random is relaxed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

from crjax.core.errors import DataError
from crjax.results.descriptions import ALL_CAUSES
from crjax.results.fit import Fit
from crjax.results.plots import dots, style
from crjax.results.plots.curves import chosen_causes, profile_names
from crjax.results.plots.style import Canvas
from crjax.results.predictions import round_times
from crjax.tables import Prepared
from crjax.tables.cells import as_list

_DIFFERENCE, _RATIO = ["estimate", "lower", "upper"], ["ratio", "ratio_lower", "ratio_upper"]


def _scale(fit: Fit) -> tuple[list[str], str]:
    """The columns of the summary to draw, and what they are."""
    kind = fit._analysis.kind
    if kind.proportional:
        return _RATIO, "Hazard ratio"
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


def effects_of(fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """The lines of the summary that are effects of covariates."""
    frame = fit.summary(level).reset_index()
    return frame[frame["term"].isin(fit._analysis.data.terms)]


def forest(
    fit: Fit,
    canvas: Canvas,
    *,
    others: Mapping[Any, Fit] | None = None,
    terms: Any = None,
    causes: Any = None,
    level: float = 0.95,
) -> Axes:
    """The covariates' effects with their intervals, for this fit and any others."""
    if others is not None and not (isinstance(others, Mapping) and all(isinstance(x, Fit) for x in others.values())):
        raise DataError("others must be a dict from names to fits, such as {'complete cases': another_fit}.")
    fits = dict(others or {})
    if not any(other is fit for other in fits.values()):
        method = fit._analysis.method
        fits = {f"{method} (this fit)" if method in fits else method: fit} | fits
    columns, meaning = _scale(fit)
    if any(_scale(other)[0] != columns for other in fits.values()):
        raise DataError("Hazard ratios and hazard differences cannot share an axis. Plot those fits apart.")
    tables = {
        name: _chosen(fit._analysis.data, effects_of(one, level), terms, causes).set_index(["cause", "term"])
        for name, one in fits.items()
    }
    keys = list(dict.fromkeys(key for table in tables.values() for key in table.index))
    if not keys:
        raise DataError("There are no effects of covariates to draw. Plot this fit's curves instead.")
    order = list(dict.fromkeys(cause for cause, _ in keys))
    keys.sort(key=lambda key: order.index(key[0]))

    labels = dots.row_labels(keys)
    ax, ratios = canvas(max(2, dots.rows_height(labels, len(fits)))), columns == _RATIO
    ax.set_xscale("log" if ratios else "linear")
    series = {name: table[columns].reindex(keys).to_numpy(float) for name, table in tables.items()}
    entries = dots.dot_rows(ax, labels, series, int(ratios))
    if ratios:
        _label_ratios(ax.xaxis)
    else:
        ax.locator_params(axis="x", nbins=6)
    ax.set_xlabel(f"{meaning}, with {100 * level:g}% interval")
    style.legend(ax, entries if len(fits) > 1 else [])
    return ax


def sensitivity(
    fit: Fit,
    canvas: Canvas,
    *,
    cause: Any = None,
    deltas: Any = (-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3),
    terms: Any = None,
    causes: Any = None,
    newdata: Any = None,
    time: float | None = None,
    level: float = 0.95,
) -> Axes:
    """Effects, or incidence at one time, against the departure Δ from MAR for `cause`."""
    data = fit._analysis.data
    if not data.causes:
        raise DataError("Nobody fails, so there are no causes whose odds could be changed.")
    cause = data.causes[0 if cause is None else data.cause_index(cause)]
    causes = [cause] if causes is None else causes
    of_curve = time is not None or newdata is not None or effects_of(fit).empty
    if of_curve:
        if terms is not None or np.ndim(time):  # type: ignore[arg-type]
            raise DataError("The sensitivity of incidence is drawn at one time, and has no terms.")
        time = round_times(data)[-1] if time is None else time
        frame = fit.sensitivity(cause, deltas, level=level, kind="incidence", newdata=newdata, times=[time])
        labels = frame["row"].iloc[: len(frame) // np.size(deltas) : len(data.causes)].tolist()
        names = profile_names(fit._analysis, newdata, labels) if len(labels) > 1 else [""]
        frame["term"] = [name for name in names for _ in data.causes] * np.size(deltas)
        frame, columns, meaning = _chosen(data, frame, None, causes), _DIFFERENCE, f"Incidence at {float(time):g}"
    else:
        frame = fit.sensitivity(cause, deltas, level=level)
        frame = _chosen(data, frame, data.terms[0] if terms is None else terms, causes)
        columns, meaning = _scale(fit)

    ax, entries, null = canvas(style.HEIGHT), list[Any](), int(columns == _RATIO)
    ax.set_yscale("log" if null else "linear")
    ax.axvline(0, **style.GUIDE)
    if not of_curve:
        ax.axhline(null, **style.GUIDE)
    for place, (key, lines) in enumerate(frame.groupby(["cause", "term"], sort=False)):
        lines, name = lines.sort_values("delta"), ": ".join(str(part) for part in key if part != "")
        estimate, lower, upper = lines[columns].to_numpy(float).T
        look = style.symbol(place) | {"linestyle": style.dashes(place)}
        entries.append((ax.plot(lines["delta"], estimate, label=style.plain(name, 200), **look)[0], name))
        ax.fill_between(lines["delta"], lower, upper, color=style.colour(place), alpha=0.18, linewidth=0)
        if of_curve or not np.isfinite(lines["estimate"]).all():
            continue
        if np.isnan(point := lines["tipping_point"].iloc[0]) or point == 0:
            entries.append(
                (
                    Line2D([], [], linestyle="none"),
                    "no clear effect under MAR" if point == 0 else "no tipping point here",
                )
            )
        else:
            line = ax.axvline(point, color=style.colour(place), linestyle=style.dashes(place + 1), linewidth=1.2)
            entries.append((line, f"tipping point, Δ = {point:.2f}"))
    if null:
        _label_ratios(ax.yaxis)
    ax.set_xlabel(style.plain(f"Δ: log odds ratio of {cause}", 56) + "\namong unknown causes (0 is missing at random)")
    ax.set_ylabel(f"{meaning}, with {100 * level:g}% interval")
    style.legend(ax, entries)
    return ax
