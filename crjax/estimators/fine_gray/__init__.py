"""The Fine–Gray model of effects on each cause's cumulative incidence: Fⱼ(t) = 1 − exp(−Λ₀ⱼ(t) exp(βⱼᵀZ)).

Each covariate multiplies each cause's subdistribution hazard by a constant. A method first shares the failures among
the causes. In cause j's partial likelihood, a failure then stays at risk by its share of the other causes, weighted by
its chance of being still under observation. Each cause has a model of its own, so the incidences can add up past 1.
Ties are Breslow's, and no covariate may change over a subject's rows.

Args:
    method: how failures are shared among the causes: "cc", "wmc", "ipw", "dr", "impute" or "masked".
        {methods}
    censoring: groups between which censoring and entry may differ: (n,) labels in the order of the input, or a
        function from the sample to the labels of its sorted rows. Traced labels must be booleans, or from 0 to 7.
    kind: "incidence" (each cause's cumulative incidence) or "time_lost" (the area under that).

References:
    Fine and Gray (1999), for the subdistribution hazard; and Geskus (2011), for the weights under delayed entry.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core.arrays import is_traced
from crjax.core.curves.intervals import Curves
from crjax.core.documentation import described
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.core.model import Model
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample
from crjax.estimators import keywords, likelihoods, methods, verbs
from crjax.estimators.fine_gray.model import FineGray, changes_within_subjects
from crjax.estimators.kinds import ModelKind
from crjax.estimators.sealed import opens_seals

__all__ = ["curves", "fit", "influence", "log_likelihood", "predict"]

METHODS = keywords.GENERAL_METHODS

__doc__ = keywords.explain_methods(__doc__, "auto", *METHODS)

# The model has no cause-specific hazards to smooth or remove, and failures stay in its risk sets.
_REFUSED_BY_CURVES = ("bandwidth", "without", "given", "starts")

KIND = ModelKind(
    "fine_gray",
    "Fine–Gray model for each cause",
    "Each covariate multiplies each cause's subdistribution hazard by a constant. Within a stratum, and a group "
    "of censoring if there are any, censoring and entry do not depend on the covariates.",
    "A ratio above 1 means a higher cumulative incidence.",
    proportional=True,
    scale="Subdistribution hazard ratio",
    failures_stay=True,
)

MOST_GROUPS = 100  # of censoring
_ROOM_FOR_GROUPS = 8  # how many are allowed for if their labels are traced, and so cannot be counted

CHANGING_COVARIATES = (
    "A Fine–Gray model takes no covariates, strata or groups of censoring that change over a subject's (start, stop] "
    "rows, as it would need their values after a competing failure. Use cox, whose curves are incidences too. For "
    "effects that change over time, use periods=."
)


def build(sample: Sample, *, cuts: Any = None, n_groups: int = 1, **options: Unpack[keywords.MethodOptions]) -> Model:
    """The model that the options describe, for a sample with `n_groups` groups of censoring.

    If its rows were cut at some `cuts`, each failure must have rows for the later periods too.
    """
    if cuts is None and not is_traced(sample) and changes_within_subjects(sample):
        raise DataError(CHANGING_COVARIATES)
    return FineGray(methods.attribution(sample, METHODS, **options)[1], cuts=cuts, n_groups=n_groups)


def _with_groups(sample: Sample, censoring: Any) -> tuple[Callable[..., Model], Sample]:
    """A builder that takes the public keywords alone, and the sample with its groups of censoring."""
    verbs.check_call("", sample, {})
    count = 1
    codes: Any
    if censoring is not None:
        labels = censoring(sample) if callable(censoring) else censoring
        labels = namespace(labels).asarray(labels)
        if labels.shape != sample.time.shape:
            raise DataError(f"censoring has shape {labels.shape}, but must have a label for each of the sample's rows.")
        if is_traced(labels):
            codes = jnp.where(labels == labels // 1, labels, -1)
            count = 2 if labels.dtype == bool else _ROOM_FOR_GROUPS
        else:
            codes, count = _coded(labels)
        codes = codes if callable(censoring) else namespace(codes, sample).take(codes, sample.order)
        sample = replace(sample, censoring=codes.astype(np.int32))

    def builder(sample: Sample, **options: Any) -> Model:
        return build(sample, n_groups=count, **options)

    return builder, sample


def _coded(labels: np.ndarray) -> tuple[np.ndarray, int]:
    """Each label's code, from 0, and the number of distinct labels."""
    if any(label is None or label != label for label in labels.tolist()):
        raise DataError("censoring must not be blank. Give the rows without a label a group of their own.")
    distinct, codes = np.unique(labels, return_inverse=True)
    if len(distinct) > MOST_GROUPS:
        raise DataError(f"censoring has {len(distinct):,} groups, and the limit is {MOST_GROUPS}. Merge similar ones.")
    return codes, len(distinct)


