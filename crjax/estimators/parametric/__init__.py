"""Maximum likelihood for fully parametric hazards, with unknown or masked causes.

Reference: Bordes, Dauxois and Joly (2014), §7.1.2.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Unpack

from jax import Array

from crjax.core.attribution.masking import Masking
from crjax.core.curves.intervals import Curves, Request
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.core.model import OF_ALL_CAUSES, Model, Solution
from crjax.core.sample import Sample
from crjax.core.settings import with_array_settings
from crjax.core.status import Status
from crjax.estimators import likelihoods, methods, verbs
from crjax.estimators.parametric.choice import BY_SHARES, choose_method
from crjax.estimators.parametric.families import CumulativeHazard, choose_family
from crjax.estimators.parametric.model import Parametric
from crjax.estimators.parametric.quantiles import check_targets, from_logarithms, smooth_quantiles
from crjax.estimators.parametric.summaries import check_lives, for_lives, log_lives
from crjax.estimators.sealed import opens_seals
from crjax.runtime import curves as running
from crjax.runtime.programs import run, to_numpy

__all__ = ["curves", "fit", "influence", "lives", "log_likelihood", "predict", "quantile"]


_FamilyOption = str | Sequence[str] | Mapping[int, str] | CumulativeHazard


class _ModelOptions(methods.MethodOptions, total=False):
    family: _FamilyOption
    start: Any
    optimizer: Any
    nonnegative: bool


class _FitOptions(_ModelOptions, verbs.VarianceOptions, total=False):
    pass


class _CurveOptions(_ModelOptions, verbs.ShowOptions, total=False):
    pass


class _PredictOptions(_ModelOptions, likelihoods.ShowOptions, total=False):
    pass


def build(
    sample: Sample,
    *,
    family: _FamilyOption = "weibull",
    start: Any = None,
    optimizer: Any = None,
    nonnegative: bool = False,
    **options: Unpack[methods.MethodOptions],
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


@opens_seals
def fit(sample: Sample, **options: Unpack[_FitOptions]) -> Estimate:
    """Each cause's effects, (m, k), with errors from the observed information.

    | family        | hazard of cause j                       | `ancillary`                      |
    | "exponential" | exp(log_rate + βᵀz)                     | log_rate (m)                     |
    | "weibull"     | exp(log_rate + βᵀz) shape t^(shape − 1) | log_rate (m), then log_shape (m) |
    | "gompertz"    | exp(log_rate + βᵀz + slope t)           | log_rate (m), then slope (m)     |
    | "linear"      | rate + βᵀz + slope t                    | rate (m), then one shared slope  |

    | family        | log time to failure of cause j          | `ancillary`                       |
    | "lognormal"   | log_scale + βᵀz + sigma × a normal      | log_scale (m), then log_sigma (m) |
    | "loglogistic" | log_scale + βᵀz + a logistic / shape    | log_scale (m), then log_shape (m) |

    With a family for each cause, `ancillary` goes through these names in alphabetical order, and each has an entry for
    the causes that have it. The sample may have `after`.

    `diagnostics` holds `log_likelihood`, `aic`, and the fitted tree as `parameters`. With shares, sampling weights or
    clusters the first is a pseudo-likelihood, and `aic` is NaN.

    Keyword Args:
        family: one of the above, "weibull" by default; a list of them, or a dict from 1..m, with one for each cause; or
            a JAX function `cumulative_hazard(params, t, z)` from a tree of parameters, one time and (k,) covariates
            to the (m,) cumulative hazards, which are 0 at t = 0.
        start: for such a function, the tree to start from. If it is a dict, its entry "coef", (m, k) or (k,), becomes
            `coef`. All other leaves go to `ancillary`, in the order of `jax.tree.leaves`.
        optimizer: an optax optimiser to search with, before Newton's method finishes. By default Newton's method
            searches too, with L-BFGS behind it.
        nonnegative: hold the parameters of "linear" at or above 0. `diagnostics["at_bound"]` marks those that are 0.
            Errors, and `influence`, are those that there would be with no bound, and there is no bootstrap.
        method: "likelihood", the default; or "dr", "ipw", "impute" or an `Attribution`, which share the failures among
            the causes first, and have robust errors. With a second stage it is always by shares, by default "dr".
        missing_model, cause_model, tilt, sets, masking, misclassification, variance, resamples, seed: see
            `crjax.estimators`.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 0], n_causes=2)
        >>> estimate = crjax.estimators.parametric.fit(sample, family="exponential")
        >>> [round(2.718281828**value, 3) for value in estimate.ancillary.tolist()]
        [0.15, 0.15]
    """
    return verbs.fit(build, sample, options)


@opens_seals
def curves(sample: Sample, profile: Any, times: Any, **options: Unpack[_CurveOptions]) -> Curves:
    """Curves, (times, m), for the covariates `profile`, (k,). They start at time 0, and go on past the data.

    The keywords are those of `fit` and of `crjax.estimators`. The hazard is exact, so it takes no `bandwidth`.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 0], n_causes=2)
        >>> crjax.estimators.parametric.curves(sample, None, [100], family="exponential").estimate.round(3).tolist()
        [[0.5, 0.5]]
    """
    return verbs.curves(build, sample, profile, times, options)


@with_array_settings
def quantile(sample: Sample, profile: Any, probabilities: Any, **options: Unpack[_CurveOptions]) -> Curves:
    """The times, (probabilities, m), at which the curves of `curves` reach each value; NaN if they never do.

    Limits are by the delta method on log time. The keywords are those of `curves`, without a band.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 0], n_causes=2)
        >>> b10 = crjax.estimators.parametric.quantile(sample, None, [0.9], kind="net_survival", family="exponential")
        >>> [round(time, 3) for time in b10.estimate[0].tolist()]
        [0.702, 0.702]
    """
    verbs.check_call("quantile", sample, options, build, verbs.ShowOptions)
    solved, request, whom = verbs.asked(build, sample, profile, options)
    if request.band:
        raise DataError("Quantiles have pointwise limits, and no band. Leave it out.")
    targets = methods.floats(probabilities, sample)
    targets = targets if targets.ndim else targets[None]
    check_targets(request.kind, targets)
    evaluate, unit = partial(running.curves, solved, request, profile=whom), solved.solution.state.chart.typical.time
    columns = 1 if request.kind in OF_ALL_CAUSES else len(request.columns or range(sample.n_causes))
    return _as_curves(smooth_quantiles(evaluate, request, targets, columns, unit), solved.solution, request)


@with_array_settings
def lives(sample: Sample, profile: Any, *, level: Any = 0.95, **options: Unpack[_FitOptions]) -> Curves:
    """Each cause's shape, scale, median and mean life, (4, m), for the covariates `profile`, (k,).

    A lognormal's shape is its sigma, and a Gompertz's shape and scale are NaN. Limits are by the delta method on the
    logarithm, with the covariance of `fit`, whose keywords it takes.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 0], n_causes=2)
        >>> found = crjax.estimators.parametric.lives(sample, None, family="exponential")
        >>> [round(value, 2) for value in found.estimate[:, 0].tolist()]
        [1.0, 6.67, 4.62, 6.67]
    """
    verbs.check_call("lives", sample, options, build, verbs.VarianceOptions)
    solved, request, whom = verbs.asked(build, sample, profile, {**options, "level": level})
    family = check_lives(solved.model.family)  # type: ignore[attr-defined]
    estimate, values, flat = for_lives(family, solved, request.variance)
    logs, se = to_numpy(run(log_lives, family, values, estimate.joint_covariance, whom.covariates, flat, quick=True))
    return _as_curves(from_logarithms(logs[0], se[0], request), estimate, request)


def _as_curves(found: dict[str, Any], ended: Solution | Estimate, request: Request) -> Curves:
    status = to_numpy(ended.status)
    found = found | {"band_lower": None, "band_upper": None, "level": request.known_level}
    return verbs.as_jax(Curves(**found, ok=status == Status.OK, status=status))


def influence(sample: Sample, **options: Unpack[_ModelOptions]) -> Array:
    """(n, p): the derivative of `coef.ravel()` and then `ancillary` in each input row's case weight.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 0], n_causes=2)
        >>> crjax.estimators.parametric.influence(sample, family="exponential").shape
        (4, 2)
    """
    return verbs.influence(build, sample, options)


def log_likelihood(sample: Sample, coef: Any, ancillary: Any = None, **options: Unpack[_ModelOptions]) -> Array:
    """The log-likelihood that `fit` maximises, at a `coef` and an `ancillary` like those of its `Estimate`.

    It takes the keywords of `fit` that describe the model. Without covariates `coef` may be None. A family of your own
    needs its `start`, for the form of its tree.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 0], n_causes=2)
        >>> round(float(crjax.estimators.parametric.log_likelihood(sample, None, [0, 0], family="exponential")), 3)
        -19.307
    """
    return likelihoods.log_likelihood(build, sample, coef, ancillary, options)


def predict(
    sample: Sample, coef: Any, profiles: Any, times: Any, *, ancillary: Any = None, **options: Unpack[_PredictOptions]
) -> Array:
    """Curves, (profiles, times, m), at the parameters of `log_likelihood`. `profiles` has a row of covariates for each.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 0], n_causes=2)
        >>> curves = crjax.estimators.parametric.predict(sample, None, None, [9], ancillary=[0, 0, 0, 0])
        >>> curves.round(3).tolist()
        [[[0.5, 0.5]]]
    """
    return likelihoods.predict(build, sample, coef, ancillary, profiles, times, options)
