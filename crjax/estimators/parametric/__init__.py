"""Maximum likelihood for fully parametric hazards, with unknown or masked causes.

Each cause's hazard comes from a family of functions of time, so curves start at time 0 and go on past the data. By
default a failure counts by the sum of its candidate causes' hazards. Failures may have been found at inspections, as
the sample's `after` says. There are no strata.

Args:
    method: "likelihood" fits the likelihood of the reported sets. "dr", "ipw" and "impute" share the failures among the
        causes first, and have robust standard errors. "auto" is "likelihood", or "dr" with a second stage, which
        needs shares.
        {methods}
    family: the form of the hazards. In the first four, this is the hazard of a cause at time t, for covariates z. In
        the last two, it is the logarithm of the time to failure from that cause.

        - "exponential": exp(log_rate + βᵀz).
        - "weibull": exp(log_rate + βᵀz) × shape × t^(shape − 1), with the parameter log_shape.
        - "gompertz": exp(log_rate + βᵀz + slope × t).
        - "linear": rate + βᵀz + slope × t, with one slope for all causes.
        - "lognormal": log_scale + βᵀz + sigma × a standard normal, with the parameter log_sigma.
        - "loglogistic": log_scale + βᵀz + a standard logistic / shape, with the parameter log_shape.

        A list, or a dict whose keys are 1 to m, gives each cause a family of its own, other than "linear". Or `family`
        is a JAX function `cumulative_hazard(params, t, z)` from a tree of parameters, one time and (k,) covariates to
        the (m,) cumulative hazards, which are 0 at t = 0.
    start: for a `family` that is a function, the tree of parameters to start from. If it is a dict, its entry "coef",
        (m, k) or (k,), becomes `coef`. All other leaves go to `ancillary`, in the order of `jax.tree.leaves`.
    optimizer: an optax optimiser to search with, before Newton's method finishes. By default Newton's method searches
        too, and falls back on L-BFGS.
    nonnegative: whether to hold the rates, the slope and the effects of the family "linear" at or above 0. Standard
        errors and influence are then those that there would be with no bound, and there is no bootstrap or `optimizer`.
    monotone: True to level a curve where a negative hazard would turn it back, or False for the raw curve.

References:
    Bordes, Dauxois and Joly (2014)
    The likelihood, and the family "linear", are in its §7.1.2.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Annotated, Any, Unpack

from jax import Array

from crjax.core.attribution.masking import Masking
from crjax.core.curves.intervals import Curves, Request
from crjax.core.documentation import Default, described
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.core.model import OF_ALL_CAUSES, Model, Solution
from crjax.core.sample import Sample
from crjax.core.status import Status
from crjax.core.tracing.settings import with_array_settings
from crjax.estimators import keywords, likelihoods, methods, verbs
from crjax.estimators.parametric.choice import BY_SHARES, choose_method
from crjax.estimators.parametric.families import CumulativeHazard, choose_family
from crjax.estimators.parametric.model import Parametric
from crjax.estimators.parametric.quantiles import check_targets, from_logarithms, smooth_quantiles
from crjax.estimators.parametric.summaries import check_lives, log_lives, parameters_for_lives
from crjax.estimators.sealed import opens_seals
from crjax.runtime import curves as running
from crjax.runtime.programs import run, to_numpy

__all__ = ["curves", "fit", "influence", "lives", "log_likelihood", "predict", "quantile"]

__doc__ = keywords.explain_methods(__doc__, *BY_SHARES)

# The model has no strata, and its hazard is exact, so that there is nothing to smooth.
_REFUSED_BY_CURVES = ("stratum", "bandwidth")
# `log_likelihood` and `predict` are given their parameters, and search for nothing.
_FOR_THE_SEARCH = ("optimizer", "nonnegative")

_FamilyOption = str | Sequence[str] | Mapping[int, str] | CumulativeHazard


class _ModelOptions(keywords.MethodOptions, total=False):
    """The keywords of `build`."""

    family: Annotated[_FamilyOption, Default("weibull")]
    start: Any
    optimizer: Any
    nonnegative: Annotated[bool, Default(False)]


class _FitOptions(_ModelOptions, keywords.VarianceOptions, total=False):
    """The keywords of `fit` and `lives`."""


class _CurveOptions(_ModelOptions, keywords.RequestOptions, total=False):
    """The keywords of `curves` and `quantile`."""


class _PredictOptions(_ModelOptions, keywords.CurveChoiceOptions, total=False):
    """The keywords of `predict`."""


def build(
    sample: Sample,
    *,
    family: _FamilyOption = "weibull",
    start: Any = None,
    optimizer: Any = None,
    nonnegative: bool = False,
    **options: Unpack[keywords.MethodOptions],
) -> Model:
    """The model that the options describe."""
    if sample.strata is not None:
        raise DataError("A parametric model has no strata. Make the variable a covariate, or fit each stratum alone.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise DataError(f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}.")
    chosen = choose_family(family, start, sample)
    if not isinstance(nonnegative, bool):
        raise DataError(f"nonnegative must be True or False, not {nonnegative!r}.")
    if nonnegative and not chosen.linear:
        raise DataError("nonnegative bounds the parameters of family='linear', and of no other. Leave it out.")
    if nonnegative and optimizer is not None:
        raise DataError("An optimizer cannot keep to the bounds of nonnegative=True. Leave out the optimizer.")
    if choose_method(sample, options) == "likelihood":
        masking = methods.for_likelihood(sample, options.get("masking"), options.get("misclassification"))
        return Parametric(chosen, masking, None, optimizer, nonnegative)
    attribution = methods.attribution(sample, BY_SHARES, inspections=True, **options)[1]
    return Parametric(chosen, Masking.symmetric(), attribution, optimizer, nonnegative)


@described(__doc__, *keywords.SHARED, open_ended=True)
@opens_seals
def fit(sample: Sample, **options: Unpack[_FitOptions]) -> Estimate:
    """Fit a family of hazards by maximum likelihood. By default, standard errors come from the observed information.

    Returns:
        An `Estimate` whose `coef` is each cause's effects, (m, k). Its `ancillary` holds a built-in family's other
        parameters, by name in alphabetical order, with an entry for each cause that has the parameter. For "weibull"
        that is m values of log_rate, and then m of log_shape. Its `diagnostics` hold `log_likelihood`, `aic`, the
        fitted tree as `parameters`, and with `nonnegative` a mark `at_bound` for each parameter that is 0. With shares,
        sampling weights or clusters, `log_likelihood` is a pseudo-likelihood and `aic` is NaN.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 0], n_causes=2)
        >>> estimate = crjax.estimators.parametric.fit(sample, family="exponential")
        >>> [round(2.718281828**value, 3) for value in estimate.ancillary.tolist()]
        [0.15, 0.15]
    """
    return verbs.fit(build, sample, options)


@described(__doc__, *keywords.CURVES, without=_REFUSED_BY_CURVES, open_ended=True)
@opens_seals
def curves(sample: Sample, profile: Any, times: Any, **options: Unpack[_CurveOptions]) -> Curves:
    """Fit a family of hazards, and give its curves for one profile. They start at time 0, and go on past the data.

    Args:
        profile: (k,) the covariates that the result is for, or None if there are none.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 0], n_causes=2)
        >>> crjax.estimators.parametric.curves(sample, None, [100], family="exponential").estimate.round(3).tolist()
        [[0.5, 0.5]]
    """
    return verbs.curves(build, sample, profile, times, options)


@described(__doc__, curves, without=(*_REFUSED_BY_CURVES, "band", "band_range"), open_ended=True)
@with_array_settings
def quantile(sample: Sample, profile: Any, probabilities: Any, **options: Unpack[_CurveOptions]) -> Curves:
    """Fit a family of hazards, and give the times at which one profile's curves reach some values.

    Args:
        probabilities: a vector of the values to be reached. They lie between 0 and 1 for incidence and survival, so 0.9
            with `kind="net_survival"` gives each cause's B10 life.
        kind: the curve: "incidence", "survival", "cumulative_hazard", "net_survival", "time_lost" or "restricted_mean".

    Returns:
        `Curves` whose arrays are (probabilities, m), or have the fewer columns of the curve. A time is NaN if the curve
        never gets there. Limits are by the delta method on log time.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 0], n_causes=2)
        >>> b10 = crjax.estimators.parametric.quantile(sample, None, [0.9], kind="net_survival", family="exponential")
        >>> [round(time, 3) for time in b10.estimate[0].tolist()]
        [0.702, 0.702]
    """
    verbs.check_call("quantile", sample, options, build, keywords.RequestOptions)
    solved, request, checked_profile = verbs.solve_for_curve(build, sample, profile, options)
    if request.band:
        raise DataError("Quantiles have pointwise limits, and no band. Leave out band.")
    targets = methods.floats(probabilities, sample)
    targets = targets if targets.ndim else targets[None]
    check_targets(request.kind, targets)
    evaluate = partial(running.curves, solved, request, profile=checked_profile)
    unit = solved.solution.state.chart.typical.time
    columns = 1 if request.kind in OF_ALL_CAUSES else len(request.columns or range(sample.n_causes))
    return _as_curves(smooth_quantiles(evaluate, request, targets, columns, unit), solved.solution, request)


@described(__doc__, curves, open_ended=True)
@with_array_settings
def lives(sample: Sample, profile: Any, *, level: Any = 0.95, **options: Unpack[_FitOptions]) -> Curves:
    """Fit a family of hazards, and give each cause's shape, scale, median life and mean life for one profile.

    They are those that the cause would have if it acted alone. The family "linear", and one of your own, have none.

    Args:
        variance: the kind of covariance that the parameters get: "auto", "robust", "model" (the observed information),
            "jackknife", "bootstrap" or "small_sample". "auto" is "model" unless there are shares, sampling weights,
            clusters or a diagnostic masking.

    Returns:
        `Curves` whose arrays are (4, m), with a row for each of shape, scale, median and mean. A lognormal's shape is
        its sigma, and a Gompertz's shape and scale are NaN. Limits are by the delta method on the logarithm.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 0], n_causes=2)
        >>> found = crjax.estimators.parametric.lives(sample, None, family="exponential")
        >>> [round(value, 2) for value in found.estimate[:, 0].tolist()]
        [1.0, 6.67, 4.62, 6.67]
    """
    verbs.check_call("lives", sample, options, build, keywords.VarianceOptions)
    solved, request, checked_profile = verbs.solve_for_curve(build, sample, profile, {**options, "level": level})
    family = check_lives(solved.model.family)  # type: ignore[attr-defined]
    estimate, values, flat = parameters_for_lives(family, solved, request.variance)
    logs, se = to_numpy(
        run(log_lives, family, values, estimate.joint_covariance, checked_profile.covariates, flat, quick=True)
    )
    return _as_curves(from_logarithms(logs[0], se[0], request), estimate, request)


def _as_curves(columns: dict[str, Any], fitted: Solution | Estimate, request: Request) -> Curves:
    """Quantiles or lives as `Curves`, with no band, and with the status of the fit that they came from."""
    status = to_numpy(fitted.status)
    columns = columns | {"band_lower": None, "band_upper": None, "level": request.known_level}
    return verbs.as_jax(Curves(**columns, ok=status == Status.OK, status=status))


@described(__doc__, *keywords.SHARED, open_ended=True)
def influence(sample: Sample, **options: Unpack[_ModelOptions]) -> Array:
    """Each row's influence on a family's p parameters.

    Returns:
        An (n, p) array of the derivatives of `coef.ravel()` and then `ancillary` in each row's case weight, in the
        order of the input.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 0], n_causes=2)
        >>> crjax.estimators.parametric.influence(sample, family="exponential").shape
        (4, 2)
    """
    return verbs.influence(build, sample, options)


@described(__doc__, *keywords.LOG_LIKELIHOOD, without=_FOR_THE_SEARCH, open_ended=True)
def log_likelihood(sample: Sample, coef: Any, ancillary: Any = None, **options: Unpack[_ModelOptions]) -> Array:
    """The log-likelihood that `fit` maximises, at parameters that you give.

    A family of your own needs its `start`, for the form of its tree.

    Args:
        coef: (m, k) the effects, in the form of the `coef` that `fit` gives. Without covariates it may be None.
        ancillary: a vector of the family's other parameters, in the order of the `ancillary` that `fit` gives.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 0], n_causes=2)
        >>> round(float(crjax.estimators.parametric.log_likelihood(sample, None, [0, 0], family="exponential")), 3)
        -19.307
    """
    return likelihoods.log_likelihood(build, sample, coef, ancillary, options)


@described(__doc__, *keywords.PREDICT, log_likelihood, without=_REFUSED_BY_CURVES + _FOR_THE_SEARCH, open_ended=True)
def predict(
    sample: Sample, coef: Any, profiles: Any, times: Any, *, ancillary: Any = None, **options: Unpack[_PredictOptions]
) -> Array:
    """A family's curves at parameters that you give.

    Args:
        profiles: (p, k), with a row of covariates for each profile, or None if there are no covariates.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 0], n_causes=2)
        >>> curves = crjax.estimators.parametric.predict(sample, None, None, [9], ancillary=[0, 0, 0, 0])
        >>> curves.round(3).tolist()
        [[[0.5, 0.5]]]
    """
    return likelihoods.predict(build, sample, coef, ancillary, profiles, times, options)
