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
from crjax.core.attribution.users_method import UsersMethod
from crjax.core.model import Model
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample, pad

T = TypeVar("T")

# Up to this many rows × causes², a fit with more terms than it needs is still far quicker than compiling another.
_LITTLE_WORK = 65_000


def padded_size(rows: int) -> int:
    """The number of rows to pad a sample to.

    The sizes are evenly spaced on a log scale: three to a decade for small samples, and ten for large ones, where
    padding costs time. They fall halfway between round numbers.
    """
    steps = 3 if rows <= 14_678 else 10  # 14,678 is the largest of the coarse sizes
    return ceil(10 ** ((ceil(log10(max(rows - 1, 100)) * steps - 0.5) + 0.5) / steps))


def padded_count(count: int, least: int = 4) -> int:
    """Round a count up to 4, 8, 12, 16, 24, 32, 48 and so on. The steps are small, as each padded item has a cost."""
    step = max(4, 1 << max(0, (count - 1).bit_length() - 2))
    return max(least, -(-count // step) * step)


def padded_times(times: Any, *, pass_per_time: bool) -> Any:
    """The times, padded by repeating the last.

    If each time takes a pass over the data, few are added. Otherwise 1,024 cost no more than one, so that is the least.
    """
    extra = padded_count(times.shape[-1], 4 if pass_per_time else 1024) - times.shape[-1]
    return namespace(times).pad(times, [(0, 0)] * (times.ndim - 1) + [(0, extra)], mode="edge")


def widened(matrix: Any, columns: int) -> Any:
    """The matrix, with columns of zeros added until it has that many `columns`."""
    return namespace(matrix).pad(matrix, ((0, 0), (0, columns - matrix.shape[1])))


def attributions_in(tree: Any) -> list[Attribution]:
    """The attributions that a model holds."""
    return [part for part in jax.tree.leaves(tree, is_leaf=_is_attribution) if _is_attribution(part)]


def replace_parts(model: T, kind: Any, change: Callable[[Any], Any]) -> T:
    """The model, with `change` applied to each of its parts that is an instance of `kind`."""

    def wanted(part: Any) -> bool:
        return isinstance(part, kind)

    return jax.tree.map(lambda part: change(part) if wanted(part) else part, model, is_leaf=wanted)


def _is_attribution(part: Any) -> bool:
    """Whether a part is a method's own attribution. A `Corrected` one is not, so that the method inside it is found."""
    return isinstance(part, Attribution) and not isinstance(part, Corrected)


def padded(model: T, sample: Sample, *, terms: bool) -> tuple[T, Sample]:
    """Pad a concrete sample to a fixed size, and the arrays of the model's attributions to match.

    With `terms`, the covariates and the working designs get further columns too, if the problem is small.
    """
    n, k = sample.covariates.shape
    rows = padded_size(len(sample.time))
    users_methods = [part for part in attributions_in(model) if isinstance(part, UsersMethod)]
    if any(n in np.shape(leaf) for leaf in jax.tree.leaves(users_methods)):
        rows = n  # there is no knowing how to pad a user's array that has a value for each row
    terms = terms and not users_methods and rows * sample.n_causes**2 <= _LITTLE_WORK

    def fit_to_sample(part: Any) -> Any:
        """Pad an attribution's arrays that have a line for each row, which are known by the names of their fields."""
        if isinstance(part, Given):
            return jax.tree.map(lambda values: np.pad(values, [(0, rows - n)] + [(0, 0)] * (values.ndim - 1)), part)
        changes: dict[str, Any] = {}
        for name in (field.name for field in fields(part)) if _is_attribution(part) else ():
            value = getattr(part, name)
            if name.endswith("_design") and value is not None and (terms or rows > n):
                # The default design is an intercept, the time and the covariates, so it is padded to match those.
                columns = 2 + padded_count(value.shape[1] - 2, 8) if terms else value.shape[1]
                changes[name] = np.pad(value, ((0, rows - n), (0, columns - value.shape[1])))
            elif name == "tilt" and value is None and terms:  # so a sensitivity analysis reuses the programs
                changes[name] = np.zeros((rows, sample.n_causes), sample.time.dtype)
            elif (name == "tilt" or name.endswith("_chances")) and np.ndim(value) == 2:
                changes[name] = np.pad(value, ((0, rows - n), (0, 0)))
        return replace(part, **changes) if changes else part

    sample = pad(sample, rows)
    if terms and k and isinstance(model, Model) and model.offers.pads_terms:
        columns = padded_count(k, 8)
        is_real: Any = np.arange(columns) < k
        sample = replace(sample, covariates=widened(sample.covariates, columns), terms=is_real)
    with jax.ensure_compile_time_eval():
        return jax.tree.map(fit_to_sample, model, is_leaf=_is_attribution), jax.device_put(sample)
