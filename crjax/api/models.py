"""One function for each model, from a table to a `Fit`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import crjax.estimators.kernel as kernel_estimators
from crjax import estimators
from crjax.api.censoring import subdistribution_options
from crjax.api.fit import Fit
from crjax.api.keywords import Columns, Cuts, Options, model_arguments
from crjax.core.attribution import Shares
from crjax.core.documentation import described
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
from crjax.tables import Outcome, prepare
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

# Imputations rest on a Cox model for each cause, so a model without covariate effects refuses these keywords.
_IMPUTATION = ("imputations", "auxiliary")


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
    """Sort the keywords into those for reading the table, for the method and for the variance, and fit the model."""
    reading: dict[str, Any] = dict(options)
    if unknown := reading.keys() - Options.__annotations__.keys():
        raise TypeError(f"{kind.name}() got an unexpected keyword argument {unknown.pop()!r}")
    method = reading.pop("method", "auto")
    masking = reading.pop("masking", None)
    if isinstance(method, Shares):
        raise DataError("Shares are a method at the array level alone. Name their method here, or use crjax.encode.")
    variance_options: dict[str, Any] = {
        name: reading.pop(name) for name in ("variance", "resamples", "seed") if name in reading
    }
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
            variance_options=variance_options,
            model_options=kind.array_options(data, model_options),
        )

    if imputations is not None:
        check_model(kind)
        check_request(imputations, seed := variance_options.get("seed", 0))
        table, incomplete = read_blanks(table, outcome, formula, auxiliary, reading)
        if incomplete is not None:
            return Fit(pooled_findings(analyse, incomplete, imputations, masking, seed))
    elif as_list(auxiliary):
        raise DataError("auxiliary names columns that help to impute blanks. Give imputations=20 too, or leave it out.")
    return Fit(analyse(table))


@described(*model_arguments("auto", *estimators.additive.METHODS), estimators.additive)
def additive(
    table: Any, outcome: Outcome, formula: Columns, *, periods: Cuts = None, **options: Unpack[Options]
) -> Fit:
    """Fit an additive hazards model, in which each covariate adds a constant to each cause's hazard.

    A coefficient is a number of extra failures for each unit of time at risk.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5, 6], "c": [1, 2, -1, 0, 2, 1], "z": [1, 0, 1, 0, 1, 0]}
        >>> fit = crjax.additive(table, crjax.Outcome("t", "c", unknown=-1), "z", method="wmc")
        >>> fit.summary().columns.tolist()
        ['estimate', 'se', 'lower', 'upper', 'z', 'p']
    """
    return _fit(ADDITIVE, table, outcome, formula, options, periods=periods)


@described(*model_arguments("auto", *estimators.cox.METHODS), estimators.cox)
def cox(
    table: Any,
    outcome: Outcome,
    formula: Columns,
    *,
    ties: str = "breslow",
    periods: Cuts = None,
    **options: Unpack[Options],
) -> Fit:
    """Fit a Cox model for each cause, with its own baseline hazard and its own hazard ratios.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5], "c": [1, 2, 2, 1, 0], "z": [1, 0, 1, 0, 1]}
        >>> crjax.cox(table, crjax.Outcome("t", "c"), "z").summary().columns[-3:].tolist()
        ['ratio', 'ratio_lower', 'ratio_upper']
    """
    return _fit(COX, table, outcome, formula, options, periods=periods, ties=ties)


@described(*model_arguments("auto", *estimators.fine_gray.METHODS), estimators.fine_gray)
def fine_gray(
    table: Any,
    outcome: Outcome,
    formula: Columns,
    *,
    censoring: Columns = None,
    periods: Cuts = None,
    **options: Unpack[Options],
) -> Fit:
    """Fit a Fine–Gray model for each cause, whose effects act on that cause's cumulative incidence.

    The effects are subdistribution hazard ratios. The model's only curves are "incidence" and "time_lost". Its ties
    are Breslow's, and no covariate may change over a subject's rows.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5], "c": [1, 2, 2, 1, 0], "z": [1, 0, 1, 0, 1]}
        >>> crjax.fine_gray(table, crjax.Outcome("t", "c"), "z").summary().index.tolist()
        [('1', 'z'), ('2', 'z')]
    """
    kind = replace(FINE_GRAY, array_options=subdistribution_options)
    return _fit(kind, table, outcome, formula, options, periods=periods, censoring=censoring)


@described(*model_arguments("auto", *estimators.cox_shared_effect.METHODS), estimators.cox_shared_effect)
def cox_shared_effect(
    table: Any,
    outcome: Outcome,
    formula: Columns,
    *,
    ties: str = "breslow",
    periods: Cuts = None,
    **options: Unpack[Options],
) -> Fit:
    """Fit a Cox model with a baseline hazard for each cause, and hazard ratios that all causes share.

    This is Model 1 for masked causes. Its hazard ratios are those of a Cox model for failure of any cause, so the
    method decides only how the baseline hazard is divided among the causes.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5], "c": [1, 2, 2, 1, 0], "z": [1, 0, 1, 0, 1]}
        >>> crjax.cox_shared_effect(table, crjax.Outcome("t", "c"), "z").summary().index.tolist()
        [('(all)', 'z')]
    """
    return _fit(COX_SHARED_EFFECT, table, outcome, formula, options, periods=periods, ties=ties)


@described(*model_arguments(), estimators.cox_shared_baseline, without=("method", "missing_model", "cause_model"))
def cox_shared_baseline(
    table: Any, outcome: Outcome, formula: Columns, *, periods: Cuts = None, **options: Unpack[Options]
) -> Fit:
    """Fit a Cox model with one baseline hazard, and an intercept and hazard ratios for each cause.

    This is Model 2 for masked causes. It is fitted by a partial likelihood in which a failure counts with the sum of
    the hazards of the causes that it may have. So it has no choice of method, and no working models.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5], "c": [1, 2, 2, 1, 0], "z": [1, 0, 1, 0, 1]}
        >>> crjax.cox_shared_baseline(table, crjax.Outcome("t", "c"), "z").summary().index.tolist()
        [('1', 'z'), ('2', '(intercept)'), ('2', 'z')]
    """
    return _fit(COX_SHARED_BASELINE, table, outcome, formula, options, periods=periods)


@described(*model_arguments("auto", *estimators.nonparametric.METHODS), estimators.nonparametric, without=_IMPUTATION)
def nonparametric(table: Any, outcome: Outcome, by: Columns = None, **options: Unpack[Options]) -> Fit:
    """Estimate incidence (Aalen–Johansen), cumulative hazards (Nelson–Aalen) and survival (Kaplan–Meier).

    Args:
        by: the column, or columns, of groups. Each group gets its own working models and its own curves.
        strata: the column, or columns, of groups that get their own curves, but share one set of working models.
            Give either this or `by`.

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


