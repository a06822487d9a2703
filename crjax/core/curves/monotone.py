"""Making a raw curve, which can dip, into one that only rises."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import divide, epsilon, prepend, row_sums


def make_monotone(
    values: Float[Array, "t c"],
    passed: Int[Array, " t"],
    before: Float[Array, "g c"] | None,
    after: Float[Array, "g c"],
    pool_at: Bool[Array, " g"] | None,
    *,
    probabilities: bool,
) -> Float[Array, "t c"]:
    """The running maximum, from 0, of a curve that is monotone between its knots.

    Args:
        values: the curve at the requested times.
        passed: how many knots lie at or before each of those times.
        before, after: the curve's left limits at the knots (None for a step function), and its values at them.
        pool_at: if given, first pool adjacent violators among the values at these knots, with equal weights, and
            keep the curve between its pooled values on either side.
        probabilities: whether the columns are chances of exclusive events, which stop where they add up to 1.
    """
    if pool_at is not None:
        rank = prepend(0, jnp.cumsum(pool_at))
        size = len(after) + 2
        by_rank = jax.ops.segment_sum(jnp.where(pool_at[:, None], after, 0), rank[1:], size)
        pooled = jax.vmap(_pool_adjacent_violators, (1, None), 1)(by_rank[1:], jnp.arange(size - 1) < rank[-1])
        bounds = prepend(0, jnp.maximum(pooled, 0))

        def between(curve: Array, knots_passed: Array) -> Array:
            return jnp.clip(curve, bounds[knots_passed], bounds[knots_passed + 1])

        values = between(values, rank[passed])
        before = None if before is None else between(before, rank[:-1])
        after = between(after, rank[1:])
    peaks = lax.cummax(prepend(0, after if before is None else jnp.maximum(before, after)))
    values = jnp.where(values >= peaks[passed], values, peaks[passed])
    if not probabilities:
        return values
    # Find the first interval in which the running maxima add up to more than 1, and their path through it.
    over = row_sums(peaks) > 1 + 4 * epsilon(peaks)
    knot = jnp.maximum(over.argmax() - 1, 0)
    path = jnp.stack([peaks[knot], peaks[knot + 1]])
    if before is not None:
        # A drift moves all columns along one line, and each running maximum bends where it joins that line.
        start = prepend(0, after)[knot]
        bends = jnp.append(jnp.clip(divide(path[0] - start, before[knot] - start), 0, 1), 1)
        path = jnp.vstack([path, jnp.maximum(path[0], start + bends[:, None] * (before[knot] - start))])
    at_total_of_one = _at_a_total_of_one(path)
    stopped = jnp.where(row_sums(values)[:, None] > 1, at_total_of_one, jnp.minimum(values, at_total_of_one))
    return jnp.where(over.any(), stopped, jnp.minimum(values, 1))


def _at_a_total_of_one(path: Float[Array, "p c"]) -> Float[Array, " c"]:
    """The point at which a rising path's columns add up to 1. The path is straight between the given points.

    The first of those is its start, and the others may be in any order.
    """
    total = row_sums(path)
    below = jnp.where(total <= jnp.maximum(total[0], 1), total, -jnp.inf).argmax()
    above = jnp.where(total > total[below], total, jnp.inf).argmin()
    return path[below] + (path[above] - path[below]) * divide(
        jnp.maximum(1 - total[below], 0), total[above] - total[below]
    )


def _pool_adjacent_violators(values: Float[Array, " g"], used: Bool[Array, " g"]) -> Float[Array, " g"]:
    """Isotonic regression of the leading `used` values; +inf for the rest. Each round pools every violation."""

    def means(values: Array, starts: Array) -> Array:
        block = jnp.cumsum(starts)
        total, count = (jax.ops.segment_sum(jnp.where(used, x, 0), block, len(used) + 1) for x in (values, 1.0))
        return jnp.where(used, divide(total, count)[block], jnp.inf)

    def pool(state: tuple[Array, Array]) -> tuple[Array, Array]:
        starts = state[0]
        pooled = means(lax.stop_gradient(values), starts)
        violation = pooled < prepend(-jnp.inf, pooled[:-1])
        return starts & ~violation, violation.any()

    return means(values, lax.while_loop(lambda state: state[1], pool, (jnp.ones_like(used), jnp.array(True)))[0])
