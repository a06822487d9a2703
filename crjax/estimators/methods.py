"""From a method's name and options to its attribution."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core.arrays import is_traced
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.attribution.complete_cases import CompleteCase
from crjax.core.attribution.doubly_robust import DoublyRobust
from crjax.core.attribution.given import Given
from crjax.core.attribution.imputed import Imputed
from crjax.core.attribution.inverse_probability import InverseProbability
from crjax.core.attribution.masked import Masked
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.nested import Nested
from crjax.core.attribution.own import Own
from crjax.core.attribution.scaled_up import ScaledUp
from crjax.core.attribution.second_stage import SecondStage
from crjax.core.attribution.sets import listed_sets, observed_sets, overlapping_pair
from crjax.core.errors import DataError
from crjax.core.model import Model
from crjax.core.sample import Sample
from crjax.core.sorting import namespace
from crjax.runtime.padding import attributions_in, padded
from crjax.runtime.programs import run, to_numpy

Design = Callable[[Sample], Any]


class MethodOptions(TypedDict, total=False):
    """How failures are shared among causes; see `crjax.estimators`."""

    method: str | Attribution | Shares
    masking: Masking | None
    missing_model: Design | None
    cause_model: Design | None
    tilt: Any
    sets: Any


OWN = "own"  # the name that stands for any of a user's own methods, and for shares that are given

_USES = {
    "ipw": {"missing_model", "resolved"},
    "dr": {"missing_model", "cause_model", "tilt", "sets", "resolved"},
    "impute": {"cause_model", "masking", "tilt", "resolved"},
    OWN: {"resolved"},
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


def refuse_inspections(sample: Sample) -> None:
    """For a model that needs exact times. If the times are traced, any `after` counts as an inspection."""
    if sample.after is None:
        return
    if is_traced(sample) or (np.asarray(sample.after) < np.asarray(sample.time)).any():
        raise DataError(
            "This model needs each failure's exact time, and after= says that some were found at inspections. "
            "Use parametric, which takes those."
        )


def method_name(sample: Sample, allowed: tuple[str, ...], options: Mapping[str, Any]) -> str:
    """Resolve "auto", and refuse a method that is not on offer or that cannot use one of the options."""
    chosen = method = options.get("method", "auto")
    own = isinstance(method, Attribution | Shares)
    given = {name: options.get(name) for name in ("masking", "missing_model", "cause_model", "tilt", "sets")}
    if sample.resolved is not None:
        if given.pop("masking") is not None:
            raise DataError(
                "With resolved causes nothing is assumed about the masking. Leave out masking or resolved, and "
                "rather masking: the resolved causes are evidence of what it only assumes."
            )
        given["resolved"] = sample.resolved
        if not own:
            given["sets"] = None  # every method of a second stage can use them
    if own:
        chosen = OWN
    elif isinstance(method, type) and issubclass(method, Attribution):
        raise DataError(f"method takes an instance, such as {method.__name__}(), not the class.")
    elif method == "auto":
        masked = given.get("masking") is not None or given["sets"] is not None or has_masked_sets(sample)
        chosen = "masked" if masked and sample.resolved is None else "dr"
    if not own and chosen not in allowed:
        names = ", ".join(map(repr, ("auto", *allowed)))
        raise DataError(f"method must be one of {names}, or an Attribution, not {method!r}.")
    for name, value in given.items():
        if value is not None and name not in _USES.get(chosen, ()):
            users = " or ".join(repr(other) for other in allowed if name in _USES.get(other, ()))
            why = "" if method != "auto" else " (chosen because of masked sets or masking)"
            raise DataError(f"The method {chosen!r}{why} cannot use {name}. Leave it out, or use method={users}.")
    return chosen


def by_likelihood(model: str, sample: Sample, options: Any) -> str:
    """The method of a `model` that has no other, which refuses the options that only others use."""
    if (method := options["method"]) not in ("auto", "likelihood"):
        raise DataError(f"{model} is always fitted by likelihood, so method={method!r} cannot be used. Leave it out.")
    for name in ("missing_model", "cause_model"):
        if options[name] is not None:
            raise DataError(f"{model} is fitted by likelihood, which cannot use {name}. Leave it out.")
    return "likelihood"


def checked_masking(masking: Any) -> Masking:
    """The given masking, or the symmetric one."""
    if masking is not None and not isinstance(masking, Masking):
        raise DataError(f"masking must be a crjax.Masking, such as Masking.known({{...}}), not {masking!r}.")
    return Masking.symmetric() if masking is None else masking


def attribution(
    sample: Sample,
    allowed: tuple[str, ...],
    *,
    method: str | Attribution | Shares = "auto",
    masking: Masking | None = None,
    missing_model: Design | None = None,
    cause_model: Design | None = None,
    tilt: Any = None,
    sets: Any = None,
    inspections: bool = False,
) -> tuple[str, Attribution]:
    """The method's name and its attribution. `inspections` says whether the model takes failures found at those."""
    if not inspections:
        refuse_inspections(sample)
    given = {"masking": masking, "missing_model": missing_model, "cause_model": cause_model, "tilt": tilt}
    own, method = method, method_name(sample, allowed, {"method": method, "sets": sets, **given})
    if isinstance(own, Attribution):
        return method, Own.of(own).for_sample(sample)
    if isinstance(own, Shares):
        return method, Given.of(own, sample)
    if method in ("masked", "gls"):
        return method, Masked(checked_masking(masking))
    if method in ("wmc", "t_optimal"):
        return method, ScaledUp()
    if method == "cc" or sample.n_causes == 1:
        return method, CompleteCase()
    designs = _design(sample, missing_model, "missing_model"), _design(sample, cause_model, "cause_model")
    tilt, listed = _checked_tilt(sample, tilt), None if sets is None else listed_sets(sets, sample.n_causes)
    if sample.resolved is not None:
        sets = observed_sets(sample) if listed is None else listed
        return method, SecondStage(sets, *designs, tilt, method)
    if method == "ipw":
        return method, InverseProbability(designs[0])
    if method == "impute":
        return method, Imputed(checked_masking(masking), designs[1], tilt)
    nested = _nested_sets(sample, listed)
    return method, DoublyRobust(*designs, tilt) if nested is None else Nested(nested, *designs, tilt)


