"""The verbs `log_likelihood` and `predict`: a model at effects that the user gives, in place of fitted ones.

A function of the covariates is taken as a linear model whose covariates are that function's values, and whose
coefficients are the identity. So both verbs run the code of the fits.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core.arrays import is_traced
from crjax.core.attribution import Attribution
from crjax.core.curves.intervals import Request
from crjax.core.errors import DataError
from crjax.core.estimates import Variance, unless_invalid
from crjax.core.model import Model, Profile, Solution, is_small
from crjax.core.numerics.blocks import map_in_blocks
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample
from crjax.core.status import Status
from crjax.core.tracing.settings import with_array_settings
from crjax.estimators import methods, verbs
from crjax.estimators.keywords import CurveChoiceOptions, VarianceOptions
from crjax.estimators.sharing import as_given
from crjax.runtime.curves import curves
from crjax.runtime.padding import padded, replace_parts
from crjax.runtime.profiles import in_blocks
from crjax.runtime.programs import run
from crjax.runtime.solved import Solved

Effects = Any  # coefficients, or a function from one row's covariates to its linear predictors

# The keywords of `fit` and `curves` that mean nothing when the parameters are given.
_FOR_FITS = (*VarianceOptions.__annotations__, "optimizer", "nonnegative", "level", "band", "band_range")


class _Problem(NamedTuple):
    """A model whose shares have been found already, with its sample and the user's parameters."""

    model: Model
    sample: Sample
    values: Any  # the flattened `coef` and `ancillary`
    terms: Callable[[Any], Any] | None  # from rows of the user's covariates to this sample's, if they differ


def _refuse_options(verb: str, options: Mapping[str, Any]) -> None:
    for name in _FOR_FITS:
        if options.get(name) is not None and options[name] is not False:
            raise DataError(f"{verb} fits nothing and has no standard errors, so it cannot use {name}. Leave it out.")


def _shaped(name: str, values: Any, shape: tuple[int, ...], sample: Sample) -> Any:
    """The user's parameters, checked and flattened. They may be None if the model has no such parameters."""
    if values is None and 0 not in shape:
        raise DataError(f"{name} is missing, and must have shape {shape}, as in this model's Estimate.")
    try:
        values = methods.floats(np.zeros(shape) if values is None else values, sample)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be an array of numbers of shape {shape}, not {values!r}.") from None
    if values.shape != shape:
        raise DataError(f"{name} has shape {values.shape}, but must have shape {shape}, as in this model's Estimate.")
    return values.ravel()


def _predictors(function: Callable[[Array], Any], count: int, rows: Any) -> Array:
    """The user's function of each row of covariates, as `count` columns."""
    values = jax.vmap(lambda row: jnp.asarray(function(row)))(jnp.asarray(rows))
    if values.shape[1:] != (count,) and (count, values.ndim) != (1, 1):
        wanted = "one number" if count == 1 else f"shape {(count,)}: a linear predictor for each cause"
        raise DataError(f"For one row's covariates, the function gives shape {values.shape[1:]}, and not {wanted}.")
    return values.reshape(len(values), count).astype(rows.dtype)


def _problem(
    build: Callable[..., Model], sample: Sample, coef: Effects, ancillary: Any, options: dict[str, Any]
) -> _Problem:
    """Build the model, find its shares, and replace the covariates by a function's values if `coef` is one."""
    # Negative shares, which `dr` and `masked` have, would leave the sum unbounded for a flexible function.
    if callable(coef) and isinstance(method := options.get("method"), str) and method == "auto":
        options = options | {"method": "impute"}
        if options.get("missing_model") is not None:
            raise DataError("The default for a function is 'impute', which cannot use missing_model. Name a method.")
    model = build(sample, **{name: value for name, value in options.items() if name not in _FOR_FITS})
    sample = methods.without_dropped(model, sample)
    model = replace_parts(model, Attribution, partial(as_given, sample=sample))
    shape = model.shape(sample)
    ancillary_shape = (model.ancillary_size(sample),)
    terms = None
    if callable(coef):
        if model.offers.family:
            raise DataError("A family's coef is an array. For other effects, write a family of your own.")
        count = shape[0] if len(shape) == 2 else 1
        present = jnp.asarray(sample.weights) > 0
        terms = partial(_predictors, coef, count)
        covariates = jnp.asarray(sample.covariates)
        # The function may not be finite at a padding row's zeros, so it is given a real row in their place.
        predictors = terms(jnp.where(present[:, None], covariates, jax.lax.stop_gradient(covariates)[present.argmax()]))
        sample = replace(sample, covariates=jnp.where(present[:, None], predictors, 0))
        shape = model.shape(sample)
        coef = np.eye(count).reshape(shape)
        ancillary = np.zeros(ancillary_shape) if ancillary is None else ancillary
    parts = _shaped("coef", coef, shape, sample), _shaped("ancillary", ancillary, ancillary_shape, sample)
    if not is_traced(model, sample, parts):
        model, sample = padded(model, sample, terms=False)
    return _Problem(model, sample, namespace(parts).concatenate(parts), terms)


