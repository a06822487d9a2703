"""Model 2 for masked causes: one baseline and effects for each cause, λⱼ(t) = λ₀(t) exp(γⱼ + βⱼᵀZ(t)), γ₁ = 0."""

from functools import partial
from typing import Any, TypedDict, Unpack

from jax import Array

from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import Misclassification
from crjax.core.curves.intervals import Curves
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.core.model import Model
from crjax.core.sample import Sample
from crjax.estimators import likelihoods, methods, verbs
from crjax.estimators.cox_shared_baseline.model import SharedBaseline
from crjax.estimators.kinds import Labels, ModelKind, Names, cause_by_term
from crjax.estimators.sealed import opens_seals

__all__ = ["curves", "fit", "influence", "log_likelihood", "predict"]


class _Reporting(TypedDict, total=False):
    """How true causes turn into labels."""

    masking: Masking | None
    misclassification: Misclassification | None


class _FitOptions(_Reporting, verbs.VarianceOptions, total=False):
    pass


class _CurveOptions(_Reporting, verbs.ShowOptions, total=False):
    pass


class _PredictOptions(_Reporting, likelihoods.ShowOptions, total=False):
    pass


def _with_intercepts(names: Names) -> Labels:
    return cause_by_term(names) + [(cause, "(intercept)") for cause in names.causes[1:]]


KIND = ModelKind(
    "cox_shared_baseline",
    "Cox model with a shared baseline (Model 2)",
    "The causes' hazards are proportional to each other over time, and each covariate multiplies each by a constant.",
    parameters="An intercept is the log ratio of a cause's hazard to the first cause's, when all terms are 0.",
    proportional=True,
    labels=_with_intercepts,
    choose_method=partial(methods.by_likelihood, "cox_shared_baseline"),
)


def build(sample: Sample, *, masking: Masking | None = None, misclassification: Any = None) -> Model:
    """The model that the options describe."""
    methods.refuse_inspections(sample)
    if sample.resolved is not None:
        found = methods.second_stage_name(sample)
        raise DataError(f"cox_shared_baseline is fitted by likelihood, which cannot use {found}. Use cox.")
    return SharedBaseline(methods.for_likelihood(sample, masking, misclassification))


@opens_seals
def fit(sample: Sample, **options: Unpack[_FitOptions]) -> Estimate:
    """Each cause's log hazard ratios, (m, k), by partial likelihood. `ancillary` holds the intercepts γ₂ to γₘ.

    Under the default, symmetric `masking` it needs only that causes are masked at random. See `crjax.estimators` for
    the other keywords.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_baseline.fit(sample).coef.shape
        (2, 1)
    """
    return verbs.fit(build, sample, options)


@opens_seals
def curves(sample: Sample, profile: Any, times: Any, **options: Unpack[_CurveOptions]) -> Curves:
    """Curves, (times, m), for the covariates `profile`, (k,). See `crjax.estimators` for the keywords.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_baseline.curves(sample, [0.5], [1, 2, 3]).estimate.shape
        (3, 2)
    """
    return verbs.curves(build, sample, profile, times, options)


def influence(sample: Sample, **options: Unpack[_Reporting]) -> Array:
    """(n, m·k + m − 1): the derivative of `coef.ravel()` and then `ancillary` in each input row's case weight.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_baseline.influence(sample).shape
        (5, 3)
    """
    return verbs.influence(build, sample, options)


def log_likelihood(
    sample: Sample, coef: likelihoods.Effects, ancillary: Any = None, **options: Unpack[_Reporting]
) -> Array:
    """The log partial likelihood of the failures and their reported sets, which `fit` maximises.

    `coef` is (m, k), with the intercepts γ₂ to γₘ in `ancillary`. Or it is a JAX function from one row's (k,)
    covariates to its (m,) log relative hazards, to which any `ancillary` is added.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> round(float(crjax.estimators.cox_shared_baseline.log_likelihood(sample, [[0.0], [0.0]], [0.0])), 3)
        -7.56
    """
    return likelihoods.log_likelihood(build, sample, coef, ancillary, _without_shares(options))


def predict(
    sample: Sample,
    coef: likelihoods.Effects,
    profiles: Any,
    times: Any,
    *,
    ancillary: Any = None,
    **options: Unpack[_PredictOptions],
) -> Array:
    """Curves, (profiles, times, m), for the effects of `log_likelihood`, as `cox.predict` gives them.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_baseline.predict(sample, [[0.5], [0]], [[1]], [1, 2], ancillary=[0]).shape
        (1, 2, 2)
    """
    return likelihoods.predict(build, sample, coef, ancillary, profiles, times, _without_shares(options))


def _without_shares(options: Any) -> dict[str, Any]:
    for name in sorted(
        options.keys() & methods.MethodOptions.__annotations__.keys() - _Reporting.__annotations__.keys()
    ):
        raise DataError(f"cox_shared_baseline's likelihood has no shares, so it cannot use {name}. Leave it out.")
    return options
