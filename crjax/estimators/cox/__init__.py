"""Proportional hazards with a baseline and effects for each cause: λⱼ(t) = λ₀ⱼ(t) exp(βⱼᵀZ(t))."""

from typing import Any, Unpack

from jax import Array

from crjax.core.curves.intervals import Curves
from crjax.core.estimates import Estimate
from crjax.core.model import Model
from crjax.core.sample import Sample
from crjax.estimators import likelihoods, methods, verbs
from crjax.estimators.cox.efron import checked_ties
from crjax.estimators.cox.model import Cox
from crjax.estimators.kinds import ModelKind
from crjax.estimators.sealed import opens_seals

__all__ = ["curves", "fit", "influence", "log_likelihood", "predict"]

METHODS = ("cc", "wmc", "ipw", "dr", "impute", "masked")


KIND = ModelKind(
    "cox",
    "Cox model for each cause",
    "Each covariate multiplies each cause's hazard by a constant.",
    proportional=True,
)


def build(sample: Sample, *, ties: str = "breslow", **options: Unpack[methods.MethodOptions]) -> Model:
    """The model that the options describe."""
    return Cox(methods.attribution(sample, METHODS, **options)[1], ties=checked_ties(ties))


@opens_seals
def fit(sample: Sample, *, ties: str = "breslow", **options: Unpack[verbs.FitOptions]) -> Estimate:
    """Each cause's log hazard ratios, (m, k), and their joint covariance.

    `method` is "cc", "wmc", "ipw", "dr", "impute" or "masked", and `ties` is "breslow" or "efron"; see
    `crjax.estimators` for the other keywords. A coefficient that diverges is ±inf, with the status
    `INFINITE_COEFFICIENT`, and the other causes' results are kept.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox.fit(sample).coef.shape
        (2, 1)
    """
    return verbs.fit(build, sample, {**options, "ties": ties})


@opens_seals
def curves(
    sample: Sample, profile: Any, times: Any, *, ties: str = "breslow", **options: Unpack[verbs.CurveOptions]
) -> Curves:
    """Curves, (times, m), for the covariates `profile`, (k,). See `crjax.estimators` for the keywords.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox.curves(sample, [0.5], [1, 2, 3]).estimate.shape
        (3, 2)
    """
    return verbs.curves(build, sample, profile, times, {**options, "ties": ties})


def influence(sample: Sample, *, ties: str = "breslow", **options: Unpack[methods.MethodOptions]) -> Array:
    """(n, m·k): the derivative of `coef.ravel()` in each input row's case weight.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox.influence(sample).shape
        (5, 2)
    """
    return verbs.influence(build, sample, {**options, "ties": ties})


def log_likelihood(
    sample: Sample,
    coef: likelihoods.Effects,
    ancillary: None = None,
    *,
    ties: str = "breslow",
    **options: Unpack[methods.MethodOptions],
) -> Array:
    """The log partial likelihood of the method's shares, summed over the causes: what `fit` maximises.

    `coef` is (m, k), or a JAX function from one row's (k,) covariates to its (m,) log relative hazards. For a function
    the default `method` is "impute". It is a true likelihood only if every cause is known.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> round(float(crjax.estimators.cox.log_likelihood(sample, [[0.0], [0.0]])), 3)  # −log(5 × 4 × 3 × 2)
        -4.787
    """
    return likelihoods.log_likelihood(build, sample, coef, ancillary, {"method": "auto", **options, "ties": ties})


def predict(
    sample: Sample,
    coef: likelihoods.Effects,
    profiles: Any,
    times: Any,
    *,
    ties: str = "breslow",
    **options: Unpack[likelihoods.PredictOptions],
) -> Array:
    """Curves, (profiles, times, m), for the effects of `log_likelihood` and the baseline that the sample then gives.

    `profiles` has a row of k covariates for each. See `crjax.estimators` for the keywords.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox.predict(sample, [[0.5], [0.0]], [[0], [1]], [1, 2, 3]).shape
        (2, 3, 2)
    """
    return likelihoods.predict(build, sample, coef, None, profiles, times, {"method": "auto", **options, "ties": ties})
