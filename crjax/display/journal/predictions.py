"""Forecasts and scores as tables to print."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from crjax.display.journal import numbers
from crjax.display.journal.table import ResultTable
from crjax.display.names import Names, replacements
from crjax.display.profiles import ahead_name, removal_notes, time_name
from crjax.files.cells import text_of
from crjax.results.forecasts.forecast import Forecast

TIME = "(time)"  # what a naming function is asked, for the name of the time axis

_MEASURES = {"brier": "Brier score", "skill": "Skill", "auc": "AUC", "observed_expected": "Observed / expected"}
_MEANINGS = (
    "A lower Brier score is better. Skill is the share by which it is below that of a model without covariates. The "
    "AUC is the chance that a case has a higher risk than a control. Intervals hold the predictions fixed."
)


def whose(forecast: Forecast, names: Names, newdata: Any) -> list[str]:
    """Whom a forecast is for, and any causes that it is without."""
    units = "units of the new data" if newdata is not None else "fitted subjects who have not failed"
    return [f"Among the {forecast.size:,} {units}", *removal_notes(names, forecast.outlook.request)]


def forecast_table(
    frame: pd.DataFrame, level: float, names: Names, notes: Sequence[str], digits: int | None = None
) -> ResultTable:
    """The lines of `forecast`."""
    expected, count = f"Expected ({numbers.percent(level)} CI)", f"{numbers.percent(level)} limits for the count"
    lines, cells = frame[["estimate", "lower", "upper"]].to_numpy(float).tolist(), list[Any]()
    usual = numbers.common_decimals(lines)
    for line, own in zip(lines, frame.to_dict("records"), strict=True):
        key = names.cause(own["cause"]), f"{own['ahead']:,.10g}"
        limits = "" if pd.isna(own["count_upper"]) else f"{own['count_lower']:,.0f} to {own['count_upper']:,.0f}"
        cells += [
            (key, ("", expected), numbers.interval(*line, digits=digits, usual=usual)),
            (key, ("", count), limits),
        ]
    notes = [*(f"{note}." for note in notes), "The count varies by chance too. No unit is repaired or replaced."]
    return ResultTable.of("Failures to come", ("cause", "ahead"), cells, notes, ahead_name(names))


def naming(names: Names) -> Callable[[Any], str]:
    """What a fit's scores call their causes and headings, and the time."""
    return lambda name: time_name(names) if name == TIME else names.cause(name)


def relabelling(labels: Any) -> Callable[[Any], str]:
    """The same for the scores of any model, which have no table behind them."""
    given = replacements(labels)
    return lambda name: given.get("time", "time") if name == TIME else given.get(text_of(name), str(name))


def validation_note(newdata: Any, folds: int | None) -> str:
    """On which subjects a fit was scored."""
    if folds is not None:
        return f"Cross-validated in {folds} folds"
    return "On the fitted rows, and so optimistic" if newdata is None else "On the new data"


def scores_table(
    frame: pd.DataFrame, level: float, name: Callable[[Any], str], note: str = "", digits: int | None = None
) -> ResultTable:
    """The overall lines of `score`. `name` gives what a model, cause or heading is called."""
    frame = frame[frame["measure"].isin(_MEASURES) & (frame["group"].isna() if "group" in frame else True)]
    several, cells = frame["model"].nunique() > 1, []
    for own in frame.to_dict("records"):
        key = name(own["cause"]), f"{own['time']:,.10g}", *[name(own["model"])] * several
        text = numbers.interval(own["estimate"], own["lower"], own["upper"], digits=digits, usual=3)
        cells.append((key, ("", name(_MEASURES[own["measure"]])), text))
    title = f"Scores of the predicted incidences, with {numbers.percent(level)} intervals"
    return ResultTable.of(title, ("cause", "time", "model"), cells, [note and f"{note}.", _MEANINGS], name(TIME))
