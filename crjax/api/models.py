"""One function for each model, from a table to a `Fit`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict, Unpack

from crjax.api.censoring import subdistribution_options
from crjax.api.fit import Fit
from crjax.core.attribution import Attribution, Shares
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import Misclassification
from crjax.core.errors import DataError
from crjax.estimators.additive import KIND as ADDITIVE
from crjax.estimators.cox import KIND as COX
from crjax.estimators.cox_shared_baseline import KIND as COX_SHARED_BASELINE
from crjax.estimators.cox_shared_effect import KIND as COX_SHARED_EFFECT
from crjax.estimators.fine_gray import KIND as FINE_GRAY
from crjax.estimators.kernel.labels import kernel_kind
from crjax.estimators.kinds import ModelKind
from crjax.estimators.nonparametric import KIND as NONPARAMETRIC
from crjax.estimators.parametric.labels import parametric_kind
from crjax.files.cells import as_list
from crjax.results.analysis import Analysis
from crjax.results.imputation.fitting import check_model, pooled_findings
from crjax.results.imputation.sampler import check_request
from crjax.tables import Learner, Outcome, prepare
from crjax.tables.blanks.reading import read_blanks

# The one list of models. `crjax` exports them, and the command line takes its choices and flags from their signatures.
__all__ = [
    "additive",
    "cox",
    "cox_shared_baseline",
    "cox_shared_effect",
    "fine_gray",
    "kernel",
    "nonparametric",
    "parametric",
]

Cuts = Sequence[float] | None
Columns = str | Sequence[str] | None


class Options(TypedDict, total=False):
    """The keywords that the table-level functions share; `additive` describes them."""

    method: str | Attribution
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
    variance: str
    resamples: int | None
    seed: int


def _fit(
    kind: ModelKind,
    table: Any,
    outcome: Outcome,
    formula: Columns,
    options: Options,
    by: Columns = None,
    *,
    periods: Cuts = None,
    censoring: Columns = None,
    **model_options: Any,
) -> Fit:
    reading: dict[str, Any] = dict(options)
    if unknown := reading.keys() - Options.__annotations__.keys():
        raise TypeError(f"{kind.name}() got an unexpected keyword argument {unknown.pop()!r}")
    method, masking = reading.pop("method", "auto"), reading.pop("masking", None)
    if isinstance(method, Shares):
        raise DataError("Shares are a method at the array level alone. Name their method here, or use crjax.encode.")
    errors: dict[str, Any] = {name: reading.pop(name) for name in ("variance", "resamples", "seed") if name in reading}
    imputations, auxiliary = reading.pop("imputations", None), reading.pop("auxiliary", None)
    reading |= {"by": by, "periods": periods, "censoring": censoring}

    def analyse(table: Any) -> Analysis:
        data = prepare(table, outcome, formula, categories=kind.categories, complete_cases=method == "cc", **reading)
        return Analysis.solve(
            kind,
            data,
            method=method,
            masking=masking,
            by=tuple(as_list(by)),
            errors=errors,
            model_options=kind.array_options(data, model_options),
        )

    if imputations is not None:
        check_model(kind)
        check_request(imputations, seed := errors.get("seed", 0))
        table, incomplete = read_blanks(table, outcome, formula, auxiliary, reading)
        if incomplete is not None:
            return Fit(pooled_findings(analyse, incomplete, imputations, masking, seed))
    elif as_list(auxiliary):
        raise DataError("auxiliary names columns that help to impute blanks. Give imputations=20 too, or leave it out.")
    return Fit(analyse(table))


def additive(
    table: Any, outcome: Outcome, formula: Columns, *, periods: Cuts = None, **options: Unpack[Options]
) -> Fit:
    """Additive hazards: each covariate adds a constant to each cause's hazard.

    Args:
        table: a pandas, polars or pyarrow table, or a dict of columns. It is never changed.
        outcome: which columns hold the time and the cause, and what the labels mean.
        formula: a formulaic right-hand side, such as "age + arm * stage", or a list of column names.

    Keyword Args:
        method: "cc", "wmc", "t_optimal", "ipw", "dr", "impute" or "masked". The default, "auto", is "masked" if there
            are masked sets or a `masking` and no second stage, and otherwise "dr". Or a `crjax.estimators.Attribution`
            of your own. An option that the method cannot use is an error.
        missing_model, cause_model: formulas for whether a failure's cause is known (π), and for its cause (h). They
            may name the time column, and columns that exist only for failures. Both default to time, the covariates
            and the strata. For "dr", both may be a `Learner` instead.
        masking: a `Masking`, with causes named by their labels; symmetric by default.
        misclassification: a `Misclassification`, if the reported causes can be wrong.
        weights, counts: the columns of sampling weights, and of frequency counts.
        subject, cluster: the columns that join one subject's (start, stop] rows, and rows that may be dependent.
        strata: the column, or columns, whose every value has its own baseline hazards.
        until: censor every row at this time, before anything else.
        imputations: impute blank covariates so many times, fit each table, and `pool` the fits. Without it, a row with
            a blank is dropped. With no blanks, it changes nothing. See `imputed_tables`.
        auxiliary: further columns for that, which predict the blank values or whether they are blank.
        periods: times at which to cut follow-up. The formula then has a category `period`, as in "arm:period + age".
        variance: "auto", "robust", "model", "jackknife" or "bootstrap". "auto", which may be called "small_sample"
            as at the array level, corrects for few failures, few clusters and few at risk.
        resamples, seed: for the bootstrap; 500 and 0 by default. The seed serves learners and imputations too.

    Raises:
        DataError: the table or an option is invalid.
        FitError: the input is valid, but the fit cannot be had.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5, 6], "c": [1, 2, -1, 0, 2, 1], "z": [1, 0, 1, 0, 1, 0]}
        >>> fit = crjax.additive(table, crjax.Outcome("t", "c", unknown=-1), "z", method="wmc")
        >>> fit.summary().columns.tolist()
        ['estimate', 'se', 'lower', 'upper', 'z', 'p']
    """
    return _fit(ADDITIVE, table, outcome, formula, options, periods=periods)


def cox(
    table: Any,
    outcome: Outcome,
    formula: Columns,
    *,
    ties: str = "breslow",
    periods: Cuts = None,
    **options: Unpack[Options],
) -> Fit:
    """A Cox model for each cause, with its own baseline and hazard ratios.

    `method` is "cc", "wmc", "ipw", "dr", "impute" or "masked", and `ties` is "breslow" or "efron". The arguments are
    otherwise those of `additive`.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5], "c": [1, 2, 2, 1, 0], "z": [1, 0, 1, 0, 1]}
        >>> crjax.cox(table, crjax.Outcome("t", "c"), "z").summary().columns[-3:].tolist()
        ['ratio', 'ratio_lower', 'ratio_upper']
    """
    return _fit(COX, table, outcome, formula, options, periods=periods, ties=ties)


def fine_gray(
    table: Any,
    outcome: Outcome,
    formula: Columns,
    *,
    censoring: Columns = None,
    periods: Cuts = None,
    **options: Unpack[Options],
) -> Fit:
    """A Fine–Gray model for each cause: effects on its cumulative incidence, as subdistribution hazard ratios.

    Its curves are "incidence" and "time_lost". Its ties are Breslow's, and no covariate may change over a subject's
    rows. The arguments are otherwise those of `cox`.

    Keyword Args:
        censoring: the column, or columns, of groups between which censoring and entry may differ, such as the arms of a
            trial that were followed for different times.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5], "c": [1, 2, 2, 1, 0], "z": [1, 0, 1, 0, 1]}
        >>> crjax.fine_gray(table, crjax.Outcome("t", "c"), "z").summary().index.tolist()
        [('1', 'z'), ('2', 'z')]
    """
    kind = replace(FINE_GRAY, array_options=subdistribution_options)
    return _fit(kind, table, outcome, formula, options, periods=periods, censoring=censoring)


def cox_shared_effect(
    table: Any,
    outcome: Outcome,
    formula: Columns,
    *,
    ties: str = "breslow",
    periods: Cuts = None,
    **options: Unpack[Options],
) -> Fit:
    """Model 1 for masked causes: a baseline for each cause, and hazard ratios that all causes share.

    `method` ("dr", "impute", "masked" or "gls") decides only how the baseline is divided among the causes. The
    arguments are otherwise those of `additive`.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5], "c": [1, 2, 2, 1, 0], "z": [1, 0, 1, 0, 1]}
        >>> crjax.cox_shared_effect(table, crjax.Outcome("t", "c"), "z").summary().index.tolist()
        [('(all)', 'z')]
    """
    return _fit(COX_SHARED_EFFECT, table, outcome, formula, options, periods=periods, ties=ties)


def cox_shared_baseline(
    table: Any, outcome: Outcome, formula: Columns, *, periods: Cuts = None, **options: Unpack[Options]
) -> Fit:
    """Model 2 for masked causes: one baseline, and an intercept and hazard ratios for each cause.

    It is fitted by partial likelihood, so it takes `masking` and `misclassification` but no working models. The
    arguments are otherwise those of `additive`.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5], "c": [1, 2, 2, 1, 0], "z": [1, 0, 1, 0, 1]}
        >>> crjax.cox_shared_baseline(table, crjax.Outcome("t", "c"), "z").summary().index.tolist()
        [('1', 'z'), ('2', '(intercept)'), ('2', 'z')]
    """
    return _fit(COX_SHARED_BASELINE, table, outcome, formula, options, periods=periods)


def nonparametric(table: Any, outcome: Outcome, by: Columns = None, **options: Unpack[Options]) -> Fit:
    """Incidence (Aalen–Johansen), cumulative hazards (Nelson–Aalen) and survival (Kaplan–Meier), with no model.

    `by` names the column, or columns, of groups that each get their own attribution and curves; `strata` gives
    separate curves from one attribution. The methods and keywords are those of `additive`.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4], "c": [1, 2, 0, 1]}
        >>> fit = crjax.nonparametric(table, crjax.Outcome("t", "c"))
        >>> fit.predict("incidence", times=[4]).estimate.round(2).tolist()
        [0.75, 0.25]
    """
    if as_list(by) and as_list(options.get("strata")):
        raise DataError("Give by or strata, not both. by takes a list of columns, for every combination of them.")
    return _fit(NONPARAMETRIC, table, outcome, None, options, by, by_stratum=bool(as_list(by)))


def kernel(
    table: Any,
    outcome: Outcome,
    formula: Columns,
    *,
    degree: int = 0,
    bandwidth: str | float | Mapping[str, float | str] = "cv",
    **options: Unpack[Options],
) -> Fit:
    """Incidence given covariates, with no functional form: each row counts by how near it is to the profile.

    `method` is "dr", "impute", "masked" or "ipw", which smooths π too and needs it not to depend on time. There are
    no `strata`. The arguments are otherwise those of `additive`.

    Keyword Args:
        degree: 0 for local constant, 1 for local linear.
        bandwidth: "cv" to cross-validate; or `{column: h}`, with h "cv", the half-width of a continuous column's
            window in its own units, or the weight, from 0 to 1, of a categorical column's other categories.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4], "c": [1, 2, 0, 1], "z": [0, 1, 2, 3]}
        >>> fit = crjax.kernel(table, crjax.Outcome("t", "c"), "z", bandwidth={"z": 2})
        >>> fit.predict("incidence", {"z": 1}, times=[2]).estimate.round(2).tolist()
        [0.3, 0.4]
    """
    return _fit(kernel_kind(degree), table, outcome, formula, options, degree=degree, bandwidth=bandwidth)


def parametric(
    table: Any,
    outcome: Outcome,
    formula: Columns = None,
    *,
    family: str | Mapping[Any, str] | Callable[[Any, Any, Any], Any] = "weibull",
    start: Any = None,
    optimizer: Any = None,
    nonnegative: bool = False,
    **options: Unpack[Options],
) -> Fit:
    """Maximum likelihood for parametric hazards, with or without covariates.

    It takes `masking` and failures found at inspections, but no `strata`. `method` is "likelihood" by default, or "dr",
    "ipw" or "impute", whose working models may use columns that are not in the formula. A second stage needs one of
    those, and by default gets "dr". The arguments are otherwise those of `additive`. The fit's `diagnostics` hold
    `log_likelihood`, `aic` (NaN with shares, sampling weights or clusters), and the fitted tree as `parameters`.

    Keyword Args:
        family: "exponential", "weibull", "lognormal", "loglogistic", "gompertz" or "linear"; a dict from each cause to
            one of the first five; or a JAX function `cumulative_hazard(params, t, z)` from a tree of parameters, one
            time and the (k,) terms to the (m,) cumulative hazards.
        start: for such a function, the tree to start from. A dict's entry "coef" is labelled with the terms.
        optimizer: an optax optimiser to search with, before Newton's method finishes.
        nonnegative: hold the rates, the slope and the effects of the family "linear" at or above 0.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4], "c": ["pump", "valve", "pump|valve", "running"]}
        >>> fit = crjax.parametric(table, crjax.Outcome("t", "c", censored="running"), family="exponential")
        >>> fit.summary().ratio.round(2).to_dict()
        {('pump', '(log_rate)'): 0.15, ('valve', '(log_rate)'): 0.15}
    """
    own: dict[str, Any] = {"family": family, "start": start, "optimizer": optimizer, "nonnegative": nonnegative}
    return _fit(parametric_kind(family, start), table, outcome, formula, options, **own)
