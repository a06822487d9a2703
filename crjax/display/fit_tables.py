"""Making a fit's tables by name, and choosing those that lead its printed form.

The keyword-only parameters of the functions that make tables are the public keywords of `Fit.table`.
"""

from inspect import Parameter, signature
from typing import Any

from crjax.core.errors import DataError
from crjax.core.model import KINDS
from crjax.display.journal import numbers, results
from crjax.display.journal import predictions as prediction_tables
from crjax.display.journal.effects import effects_table, named_fits
from crjax.display.journal.imputations import imputations_table
from crjax.display.journal.table import ResultTable
from crjax.display.names import Names
from crjax.display.profiles import describe_profiles, narrowed
from crjax.files.cells import choices, listing
from crjax.results.curves import lives, predictions
from crjax.results.curves.schedules import Schedule
from crjax.results.findings import Findings
from crjax.results.forecasts.forecast import Forecast
from crjax.results.scores import validation

# With more groups or strata than this, a table has only the first few, as each takes passes over all the data.
_MOST_PARTS = 100


def check_options(what: str, function: Any, options: dict[str, Any], *others: str) -> None:
    """Refuse options that are not among the keywords of the function that makes `what`.

    `others` are the keywords that the caller has dealt with itself, which the message lists too.
    """
    allowed = [
        key for key, parameter in signature(function).parameters.items() if parameter.kind is Parameter.KEYWORD_ONLY
    ]
    if unused := [key for key in options if key not in allowed]:
        raise DataError(f"The {what} cannot use {listing(unused)}. It takes: {', '.join([*allowed, *others])}.")


def curves_table(
    findings: Findings,
    kind: str,
    *,
    newdata: Any = None,
    times: Any = None,
    against: Any = None,
    scale: str = "difference",
    causes: Any = None,
    given: Any = None,
    ahead: Any = None,
    combine: Any = None,
    without: Any = None,
    labels: Any = None,
    level: float = 0.95,
    digits: int | None = None,
) -> ResultTable:
    """Curves, or their contrast with those of `against`, by default at round times."""
    analysis, notes = narrowed(findings.analysis, newdata, _MOST_PARTS)
    data = findings.analysis.data
    schedule = Schedule.read(times, ahead, given)
    request = analysis.request(kind, level=level, given=schedule.given, scale=scale, combine=combine, without=without)
    chosen_causes = analysis.columns(request, causes).values()
    schedule = schedule.by_default(predictions.round_times(data, request.given))
    frame = predictions.predict_or_contrast(analysis, request, newdata, against, schedule)
    names = Names(data, labels)
    frame = frame[frame["cause"].isin(chosen_causes)]
    description = describe_profiles(analysis, newdata, names, against, request, schedule.column)
    return results.curves_table(frame, request, names, description._replace(notes=description.notes + notes), digits)


def lives_table(
    findings: Findings, *, newdata: Any = None, labels: Any = None, level: float = 0.95, digits: int | None = None
) -> ResultTable:
    """A parametric fit's lives, with B10, the time by which 10% have failed."""
    names = Names(findings.analysis.data, labels)
    frame = lives.with_b10(findings, newdata, level)
    return results.lives_table(frame, level, names, describe_profiles(findings.analysis, newdata, names), digits)


def parameters_table(
    findings: Findings, *, labels: Any = None, level: float = 0.95, digits: int | None = None
) -> ResultTable:
    """The parameters that are not effects of covariates, such as Model 2's intercepts."""
    summary = findings.summary(level)
    summary = summary[~summary.index.get_level_values("term").isin(findings.analysis.data.terms)]
    if summary.empty:
        raise DataError("This fit has no parameters besides the effects of covariates.")
    names = Names(findings.analysis.data, labels)
    return results.parameters_table(summary, level, findings.analysis.kind.parameters, names, digits)


