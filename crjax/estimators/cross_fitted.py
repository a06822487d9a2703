"""Cross-fitted probabilities that the user gives in place of the working models, and the checks on them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from crjax.core.attribution.learned import Learned
from crjax.core.attribution.sets import listed_sets
from crjax.core.errors import DataError
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample


def is_learned(model: Any) -> bool:
    """Whether a working model is a learner or its probabilities, and not the terms of a logistic model."""
    return model is not None and not callable(model) and not isinstance(model, str)


def check_method(method: str, options: Mapping[str, Any]) -> None:
    """Refuse a method that is not orthogonal to its working models, and a learner for one of them alone."""
    learned = [name for name in ("missing_model", "cause_model") if is_learned(options.get(name))]
    if learned and method != "dr":
        raise DataError(
            f"The method {method!r} cannot use a learner, or probabilities, as {learned[0]}: its standard errors would "
            "have to allow for how those were learned. Use method='dr', with both working models learned."
        )
    if len(learned) == 1:
        raise DataError(
            f"Only {learned[0]} is learned. Standard errors are right only if both working models are about right, so "
            "give a Learner, or at the array level its probabilities, for missing_model and for cause_model."
        )


def sets_in(missing: Any, sets: Any) -> Any:
    """The masked sets: the keys of `missing_model` if that is a dict of probabilities, or else the listed `sets`."""
    return list(missing) if isinstance(missing, Mapping) else sets


def learned(sample: Sample, missing: Any, cause: Any, sets: Any, tilt: Any) -> Learned:
    """The attribution for probabilities π of a known cause and h of the causes, given in the order of the input.

    For nested `sets`, `missing` is a dict with each set's π.
    """
    n, m = sample.candidates.shape
    if isinstance(missing, Mapping) and sample.resolved is None:
        by_set = {listed_sets([members], m)[-1].tobytes(): values for members, values in missing.items()}
        columns = [by_set.get(members.tobytes(), np.ones(n)) for members in sets]
    elif len(sets) > 1 and sample.resolved is None:
        raise DataError(
            "With masked sets, missing_model is a dict from each set, such as (2, 3), to the probabilities that a "
            "failure within it is reported more finely. The set of all causes is one of them."
        )
    else:
        columns = [missing]
    columns = [_sorted(sample, values, "missing_model", (n,)) for values in columns]
    return Learned(sets, namespace(columns).stack(columns, axis=1), _sorted(sample, cause, "cause_model", (n, m)), tilt)


def _sorted(sample: Sample, values: Any, name: str, shape: tuple[int, ...]) -> Any:
    """Probabilities in the order of the sample's rows. Only those of failures are used, so the rest may be NaN."""
    xp = namespace(values, sample.order, sample.candidates)
    try:
        values = xp.asarray(values, sample.time.dtype)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != shape:
        raise DataError(
            f"At the array level, {name} is a function from a sample to a design matrix, or cross-fitted probabilities "
            f"of shape {shape}. To get those from a Learner, use crjax.encode."
        )
    order = xp.asarray(sample.order)
    failed = xp.asarray(sample.candidates).any(axis=1)
    values = xp.where(failed, values[order].T, 0).T
    if xp is np and len(rows := np.sort(order[((values < 0) | (values > 1)).reshape(len(order), -1).any(axis=1)])):
        raise DataError(f"The probabilities given as {name} must lie between 0 and 1: see rows {rows[:5].tolist()}.")
    return values
