"""One self-contained HTML page about a fit. It needs no display, and leaves matplotlib's settings as they were."""

import base64
import io
import platform
import warnings
from collections.abc import Iterator, Mapping
from copy import deepcopy
from importlib import import_module
from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure

from crjax.core.errors import CrjaxWarning
from crjax.display import pages, plots
from crjax.display.plots.style import WIDTH, Canvas
from crjax.results.findings import Findings

_PACKAGES = ("crjax", "jax", "jaxlib", "numpy", "pandas", "formulaic", "matplotlib")
_MOST_PANELS = 11
_CAPTIONS = {
    "forest": "Each term's effect on each cause. The vertical line is no effect.",
    "probability": (
        "Each cause's probability of failure if it acted alone: the fitted line, its pointwise limits, and points from "
        "the data, which allow for masking and inspections. They follow the line if the family suits the cause."
    ),
    "missing": "How often a failure's cause is not known. A trend speaks against missing completely at random.",
    "weights": "How many failures each one of known cause stands for. Results can rest on a few large weights.",
    "cox_snell": (
        "Cox–Snell residuals follow the diagonal if the model fits. Their sum can do so when a cause's own do not. "
        "The right-hand end rests on few subjects."
    ),
}


def _checks(findings: Findings) -> Iterator[tuple[str, dict[str, Any]]]:
    """The diagnostic plots that can say something about this fit."""
    diagnostics = findings.diagnostics
    if diagnostics["unknown"] or diagnostics["masked"]:
        yield "missing", {}
    if diagnostics.get("largest_weight", 1) > 1:
        yield "weights", {}
    if diagnostics["failures"] and not findings.coefficients.empty and not findings.analysis.kind.subdistribution:
        yield "cox_snell", {"panels": 1 < len(findings.analysis.data.causes) <= _MOST_PANELS}


def _picture(findings: Findings, kind: str | None, **options: Any) -> dict[str, str]:
    """A plot as an SVG image. Its text stays text, so the browser's fonts serve for any alphabet."""
    image = io.BytesIO()
    with matplotlib.style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": "crjax"}]):
        figure = Figure(layout="constrained")

        def sized(height: float) -> Figure:
            figure.set_size_inches(WIDTH, height)
            return figure

        ax = plots.draw(findings, kind, Canvas(figure=sized), **options)
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    caption = _CAPTIONS.get(kind or "") or " ".join(ax.get_ylabel().replace(r"\$", "$").split()) + " over time."
    return {"caption": caption, "svg": base64.b64encode(image.getvalue()).decode()}


def _papers(findings: Findings, level: float, newdata: Any) -> Iterator[dict[str, str]]:
    """A parametric fit's probability plot, for the first of the profiles in a table."""
    if findings.analysis.kind.name == "parametric":
        first = newdata[:1] if isinstance(newdata, pd.DataFrame) else None
        picture = _picture(findings, "probability", newdata=first, level=level, panels=True)
        yield picture | {"caption": picture["caption"] + " It is for the first profile." * (first is not None)}


def page(
    findings: Findings,
    tables: Mapping[str, pd.DataFrame],
    kind: str | None = None,
    level: float = 0.95,
    **curve_options: Any,
) -> str:
    """The report around `tables`, which are keyed by their headings. The other arguments choose its curves."""
    diagnostics = deepcopy(findings.diagnostics)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CrjaxWarning)
        papers = list(_papers(findings, level, curve_options.get("newdata")))
        forest = [] if findings.effects().empty else [_picture(findings, "forest", level=level)]
        curves = _picture(findings, kind, level=level, **curve_options)
        checks = [_picture(findings, name, **options) for name, options in _checks(findings)]
    diagnostics["warnings"] += dict.fromkeys(str(one.message) for one in caught if one.category is CrjaxWarning)
    versions = {name: import_module(name).__version__ for name in _PACKAGES} | {"Python": platform.python_version()}
    values = pages.fit_values(findings.analysis, diagnostics, tables)
    return pages.render(
        "report.html",
        **values,
        diagnostics=diagnostics,
        figures=[*papers, *forest, curves],
        checks=checks,
        versions=versions,
    )