def _at(model: Model, sample: Sample, values: Array) -> Solution:
    return unless_invalid(model.at(sample, values), sample)


def _log_likelihood(model: Model, sample: Sample, values: Array) -> Array:
    state, status, _ = _at(model, sample, values)
    return model.log_likelihood(sample, state, state.fitted.coef) * jnp.where(status == Status.OK, 1, jnp.nan)


@with_array_settings
def log_likelihood(build: Callable[..., Model], sample: Sample, coef: Effects, ancillary: Any, options: Any) -> Array:
    """The `log_likelihood` verb, for the model that `build(sample, **its_options)` makes."""
    _refuse_options("log_likelihood", options)
    verbs.check_call("log_likelihood", sample, options, build, VarianceOptions)
    model, sample, values, _ = _problem(build, sample, coef, ancillary, options)
    return run(_log_likelihood, model, sample, values, quick=is_small(sample))


def _profiles(sample: Sample, profiles: Any, stratum: Any) -> tuple[Any, Any]:
    """The rows of covariates, and each one's stratum."""
    k = sample.covariates.shape[1]
    rows = methods.floats(np.zeros((1, 0)) if profiles is None else profiles, sample)
    if rows.ndim != 2 or rows.shape[1] != k or not len(rows):
        raise DataError(f"profiles has shape {rows.shape}, but must have a row of {k} covariates for each profile.")
    verbs.check_stratum(sample, stratum)
    strata = namespace(stratum).asarray(0 if stratum is None else stratum)
    if strata.shape not in ((), (len(rows),)):
        raise DataError(f"stratum has shape {strata.shape}, but must be one stratum, or one for each of the profiles.")
    if stratum is not None and not is_traced(sample, strata):
        present = np.unique(np.asarray(sample.strata)[np.asarray(sample.weights) > 0])
        if len(absent := np.setdiff1d(strata, present)):
            raise DataError(
                f"The sample has no stratum {absent[0]}. Its strata run from {present[0]} to {present[-1]}."
            )
    return rows, namespace(strata).broadcast_to(strata, len(rows))


@with_array_settings
def predict(
    build: Callable[..., Model], sample: Sample, coef: Effects, ancillary: Any, profiles: Any, times: Any, options: Any
) -> Array:
    """The `predict` verb, for the model that `build(sample, **its_options)` makes."""
    _refuse_options("predict", options)
    verbs.check_call("predict", sample, options, build, VarianceOptions, CurveChoiceOptions)
    curve_options, options = verbs.split_options(options, CurveChoiceOptions)
    rows, strata = _profiles(sample, profiles, curve_options.pop("stratum", None))
    times = verbs.read_times(times, sample)
    request = Request(Variance(), **verbs.with_columns(curve_options, sample)).checked()
    model, sample, values, terms = _problem(build, sample, coef, ancillary, options)
    solution = run(_at, model, sample, values, quick=is_small(sample))
    rows = rows if terms is None else terms(rows)
    solved = Solved(model, sample, solution, (len(sample.time), rows.shape[1]))
    if is_traced(solution, request, rows, strata, times):

        def of_profile(index: Array) -> Array:
            profile = Profile(jnp.asarray(rows)[index, None], None, jnp.asarray(strata)[index])
            return curves(solved, request, times, profile, with_se=False)["estimate"]

        return map_in_blocks(of_profile, len(rows), cost=8 * sample.candidates.size)
    listed = [Profile(row[None], None, stratum) for row, stratum in zip(np.asarray(rows), strata.tolist(), strict=True)]
    positions, blocks = zip(*in_blocks(solved, request, times, listed, None, with_se=False), strict=True)
    order = np.concatenate([np.arange(len(listed))[in_block] for in_block in positions])
    return verbs.as_jax(np.concatenate([block["estimate"] for block in blocks], dtype=times.dtype)[np.argsort(order)])
