"""Working through many rows, or many repetitions, a block at a time.

Blocks bound memory, and XLA reuses their buffers. A CPU is quickest with small blocks, which stay in its cache. A GPU
pays for each step of a loop, so there a block is as large as memory allows, and usually holds everything.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from crjax.core.arrays import cumulate
from crjax.core.devices.kernels import cross
from crjax.core.devices.targets import by_target

T = TypeVar("T")
Take = Callable[..., Array]  # `take(values, axis=0)` selects the rows, or the points, of the current block

# How many numbers an array of one block may hold, on a CPU and elsewhere.
BLOCK = 2**21
GPU_BLOCK = 2**24


def by_blocks(work: Callable[[int], T], count: int, *, cost: int, on_cpu: int | None = None) -> T:
    """Call `work(size)` with the block size that suits the device.

    `work` goes through `count` items, each of which takes `cost` numbers of memory. `on_cpu` is the block size for a
    CPU. By default the items are taken to be rows, and a block has as many as stay in a core's cache, but enough for a
    matrix product to be quick.
    """
    if on_cpu is None:
        on_cpu = max(min(256, max(64, BLOCK)), BLOCK // 32 // max(1, cost))
    cpu_size, gpu_size = (max(1, min(count, size)) for size in (on_cpu, max(on_cpu, GPU_BLOCK // max(1, cost))))
    return work(cpu_size) if cpu_size == gpu_size else by_target(partial(work, cpu_size), partial(work, gpu_size))


def map_in_blocks(function: Callable[[Array], Any], count: int, *, cost: int) -> Any:
    """Stack `function(i)` for i below `count`, vectorising as many calls as fit a block if each holds `cost` numbers.

    Unlike `lax.map(batch_size=...)`, this compiles `function` once: the last block repeats the last index.
    """

    def work(largest_size: int) -> Any:
        n_blocks = -(-count // largest_size)
        if n_blocks <= 1:
            return jax.vmap(function)(jnp.arange(count))
        if n_blocks == count:
            return lax.map(function, jnp.arange(count))
        size = -(-count // n_blocks)
        index = jnp.minimum(jnp.arange(n_blocks * size), count - 1).reshape(n_blocks, size)
        stacked = lax.map(jax.vmap(function), index)
        return jax.tree.map(lambda x: x.reshape(n_blocks * size, *x.shape[2:])[:count], stacked)

    return by_blocks(work, count, cost=cost, on_cpu=BLOCK // max(1, cost))


def sum_in_blocks(function: Callable[[Array, Any], T], weights: Array, rows: Any, *, cost: int, axis: Any = 0) -> T:
    """Add up `function(weights, rows)` over blocks of rows that each hold `cost` numbers.

    `function` must be a weighted sum, because the last block overlaps the one before, with the overlap's weights set to
    0. Rows run along `axis`, which is one number, or one for each array in turn.
    """
    arrays, structure = jax.tree.flatten((weights, rows))
    axes = [int(row_axis) % x.ndim for row_axis, x in zip(np.broadcast_to(axis, len(arrays)), arrays, strict=True)]
    count = weights.shape[axes[0]]

    def work(size: int) -> T:
        if count <= size:
            return function(weights, rows)
        jitted = jax.jit(function)  # so that `eval_shape` does not cost a second trace

        def block(start: Array) -> Any:
            first = jnp.minimum(start, count - size)
            block_weights, *block_rows = (
                lax.dynamic_slice_in_dim(x, first, size, row_axis) for x, row_axis in zip(arrays, axes, strict=True)
            )
            fresh = first + lax.broadcasted_iota(first.dtype, block_weights.shape, axes[0]) >= start
            return jax.tree.unflatten(structure, [jnp.where(fresh, block_weights, 0), *block_rows])

        def add(total: T, start: Array) -> tuple[T, None]:
            # The condition always holds. It keeps XLA from fusing the slices into everything that reads them, which
            # runs slower.
            block_sum = lax.cond(start < count, jitted, lambda *_: zero, *block(start))
            return jax.tree.map(jnp.add, total, block_sum), None

        starts = jnp.arange(0, count, size)
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: jitted(*block(starts[0]))))
        return lax.scan(add, zero, starts)[0]

    return by_blocks(work, count, cost=cost)


def whole(values: Array, axis: int = 0) -> Array:
    """The `Take` that selects all rows."""
    return values


def sum_over(rows: Array, function: Callable[[Take, Array], T], *, cost: int, on_cpu: int | None = None) -> T:
    """Add up `function(take, counted)` over blocks of the chosen `rows`, so that the other rows cost nothing.

    `rows` is a mask. `function` must be a sum to which a row of the block adds nothing unless it is `counted`. `cost`
    and `on_cpu` set the size of the blocks, through `by_blocks`.
    """
    count = len(rows)

    def work(size: int) -> T:
        if count <= size:
            return function(whole, rows)
        # List the indices of the chosen rows first. Blocks beyond the last of them are skipped.
        ranks = cumulate(rows.astype(jnp.int32))
        destinations = jnp.where(rows, ranks - 1, count + size)
        chosen = (
            jnp.zeros(count + size, jnp.int32).at[destinations].set(jnp.arange(count, dtype=jnp.int32), mode="drop")
        )

        @jax.jit  # so that `eval_shape` does not cost a second trace
        def block(start: Array) -> T:
            index = lax.dynamic_slice_in_dim(chosen, start, size)
            counted = start + jnp.arange(size) < ranks[-1]
            return function(lambda values, axis=0: jnp.take(values, index, axis, mode="clip"), counted)

        def add(total: T, start: Array) -> tuple[T, None]:
            return lax.cond(start < ranks[-1], lambda: jax.tree.map(jnp.add, total, block(start)), lambda: total), None

        starts = jnp.arange(0, count, size)
        return lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(block, starts[0])), starts)[0]

    return by_blocks(work, count, cost=cost, on_cpu=on_cpu)


def weighted_squares(values: Array, weights: Array) -> Array:
    """Σ w x xᵀ over the rows x of `values`, without a weighted copy of them all."""
    return sum_in_blocks(lambda w, rows: cross(rows * w[:, None], rows), weights, values, cost=values.shape[1])
