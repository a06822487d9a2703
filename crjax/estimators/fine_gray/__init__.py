"""Effects on each cause's cumulative incidence, with missing or masked causes.

Reference: Fine and Gray (1999), with each failure shared among the causes; and Geskus (2011) for delayed entry.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core.arrays import is_traced
from crjax.core.curves.intervals import Curves
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.core.model import Model
from crjax.core.sample import Sample
from crjax.core.sorting import namespace
from crjax.estimators import cox, likelihoods, methods, verbs
from crjax.estimators.fine_gray.model import FineGray, changes_within_subjects
from crjax.estimators.kinds import ModelKind
from crjax.estimators.sealed import opens_seals

__all__ = ["curves", "fit", "influence", "log_likelihood", "predict"]

METHODS = cox.METHODS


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

MOST_GROUPS = 100
_ROOM_FOR_GROUPS = 8  # if they are traced, and so cannot be counted

CHANGING_COVARIATES = (
    "A Fine–Gray model takes no covariates, strata or groups of censoring that change over a subject's (start, stop] "
    "rows, as it would need their values after a competing failure. Use cox, whose curves are incidences too. For "
    "effects that change over time, use periods=."
)


def build(sample: Sample, *, cuts: Any = None, n_groups: int = 1, **options: Unpack[methods.MethodOptions]) -> Model:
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
    if any(label is None or label != label for label in labels.tolist()):
        raise DataError("censoring must not be blank. Give the rows without a label a group of their own.")
    distinct, codes = np.unique(labels, return_inverse=True)
    if len(distinct) > MOST_GROUPS:
        raise DataError(f"censoring has {len(distinct):,} groups, and the limit is {MOST_GROUPS}. Merge similar ones.")
    return codes, len(distinct)


@opens_seals
def fit(sample: Sample, *, censoring: Any = None, **options: Unpack[verbs.FitOptions]) -> Estimate:
    """Each cause's log subdistribution hazard ratios, (m, k), and their joint covariance. Ties are Breslow's.

    The methods are those of `cox`; see `crjax.estimators` for the other keywords.

    Keyword Args:
        censoring: groups between which censoring and entry may differ: (n,) labels in the order of the input, or a
            function from the sample to those of its sorted rows. Traced labels must be booleans, or from 0 to 7.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.fine_gray.fit(sample).coef.shape
        (2, 1)
    """
    return verbs.fit(*_with_groups(sample, censoring), options)


@opens_seals
def curves(
    sample: Sample, profile: Any, times: Any, *, censoring: Any = None, **options: Unpack[verbs.CurveOptions]
) -> Curves:
    """Incidence or time lost, (times, m), for the covariates `profile`, (k,). Incidences can add up past 1.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.fine_gray.curves(sample, [0.5], [1, 2, 3]).estimate.shape
        (3, 2)
    """
    return verbs.curves(*_with_groups(sample, censoring), profile, times, options)


def influence(sample: Sample, *, censoring: Any = None, **options: Unpack[methods.MethodOptions]) -> Array:
    """(n, m·k): the derivative of `coef.ravel()` in each input row's case weight.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.fine_gray.influence(sample).shape
        (5, 2)
    """
    return verbs.influence(*_with_groups(sample, censoring), options)


def log_likelihood(
    sample: Sample,
    coef: likelihoods.Effects,
    ancillary: None = None,
    *,
    censoring: Any = None,
    **options: Unpack[methods.MethodOptions],
) -> Array:
    """The weighted log partial likelihood that `fit` maximises, summed over the causes. It is not a true likelihood.

    `coef` is as for `cox.log_likelihood`, but gives log relative subdistribution hazards.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> round(float(crjax.estimators.fine_gray.log_likelihood(sample, [[0.0], [0.0]])), 3)
        -5.991
    """
    return likelihoods.log_likelihood(*_with_groups(sample, censoring), coef, ancillary, {"method": "auto", **options})


def predict(
    sample: Sample,
    coef: likelihoods.Effects,
    profiles: Any,
    times: Any,
    *,
    censoring: Any = None,
    **options: Unpack[likelihoods.PredictOptions],
) -> Array:
    """Incidence or time lost, (profiles, times, m), for the effects of `log_likelihood`, as `cox.predict` gives them.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.fine_gray.predict(sample, [[0.5], [0.0]], [[0], [1]], [1, 2, 3]).shape
        (2, 3, 2)
    """
    builder, sample = _with_groups(sample, censoring)
    return likelihoods.predict(builder, sample, coef, None, profiles, times, {"method": "auto", **options})
