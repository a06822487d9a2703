"""A plot as the contents of a file. It needs no display, and leaves matplotlib's settings as they were."""

import io
import threading
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from crjax.display import plots
from crjax.display.plots.style import Canvas
from crjax.results.findings import Findings
from crjax.runtime.warning_filters import restored_filters

# Text stays text, so that a browser's fonts serve for any alphabet, and a journal can edit it.
_SETTINGS: Any = ["default", {"svg.fonttype": "none", "svg.hashsalt": "crjax", "pdf.fonttype": 42}]
_DRAWING = threading.RLock()  # all threads share matplotlib's settings, so one draws at a time


def image(findings: Findings, kind: str | None, form: str, **options: Any) -> bytes:
    """One of a fit's plots, in a form that matplotlib writes, such as "svg"."""
    return image_of(lambda canvas: plots.draw(findings, kind, canvas, **options), form)


def image_of(draw: Callable[[Canvas], Any], form: str) -> bytes:
    """The contents of a file that shows whatever `draw` puts on a new canvas."""
    content = io.BytesIO()
    with _DRAWING, restored_filters(), matplotlib.style.context(_SETTINGS):
        if form == "svg":  # the viewer sets an SVG's text in its own fonts, so a glyph that is missing here is no fault
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(layout="constrained")

        def sized(width: float, height: float) -> Figure:
            figure.set_size_inches(width, height)
            return figure

        draw(Canvas(figure=sized))
        # Without a date, the same plot gives the same SVG.
        save_options: dict[str, Any] = {"metadata": {"Date": None, "Creator": None}} if form == "svg" else {"dpi": 300}
        figure.savefig(content, format=form, **save_options)
    return content.getvalue()
