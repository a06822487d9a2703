"""The chance of each cause between two inspections: ∫ λⱼ S du, by Gauss–Legendre quadrature.

The variable of integration is the logarithm of the depth, in log time, below the interval's end. In it a Weibull of
any shape has features of one width, and a hazard that is infinite at 0 is smooth. It works from the hazards, so a
short interval loses no digits.
"""

from collections.abc import Callable
from functools import partial
from math import log
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import column_sums, divide, epsilon
from crjax.core.blocks import by_blocks
from crjax.estimators.parametric.quadrature import Cumulative

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(56)
_NEAR = 0.3  # the depth up to which the nodes are spaced as they would be in log time
_NOBODY_LEFT = 40  # of the total hazard since the interval began
_CPU_ROWS = 64  # in one block


def chances(cumulative: Cumulative, after: Array, time: Array, at_start: Array, rows: Any) -> Float[Array, "m n"]:
    """The chance of each cause in (after, time] given survival to `after`, where Λ is `at_start`.

    `rows`, the second argument of `cumulative`, run along their last axis. A block of them whose intervals are all
    empty is skipped, so put the others first. Derivatives recompute each block, so memory does not grow with the nodes.
    """
    count, integrate = len(time), jax.checkpoint(partial(_integrate, cumulative), prevent_cse=False)

    def work(inputs: Any, size: int) -> Array:
        def split(values: Array) -> Array:
            whole = jnp.concatenate([values, jnp.repeat(values[..., -1:], -count % size, axis=-1)], axis=-1)
            return jnp.moveaxis(whole.reshape(*values.shape[:-1], -(-count // size), size), -2, 0)

        found = lax.map(lambda block: _unless_empty(integrate, *block), jax.tree.map(split, inputs))
        return jnp.moveaxis(found, 0, 1).reshape(found.shape[1], -1)[:, :count]

    def in_blocks(*inputs: Any) -> Array:
        return by_blocks(partial(work, inputs), count, cost=4 * len(_NODES) * len(at_start), on_cpu=_CPU_ROWS)

    return _unless_empty(in_blocks, after, time, at_start, rows)


def _unless_empty(function: Callable[..., Array], after: Array, time: Array, at_start: Array, rows: Any) -> Array:
    return lax.cond((after < time).any(), function, lambda *_: jnp.zeros_like(at_start), after, time, at_start, rows)


def _integrate(cumulative: Cumulative, after: Array, time: Array, at_start: Array, rows: Any) -> Float[Array, "m n"]:
    deepest = -1.25 * log(epsilon(time))  # so few fail below it that one cell will do
    width = jnp.where(after > 0, jnp.log1p(divide(time - after, after)), 2 * deepest)

    def rise(depth: Array) -> Array:
        return cumulative(time * jnp.exp(-depth), rows) - at_start

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        some_left = column_sums(rise(middle)) < _NOBODY_LEFT
        return jnp.where(some_left, bracket[0], middle), jnp.where(some_left, middle, bracket[1])

    # An inspection long after the last survivor has gone would leave all the nodes where nothing happens.
    top = lax.fori_loop(0, 14, halve, (jnp.zeros_like(time), lax.stop_gradient(jnp.minimum(width, deepest))))[0]
    stretch = jnp.log1p(jnp.minimum(width - top, deepest) / _NEAR)

    def at_node(node: Any, weight: Any) -> Array:
        depth = _NEAR * jnp.expm1(stretch * (1 + node) / 2)
        risen, increment = jax.jvp(rise, (top + depth,), (-weight / 2 * stretch * (_NEAR + depth),))
        # One more node, at the very bottom, stands for that last cell.
        increment += jnp.where((node == 1) & (width - top > deepest), risen, 0)
        return increment * jnp.exp(-column_sums(risen) * jnp.where(node == 1, 0.5, 1))

    nodes, weights = np.append(_NODES, 1), np.append(_WEIGHTS, 0)
    found = jax.vmap(at_node)(nodes.astype(time.dtype), weights.astype(time.dtype)).sum(axis=0)
    # The chance of any cause is exact, unless it is a small difference. Without that, a likelihood that rises for ever
    # as a shape grows would have a maximum in the quadrature's error.
    total = column_sums(rise(top))
    exact = total > 0.01 * column_sums(at_start)
    return jnp.where(exact, divide(found, column_sums(found)) * -jnp.expm1(-total), found)
