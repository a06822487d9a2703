"""What each command does."""

import json
import math
from argparse import Namespace
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

import crjax
from crjax.api.demo import HAZARDS
from crjax.api.fit import Fit
from crjax.api.models import Options
from crjax.cli.masking_file import read_masking
from crjax.cli.missing_causes import missing_cause_tables
from crjax.cli.model_flags import MODELS, own_keywords
from crjax.core.errors import DataError
from crjax.display import text
from crjax.display.headline import estimate_tables
from crjax.files.provenance import numbered_as_shown
from crjax.files.writing import write_csv, write_text
from crjax.results.curves.lives import with_b10
from crjax.results.curves.predictions import default_kind, round_times
from crjax.tables.labels import read_labels
from crjax.tables.table import Table

_READING = ("sep", "decimal", "thousands", "encoding", "header", "sheet")
_OUTCOME = (
    "event",
    "entry",
    "resolved",
    "after",
    "censored",
    "unknown",
    "blank",
    "causes",
    "origin",
    "unit",
    "dayfirst",
)


def _given(arguments: Namespace, names: Any) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _outcome(arguments: Namespace) -> crjax.Outcome:
    options = _given(arguments, _OUTCOME)
    if options.get("censored") == [""]:
        options["censored"] = ()
    if arguments.recode:
        options["recode"] = dict(arguments.recode)
        if clashes := [label for label, cause in arguments.recode if options["recode"][label] != cause]:
            raise DataError(f"--recode gives {clashes[0]!r} two meanings. For a set of causes, write LABEL=a|b.")
    return crjax.Outcome(arguments.time, arguments.cause, **options)


def _fit_file(arguments: Namespace) -> tuple[Fit, pd.DataFrame]:
    owners, formula = own_keywords(), signature(MODELS[arguments.model]).parameters.get("formula")
    options = _given(arguments, [*Options.__annotations__, *owners])
    for keyword in options.keys() & owners.keys():
        if arguments.model not in owners[keyword]:
            flag, whose = keyword.replace("_", "-"), " or ".join(owners[keyword])
            raise DataError(f"--{flag} belongs to --model {whose}, and {arguments.model} cannot use it.")
    if formula is not None:
        if arguments.formula is None and formula.default is formula.empty:
            raise DataError("Name the covariates with --formula. For curves alone, use --model nonparametric.")
        options["formula"] = arguments.formula
    elif arguments.formula is not None:
        raise DataError(
            f"--model {arguments.model} has no covariates. Leave out --formula; --by gives curves by group."
        )
    outcome = _outcome(arguments)
    table = numbered_as_shown(crjax.read_table(arguments.file, **_given(arguments, _READING)))
    if "masking" in options:
        labels = read_labels(Table(table), outcome.cause, listed=outcome.causes or ())
        options["masking"] = read_masking(options["masking"], labels.categories.keys)
    return MODELS[arguments.model](table, outcome, **options), table


