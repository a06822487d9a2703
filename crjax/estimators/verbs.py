"""What every estimator's `fit`, `curves` and `influence` have in common: their options, and checks on them."""

from collections.abc import Callable, Mapping
from typing import Any, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core import estimates
from crjax.core.arrays import is_traced, with_array_settings
from crjax.core.attribution.base import Attribution
from crjax.core.attribution.complete_cases import CompleteCase
from crjax.core.attribution.doubly_robust import DoublyRobust
from crjax.core.attribution.inverse_probability import InverseProbability
from crjax.core.attribution.masked import Masked
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.scaled_up import ScaledUp
from crjax.core.curves import intervals
from crjax.core.errors import DataError
from crjax.core.model import Model, Profile
from crjax.core.sample import Sample
from crjax.core.sorting import namespace

Design = Callable[[Sample], Any]


class MethodOptions(TypedDict, total=False):
    """How failures are shared among causes; see `crjax.estimators`."""

    method: str
    masking: Masking | None
    missing_model: Design | None
    cause_model: Design | None
    tilt: Any


class VarianceOptions(TypedDict, total=False):
    """How errors are found; see `crjax.estimators`."""

    variance: str
    resamples: int | None
    seed: Any


class ShowOptions(VarianceOptions, total=False):
    """Which curve is given, and how; see `crjax.estimators`."""

    kind: str
    starts: Any
    stratum: Any
    level: Any
    band: bool
    band_range: Any
    monotone: bool | str
    bandwidth: Any


class FitOptions(MethodOptions, VarianceOptions, total=False):
    """The keywords of `fit`."""


class CurveOptions(MethodOptions, ShowOptions, total=False):
    """The keywords of `curves`."""


_USES = {
    "ipw": {"missing_model"},
    "dr": {"missing_model", "cause_model", "tilt"},
    "masked": {"masking"},
    "gls": {"masking"},
}


def working_models(method: str) -> list[str]:
    """The working models that a method fits."""
    return [name for name in ("missing_model", "cause_model") if name in _USES.get(method, ())]


def has_masked_sets(sample: Sample) -> bool:
    """Whether some failure's cause is known to lie in a proper subset of the causes. False if that is traced."""
    if is_traced(sample.candidates) or sample.n_causes <= 2:
        return False
    sizes = np.count_nonzero(np.asarray(sample.candidates), axis=-1)
    return bool(((sizes > 1) & (sizes < sample.n_causes)).any())


def method_name(sample: Sample, allowed: tuple[str, ...], options: Mapping[str, Any]) -> str:
    """Resolve "auto", and refuse a method that is not on offer or that cannot use one of the options."""
    chosen = method = options.get("method", "auto")
    given = {name: options.get(name) for name in ("masking", "missing_model", "cause_model", "tilt")}
    if method == "auto":
        chosen = "masked" if given["masking"] is not None or has_masked_sets(sample) else "dr"
    if chosen not in allowed:
        raise DataError(f"method must be one of {', '.join(map(repr, ('auto', *allowed)))}, not {method!r}.")
    for name, value in given.items():
        if value is not None and name not in _USES.get(chosen, ()):
            users = " or ".join(repr(other) for other in allowed if name in _USES.get(other, ()))
            why = "" if method != "auto" else " (chosen because of masked sets or masking)"
            raise DataError(f"The method {chosen!r}{why} cannot use {name}. Leave it out, or use method={users}.")
    return chosen


def checked_masking(masking: Any) -> Masking:
    """The given masking, or the symmetric one."""
    if masking is not None and not isinstance(masking, Masking):
        raise DataError(f"masking must be a crjax.Masking, such as Masking.known({{...}}), not {masking!r}.")
    return Masking.symmetric() if masking is None else masking


