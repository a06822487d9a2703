"""One self-contained HTML page about a fit. Importing this loads matplotlib."""

import base64
import platform
import warnings
from collections.abc import Sequence
from copy import deepcopy
from importlib import import_module
from typing import Any

from crjax.core.errors import CrjaxWarning, DataError, FitError
from crjax.display import pages
from crjax.display.journal.table import ResultTable
from crjax.display.plots.files import image
from crjax.display.report.sections import Check, Picture, Sections

_PACKAGES = ("crjax", "jax", "jaxlib", "numpy", "pandas", "formulaic", "matplotlib")


def _shown(sections: Sections, item: Any) -> list[dict[str, Any]]:
    """What the template takes. A check that cannot be had costs a sentence, and not the report."""
    if isinstance(item, Check):
        try:
            return [shown for part in item.make() for shown in _shown(sections, part)]
        except (DataError, FitError) as error:
            return [{"text": f"{item.name} could not be had. {error}"}]
    if isinstance(item, Picture):
        svg = image(sections.findings, item.kind, "svg", labels=sections.labels, **item.options)
        return [{"caption": item.caption, "svg": base64.b64encode(svg).decode()}]
    return [{"table": item} if isinstance(item, ResultTable) else {"text": item}]


def page(sections: Sections, further: Sequence[ResultTable] = ()) -> str:
    """The report, with any `further` tables after its own."""
    findings = sections.findings
    diagnostics = deepcopy(findings.diagnostics)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CrjaxWarning)
        parts = {
            heading: [shown for item in items for shown in _shown(sections, item)]
            for heading, items in (sections.all() | {"Further results": further}).items()
        }
    raised = (str(one.message) for one in caught if one.category is CrjaxWarning)
    diagnostics["warnings"] = list(dict.fromkeys([*diagnostics["warnings"], *raised]))
    versions = {name: import_module(name).__version__ for name in _PACKAGES} | {"Python": platform.python_version()}
    return pages.render(
        "report.html",
        **pages.fit_values(findings.analysis, diagnostics),
        diagnostics=diagnostics,
        sections={heading: items for heading, items in parts.items() if items},
        versions=versions,
    )
