"""From a method's name and options to its attribution."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core.arrays import is_traced
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.attribution.complete_cases import CompleteCase
from crjax.core.attribution.confusion import Confusion
from crjax.core.attribution.corrected import Corrected
from crjax.core.attribution.doubly_robust import DoublyRobust
from crjax.core.attribution.given import Given
from crjax.core.attribution.imputed import Imputed
from crjax.core.attribution.inverse_probability import InverseProbability
from crjax.core.attribution.masked import Masked
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.nested import Nested
from crjax.core.attribution.scaled_up import ScaledUp
from crjax.core.attribution.second_stage import SecondStage
from crjax.core.attribution.sets import listed_sets, observed_sets, overlapping_pair, staged_sets
from crjax.core.attribution.users_method import UsersMethod
from crjax.core.errors import DataError
from crjax.core.model import Model
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample
from crjax.estimators import cross_fitted
from crjax.estimators.keywords import MethodOptions
from crjax.estimators.wrong_labels import confusion_for
from crjax.runtime.padding import attributions_in, padded
from crjax.runtime.programs import run, to_numpy

Design = Callable[[Sample], Any]  # from a sample to a working model's design matrix

OWN = "own"  # the name that stands for any of a user's own methods, and for shares that are given

# The options that each method can use. "resolved" and "verified" stand for a sample that has such a second stage.
_USES = {
    "cc": {"misclassification"},
    "wmc": {"misclassification"},
    "ipw": {"missing_model", "resolved", "verified", "misclassification"},
    "dr": {"missing_model", "cause_model", "tilt", "sets", "resolved", "verified", "misclassification"},
    "impute": {"cause_model", "masking", "tilt", "resolved", "verified", "misclassification"},
    OWN: {"resolved", "verified", "misclassification"},
    "masked": {"masking", "misclassification"},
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


def second_stage_name(sample: Sample) -> str:
    """The keyword of `Sample.from_arrays` by which the sample's second stage was given."""
    return "resolved" if sample.reported is None else "verified"


def refuse_inspections(sample: Sample) -> None:
    """Refuse failures found at inspections, for a model that needs exact times. If traced, any `after` counts."""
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
    is_own = isinstance(method, Attribution | Shares)
    given = {name: options.get(name) for name in MethodOptions.__annotations__ if name != "method"}
    if sample.resolved is not None:
        stage = second_stage_name(sample)
        if given.pop("masking") is not None:
            raise DataError(
                f"With {stage} causes nothing is assumed about the masking. Leave out masking or {stage}. It is better "
                f"to leave out masking, since the {stage} causes are evidence of what a masking only assumes."
            )
        given[stage] = sample.resolved
        if not is_own:
            given["sets"] = None  # every method can use `sets` with a second stage, so they need no check
    if is_own:
        chosen = OWN
    elif isinstance(method, type) and issubclass(method, Attribution):
        raise DataError(f"method takes an instance, such as {method.__name__}(), not the class.")
    elif method == "auto":
        masked = given.get("masking") is not None or given["sets"] is not None or has_masked_sets(sample)
        learned = any(cross_fitted.is_learned(given[name]) for name in working_models("dr"))
        chosen = "masked" if masked and sample.resolved is None and not learned else "dr"
    if not is_own and chosen not in allowed:
        names = ", ".join(map(repr, ("auto", *allowed)))
        raise DataError(f"method must be one of {names}, or an Attribution, not {method!r}.")
    cross_fitted.check_method(chosen, given)
    for name, value in given.items():
        if value is not None and name not in _USES.get(chosen, ()):
            if chosen == OWN and name in ("missing_model", "cause_model"):
                raise DataError(
                    f"A method of your own cannot use {name}. Leave it out. To give the method a further column, keep "
                    "that column as one of its attributes, and index it by sample.order."
                )
            users = " or ".join(repr(other) for other in allowed if name in _USES.get(other, ()))
            why = "" if method != "auto" or chosen != "masked" else " (chosen because of masked sets or masking)"
            raise DataError(f"The method {chosen!r}{why} cannot use {name}. Leave it out, or use method={users}.")
    return chosen


def by_likelihood(model: str, sample: Sample, options: Any) -> str:
    """The method's name for a `model` that is always fitted by likelihood. Other methods' options are refused."""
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


def for_likelihood(sample: Sample, masking: Any, misclassification: Any) -> Masking:
    """The masking for a likelihood: a true cause may be misclassified as another, and is then reported as a set."""
    return replace(checked_masking(masking), confusion=confusion_for(sample, misclassification, masking))


