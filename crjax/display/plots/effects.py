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

_APART = "Hazard ratios, time ratios and differences cannot share an axis. Plot those fits apart."
_OF_TIME = "Time ratio"  # above 1 is a longer life, where any other ratio above 1 is a shorter one


class _Scale(NamedTuple):
    """What a forest plot's x axis means."""

    ratios: bool
    of_time: bool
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
    fits, columns = named_fits(findings, others), scale_of(findings)[0]
    if any(scale_of(other)[0] != columns for other in fits.values()):
        raise DataError(_APART)
    # Each axes' rows by fit, under its cause (if it is a panel) and whether its ratios are of time.
    series: dict[tuple[str, bool], dict[str, Any]] = {}
    meanings: dict[bool, dict[str, None]] = {}
    for (name, fit), frame in zip(fits.items(), chosen_effects(list(fits.values()), level, terms, causes), strict=True):
        own, values = names.of(fit.analysis.data), frame.set_index(["cause", "term"])[columns]
        shown = without_bases(own.data, list(frame["term"])) if terms is None else list(frame["term"])
        for cause in frame["cause"].unique():
            top, meaning = own.cause(cause), cause_scale(fit, cause)
            meanings.setdefault(meaning == _OF_TIME, {})[names(meaning)] = None
            rows = series.setdefault((top * panels, meaning == _OF_TIME), {names(each): {} for each in fits})
            rows[names(name)] |= {
                (*[top] * (not panels), *line.key): line.term and values.loc[cause, line.term].to_numpy(float)
                for line in term_lines(own, shown)
            }

    heights, mixed = list(map(dots.rows_height, series.values())), len(meanings) > 1
    if panels:
        axes = canvas.panels(len(series), height=max(heights) - 0.3, share="y" if mixed else "xy")
    else:
        axes = canvas.stack(heights) if mixed else np.array([canvas(max(2, *heights))])
    for ax, ((top, of_time), rows) in zip(axes, series.items(), strict=True):
        label = style.plain(f"{' / '.join(meanings[of_time])} ({percent(level)} CI)", 24 if panels else 60)
        label += f"\nAbove 1 is a {'longer' if of_time else 'shorter'} life" * mixed
        if panels:
            ax.tick_params(labelleft=style.starts_a_row(canvas, ax))
            style.title(ax, top)
        _forest(ax, rows, _Scale(columns == RATIO, of_time, label), numbers)
    return axes if panels or mixed else axes[0]


