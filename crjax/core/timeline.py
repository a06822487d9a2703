"""Risk sets, as cumulative sums along the sorted times at which rows enter and leave."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import along_rows, cumulate, prepend
from crjax.core.numerics.blocks import Take, by_blocks, weighted_squares, whole
from crjax.core.numerics.sorting import first_of_tie, invert, namespace, time_order


class Timeline(NamedTuple):
    """The points at which rows exit or enter, sorted by stratum and time.

    A point stands for the interval that ends at it. Of tied points the first stands for them all: it has the whole
    risk set (Breslow) and all the failures, and the others have intervals of no width. Without delayed entry, the
    points are the rows themselves.
    """

    time: Float[Array, " points"]
    exit: Int[Array, " n"]  # the point that holds each row's exit
    strata: Int[Array, " points"] | None
    row: Int[Array, " points"] | None  # the row that each point belongs to; None, as is `sign`, without delayed entry
    # 1 for an exit and -1 for an entry. It is 0 for an entry at time 0, since such a row is at risk at time 0 itself.
    sign: Int[Array, " points"] | None

    @classmethod
    def build(cls, time: Any, entry: Any, strata: Any) -> "Timeline":
        """The timeline of rows that are already sorted by stratum and exit time."""
        if entry is None:
            return cls(time, first_of_tie(time, strata), strata, None, None)
        xp = namespace(time, entry, strata)
        n = len(time)
        both = xp.concatenate([time, entry])
        order = time_order(both, None if strata is None else xp.tile(strata, 2))
        row = order % n
        time = xp.take(both, order)
        strata = None if strata is None else xp.take(strata, row)
        exits = xp.take(first_of_tie(time, strata), invert(order)[:n])
        return cls(time, exits, strata, row, xp.where(order < n, 1, xp.where(time > 0, -1, 0)).astype(np.int8))

    def pooled(self, time: Array, entry: Array | None) -> tuple["Timeline", Any]:
        """The timeline of the same rows without their strata, and the index that sorts the rows for it."""
        if self.strata is None:
            return self, slice(None)
        order = time_order(time)
        return Timeline.build(time[order], None if entry is None else entry[order], None), order

    def pad(self, size: int) -> "Timeline":
        """Append points for padding rows, up to `size` rows. They tie with the last point and hold no weight."""
        xp = namespace(self)
        n = len(self.exit)
        rows = xp.arange(n, size, dtype=np.int32)
        points = rows if self.row is None else xp.repeat(rows, 2)

        def repeat_last(values: Any) -> Any:
            return None if values is None else xp.pad(values, (0, len(points)), mode="edge")

        time = repeat_last(self.time)
        exits = xp.concatenate([self.exit, xp.full_like(rows, len(time) - 1)])
        if self.row is None:
            return Timeline(time, exits, repeat_last(self.strata), None, None)
        sign = xp.concatenate([self.sign, xp.tile(np.array([-1, 1], np.int8), len(rows))])
        return Timeline(time, exits, repeat_last(self.strata), xp.concatenate([self.row, points]), sign)

    @property
    def width(self) -> Float[Array, " points"]:
        """The length of each point's interval. A stratum's first interval starts at 0."""
        previous = prepend(0, self.time[:-1])
        if self.strata is not None:
            previous = jnp.where(self.strata == jnp.roll(self.strata, 1), previous, 0)
        return self.time - previous

    def signed(self, values: Float[Array, "n ..."]) -> Float[Array, "points ..."]:
        """Each row's value at its exit, and minus that at its entry."""
        if self.row is None or self.sign is None:
            return values
        return values[self.row] * along_rows(self.sign, values)

    def by_point(self, values: Array) -> Array:
        """The value of the row that each point belongs to."""
        return values if self.row is None else values[self.row]

    def at_own_exits(self, values: Float[Array, "n ..."]) -> Float[Array, "points ..."]:
        """Each row's value at the point that is its own exit, and 0 at its entry."""
        return values if self.sign is None else jnp.where(along_rows(self.sign > 0, values), self.by_point(values), 0)

    def at_risk(self, values: Float[Array, "n ..."]) -> Float[Array, "points ..."]:
        """Sum `values` over each point's risk set: the rows with entry < t <= exit, or entry = t = 0."""
        if self.row is None or not jnp.issubdtype(values.dtype, jnp.floating):
            return cumulate(self.signed(values), self.strata, reverse=True)
        return _linear(self._net_of_entries, self._since_entry, values, len(self.time))

    def squares_at_risk(
        self, values: Float[Array, "n k"], scale: Float[Array, " n"], weights: Float[Array, " points"]
    ) -> Float[Array, "k k"]:
        """Σ w S Sᵀ over the points, where S is `at_risk(scale × values)` and w is `weights`.

        Without strata or delayed entry, S is found block by block, from the last time back, and is never held whole.
        """

        def work(block_size: int) -> Array:
            if len(values) <= block_size:
                return weighted_squares(self.at_risk(values * scale[:, None]), weights)

            def block(carried: tuple[Array, Array], stop: Array) -> tuple[tuple[Array, Array], None]:
                first = jnp.maximum(stop - block_size, 0)
                block_values, factor, weight = (
                    lax.dynamic_slice_in_dim(x, first, block_size) for x in (values, scale, weights)
                )
                fresh = first + jnp.arange(block_size) < stop  # the last block overlaps the one before
                sums = carried[0] + cumulate(block_values * jnp.where(fresh, factor, 0)[:, None], reverse=True)
                return (sums[0], carried[1] + weighted_squares(sums, jnp.where(fresh, weight, 0))), None

            zeros = jnp.zeros_like(values[0]), jnp.zeros(2 * values.shape[1:], values.dtype)
            return lax.scan(block, zeros, jnp.arange(len(values), 0, -block_size))[0][1]

        return self._by_blocks(work, values.shape[1])

    def _by_blocks(self, work: Callable[[int], Array], cost: int) -> Array:
        """`by_blocks` over the rows. With strata or delayed entry, all rows form a single block."""
        simple = self.row is None and self.strata is None
        return by_blocks(work, len(self.exit), cost=cost) if simple else work(len(self.exit))

    def size(self, exposure: Float[Array, " n"]) -> tuple[Float[Array, " points"], Bool[Array, " points"]]:
        """Each risk set's total `exposure` (S⁰), and whether anyone is in it."""
        total = self.at_risk(exposure)
        return total, self.occupied(exposure, total)

    def occupied(self, exposure: Float[Array, " n"], total: Float[Array, " points"]) -> Bool[Array, " points"]:
        """Whether anyone is in each risk set, given its `total` exposure."""
        if self.row is None:
            return total != 0
        # Entries cancel exits only up to rounding, so the empty sets are found by counting rows in integers.
        return (self.at_risk((exposure != 0).astype(jnp.int32)) > 0) & (total != 0)

    def at_exits(self, values: Float[Array, "n ..."]) -> Float[Array, "points ..."]:
        """Sum `values` over the rows that exit at each point."""
        return jax.ops.segment_sum(values, self.exit, len(self.time), indices_are_sorted=True)

    def while_at_risk(self, increments: Float[Array, "points ..."]) -> Float[Array, "n ..."]:
        """Sum `increments` over the points at which each row is at risk: the transpose of `at_risk`."""
        if self.row is None:
            return cumulate(increments, self.strata)
        return _linear(self._since_entry, self._net_of_entries, increments, len(self.exit))

    def in_blocks(
        self, values: Callable[[Take], Any], finish: Callable[[Take, Any], Array], *, cost: int, at_risk: bool = False
    ) -> Array:
        """`finish(take, sums)`, found block by block, so that the running sums are never held whole.

        `values(take)` gives a tree of arrays for one block, and `sums` are their sums `while_at_risk` or, if `at_risk`
        is set, over each risk set. Both functions work row by row, on `cost` numbers for each row. The result of
        `finish` has the rows on its last axis or, with `at_risk`, the points on its first.
        """
        return self._by_blocks(partial(self._in_blocks_of, values, finish, at_risk), cost)

    def _in_blocks_of(
        self, values: Callable[[Take], Any], finish: Callable[[Take, Any], Array], at_risk: bool, block_size: int
    ) -> Array:
        """`in_blocks` for one size of block. The scan carries the sums up to the next block's edge, and the result."""
        if (count := len(self.exit)) <= block_size:
            return finish(whole, jax.tree.map(self.at_risk if at_risk else self.while_at_risk, values(whole)))

        def block(carried: tuple[Any, Array], start: Array) -> tuple[tuple[Any, Array], None]:
            passed = jnp.minimum(start, count - block_size)  # the last block overlaps the one before
            first = count - block_size - passed if at_risk else passed
            step = jnp.minimum(block_size, count - block_size - passed)

            def take(values: Array, axis: int = 0) -> Array:
                return lax.dynamic_slice_in_dim(values, first, block_size, axis % values.ndim)

            sums = jax.tree.map(lambda before, part: before + cumulate(part, reverse=at_risk), carried[0], values(take))
            result = lax.dynamic_update_slice_in_dim(
                carried[1], finish(take, sums), first, 0 if at_risk else carried[1].ndim - 1
            )
            return (jax.tree.map(lambda part: part[block_size - step if at_risk else step - 1], sums), result), None

        shapes = jax.eval_shape(partial(values, whole))
        zeros = jax.tree.map(lambda part: jnp.zeros(part.shape[1:], part.dtype), shapes)
        blank = jnp.zeros_like(jax.eval_shape(partial(finish, whole), shapes))
        return lax.scan(block, (zeros, blank), jnp.arange(0, count, block_size))[0][1]

    # With delayed entry, `at_risk` and `while_at_risk` are differences of running sums. Relative risks can differ by
    # many orders of magnitude between early and late rows, so the next two methods carry twice the precision, and
    # `_linear` keeps that precision in derivatives.

    def _net_of_entries(self, values: Array) -> Array:
        """`at_risk` with delayed entry: the sum over the exits from each point on, minus that over the entries."""
        rounded, error = _cumulate_with_error(self.signed(values), self.strata, reverse=True)
        return rounded + error

    def _since_entry(self, increments: Array) -> Array:
        """`while_at_risk` with delayed entry: the running sum at each row's exit, minus that at its entry."""
        assert self.row is not None and self.sign is not None  # noqa: PT018
        parts = jnp.stack(_cumulate_with_error(increments, self.strata, reverse=False), axis=1)
        parts = jax.ops.segment_sum(parts * along_rows(self.sign, parts), self.row, len(self.exit))
        return parts[:, 0] + parts[:, 1]


