"""Plots on matplotlib axes. Importing this loads matplotlib, so do it only once a plot is asked for.

Each function in `PLOTS` takes a fit's findings, a `Canvas` and the `Names`. Its keyword-only parameters are the public
keywords of `Fit.plot` for that kind.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from crjax.core.errors import DataError
from crjax.core.model import KINDS
from crjax.display.fit_tables import check_options
from crjax.display.names import Names
from crjax.display.plots import checks, curves, effects, imputations, legends, predictions, probability, sensitivity
from crjax.display.plots.style import Canvas
from crjax.files.cells import choices
from crjax.results.curves.predictions import default_kind
from crjax.results.findings import Findings

PLOTS: dict[str, Callable[..., Any]] = {kind: partial(curves.curves, kind) for kind in KINDS} | {
    "stacked": curves.stacked,
    "forest": effects.forest,
    "effect": effects.effect,
    "time_trend": effects.time_trend,
    "sensitivity": sensitivity.sensitivity,
    "missing": checks.missing,
    "imputations": imputations.imputations,
    "weights": checks.weights,
    "cox_snell": checks.cox_snell,
    "probability": probability.probability,
    "forecast": predictions.forecast,
    "calibration": predictions.calibration,
}


def plot_name(findings: Findings, kind: str | None) -> str:
    """The key in `PLOTS` for the user's `kind`, or for the fit's default curve."""
    name = default_kind(findings.analysis.data) if kind is None else str(kind).lower().replace("-", "_")
    if name not in PLOTS:
        raise DataError(f"There is no plot {kind!r}. {choices(kind, list(PLOTS), 'plots')}")
    return name


def draw(
    findings: Findings, kind: str | None, canvas: Canvas, *, labels: Any = None, legend: Any = None, **options: Any
) -> Any:
    """Draw the plot of some `kind` and its legend, for `Fit.plot`. Return its axes, or a vector of them."""
    name = plot_name(findings, kind)
    check_options(f"{name} plot", PLOTS[name], options, "labels", "legend", "ax")
    legends.check_location(legend)
    drawn = PLOTS[name](findings, canvas, Names(findings.analysis.data, labels), **options)
    legends.draw(drawn, legend)
    return drawn