def _forest(ax: Any, series: dict[str, Any], scale: _Scale, numbers: bool) -> None:
    scales = recall(ax, _Scale)
    if any((earlier.ratios, earlier.of_time) != (scale.ratios, scale.of_time) for earlier in scales):
        raise DataError(_APART)
    scales.append(remember(ax, scale))
    ax.set_xscale("log" if scale.ratios else "linear")
    entries = dots.dot_rows(ax, series, int(scale.ratios), numbers=numbers)
    if scale.ratios:
        style.label_ratios(ax.xaxis)
    else:
        ax.locator_params(axis="x", nbins="auto")
    labels = [layers.numbered(one.label, plot) for plot, one in enumerate(scales, start=1)]
    ax.set_xlabel(scale.label if all(one == scale for one in scales) else "\n".join(labels))
    legends.offer(ax, entries if len(entries) > 1 else [], place="above")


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
    frame, data = effects.effect(findings, term, values, reference, newdata, level), findings.analysis.data
    name, columns = fitted_column(data, term)[0], scale_of(findings)[0]
    base, count = effects.reference_value(findings.analysis, name, reference), frame["value"].nunique()
    profiles = effects.with_typical(findings.analysis, newdata, name)
    whom = name_profiles(findings.analysis, profiles[effects.modifiers(data, name)], names)
    frame["row"] = np.repeat(whom.shown, len(frame) // len(whom.shown))
    frame = frame[frame["cause"].isin(chosen_effects([findings], level, None, causes)[0]["cause"])]
    by_cause = dict(list(frame.groupby("cause", sort=False)))
    mixed = len({cause_scale(findings, str(cause)) for cause in by_cause}) > 1
    panels = panels or mixed
    axes = (
        canvas.panels(len(by_cause), share="" if mixed else "y") if panels else [canvas(style.HEIGHT)] * len(by_cause)
    )
    entries, keys = list[Any](), ["row", "period"] if "period" in frame else ["row"]
    guides = [(lines.limits_key(joined=count > 1, wide=False), f"{percent(level)} pointwise interval")]
    notes = [f"Against {names.setting({name: base})}", *whom.notes]
    for place, (ax, (cause, own)) in enumerate(zip(axes, by_cause.items(), strict=True)):
        curves, entries = own.groupby(keys, sort=False), [] if panels else entries
        for line, (key, curve) in enumerate(curves):
            label = ", ".join(filter(None, [names.cause(cause) * (not panels), *map(str, key)]))
            x, y, lower, upper = curve.sort_values("value")[["value", *columns]].to_numpy(float).T
            look = style.stroke(line if len(curves) > 1 and (panels or len(by_cause) == 1) else _place(data, cause))
            look["linestyle"] = style.dashes(line if panels or len(curves) > 1 else place)
            entries.append((ax.plot(x, y, label=style.plain(label, 200), **look)[0], label))
            lines.draw_limits(ax, x, lower, upper, look["color"], joined=count > 1, steps=False, wide=False)
        if panels or place == len(by_cause) - 1:
            style.no_effect(ax, ratios=columns == RATIO)
            ax.set_xlabel(style.plain(names(name), 60))
            quantity = names(cause_scale(findings, str(cause)))
            layer = layers.Layer(quantity, entries, [x for x in entries if x[1]], guides, notes=notes * (not panels))
            layers.caption(ax, layer, notes * panels)
        if panels:
            style.title(ax, names.cause(cause))
            ax.yaxis.label.set_visible(mixed or style.starts_a_row(canvas, ax))
    return axes if panels else axes[0]


def _place(data: Any, cause: Any) -> int:
    """A cause keeps its colour from plot to plot."""
    return data.causes.index(cause) if cause in data.causes else 0


def time_trend(
    findings: Findings, canvas: Canvas, names: Names, *, terms: Any = None, causes: Any = None, level: float = 0.95
) -> np.ndarray:
    """A panel for each cause and term: its effect in moving windows, with limits, beside the fitted constant one."""
    kind, tests = findings.analysis.kind, trends.test(findings)
    chosen = chosen_effects([findings], level, terms, causes)[0][["cause", "term"]]
    frame = trends.effects_over_time(findings.analysis, level).merge(chosen)
    panels = [
        frame.groupby(["term", "cause"]).get_group((t, c))
        for t in chosen["term"].unique()
        for c in chosen["cause"].unique()
    ]
    axes = canvas.panels(len(panels), across=chosen["cause"].nunique(), height=2.7)
    shown: Any = np.exp if kind.proportional else np.asarray
    entries = [
        (Line2D([], [], color="0.2"), "in a moving window"),
        (lines.limits_key(joined=True, wide=False), f"its {percent(level)} interval"),
        (Line2D([], [], color="0.2", linestyle="--", linewidth=1), "if constant"),
    ]
    for ax, own in zip(axes, panels, strict=True):
        cause, term = own[["cause", "term"]].iloc[0]
        colour, fitted = style.colour(_place(names.data, cause)), findings.coefficients.estimates[cause, term]
        ax.fill_between(own["time"], shown(own["lower"]), shown(own["upper"]), color=colour, alpha=0.18, linewidth=0)
        ax.plot(own["time"], shown(own["estimate"]), color=colour)
        style.no_effect(ax, ratios=kind.proportional)
        if np.isfinite(fitted):
            ax.axhline(shown(fitted), color=colour, linestyle="--", linewidth=1)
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
