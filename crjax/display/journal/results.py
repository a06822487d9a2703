"""Curves, lives, tests and other tidy results as tables to print."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.curves.intervals import Request
from crjax.display.journal import numbers
from crjax.display.journal.effects import DIFFERENCE, scale_of
from crjax.display.journal.table import Column, ResultTable
from crjax.display.names import Names
from crjax.display.profiles import ProfileDescription, ahead_name, curve_name, part_names, time_name
from crjax.estimators.kinds import ALL_CAUSES
from crjax.results.findings import Findings
from crjax.results.trends import HIDDEN_BY_IMPUTATIONS

_MOST_ACROSS = 4  # columns of intervals that fit a page
_GROUP_TESTS = {"gray": "Gray's test", "log_rank": "Log-rank", "time_lost": "Time lost"}


def _intervals(
    frame: pd.DataFrame,
    columns: Sequence[str],
    *,
    ratio: bool = False,
    digits: int | None = None,
    same_decimals: bool = False,
) -> list[str]:
    """The text of each line's estimate and limits, which are in `columns`.

    With `same_decimals`, the lines are rounded alike as far as they can be.
    """
    lines = frame.reindex(columns=list(columns)).to_numpy(float).tolist()
    usual = numbers.common_decimals(lines) if same_decimals and not ratio else None
    return [numbers.interval(*line, ratio=ratio, digits=digits, usual=usual) for line in lines]


def _laid_out(
    keys: Iterable[Sequence[str]], across: Sequence[str], position: int, columns: dict[str, list[str]]
) -> list[tuple[Sequence[str], Column, str]]:
    """A table's cells, from each result's key, its label in `across` (such as its profile), and its texts.

    The labels in `across` head the columns if there are few enough. Otherwise they go into the keys, at `position`.
    """
    count = len(set(across))
    cells = list[tuple[Sequence[str], Column, str]]()
    too_wide = count * len(columns) > _MOST_ACROSS and count > 1
    for line, (key, spanner) in enumerate(zip(keys, across, strict=True)):
        if too_wide:
            key = (*key[:position], spanner, *key[position:])
            spanner = ""
        for heading, texts in columns.items():
            cells.append((key, ("", spanner) if spanner and len(columns) == 1 else (spanner, heading), texts[line]))
    return cells


def _by_profile(frame: pd.DataFrame, description: ProfileDescription) -> list[str]:
    """The name of each line's profile, in a frame that runs through the profiles in order."""
    return np.repeat(description.names, len(frame) // len(description.names)).tolist()


def _estimate_heading(level: float, frame: pd.DataFrame) -> str:
    return f"Estimate ({numbers.percent(level)} CI)" if "lower" in frame else "Estimate"


def _without_limits(frame: pd.DataFrame) -> list[str]:
    """A note, if some estimates lack the limits that were asked for."""
    if "lower" not in frame or not (frame["estimate"].notna() & frame["lower"].isna() & frame["upper"].isna()).any():
        return []
    return ["Where an estimate stands alone the data give no interval, as before anyone is at risk."]


def _curve_title(names: Names, request: Request, frame: pd.DataFrame, description: ProfileDescription) -> str:
    given = "" if request.given is None else f", given survival to {request.given:g}"
    limits = f", with {numbers.percent(request.level)} intervals" * ("lower" in frame)
    return names(curve_name(request, contrast=description.contrast)) + given + limits


def curves_table(
    frame: pd.DataFrame, request: Request, names: Names, description: ProfileDescription, digits: int | None = None
) -> ResultTable:
    """The results of `predict` or `contrast`, as a table."""
    rounding: dict[str, Any] = {"ratio": request.ratio, "digits": digits, "same_decimals": True}
    columns = {_estimate_heading(request.level, frame): _intervals(frame, DIFFERENCE, **rounding)}
    if request.band:
        bands = _intervals(frame, ["estimate", "band_lower", "band_upper"], **rounding)
        columns["Simultaneous band"] = [band.partition("(")[2].rstrip(")") for band in bands]
    time_column = "ahead" if "ahead" in frame else "time"
    keys = zip(map(names.cause, frame["cause"]), map("{:,.10g}".format, frame[time_column]), strict=True)
    cells = _laid_out(keys, _by_profile(frame, description), 1, columns)
    stub = ["cause", *["profile"] * any(len(key) > 2 for key, *_ in cells), time_column]
    notes = [*description.sentences, *_without_limits(frame)]
    corner = (ahead_name if time_column == "ahead" else time_name)(names)
    return ResultTable.of(_curve_title(names, request, frame, description), stub, cells, notes, corner)


def quantiles_table(
    frame: pd.DataFrame, request: Request, names: Names, description: ProfileDescription
) -> ResultTable:
    """The results of `quantile`, as a table."""
    texts = [text.replace(numbers.NO_ESTIMATE, "not reached") for text in _intervals(frame, DIFFERENCE)]
    keys = zip(map(names.cause, frame["cause"]), map("{:g}".format, frame["probability"]), strict=True)
    cells = _laid_out(keys, _by_profile(frame, description), 1, {_estimate_heading(request.level, frame): texts})
    title = f"{_curve_title(names, request, frame, description)}: when it reaches each value, in {time_name(names)}"
    return ResultTable.of(
        title, ("cause", "profile", "value"), cells, [*description.sentences, *_without_limits(frame)]
    )


def lives_table(
    frame: pd.DataFrame, level: float, names: Names, description: ProfileDescription, digits: int | None = None
) -> ResultTable:
    """The results of `lives.with_b10`, as a table."""
    quantities = frame["quantity"].mask((frame["family"] == "lognormal") & (frame["quantity"] == "shape"), "sigma")
    families = frame["family"].replace({"weibull": "Weibull", "gompertz": "Gompertz"})
    causes = [
        names("System") if cause == ALL_CAUSES else f"{names.cause(cause)} ({family})"
        for cause, family in zip(frame["cause"], families, strict=True)
    ]
    fixed = (frame["family"] == "exponential") & (frame["quantity"] == "shape")
    texts = [
        "1 (fixed)" if is_fixed else text
        for is_fixed, text in zip(fixed, _intervals(frame, DIFFERENCE, digits=digits), strict=True)
    ]
    columns = {_estimate_heading(level, frame): texts}
    cells = _laid_out(zip(causes, map(names, quantities), strict=True), _by_profile(frame, description), 1, columns)
    notes = [
        "Each cause's life is as if it acted alone. B10 is the time by which 10% have failed.",
        *description.sentences,
    ]
    stub = ["cause", *["profile"] * any(len(key) > 2 for key, *_ in cells), "quantity"]
    return ResultTable.of(f"Lives ({time_name(names)}), with {numbers.percent(level)} intervals", stub, cells, notes)


def parameters_table(frame: pd.DataFrame, level: float, note: str, names: Names, digits: int | None) -> ResultTable:
    """The lines of `summary` that are not effects of covariates, as a table."""
    texts = _intervals(frame, DIFFERENCE, digits=digits)
    keys = list(frame.index)
    cells = [
        ((names.cause(cause), names(term)), ("", _estimate_heading(level, frame)), text)
        for (cause, term), text in zip(keys, texts, strict=True)
    ]
    return ResultTable.of("Parameters of the hazards", ("cause", "parameter"), cells, [note])


def _test_cells(key: Sequence[str], spanner: str, test: Any) -> list[tuple[Sequence[str], Column, str]]:
    """The cells of one test: its statistic, its degrees of freedom if it has any, and its p-value."""
    statistic = "" if np.isnan(test.statistic) else f"{test.statistic:.2f}"
    texts = {"Statistic": statistic} | ({"df": f"{test.df:g}"} if hasattr(test, "df") else {})
    return [(key, (spanner, heading), text) for heading, text in (texts | {"p": numbers.p_value(test.p)}).items()]


def group_tests_table(
    tests: dict[str, pd.DataFrame], columns: Sequence[Any], names: Names, stratified: bool
) -> ResultTable:
    """The results of `test_groups` for the groups of some `columns`, as a table.

    `tests` has them by the test's name.
    """
    cells = [
        cell
        for name, frame in tests.items()
        for test in frame.itertuples()
        for cell in _test_cells([names.cause(test.Index)], _GROUP_TESTS[name], test)
    ]
    meanings = {"gray": "Gray's test compares the incidences.", "log_rank": "The log-rank test compares the hazards."}
    notes = [
        meanings.get(name) or f"Time lost is the incidence integrated up to {frame['until'].iloc[0]:g}."
        for name, frame in tests.items()
    ]
    if stratified:
        notes.append(
            "They are made within the strata, and not adjusted for other covariates. Time lost ends sooner in a "
            "stratum where a group's follow-up does."
        )
    elif names.data.terms:
        notes.append("They are not adjusted for other covariates or for strata.")
    return ResultTable.of(
        f"Tests that the groups of {', '.join(map(names, columns))} are alike", ["cause"], cells, notes
    )


def terms_table(frame: pd.DataFrame, kind: str, names: Names) -> ResultTable:
    """The results of `test`, as a table with a line for each term."""
    lines = zip(frame.index, frame.itertuples(), strict=True)
    cells = [cell for term, test in lines for cell in _test_cells((names(term),), "", test)]
    title = f"{'Wald' if kind == 'wald' else 'Likelihood ratio'} tests that a term has no effect on any cause"
    return ResultTable.of(title, ("term",), cells, [])


def with_profile_note(table: ResultTable, *, with_tests: bool = False) -> ResultTable:
    """The same table, with a note that its limits are by profile likelihood."""
    note = "Limits are by profile likelihood" + (", and p-values by Wald's test." if with_tests else ".")
    return replace(table, notes=(*table.notes, note))


def trend_table(frame: pd.DataFrame, names: Names) -> ResultTable:
    """The results of `test_time_trend`, as a table."""
    cells = []
    for (cause, term), test in zip(frame.index, frame.itertuples(), strict=True):
        name = "All terms" if term == ALL_CAUSES else names.whole_term(term)
        cells += _test_cells((names.cause(cause), name), "", test)
    note = "A small p says that an effect changes over time, and the estimate is then an average. Try periods."
    notes = [note] if names.data.sampling is None else [note, HIDDEN_BY_IMPUTATIONS]
    return ResultTable.of("Tests that effects are constant over time", ("cause", "term"), cells, notes)


def _working_key(names: Names, index: Any, *, outcomes: bool) -> tuple[str, ...]:
    """The key of a line about a working model: any group, what the model is for, and the term.

    With `outcomes`, the model for the cause has a heading for each pair of causes that it compares.
    """
    *group, model, outcome, term = index
    if model == "cause_model" and outcomes:
        pairs = ((a, b) for a in names.data.causes for b in names.data.causes if outcome == f"{a} vs {b}")
        outcome = "cause: " + " vs ".join(map(names.cause, next(pairs)))
    elif outcome.startswith("finer than "):
        members = " or ".join(map(names.cause, outcome.removeprefix("finer than ").split("|")))
        outcome = f"cause reported more finely than {members}"
    (name,) = ["All"] if term == ALL_CAUSES else names.wholes([term])
    return (*part_names(names, group), outcome[:1].upper() + outcome[1:], name)


def working_models_table(frame: pd.DataFrame, level: float, names: Names) -> ResultTable:
    """The results of `working_models`, as a table of odds ratios.

    Intercepts are left out unless there is nothing else.
    """
    intercepts = frame.index.get_level_values("term").str.match(r"\((intercept\)$|set )")
    frame = frame if intercepts.all() else frame[~intercepts]
    is_basis = np.array([bool(names.basis(term)) for term in frame.index.get_level_values("term")], bool)
    separated = bool(np.isinf(frame["estimate"][~is_basis]).any())
    notes = [
        "An odds ratio of 0 or ∞, where a term separates the outcomes, does no harm." * separated,
        "A spline or polynomial has no single odds ratio." * bool(is_basis.any()),
    ]
    columns = ("", f"Odds ratio ({numbers.percent(level)} CI)"), ("", "p")
    with np.errstate(over="ignore"):
        odds = frame[DIFFERENCE].map(np.exp)
    keys = [_working_key(names, index, outcomes=True) for index in frame.index]
    lines = zip(keys, is_basis, _intervals(odds, DIFFERENCE, ratio=True), map(numbers.p_value, frame["p"]), strict=True)
    cells = [
        (key, column, text)
        for key, basis, *texts in lines
        for column, text in zip(columns, [f"{keys.count(key)} df", ""] if basis else texts, strict=True)
    ]
    return ResultTable.of("The working models, among failures", ("model", "term", "level"), cells, notes)


def working_tests_table(frame: pd.DataFrame, names: Names) -> ResultTable:
    """The results of `test_working_models`, as a table.

    A test along one column of a spline is left out, as the joint test covers it.
    """
    frame = frame[[not names.basis(term) for term in frame.index.get_level_values("along")]]
    lines = zip(frame.index, frame.itertuples(), strict=True)
    cells = [
        cell for index, test in lines for cell in _test_cells(_working_key(names, index, outcomes=False), "", test)
    ]
    note = "Residuals are summed along each variable. A small p says that the model does not fit."
    return ResultTable.of("Checks of the working models", ("model", "along", "level"), cells, [note])


def sensitivity_table(
    findings: Findings,
    frames: Sequence[pd.DataFrame],
    title: str,
    names: Names,
    description: ProfileDescription | None,
    ratio: bool = False,
) -> ResultTable:
    """The results of `sensitivity`, as a table.

    The results are of coefficients if there is no `description` of profiles. Otherwise they are of curves, or of a
    contrast, which may be a `ratio`.
    """
    frames = [frame[frame["term"].isin(names.data.terms)] for frame in frames] if description is None else frames
    frame = pd.concat(frames)
    columns = scale_of(findings)[0] if description is None else DIFFERENCE
    if description is None:
        lines = list(map(names.whole_term, frame["term"]))
        ratio = columns != DIFFERENCE
    else:
        profiles = (
            name
            for of_cause in frames
            for _, at_delta in of_cause.groupby("delta", sort=False)
            for name in _by_profile(at_delta, description)
        )
        times = (f"{time_name(names)} = {time:g}" for time in frame["time"])
        lines = [", ".join(filter(None, parts)) for parts in zip(profiles, times, strict=True)]
    keys = list(zip(map(names.cause, frame["cause"]), lines, strict=True))
    deltas = [f"delta = {delta:g}" if delta else "MAR" for delta in frame["delta"]]
    cells = _laid_out(
        keys, deltas, 2, {"Estimate": _intervals(frame, columns, ratio=ratio, same_decimals=description is not None)}
    )
    for key, point in zip(keys, frame.get("tipping_point", ()), strict=False):
        text = "none here" if np.isnan(point) else numbers.number(point, 2) if point else "no clear effect"
        cells.append((key, ("", "Tipping point"), text))
    tipping = (
        "The tipping point is the delta nearest to 0 at which the interval includes no effect. 'No clear effect' means "
        "that the interval does so under MAR, and 'none here' that it does so at none of these deltas."
    )
    notes = [*(description.sentences if description else ()), tipping * ("tipping_point" in frame)]
    return ResultTable.of(title, ("cause", "term", "delta"), cells, notes)
