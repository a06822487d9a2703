"""A few fixed sizes for rows, terms and times, so that similar problems share their compiled programs."""

from collections.abc import Callable
from dataclasses import fields, replace
from math import ceil, log10
from typing import Any, TypeVar

import jax
import numpy as np

from crjax.core.attribution import Attribution
from crjax.core.attribution.corrected import Corrected
from crjax.core.attribution.given import Given
from crjax.core.attribution.own import Own
from crjax.core.model import Model
from crjax.core.sample import Sample, pad
from crjax.core.sorting import namespace

T = TypeVar("T")

# Up to this many rows × causes², a fit with more terms than it needs is still far quicker than compiling another.
_LITTLE_WORK = 65_000


def padded_size(rows: int) -> int:
    """The size to pad a sample to.

    The steps are even on a log scale, finer where padding costs time, and fall halfway between round numbers.
    """
    steps = 3 if rows <= 14_678 else 10  # the last of the coarse sizes
    return ceil(10 ** ((ceil(log10(max(rows - 1, 100)) * steps - 0.5) + 0.5) / steps))


def padded_count(count: int, least: int = 4) -> int:
    """4, 8, 12, 16, 24, 32, 48 and so on, for things of which each has a cost."""
    step = max(4, 1 << max(0, (count - 1).bit_length() - 2))
    return max(least, -(-count // step) * step)


def padded_times(times: Any, *, each_costs: bool) -> Any:
    """The same times, with the last repeated. Unless each takes a pass over the data, a thousand cost nothing."""
    more = padded_count(times.shape[-1], 4 if each_costs else 1024) - times.shape[-1]
    return namespace(times).pad(times, [(0, 0)] * (times.ndim - 1) + [(0, more)], mode="edge")


def widened(matrix: Any, columns: int) -> Any:
    """The same matrix, with columns of zeros up to that number."""
    return namespace(matrix).pad(matrix, ((0, 0), (0, columns - matrix.shape[1])))


def attributions_in(tree: Any) -> list[Attribution]:
    """The attributions that a model holds."""
    return [part for part in jax.tree.leaves(tree, is_leaf=_is_attribution) if _is_attribution(part)]


def replace_parts(model: T, kind: Any, change: Callable[[Any], Any]) -> T:
    """The same model, with each of its parts of that `kind` changed."""

    def wanted(part: Any) -> bool:
        return isinstance(part, kind)

    return jax.tree.map(lambda part: change(part) if wanted(part) else part, model, is_leaf=wanted)


def _is_attribution(part: Any) -> bool:
    """A correction for misclassification is looked into, for the method that it holds."""
    return isinstance(part, Attribution) and not isinstance(part, Corrected)


def padded(model: T, sample: Sample, *, terms: bool) -> tuple[T, Sample]:
    """A concrete sample at a fixed size, with the attributions in `model` to match. `terms` pads the covariates too."""
    (n, k), rows = sample.covariates.shape, padded_size(len(sample.time))
    own = [part for part in attributions_in(model) if isinstance(part, Own)]
    if any(n in np.shape(leaf) for leaf in jax.tree.leaves(own)):
        rows = n  # there is no knowing how to pad a user's array that has a value for each row
    terms = terms and not own and rows * sample.n_causes**2 <= _LITTLE_WORK

    def fit_to_sample(part: Any) -> Any:
        if isinstance(part, Given):
            return jax.tree.map(lambda values: np.pad(values, [(0, rows - n)] + [(0, 0)] * (values.ndim - 1)), part)
        changes: dict[str, Any] = {}
        for name in (field.name for field in fields(part)) if _is_attribution(part) else ():
            value = getattr(part, name)
            if name.endswith("_design") and value is not None and (terms or rows > n):
                columns = 2 + padded_count(value.shape[1] - 2, 8) if terms else value.shape[1]
                changes[name] = np.pad(value, ((0, rows - n), (0, columns - value.shape[1])))
            elif name == "tilt" and value is None and terms:  # so that a sensitivity analysis compiles nothing
                changes[name] = np.zeros((rows, sample.n_causes), sample.time.dtype)
            elif (name == "tilt" or name.endswith("_chances")) and np.ndim(value) == 2:
                changes[name] = np.pad(value, ((0, rows - n), (0, 0)))
        return replace(part, **changes) if changes else part

    sample = pad(sample, rows)
    if terms and k and isinstance(model, Model) and model.offers.pads_terms:
        columns = padded_count(k, 8)
        real: Any = np.arange(columns) < k
        sample = replace(sample, covariates=widened(sample.covariates, columns), terms=real)
    with jax.ensure_compile_time_eval():
        return jax.tree.map(fit_to_sample, model, is_leaf=_is_attribution), jax.device_put(sample)
