"""Proportional hazards with a baseline and effects for each cause: λⱼ(t) = λ₀ⱼ(t) exp(βⱼᵀZ(t)).

Each covariate multiplies each cause's hazard by a constant. A method first shares the failures among the causes, and
each cause's log hazard ratios βⱼ then maximise Cox's partial likelihood with those shares as the events. With every
cause known, that is the ordinary Cox model for each cause.

Args:
    method: how failures are shared among the causes: "cc", "wmc", "ipw", "dr", "impute" or "masked".
        {methods}
    ties: how failures at the same time enter the partial likelihood and the baseline: "breslow" or "efron".

References:
    Cox (1972), for the partial likelihood. The shares are those that these papers derive for additive hazards.
    Lu and Liang (2008)
    Bordes, Dauxois and Joly (2014)
"""

from typing import Any, Unpack

from jax import Array

from crjax.core.curves.intervals import Curves
from crjax.core.documentation import described
from crjax.core.estimates import Estimate
from crjax.core.model import Model
from crjax.core.sample import Sample
from crjax.estimators import keywords, likelihoods, methods, verbs
from crjax.estimators.cox.efron import checked_ties
from crjax.estimators.cox.model import Cox
from crjax.estimators.kinds import ModelKind
from crjax.estimators.sealed import opens_seals

__all__ = ["curves", "fit", "influence", "log_likelihood", "predict"]

METHODS = keywords.GENERAL_METHODS

__doc__ = keywords.explain_methods(__doc__, "auto", *METHODS)

KIND = ModelKind(
    "cox",
    "Cox model for each cause",
    "Each covariate multiplies each cause's hazard by a constant.",
    proportional=True,
)


def build(sample: Sample, *, ties: str = "breslow", **options: Unpack[keywords.MethodOptions]) -> Model:
    """The model that the options describe."""
    return Cox(methods.attribution(sample, METHODS, **options)[1], ties=checked_ties(ties))


@described(__doc__, *keywords.SHARED, open_ended=True)
@opens_seals
def fit(sample: Sample, *, ties: str = "breslow", **options: Unpack[keywords.FitOptions]) -> Estimate:
    """Fit a Cox model to each cause.

    Returns:
        An `Estimate` whose `coef` is each cause's log hazard ratios, (m, k), with their joint covariance. A coefficient
        that diverges is ±inf, with the status `INFINITE_COEFFICIENT`, and the other causes' results are kept.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox.fit(sample).coef.shape
        (2, 1)
    """
    return verbs.fit(build, sample, {**options, "ties": ties})


@described(__doc__, *keywords.CURVES, open_ended=True)
@opens_seals
def curves(
    sample: Sample, profile: Any, times: Any, *, ties: str = "breslow", **options: Unpack[keywords.CurveOptions]
) -> Curves:
    """Fit a Cox model to each cause, and give its curves for one profile of covariates.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox.curves(sample, [0.5], [1, 2, 3]).estimate.shape
        (3, 2)
    """
    return verbs.curves(build, sample, profile, times, {**options, "ties": ties})


@described(__doc__, *keywords.SHARED, open_ended=True)
def influence(sample: Sample, *, ties: str = "breslow", **options: Unpack[keywords.MethodOptions]) -> Array:
    """Each row's influence on the log hazard ratios.

    Returns:
        An (n, m·k) array of the derivatives of `coef.ravel()` in each row's case weight, in the order of the input.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox.influence(sample).shape
        (5, 2)
    """
    return verbs.influence(build, sample, {**options, "ties": ties})


@described(__doc__, *keywords.LOG_LIKELIHOOD, open_ended=True)
def log_likelihood(
    sample: Sample,
    coef: likelihoods.Effects,
    ancillary: None = None,
    *,
    ties: str = "breslow",
    **options: Unpack[keywords.MethodOptions],
) -> Array:
    """The log partial likelihood of the method's shares, summed over the causes: what `fit` maximises.

    It is a true likelihood only if every cause is known.

    Args:
        coef: (m, k) log hazard ratios, or a JAX function from one row's (k,) covariates to its (m,) log relative
            hazards. For a function, `method="auto"` means "impute", whose shares are never negative.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> round(float(crjax.estimators.cox.log_likelihood(sample, [[0.0], [0.0]])), 3)  # −log(5 × 4 × 3 × 2)
        -4.787
    """
    return likelihoods.log_likelihood(build, sample, coef, ancillary, {"method": "auto", **options, "ties": ties})


@described(__doc__, *keywords.PREDICT, log_likelihood, open_ended=True)
def predict(
    sample: Sample,
    coef: likelihoods.Effects,
    profiles: Any,
    times: Any,
    *,
    ties: str = "breslow",
    **options: Unpack[keywords.PredictOptions],
) -> Array:
    """Curves for effects that you give, with the baseline hazards that the sample then implies.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox.predict(sample, [[0.5], [0.0]], [[0], [1]], [1, 2, 3]).shape
        (2, 3, 2)
    """
    return likelihoods.predict(build, sample, coef, None, profiles, times, {"method": "auto", **options, "ties": ties})
