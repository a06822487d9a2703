"""The failures to come, and how well predicted risks are calibrated."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from crjax.core.errors import DataError
from crjax.display.journal.predictions import TIME, naming, relabelling, validation_note, whose
from crjax.display.names import Names
from crjax.display.plots import layers, legends, lines, style
from crjax.display.plots.style import Canvas
from crjax.display.profiles import ahead_name
from crjax.estimators.kinds import ALL_CAUSES
from crjax.files.cells import as_list
from crjax.results.findings import Findings
from crjax.results.forecasts.forecast import Forecast
from crjax.results.scores import validation

_HORIZONS = 16  # that a forecast is drawn through, besides those that are asked for


def forecast(
    findings: Findings,
    canvas: Canvas,
    names: Names,
    *,
    ahead: Any = None,
    newdata: Any = None,
    given: Any = None,
    combine: Any = None,
    without: Any = None,
    causes: Any = None,
    panels: bool = False,
    level: float = 0.95,
) -> Any:
    """The expected failures from now to the last of `ahead`, with limits for that number and for the count."""
    marked = np.unique(findings.analysis.data.read_times(ahead, "ahead"))
    x = np.union1d(np.linspace(0, marked[-1], _HORIZONS + 1), marked)
    asked = Forecast.read(findings.analysis, x, newdata, given, level=level, combine=combine, without=without)
    named = [cause for cause in as_list(causes) if cause != ALL_CAUSES]
    chosen = findings.analysis.columns(asked.outlook.request, named or None) if named or causes is None else {}
    if (causes is None and len(chosen) != 1) or len(named) < len(as_list(causes)):
        chosen[len(asked.causes) - 1] = ALL_CAUSES
    frame, notes, percent = asked.frame(), whose(asked, names, newdata), f"{100 * level:g}%"
    guides = [
        (lines.limits_key(joined=True, wide=False), f"{percent} interval for the expected number"),
        (lines.limits_key(joined=True, wide=True), f"{percent} limits for the count"),
    ]

    def draw(ax: Axes, columns: dict[int, str]) -> layers.Layer:
        places, series, heights = layers.unused(ax, list(columns)), list[Any](), list[float]()
        for line, (place, cause) in enumerate(zip(places, columns.values(), strict=True)):
            own = frame[frame["cause"] == cause]
            look = (
                style.symbol(place) | style.stroke(place) | {"linestyle": style.dashes(layers.first_dashes(ax) + line)}
            )
            look["label"] = style.plain(names.cause(cause), 200)
            series.append(
                (lines.draw_lines(ax, x, [own["estimate"].to_numpy()], [look], marked)[0], names.cause(cause))
            )
            for prefix in ("count_", ""):
                lower, upper = (own[prefix + side].to_numpy() for side in ("lower", "upper"))
                lines.draw_limits(ax, x, lower, upper, look["color"], joined=True, steps=False, wide=bool(prefix))
            heights += own["count_upper"].dropna().tolist()
        style.frame(ax, 0, x[-1], heights)
        if frame["estimate"][frame["ahead"] > 0].isna().all():
            style.remark(ax, "The fit cannot see this far ahead for every unit.")
        ax.set_xlabel(style.plain(ahead_name(names), 60))
        key: Any = [] if panels else None
        return layers.Layer(
            names("Failures to come"),
            series,
            key,
            guides,
            notes=[] if panels else notes,
            symbols=places,
            dashes=len(series),
        )

    if not panels:
        ax = canvas(style.legend_height([*chosen.values(), *(name for _, name in guides)]))
        layers.caption(ax, draw(ax, chosen))
        return ax
    axes = canvas.panels(len(chosen))
    for ax, (place, cause) in zip(axes, chosen.items(), strict=True):
        layers.caption(ax, draw(ax, {place: cause}), legend_notes=notes)
        style.title(ax, names.cause(cause))
        ax.yaxis.label.set_visible(style.starts_a_row(canvas, ax))
    return axes


def calibration(
    findings: Findings,
    canvas: Canvas,
    names: Names,
    *,
    times: Any = None,
    newdata: Any = None,
    folds: int | None = None,
    seed: int = 0,
    causes: Any = None,
    groups: int = 10,
    level: float = 0.95,
) -> Any:
    """Observed against predicted risk, in groups of a fit's own risks."""
    options = {"causes": causes, "groups": groups, "level": level}
    frame = validation.score(findings.analysis, times, newdata, folds=folds, seed=seed, **options)
    return _calibration(frame, canvas, naming(names), [validation_note(newdata, folds)], f"{100 * level:g}% interval")


def of_scores(frame: Any, canvas: Canvas, labels: Any = None, legend: Any = None) -> np.ndarray:
    """See `crjax.plot_calibration`."""
    legends.check_place(legend)
    axes = _calibration(frame, canvas, relabelling(labels))
    legends.draw(axes, legend)
    return axes


def _calibration(
    frame: Any, canvas: Canvas, name: Callable[[Any], str], notes: Sequence[str] = (), bars: str = "interval"
) -> np.ndarray:
    """From the lines of `score`: a panel for each cause and time, and a series for each model."""
    wanted = {"model", "cause", "time", "group", "measure", "estimate", "lower", "upper"}
    if (
        not isinstance(frame, pd.DataFrame)
        or not wanted <= set(frame)
        or not {"expected", "observed"} <= set(frame["measure"])
    ):
        raise DataError("A calibration plot is drawn from scores in groups of risk. Make them with groups=10, for one.")
    frame = frame[frame["measure"].isin(["expected", "observed"])]
    panels, models = list(frame.groupby(["time", "cause"], sort=False)), frame["model"].unique().tolist()
    panels.sort(key=lambda panel: panel[1]["time"].iloc[0])
    axes = canvas.panels(len(panels), across=frame["cause"].nunique())
    for ax, ((time, cause), panel) in zip(axes, panels, strict=True):
        places, series = layers.unused(ax, range(len(models))), list[Any]()
        for place, model in zip(places, models, strict=True):
            own = panel[panel["model"] == model]
            x, observed = own["estimate"][own["measure"] == "expected"], own[own["measure"] == "observed"]
            ax.vlines(x, observed["lower"], observed["upper"], color=style.colour(place), alpha=0.6, linewidth=1.5)
            series.append((ax.plot(x, observed["estimate"], linestyle="none", **style.symbol(place))[0], name(model)))
        guides = [(ax.axline((0, 0), slope=1, **style.GUIDE), "perfect calibration")]
        guides += [(lines.limits_key(joined=False, wide=False), bars)]
        top = panel["estimate"].max()
        style.frame(ax, 0, top, [top])
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(ticker.FuncFormatter(style.percent))
        ax.set_xlabel(style.plain(name("Predicted risk"), 60))
        layer = layers.Layer(name("Observed risk"), series, series * (len(models) > 1), guides, symbols=places)
        layers.caption(ax, layer, legend_notes=notes)
        style.title(ax, f"{name(cause)}, {name(TIME)} = {time:,.10g}")
    return axes