@described(*model_arguments("auto", *kernel_estimators.METHODS), kernel_estimators, without=("strata", *_IMPUTATION))
def kernel(
    table: Any,
    outcome: Outcome,
    formula: Columns,
    *,
    degree: int = 0,
    bandwidth: str | float | Mapping[str, float | str] = "cv",
    **options: Unpack[Options],
) -> Fit:
    """Estimate incidence given covariates with no functional form, by weighting the rows that are near each profile.

    Here the method "ipw" smooths the probability of a known cause too, and needs it not to depend on time.

    Args:
        bandwidth: "cv" to choose by cross-validation, or a dict by column. Each of its values is "cv", the half-width
            of a continuous column's window in that column's units, or the weight, from 0 to 1, of a categorical
            column's other categories.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4], "c": [1, 2, 0, 1], "z": [0, 1, 2, 3]}
        >>> fit = crjax.kernel(table, crjax.Outcome("t", "c"), "z", bandwidth={"z": 2})
        >>> fit.predict("incidence", {"z": 1}, times=[2]).estimate.round(2).tolist()
        [0.3, 0.4]
    """
    return _fit(kernel_kind(degree), table, outcome, formula, options, degree=degree, bandwidth=bandwidth)


@described(*model_arguments(*estimators.parametric.BY_SHARES), estimators.parametric, without=("strata",))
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
    """Fit parametric hazards by maximum likelihood, with or without covariates.

    It is the only model that takes failures found at inspections, and that predicts past the end of follow-up. The
    fit's `diagnostics` hold the `log_likelihood`, the fitted `parameters`, and the `aic`, which is NaN with
    sampling weights, clusters or a method that shares failures out.

    By default it maximises the likelihood of the causes as they were reported, which is `method="likelihood"`. The
    other methods share the failures out first, and their working models may use columns that are not in the formula. A
    second stage needs one of those, and by default gets "dr".

    Args:
        family: "exponential", "weibull", "lognormal", "loglogistic", "gompertz" or "linear"; a dict from each cause to
            one of the first five; or a JAX function `cumulative_hazard(params, t, z)` from a tree of parameters, one
            time and the (k,) terms to the (m,) cumulative hazards.
        start: for a family that is a function, the tree of parameters to start from. If it is a dict, its entry
            "coef" is labelled with the terms.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4], "c": ["pump", "valve", "pump|valve", "running"]}
        >>> fit = crjax.parametric(table, crjax.Outcome("t", "c", censored="running"), family="exponential")
        >>> fit.summary().ratio.round(2).to_dict()
        {('pump', '(log_rate)'): 0.15, ('valve', '(log_rate)'): 0.15}
    """
    model_options: dict[str, Any] = {
        "family": family,
        "start": start,
        "optimizer": optimizer,
        "nonnegative": nonnegative,
    }
    return _fit(parametric_kind(family, start), table, outcome, formula, options, **model_options)
