"""The files that `crjax fit` writes."""

import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from crjax.cli.requests import Requests, Result
from crjax.core.errors import DataError
from crjax.core.model import KINDS
from crjax.files.writing import check_path, write_bytes, write_csv, write_text

_TABLES = {"csv": "to_csv", "html": "to_html", "htm": "to_html", "tex": "to_latex", "md": "to_markdown", "txt": None}
_IMAGES = ("png", "pdf", "svg", "tif", "tiff", "jpg", "jpeg")
_WITH_PANELS = (*KINDS, "forest", "effect", "probability", "cox_snell")


def _form(path: str, flag: str, forms: Any) -> str:
    if (form := Path(path).suffix.lower().lstrip(".")) not in forms:
        raise DataError(
            f"{flag} goes by the end of its file's name, so {path!r} must end in one of: {', '.join(forms)}."
        )
    return form


def _plots(flags: Namespace) -> list[tuple[str, str]]:
    """Each one's kind, which may be blank, and its file."""
    return [(kind, path) for kind, _, path in (text.rpartition("=") for text in flags.plot or ())]


def check_outputs(flags: Namespace) -> None:
    """Before any work, refuse a file that could not be written, or that would replace another of this run's."""
    paths = [flags.table, flags.output, flags.curves, flags.contrasts, flags.cause_probabilities, flags.report]
    inputs = [path for path in (flags.file, flags.masking, flags.recode_file, flags.labels) if path]
    written: set[str] = set()
    for path in filter(None, [*paths, *(path for _, path in _plots(flags))]):
        check_path(path, protect=inputs)
        if os.path.realpath(path) in written and (os.path.isfile(path) or not os.path.exists(path)):
            raise DataError(f"Two flags would both write {path!r}. Choose another name for one.")
        written.add(os.path.realpath(path))
    if flags.table is not None:
        _form(flags.table, "--table", _TABLES)
    for _, path in _plots(flags):
        _form(path, "--plot", _IMAGES)
    if not flags.plot and (flags.legend or flags.no_panels):
        raise DataError("--legend and --no-panels are for --plot FILE.")
    if flags.checks is not None and flags.report is None:
        raise DataError("--checks and --no-checks are for --report FILE.")


def write_outputs(requests: Requests, results: Sequence[Result]) -> None:
    """Those that the flags name."""
    flags, fit, found = requests.flags, requests.fit, {result.name: result for result in results}
    frames = {name: result.frame for name, result in found.items()} | {"output": fit.summary(flags.level)}
    if flags.cause_probabilities is not None:
        frames["cause_probabilities"] = fit.cause_probabilities()
    images = {path: _image(requests, kind, _form(path, "", _IMAGES)) for kind, path in _plots(flags)}
    for path, image in images.items():  # only now that no flag can be at fault
        write_bytes(path, image)
    for name in ("output", "curves", "contrasts", "cause_probabilities"):
        if (path := getattr(flags, name)) is not None:
            write_csv(path, frames[name])
    if flags.table is not None:
        table, export = [*requests.estimates(), found["curves"].table][0], _TABLES[_form(flags.table, "", _TABLES)]
        if export:
            getattr(table, export)(flags.table)
        else:
            write_text(flags.table, f"{table}\n")
    if flags.report is not None:
        from crjax.display.report import Sections, page  # jinja2 is slow to import

        whom = {"compare": requests.compare}
        if requests.compare is None:
            whom = {"newdata": requests.profiles, "against": requests.pair and requests.pair[1]}
        options = {name: getattr(flags, name) for name in ("times", "scale", "level", "checks", "given")}
        drawn_with = {"band": flags.band, "seed": flags.seed or 0}
        sections = Sections(
            fit._findings, kind=requests.kind, labels=requests.labels, drawn_with=drawn_with, **whom, **options
        )
        further = [found[name].table for name in ("quantiles", "sensitivity") if name in found]
        write_text(flags.report, page(sections, further))


def _image(requests: Requests, kind: str, form: str) -> bytes:
    """A plot, with those of the flags that it can use."""
    from crjax.display.plots import plot_name
    from crjax.display.plots.files import image

    flags, findings, (kind, _, term) = requests.flags, requests.fit._findings, kind.partition(":")
    options: dict[str, Any] = {"term" if kind == "effect" else "terms": term} if term else {}
    name = requests.kind if kind in ("", "contrast") else plot_name(findings, kind)
    if name in KINDS:
        options |= requests.curve_options | {"newdata": requests.profiles, "at_risk": flags.times or True}
        options |= {"intervals": False} if flags.no_intervals else {}
    elif name in ("stacked", "probability"):
        options["newdata"] = requests.profiles
    if kind == "contrast":
        if not requests.pair:
            raise DataError("A plot of contrasts needs --compare, or --at and --against.")
        options |= {"newdata": requests.pair[0], "against": requests.pair[1], "scale": flags.scale, "at_risk": False}
    if name == "sensitivity":
        options |= {"cause": flags.sensitivity, "where": requests.where} | (
            {"deltas": flags.deltas} if flags.deltas else {}
        )
    if name not in ("stacked", "missing", "weights"):
        options["level"] = flags.level
    if name in _WITH_PANELS:
        options["panels"] = not flags.no_panels and name != "forest"
    if name == "cox_snell":
        del options["level"]
    return image(
        findings, name, form, labels=requests.labels, legend=flags.legend != "none" and flags.legend, **options
    )
