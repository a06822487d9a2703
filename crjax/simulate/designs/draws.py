"""Random numbers for designs, from as few random bits as will do."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int


def uniforms(key: Array, count: int, n: int) -> Float[Array, "count n"]:
    """Uniforms strictly inside (0, 1). In float64 each has 32 random bits, so one call of the generator gives two."""
    if jax.dtypes.canonicalize_dtype(float) != jnp.float64:
        # A float32 has 24 significant bits: 23 random ones, and a half that keeps the result away from 0 and 1.
        return ((jax.random.bits(key, (count, n), jnp.uint32) >> 9) + 0.5) * 2.0**-23
    bits = jax.random.bits(key, (-(-count * n // 2),), jnp.uint64)
    halves = jnp.concatenate([(bits >> 32).astype(jnp.uint32), bits.astype(jnp.uint32)])
    return (halves[: count * n].reshape(count, n).astype(float) + 0.5) * 2.0**-32


def choose(uniform: Float[Array, " n"], weights: Sequence[Any]) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """For each row, a position drawn with probability proportional to `weights`, and a fresh uniform.

    The fresh uniform says how far into the chosen position's weight the draw fell, so it is independent of the
    position.
    """
    remainder = uniform * sum(weights)
    position = jnp.zeros(uniform.shape, jnp.int32)
    weight = weights[0]
    for next_weight in weights[1:]:
        beyond = remainder >= weight
        position = position + beyond
        remainder = jnp.where(beyond, remainder - weight, remainder)
        weight = jnp.where(beyond, next_weight, weight)
    return position, remainder / weight
