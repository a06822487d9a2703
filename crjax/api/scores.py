"""Scores of any model's predictions."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crjax.api.keywords import SCORES, Columns, model_arguments
from crjax.core.attribution import Attribution, Shares
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import Misclassification
from crjax.core.documentation import described
from crjax.core.documentation.arguments import RESULT_ARGUMENTS
from crjax.core.errors import DataError
from crjax.estimators.keywords import GENERAL_METHODS
from crjax.results.scores.measures import Scoring, check_options, sharing
from crjax.results.scores.subjects import Subjects
from crjax.tables import Learner, Outcome, Prepared, prepare
from crjax.tables.risks import Risks, read_risks

# Risks enter the working models as log odds, so they are first kept at least this far from 0 and 1.
_LEAST_RISK = 1e-4


@described(SCORES, *model_arguments("auto", *GENERAL_METHODS), RESULT_ARGUMENTS)
def score(
    table: Any,
    outcome: Outcome,
    risks: Any,
    times: Any = None,
    *,
    causes: Any = None,
    groups: int | None = None,
    level: float = 0.95,
    method: str | Attribution = "auto",
    missing_model: Columns | Learner = None,
    cause_model: Columns | Learner = None,
    masking: Masking | None = None,
    misclassification: Misclassification | None = None,
    censoring: Columns = None,
    weights: str | None = None,
    counts: str | None = None,
    subject: str | None = None,
    cluster: str | None = None,
    variance: str = "auto",
    resamples: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Score any model's predicted incidences against what happened, when some causes are unknown or masked.

    The subjects should not be those that the model was fitted to. With several models there are also lines for their
    differences, under names such as "b - a".

    Args:
        risks: the predicted incidences: a table in the form of `Fit.predict`, whose `row` has the labels of this
            table's index; or an array of rows × times × causes; or a dict of either, by the models' names.
        times: the times that the risks are for, counted from each subject's entry. The default is all that they have.
        causes: the causes to score. The default is all that the risks have.
        missing_model, cause_model: the formulas, or the `Learner`, of the working models for whether a failure's cause
            is known and for which cause it has. Both default to time, any entry, and the log odds of all the risks.

    Example:
        >>> import crjax, numpy as np
        >>> table = {"t": range(1, 61), "c": [1, 1, 0] * 20}
        >>> found = crjax.score(table, crjax.Outcome("t", "c"), np.linspace(0.9, 0.1, 60), [30])
        >>> found.set_index("measure").estimate.round(2).to_dict()
        {'brier': 0.1, 'null_brier': 0.23, 'skill': 0.56, 'auc': 1.0, 'observed_expected': 0.73}
    """
    check_options(groups, level)
    if isinstance(method, Shares):
        raise DataError(
            "Shares are a method at the array level alone. Name their method here, or use estimators.brier."
        )
    reading: dict[str, Any] = {"missing_model": missing_model, "cause_model": cause_model, "censoring": censoring}
    reading |= {"weights": weights, "counts": counts, "subject": subject, "cluster": cluster}
    data = prepare(table, outcome, None, **reading, misclassification=misclassification, complete_cases=method == "cc")
    subjects = Subjects.of(data)
    predicted = read_risks(data, risks, times, causes, subjects.rows())
    subjects.horizons(predicted.times)
    if data.subject is not None or not data.kept.all():
        predicted = predicted._replace(
            by_model={name: values[subjects.first] for name, values in predicted.by_model.items()}
        )
    variance_options = {"variance": variance, "resamples": resamples, "seed": seed}
    analysis = sharing(
        _with_risks_as_terms(subjects, predicted), method=method, masking=masking, variance_options=variance_options
    )
    return Scoring(analysis, subjects, predicted, level).frame(groups)


def _with_risks_as_terms(subjects: Subjects, risks: Risks) -> Prepared:
    """The data with the log odds of the risks as its covariates, which puts them in the default working models.

    A score is unbiased only if the failures' shares of the causes are right given the predicted risks.
    """
    data = subjects.data
    columns = {}
    for name, values in risks.by_model.items():
        for place, cause in enumerate(risks.causes):
            mean = np.clip(sum(values[:, :, place].T) / len(risks.times), _LEAST_RISK, 1 - _LEAST_RISK)
            columns[f"logit({name}: {data.causes[cause]})"] = np.log(mean / (1 - mean))
    if data.entry is not None:
        columns[str(data.outcome.entry)] = subjects.entry
    covariates = np.zeros((len(data.time), len(columns)))
    covariates[subjects.last] = np.column_stack(list(columns.values()))
    return replace(data, covariates=covariates, terms=tuple(columns), levels=(0,) * len(columns))


@described(RESULT_ARGUMENTS)
def plot_calibration(scores: pd.DataFrame, *, ax: Any = None, labels: Any = None, legend: Any = None) -> Any:
    """Draw observed against predicted risk, in a panel for each cause and time.

    Args:
        scores: what `score` or `Fit.score` gives with `groups`; or some of its lines, to draw those alone.

    Returns:
        The array of axes.

    Example:
        >>> import crjax, numpy as np
        >>> from matplotlib.figure import Figure
        >>> table = {"t": range(1, 61), "c": [1, 1, 0] * 20}
        >>> found = crjax.score(table, crjax.Outcome("t", "c"), np.linspace(0.9, 0.1, 60), [30], groups=3)
        >>> crjax.plot_calibration(found, ax=Figure().subplots())[0].get_xlabel()
        'Predicted risk'
    """
    from crjax.display.plots import predictions, style  # matplotlib is slow to import

    return predictions.calibration_of_scores(scores, style.Canvas(ax), labels, legend)