def forecast_table(
    findings: Findings,
    *,
    ahead: Any = None,
    newdata: Any = None,
    given: Any = None,
    combine: Any = None,
    without: Any = None,
    labels: Any = None,
    level: float = 0.95,
    digits: int | None = None,
) -> ResultTable:
    """The failures to come."""
    forecast = Forecast.read(findings.analysis, ahead, newdata, given, level=level, combine=combine, without=without)
    names = Names(findings.analysis.data, labels)
    return prediction_tables.forecast_table(
        forecast.frame(), level, names, prediction_tables.forecast_notes(forecast, names, newdata), digits
    )


def score_table(
    findings: Findings,
    *,
    times: Any = None,
    newdata: Any = None,
    folds: int | None = None,
    seed: int = 0,
    causes: Any = None,
    labels: Any = None,
    level: float = 0.95,
    digits: int | None = None,
) -> ResultTable:
    """How well the fit predicts."""
    frame = validation.score(findings.analysis, times, newdata, folds=folds, seed=seed, causes=causes, level=level)
    names = Names(findings.analysis.data, labels)
    note = prediction_tables.validation_note(newdata, folds)
    return prediction_tables.scores_table(frame, level, prediction_tables.score_names_of_fit(names), note, digits)


_OTHER_TABLES: dict[str, Any] = {"forecast": forecast_table, "score": score_table, "imputations": imputations_table}
# The tables of a fit's coefficients, in the order in which they are shown. These alone can have profile limits.
_ESTIMATE_TABLES: dict[str, Any] = {"effects": effects_table, "lives": lives_table, "parameters": parameters_table}


def estimate_kinds(findings: Findings) -> list[str]:
    """The names of the tables that hold a fit's coefficients. Lives stand in for the parameters that they restate."""
    families = lives.families(findings.analysis)
    n_effects = len(findings.effects())
    has_parameters = len(findings.coefficients.estimates) > n_effects and (not families or "gompertz" in families)
    return [
        kind for kind, wanted in zip(_ESTIMATE_TABLES, (n_effects, families, has_parameters), strict=True) if wanted
    ]


def table(findings: Findings, kind: str | None, **options: Any) -> ResultTable:
    """The table of some `kind`, for `Fit.table`. By default it is the first table of coefficients, or else a curve."""
    numbers.check_digits(options.get("digits"))
    name = str(kind).lower().replace("-", "_")
    if kind is None:
        name = [*estimate_kinds(findings), predictions.default_kind(findings.analysis.data)][0]
    if name not in (known := [*_ESTIMATE_TABLES, *_OTHER_TABLES, *KINDS]):
        raise DataError(f"There is no table {kind!r}. {choices(kind, known, 'tables')}")
    if name in _OTHER_TABLES:
        check_options(f"{name} table", _OTHER_TABLES[name], options)
        return _OTHER_TABLES[name](findings, **options)
    if name not in _ESTIMATE_TABLES:
        check_options(f"{name} table", curves_table, options)
        return curves_table(findings, name, **options)
    limits = options.pop("limits", "wald")
    check_options(f"{name} table", _ESTIMATE_TABLES[name], options, "limits")
    if limits == "wald":
        return _ESTIMATE_TABLES[name](findings, **options)
    profiled = findings.with_limits(limits)
    if others := options.get("others"):
        fits = named_fits(findings, others).items()
        options["others"] = {key: profiled if fit is findings else fit.with_limits(limits) for key, fit in fits}
    return results.with_profile_note(_ESTIMATE_TABLES[name](profiled, **options), with_tests=name == "effects")


def estimate_tables(findings: Findings, newdata: Any = None, **options: Any) -> list[ResultTable]:
    """All the tables of a fit's coefficients.

    Lives are for the profiles of `newdata`, unless it is a path or marginal.
    """
    by_kind = {"lives": {"newdata": lives.if_fixed(newdata)}}
    return [table(findings, kind, **options, **by_kind.get(kind, {})) for kind in estimate_kinds(findings)]


def headline(findings: Findings) -> list[ResultTable]:
    """The tables that lead a printed fit: its coefficients or else its curves, and then the cost of any blanks."""
    pooled = [imputations_table(findings)] if findings.analysis.data.n_imputations else []
    return [*(estimate_tables(findings) or [table(findings, None)]), *pooled]
