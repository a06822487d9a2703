"""The chance of each cause between two inspections: ∫ λⱼ S du, by Gauss–Legendre quadrature.

A time's depth is how far it lies below the interval's end, in log time. The variable of integration is the logarithm of
that depth. In that variable a Weibull of any shape has features of one width, and a hazard that is infinite at 0 is
smooth. The quadrature works from the hazards, so a short interval loses no digits.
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
from crjax.core.numerics.blocks import by_blocks
from crjax.estimators.parametric.quadrature import Cumulative

# With this many nodes, the tests hold the chances to 1e-9 of adaptive quadrature for Weibull shapes from 0.3 to 8.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(56)
_NEAR = 0.3  # the depth up to which the nodes are spaced as they would be in log time
_NOBODY_LEFT = 40  # nobody is taken to survive this much cumulative hazard since the interval began
_CPU_ROWS = 64  # in one block


def chances(cumulative: Cumulative, after: Array, time: Array, at_start: Array, rows: Any) -> Float[Array, "m n"]:
    """The chance of each cause in (after, time] given survival to `after`, where Λ is `at_start`.

    `rows`, the second argument of `cumulative`, run along their last axis. A block of them whose intervals are all
    empty is skipped, so put the others first. Derivatives recompute each block, so memory does not grow with the nodes.
    """
    count = len(time)
    integrate = jax.checkpoint(partial(_integrate, cumulative), prevent_cse=False)

    def work(inputs: Any, size: int) -> Array:
        def split(values: Array) -> Array:
            whole = jnp.concatenate([values, jnp.repeat(values[..., -1:], -count % size, axis=-1)], axis=-1)
            return jnp.moveaxis(whole.reshape(*values.shape[:-1], -(-count // size), size), -2, 0)

        by_block = lax.map(lambda block: _unless_empty(integrate, *block), jax.tree.map(split, inputs))
        return jnp.moveaxis(by_block, 0, 1).reshape(by_block.shape[1], -1)[:, :count]

    def in_blocks(*inputs: Any) -> Array:
        return by_blocks(partial(work, inputs), count, cost=4 * len(_NODES) * len(at_start), on_cpu=_CPU_ROWS)

    return _unless_empty(in_blocks, after, time, at_start, rows)


def _unless_empty(function: Callable[..., Array], after: Array, time: Array, at_start: Array, rows: Any) -> Array:
    return lax.cond((after < time).any(), function, lambda *_: jnp.zeros_like(at_start), after, time, at_start, rows)


def _integrate(cumulative: Cumulative, after: Array, time: Array, at_start: Array, rows: Any) -> Float[Array, "m n"]:
    """`chances` for one block of rows."""
    deepest = -1.25 * log(epsilon(time))  # so few fail below this depth that one cell will do
    width = jnp.where(after > 0, jnp.log1p(divide(time - after, after)), 2 * deepest)

    def rise(depth: Array) -> Array:
        """Each cause's cumulative hazard from the interval's start to the time at this depth."""
        return cumulative(time * jnp.exp(-depth), rows) - at_start

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        some_left = column_sums(rise(middle)) < _NOBODY_LEFT
        return jnp.where(some_left, bracket[0], middle), jnp.where(some_left, middle, bracket[1])

    # An inspection long after the last survivor has gone would leave all the nodes where nothing happens. So bisection
    # finds the depth below which some are left, and the quadrature starts there.
    top = lax.fori_loop(0, 14, halve, (jnp.zeros_like(time), lax.stop_gradient(jnp.minimum(width, deepest))))[0]
    stretch = jnp.log1p(jnp.minimum(width - top, deepest) / _NEAR)

    def at_node(node: Any, weight: Any) -> Array:
        depth = _NEAR * jnp.expm1(stretch * (1 + node) / 2)
        risen, increment = jax.jvp(rise, (top + depth,), (-weight / 2 * stretch * (_NEAR + depth),))
        # One more node, at the very bottom, stands for the one cell below the `deepest`.
        increment += jnp.where((node == 1) & (width - top > deepest), risen, 0)
        return increment * jnp.exp(-column_sums(risen) * jnp.where(node == 1, 0.5, 1))

    nodes, weights = np.append(_NODES, 1), np.append(_WEIGHTS, 0)
    integrals = jax.vmap(at_node)(nodes.astype(time.dtype), weights.astype(time.dtype)).sum(axis=0)
    # The chances are rescaled to the exact chance of any cause, unless that is a small difference of large hazards.
    # Otherwise a likelihood that rises for ever as a shape grows would have a maximum in the quadrature's error.
    total = column_sums(rise(top))
    exact = total > 0.01 * column_sums(at_start)
    return jnp.where(exact, divide(integrals, column_sums(integrals)) * -jnp.expm1(-total), integrals)
