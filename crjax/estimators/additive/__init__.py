"""Additive hazards, λⱼ(t) = λ₀ⱼ(t) + βⱼᵀZ(t), with missing or masked causes.

Each covariate adds a constant to each cause's hazard, so an effect βⱼ is the extra failures per unit of time at risk. A
method first shares the failures among the causes, and Lin and Ying's estimating equations then give the effects in
closed form. Nothing keeps a fitted hazard positive.

Args:
    method: how failures are shared among the causes: "cc", "wmc", "t_optimal", "ipw", "dr", "impute" or "masked".
        {methods}
    guard: for "t_optimal", whether to give the estimates of "wmc" if the failures of some cause, or those of unknown
        cause, are fewer than max(10, 3k) for k covariates. With so few, the optimal weights are too noisy to trust.

References:
    Lin and Ying (1994), for the estimating equations.
    Lu and Liang (2008)
    Bordes, Dauxois and Joly (2014)
"""

from typing import Any, Unpack

from jax import Array

from crjax.core.curves.intervals import Curves
from crjax.core.documentation import described
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.core.model import Model
from crjax.core.sample import Sample
from crjax.estimators import keywords, methods, verbs
from crjax.estimators.additive.model import Additive
from crjax.estimators.additive.t_optimal import TOptimal
from crjax.estimators.kinds import ModelKind
from crjax.estimators.sealed import opens_seals

__all__ = ["curves", "fit", "influence"]

METHODS = ("cc", "wmc", "t_optimal", "ipw", "dr", "impute", "masked")

__doc__ = keywords.explain_methods(__doc__, "auto", *METHODS)

KIND = ModelKind(
    "additive",
    "Additive hazards",
    "Each covariate adds a constant amount to each cause's hazard.",
    "A hazard difference is the extra failures per unit of time at risk.",
    scale="Hazard difference",
)


def build(sample: Sample, *, guard: bool = True, **options: Unpack[keywords.MethodOptions]) -> Model:
    """The model that the options describe."""
    method, attribution = methods.attribution(sample, METHODS, **options)
    if method == "t_optimal":
        return TOptimal(guard)
    if not guard:
        raise DataError(f"guard belongs to method='t_optimal', and {method!r} cannot use it. Leave it out.")
    return Additive(attribution)


@described(__doc__, *keywords.SHARED, open_ended=True)
@opens_seals
def fit(sample: Sample, *, guard: bool = True, **options: Unpack[keywords.FitOptions]) -> Estimate:
    """Fit an additive hazards model to each cause.

    Returns:
        An `Estimate` whose `coef` is each cause's hazard differences, (m, k), with their joint covariance.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 1], [1, 0, 1, 0], n_causes=2)
        >>> crjax.estimators.additive.fit(sample, method="wmc").coef.shape
        (2, 1)
    """
    return verbs.fit(build, sample, {**options, "guard": guard})


@described(__doc__, *keywords.CURVES, open_ended=True)
@opens_seals
def curves(
    sample: Sample, profile: Any, times: Any, *, guard: bool = True, **options: Unpack[keywords.CurveOptions]
) -> Curves:
    """Fit an additive hazards model to each cause, and give its curves for one profile of covariates.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 1], [1, 0, 1, 0], n_causes=2)
        >>> crjax.estimators.additive.curves(sample, [0.5], [1, 2, 3], kind="incidence", method="wmc").se.shape
        (3, 2)
    """
    return verbs.curves(build, sample, profile, times, {**options, "guard": guard})


@described(__doc__, *keywords.SHARED, open_ended=True)
def influence(sample: Sample, *, guard: bool = True, **options: Unpack[keywords.MethodOptions]) -> Array:
    """Each row's influence on the hazard differences.

    Returns:
        An (n, m·k) array of the derivatives of `coef.ravel()` in each row's case weight, in the order of the input.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 1], [1, 0, 1, 0], n_causes=2)
        >>> crjax.estimators.additive.influence(sample, method="wmc").shape
        (4, 2)
    """
    return verbs.influence(build, sample, {**options, "guard": guard})
