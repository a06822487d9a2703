"""Model 2 for masked causes: one baseline and effects for each cause, λⱼ(t) = λ₀(t) exp(γⱼ + βⱼᵀZ(t)), γ₁ = 0.

The causes' hazards are proportional to each other over time, and each covariate multiplies each by a constant. The
model is fitted by a partial likelihood of the reported sets, so it shares out no failures, and has no working models.
That likelihood is not concave, and the maximum that is found is a local one.

Args:
    masking: a `crjax.Masking`, which says how likely each cause is to be reported as each set. The default, symmetric,
        needs only that causes are masked at random.

References:
    The masked-cause paper
    Model 2 is in its §4.
"""

from functools import partial
from typing import Any, TypedDict, Unpack

from jax import Array

from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import Misclassification
from crjax.core.curves.intervals import Curves
from crjax.core.documentation import described
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.core.model import Model
from crjax.core.sample import Sample
from crjax.estimators import keywords, likelihoods, methods, verbs
from crjax.estimators.cox_shared_baseline.model import SharedBaseline
from crjax.estimators.kinds import Labels, ModelKind, Names, cause_by_term
from crjax.estimators.sealed import opens_seals

__all__ = ["curves", "fit", "influence", "log_likelihood", "predict"]


class _ReportingOptions(TypedDict, total=False):
    """How true causes turn into reported ones. These are the only `MethodOptions` that a likelihood can use."""

    masking: Masking | None
    misclassification: Misclassification | None


class _FitOptions(_ReportingOptions, keywords.VarianceOptions, total=False):
    """The keywords of `fit`."""


class _CurveOptions(_ReportingOptions, keywords.RequestOptions, total=False):
    """The keywords of `curves`."""


class _PredictOptions(_ReportingOptions, keywords.CurveChoiceOptions, total=False):
    """The keywords of `predict`."""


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
        stage = methods.second_stage_name(sample)
        raise DataError(f"cox_shared_baseline is fitted by likelihood, which cannot use {stage}. Use cox.")
    return SharedBaseline(methods.for_likelihood(sample, masking, misclassification))


@described(__doc__, *keywords.SHARED, open_ended=True)
@opens_seals
def fit(sample: Sample, **options: Unpack[_FitOptions]) -> Estimate:
    """Fit Model 2, in which all causes share a baseline hazard, by partial likelihood.

    Returns:
        An `Estimate` whose `coef` is each cause's log hazard ratios, (m, k), and whose `ancillary` is the intercepts γ₂
        to γₘ.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_baseline.fit(sample).coef.shape
        (2, 1)
    """
    return verbs.fit(build, sample, options)


@described(__doc__, *keywords.CURVES, open_ended=True)
@opens_seals
def curves(sample: Sample, profile: Any, times: Any, **options: Unpack[_CurveOptions]) -> Curves:
    """Fit Model 2, and give its curves for one profile of covariates.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_baseline.curves(sample, [0.5], [1, 2, 3]).estimate.shape
        (3, 2)
    """
    return verbs.curves(build, sample, profile, times, options)


@described(__doc__, *keywords.SHARED, open_ended=True)
def influence(sample: Sample, **options: Unpack[_ReportingOptions]) -> Array:
    """Each row's influence on the log hazard ratios and the intercepts.

    Returns:
        An (n, m·k + m − 1) array of the derivatives of `coef.ravel()` and then `ancillary` in each row's case weight,
        in the order of the input.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_baseline.influence(sample).shape
        (5, 3)
    """
    return verbs.influence(build, sample, options)


@described(__doc__, *keywords.LOG_LIKELIHOOD, open_ended=True)
def log_likelihood(
    sample: Sample, coef: likelihoods.Effects, ancillary: Any = None, **options: Unpack[_ReportingOptions]
) -> Array:
    """The log partial likelihood of the failures and their reported sets, which `fit` maximises.

    Args:
        coef: (m, k) log hazard ratios, or a JAX function from one row's (k,) covariates to its (m,) log relative
            hazards.
        ancillary: (m − 1,) the intercepts γ₂ to γₘ. If `coef` is a function they are added to its values, and may be
            left out.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> round(float(crjax.estimators.cox_shared_baseline.log_likelihood(sample, [[0.0], [0.0]], [0.0])), 3)
        -7.56
    """
    return likelihoods.log_likelihood(build, sample, coef, ancillary, _without_shares(options))


@described(__doc__, *keywords.PREDICT, log_likelihood, open_ended=True)
def predict(
    sample: Sample,
    coef: likelihoods.Effects,
    profiles: Any,
    times: Any,
    *,
    ancillary: Any = None,
    **options: Unpack[_PredictOptions],
) -> Array:
    """Curves for effects and intercepts that you give, with the baseline hazard that the sample then implies.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_baseline.predict(sample, [[0.5], [0]], [[1]], [1, 2], ancillary=[0]).shape
        (1, 2, 2)
    """
    return likelihoods.predict(build, sample, coef, ancillary, profiles, times, _without_shares(options))


def _without_shares(options: Any) -> dict[str, Any]:
    """The same options, unless one of them belongs to the methods that share out failures."""
    for name in sorted(
        options.keys() & keywords.MethodOptions.__annotations__.keys() - _ReportingOptions.__annotations__.keys()
    ):
        raise DataError(f"cox_shared_baseline's likelihood has no shares, so it cannot use {name}. Leave it out.")
    return options
