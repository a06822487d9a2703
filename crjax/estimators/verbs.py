"""The work that every model's `fit`, `curves` and `influence` have in common: checking the call, and solving."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from inspect import Parameter, signature
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax import Array

from crjax.core import estimates, small_samples
from crjax.core.arrays import is_traced
from crjax.core.curves import intervals
from crjax.core.curves.combinations import read_columns
from crjax.core.curves.stages import curve_status
from crjax.core.errors import DataError
from crjax.core.model import Model, Profile
from crjax.core.sample import Sample
from crjax.core.status import Status
from crjax.core.tracing.settings import with_array_settings
from crjax.estimators.keywords import MethodOptions, RequestOptions, VarianceOptions
from crjax.estimators.methods import floats, without_dropped
from crjax.runtime import curves as running
from crjax.runtime.programs import to_numpy
from crjax.runtime.solved import Solved


def split_options(options: Any, group: type) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that are keys of the TypedDict `group`, and all the others."""
    in_group = {name: value for name, value in options.items() if name in group.__annotations__}
    return in_group, {name: value for name, value in options.items() if name not in in_group}


def check_call(verb: str, sample: Sample, options: Any, *known: Any) -> None:
    """Refuse what is not one sample, and any keyword that is not `known`.

    Each of `known` is a TypedDict, or a function such as a model's `build`. A function's `**options` stand for the
    `MethodOptions`.
    """
    if not isinstance(sample, Sample) or sample.time.ndim != 1:
        raise DataError("Give one crjax.Sample, made by Sample.from_arrays. For a stack of them, use jax.vmap.")
    names: set[str] = set()
    for source in known:
        if isinstance(source, type):
            names |= source.__annotations__.keys()
            continue
        for name, parameter in signature(source).parameters.items():
            names |= MethodOptions.__annotations__.keys() if parameter.kind is Parameter.VAR_KEYWORD else {name}
    for name in options.keys() - names:
        raise TypeError(f"{verb}() got an unexpected keyword argument {name!r}")


def as_jax(tree: Any) -> Any:
    """Results as JAX arrays. A padded problem's results were cut to size in NumPy, which compiles nothing."""
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, Array) else jax.device_put(leaf), tree)


def _solved(build: Callable[..., Model], sample: Sample, options: Any) -> tuple[Solved, estimates.Variance]:
    """Build and solve the model, and settle how its variance is to be found."""
    variance_options, model_options = split_options(options, VarianceOptions)
    model = build(sample, **model_options)
    sample = without_dropped(model, sample)
    choose = (
        small_samples.for_table if variance_options.get("variance") == "small_sample" else estimates.choose_variance
    )
    variance = choose(model, sample, **variance_options)
    return Solved.of(model, sample, once=variance.kind != "bootstrap"), variance


@with_array_settings
def fit(build: Callable[..., Model], sample: Sample, options: Any) -> estimates.Estimate:
    """The `fit` verb, for the model that `build(sample, **its_options)` makes."""
    check_call("fit", sample, options, build, VarianceOptions)
    solved, variance = _solved(build, sample, options)
    return as_jax(solved.estimate(variance))


@with_array_settings
def influence(build: Callable[..., Model], sample: Sample, options: Any) -> Array:
    """The `influence` verb, for the model that `build(sample, **its_options)` makes."""
    check_call("influence", sample, options, build)
    return as_jax(_solved(build, sample, options)[0].influence())


def solve_for_curve(
    build: Callable[..., Model], sample: Sample, profile: Any, options: Any
) -> tuple[Solved, intervals.Request, Profile]:
    """The solved model, the request for a curve that the options make, and the checked profile."""
    curve_options, model_options = split_options(options, RequestOptions)
    checked_profile = _profile(sample, profile, curve_options.pop("starts", None), curve_options.pop("stratum", None))
    variance_options, curve_options = split_options(curve_options, VarianceOptions)
    solved, variance = _solved(build, sample, model_options | variance_options)
    request = intervals.Request(variance, seed=variance.seed, **with_columns(curve_options, sample)).checked()
    return solved, replace(request, widening=small_samples.widening(request.level, variance.df)), checked_profile


@with_array_settings
def curves(build: Callable[..., Model], sample: Sample, profile: Any, times: Any, options: Any) -> intervals.Curves:
    """The `curves` verb, for the model that `build(sample, **its_options)` makes."""
    check_call("curves", sample, options, build, RequestOptions)
    solved, request, checked_profile = solve_for_curve(build, sample, profile, options)
    times = read_times(times, sample)
    columns: dict[str, Any] = dict.fromkeys(intervals.COLUMNS) | running.curves(solved, request, times, checked_profile)
    status = to_numpy(
        solved.run(curve_status, checked_profile) if solved.model.offers.smooths else solved.solution.status
    )
    return as_jax(intervals.Curves(**columns, ok=status == Status.OK, status=status, level=request.known_level))


def read_times(times: Any, sample: Sample) -> Any:
    """The times of some curves, as a vector."""
    times = floats(times, sample)
    if times.ndim > 1 or not times.size:
        raise DataError(f"times must be a vector of at least one time, not an array of shape {times.shape}.")
    return times.reshape(-1)


def with_columns(options: dict[str, Any], sample: Sample) -> dict[str, Any]:
    """The same options, with a `Request`'s `columns` and `removed` in place of `combine` and `without`."""
    others = dict(options)
    choices = others.get("kind", "incidence"), others.pop("combine", None), others.pop("without", None)
    columns, removed = read_columns(*choices, range(1, sample.n_causes + 1), partial(_cause_index, sample))
    return others | {"columns": columns and tuple(columns.values()), "removed": removed}


def check_stratum(sample: Sample, stratum: Any) -> None:
    """Refuse a profile's stratum if the sample has no strata, and the lack of one if it has."""
    if (stratum is None) != (sample.strata is None):
        raise DataError("Give stratum= if the sample has strata, and only then.")


def _cause_index(sample: Sample, cause: Any) -> int:
    if not isinstance(cause, Integral) or not 1 <= int(cause) <= sample.n_causes:
        raise DataError(
            f"combine and without take causes by their numbers, from 1 to {sample.n_causes}, not {cause!r}."
        )
    return int(cause) - 1


def _profile(sample: Sample, profile: Any, starts: Any, stratum: Any) -> Profile:
    """The user's covariates, with any `starts` and `stratum`, as a checked `Profile`."""
    k = sample.covariates.shape[1]
    covariates = floats([] if profile is None else profile, sample)
    starts = None if starts is None else floats(starts, sample)
    shape = (k,) if starts is None else (starts.size, k)
    if covariates.size != np.prod(shape) or covariates.shape not in (shape, shape[:-1], (1, *shape)):
        raise DataError(f"The profile has shape {covariates.shape}, but must have shape {shape}.")
    if starts is not None and not is_traced(starts) and not (np.diff(starts) > 0).all():
        raise DataError(f"starts must increase, but is {starts.tolist()}.")
    check_stratum(sample, stratum)
    return Profile(
        covariates.reshape(1 if starts is None else starts.size, k), starts, 0 if stratum is None else stratum
    )
