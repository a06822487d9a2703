"""Additive hazards, λⱼ(t) = λ₀ⱼ(t) + βⱼᵀZ(t), with missing or masked causes.

References: Lu and Liang (2008); Bordes, Dauxois and Joly (2014).
"""

from typing import Any, Unpack

from jax import Array

from crjax.core.curves.intervals import Curves
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.core.model import Model
from crjax.core.sample import Sample
from crjax.estimators import methods, verbs
from crjax.estimators.additive.model import Additive
from crjax.estimators.additive.t_optimal import TOptimal
from crjax.estimators.kinds import ModelKind
from crjax.estimators.sealed import opens_seals

__all__ = ["curves", "fit", "influence"]

METHODS = ("cc", "wmc", "t_optimal", "ipw", "dr", "impute", "masked")


KIND = ModelKind(
    "additive",
    "Additive hazards",
    "Each covariate adds a constant amount to each cause's hazard.",
    "A hazard difference is the extra failures per unit of time at risk.",
    scale="Hazard difference",
)


def build(sample: Sample, *, guard: bool = True, **options: Unpack[methods.MethodOptions]) -> Model:
    """The model that the options describe."""
    method, attribution = methods.attribution(sample, METHODS, **options)
    if method == "t_optimal":
        return TOptimal(guard)
    if not guard:
        raise DataError(f"guard belongs to method='t_optimal', and {method!r} cannot use it. Leave it out.")
    return Additive(attribution)


@opens_seals
def fit(sample: Sample, *, guard: bool = True, **options: Unpack[verbs.FitOptions]) -> Estimate:
    """Each cause's hazard differences, (m, k), and their joint covariance.

    Args:
        sample: the data.
        guard: for "t_optimal": give "wmc" if a cause, or the unknown ones, has fewer than max(10, 3k) failures.
        **options: `method` ("cc", "wmc", "t_optimal", "ipw", "dr", "impute" or "masked"), `masking`, `missing_model`,
            `cause_model`, `tilt`, `sets`, `variance`, `resamples` and `seed`; see `crjax.estimators`.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 1], [1, 0, 1, 0], n_causes=2)
        >>> crjax.estimators.additive.fit(sample, method="wmc").coef.shape
        (2, 1)
    """
    return verbs.fit(build, sample, {**options, "guard": guard})


@opens_seals
def curves(
    sample: Sample, profile: Any, times: Any, *, guard: bool = True, **options: Unpack[verbs.CurveOptions]
) -> Curves:
    """Curves, (times, m), for the covariates `profile`, (k,).

    Takes the keywords of `fit`, and `kind`, `starts`, `stratum`, `level`, `band`, `band_range`, `monotone` and
    `bandwidth`; see `crjax.estimators`.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 1], [1, 0, 1, 0], n_causes=2)
        >>> crjax.estimators.additive.curves(sample, [0.5], [1, 2, 3], kind="incidence", method="wmc").se.shape
        (3, 2)
    """
    return verbs.curves(build, sample, profile, times, {**options, "guard": guard})


def influence(sample: Sample, *, guard: bool = True, **options: Unpack[methods.MethodOptions]) -> Array:
    """(n, m·k): the derivative of `coef.ravel()` in each input row's case weight.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 1], [1, 0, 1, 0], n_causes=2)
        >>> crjax.estimators.additive.influence(sample, method="wmc").shape
        (4, 2)
    """
    return verbs.influence(build, sample, {**options, "guard": guard})
