"""The failures to come, and how well predicted risks are calibrated."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from crjax.core.errors import DataError
from crjax.display.journal.predictions import (
    TIME,
    forecast_notes,
    score_names_from_labels,
    score_names_of_fit,
    validation_note,
)
from crjax.display.names import Names
from crjax.display.plots import layers, legends, lines, style
from crjax.display.plots.style import Canvas
from crjax.display.profiles import ahead_name
from crjax.estimators.kinds import ALL_CAUSES
from crjax.files.cells import as_list
from crjax.results.findings import Findings
from crjax.results.forecasts.forecast import Forecast
from crjax.results.scores import validation

_HORIZONS = 16  # the equal steps in which a forecast is drawn, besides the times that are asked for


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
    forecast = Forecast.read(findings.analysis, x, newdata, given, level=level, combine=combine, without=without)
    single_causes = [cause for cause in as_list(causes) if cause != ALL_CAUSES]
    chosen = (
        findings.analysis.columns(forecast.outlook.request, single_causes or None)
        if single_causes or causes is None
        else {}
    )
    # The total over causes is drawn if it is asked for, or by default unless there is just one cause.
    if (causes is None and len(chosen) != 1) or len(single_causes) < len(as_list(causes)):
        chosen[len(forecast.causes) - 1] = ALL_CAUSES
    frame = forecast.frame()
    notes = forecast_notes(forecast, names, newdata)
    percent = f"{100 * level:g}%"
    guides = [
        (lines.limits_key(joined=True, wide=False), f"{percent} interval for the expected number"),
        (lines.limits_key(joined=True, wide=True), f"{percent} limits for the count"),
    ]

    def draw(ax: Axes, columns: dict[int, str]) -> layers.Layer:
        style_indices = layers.unused(ax, list(columns))
        series = list[Any]()
        heights = list[float]()
        for line, (style_index, cause) in enumerate(zip(style_indices, columns.values(), strict=True)):
            of_cause = frame[frame["cause"] == cause]
            look = (
                style.symbol(style_index)
                | style.stroke(style_index)
                | {"linestyle": style.dashes(layers.first_dashes(ax) + line)}
            )
            look["label"] = style.plain(names.cause(cause), 200)
            series.append(
                (lines.draw_lines(ax, x, [of_cause["estimate"].to_numpy()], [look], marked)[0], names.cause(cause))
            )
            for prefix in ("count_", ""):
                lower, upper = (of_cause[prefix + side].to_numpy() for side in ("lower", "upper"))
                lines.draw_limits(ax, x, lower, upper, look["color"], joined=True, steps=False, wide=bool(prefix))
            heights += of_cause["count_upper"].dropna().tolist()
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
            style_indices=style_indices,
            n_dashes=len(series),
        )

    if not panels:
        ax = canvas(style.legend_height([*chosen.values(), *(name for _, name in guides)]))
        layers.caption(ax, draw(ax, chosen))
        return ax
    axes = canvas.panels(len(chosen))
    for ax, (style_index, cause) in zip(axes, chosen.items(), strict=True):
        layers.caption(ax, draw(ax, {style_index: cause}), legend_notes=notes)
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
    return _calibration(
        frame, canvas, score_names_of_fit(names), [validation_note(newdata, folds)], f"{100 * level:g}% interval"
    )


def calibration_of_scores(frame: Any, canvas: Canvas, labels: Any = None, legend: Any = None) -> np.ndarray:
    """Draw the calibration of any scores in groups of risk, with its legend, for `crjax.plot_calibration`."""
    legends.check_location(legend)
    axes = _calibration(frame, canvas, score_names_from_labels(labels))
    legends.draw(axes, legend)
    return axes


def _calibration(
    frame: Any, canvas: Canvas, name: Callable[[Any], str], notes: Sequence[str] = (), bars: str = "interval"
) -> np.ndarray:
    """Draw the results of `score`, with a panel for each cause and time, and a series for each model.

    `name` gives what a model, cause or heading is called, and `bars` is the legend's name for the intervals.
    """
    needed_columns = {"model", "cause", "time", "group", "measure", "estimate", "lower", "upper"}
    if (
        not isinstance(frame, pd.DataFrame)
        or not needed_columns <= set(frame)
        or not {"expected", "observed"} <= set(frame["measure"])
    ):
        raise DataError(
            "A calibration plot is drawn from scores in groups of risk. Give groups when you make the scores, as in "
            "groups=10."
        )
    frame = frame[frame["measure"].isin(["expected", "observed"])]
    panels = list(frame.groupby(["time", "cause"], sort=False))
    models = frame["model"].unique().tolist()
    panels.sort(key=lambda panel: panel[1]["time"].iloc[0])
    axes = canvas.panels(len(panels), across=frame["cause"].nunique())
    for ax, ((time, cause), panel) in zip(axes, panels, strict=True):
        style_indices = layers.unused(ax, range(len(models)))
        series = list[Any]()
        for style_index, model in zip(style_indices, models, strict=True):
            of_model = panel[panel["model"] == model]
            x = of_model["estimate"][of_model["measure"] == "expected"]
            observed = of_model[of_model["measure"] == "observed"]
            ax.vlines(
                x, observed["lower"], observed["upper"], color=style.colour(style_index), alpha=0.6, linewidth=1.5
            )
            series.append(
                (ax.plot(x, observed["estimate"], linestyle="none", **style.symbol(style_index))[0], name(model))
            )
        guides = [(ax.axline((0, 0), slope=1, **style.GUIDE), "perfect calibration")]
        guides += [(lines.limits_key(joined=False, wide=False), bars)]
        top = panel["estimate"].max()
        style.frame(ax, 0, top, [top])
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(ticker.FuncFormatter(style.percent))
        ax.set_xlabel(style.plain(name("Predicted risk"), 60))
        layer = layers.Layer(
            name("Observed risk"), series, series * (len(models) > 1), guides, style_indices=style_indices
        )
        layers.caption(ax, layer, legend_notes=notes)
        style.title(ax, f"{name(cause)}, {name(TIME)} = {time:,.10g}")
    return axes
