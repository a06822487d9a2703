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

# The functions from `score_names_of_fit` and `score_names_from_labels` give the name of the time axis for this key.
TIME = "(time)"

_MEASURES = {"brier": "Brier score", "skill": "Skill", "auc": "AUC", "observed_expected": "Observed / expected"}
_MEANINGS = (
    "A lower Brier score is better. Skill is the share by which it is below that of a model without covariates. The "
    "AUC is the chance that a case has a higher risk than a control. Intervals hold the predictions fixed."
)


def forecast_notes(forecast: Forecast, names: Names, newdata: Any) -> list[str]:
    """Notes that say which units a forecast is for, and which causes it is without, if any."""
    units = "units of the new data" if newdata is not None else "fitted subjects who have not failed"
    return [f"Among the {forecast.size:,} {units}", *removal_notes(names, forecast.outlook.request)]


def forecast_table(
    frame: pd.DataFrame, level: float, names: Names, notes: Sequence[str], digits: int | None = None
) -> ResultTable:
    """The results of `Fit.forecast`, as a table."""
    expected_heading = f"Expected ({numbers.percent(level)} CI)"
    count_heading = f"{numbers.percent(level)} limits for the count"
    lines = frame[["estimate", "lower", "upper"]].to_numpy(float).tolist()
    cells = list[Any]()
    usual = numbers.common_decimals(lines)
    for line, row in zip(lines, frame.to_dict("records"), strict=True):
        key = names.cause(row["cause"]), f"{row['ahead']:,.10g}"
        limits = "" if pd.isna(row["count_upper"]) else f"{row['count_lower']:,.0f} to {row['count_upper']:,.0f}"
        cells += [
            (key, ("", expected_heading), numbers.interval(*line, digits=digits, usual=usual)),
            (key, ("", count_heading), limits),
        ]
    notes = [*(f"{note}." for note in notes), "The count varies by chance too. No unit is repaired or replaced."]
    return ResultTable.of("Failures to come", ("cause", "ahead"), cells, notes, ahead_name(names))


def score_names_of_fit(names: Names) -> Callable[[Any], str]:
    """A function that gives the names of the causes, the headings and the time, for a fit's own scores."""
    return lambda name: time_name(names) if name == TIME else names.cause(name)


def score_names_from_labels(labels: Any) -> Callable[[Any], str]:
    """A function that names causes, headings and the time by `labels` alone, for scores without a fit."""
    given = replacements(labels)
    return lambda name: given.get("time", "time") if name == TIME else given.get(text_of(name), str(name))


def validation_note(newdata: Any, folds: int | None) -> str:
    """A note that says on which subjects a fit was scored."""
    if folds is not None:
        return f"Cross-validated in {folds} folds"
    return "On the fitted rows, and so optimistic" if newdata is None else "On the new data"


def scores_table(
    frame: pd.DataFrame, level: float, name: Callable[[Any], str], note: str = "", digits: int | None = None
) -> ResultTable:
    """The overall results of `score`, as a table. `name` gives what a model, cause or heading is called."""
    frame = frame[frame["measure"].isin(_MEASURES) & (frame["group"].isna() if "group" in frame else True)]
    several_models = frame["model"].nunique() > 1
    cells = []
    for row in frame.to_dict("records"):
        key = name(row["cause"]), f"{row['time']:,.10g}", *[name(row["model"])] * several_models
        text = numbers.interval(row["estimate"], row["lower"], row["upper"], digits=digits, usual=3)
        cells.append((key, ("", name(_MEASURES[row["measure"]])), text))
    title = f"Scores of the predicted incidences, with {numbers.percent(level)} intervals"
    return ResultTable.of(title, ("cause", "time", "model"), cells, [note and f"{note}.", _MEANINGS], name(TIME))
