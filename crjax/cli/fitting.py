"""From the flags of `crjax fit` to a fit."""

import re
from argparse import Namespace
from inspect import signature
from typing import Any

import pandas as pd

import crjax
from crjax.api.fit import Fit
from crjax.api.models import Options
from crjax.cli.model_flags import MODELS, own_keywords
from crjax.cli.side_files import read_masking, read_misclassification, read_recodings
from crjax.core.errors import DataError, warn
from crjax.files.cells import as_list
from crjax.files.provenance import numbered_as_shown
from crjax.tables.labels import read_labels
from crjax.tables.table import Table

_READING = ("sep", "decimal", "thousands", "encoding", "header", "sheet")
_OUTCOME = (
    "event",
    "entry",
    "resolved",
    "verified",
    "after",
    "censor_at",
    "censored",
    "unknown",
    "blank",
    "causes",
    "origin",
    "unit",
    "dayfirst",
)


def given(arguments: Namespace, names: Any) -> dict[str, Any]:
    """Those of some flags that were given."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _outcome(arguments: Namespace, table: pd.DataFrame) -> crjax.Outcome:
    options = given(arguments, _OUTCOME)
    if options.get("censored") == [""]:
        options["censored"] = ()
    if arguments.recode:
        options["recode"] = dict(arguments.recode)
        if clashes := [label for label, cause in arguments.recode if options["recode"][label] != cause]:
            raise DataError(f"--recode gives {clashes[0]!r} two meanings. For a set of causes, write LABEL=a|b.")
    if arguments.recode_file is not None:
        options = read_recodings(arguments.recode_file, read_labels(Table(table), arguments.cause).categories, options)
    return crjax.Outcome(arguments.time, arguments.cause, **options)


def compared(text: str, table: pd.DataFrame) -> dict[str, Any]:
    """From arm, arm=placebo or age=60,70. A column's name may hold "=", and a category's a comma."""
    name, equals, values = text.partition("=")
    if not equals or Table(table).has(text):
        return {text: None}
    is_one = read_labels(Table(table), name.strip()).categories.find(values) >= 0
    return {name.strip(): values if is_one else values.split(",")}


def _reference_first(table: pd.DataFrame, arguments: Namespace) -> pd.DataFrame:
    """With the reference of `--compare` as the first category of a column of text, so that all results share it."""
    ((name, wanted),) = compared(arguments.compare, table).items()
    rows, formulas = Table(table), f"{arguments.formula} {arguments.missing_model} {arguments.cause_model}"
    if wanted is None or rows.column(name).dtype.kind in "biuf" or re.search(r"[<>]|\.cat\b", formulas):
        return table  # numbers may be meant as such, and so may the categories' order
    codes, known = read_labels(rows, name).in_own_order()
    if (first := known.find(as_list(wanted)[0])) < 0 or not all(isinstance(x, str) for x in known.values):
        return table
    for note in rows.notes:
        warn(note)
    values, order = pd.Index(known.values), sorted(range(len(known)), key=lambda place: place != first)
    table, column = table.copy(deep=False), pd.Categorical.from_codes(codes, values, ordered=True)
    table[table.columns[rows.locate(name)]] = column.reorder_categories(values[order])
    return table


def read_file(path: str, arguments: Namespace) -> pd.DataFrame:
    """A table of subjects, as the flags say to read it."""
    return numbered_as_shown(crjax.read_table(path, **given(arguments, _READING)))


def side_files(arguments: Namespace) -> list[str]:
    """Those that say how to read the causes and what to call things, which no output may overwrite."""
    return list(given(arguments, ("masking", "misclassification", "recode_file", "labels")).values())


def outcome_and_reporting(arguments: Namespace, table: pd.DataFrame) -> tuple[crjax.Outcome, dict[str, Any]]:
    """The outcome, and the keywords for any files of a masking and of a misclassification."""
    outcome, options = _outcome(arguments, table), dict[str, Any]()
    if arguments.misclassification is None and arguments.misclassification_by is not None:
        raise DataError("--misclassification-by names a column of --misclassification FILE. Give that file too.")
    if given(arguments, ("masking", "misclassification")):
        keys = read_labels(Table(table), outcome.cause, listed=outcome.causes or ()).categories.keys
    if arguments.masking is not None:
        options["masking"] = read_masking(arguments.masking, keys)
    if (path := arguments.misclassification) is not None:
        options["misclassification"] = read_misclassification(path, arguments.misclassification_by, keys)
    return outcome, options


def fit_file(arguments: Namespace) -> tuple[Fit, pd.DataFrame]:
    """The fit, and the table that it is of."""
    owners, formula = own_keywords(), signature(MODELS[arguments.model]).parameters.get("formula")
    options = given(arguments, [*Options.__annotations__, *owners])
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
    table = read_file(arguments.file, arguments)
    table = table if arguments.compare is None else _reference_first(table, arguments)
    outcome, reporting = outcome_and_reporting(arguments, table)
    return MODELS[arguments.model](table, outcome, **options | reporting), table