@described(__doc__, *keywords.SHARED, open_ended=True)
@opens_seals
def fit(sample: Sample, *, censoring: Any = None, **options: Unpack[keywords.FitOptions]) -> Estimate:
    """Fit a Fine–Gray model to each cause.

    Returns:
        An `Estimate` whose `coef` is each cause's log subdistribution hazard ratios, (m, k), with their joint
        covariance.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.fine_gray.fit(sample).coef.shape
        (2, 1)
    """
    return verbs.fit(*_with_groups(sample, censoring), options)


@described(__doc__, *keywords.CURVES, without=_REFUSED_BY_CURVES, open_ended=True)
@opens_seals
def curves(
    sample: Sample, profile: Any, times: Any, *, censoring: Any = None, **options: Unpack[keywords.CurveOptions]
) -> Curves:
    """Fit a Fine–Gray model to each cause, and give its incidence or time lost for one profile of covariates.

    Returns:
        `Curves`, with the estimates, their standard errors and their limits, and a `status`. Each array is (times, m),
        or has fewer columns with `combine`. The incidences can add up past 1.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.fine_gray.curves(sample, [0.5], [1, 2, 3]).estimate.shape
        (3, 2)
    """
    return verbs.curves(*_with_groups(sample, censoring), profile, times, options)


@described(__doc__, *keywords.SHARED, open_ended=True)
def influence(sample: Sample, *, censoring: Any = None, **options: Unpack[keywords.MethodOptions]) -> Array:
    """Each row's influence on the log subdistribution hazard ratios.

    Returns:
        An (n, m·k) array of the derivatives of `coef.ravel()` in each row's case weight, in the order of the input.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.fine_gray.influence(sample).shape
        (5, 2)
    """
    return verbs.influence(*_with_groups(sample, censoring), options)


@described(__doc__, *keywords.LOG_LIKELIHOOD, open_ended=True)
def log_likelihood(
    sample: Sample,
    coef: likelihoods.Effects,
    ancillary: None = None,
    *,
    censoring: Any = None,
    **options: Unpack[keywords.MethodOptions],
) -> Array:
    """The weighted log partial likelihood that `fit` maximises, summed over the causes. It is not a true likelihood.

    Args:
        coef: (m, k) log subdistribution hazard ratios, or a JAX function from one row's (k,) covariates to its (m,) log
            relative subdistribution hazards. For a function, `method="auto"` means "impute", whose shares are never
            negative.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> round(float(crjax.estimators.fine_gray.log_likelihood(sample, [[0.0], [0.0]])), 3)
        -5.991
    """
    return likelihoods.log_likelihood(*_with_groups(sample, censoring), coef, ancillary, {"method": "auto", **options})


@described(__doc__, *keywords.PREDICT, log_likelihood, without=_REFUSED_BY_CURVES, open_ended=True)
def predict(
    sample: Sample,
    coef: likelihoods.Effects,
    profiles: Any,
    times: Any,
    *,
    censoring: Any = None,
    **options: Unpack[keywords.PredictOptions],
) -> Array:
    """Incidence or time lost for effects that you give, with the baselines that the sample then implies.

    Returns:
        An array of curves, (profiles, times, m), without standard errors. `combine` leaves fewer columns.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.fine_gray.predict(sample, [[0.5], [0.0]], [[0], [1]], [1, 2, 3]).shape
        (2, 3, 2)
    """
    builder, sample = _with_groups(sample, censoring)
    return likelihoods.predict(builder, sample, coef, None, profiles, times, {"method": "auto", **options})