def _plain(value: Any) -> Any:
    """The same structure in strict JSON, which has no NaN or infinity."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fit(arguments: Namespace) -> None:
    """`crjax fit`."""
    fitted, table = _fit_file(arguments)
    analysis, summary = fitted._analysis, fitted.summary(arguments.level)
    kind = arguments.kind or default_kind(analysis.data)
    profiles: Any = None if arguments.at is None else pd.DataFrame(arguments.at)
    if arguments.marginal:
        profiles = [crjax.Marginal(values) for values in arguments.at or [{}]]
    options = {"level": arguments.level, "band": arguments.band, "seed": arguments.seed or 0}
    options |= _given(arguments, ["given"])
    errors = not arguments.no_intervals
    curves = fitted.predict(kind, profiles, arguments.times or round_times(analysis.data), intervals=errors, **options)
    tables, more = estimate_tables(fitted._findings, arguments.level, profiles), {}
    if arguments.quantiles is not None:
        more["quantiles"] = fitted.quantile(
            kind, arguments.quantiles, profiles, level=arguments.level, given=arguments.given
        )
        heading = f"When the {kind.replace('_', ' ')} reaches each value, with {100 * arguments.level:g}% intervals:"
        tables[heading] = more["quantiles"]
    tables[text.curves_heading(analysis.data, kind, arguments.level if errors else None, typical=profiles is None)] = (
        curves
    )
    for name, heading, frame in missing_cause_tables(fitted, table, arguments, kind, profiles):
        tables[heading], more[name] = frame, frame.reset_index(drop=frame.index.nlevels == 1)
    chances = None if arguments.cause_probabilities is None else fitted.cause_probabilities()
    inputs = [path for path in (arguments.file, arguments.masking) if path]
    for path, written in (
        (arguments.output, summary),
        (arguments.curves, curves),
        (arguments.cause_probabilities, chances),
    ):
        if written is not None and path is not None:
            write_csv(path, written, protect=inputs)
            inputs.append(path)
    if arguments.report is not None:
        from crjax.display.report import page  # matplotlib is slow to import

        write_text(arguments.report, page(fitted._findings, tables, kind, newdata=profiles, **options), protect=inputs)

    diagnostics = fitted.diagnostics
    if arguments.json:
        # Notes on reading can depend on the file's form, so they go to standard error only.
        diagnostics["warnings"] = [note for note in diagnostics["warnings"] if note not in analysis.data.notes]
        head = {name: diagnostics.pop(name) for name in ("model", "method", "variance")}
        results = {"coefficients": summary.reset_index(), "kind": kind, "curves": curves, "diagnostics": diagnostics}
        if (lives := with_b10(fitted._findings, profiles, arguments.level)) is not None:
            more["lives"] = lives
        results |= more
        print(json.dumps(_plain(head | {"level": arguments.level} | results), indent=2, allow_nan=False, default=str))
        return
    print(text.fit_text(analysis, diagnostics, tables))


def demo(arguments: Namespace) -> None:
    """`crjax demo`."""
    table, formula = crjax.demo_table(), "treated + advanced + age"
    outcome = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
    print("A simulated cancer trial, in which a cause of death is more often missing for treated and older patients.\n")
    fitted = crjax.additive(table, outcome, formula)
    print(fitted)

    dropped = crjax.additive(table, outcome, formula, method="cc")
    effects = {"truth": HAZARDS["treated"]}
    for name, one in (("doubly robust", fitted), ("dropping unknown causes", dropped)):
        rows = one.summary().query("term == 'treated'")
        effects[name] = pd.Series(
            map("{:.3f} ({:.3f} to {:.3f})".format, rows.estimate, rows.lower, rows.upper), HAZARDS.index
        )
    print(f"\nThe effect of treatment, with 95% intervals:\n{text.table_text(pd.DataFrame(effects), index=True)}")

    arms = pd.DataFrame({"treated": [0, 1], "advanced": 1, "age": 70}, index=["control", "treated"])
    incidence = fitted.predict("incidence", arms, [5])
    print(f"\nFive-year incidence at age 70 with advanced disease:\n{text.table_text(incidence)}", flush=True)

    try:
        fitted.report("crjax-demo.html")
    except DataError as error:
        print(f"\nNo report was written. {error}")
    else:
        print("\nWrote a report with plots to crjax-demo.html. Open it in a browser.")


def reproduce(arguments: Namespace) -> None:
    """`crjax reproduce`."""
    from crjax.simulate import papers  # only this command needs it

    if unknown := [name for name in arguments.tables if name not in papers.TABLES]:
        raise DataError(f"There is no table {unknown[0]!r}. The tables are: {', '.join(papers.TABLES)}.")
    for name in arguments.tables or papers.TABLES:
        print(papers.reproduce(name, replicates=arguments.replicates), end="\n\n", flush=True)
