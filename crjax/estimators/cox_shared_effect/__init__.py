"""Model 1 for masked causes: a baseline for each cause and one effect for all, λⱼ(t) = λ₀ⱼ(t) exp(βᵀZ(t))."""

from typing import Any, Unpack

import numpy as np
from jax import Array

from crjax.core.attribution.given import Given
from crjax.core.attribution.masked import Masked
from crjax.core.curves.intervals import Curves
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.core.model import Model
from crjax.core.sample import Sample
from crjax.estimators import likelihoods, methods, verbs
from crjax.estimators.cox.efron import checked_ties
from crjax.estimators.cox.model import Cox
from crjax.estimators.cox_shared_effect.gls_baseline import GlsBaseline, room_for_sets
from crjax.estimators.kinds import ALL_CAUSES, Labels, ModelKind, Names
from crjax.estimators.sealed import opens_seals

__all__ = ["curves", "fit", "influence", "log_likelihood", "predict"]

METHODS = ("dr", "impute", "masked", "gls")


def _shared_terms(names: Names) -> Labels:
    return [(ALL_CAUSES, term) for term in names.terms]


KIND = ModelKind(
    "cox_shared_effect",
    "Cox model with a shared effect (Model 1)",
    "Each covariate multiplies every cause's hazard by the same constant.",
    proportional=True,
    labels=_shared_terms,
)


def build(sample: Sample, *, ties: str = "breslow", **options: Unpack[methods.MethodOptions]) -> Model:
    """The model that the options describe."""
    method, attribution = methods.attribution(sample, METHODS, **options)
    if not (method == "gls" and isinstance(attribution, Masked)):
        return Cox(attribution, shared=True, ties=checked_ties(ties))
    if attribution.masking.breaks:
        raise DataError("method='gls' needs one masking for all times. Use method='masked' for masking by period.")
    return GlsBaseline(attribution, shared=True, ties=checked_ties(ties), n_sets=room_for_sets(sample))


@opens_seals
def fit(sample: Sample, *, ties: str = "breslow", **options: Unpack[verbs.FitOptions]) -> Estimate:
    """The shared log hazard ratios, (k,), and their covariance.

    They are the all-cause Cox estimates, whatever the `method`, which decides only how the baseline is divided among
    the causes: "dr", "impute", "masked", or the paper's own "gls". See `crjax.estimators` for the other keywords.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_effect.fit(sample).coef.shape
        (1,)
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
        >>> crjax.estimators.cox_shared_effect.curves(sample, [0.5], [1, 2, 3]).estimate.shape
        (3, 2)
    """
    return verbs.curves(build, sample, profile, times, {**options, "ties": ties})


def influence(sample: Sample, *, ties: str = "breslow", **options: Unpack[methods.MethodOptions]) -> Array:
    """(n, k): the derivative of `coef` in each input row's case weight.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_effect.influence(sample).shape
        (5, 1)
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
    """The log partial likelihood of failure from any cause, which `fit` maximises. No method changes it.

    `coef` is (k,), or a JAX function from one row's (k,) covariates to its one log relative hazard.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> round(float(crjax.estimators.cox_shared_effect.log_likelihood(sample, [0.0])), 3)
        -4.787
    """
    return likelihoods.log_likelihood(_of_any_cause, sample, coef, ancillary, {**options, "ties": ties})


def _of_any_cause(sample: Sample, *, ties: str, **options: Unpack[methods.MethodOptions]) -> Model:
    """The same likelihood, with no shares to find."""
    methods.refuse_inspections(sample)
    methods.method_name(sample, METHODS, options)
    none: Any = np.zeros(sample.candidates.shape, sample.time.dtype)
    return Cox(Given(none, none[:, 0]), shared=True, ties=checked_ties(ties))


def predict(
    sample: Sample,
    coef: likelihoods.Effects,
    profiles: Any,
    times: Any,
    *,
    ties: str = "breslow",
    **options: Unpack[likelihoods.PredictOptions],
) -> Array:
    """Curves, (profiles, times, m), for the effects of `log_likelihood`, as `cox.predict` gives them.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_effect.predict(sample, [0.5], [[0], [1]], [1, 2, 3]).shape
        (2, 3, 2)
    """
    if isinstance(method := options.get("method"), str) and method == "gls":
        raise DataError("method='gls' weighs the sets by a fit's covariance, and predict has none. Use 'masked'.")
    return likelihoods.predict(build, sample, coef, None, profiles, times, {"method": "auto", **options, "ties": ties})
