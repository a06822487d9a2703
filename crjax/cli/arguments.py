"""The command line's flags. Each is the Python keyword of the same name."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Callable
from typing import Any

import crjax
from crjax.cli import commands
from crjax.cli.model_flags import MODELS, own_keywords
from crjax.core.model import KINDS
from crjax.files.cells import value_of
from crjax.results.comparisons import TESTS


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
    return text if text == "cv" else {name: x if x == "cv" else _numbers(x)[0] for name, x in _pairs(text).items()}


def _families(text: str) -> Any:
    return _pairs(text) if "=" in text else text


# A model's own keyword that is not here takes a number or a word.
_OWN_FLAGS: dict[str, dict[str, Any]] = {
    "censoring": {"action": "append", "metavar": "COLUMN", "help": "groups between which censoring may differ; repeat"},
    "by": {"action": "append", "metavar": "COLUMN", "help": "groups; repeat for several"},
    "ties": {"help": "breslow (default) or efron"},
    "periods": {"type": _numbers, "metavar": "12,36", "help": "cut follow-up, for a formula such as 'arm:period'"},
    "degree": {"type": int, "help": "0 (default) or 1"},
    "bandwidth": {"type": _bandwidths, "metavar": "cv|age=10,hg=3", "help": "by default cross-validated"},
    "nonnegative": {
        "action": "store_true",
        "default": None,
        "help": "hold the linear family's parameters at or above 0",
    },
    "family": {
        "type": _families,
        "metavar": "NAME|pump=weibull,fan=lognormal",
        "help": "exponential, weibull (default), lognormal, loglogistic, gompertz or linear; or one for each cause",
    },
}


def parser() -> ArgumentParser:
    """The parser for all commands. Abbreviations are off, so that a new flag can never break a script."""
    top = ArgumentParser(prog="crjax", description=crjax.__doc__, allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"crjax {crjax.__version__}")
    subparsers = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        one = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        one.set_defaults(run=getattr(commands, name))
        return one

    command("demo", "Analyse a simulated trial, and write its report to crjax-demo.html.")
    _add_fit_flags(command("fit", "Fit a model to a file."))
    _add_score_flags(command("score", "Score any model's predicted risks against the outcomes in a file."))
    reproduce = command("reproduce", "Rerun the simulation tables of the source papers.")
    reproduce.add_argument("tables", nargs="*", metavar="TABLE", help="by default, all of them")
    reproduce.add_argument("--replicates", type=int, metavar="N", help="by default, as many as in the paper")
    devices = command("devices", "Check a GPU's results against the CPU's, and time both.")
    devices.add_argument(
        "cases", nargs="*", metavar="CASE", help="a model, band, jackknife or bootstrap; by default all"
    )
    devices.add_argument("--n", type=int, default=300, help="the rows in each sample; by default 300")
    return top


def _add_outcome_flags(command: ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", help="CSV or other text, Excel, Parquet, Stata, SAS or SPSS")

    add = command.add_argument_group("the outcome").add_argument
    add("--time", required=True, metavar="COLUMN", help="follow-up time, or the end date")
    add("--cause", required=True, metavar="COLUMN", help="the cause of failure")
    add("--event", metavar="COLUMN", help="0/1: who failed; a blank cause on a failure is then unknown")
    add("--entry", metavar="COLUMN", help="entry time, for delayed entry or (start, stop] rows")
    add("--resolved", metavar="COLUMN", help="the cause that a second stage found for a masked failure; blank if none")
    add("--verified", metavar="COLUMN", help="the true cause of the failures that were checked, whatever was reported")
    add("--after", metavar="COLUMN", help="when a failure found at an inspection was last seen working; blank if exact")
    add("--censor-at", type=value_of, metavar="TIME|DATE", help="censor the rows with a blank time here")
    add("--censored", action="append", metavar="LABEL", help="marks censored rows; repeat for several; '' if none are")
    add("--unknown", action="append", metavar="LABEL", help="marks failures of unknown cause; repeat for several")
    add("--recode", action="append", type=_pair, metavar="LABEL=a|b", help="a label's cause, or set of causes; repeat")
    add("--recode-file", metavar="FILE", help="a table of each label and its cause: one, a|b, censored or unknown")
    add("--blank", choices=("censored", "unknown"), help="what a blank cause means without --event")
    add("--causes", type=_names, metavar="a,b", help="all causes, in the order wanted")
    add("--origin", metavar="COLUMN", help="the start date, if time and entry are dates")
    add("--unit", help="for dates: hours, days (default), weeks, months or years")
    add("--dayfirst", action="store_true", default=None, help="01/02/2020 is in February")
    add("--monthfirst", action="store_false", dest="dayfirst", default=None, help="01/02/2020 is in January")


def _add_method_flags(add: Callable[..., Any]) -> None:
    add("--method", help="auto (default), cc, wmc, t_optimal, ipw, dr, impute, masked or gls")
    add("--missing-model", metavar="FORMULA", help="for whether a cause is known")
    add("--cause-model", metavar="FORMULA", help="for the cause")
    add("--masking", metavar="FILE", help="a table of masking probabilities")
    add("--misclassification", metavar="FILE", help="a table of how often each true cause is reported as each cause")
    add("--misclassification-by", metavar="COLUMN", help="in that table and the data: groups that each have their own")
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--counts", metavar="COLUMN", help="frequency counts")
    add("--subject", metavar="COLUMN", help="joins one subject's rows")
    add("--cluster", metavar="COLUMN", help="joins rows that may be dependent")
    add("--variance", help="auto (default), robust, model, jackknife or bootstrap")
    add("--resamples", type=int, metavar="N", help="for the bootstrap")
    add("--seed", type=int, metavar="N", help="for the bootstrap, bands, folds and imputations")


def _add_reading_flags(command: ArgumentParser) -> None:
    add = command.add_argument_group("reading the file, if crjax guesses wrongly or cannot tell").add_argument
    add("--sep", type=lambda text: "\t" if text in ("tab", r"\t") else text, help="between cells; 'tab' for a tab")
    add("--decimal", help="the decimal mark")
    add("--thousands", help="the thousands separator; '' for none")
    add("--encoding", help="such as cp1250")
    add("--header", type=lambda text: False if text == "none" else int(text), metavar="N|none",
        help="the number of lines above the column names")  # fmt: skip
    add("--sheet", help="a workbook's sheet, by name or by position from 0")


def _add_score_flags(score: ArgumentParser) -> None:
    _add_outcome_flags(score)

    add = score.add_argument_group("the scores").add_argument
    add("--risks", required=True, action="append", metavar="[NAME=]FILE",
        help="a model's predictions, with columns row, cause, time and estimate; repeat for several")  # fmt: skip
    add("--id", metavar="COLUMN", help="whose labels are those of row; by default rows are counted from 0")
    add("--times", type=_numbers, metavar="12,36", help="by default, all that the first risks have")
    add("--censoring", **_OWN_FLAGS["censoring"])
    add("--groups", type=int, metavar="N", help="of predicted risk, for calibration; by default 10 for --plot")
    add("--level", type=float, default=0.95, help="of intervals; by default 0.95")
    _add_method_flags(add)

    add = score.add_argument_group("the output").add_argument
    add("--json", action="store_true", help="print the results alone, as JSON")
    add("--labels", metavar="FILE", help="a table of each name and the label to show for it")
    add("--output", metavar="FILE", help="write the scores as CSV")
    add("--plot", metavar="FILE", help="draw the calibration; .png, .pdf or .svg")
    _add_reading_flags(score)


def _add_fit_flags(fit: ArgumentParser) -> None:
    _add_outcome_flags(fit)

    add = fit.add_argument_group("the model").add_argument
    add("--formula", help="the covariates, such as 'age + arm * stage'")
    add("--model", default="additive", choices=MODELS, type=lambda name: name.replace("-", "_"), metavar="MODEL",
        help=f"{', '.join(MODELS)}; by default additive")  # fmt: skip
    _add_method_flags(add)
    add("--strata", action="append", metavar="COLUMN", help="separate baselines; repeat for several")
    add("--until", type=float, metavar="TIME", help="censor every row here")
    add("--imputations", type=int, metavar="N", help="impute blank covariates N times, in place of dropping their rows")
    add("--auxiliary", type=_names, metavar="a,b", help="further columns that help to impute them")
    for keyword, owners in own_keywords().items():
        settings = _OWN_FLAGS.get(keyword, {"type": value_of, "help": f"see help(crjax.{owners[0]})"})
        settings = settings | {"help": f"{', '.join(owners)}: {settings['help']}"}
        add(f"--{keyword.replace('_', '-')}", **settings)

    add = fit.add_argument_group("curves").add_argument
    add("--kind", choices=KINDS, help="of curve; by default incidence")
    add("--at", action="append", type=_pairs, metavar="age=70,hx=0", help="a profile for curves; by default the means")
    add("--times", type=_numbers, metavar="12,36,60", help="for curves; by default a few round times")
    add("--quantiles", "--probabilities", type=_numbers, metavar="0.9,0.5", help="also when the curves reach these")
    add(
        "--given",
        type=_time_or_column,
        metavar="TIME|COLUMN",
        help="the time survived, or its name in --at or --newdata",
    )
    add("--ahead", type=_numbers, metavar="1,5", help="in place of --times, times counted from --given")
    add("--without", action="append", metavar="CAUSE", help="curves and forecasts with this cause removed; repeat")
    add("--combine", action="append", type=_pair, metavar="NAME=a|b", help="curves of some causes together; repeat")
    add("--marginal", action="store_true", help="the subjects' mean curves, with the values in each --at set")
    add("--band", action="store_true", help="add simultaneous bands to the curves")
    add("--no-intervals", action="store_true", help="give the curves without their errors")
    add("--level", type=float, default=0.95, help="of intervals and bands; by default 0.95")

    add = fit.add_argument_group("forecasts and scores").add_argument
    add(
        "--forecast",
        nargs="?",
        const=[],
        type=_numbers,
        metavar="1,5",
        help="the failures to come; by default at --ahead",
    )
    add("--score", nargs="?", const=[], type=_numbers, metavar="12,36", help="the fit's scores; by default at --times")
    add(
        "--newdata",
        metavar="FILE",
        help="the units of --forecast, or the subjects of --score; by default the fitted ones",
    )
    add("--folds", type=int, metavar="N", help="cross-validate --score")
    add("--groups", type=int, metavar="N", help="of predicted risk, for --score; by default 10 for a calibration plot")

    add = fit.add_argument_group("comparisons and tests").add_argument
    add("--compare", metavar="arm[=placebo]", help="marginal curves, or groups, and their contrasts with the reference")
    add("--against", "--sensitivity-against", type=_pairs, metavar="arm=control", help="contrast each --at with this")
    add("--scale", choices=("difference", "ratio"), default="difference", help="of contrasts")
    add("--test-groups", nargs="?", const="time_lost", choices=("time_lost", "gray", "log_rank"), action="append",
        help="test the groups of --by or --compare; repeat for several tests")  # fmt: skip
    add("--stratified", action=BooleanOptionalAction, help="whether those tests are made within the --strata")
    add("--test", action="append", metavar="TERM", help="test that a term has no effect on any cause; repeat")
    add("--test-kind", choices=TESTS, help="of those tests; by default wald")
    add("--test-time-trend", action="store_true", help="test that the effects are constant over time")

    add = fit.add_argument_group("the output").add_argument
    add("--json", action="store_true", help="print the results alone, as JSON")
    add("--limits", choices=("wald", "profile"), default="wald", help="of the estimates, lives and --quantiles")
    add("--labels", metavar="FILE", help="a table of each name and the label to show for it")
    add("--table", action="append", metavar="[NAME=]FILE",
        help="the estimates, or curves, contrasts and so on; .csv, .html, .tex, .md or .txt; repeat")  # fmt: skip
    add("--output", metavar="FILE", help="write the coefficients as CSV")
    add("--curves", metavar="FILE", help="write the curves as CSV")
    add("--contrasts", metavar="FILE", help="write their contrasts as CSV")
    add("--plot", action="append", metavar="[KIND=]FILE",
        help="the curves, or a kind such as forest, contrast or effect:age; .png, .pdf or .svg; repeat")  # fmt: skip
    add("--no-panels", action="store_true", help="draw all causes on one axes")
    add("--legend", metavar="PLACE", help="right, below, above, none, or a place such as 'upper left'")
    add("--report", metavar="FILE", help="write a self-contained HTML report, with plots")
    add("--checks", action=BooleanOptionalAction, help="the report's tests and refits; by default, if they are quick")

    add = fit.add_argument_group("the missing causes").add_argument
    add("--cause-probabilities", metavar="FILE", help="write each failure's probabilities of the causes as CSV")
    add("--working-models", action="store_true", help="show their coefficients, and check them against the data")
    add("--sensitivity", metavar="CAUSE", help="refit with this cause's odds changed among the missing ones")
    add("--deltas", type=_numbers, metavar="0,1,2", help="its log odds ratios; by default --deltas=-2,-1,0,1,2")
    add("--where", type=_pairs, metavar="arm=treated", help="change them on these rows only")
    _add_reading_flags(fit)
