"""Model 1 for masked causes: a baseline for each cause and one effect for all, λⱼ(t) = λ₀ⱼ(t) exp(βᵀZ(t)).

Each covariate multiplies every cause's hazard by the same constant. So β is the Cox estimate for failure from any
cause, which no masking can affect, and the method decides only how the baseline is divided among the causes.

Args:
    method: how the baseline is divided among the causes: "dr", "impute", "masked", or the paper's own "gls", which is
        biased downwards in small samples, and which `predict` cannot use.
        {methods}
    ties: how failures at the same time enter the partial likelihood and the baseline: "breslow" or "efron".

References:
    The masked-cause paper
    Model 1 is in its §3.
"""

from typing import Any, Unpack

import numpy as np
from jax import Array

from crjax.core.attribution.given import Given
from crjax.core.attribution.masked import Masked
from crjax.core.curves.intervals import Curves
from crjax.core.documentation import described
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.core.model import Model
from crjax.core.sample import Sample
from crjax.estimators import keywords, likelihoods, methods, verbs
from crjax.estimators.cox.efron import checked_ties
from crjax.estimators.cox.model import Cox
from crjax.estimators.cox_shared_effect.gls_baseline import GlsBaseline, room_for_sets
from crjax.estimators.kinds import ALL_CAUSES, Labels, ModelKind, Names
from crjax.estimators.sealed import opens_seals

__all__ = ["curves", "fit", "influence", "log_likelihood", "predict"]

METHODS = ("dr", "impute", "masked", "gls")

__doc__ = keywords.explain_methods(__doc__, "auto", *METHODS)


def _shared_terms(names: Names) -> Labels:
    return [(ALL_CAUSES, term) for term in names.terms]


KIND = ModelKind(
    "cox_shared_effect",
    "Cox model with a shared effect (Model 1)",
    "Each covariate multiplies every cause's hazard by the same constant.",
    proportional=True,
    labels=_shared_terms,
)


def build(sample: Sample, *, ties: str = "breslow", **options: Unpack[keywords.MethodOptions]) -> Model:
    """The model that the options describe."""
    method, attribution = methods.attribution(sample, METHODS, **options)
    if not (method == "gls" and isinstance(attribution, Masked)):
        return Cox(attribution, shared=True, ties=checked_ties(ties))
    if attribution.masking.breaks:
        raise DataError("method='gls' needs one masking for all times. Use method='masked' for masking by period.")
    return GlsBaseline(attribution, shared=True, ties=checked_ties(ties), n_sets=room_for_sets(sample))


@described(__doc__, *keywords.SHARED, open_ended=True)
@opens_seals
def fit(sample: Sample, *, ties: str = "breslow", **options: Unpack[keywords.FitOptions]) -> Estimate:
    """Fit Model 1, in which all causes share their hazard ratios.

    Returns:
        An `Estimate` whose `coef` is the shared log hazard ratios, (k,), with their covariance. They are the all-cause
        Cox estimates, whatever the `method`.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_effect.fit(sample).coef.shape
        (1,)
    """
    return verbs.fit(build, sample, {**options, "ties": ties})


@described(__doc__, *keywords.CURVES, open_ended=True)
@opens_seals
def curves(
    sample: Sample, profile: Any, times: Any, *, ties: str = "breslow", **options: Unpack[keywords.CurveOptions]
) -> Curves:
    """Fit Model 1, and give its curves for one profile of covariates.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_effect.curves(sample, [0.5], [1, 2, 3]).estimate.shape
        (3, 2)
    """
    return verbs.curves(build, sample, profile, times, {**options, "ties": ties})


@described(__doc__, *keywords.SHARED, open_ended=True)
def influence(sample: Sample, *, ties: str = "breslow", **options: Unpack[keywords.MethodOptions]) -> Array:
    """Each row's influence on the shared log hazard ratios.

    Returns:
        An (n, k) array of the derivatives of `coef` in each row's case weight, in the order of the input.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_effect.influence(sample).shape
        (5, 1)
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
    """The log partial likelihood of failure from any cause, which `fit` maximises. No method changes it.

    Args:
        coef: (k,) log hazard ratios, or a JAX function from one row's (k,) covariates to its one log relative hazard.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> round(float(crjax.estimators.cox_shared_effect.log_likelihood(sample, [0.0])), 3)
        -4.787
    """
    if isinstance(method := options.get("method"), str) and method == "auto":
        del options["method"]  # other models take "auto" for "impute" if `coef` is a function, but no share counts here
    return likelihoods.log_likelihood(_of_any_cause, sample, coef, ancillary, {**options, "ties": ties})


def _of_any_cause(sample: Sample, *, ties: str, **options: Unpack[keywords.MethodOptions]) -> Model:
    """A model with the same likelihood as `build`'s, but with no shares to find, since the likelihood needs none."""
    methods.refuse_inspections(sample)
    methods.method_name(sample, METHODS, options)
    zeros: Any = np.zeros(sample.candidates.shape, sample.time.dtype)
    return Cox(Given(zeros, zeros[:, 0]), shared=True, ties=checked_ties(ties))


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
    """Curves for shared effects that you give, with the baseline hazards that the sample then implies.

    If `coef` is a function, `method="auto"` means "impute".

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.cox_shared_effect.predict(sample, [0.5], [[0], [1]], [1, 2, 3]).shape
        (2, 3, 2)
    """
    if isinstance(method := options.get("method"), str) and method == "gls":
        raise DataError("method='gls' weighs the sets by a fit's covariance, and predict has none. Use 'masked'.")
    return likelihoods.predict(build, sample, coef, None, profiles, times, {"method": "auto", **options, "ties": ties})
