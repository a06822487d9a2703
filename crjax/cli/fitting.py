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

_READING_FLAGS = ("sep", "decimal", "thousands", "encoding", "header", "sheet")
_OUTCOME_FLAGS = (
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
    """The values of those of the named flags that the user gave."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _outcome(arguments: Namespace, table: pd.DataFrame) -> crjax.Outcome:
    options = given(arguments, _OUTCOME_FLAGS)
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
    """The column that `--compare` names, as in arm, arm=placebo or age=60,70, with any reference or values.

    A column's name may itself contain "=", and a category may contain a comma.
    """
    name, equals, values = text.partition("=")
    if not equals or Table(table).has(text):
        return {text: None}
    is_one_label = read_labels(Table(table), name.strip()).categories.find(values) >= 0
    return {name.strip(): values if is_one_label else values.split(",")}


def _reference_first(table: pd.DataFrame, arguments: Namespace) -> pd.DataFrame:
    """The table with the reference of `--compare` as its column's first category, so that all results share it."""
    ((name, wanted),) = compared(arguments.compare, table).items()
    rows = Table(table)
    formulas = f"{arguments.formula} {arguments.missing_model} {arguments.cause_model}"
    if wanted is None or rows.column(name).dtype.kind in "biuf" or re.search(r"[<>]|\.cat\b", formulas):
        return table  # a column of numbers stays numeric, and a formula may rely on the categories' order
    codes, categories = read_labels(rows, name).in_declared_order()
    if (reference := categories.find(as_list(wanted)[0])) < 0 or not all(
        isinstance(value, str) for value in categories.values
    ):
        return table
    for note in rows.notes:
        warn(note)
    values = pd.Index(categories.values)
    order = sorted(range(len(categories)), key=lambda code: code != reference)
    table = table.copy(deep=False)
    column = pd.Categorical.from_codes(codes, values, ordered=True)
    table[table.columns[rows.locate(name)]] = column.reorder_categories(values[order])
    return table


def read_file(path: str, arguments: Namespace) -> pd.DataFrame:
    """A table of subjects, as the flags say to read it."""
    return numbered_as_shown(crjax.read_table(path, **given(arguments, _READING_FLAGS)))


def side_files(arguments: Namespace) -> list[str]:
    """The files that say how to read the causes and what to call things. No output may overwrite them."""
    return list(given(arguments, ("masking", "misclassification", "recode_file", "labels")).values())


def outcome_and_label_options(arguments: Namespace, table: pd.DataFrame) -> tuple[crjax.Outcome, dict[str, Any]]:
    """The outcome, and the keywords `masking` and `misclassification` if their files were given."""
    outcome = _outcome(arguments, table)
    options: dict[str, Any] = {}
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
    """The fit that the flags ask for, and the table to which it was fitted."""
    owners = own_keywords()
    formula = signature(MODELS[arguments.model]).parameters.get("formula")
    options = given(arguments, [*Options.__annotations__, *owners])
    for keyword in options.keys() & owners.keys():
        if arguments.model not in owners[keyword]:
            flag = keyword.replace("_", "-")
            models = " or ".join(owners[keyword])
            raise DataError(f"--{flag} belongs to --model {models}, and {arguments.model} cannot use it.")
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
    outcome, label_options = outcome_and_label_options(arguments, table)
    return MODELS[arguments.model](table, outcome, **options | label_options), table
