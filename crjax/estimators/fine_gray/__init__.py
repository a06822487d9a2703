"""Effects on each cause's cumulative incidence, with missing or masked causes.

Reference: Fine and Gray (1999), with each failure shared among the causes.
"""

from typing import Any, Unpack

from jax import Array

from crjax.core.curves.intervals import Curves
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.core.model import Model
from crjax.core.sample import Sample
from crjax.estimators import cox, methods, verbs
from crjax.estimators.fine_gray.model import FineGray
from crjax.estimators.kinds import ModelKind

__all__ = ["curves", "fit", "influence"]

METHODS = cox.METHODS


KIND = ModelKind(
    "fine_gray",
    "Fine–Gray model for each cause",
    "Each covariate multiplies each cause's subdistribution hazard by a constant. Within a stratum, censoring does "
    "not depend on the covariates.",
    "A ratio above 1 means a higher cumulative incidence.",
    proportional=True,
    scale="Subdistribution hazard ratio",
    subdistribution=True,
)


def build(sample: Sample, **options: Unpack[methods.MethodOptions]) -> Model:
    """The model that the options describe."""
    refuse_entry(sample.entry)
    return FineGray(methods.attribution(sample, METHODS, **options)[1])


def build_in_periods(sample: Sample, cuts: Any, **options: Unpack[methods.MethodOptions]) -> Model:
    """The same for a sample whose rows were cut at these times, in which each failure has rows for later periods."""
    return FineGray(methods.attribution(sample, METHODS, **options)[1], cuts=cuts)


def refuse_entry(entry: Any) -> None:
    """Refuse entry times."""
    if entry is not None:
        raise DataError(
            "A Fine–Gray model takes no delayed entry or (start, stop] rows, as its weights are for censoring alone. "
            "Use cox, whose curves are incidences too. For effects that change over time, use periods=."
        )


def fit(sample: Sample, **options: Unpack[verbs.FitOptions]) -> Estimate:
    """Each cause's log subdistribution hazard ratios, (m, k), and their joint covariance. Ties are Breslow's.

    The methods are those of `cox`; see `crjax.estimators` for the keywords.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.fine_gray.fit(sample).coef.shape
        (2, 1)
    """
    return verbs.fit(build, sample, options)


def curves(sample: Sample, profile: Any, times: Any, **options: Unpack[verbs.CurveOptions]) -> Curves:
    """Incidence or time lost, (times, m), for the covariates `profile`, (k,). Incidences can add up past 1.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.fine_gray.curves(sample, [0.5], [1, 2, 3]).estimate.shape
        (3, 2)
    """
    return verbs.curves(build, sample, profile, times, options)


def influence(sample: Sample, **options: Unpack[methods.MethodOptions]) -> Array:
    """(n, m·k): the derivative of `coef.ravel()` in each input row's case weight.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> crjax.estimators.fine_gray.influence(sample).shape
        (5, 2)
    """
    return verbs.influence(build, sample, options)
