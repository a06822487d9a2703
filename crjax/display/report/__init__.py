"""One self-contained HTML page about a fit."""

import base64
import platform
from collections.abc import Sequence
from copy import deepcopy
from importlib import import_module
from typing import Any

from crjax.core.errors import DataError, FitError, collected_warnings
from crjax.display import pages
from crjax.display.journal.table import ResultTable
from crjax.display.names import Names
from crjax.display.report.sections import Check, Picture, Sections
from crjax.runtime.threads import Start, background
from crjax.runtime.warning_filters import restored_filters

_PACKAGES = ("crjax", "jax", "jaxlib", "numpy", "pandas", "formulaic", "matplotlib")


def _started(item: Any, start: Start) -> Any:
    """Start a check's work in the background, and return a check that waits for it. Other items stay as they are."""
    return item._replace(make=start(lambda: list(item.make()))) if isinstance(item, Check) else item


def _for_template(sections: Sections, item: Any) -> list[dict[str, Any]]:
    """What the template takes for one item. A check that the data do not allow becomes a sentence that says why."""
    from crjax.display.plots.files import image  # matplotlib is slow to import

    if isinstance(item, Check):
        try:
            return [shown for part in item.make() for shown in _for_template(sections, part)]
        except (DataError, FitError) as error:
            return [{"text": f"{item.name} could not be computed. {error}"}]
    if isinstance(item, Picture):
        svg = image(sections.findings, item.kind, "svg", labels=sections.labels, **item.options)
        return [{"caption": item.caption, "svg": base64.b64encode(svg).decode()}]
    return [{"table": item} if isinstance(item, ResultTable) else {"text": item}]


def page(sections: Sections, further: Sequence[ResultTable] = ()) -> str:
    """The report, with any `further` tables after its own."""
    findings = sections.findings
    data = sections.findings.analysis.data
    diagnostics = deepcopy(findings.diagnostics)
    with restored_filters(), collected_warnings() as raised, background(findings.analysis.solved.sample) as start:
        # The checks are started first and collected last, so that they run while the tables and figures are made.
        by_heading = sections.all() | {"Further results": further}
        order = sorted(by_heading, key=lambda name: name in ("Estimates", "Curves"))
        items = {name: [_started(item, start) for item in by_heading[name]] for name in order}
        checks_last = sorted(
            (item for section in items.values() for item in section), key=lambda item: isinstance(item, Check)
        )
        rendered = {id(item): _for_template(sections, item) for item in checks_last}
    parts = {name: [part for item in items[name] for part in rendered[id(item)]] for name in by_heading}
    diagnostics["warnings"] = list(dict.fromkeys([*diagnostics["warnings"], *sorted(raised)]))
    versions = {name: import_module(name).__version__ for name in _PACKAGES} | {"Python": platform.python_version()}
    return pages.render(
        "report.html",
        **pages.fit_values(findings.analysis, diagnostics, sections.labels),
        diagnostics=diagnostics,
        sections={name: section for name, section in parts.items() if section},
        terms=Names(data).headings(data.terms),
        versions=versions,
    )
