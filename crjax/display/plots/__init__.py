"""Plots on matplotlib axes. Importing this loads matplotlib, so do it only once a plot is asked for."""

from collections.abc import Callable
from functools import partial
from inspect import Parameter, signature
from typing import Any

from crjax.core.errors import DataError
from crjax.core.model import KINDS
from crjax.display.plots import checks, curves, effects, probability, trends
from crjax.display.plots.style import Canvas
from crjax.files.cells import choices, listing
from crjax.results.curves.predictions import default_kind
from crjax.results.findings import Findings

_PLOTS: dict[str, Callable[..., Any]] = {kind: partial(curves.curves, kind) for kind in KINDS} | {
    "stacked": curves.stacked,
    "forest": effects.forest,
    "sensitivity": effects.sensitivity,
    "time_trend": trends.time_trend,
    "missing": checks.missing,
    "weights": checks.weights,
    "cox_snell": checks.cox_snell,
    "probability": probability.probability,
}


def draw(findings: Findings, kind: str | None, canvas: Canvas, **options: Any) -> Any:
    """See `Fit.plot`. It returns axes, or a vector of them."""
    name = default_kind(findings.analysis.data) if kind is None else str(kind).lower().replace("-", "_")
    if name not in _PLOTS:
        raise DataError(f"There is no plot {kind!r}. {choices(kind, list(_PLOTS), 'plots')}")
    allowed = [key for key, p in signature(_PLOTS[name]).parameters.items() if p.kind is Parameter.KEYWORD_ONLY]
    if unused := [key for key in options if key not in allowed]:
        raise DataError(f"The {name} plot cannot use {listing(unused)}. It takes: {', '.join([*allowed, 'ax'])}.")
    return _PLOTS[name](findings, canvas, **options)
