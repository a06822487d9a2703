"""A fit's own risks, scored on the fitted subjects, on each fold of them in turn, or on new ones."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.attribution.working_designs import dummies
from crjax.core.curves.fleets import NEW
from crjax.core.errors import DataError, warn
from crjax.core.model import is_small
from crjax.core.sample import restrict
from crjax.estimators.methods import checked_masking
from crjax.results.analysis import Analysis
from crjax.results.forecasts.units import fitted_units, new_units, outlook
from crjax.results.pooling import rubin
from crjax.results.scores.measures import Scoring, check_options, sharing
from crjax.results.scores.subjects import Subjects
from crjax.runtime.fleets import Units
from crjax.runtime.settings import own_settings
from crjax.tables import Prepared, prepare
from crjax.tables.clock import merge_ties
from crjax.tables.folds import assign_folds
from crjax.tables.risks import Risks
from crjax.tables.table import Table, as_frame

# The columns that new data may lack.
_OF_UNITS = ("weights", "counts", "subject", "cluster")
_OF_OUTCOME = ("entry", "resolved", "verified", "after")

_OPTIMISTIC = (
    "These scores are optimistic, as they are of the very rows that the model was fitted to. Give folds=, to "
    "cross-validate them, or other subjects as newdata."
)


def score(
    analysis: Analysis,
    times: Any,
    newdata: Any = None,
    *,
    folds: int | None = None,
    seed: int = 0,
    causes: Any = None,
    groups: int | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The scores of a fit's own incidences, on the fitted subjects, by `folds` or on `newdata`, for `Fit.score`."""
    check_options(groups, level)
    if folds is not None and newdata is not None:
        raise DataError(
            "folds cross-validates the fitted table, and newdata is scored as it is. Give one or the other."
        )
    if analysis.data.n_imputations and newdata is None:
        raise DataError(
            "Imputed covariates were drawn in the light of each subject's outcome, so scores of the fitted rows would "
            "flatter the model, even with folds. Give other subjects, who have no blanks, as newdata."
        )
    fitted = analysis.data
    times = fitted.read_times(times, "times")
    chosen = fitted.cause_indices(causes)
    data, new_rows = (fitted, None) if newdata is None else _read(analysis, newdata)
    subjects = Subjects.of(data)
    subjects.horizons(times)
    risks = Risks(
        times, chosen, {analysis.kind.name: _own_risks(analysis, subjects, new_rows, times, chosen, folds, seed)}
    )
    if folds is None and (newdata is None or _is_fitted_table(fitted, data)):
        warn(_OPTIMISTIC)
    if newdata is not None or not _has_the_shares(analysis):
        options = _method(analysis, data) | {
            "variance_options": {"seed": analysis.variance.seed} | analysis.variance_options
        }
        analysis = sharing(_for_working_models(analysis, data), cautions=newdata is not None, by=analysis.by, **options)
    return Scoring(analysis, subjects, risks, level).frame(groups)


def _own_risks(
    analysis: Analysis,
    subjects: Subjects,
    new: Units | None,
    times: np.ndarray,
    causes: list[int],
    folds: Any,
    seed: int,
) -> np.ndarray:
    """The fit's risks, (subjects, times, causes), counted from each subject's entry.

    If the subjects come from new data, then `new` has a unit for each row of those data.
    """
    given = np.where(subjects.entry > 0, subjects.entry, NEW)
    units = (
        fitted_units(subjects.data, subjects.first, given)
        if new is None
        else new.take(subjects.first)._replace(given=given)
    )
    risks = (
        _risks(analysis, units, times) if folds is None else _held_out(analysis, subjects, units, times, folds, seed)
    )
    risks = np.ascontiguousarray(risks[:, :, causes].T)
    if (lacking := np.isnan(risks).any(axis=(0, 1))).any():
        raise DataError(
            f"The fit{'' if folds is None else ', without their fold,'} has no risks at these times for "
            f"{subjects.data.describe_rows(subjects.rows(lacking))}, and leaving them out would bias the scores. That "
            "happens past the end of a stratum's follow-up, or where there are too few data for an effect. Choose "
            "earlier times, merge rare categories, or fit crjax.parametric, which can extrapolate."
        )
    for column in risks.reshape(-1, len(given)):  # risks that differ only by rounding are ties for the AUC
        merge_ties(column)
    return risks.T


