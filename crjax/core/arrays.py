"""Small JAX idioms that the rest of the array level leans on."""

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

from crjax.core.kernels import LONG, cross, matrix_product, running

T = TypeVar("T")

_FEW_COLUMNS = 5


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can trace through.

    Not with `register_dataclass`: there, two classes with like fields have equal structures, and only their hashes
    differ. Now and then `jit` would run one's program for the other, and give `wmc` the estimates of `cc`.
    """
    made: Any = dataclass(frozen=True, eq=False)(cls)
    fixed = [each.name for each in fields(made) if each.metadata.get("static")]
    traced = [each.name for each in fields(made) if each.name not in fixed]

    def flatten(value: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(value, name) for name in traced], tuple(getattr(value, name) for name in fixed)

    def with_keys(value: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, constants = flatten(value)
        return list(zip(map(jax.tree_util.GetAttrKey, traced), children, strict=True)), constants

    def unflatten(constants: Any, children: Any) -> T:
        return made(**dict(zip(fixed + traced, (*constants, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(made, with_keys, unflatten, flatten)
    return made


def static(default: Any) -> Any:
    """A field of a `pytree` that is part of the compiled program, not one of its inputs."""
    return field(default=default, metadata={"static": True})


def is_traced(*trees: Any) -> bool:
    """Whether any value is hidden behind a JAX transformation, so that Python cannot check it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def epsilon(like: Any) -> float:
    """The rounding unit of an array's type. Tolerances are powers of it, so that they suit float32 too."""
    return float(jnp.finfo(like.dtype).eps)


def divide(top: Any, bottom: Array, valid: Array | None = None) -> Array:
    """`top / bottom` where `valid` (by default, where `bottom` is not 0) and 0 elsewhere, with finite gradients."""
    valid = bottom != 0 if valid is None else valid
    return jnp.where(valid, top / jnp.where(valid, bottom, 1), 0)


def standard_error(variance: Any) -> Any:
    """A square root whose gradient is finite at 0, and that forgives a variance rounded below 0. In NumPy or JAX."""
    xp, zero = jnp if isinstance(variance, Array) else np, variance <= 0
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, variance)))


def along_rows(vector: Array, like: Array) -> Array:
    """Reshape a vector to broadcast along the first axis of `like`."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - 1))


@jax.custom_jvp
def combine(coef: Array, design: Array) -> Array:
    """`coef @ design` for a wide design. XLA's matrix product is slow with few terms, and with few lines of `coef`."""
    if 0 < len(design) <= _FEW_COLUMNS:
        return reduce(operator.add, (coef[:, term, None] * design[term] for term in range(len(design))))
    if 1 < len(coef) <= _FEW_COLUMNS:
        return jnp.stack([matrix_product(line, design) for line in coef])
    return matrix_product(coef.T, design)


combine.defjvps(
    lambda slope, _, __, design: matrix_product(slope.T, design),
    lambda slope, _, coef, __: matrix_product(coef.T, slope),
)


def inner(left: Array, right: Array) -> Array:
    """`(left * right).sum()`, for arrays of one shape."""
    if left.size > LONG:
        terms = left * right.reshape(left.shape)
        # This `where` changes no value. It keeps XLA from handing all that makes the terms to a far slower library.
        return jnp.where(jnp.isnan(terms), jnp.nan, terms).sum()
    return cross(left.reshape(-1, 1), right.reshape(-1, 1))[0, 0]


def linear_predictors(covariates: Array, coef: Array) -> Array:
    """`covariates @ coef.T`. For a few long columns, XLA's matrix product is slower than the sums written out."""
    if len(covariates) > LONG and coef.size and max(coef.shape) <= _FEW_COLUMNS:
        return _written_out(covariates, coef)
    return covariates @ coef.T


@jax.custom_jvp
def _written_out(covariates: Array, coef: Array) -> Array:
    return jnp.stack([reduce(operator.add, map(operator.mul, covariates.T, line)) for line in coef], axis=1)


_written_out.defjvps(
    lambda slope, _, __, coef: _written_out.fun(slope, coef),
    lambda slope, _, covariates, __: matrix_product(covariates.T, slope.T),
)


def column_maxima(values: Array) -> Array:
    """`values.max(axis=0)`, as a constant. A few long columns go through one loop."""
    values = lax.stop_gradient(values)
    if len(values) <= LONG or not 1 < values.shape[1] <= _FEW_COLUMNS:
        return values.max(axis=0)
    lowest = [np.array(-np.inf, values.dtype)] * values.shape[1]
    return jnp.stack(lax.reduce(list(values.T), lowest, lambda old, new: list(map(lax.max, old, new)), (0,)))


def scale_rows(values: Array, factor: Array) -> Array:
    """`values * factor[:, None]`. A few columns go one by one, so that the gradient in `factor` is no reduction."""
    if not 1 < values.shape[1] <= _FEW_COLUMNS:
        return values * factor[:, None]
    return jnp.stack([values[:, column] * factor for column in range(values.shape[1])], axis=1)


def row_sums(values: Array) -> Array:
    """`values.sum(axis=-1)`. A few columns are added one by one, which XLA can fuse and a reduction it cannot."""
    if not 0 < values.shape[-1] <= _FEW_COLUMNS:
        return values.sum(axis=-1)
    return reduce(operator.add, (values[..., column] for column in range(values.shape[-1])))


def column_sums(values: Array) -> Array:
    """`values.sum(axis=0)`, in the manner of `row_sums`."""
    return reduce(operator.add, jnp.unstack(values)) if 0 < len(values) <= _FEW_COLUMNS else values.sum(axis=0)


def bounded_exp(exponent: Array) -> Array:
    """exp, held to where products and squares of it stay finite: only wild extrapolation gets that far."""
    return jnp.exp(jnp.minimum(exponent, log(float(jnp.finfo(exponent.dtype).max)) / 8))


def prepend(first: Any, values: Array) -> Array:
    """`values` with one more row in front, filled with `first`."""
    return jnp.concatenate([jnp.full((1, *values.shape[1:]), first, values.dtype), values])


def cumulate(values: Array, segments: Array | None = None, *, reverse: bool = False, largest: bool = False) -> Array:
    """Cumulative sums down the first axis, or the `largest` so far, starting afresh where sorted `segments` change."""
    codes = () if segments is None else (along_rows(segments, values),)
    return running.bind(values, *codes, reverse=reverse, largest=largest)


def before(values: Array, segments: Array | None) -> Array:
    """Sums over the earlier rows of each segment. At the first of tied points, those are the earlier times."""
    previous = prepend(0, values[:-1])
    if segments is not None:
        previous = jnp.where(along_rows(segments == jnp.roll(segments, 1), previous), previous, 0)
    return cumulate(previous, segments)


def up_to(increments: Array) -> Array:
    """Cumulative sums from 0, to be indexed by the number of rows passed."""
    return prepend(0, cumulate(increments))


@custom_vmap
def _for_any_member(needed: Array) -> Array:
    """The same flag; under `vmap`, one flag for the whole batch."""
    return needed


_for_any_member.def_vmap(lambda _, __, needed: (_for_any_member(needed.any()), False))


def rarely(needed: Array, work: Callable[[], T], otherwise: T) -> T:
    """`work()` if it is `needed`. Unlike a plain cond, it costs nothing under vmap unless some member needs it.

    A loop that runs once or never would not do: XLA would move the work out of it, and so always do it.
    """

    def for_some() -> T:
        return jax.tree.map(lambda found, usual: jnp.where(needed, found, usual), work(), otherwise)

    return lax.cond(_for_any_member(needed), for_some, lambda: otherwise)
