"""The arguments that several table-level functions share, each described once. `described` puts them in `help()`."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypedDict

from crjax.core.attribution import Attribution
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import Misclassification
from crjax.core.documentation import Default
from crjax.tables import Learner

Cuts = Sequence[float] | None
Columns = str | Sequence[str] | None


class Options(TypedDict, total=False):
    """The keywords that the models share. The command line has a flag for each.

    Args:
        table: a pandas, polars or pyarrow table, or a dict of columns. It is never changed.
        outcome: an `Outcome`, which says which columns hold the time and the cause, and what the labels mean.
        formula: the covariates, as the right-hand side of a formula, such as "age + arm * stage", or as a list of
            column names.
        method: how failures whose cause is not known are shared among the causes: "dr" (doubly robust), "impute" (by
            a model for the cause), "ipw" (inverse probability weights), "masked" (by masking probabilities), "wmc"
            (known failures scaled up) or "cc" (complete cases); or a `crjax.estimators.Attribution` of your own. The
            default, "auto", is "masked" if there are masked sets or a `masking` and no second stage, and otherwise
            "dr". An option that the method cannot use is an error.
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


RESULT_ARGUMENTS = """The arguments that the methods of a `Fit` share.

Args:
    kind: the curve: "incidence" (the cumulative incidence of each cause), "survival", "cumulative_hazard",
        "net_survival" (that of each cause if it acted alone) or "hazard"; or the integral of incidence,
        "time_lost", or of survival, "restricted_mean".
    newdata: whom the result is for: a dict or table of covariate profiles, a `CovariatePath`, or a `Marginal` or a
        list of them. The default is the mean of each term, in each stratum. For a fit with `by`, it is some of the
        groups' labels, and by default all of them.
    times: the times at which the curves are wanted. The default is the failure times, thinned to 1,000 for a model
        with covariates.
    against: a reference profile or group. The result is then the contrast of `newdata` with it.
    scale: "difference" or "ratio", for a contrast. A ratio has limits on the log scale, and is NaN unless both curves
        are above 0.
    level: the confidence level of the limits.
    limits: "wald", or "profile" for profile likelihood limits, which suit few failures far better. Those need a fit by
        a true likelihood. Standard errors and p-values stay Wald's.
    band: whether to add a simultaneous band, which holds for a cause at all times in `band_range` at once.
    band_range: the first and last time of the band. The default is from the 10th to the 90th percentile of the
        failure times.
    monotone: True for the running maximum of the raw curve, "isotonic" to pool adjacent violators, or False for the
        raw curve, which can dip.
    bandwidth: for "hazard", the half-width of the smoothing window. The default is a rule of thumb.
    seed: for the random draws of a band, or the choice of folds.
    intervals: whether to find standard errors and limits. For many profiles, False is far quicker.
    progress: whether work on several profiles shows a progress bar, once it has taken a few seconds.
    given: a time that the subjects are known to have survived, or the name of a column of `newdata` that has each
        profile's own. Curves and their integrals then start at that time.
    ahead: times counted from `given`, in place of `times`. The result then has both `time` and `ahead`.
    combine: causes to take together, in place of their members, as in {"any subtype": ["a", "b"]}. Their incidences
        and hazards add up, and their net survivals multiply.
    without: causes to remove, as if their hazards were 0 and the others' stayed as they are. That supposes that the
        causes act independently, which no data can confirm. Their lines are left out.
    causes: the causes to include, by their labels. The default is all of them.
    terms: the terms or columns to include. The default is all of them.
    others: other fits to set beside this one, as a dict by their names.
    folds: the number of parts for cross-validation. Each part has whole subjects or clusters.
    groups: a number of groups of predicted risk, such as 10, in which to compare observed and predicted risks.
    labels: a dict from any column, category, cause or heading to what it is to be called.
    ax: the matplotlib axes to draw on, or an array with one for each panel. The default is a new figure.
    legend: the legend's place: "right", "below", "above", or one of matplotlib's places inside the axes, such as
        "upper left"; or False for none.
"""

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
