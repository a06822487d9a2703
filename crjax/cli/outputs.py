"""The files that `crjax fit` writes."""

import os
import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from crjax.cli.fitting import side_files
from crjax.cli.requests import Requests, Result
from crjax.core.errors import DataError
from crjax.core.model import KINDS
from crjax.files.cells import choices
from crjax.files.writing import check_path, replaced_file, write_bytes, write_csv, write_text

# For each ending of a file's name, the method of `ResultTable` that writes it. Plain text needs none.
_TABLE_WRITERS = {
    "csv": "to_csv",
    "html": "to_html",
    "htm": "to_html",
    "tex": "to_latex",
    "md": "to_markdown",
    "txt": None,
}
IMAGES = ("png", "pdf", "svg", "tif", "tiff", "jpg", "jpeg")


def file_form(path: str, flag: str, forms: Any) -> str:
    """The end of a file's name, which must be one of the `forms`."""
    if (form := Path(path).suffix.lower().lstrip(".")) not in forms:
        raise DataError(
            f"{flag} takes the format from the file's extension, so {path!r} must end in one of: {', '.join(forms)}."
        )
    return form


def _named_files(texts: list[str] | None) -> list[tuple[str, str]]:
    """From flags of the form [NAME=]FILE: each name, which may be blank, and its file."""
    matches = (re.fullmatch(r"(?:([\w-]{2,}(?::[^=]*)?)=)?(.*)", text, re.DOTALL) for text in texts or ())
    return [(match[1] or "", match[2]) for match in matches if match]


def check_paths(paths: Sequence[str | None], inputs: Sequence[str]) -> None:
    """Refuse a file that could not be written, or that would replace one of the `inputs` or another output."""
    written: dict[str, bool] = {}  # by real path, whether the file is replaced and not added to
    for path in filter(None, paths):
        check_path(path, protect=inputs)
        real = os.path.realpath(os.path.expanduser(path))
        replaces = replaced_file(path) is not None
        if real in written and (replaces or written[real]):
            raise DataError(f"Two flags would both write {path!r}. Choose another name for one.")
        written[real] = replaces


def check_outputs(flags: Namespace) -> None:
    """Before any work, refuse what could not be written or drawn."""
    paths = [flags.output, flags.curves, flags.contrasts, flags.cause_probabilities, flags.report]
    inputs = [path for path in (flags.file, *side_files(flags), flags.newdata) if path]
    check_paths([*paths, *(path for _, path in _named_files(flags.plot) + _named_files(flags.table))], inputs)
    for _, path in _named_files(flags.table):
        file_form(path, "--table", _TABLE_WRITERS)
    several_profiles = flags.compare or len(flags.at or ()) > 1 or (flags.by and not flags.at)
    for kind, path in _named_files(flags.plot):
        file_form(path, "--plot", IMAGES)
        if kind == "effect":
            raise DataError("Name the continuous column to draw, as in --plot effect:age=FILE.")
        if kind in ("stacked", "probability") and several_profiles:
            raise DataError(f"A {kind} plot is for one profile or group. Name it with one --at, without --compare.")
    if not flags.plot and (flags.legend or flags.no_panels):
        raise DataError("--legend and --no-panels are for --plot FILE.")
    draws_effects = any(kind.startswith(("forest", "effect")) for kind, _ in _named_files(flags.plot))
    if flags.limits != "wald" and (flags.report or draws_effects):
        raise DataError("The report and the plots of effects have Wald's limits. Make them without --limits profile.")
    if flags.checks is not None and flags.report is None:
        raise DataError("--checks and --no-checks are for --report FILE.")


