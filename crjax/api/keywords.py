"""The arguments that several table-level functions share, each described once. `described` puts them in `help()`."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypedDict

from crjax.core.attribution import Attribution
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import Misclassification
from crjax.core.documentation import Default
from crjax.core.documentation.arguments import TABLE_ARGUMENTS
from crjax.estimators.keywords import explain_methods
from crjax.tables import Learner

Cuts = Sequence[float] | None
Columns = str | Sequence[str] | None


class Options(TypedDict, total=False):
    """The keywords that the models share. The command line has a flag for each.

    Args:
        missing_model: the formula of the working model for whether a failure's cause is known. It may name the time
            column, and columns that exist only for failures. The default has time, the covariates and the strata.
            For "dr" it may be a `Learner`, if `cause_model` is one too.
        cause_model: the formula of the working model for which cause a failure has. It may name the same columns as
            `missing_model`, has the same default, and may likewise be a `Learner`.
        masking: a `Masking`, which says how likely each cause is to be reported as each set of causes. It names the
            causes by their labels. The default is symmetric masking.
        misclassification: a `Misclassification`, if the reported causes can be wrong.
        weights: the column of sampling weights.
        counts: the column of frequency counts. A count of 3 is the same as three copies of the row, or of the subject.
        subject: the column that joins one subject's (start, stop] rows. Give it whenever a subject has several rows.
        cluster: the column that joins rows which may be dependent, such as those of one hospital.
        strata: the column, or columns, whose every value has its own baseline hazards.
        until: a time at which every row is censored, before anything else is done.
        imputations: the number of times to impute blank covariates. Each completed table is fitted, and the fits are
            pooled. Without it, a row with a blank covariate is dropped, with a warning.
        auxiliary: further columns for the imputations, which predict the blank values or whether they are blank.
        periods: times at which to cut follow-up, for effects that change over time. The formula may then use a
            category `period`, as in "arm:period + age".
        censoring: the column, or columns, of groups between which censoring and entry may differ, such as the arms of
            a trial that were followed for different times.
        variance: how standard errors are found: "robust" (the sandwich), "model" (model-based), "jackknife" or
            "bootstrap". The default, "auto", which is also called "small_sample", corrects for few failures, few
            clusters and few subjects at risk.
        resamples: the number of the bootstrap's resamples, which is 500 if it is not given.
        seed: for all that is random, which is the bootstrap, the folds of a `Learner`, and imputations.

    Returns:
        A `Fit`. Print it for the estimates, how the table was read, and what the method assumes.

    Raises:
        DataError: the table or an option is invalid.
        FitError: the input is valid, but the model cannot be fitted to it.
    """

    method: Annotated[str | Attribution, Default("auto")]
    missing_model: Columns | Learner
    cause_model: Columns | Learner
    masking: Masking | None
    misclassification: Misclassification | None
    weights: str | None
    counts: str | None
    subject: str | None
    cluster: str | None
    strata: Columns
    until: float | None
    imputations: int | None
    auxiliary: Columns
    variance: Annotated[str, Default("auto")]
    resamples: int | None
    seed: Annotated[int, Default(0)]


def model_arguments(*methods: str) -> tuple[Any, ...]:
    """The sources of the descriptions for a function that takes a table, and these values of `method`."""
    method = explain_methods(_METHOD, *methods, note=_OWN_METHOD)
    return TABLE_ARGUMENTS, method, Options


_METHOD = """
Args:
    method: how the failures whose cause is not known are shared among the causes.
        {methods}
"""
_OWN_METHOD = (
    "It may also be a `crjax.estimators.Attribution` of your own. A keyword that the method cannot use is an error."
)

SCORES = """What `score` and `Fit.score` share.

Returns:
    A DataFrame with a line for each `model`, `cause`, `time` and `measure`, with `estimate`, `se`, `lower` and `upper`.
    The measures are "brier", the mean squared error; "null_brier", that of a model without covariates; "skill", 1
    minus their ratio; "auc"; and "observed_expected". With `groups` there are also lines for each `group`, of
    "expected", "observed" and "observed_expected". The standard errors hold the predicted risks fixed.
"""


class _WhichResults(TypedDict, total=False):
    """The keywords that tables and plots share."""

    newdata: Any
    times: Any
    against: Any
    scale: Annotated[str, Default("difference")]
    causes: Any
    terms: Any
    others: Mapping[str, Any] | None
    given: Any
    ahead: Any
    combine: Mapping[Any, Any] | None
    without: Any
    folds: int | None
    seed: Annotated[int, Default(0)]
    level: Annotated[float, Default(0.95)]
    labels: Mapping[Any, str] | None


class TableOptions(_WhichResults, total=False):
    """The keywords of `Fit.table`. Each kind of table takes some of them."""

    limits: Annotated[str, Default("wald")]
    digits: int | None


class PlotOptions(_WhichResults, total=False):
    """The keywords of `Fit.plot`. Each kind of plot takes some of them."""

    legend: str | bool | None
    panels: Annotated[bool, Default(False)]
    intervals: bool | None
    at_risk: Annotated[Any, Default(True)]
    failures: Annotated[bool, Default(False)]
    band: Annotated[bool, Default(False)]
    band_range: tuple[float, float] | None
    monotone: Annotated[bool | str, Default(True)]
    bandwidth: float | None
    numbers: Annotated[bool, Default(True)]
    term: Any
    values: Any
    reference: float | None
    cause: Any
    deltas: Annotated[Any, Default((-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3))]
    where: Any
    time: Any
    groups: Annotated[int, Default(10)]
    columns: Any
