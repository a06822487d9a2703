"""The command line's flags. Most are the Python keyword of the same name."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Callable
from typing import Any

import crjax
from crjax.cli import commands
from crjax.cli.model_flags import MODELS, own_keywords
from crjax.core.model import KINDS
from crjax.files.cells import value_of
from crjax.results.comparisons import TESTS

_LABELS_HELP = "a table, with the columns name and label, of what to call things in tables and plots"


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _numbers(text: str) -> list[float]:
    try:
        return [float(number) for number in _names(text)]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers such as 12,36,60") from None


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.rpartition("=")
    if not (equals and name.strip() and value.strip()):
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip()


def _pairs(text: str) -> dict[str, str]:
    return dict(map(_pair, text.split(",")))


def _time_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _bandwidths(text: str) -> Any:
    if text == "cv":
        return text
    return {name: width if width == "cv" else _numbers(width)[0] for name, width in _pairs(text).items()}


def _families(text: str) -> Any:
    return _pairs(text) if "=" in text else text


# The flags are laid out by hand, with each long help text on a line of its own.
# fmt: off

# The flags for keywords that only some models take. Such a keyword that is not listed here takes a number or a word.
_MODEL_FLAGS: dict[str, dict[str, Any]] = {
    "censoring": {"action": "append", "metavar": "COLUMN",
        "help": "a column of groups between which censoring may differ; may be repeated"},
    "by": {"action": "append", "metavar": "COLUMN",
        "help": "a column of groups, each of which gets its own curves; may be repeated"},
    "ties": {"help": "how tied failure times are handled: breslow (default) or efron"},
    "periods": {"type": _numbers, "metavar": "12,36",
        "help": "cut follow-up at these times, so that a term such as 'arm:period' has an effect in each period"},
    "degree": {"type": int, "help": "the degree of the local fit: 0 (constant; the default) or 1 (linear)"},
    "bandwidth": {"type": _bandwidths, "metavar": "cv|age=10,hg=3",
        "help": "each covariate's bandwidth; by default they are chosen by cross-validation"},
    "nonnegative": {"action": "store_true", "default": None,
        "help": "hold the parameters of the linear family at or above 0"},
    "family": {"type": _families, "metavar": "NAME|pump=weibull,fan=lognormal",
        "help": "the family of all causes, or of each: exponential, weibull (default), lognormal, loglogistic, "
                "gompertz or linear"},
}


def parser() -> ArgumentParser:
    """The parser for all commands. Abbreviations are off, so that a new flag can never break a script."""
    top = ArgumentParser(prog="crjax", description=crjax.__doc__, allow_abbrev=False,
        epilog="To see an analysis, run 'crjax demo'. For a command's flags, run 'crjax COMMAND --help'.")
    top.add_argument("--version", action="version", version=f"crjax {crjax.__version__}")
    subparsers = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str, usage: str | None = None) -> ArgumentParser:
        subparser = subparsers.add_parser(name, help=summary, description=summary, usage=usage, allow_abbrev=False)
        subparser.set_defaults(run=getattr(commands, name))
        return subparser

    command("demo", "Analyse a simulated trial, and write its report to crjax-demo.html.")
    _add_fit_flags(command("fit", "Fit a model to the table in a file, and print its effects and curves.",
        usage="%(prog)s FILE --time COLUMN --cause COLUMN [--formula FORMULA] [options]"))
    _add_score_flags(command("score", "Score any model's predicted risks against the outcomes in a file.",
        usage="%(prog)s FILE --time COLUMN --cause COLUMN --risks [NAME=]FILE [options]"))
    reproduce = command("reproduce", "Rerun the simulation tables of the source papers.")
    reproduce.add_argument("tables", nargs="*", metavar="TABLE",
        help="the tables to rerun, such as lu-liang-1; by default all of them")
    reproduce.add_argument("--replicates", type=int, metavar="N",
        help="the number of simulated samples; by default as many as in the paper")
    devices = command("devices", "Check a GPU's results against the CPU's, and time both.")
    devices.add_argument("cases", nargs="*", metavar="CASE",
        help="what to check: a model's name, band, jackknife or bootstrap; by default all of them")
    devices.add_argument("--n", type=int, default=300, help="the number of rows in each sample; by default 300")
    return top


def _add_outcome_flags(command: ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE",
        help="the table of subjects: CSV or other text, Excel, Parquet, Stata, SAS or SPSS")

    add = command.add_argument_group("the outcome").add_argument
    add("--time", required=True, metavar="COLUMN", help="the follow-up time or, with --origin, the end date (required)")
    add("--cause", required=True, metavar="COLUMN",
        help="the cause of failure; a cell such as a|b is a masked set, meaning one of those causes (required)")
    add("--event", metavar="COLUMN",
        help="1 for a failure and 0 for a censored row; a blank cause on a failure is then unknown")
    add("--entry", metavar="COLUMN", help="the entry time, for delayed entry or (start, stop] rows")
    add("--resolved", metavar="COLUMN",
        help="the cause that a second stage, such as an autopsy, found for a masked or unknown failure; blank if none")
    add("--verified", metavar="COLUMN",
        help="the true cause of each failure that was checked, whatever was reported; blank for the others")
    add("--after", metavar="COLUMN",
        help="for a failure found at an inspection, when the unit was last seen working; blank if the time is exact")
    add("--censor-at", type=value_of, metavar="TIME|DATE",
        help="censor the rows whose time is blank at this time or date")
    add("--censored", action="append", metavar="LABEL",
        help="the label of censored rows in the cause column, or '' if nobody is censored; by default 0, for numeric "
             "codes; may be repeated")
    add("--unknown", action="append", metavar="LABEL",
        help="the label of failures whose cause is unknown; may be repeated")
    add("--recode", action="append", type=_pair, metavar="LABEL=a|b",
        help="count a label as this cause, or as this masked set of causes; may be repeated")
    add("--recode-file", metavar="FILE",
        help="a table of recodings, with the columns label and cause; a cause may be a set such as a|b, or the word "
             "censored or unknown")
    add("--blank", choices=("censored", "unknown"), help="what a blank cause means when there is no --event")
    add("--causes", type=_names, metavar="a,b", help="all the causes, in the order wanted; by default they are sorted")
    add("--origin", metavar="COLUMN", help="the date on which follow-up starts, if the times are given as dates")
    add("--unit", help="the unit in which dates are measured: hours, days (default), weeks, months or years")
    add("--dayfirst", action="store_true", default=None, help="read the date 01/02/2020 as 1 February")
    add("--monthfirst", action="store_false", dest="dayfirst", default=None,
        help="read the date 01/02/2020 as 2 January")


def _add_method_flags(add: Callable[..., Any]) -> None:
    add("--method",
        help="how failures of unknown or masked cause are shared among the causes: auto (default), cc (complete "
             "cases), ipw (inverse probability weighting), dr (doubly robust), impute, masked, wmc, t_optimal, gls "
             "or, for a parametric model, likelihood")
    add("--missing-model", metavar="FORMULA",
        help="the terms of the working model for whether a failure's cause is known")
    add("--cause-model", metavar="FORMULA", help="the terms of the working model for which cause a failure has")
    add("--masking", metavar="FILE",
        help="a table of masking probabilities, with the columns set, cause and either p_set_given_cause or "
             "p_cause_given_set")
    add("--misclassification", metavar="FILE",
        help="a table of how often each true cause is reported as each cause, with the columns true, reported and "
             "either probability or count")
    add("--misclassification-by", metavar="COLUMN",
        help="a column, in both that table and the data, of groups that each have their own misclassification")
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--counts", metavar="COLUMN", help="the number of subjects that each row stands for")
    add("--subject", metavar="COLUMN", help="the identifier that joins one subject's (start, stop] rows")
    add("--cluster", metavar="COLUMN", help="the identifier of clusters, within which rows may be dependent")
    add("--variance", help="how standard errors are found: auto (default), robust, model, jackknife or bootstrap")
    add("--resamples", type=int, metavar="N", help="the number of bootstrap resamples; by default 500")
    add("--seed", type=int, metavar="N",
        help="the random seed of the bootstrap, bands, folds and imputations; by default 0")


def _add_reading_flags(command: ArgumentParser) -> None:
    add = command.add_argument_group("reading the file, if crjax guesses wrongly or cannot tell").add_argument
    add("--sep", type=lambda text: "\t" if text in ("tab", r"\t") else text,
        help="the character between cells, or 'tab'")
    add("--decimal", help="the decimal mark, '.' or ','")
    add("--thousands", help="the thousands separator, or '' for none")
    add("--encoding", help="the encoding of the text, such as cp1250")
    add("--header", type=lambda text: False if text == "none" else int(text), metavar="N|none",
        help="the number of lines above the column names, or none if there are no names")
    add("--sheet", help="the sheet of a workbook, by its name or by its position from 0")


def _add_score_flags(score: ArgumentParser) -> None:
    _add_outcome_flags(score)

    add = score.add_argument_group("the scores").add_argument
    add("--risks", required=True, action="append", metavar="[NAME=]FILE",
        help="a table of one model's predictions, with the columns row, cause, time and estimate; may be repeated "
             "(required)")
    add("--id", metavar="COLUMN",
        help="the column of the data that holds the identifiers in the risks' column 'row'; by default rows are "
             "counted from 0")
    add("--times", type=_numbers, metavar="12,36",
        help="the times at which to score; by default all those in the first file of risks")
    add("--censoring", **_MODEL_FLAGS["censoring"])
    add("--groups", type=int, metavar="N",
        help="check calibration in this many groups of predicted risk; by default 10, if there is a --plot")
    add("--level", type=float, default=0.95, help="the confidence level of intervals; by default 0.95")
    _add_method_flags(add)

    add = score.add_argument_group("the output").add_argument
    add("--json", action="store_true", help="print the results as JSON, in place of text")
    add("--labels", metavar="FILE", help=_LABELS_HELP)
    add("--output", metavar="FILE", help="write the scores as CSV")
    add("--plot", metavar="FILE", help="draw the calibration plot, as .png, .pdf, .svg, .tif or .jpg")
    _add_reading_flags(score)


def _add_fit_flags(fit: ArgumentParser) -> None:
    _add_outcome_flags(fit)

    add = fit.add_argument_group("the model").add_argument
    add("--formula", help="the covariates, such as 'age + arm * stage'")
    add("--model", default="additive", choices=MODELS, type=lambda name: name.replace("-", "_"), metavar="MODEL",
        help=f"one of {', '.join(MODELS)}; by default additive")
    _add_method_flags(add)
    add("--strata", action="append", metavar="COLUMN",
        help="a column whose every value has its own baseline hazards; may be repeated")
    add("--until", type=float, metavar="TIME", help="end follow-up at this time, censoring every row that goes on")
    add("--imputations", type=int, metavar="N", help="impute blank covariates N times, in place of dropping their rows")
    add("--auxiliary", type=_names, metavar="a,b", help="further columns that help to impute the blank covariates")
    for keyword, owners in own_keywords().items():
        settings = _MODEL_FLAGS.get(keyword, {"type": value_of, "help": f"see help(crjax.{owners[0]})"})
        settings = settings | {"help": f"{settings['help']} (for {', '.join(owners)})"}
        add(f"--{keyword.replace('_', '-')}", **settings)

    add = fit.add_argument_group("curves").add_argument
    add("--kind", choices=KINDS, help="the kind of curve; by default incidence")
    add("--at", action="append", type=_pairs, metavar="age=70,hx=0",
        help="a profile: the covariates for which to give curves; by default their means; may be repeated")
    add("--times", type=_numbers, metavar="12,36,60",
        help="the times at which to give the curves; by default a few round times")
    add("--quantiles", "--probabilities", type=_numbers, metavar="0.9,0.5",
        help="also give the times at which the curves reach these values")
    add("--given", type=_time_or_column, metavar="TIME|COLUMN",
        help="condition on survival to this time, or to the time that has this name in --at or --newdata")
    add("--ahead", type=_numbers, metavar="1,5", help="in place of --times, times that are counted from --given")
    add("--without", action="append", metavar="CAUSE",
        help="give curves and forecasts with this cause removed; may be repeated")
    add("--combine", action="append", type=_pair, metavar="NAME=a|b",
        help="give one curve, under this name, for these causes together; may be repeated")
    add("--marginal", action="store_true",
        help="average the curves over the subjects, who are all given the values in each --at")
    add("--band", action="store_true", help="add simultaneous confidence bands to the curves")
    add("--no-intervals", action="store_true", help="give the curves without standard errors or intervals")
    add("--level", type=float, default=0.95, help="the confidence level of intervals and bands; by default 0.95")

    add = fit.add_argument_group("forecasts and scores").add_argument
    add("--forecast", nargs="?", const=[], type=_numbers, metavar="1,5",
        help="forecast the numbers of failures within these lengths of time; with none, those of --ahead")
    add("--score", nargs="?", const=[], type=_numbers, metavar="12,36",
        help="score the fit's predicted risks (Brier score, AUC and others) at these times; with none, at --times")
    add("--newdata", metavar="FILE",
        help="a table of the subjects for --forecast or --score; by default they are the fitted ones")
    add("--folds", type=int, metavar="N", help="cross-validate --score in this many folds")
    add("--groups", type=int, metavar="N",
        help="with --score, check calibration in this many groups of predicted risk; by default 10, for a calibration "
             "plot")

    add = fit.add_argument_group("comparisons and tests").add_argument
    add("--compare", metavar="arm[=placebo]",
        help="give marginal curves for each value of this column, or the curves of its groups, and contrast them with "
             "the reference, which may be named after =")
    add("--against", "--sensitivity-against", type=_pairs, metavar="arm=control",
        help="the reference profile, with which each --at is contrasted")
    add("--scale", choices=("difference", "ratio"), default="difference",
        help="the scale of contrasts; by default difference")
    add("--test-groups", nargs="?", const="time_lost", choices=("time_lost", "gray", "log_rank"), action="append",
        help="test for a difference between the groups of --by or --compare; by default by time_lost; may be repeated")
    add("--stratified", action=BooleanOptionalAction, help="whether the tests of groups are made within the --strata")
    add("--test", action="append", metavar="TERM", help="test that a term has no effect on any cause; may be repeated")
    add("--test-kind", choices=TESTS, help="the kind of test that --test makes; by default wald")
    add("--test-time-trend", action="store_true", help="test that the effects are constant over time")

    add = fit.add_argument_group("the output").add_argument
    add("--json", action="store_true", help="print the results as JSON, in place of text")
    add("--limits", choices=("wald", "profile"), default="wald",
        help="the kind of confidence limits for the estimates, a parametric fit's lives and --quantiles: Wald's "
             "(default) or by profile likelihood")
    add("--labels", metavar="FILE", help=_LABELS_HELP)
    add("--table", action="append", metavar="[NAME=]FILE",
        help="write the first table that is printed, or a named one such as curves or contrasts, as .csv, .html, .tex, "
             ".md or .txt; may be repeated")
    add("--output", metavar="FILE", help="write the coefficients as CSV")
    add("--curves", metavar="FILE", help="write the curves as CSV")
    add("--contrasts", metavar="FILE", help="write the contrasts between curves as CSV")
    add("--plot", action="append", metavar="[KIND=]FILE",
        help="draw the curves, or another kind of plot such as forest, contrast or effect:age, as .png, .pdf, "
             ".svg, .tif or .jpg; may be repeated")
    add("--no-panels", action="store_true", help="draw all causes in one panel")
    add("--legend", metavar="PLACE",
        help="where a plot's legend goes: right, below, above, none, or a position such as 'upper left'")
    add("--report", metavar="FILE", help="write a self-contained HTML report, with plots")
    add("--checks", action=BooleanOptionalAction,
        help="whether the report has the checks that refit or simulate; by default it has them if they are quick")

    add = fit.add_argument_group("the missing causes").add_argument
    add("--cause-probabilities", metavar="FILE", help="write each failure's probabilities of the causes as CSV")
    add("--working-models", action="store_true",
        help="show the coefficients of the working models, and test them against the data")
    add("--sensitivity", metavar="CAUSE",
        help="a sensitivity analysis: refit with the odds of this cause changed among failures of unknown cause")
    add("--deltas", type=_numbers, metavar="0,1,2",
        help="the changes that --sensitivity makes to the log odds; by default --deltas=-2,-1,0,1,2")
    add("--where", type=_pairs, metavar="arm=treated",
        help="make the changes of --sensitivity only in the rows that have these values")
    _add_reading_flags(fit)
