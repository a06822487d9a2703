"""What every estimator's `fit`, `curves` and `influence` have in common: their options, and checks on them."""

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
from crjax.core.settings import with_array_settings
from crjax.core.status import Status
from crjax.estimators.keywords import MethodOptions, RequestOptions, VarianceOptions
from crjax.estimators.methods import floats, without_dropped
from crjax.runtime import curves as running
from crjax.runtime.programs import to_numpy
from crjax.runtime.solved import Solved


def split(options: Any, own: type) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that belong to `own`, and the rest, which are the model's."""
    mine = {name: value for name, value in options.items() if name in own.__annotations__}
    return mine, {name: value for name, value in options.items() if name not in mine}


def check_call(verb: str, sample: Sample, options: Any, *known: Any) -> None:
    """Refuse what is not one sample, and a keyword that is not among the `known`: TypedDicts, or functions' own."""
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
    """Results as JAX arrays. Those of a padded problem were cut to size in NumPy, which compiles nothing."""
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, Array) else jax.device_put(leaf), tree)


def _solved(build: Callable[..., Model], sample: Sample, options: Any) -> tuple[Solved, estimates.Variance]:
    errors, rest = split(options, VarianceOptions)
    model = build(sample, **rest)
    sample = without_dropped(model, sample)
    choose = small_samples.for_table if errors.get("variance") == "small_sample" else estimates.choose_variance
    variance = choose(model, sample, **errors)
    return Solved.of(model, sample, once=variance.kind != "bootstrap"), variance


@with_array_settings
def fit(build: Callable[..., Model], sample: Sample, options: Any) -> estimates.Estimate:
    """The `fit` verb, for the model that `build(sample, **its_options)` makes."""
    check_call("fit", sample, options, build, VarianceOptions)
    solved, variance = _solved(build, sample, options)
    return as_jax(solved.estimate(variance))


@with_array_settings
def influence(build: Callable[..., Model], sample: Sample, options: Any) -> Array:
    """The `influence` verb."""
    check_call("influence", sample, options, build)
    return as_jax(_solved(build, sample, options)[0].influence())


def asked(
    build: Callable[..., Model], sample: Sample, profile: Any, options: Any
) -> tuple[Solved, intervals.Request, Profile]:
    """The solved model, the curve that the options ask of it, and whom that is for."""
    mine, rest = split(options, RequestOptions)
    whom = _profile(sample, profile, mine.pop("starts", None), mine.pop("stratum", None))
    errors, mine = split(mine, VarianceOptions)
    solved, variance = _solved(build, sample, rest | errors)
    request = intervals.Request(variance, seed=variance.seed, **with_columns(mine, sample)).checked()
    return solved, replace(request, widening=small_samples.widening(request.level, variance.df)), whom


@with_array_settings
def curves(build: Callable[..., Model], sample: Sample, profile: Any, times: Any, options: Any) -> intervals.Curves:
    """The `curves` verb."""
    check_call("curves", sample, options, build, RequestOptions)
    solved, request, whom = asked(build, sample, profile, options)
    times = read_times(times, sample)
    found: dict[str, Any] = dict.fromkeys(intervals.COLUMNS) | running.curves(solved, request, times, whom)
    status = to_numpy(solved.run(curve_status, whom) if solved.model.offers.smooths else solved.solution.status)
    return as_jax(intervals.Curves(**found, ok=status == Status.OK, status=status, level=request.known_level))


def read_times(times: Any, sample: Sample) -> Any:
    """The times of some curves, as a vector."""
    times = floats(times, sample)
    if times.ndim > 1 or not times.size:
        raise DataError(f"times must be a vector of at least one time, not an array of shape {times.shape}.")
    return times.reshape(-1)


def with_columns(options: dict[str, Any], sample: Sample) -> dict[str, Any]:
    """The same options, with a `Request`'s `columns` and `removed` in place of `combine` and `without`."""
    others = dict(options)
    asked = others.get("kind", "incidence"), others.pop("combine", None), others.pop("without", None)
    columns, removed = read_columns(*asked, range(1, sample.n_causes + 1), partial(_cause_place, sample))
    return others | {"columns": columns and tuple(columns.values()), "removed": removed}


def check_stratum(sample: Sample, stratum: Any) -> None:
    """A profile must have one if the sample has strata."""
    if (stratum is None) != (sample.strata is None):
        raise DataError("Give stratum= if the sample has strata, and only then.")


def _cause_place(sample: Sample, cause: Any) -> int:
    if not isinstance(cause, Integral) or not 1 <= int(cause) <= sample.n_causes:
        raise DataError(
            f"combine and without take causes by their numbers, from 1 to {sample.n_causes}, not {cause!r}."
        )
    return int(cause) - 1


def _profile(sample: Sample, profile: Any, starts: Any, stratum: Any) -> Profile:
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
