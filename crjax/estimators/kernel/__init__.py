"""Incidence given covariates, with no functional form: local constant and local linear Aalen–Johansen curves.

Each row counts by how near its covariates are to the profile, so the hazards need only change smoothly with them. That
suits a few covariates. There must be at least one, and there are no strata. Intervals ignore the bias of smoothing, and
the choice of bandwidth.

Args:
    method: how failures are shared among the causes: "ipw", "dr", "impute" or "masked". Unless there is a second stage,
        "ipw" is the paper's own estimator, which smooths π over the covariates, and needs it not to depend on time.
        {methods}
    degree: 0 for a local constant fit, or 1 for one that is local linear in the continuous covariates, which has less
        bias at the edge of the data.
    bandwidth: "cv" to cross-validate them all, or for each covariate "cv" or a number: the half-width of a continuous
        covariate's window, in its own units, or the weight, from 0 to 1, of a categorical one's other categories.
    levels: for each covariate, its number of categories, which are coded from 0; or 0 if it is continuous. By default
        all are continuous.

References:
    Effraimidis and Dahl (2013)
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Unpack

import numpy as np
from jax import Array

from crjax.core.arrays import is_traced
from crjax.core.attribution.complete_cases import CompleteCase
from crjax.core.attribution.working_designs import default_design, dummies
from crjax.core.curves.intervals import Curves
from crjax.core.documentation import described
from crjax.core.errors import DataError, warn
from crjax.core.estimates import Estimate
from crjax.core.sample import Sample
from crjax.core.status import Status
from crjax.estimators import keywords, methods, verbs
from crjax.estimators.kernel.cross_validation import cross_validate
from crjax.estimators.kernel.model import Kernel
from crjax.estimators.kernel.smoother import Smoother, check_bandwidth
from crjax.runtime.padding import padded
from crjax.runtime.programs import run

__all__ = ["curves", "fit"]

METHODS = ("ipw", "dr", "impute", "masked")

__doc__ = keywords.explain_methods(__doc__, "auto", *METHODS)


def _checked_levels(sample: Sample, levels: Sequence[int] | None) -> tuple[int, ...]:
    """Each covariate's number of categories, or 0, once the covariates are known to hold such codes."""
    k = sample.covariates.shape[1]
    if not k:
        raise DataError("kernel smooths over covariates, and there are none. Use nonparametric.")
    levels = (0,) * k if levels is None else levels
    if np.shape(levels) != (k,) or not all(isinstance(count, Integral) and count >= 0 for count in levels):
        raise DataError(f"levels must give each of the {k} covariates its number of categories, or 0, not {levels!r}.")
    if any(levels) and not is_traced(sample):
        for column in np.flatnonzero(levels).tolist():
            wrong = ~np.isin(np.asarray(sample.covariates)[:, column], np.arange(levels[column]))
            if wrong.any():
                raise DataError(
                    f"Covariate {column} has {levels[column]} categories, so must hold codes from 0 to "
                    f"{levels[column] - 1}: see rows {np.sort(np.asarray(sample.order)[wrong])[:5].tolist()}."
                )
    return tuple(map(int, levels))


def _given_bandwidths(sample: Sample, bandwidth: Any, levels: tuple[int, ...]) -> tuple[Array, np.ndarray]:
    """The bandwidths, with 1 in place of those that are to be cross-validated; and which those are."""
    several = isinstance(bandwidth, list | tuple) or np.ndim(bandwidth) == 1
    widths = list(bandwidth) if several else [bandwidth] * (len(levels) if isinstance(bandwidth, str) else 1)
    if len(widths) != len(levels):
        raise DataError(f"bandwidth must be 'cv' or have an entry for each of the {len(levels)} covariates.")
    for column, (width, count) in enumerate(zip(widths, levels, strict=True)):
        check_bandwidth(width, count, f"covariate {column}")
    free = np.array([isinstance(width, str) for width in widths])
    return methods.floats([1 if isinstance(width, str) else width for width in widths], sample), free