def _cumulate_with_error(values: Array, segments: Array | None, *, reverse: bool) -> tuple[Array, Array]:
    """Cumulative sums, and what rounding took from them, by Knuth's two-sum."""
    rounded = cumulate(values, segments, reverse=reverse)
    shift = -1 if reverse else 1
    continues = jnp.arange(len(values)) != (len(values) - 1 if reverse else 0)
    if segments is not None:
        continues &= segments == jnp.roll(segments, shift)
    previous = jnp.where(along_rows(continues, values), jnp.roll(rounded, shift, axis=0), 0)
    total = previous + values
    added = total - previous
    lost = (previous - (total - added)) + (values - added) + (total - rounded)
    return rounded, cumulate(lost, segments, reverse=reverse)


def _linear(function: Callable[[Array], Array], transpose: Callable[[Array], Array], values: Array, rows: int) -> Array:
    """Apply a linear `function`, whose result has `rows` rows, so that reverse mode uses `transpose` as it stands.

    `custom_linear_solve` is JAX's way to give a transpose that holds under every transformation. It wants a square map,
    hence the padding.
    """
    size = max(rows, len(values))

    def padded(part: Array) -> Array:
        return jnp.pad(part, [(0, size - len(part))] + [(0, 0)] * (part.ndim - 1))

    return lax.custom_linear_solve(
        lambda unused: unused,
        padded(values),
        solve=lambda _, square: padded(function(square[: len(values)])),
        transpose_solve=lambda _, square: padded(transpose(square[:rows])),
    )[:rows]
