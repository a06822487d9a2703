"""Small JAX idioms for the array level: pytrees, guarded arithmetic, running sums, and quick forms of products."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import reduce
from math import log
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from crjax.core.devices.kernels import LONG, cross, matrix_product, running

T = TypeVar("T")

_FEW_COLUMNS = 5  # up to this many columns, a sum over them is written out term by term


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can trace through.

    This avoids `register_dataclass`, under which two classes with like fields have equal tree structures, and only
    their hashes differ. Now and then `jit` would run one class's program for the other, and give `wmc` the estimates of
    `cc`.
    """
    frozen: Any = dataclass(frozen=True, eq=False)(cls)
    static_names = [member.name for member in fields(frozen) if member.metadata.get("static")]
    traced_names = [member.name for member in fields(frozen) if member.name not in static_names]

    def flatten(value: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(value, name) for name in traced_names], tuple(getattr(value, name) for name in static_names)

    def with_keys(value: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, constants = flatten(value)
        return list(zip(map(jax.tree_util.GetAttrKey, traced_names), children, strict=True)), constants

    def unflatten(constants: Any, children: Any) -> T:
        return frozen(**dict(zip(static_names + traced_names, (*constants, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(frozen, with_keys, unflatten, flatten)
    return frozen


def static(default: Any) -> Any:
    """A field of a `pytree` that is part of the compiled program, not one of its inputs."""
    return field(default=default, metadata={"static": True})


def is_traced(*trees: Any) -> bool:
    """Whether any value is hidden behind a JAX transformation, so that Python cannot check it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def epsilon(like: Any) -> float:
    """The machine epsilon of an array's type. Tolerances are powers of it, so that they suit float32 too."""
    return float(jnp.finfo(like.dtype).eps)


def divide(top: Any, bottom: Array, valid: Array | None = None) -> Array:
    """`top / bottom` where `valid` (by default, where `bottom` is not 0) and 0 elsewhere, with finite gradients."""
    valid = bottom != 0 if valid is None else valid
    return jnp.where(valid, top / jnp.where(valid, bottom, 1), 0)


def standard_error(variance: Any) -> Any:
    """The square root of a variance, in NumPy or JAX. It is 0, with a finite gradient, at or below a variance of 0."""
    xp = jnp if isinstance(variance, Array) else np
    zero = variance <= 0
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, variance)))


def along_rows(vector: Array, like: Array) -> Array:
    """Reshape a vector to broadcast along the first axis of `like`."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - 1))


@jax.custom_jvp
def combine(coef: Array, design: Array) -> Array:
    """`coef @ design`, where the design has a column for each of many observations.

    XLA's matrix product is slow when the design has few terms, and when `coef` has few rows.
    """
    if 0 < len(design) <= _FEW_COLUMNS:
        return reduce(operator.add, (coef[:, term, None] * design[term] for term in range(len(design))))
    if 1 < len(coef) <= _FEW_COLUMNS:
        return jnp.stack([matrix_product(row, design) for row in coef])
    return matrix_product(coef.T, design)


combine.defjvps(
    lambda tangent, _, __, design: matrix_product(tangent.T, design),
    lambda tangent, _, coef, __: matrix_product(coef.T, tangent),
)


def inner(left: Array, right: Array) -> Array:
    """`(left * right).sum()`, for arrays of one shape."""
    if left.size > LONG:
        terms = left * right.reshape(left.shape)
        # This `where` changes no value. It keeps XLA from handing the sum, and with it the operations that make the
        # terms, to a far slower library.
        return jnp.where(jnp.isnan(terms), jnp.nan, terms).sum()
    return cross(left.reshape(-1, 1), right.reshape(-1, 1))[0, 0]


def linear_predictors(covariates: Array, coef: Array) -> Array:
    """`covariates @ coef.T`. For a few long columns, XLA's matrix product is slower than the sums written out."""
    if len(covariates) > LONG and coef.size and max(coef.shape) <= _FEW_COLUMNS:
        return _written_out(covariates, coef)
    return covariates @ coef.T


@jax.custom_jvp
def _written_out(covariates: Array, coef: Array) -> Array:
    """`covariates @ coef.T`, as explicit sums of columns."""
    return jnp.stack([reduce(operator.add, map(operator.mul, covariates.T, row)) for row in coef], axis=1)


_written_out.defjvps(
    lambda tangent, _, __, coef: _written_out.fun(tangent, coef),
    lambda tangent, _, covariates, __: matrix_product(covariates.T, tangent.T),
)


def column_maxima(values: Array) -> Array:
    """`values.max(axis=0)`, with no derivative. The maxima of a few long columns are found in a single loop."""
    values = lax.stop_gradient(values)
    if len(values) <= LONG or not 1 < values.shape[1] <= _FEW_COLUMNS:
        return values.max(axis=0)
    lowest = [np.array(-np.inf, values.dtype)] * values.shape[1]
    return jnp.stack(lax.reduce(list(values.T), lowest, lambda old, new: list(map(lax.max, old, new)), (0,)))


def scale_rows(values: Array, factor: Array) -> Array:
    """`values * factor[:, None]`. A few columns are scaled singly, so the gradient in `factor` needs no reduction."""
    if not 1 < values.shape[1] <= _FEW_COLUMNS:
        return values * factor[:, None]
    return jnp.stack([values[:, column] * factor for column in range(values.shape[1])], axis=1)


def row_sums(values: Array) -> Array:
    """`values.sum(axis=-1)`. A few columns are added one by one, since XLA can fuse additions but not a reduction."""
    if not 0 < values.shape[-1] <= _FEW_COLUMNS:
        return values.sum(axis=-1)
    return reduce(operator.add, (values[..., column] for column in range(values.shape[-1])))


def column_sums(values: Array) -> Array:
    """`values.sum(axis=0)`. A few rows are added one by one, since XLA can fuse additions but not a reduction."""
    return reduce(operator.add, jnp.unstack(values)) if 0 < len(values) <= _FEW_COLUMNS else values.sum(axis=0)


def bounded_exp(exponent: Array) -> Array:
    """The exponential, capped at the eighth root of the largest float, so that products and squares of it are finite.

    Only wild extrapolation reaches the cap.
    """
    return jnp.exp(jnp.minimum(exponent, log(float(jnp.finfo(exponent.dtype).max)) / 8))


def prepend(first: Any, values: Array) -> Array:
    """`values` with one more row in front, filled with `first`."""
    return jnp.concatenate([jnp.full((1, *values.shape[1:]), first, values.dtype), values])


def cumulate(values: Array, segments: Array | None = None, *, reverse: bool = False, largest: bool = False) -> Array:
    """Cumulative sums down the first axis, or the `largest` so far, starting afresh where sorted `segments` change."""
    codes = () if segments is None else (along_rows(segments, values),)
    return running.bind(values, *codes, reverse=reverse, largest=largest)


def before(values: Array, segments: Array | None) -> Array:
    """Each row's sum over the earlier rows of its segment. For the first of tied points, it covers earlier times."""
    previous = prepend(0, values[:-1])
    if segments is not None:
        previous = jnp.where(along_rows(segments == jnp.roll(segments, 1), previous), previous, 0)
    return cumulate(previous, segments)


def up_to(increments: Array) -> Array:
    """Cumulative sums that start with a row of 0, so that entry i is the sum of the first i increments."""
    return prepend(0, cumulate(increments))


@custom_vmap
def _for_any_member(needed: Array) -> Array:
    """The flag as it is or, under `vmap`, a single flag that says whether any member of the batch has it set."""
    return needed


_for_any_member.def_vmap(lambda _, __, needed: (_for_any_member(needed.any()), False))


def rarely(needed: Array, work: Callable[[], T], otherwise: T) -> T:
    """`work()` if it is `needed`, and `otherwise` if not.

    Under `vmap` a plain `cond` runs both branches, whereas this skips the work unless some member of the batch needs
    it. A loop that runs once or never would not do: XLA would move the work out of the loop, and so always do it.
    """

    def when_any_needs_it() -> T:
        return jax.tree.map(lambda worked, usual: jnp.where(needed, worked, usual), work(), otherwise)

    return lax.cond(_for_any_member(needed), when_any_needs_it, lambda: otherwise)
