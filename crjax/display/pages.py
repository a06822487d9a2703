"""Results as HTML, for the report and for Jupyter. Importing this loads jinja2."""

from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from crjax.display import text
from crjax.display.names import Names
from crjax.results.analysis import Analysis


def _table(frame: pd.DataFrame) -> Markup:
    """A DataFrame as HTML. It is safe to mark as markup, since pandas escapes the cells and the labels."""
    named = any(name is not None for name in frame.index.names)
    return Markup(frame.to_html(index=named, border=0, escape=True, float_format=lambda value: f"{value:.4g}"))


_TEMPLATES = Environment(
    loader=PackageLoader("crjax.display"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["table"] = _table
_TEMPLATES.filters["html"] = lambda table: Markup(table.to_html())


def render(template: str, **values: Any) -> str:
    """Fill in one of the files in `templates`."""
    return _TEMPLATES.get_template(template).render(values)


def fit_values(analysis: Analysis, diagnostics: dict[str, Any], labels: Any = None) -> dict[str, Any]:
    """What the printed form of a fit says, for a template."""
    return {
        "title": Names(analysis.data, labels).model(analysis.kind).title,
        "counts": " ".join(text.opening_sentences(analysis, diagnostics, labels)),
        "data": analysis.data,
        "method": text.method_lines(analysis, diagnostics),
        "assumptions": text.assumptions(analysis, diagnostics),
        "warnings": diagnostics["warnings"],
    }