def write_outputs(requests: Requests, results: Sequence[Result]) -> None:
    """Write the files that the flags name. Plots and tables are made first, so that a bad flag writes nothing."""
    flags, fit = requests.flags, requests.fit
    by_name = {result.name: result for result in results}
    frames = {name: result.frame for name, result in by_name.items()} | {"output": requests.summary}
    if flags.cause_probabilities is not None:
        frames["cause_probabilities"] = fit.cause_probabilities()
    images = {path: _image(requests, kind, file_form(path, "", IMAGES)) for kind, path in _named_files(flags.plot)}
    estimates = requests.estimates if flags.table else []
    # A --table without a name is the first one that is printed.
    tables = {name: result.table for name, result in by_name.items()} | {"": [*estimates, results[0].table][0]}
    tables.update(("lives", table) for table in estimates if "quantity" in table.stub)
    for name, _ in _named_files(flags.table):
        if name not in tables:
            raise DataError(f"--table: this run has no table {name!r}. {choices(name, filter(None, tables), 'tables')}")
    for path, image in images.items():
        write_bytes(path, image)
    for name in ("output", "curves", "contrasts", "cause_probabilities"):
        if (path := getattr(flags, name)) is not None:
            write_csv(path, frames[name])
    for name, path in _named_files(flags.table):
        if export := _TABLE_WRITERS[file_form(path, "", _TABLE_WRITERS)]:
            getattr(tables[name], export)(path)
        else:
            write_text(path, f"{tables[name]}\n")
    if flags.report is not None:
        from crjax.display.report import Sections, page  # jinja2 is slow to import

        profile_options = {"compare": requests.compare}
        if requests.compare is None:
            profile_options = {"newdata": requests.profiles, "against": requests.pair and requests.pair[1]}
        options = {name: getattr(flags, name) for name in ("times", "scale", "level", "checks")}
        drawn_with = {"band": flags.band, "seed": flags.seed or 0}
        sections = Sections(
            fit._findings,
            kind=requests.kind,
            labels=requests.labels,
            drawn_with=drawn_with,
            given=requests.given,
            **requests.causes,
            **profile_options,
            **options,
        )
        further = [
            by_name[name].table for name in ("quantiles", "forecast", "scores", "sensitivity") if name in by_name
        ]
        write_text(flags.report, page(sections, further))


def _image(requests: Requests, kind: str, form: str) -> bytes:
    """One plot, as the bytes of a file of this `form`. Its `kind` is as `--plot` has it, such as "effect:age"."""
    from crjax.display.plots import plot_name  # matplotlib is slow to import
    from crjax.display.plots.files import image

    flags = requests.flags
    findings = requests.fit._findings
    kind, _, term = kind.partition(":")
    name = requests.kind if kind in ("", "contrast") else plot_name(findings, kind)
    options = _plot_options(requests, name, term)
    if kind == "contrast":
        if not requests.pair:
            raise DataError("A plot of contrasts needs --compare, or --at and --against.")
        options |= {"newdata": requests.pair[0], "against": requests.pair[1], "scale": flags.scale, "at_risk": False}
    options |= {"labels": requests.labels, "legend": flags.legend != "none" and flags.legend}
    return image(findings, name, form, **options, **({"term" if name == "effect" else "terms": term} if term else {}))


def _at_risk_times(requests: Requests) -> Any:
    """The times at which a plot shows the numbers at risk, or True to let the plot choose them."""
    start = requests.when.given or requests.fit._analysis.data.clock.start
    return [start, *requests.flags.times] if requests.flags.times else True


def _plot_options(requests: Requests, name: str, term: str) -> dict[str, Any]:
    """The keywords of one kind of plot, from the flags that bear on it."""
    flags, profiles = requests.flags, requests.profiles
    level = {"level": flags.level}
    panels = {"panels": not flags.no_panels}
    at_risk = {"at_risk": _at_risk_times(requests)}
    shading = {"intervals": False} if flags.no_intervals else {}
    # A sensitivity plot shows a coefficient, unless it names no term and some flag asks for a curve.
    asks_for_curve = profiles is not None or flags.kind or flags.times or flags.combine or flags.without
    is_curve_sensitivity = name == "sensitivity" and not term and asks_for_curve
    if (name == "stacked" or is_curve_sensitivity) and (
        requests.given is not None or flags.scale == "ratio" or requests.kind != "incidence"
    ):
        raise DataError(
            f"The {name} plot is of incidence, and cannot follow --kind, --given or --scale. Draw the plot in another "
            "run, without those flags."
        )
    if name == "sensitivity":
        options = level | {"cause": flags.sensitivity, "where": requests.where}
        if flags.deltas:
            options |= {"deltas": flags.deltas}
        if is_curve_sensitivity:
            newdata, against = requests.pair or (profiles, None)
            options |= {"newdata": newdata, "against": against, "time": max(requests.times), **requests.causes}
        return options
    if name == "effect":
        other_covariates = [
            {column: value for column, value in profile.items() if column.casefold() != term.casefold()}
            for profile in flags.at or ()
        ]
        newdata = pd.DataFrame(other_covariates).drop_duplicates() if any(other_covariates) else None
        return level | panels | {"newdata": newdata}
    if name in KINDS:
        return requests.curve_options | panels | at_risk | shading | {"newdata": profiles, "given": requests.given}
    if name in ("forecast", "calibration"):
        return requests.forecast_options | panels if name == "forecast" else requests.score_options
    by_kind: dict[str, Any] = {
        "stacked": at_risk | {"newdata": profiles, **requests.causes},
        "probability": level | panels | shading | {"newdata": profiles},
        "forest": level,
        "time_trend": level,
        "cox_snell": panels,
    }
    return by_kind.get(name, {})