def attribution(
    sample: Sample, allowed: tuple[str, ...], *, inspections: bool = False, **options: Any
) -> tuple[str, Attribution]:
    """The method's name and its attribution. `inspections` says whether the model takes inspected failures."""
    if not inspections:
        refuse_inspections(sample)
    method = method_name(sample, allowed, options)
    confusion = confusion_for(sample, options.get("misclassification"), options.get("masking"))
    of_labels = _attribution(sample, method, confusion, options)
    return method, of_labels if confusion is None or isinstance(of_labels, Imputed) else Corrected(of_labels, confusion)


def _attribution(sample: Sample, method: str, confusion: Confusion | None, options: Mapping[str, Any]) -> Attribution:
    """The attribution that shares out the reported causes. Only `impute` allows for a `confusion` itself."""
    if isinstance(given := options.get("method"), Attribution):
        return UsersMethod.of(given).for_sample(sample)
    if isinstance(given, Shares):
        return Given.of(given, sample)
    if method in ("masked", "gls"):
        return Masked(checked_masking(options.get("masking")))
    if method in ("wmc", "t_optimal"):
        return ScaledUp()
    if method == "cc" or sample.n_causes == 1:
        return CompleteCase()
    missing, cause = options.get("missing_model"), options.get("cause_model")
    tilt = _checked_tilt(sample, options.get("tilt"))
    sets = cross_fitted.sets_in(missing, options.get("sets"))
    listed = None if sets is None else listed_sets(sets, sample.n_causes)
    if sample.resolved is not None:
        sets = staged_sets(sample, listed)
    elif method == "dr":
        sets = _nested_sets(sample, listed)
    if cross_fitted.is_learned(cause):
        return cross_fitted.learned(sample, missing, cause, sets, tilt)
    missing, cause = _design(sample, missing, "missing_model"), _design(sample, cause, "cause_model")
    if sample.resolved is not None:
        return SecondStage(sets, missing, cause, tilt, method)
    if method == "ipw":
        return InverseProbability(missing)
    if method == "impute":
        return Imputed(replace(checked_masking(options.get("masking")), confusion=confusion), cause, tilt)
    return DoublyRobust(missing, cause, tilt) if len(sets) == 1 else Nested(sets, missing, cause, tilt)


def without_dropped(model: Model, sample: Sample) -> Sample:
    """The sample with no weight on the subjects whom `cc` drops, so that they enter no count, range or correction."""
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
    """The sets that `dr` works with: that of all causes, and then the masked ones.

    Listed sets that overlap are refused. If the sample's own overlap they are left out, and the fit's status says so.
    """
    if listed is None and not has_masked_sets(sample):
        return np.ones((1, sample.n_causes), bool)
    sets = observed_sets(sample) if listed is None else listed
    pair = overlapping_pair(sets)
    if pair is not None and listed is not None:
        one, other = ({*(np.flatnonzero(members) + 1).tolist()} for members in pair)
        raise DataError(f"The sets {one} and {other} overlap, which 'dr' cannot take. Use method='impute' or 'masked'.")
    return sets if pair is None else sets[:1]


def _checked_tilt(sample: Sample, tilt: Any) -> Any:
    """The `tilt` as an array: (m,), or (n, m) if it is a function of the sample."""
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
    """The values as an array of the same floating-point type as the sample's times."""
    if not is_traced(values) and np.asarray(values).dtype.kind in "mM":
        raise DataError("The array level takes numbers, on the scale of the sample's times, and no dates or durations.")
    return namespace(values).asarray(values, sample.time.dtype)


def on_padded(function: Callable[..., Any], sample: Sample, *arguments: Any) -> Any:
    """One of crjax's own design functions, run on the padded sample so as not to compile it for this number of rows."""
    whole = sample if is_traced(sample) else padded(None, sample, terms=False)[1]
    return to_numpy(run(function, whole, *arguments, quick=True))[: len(sample.time)]


def _design(sample: Sample, function: Design | None, name: str) -> Array | None:
    """The checked design matrix that a user's function gives for the sample, or None for the default design."""
    if function is None:
        return None
    if not callable(function):
        raise DataError(f"At the array level, {name} is a function from a sample to a design matrix.")
    design = floats(function(sample), sample)
    if design.ndim not in (1, 2) or len(design) != len(sample.time) or not design.size:
        raise DataError(f"{name} returned shape {design.shape}, but must give a row for each of the sample's rows.")
    return design.reshape(len(design), -1)
