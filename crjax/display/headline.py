"""Which tables a fit shows: by name, or first of all."""

from inspect import Parameter, signature
from typing import Any

from crjax.core.errors import DataError
from crjax.core.model import KINDS
from crjax.display.journal import numbers, results
from crjax.display.journal import predictions as predicted
from crjax.display.journal.effects import effects_table, named_fits
from crjax.display.journal.imputations import imputations_table
from crjax.display.journal.table import ResultTable
from crjax.display.names import Names
from crjax.display.profiles import describe, narrowed
from crjax.files.cells import choices, listing
from crjax.results.curves import lives, predictions
from crjax.results.curves.schedules import Schedule
from crjax.results.findings import Findings
from crjax.results.forecasts.forecast import Forecast
from crjax.results.scores import validation

_MOST_PARTS = 100  # each group's or stratum's curves take passes over all the data


def check_options(what: str, function: Any, options: dict[str, Any], *others: str) -> None:
    """Refuse options that are not among the keywords of the function that makes `what`."""
    allowed = [key for key, p in signature(function).parameters.items() if p.kind is Parameter.KEYWORD_ONLY]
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
    (analysis, notes), data = narrowed(findings.analysis, newdata, _MOST_PARTS), findings.analysis.data
    when = Schedule.read(times, ahead, given)
    request = analysis.request(kind, level=level, given=when.given, scale=scale, combine=combine, without=without)
    chosen = analysis.columns(request, causes).values()
    when = when.by_default(predictions.round_times(data, request.given))
    frame, names = predictions.predict_or_contrast(analysis, request, newdata, against, when), Names(data, labels)
    frame = frame[frame["cause"].isin(chosen)]
    whom = describe(analysis, newdata, names, against, request, when.column)
    return results.curves_table(frame, request, names, whom._replace(notes=whom.notes + notes), digits)


def lives_table(
    findings: Findings, *, newdata: Any = None, labels: Any = None, level: float = 0.95, digits: int | None = None
) -> ResultTable:
    """A parametric fit's lives, with B10."""
    names = Names(findings.analysis.data, labels)
    found = lives.with_b10(findings, newdata, level)
    return results.lives_table(found, level, names, describe(findings.analysis, newdata, names), digits)


def parameters_table(
    findings: Findings, *, labels: Any = None, level: float = 0.95, digits: int | None = None
) -> ResultTable:
    """Those that are not effects of covariates."""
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
    asked = Forecast.read(findings.analysis, ahead, newdata, given, level=level, combine=combine, without=without)
    names = Names(findings.analysis.data, labels)
    return predicted.forecast_table(asked.frame(), level, names, predicted.whose(asked, names, newdata), digits)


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
    names, note = Names(findings.analysis.data, labels), predicted.validation_note(newdata, folds)
    return predicted.scores_table(frame, level, predicted.naming(names), note, digits)


_OTHER_TABLES: dict[str, Any] = {"forecast": forecast_table, "score": score_table, "imputations": imputations_table}
_TABLES: dict[str, Any] = {"effects": effects_table, "lives": lives_table, "parameters": parameters_table}


def estimate_kinds(findings: Findings) -> list[str]:
    """The tables that hold a fit's coefficients. Lives stand in for the parameters that they restate."""
    families, count = lives.families(findings.analysis), len(findings.effects())
    others = len(findings.coefficients.estimates) > count and (not families or "gompertz" in families)
    return [kind for kind, wanted in zip(_TABLES, (count, families, others), strict=True) if wanted]


def table(findings: Findings, kind: str | None, **options: Any) -> ResultTable:
    """See `Fit.table`."""
    numbers.check_digits(options.get("digits"))
    name = str(kind).lower().replace("-", "_")
    if kind is None:
        name = [*estimate_kinds(findings), predictions.default_kind(findings.analysis.data)][0]
    if name not in (every := [*_TABLES, *_OTHER_TABLES, *KINDS]):
        raise DataError(f"There is no table {kind!r}. {choices(kind, every, 'tables')}")
    if name in _OTHER_TABLES:
        check_options(f"{name} table", _OTHER_TABLES[name], options)
        return _OTHER_TABLES[name](findings, **options)
    if name not in _TABLES:
        check_options(f"{name} table", curves_table, options)
        return curves_table(findings, name, **options)
    limits = options.pop("limits", "wald")
    check_options(f"{name} table", _TABLES[name], options, "limits")
    if limits == "wald":
        return _TABLES[name](findings, **options)
    shown = findings.with_limits(limits)
    if others := options.get("others"):
        each = named_fits(findings, others).items()
        options["others"] = {key: shown if fit is findings else fit.with_limits(limits) for key, fit in each}
    return results.profiled(_TABLES[name](shown, **options), with_tests=name == "effects")


def estimate_tables(findings: Findings, newdata: Any = None, **options: Any) -> list[ResultTable]:
    """All that hold its coefficients. Lives are for the profiles of `newdata`, if those are fixed."""
    own = {"lives": {"newdata": lives.if_fixed(newdata)}}
    return [table(findings, kind, **options, **own.get(kind, {})) for kind in estimate_kinds(findings)]


def headline(findings: Findings) -> list[ResultTable]:
    """The coefficients or, without any, curves at round times; and what any imputations cost them."""
    pooled = [imputations_table(findings)] if findings.analysis.data.pooled else []
    return [*(estimate_tables(findings) or [table(findings, None)]), *pooled]
