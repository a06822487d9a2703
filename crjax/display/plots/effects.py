"""Covariates' effects: side by side, across a continuous column's range, and over time."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.lines import Line2D

from crjax.core.errors import DataError
from crjax.display.journal.effects import (
    RATIO,
    cause_scale,
    chosen_effects,
    named_fits,
    scale_of,
    term_lines,
    without_bases,
)
from crjax.display.journal.numbers import p_value, percent
from crjax.display.names import Names
from crjax.display.plots import dots, layers, legends, lines, style
from crjax.display.plots.memos import recall, remember
from crjax.display.plots.style import Canvas
from crjax.display.plots.time_axis import label_time
from crjax.display.profiles import name_profiles
from crjax.results import effects, trends
from crjax.results.findings import Findings
from crjax.tables.variables import fitted_column

_MIXED_SCALES = "Hazard ratios, time ratios and differences cannot share an axis. Plot those fits apart."
_TIME_RATIO = "Time ratio"  # above 1 is a longer life, where any other ratio above 1 is a shorter one


class _Scale(NamedTuple):
    """What a forest plot's x axis means."""

    ratios: bool  # whether the effects are ratios, and not differences
    of_time: bool  # whether they are ratios of times, and not of hazards
    label: str


def forest(
    findings: Findings,
    canvas: Canvas,
    names: Names,
    *,
    others: Any = None,
    terms: Any = None,
    causes: Any = None,
    panels: bool = False,
    numbers: bool = True,
    level: float = 0.95,
) -> Any:
    """The covariates' effects with their intervals, by cause, for this fit and any others.

    Time ratios have axes of their own, since one harm would otherwise fall on both sides of 1.
    """
    fits = named_fits(findings, others)
    columns = scale_of(findings)[0]
    if any(scale_of(other)[0] != columns for other in fits.values()):
        raise DataError(_MIXED_SCALES)
    # The rows of each axes, by fit. The key is the cause's name if it has a panel, and whether the ratios are of time.
    series: dict[tuple[str, bool], dict[str, Any]] = {}
    meanings: dict[bool, dict[str, None]] = {}  # the names of the scales in order, by whether they are of time
    for (name, fit), frame in zip(fits.items(), chosen_effects(list(fits.values()), level, terms, causes), strict=True):
        fit_names = names.of(fit.analysis.data)
        values = frame.set_index(["cause", "term"])[columns]
        shown_terms = without_bases(fit_names.data, list(frame["term"])) if terms is None else list(frame["term"])
        for cause in frame["cause"].unique():
            cause_name = fit_names.cause(cause)
            meaning = cause_scale(fit, cause)
            meanings.setdefault(meaning == _TIME_RATIO, {})[names(meaning)] = None
            rows = series.setdefault(
                (cause_name * panels, meaning == _TIME_RATIO), {names(fit_name): {} for fit_name in fits}
            )
            rows[names(name)] |= {
                (*[cause_name] * (not panels), *line.key): line.term and values.loc[cause, line.term].to_numpy(float)
                for line in term_lines(fit_names, shown_terms)
            }

    heights = list(map(dots.rows_height, series.values()))
    mixed = len(meanings) > 1
    if panels:
        axes = canvas.panels(len(series), height=max(heights) - 0.3, share="y" if mixed else "xy")
    else:
        axes = canvas.stack(heights) if mixed else np.array([canvas(max(2, *heights))])
    for ax, ((cause_name, of_time), rows) in zip(axes, series.items(), strict=True):
        label = style.plain(f"{' / '.join(meanings[of_time])} ({percent(level)} CI)", 24 if panels else 60)
        label += f"\nAbove 1 is a {'longer' if of_time else 'shorter'} life" * mixed
        if panels:
            ax.tick_params(labelleft=style.starts_a_row(canvas, ax))
            style.title(ax, cause_name)
        _forest(ax, rows, _Scale(columns == RATIO, of_time, label), numbers)
    return axes if panels or mixed else axes[0]


def _forest(ax: Any, series: dict[str, Any], scale: _Scale, numbers: bool) -> None:
    """Draw a forest plot on one axes, which may already hold others on the same scale."""
    scales = recall(ax, _Scale)
    if any((earlier.ratios, earlier.of_time) != (scale.ratios, scale.of_time) for earlier in scales):
        raise DataError(_MIXED_SCALES)
    scales.append(remember(ax, scale))
    ax.set_xscale("log" if scale.ratios else "linear")
    entries = dots.dot_rows(ax, series, int(scale.ratios), numbers=numbers)
    if scale.ratios:
        style.label_ratios(ax.xaxis)
    else:
        ax.locator_params(axis="x", nbins="auto")
    labels = [layers.numbered(earlier_scale.label, plot) for plot, earlier_scale in enumerate(scales, start=1)]
    ax.set_xlabel(scale.label if all(earlier_scale == scale for earlier_scale in scales) else "\n".join(labels))
    legends.offer(ax, entries if len(entries) > 1 else [], location="above")