def build(
    sample: Sample,
    *,
    degree: int = 0,
    bandwidth: Any = "cv",
    levels: Sequence[int] | None = None,
    **options: Unpack[keywords.MethodOptions],
) -> Kernel:
    """The model that the options describe. Bandwidths are chosen here, so that refits and resamples keep them."""
    if sample.strata is not None:
        raise DataError("kernel has no strata. Make the variable a categorical covariate, with a bandwidth of 0.")
    if not isinstance(degree, Integral) or degree not in (0, 1):
        raise DataError(f"degree must be 0 (local constant) or 1 (local linear), not {degree!r}.")
    levels = _checked_levels(sample, levels)
    widths, free = _given_bandwidths(sample, bandwidth, levels)
    smoother = Smoother(widths, levels, int(degree))
    method = methods.method_name(sample, METHODS, options)
    smooths_missingness = method == "ipw" and sample.resolved is None
    if smooths_missingness and options.get("missing_model") is not None:
        raise DataError(
            "kernel's 'ipw' smooths the probability that a cause is known, so cannot use missing_model. Leave it out, "
            "or use method='dr'."
        )
    if smooths_missingness and options.get("misclassification") is not None:
        raise DataError(
            "kernel's 'ipw' is a special estimator from the source paper, which cannot use misclassification. Use "
            "method='dr'."
        )

    # The shares of `ipw` depend on the bandwidth, so its cross-validation scores the shares of `dr` instead.
    method_options: dict[str, Any] = {**options, "method": "dr"} if smooths_missingness else {**options}
    # The default working designs need indicators in place of the codes of a covariate with over two categories.
    for name in methods.working_models("dr" if smooths_missingness else method) if max(levels) > 2 else ():
        if method_options.get(name) is None:
            method_options[name] = lambda _: methods.on_padded(default_design, sample, dummies(levels))
    attribution = methods.attribution(sample, METHODS, **method_options)[1]
    if free.any():
        complete = not is_traced(sample.candidates) and np.asarray(sample.candidates).sum(axis=1).max() <= 1
        complete &= options.get("misclassification") is None
        # With every cause known, fitting the working models would change no share.
        scoring = CompleteCase() if complete and methods.working_models(method) else attribution
        if not is_traced(smoother, scoring, sample):
            scoring, sample = padded(scoring, sample, terms=False)
        smoother = replace(smoother, bandwidth=run(cross_validate, smoother, free, scoring, sample, quick=False))
    return Kernel(smoother, None if smooths_missingness else attribution)


@described(__doc__, *keywords.SHARED, open_ended=True)
def fit(
    sample: Sample,
    *,
    degree: int = 0,
    bandwidth: Any = "cv",
    levels: Sequence[int] | None = None,
    **options: Unpack[keywords.FitOptions],
) -> Estimate:
    """Share the failures among the causes, and choose any bandwidths that are to be cross-validated.

    Returns:
        An `Estimate` with the `status`, and with the (k,) bandwidths as `diagnostics["bandwidth"]`. There are no
        coefficients, so `coef` is (m, 0).

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, 0, 1], [0, 1, 2, 3], n_causes=2)
        >>> crjax.estimators.kernel.fit(sample, bandwidth=[5], method="ipw").diagnostics["bandwidth"].tolist()
        [5.0]
    """
    return verbs.fit(partial(build, degree=degree, bandwidth=bandwidth, levels=levels), sample, options)


@described(__doc__, *keywords.CURVES, without=("stratum",), open_ended=True)
def curves(  # type: ignore[misc]  # its own `bandwidth` takes the place of the one in `CurveOptions`
    sample: Sample,
    profile: Any,
    times: Any,
    *,
    degree: int = 0,
    bandwidth: Any = "cv",
    levels: Sequence[int] | None = None,
    hazard_bandwidth: Any = None,
    **options: Unpack[keywords.CurveOptions],
) -> Curves:
    """Curves from the rows whose covariates are near one profile.

    For several profiles, cross-validate once with `fit` and pass on its bandwidths. A profile with too little data near
    it gets NaN, the status `TOO_LITTLE_DATA` and, outside `jax.jit`, a warning.

    Args:
        hazard_bandwidth: for `kind="hazard"`, the half-width of the window in time that smooths it, which other models
            call `bandwidth`. The default is a rule of thumb.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, 0, 1], [0, 1, 2, 3], n_causes=2)
        >>> crjax.estimators.kernel.curves(sample, [1], [2], bandwidth=[2], method="ipw").estimate.round(2).tolist()
        [[0.3, 0.4]]
    """
    builder = partial(build, degree=degree, bandwidth=bandwidth, levels=levels)
    result = verbs.curves(builder, sample, profile, times, {**options, "bandwidth": hazard_bandwidth})
    if not is_traced(result.status) and int(result.status) == Status.TOO_LITTLE_DATA:
        warn(Status.TOO_LITTLE_DATA.message)
    return result
