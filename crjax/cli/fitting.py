"""From the flags of `crjax fit` to a fit."""

from argparse import Namespace
from inspect import signature
from typing import Any

import pandas as pd

import crjax
from crjax.api.fit import Fit
from crjax.api.models import Options
from crjax.cli.model_flags import MODELS, own_keywords
from crjax.cli.side_files import read_masking, read_recodings
from crjax.core.errors import DataError
from crjax.files.provenance import numbered_as_shown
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
    table = numbered_as_shown(crjax.read_table(arguments.file, **given(arguments, _READING)))
    outcome = _outcome(arguments, table)
    if "masking" in options:
        labels = read_labels(Table(table), outcome.cause, listed=outcome.causes or ())
        options["masking"] = read_masking(options["masking"], labels.categories.keys)
    return MODELS[arguments.model](table, outcome, **options), table