def effect(
    findings: Findings,
    canvas: Canvas,
    names: Names,
    *,
    term: Any = None,
    values: Any = None,
    reference: Any = None,
    newdata: Any = None,
    causes: Any = None,
    panels: bool = False,
    level: float = 0.95,
) -> Any:
    """A continuous column's effect against a reference value, for each cause, profile and period."""
    if term is None:
        raise DataError("Name the continuous column to draw, as in plot('effect', term='age').")
    frame = effects.effect(findings, term, values, reference, newdata, level)
    data = findings.analysis.data
    column = fitted_column(data, term)[0]
    columns = scale_of(findings)[0]
    reference_value = effects.reference_value(findings.analysis, column, reference)
    n_values = frame["value"].nunique()
    profiles = effects.with_typical(findings.analysis, newdata, column)
    description = name_profiles(findings.analysis, profiles[effects.modifiers(data, column)], names)
    frame["row"] = np.repeat(description.names, len(frame) // len(description.names))
    frame = frame[frame["cause"].isin(chosen_effects([findings], level, None, causes)[0]["cause"])]
    by_cause = dict(list(frame.groupby("cause", sort=False)))
    mixed = len({cause_scale(findings, str(cause)) for cause in by_cause}) > 1
    panels = panels or mixed
    axes = (
        canvas.panels(len(by_cause), share="" if mixed else "y") if panels else [canvas(style.HEIGHT)] * len(by_cause)
    )
    entries = list[Any]()
    keys = ["row", "period"] if "period" in frame else ["row"]
    guides = [(lines.limits_key(joined=n_values > 1, wide=False), f"{percent(level)} pointwise interval")]
    notes = [f"Against {names.setting({column: reference_value})}", *description.notes]
    for position, (ax, (cause, of_cause)) in enumerate(zip(axes, by_cause.items(), strict=True)):
        curves = of_cause.groupby(keys, sort=False)
        entries = [] if panels else entries
        for line, (key, curve) in enumerate(curves):
            label = ", ".join(filter(None, [names.cause(cause) * (not panels), *map(str, key)]))
            x, y, lower, upper = curve.sort_values("value")[["value", *columns]].to_numpy(float).T
            look = style.stroke(
                line if len(curves) > 1 and (panels or len(by_cause) == 1) else _style_of_cause(data, cause)
            )
            look["linestyle"] = style.dashes(line if panels or len(curves) > 1 else position)
            entries.append((ax.plot(x, y, label=style.plain(label, 200), **look)[0], label))
            lines.draw_limits(ax, x, lower, upper, look["color"], joined=n_values > 1, steps=False, wide=False)
        if panels or position == len(by_cause) - 1:
            style.no_effect(ax, ratios=columns == RATIO)
            ax.set_xlabel(style.plain(names(column), 60))
            quantity = names(cause_scale(findings, str(cause)))
            layer = layers.Layer(quantity, entries, [x for x in entries if x[1]], guides, notes=notes * (not panels))
            layers.caption(ax, layer, notes * panels)
        if panels:
            style.title(ax, names.cause(cause))
            ax.yaxis.label.set_visible(mixed or style.starts_a_row(canvas, ax))
    return axes if panels else axes[0]


def _style_of_cause(data: Any, cause: Any) -> int:
    """The style index that a cause has in every plot, so that it keeps its colour."""
    return data.causes.index(cause) if cause in data.causes else 0


def time_trend(
    findings: Findings, canvas: Canvas, names: Names, *, terms: Any = None, causes: Any = None, level: float = 0.95
) -> np.ndarray:
    """A panel for each cause and term: its effect in moving windows, with limits, beside the fitted constant one."""
    kind = findings.analysis.kind
    tests = trends.test(findings)
    chosen = chosen_effects([findings], level, terms, causes)[0][["cause", "term"]]
    frame = trends.effects_over_time(findings.analysis, level).merge(chosen)
    panels = [
        frame.groupby(["term", "cause"]).get_group((term_name, cause_name))
        for term_name in chosen["term"].unique()
        for cause_name in chosen["cause"].unique()
    ]
    axes = canvas.panels(len(panels), across=chosen["cause"].nunique(), height=2.7)
    on_scale: Any = np.exp if kind.proportional else np.asarray
    entries = [
        (Line2D([], [], color="0.2"), "in a moving window"),
        (lines.limits_key(joined=True, wide=False), f"its {percent(level)} interval"),
        (Line2D([], [], color="0.2", linestyle="--", linewidth=1), "if constant"),
    ]
    for ax, panel in zip(axes, panels, strict=True):
        cause, term = panel[["cause", "term"]].iloc[0]
        colour = style.colour(_style_of_cause(names.data, cause))
        fitted = findings.coefficients.estimates[cause, term]
        ax.fill_between(
            panel["time"], on_scale(panel["lower"]), on_scale(panel["upper"]), color=colour, alpha=0.18, linewidth=0
        )
        ax.plot(panel["time"], on_scale(panel["estimate"]), color=colour)
        style.no_effect(ax, ratios=kind.proportional)
        if np.isfinite(fitted):
            ax.axhline(on_scale(fitted), color=colour, linestyle="--", linewidth=1)
        label_time(ax, names)
        ax.set_ylabel(style.plain(names(kind.scale)))
        p = p_value(tests["p"][cause, term])
        trend = f"; trend p {'= ' * p[0].isdigit()}{p}".replace("<", "< ").replace(">", "> ") if p else ""
        trend = style.literal(trend)
        style.subtitle(
            ax, f"{style.plain(names.whole_term(term), 40, 2)}\n{style.plain(names.cause(cause), 30, 1)}{trend}"
        )
        legends.offer(ax, entries)
    return axes
