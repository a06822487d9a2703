"""A plot as the contents of a file. It needs no display, and leaves matplotlib's settings as they were."""

import io
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from crjax.display import plots
from crjax.display.plots.style import Canvas
from crjax.results.findings import Findings

# Text stays text, so that a browser's fonts serve for any alphabet, and a journal can edit it.
_SETTINGS: Any = ["default", {"svg.fonttype": "none", "svg.hashsalt": "crjax", "pdf.fonttype": 42}]


def image(findings: Findings, kind: str | None, form: str, **options: Any) -> bytes:
    """In a form that matplotlib writes, such as "svg"."""
    content = io.BytesIO()
    with matplotlib.style.context(_SETTINGS):
        figure = Figure(layout="constrained")

        def sized(width: float, height: float) -> Figure:
            figure.set_size_inches(width, height)
            return figure

        plots.draw(findings, kind, Canvas(figure=sized), **options)
        own: dict[str, Any] = {"metadata": {"Date": None, "Creator": None}} if form == "svg" else {"dpi": 300}
        figure.savefig(content, format=form, **own)
    return content.getvalue()