def without_dropped(model: Model, sample: Sample) -> Sample:
    """The sample with no weight on the subjects whom `cc` drops, so that no count, range or correction has them."""
    dropping = [part for part in attributions_in(model) if isinstance(part, CompleteCase)]
    if not dropping or sample.n_causes == 1:
        return sample
    if is_traced(sample):
        return replace(sample, weights=jnp.where(dropping[0].kept(sample), sample.weights, 0))
    dropped = np.asarray(sample.candidates).sum(axis=1) > 1
    if not dropped.any():
        return sample
    if sample.subject is not None:
        dropped = np.isin(sample.subject, np.asarray(sample.subject)[dropped])
    return replace(sample, weights=jax.device_put(np.where(dropped, 0, sample.weights)))


def _nested_sets(sample: Sample, listed: np.ndarray | None) -> Any:
    """The masked sets for `dr`. None if there are none; or if a sample's own overlap, which its status will say."""
    if listed is None and not has_masked_sets(sample):
        return None
    sets = observed_sets(sample) if listed is None else listed
    pair = overlapping_pair(sets)
    if pair is not None and listed is not None:
        one, other = ({*(np.flatnonzero(members) + 1).tolist()} for members in pair)
        raise DataError(f"The sets {one} and {other} overlap, which 'dr' cannot take. Use method='impute' or 'masked'.")
    return sets if pair is None and len(sets) > 1 else None


def _checked_tilt(sample: Sample, tilt: Any) -> Any:
    if tilt is None:
        return None
    shape = sample.candidates.shape if callable(tilt) else (sample.n_causes,)
    values = floats(tilt(sample) if callable(tilt) else tilt, sample)
    if values.shape != shape:
        raise DataError(
            f"tilt must have one number for each of the {sample.n_causes} causes, or be a function from the sample to "
            f"those for each of its rows: the shape {shape}, not {values.shape}."
        )
    return values


def floats(values: Any, sample: Sample) -> Any:
    """Numbers of the sample's own type."""
    if not is_traced(values) and np.asarray(values).dtype.kind in "mM":
        raise DataError("The array level takes numbers, on the scale of the sample's times, and no dates or durations.")
    return namespace(values).asarray(values, sample.time.dtype)


def on_padded(function: Callable[..., Any], sample: Sample, *arguments: Any) -> Any:
    """One of crjax's own design functions, without compiling it for this number of rows."""
    whole = sample if is_traced(sample) else padded(None, sample, terms=False)[1]
    return to_numpy(run(function, whole, *arguments, quick=True))[: len(sample.time)]


def _design(sample: Sample, function: Design | None, name: str) -> Array | None:
    if function is None:
        return None
    if not callable(function):
        raise DataError(f"At the array level, {name} is a function from a sample to a design matrix.")
    design = floats(function(sample), sample)
    if design.ndim not in (1, 2) or len(design) != len(sample.time) or not design.size:
        raise DataError(f"{name} returned shape {design.shape}, but must give a row for each of the sample's rows.")
    return design.reshape(len(design), -1)