def _has_the_shares(analysis: Analysis) -> bool:
    """Whether a large fit can serve for its own scores as it stands, which saves fitting its working models again."""
    solved = analysis.solved
    policy = analysis.variance
    by_cause = solved.model.offers.only_shares and len(solved.model.shape(solved.sample)) == 2
    plain = policy.of_curves == "robust" and not policy.by_strata and solved.unsettled is None and analysis.rows is None
    return by_cause and plain and not is_small(solved.sample)


def _method(analysis: Analysis, data: Prepared) -> dict[str, Any]:
    """The keywords of the fit's own method or, if that rests on the fitted hazards, of one that assumes no more."""
    only_unknown = np.isin(data.set_sizes, (0, 1, len(data.causes))).all()
    if analysis.method == "likelihood" and only_unknown and checked_masking(analysis.masking).kind == "symmetric":
        return {"method": "dr", "masking": None}
    named = "wmc" if analysis.method == "t_optimal" else analysis.method_of_shares
    return {"method": named if analysis.own_method is None else analysis.own_method, "masking": analysis.masking}


def _risks(analysis: Analysis, units: Units, times: np.ndarray) -> np.ndarray:
    """The units' incidences, (units, times, causes), pooled over any imputations."""
    with own_settings():
        by_table = analysis.over_tables(lambda table: {"estimate": outlook(table, units, times).risks()})
    return rubin.pooled_columns(by_table, 0.95, None, scale="log-log", top=1)["estimate"]


def _read(analysis: Analysis, newdata: Any) -> tuple[Prepared, Units]:
    """Another table with the fit's outcome and terms, and each of its rows as a unit."""
    fitted = analysis.data
    frame = as_frame(newdata)
    table = Table(frame)
    names = fitted.options | {field: getattr(fitted.outcome, field) for field in _OF_OUTCOME}
    absent = {
        field: names[field]
        for field in (*_OF_UNITS, *_OF_OUTCOME)
        if names[field] is not None and not table.has(names[field])
    }
    if absent:
        listed = ", ".join(f"{option}={name!r}" for option, name in absent.items())
        warn(f"The new data are scored without the fit's {listed}, as they have no such column.")
    lacking: dict[str, Any] = dict.fromkeys(absent.keys() & _OF_OUTCOME)
    outcome = replace(fitted.outcome, causes=fitted.causes, **lacking)
    options = {option: value for option, value in fitted.options.items() if option not in absent}
    data = prepare(frame, outcome, None, **options, complete_cases=analysis.method == "cc", new=True)
    units = new_units(fitted, Table(frame, data._rows.positions, "the new data"), np.zeros(len(data.time)))
    return replace(data, covariates=units.covariates.mean(axis=1), terms=fitted.terms, levels=fitted.levels), units


def _is_fitted_table(fitted: Prepared, data: Prepared) -> bool:
    """Whether some new data seem to be the fitted table again, going by their times."""
    return np.array_equal(np.sort(fitted.time), np.sort(data.time))


def _for_working_models(analysis: Analysis, data: Prepared) -> Prepared:
    """The same rows, with any category that is a code as its indicators, and with matched sets as clusters."""
    if analysis.variance.by_strata and data.cluster is None:
        data = replace(data, cluster=data.strata)
    if max(data.levels, default=0) <= 2:
        return data
    columns, codes = dummies(data.levels)
    covariates = np.where(codes > 0, data.covariates[:, columns] == codes, data.covariates[:, columns])
    return replace(data, covariates=covariates, terms=tuple(data.terms[j] for j in columns), levels=(0,) * len(codes))


def _held_out(analysis: Analysis, subjects: Subjects, units: Units, times: np.ndarray, folds: Any, seed: int) -> Any:
    """Each subject's risks, from a fit in which its fold has no weight."""
    fold = assign_folds(analysis.data, folds, seed)
    solved = analysis.solved
    by_piece = fold if analysis.rows is None else fold[analysis.rows]
    in_sample = by_piece.take(np.asarray(solved.sample.order), mode="clip")
    risks = np.empty((len(subjects.first), len(times), solved.sample.n_causes))
    for number in range(folds):
        with own_settings():
            without_fold = replace(solved, sample=solved.on_sample(restrict, in_sample != number)).with_model(
                solved.model
            )
        in_fold = fold[subjects.first] == number
        risks[in_fold] = _risks(replace(analysis, solved=without_fold), units.take(in_fold), times)
    return risks
