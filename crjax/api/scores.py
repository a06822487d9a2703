"""Scores of any model's predictions."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crjax.api.models import Columns
from crjax.core.attribution import Attribution, Shares
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import Misclassification
from crjax.core.errors import DataError
from crjax.results.scores.measures import Scoring, check_options, sharing
from crjax.results.scores.subjects import Subjects
from crjax.tables import Learner, Outcome, Prepared, prepare
from crjax.tables.risks import Risks, read_risks

_SURE = 1e-4  # a risk that is nearer to 0 or 1 enters the working models as if it were only this near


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
    """How well any model's predicted incidences fit what happened, when some causes are unknown or masked.

    Args:
        table, outcome: the subjects, as for a fit. They should not be those that the model was fitted to.
        risks: a table in the form of `Fit.predict`, whose `row` has the labels of this table's index; or an array of
            rows × times × causes; or a dict of either, by the models' names.
        times: those that the risks are for, counted from each subject's entry. By default, all that they have.

    Keyword Args:
        causes: those to score. By default, all that the risks have.
        groups: a number of groups of predicted risk, such as 10, for `plot_calibration`.
        level: of the limits.
        missing_model, cause_model: as for a fit. They default to time, any entry, and the log odds of all the risks.
        censoring: the column, or columns, of groups between which censoring may differ.
        method, masking, misclassification, weights, counts, subject, cluster, variance, resamples, seed: as for `cox`.

    Returns:
        A line for each `model`, `cause`, `time` and `measure`, with `estimate`, `se`, `lower` and `upper`. The measures
        are "brier", the mean squared error; "null_brier", that of a model without covariates; "skill", one less their
        ratio; "auc"; and "observed_expected". The model "b - a" is a difference. With `groups` there are also lines for
        each `group`, of "expected", "observed" and "observed_expected". Errors hold the risks fixed.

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
    found = read_risks(data, risks, times, causes, subjects.rows())
    subjects.horizons(found.times)
    if data.subject is not None or not data.kept.all():
        found = found._replace(by_model={name: values[subjects.first] for name, values in found.by_model.items()})
    errors = {"variance": variance, "resamples": resamples, "seed": seed}
    analysis = sharing(_with_risks_as_terms(subjects, found), method=method, masking=masking, errors=errors)
    return Scoring(analysis, subjects, found, level).frame(groups)


def _with_risks_as_terms(subjects: Subjects, risks: Risks) -> Prepared:
    """Shares are right for a score only if they are right given the risks, so the default working models have those."""
    data, columns = subjects.data, {}
    for name, values in risks.by_model.items():
        for place, cause in enumerate(risks.causes):
            mean = np.clip(sum(values[:, :, place].T) / len(risks.times), _SURE, 1 - _SURE)
            columns[f"logit({name}: {data.causes[cause]})"] = np.log(mean / (1 - mean))
    if data.entry is not None:
        columns[str(data.outcome.entry)] = subjects.entry
    covariates = np.zeros((len(data.time), len(columns)))
    covariates[subjects.last] = np.column_stack(list(columns.values()))
    return replace(data, covariates=covariates, terms=tuple(columns), levels=(0,) * len(columns))


def plot_calibration(scores: pd.DataFrame, *, ax: Any = None, labels: Any = None, legend: Any = None) -> Any:
    """Observed against predicted risk, in a panel for each cause and time, and return the array of axes.

    Args:
        scores: what `score` or `Fit.score` gives with `groups`; or some of its lines, to draw those alone.
        ax, labels, legend: as for `Fit.plot`.

    Example:
        >>> import crjax, numpy as np
        >>> from matplotlib.figure import Figure
        >>> table = {"t": range(1, 61), "c": [1, 1, 0] * 20}
        >>> found = crjax.score(table, crjax.Outcome("t", "c"), np.linspace(0.9, 0.1, 60), [30], groups=3)
        >>> crjax.plot_calibration(found, ax=Figure().subplots())[0].get_xlabel()
        'Predicted risk'
    """
    from crjax.display.plots import predictions, style  # matplotlib is slow to import

    return predictions.of_scores(scores, style.Canvas(ax), labels, legend)