def attribution(
    sample: Sample,
    allowed: tuple[str, ...],
    *,
    method: str = "auto",
    masking: Masking | None = None,
    missing_model: Design | None = None,
    cause_model: Design | None = None,
    tilt: Any = None,
) -> tuple[str, Attribution]:
    """The method's name and its attribution."""
    given = {"masking": masking, "missing_model": missing_model, "cause_model": cause_model, "tilt": tilt}
    method = method_name(sample, allowed, {"method": method, **given})
    if method in ("masked", "gls"):
        return method, Masked(checked_masking(masking))
    if method in ("wmc", "t_optimal"):
        return method, ScaledUp()
    if method == "cc" or sample.n_causes == 1:
        return method, CompleteCase()
    missing_design = _design(sample, missing_model, "missing_model")
    if method == "ipw":
        return method, InverseProbability(missing_design)
    tilt = None if tilt is None else _floats(tilt, sample)
    if tilt is not None and tilt.shape != (sample.n_causes,):
        raise DataError(f"tilt must have one number for each of the {sample.n_causes} causes, not shape {tilt.shape}.")
    return method, DoublyRobust(missing_design, _design(sample, cause_model, "cause_model"), tilt)


def _floats(values: Any, sample: Sample) -> Any:
    return namespace(values).asarray(values, sample.time.dtype)


def _design(sample: Sample, function: Design | None, name: str) -> Array | None:
    if function is None:
        return None
    if not callable(function):
        raise DataError(f"At the array level, {name} is a function from a sample to a design matrix.")
    design = _floats(function(sample), sample)
    if design.ndim not in (1, 2) or len(design) != len(sample.time) or not design.size:
        raise DataError(f"{name} returned shape {design.shape}, but must give a row for each of the sample's rows.")
    return design.reshape(len(design), -1)


def _split(options: Any, own: type) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that belong to `own`, and the rest, which are the model's."""
    mine = {name: value for name, value in options.items() if name in own.__annotations__}
    return mine, {name: value for name, value in options.items() if name not in mine}


def _solved(build: Callable[..., Model], sample: Sample, options: Any) -> tuple[Model, Sample, Any]:
    if not isinstance(sample, Sample) or sample.time.ndim != 1:
        raise DataError("Give one crjax.Sample, made by Sample.from_arrays. For a stack of them, use jax.vmap.")
    model = build(sample, **options)
    return model, sample, estimates.solve(model, sample)


@with_array_settings
def fit(build: Callable[..., Model], sample: Sample, options: Any) -> estimates.Estimate:
    """The `fit` verb, for the model that `build(sample, **its_options)` makes."""
    mine, rest = _split(options, VarianceOptions)
    model, sample, solution = _solved(build, sample, rest)
    return estimates.estimate(model, sample, solution, estimates.choose_variance(model, sample, **mine))


@with_array_settings
def influence(build: Callable[..., Model], sample: Sample, options: Any) -> Array:
    """The `influence` verb."""
    return estimates.influence(*_solved(build, sample, options))


@with_array_settings
def curves(build: Callable[..., Model], sample: Sample, profile: Any, times: Any, options: Any) -> intervals.Curves:
    """The `curves` verb."""
    mine, rest = _split(options, ShowOptions)
    model, sample, solution = _solved(build, sample, rest)
    whom = _profile(sample, profile, mine.pop("starts", None), mine.pop("stratum", None))
    errors, mine = _split(mine, VarianceOptions)
    variance = estimates.choose_variance(model, sample, **errors)
    request = intervals.Request(variance, seed=variance.seed, **mine).checked()
    times = _floats(times, sample)
    if times.ndim > 1 or not times.size:
        raise DataError(f"times must be a vector of at least one time, not an array of shape {times.shape}.")
    return intervals.curves(model, sample, solution, request, times.reshape(-1), whom)


def _profile(sample: Sample, profile: Any, starts: Any, stratum: Any) -> Profile:
    k = sample.covariates.shape[1]
    covariates = jnp.zeros(0) if profile is None else _floats(profile, sample)
    starts = None if starts is None else _floats(starts, sample)
    shape = (k,) if starts is None else (starts.size, k)
    if covariates.size != np.prod(shape) or covariates.shape not in (shape, shape[:-1], (1, *shape)):
        raise DataError(f"The profile has shape {covariates.shape}, but must have shape {shape}.")
    if starts is not None and not is_traced(starts) and not (np.diff(starts) > 0).all():
        raise DataError(f"starts must increase, but is {starts.tolist()}.")
    if (stratum is None) != (sample.strata is None):
        raise DataError("Give stratum= if the sample has strata, and only then.")
    return Profile(
        covariates.reshape(1 if starts is None else starts.size, k), starts, 0 if stratum is None else stratum
    )
