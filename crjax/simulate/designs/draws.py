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
        return ((jax.random.bits(key, (count, n), jnp.uint32) >> 9) + 0.5) * 2.0**-23
    bits = jax.random.bits(key, (-(-count * n // 2),), jnp.uint64)
    halves = jnp.concatenate([(bits >> 32).astype(jnp.uint32), bits.astype(jnp.uint32)])
    return (halves[: count * n].reshape(count, n).astype(float) + 0.5) * 2.0**-32


def choose(uniform: Float[Array, " n"], weights: Sequence[Any]) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """A position drawn in proportion to `weights`, and a fresh uniform: how far into its share the draw fell."""
    left = uniform * sum(weights)
    position, share = jnp.zeros(uniform.shape, jnp.int32), weights[0]
    for following in weights[1:]:
        beyond = left >= share
        position, left = position + beyond, jnp.where(beyond, left - share, left)
        share = jnp.where(beyond, following, share)
    return position, left / share
