"""Sorting rows and finding ties, in NumPy for concrete arrays and in JAX for traced ones.

NumPy sorts several times faster than XLA does on a CPU, and needs no compilation.
"""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from crjax.core.arrays import is_traced


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` if anything is traced, and `numpy` otherwise."""
    return jnp if is_traced(trees) else np


def time_order(time: Any, strata: Any = None) -> Any:
    """The stable permutation that sorts non-negative times within strata."""
    xp = namespace(time, strata)
    order = _argsort(lax.stop_gradient(time) if xp is jnp else time, xp)
    if strata is not None:
        order = order[xp.argsort(strata[order], stable=True)]
    return order.astype(np.int32)


def _argsort(time: Any, xp: ModuleType) -> Any:
    """A stable `argsort` of non-negative times.

    One integer array sorts about seven times faster than keys with an index. Non-negative floats sort as their bit
    patterns do, so each row's index is written into the lowest bits of its time.
    """
    if time.dtype != np.float64:
        return xp.argsort(time, stable=True)
    low_bits = (1 << max(1, len(time) - 1).bit_length()) - 1
    keys = xp.abs(time).view(np.int64)
    order = xp.sort(keys & ~low_bits | xp.arange(len(time)), stable=False) & low_bits

    # Times that differ only in the overwritten bits may be left out of order.
    def mend(order: Any) -> Any:
        return order[xp.argsort(keys[order], stable=True)]

    if xp is np:
        return mend(order)  # quick on what is nearly sorted
    # Unlike a cond, a loop that does not start costs nothing under vmap.
    out_of_order = (xp.diff(keys[order]) < 0).any()
    return lax.while_loop(
        lambda state: state[0], lambda state: (jnp.array(False), mend(state[1])), (out_of_order, order)
    )[1]


def invert(order: Any) -> Any:
    """The inverse of a permutation."""
    if is_traced(order):
        return jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype), unique_indices=True)
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return inverse


def first_of_tie(time: Any, strata: Any = None) -> Any:
    """For each sorted time, the position of the first one equal to it in its stratum."""
    xp = namespace(time, strata)
    fresh = time != xp.roll(time, 1)
    if strata is not None:
        fresh = fresh | (strata != xp.roll(strata, 1))
    starts = xp.where(fresh, xp.arange(len(time), dtype=np.int32), 0)
    return lax.cummax(starts) if xp is jnp else np.maximum.accumulate(starts)


def dense_codes(labels: Any) -> Any:
    """Number the distinct labels 0, 1, ... in sorted order."""
    if is_traced(labels):
        return jnp.unique(labels, return_inverse=True, size=len(labels))[1].astype(jnp.int32)
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)
