"""Minimising objectives that need not be convex: Newton's method, with an optax optimiser behind it."""

from collections.abc import Callable
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import epsilon
from crjax.core.errors import DataError
from crjax.core.numerics.solver import Derivatives, Root, minimise, with_second_try
from crjax.core.numerics.sorting import namespace

Objective = Callable[[Array, Any], Array]


def as_tree(start: Any, dtype: Any = float, *, name: str = "start") -> Any:
    """A user's tree with float arrays for leaves. A list of numbers is one array, not a branch."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(item, Number) or is_array(item) for item in node)

    try:
        return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf, dtype), start, is_leaf=is_array)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a tree, such as a dict, of numbers and arrays: {error}") from error


def descend(
    optimizer: Any, objective: Objective, start: Float[Array, " p"], data: Any, *, max_steps: Any
) -> Float[Array, " p"]:
    """The best point that an optax optimiser (L-BFGS if None) reaches. Parameters should be of order 1."""
    import optax  # slow to import, and most fits never need it

    start, data = lax.stop_gradient((start, data))
    optimizer = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)

    def value_of(x: Array) -> Array:
        return objective(x, data)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, x, optimizer_state, best, lowest = state
        value, gradient = jax.value_and_grad(value_of)(x)
        update, optimizer_state = optimizer.update(
            gradient, optimizer_state, x, value=value, grad=gradient, value_fn=value_of
        )
        moving = jnp.abs(gradient).max() > epsilon(x) ** 0.4
        return (
            count + 1,
            moving,
            x + update,
            optimizer_state,
            jnp.where(value < lowest, x, best),
            jnp.fmin(value, lowest),
        )

    first = jnp.int32(0), jnp.array(True), start, optimizer.init(start), start, jnp.array(jnp.inf, start.dtype)
    return lax.while_loop(lambda state: state[1] & (state[0] < max_steps), step, first)[4]


def off_centre(start: Float[Array, " p"]) -> Float[Array, " p"]:
    """An unevenly moved start for a second try, since a symmetric one can lead straight back to a saddle."""
    return start + 0.1 * jnp.cos(jnp.arange(len(start), dtype=start.dtype))


def minimise_nonconvex(
    objective: Objective, derivatives: Callable[[Array, Any], Derivatives], start: Float[Array, " p"], data: Any
) -> tuple[Root, Bool[Array, ""]]:
    """Newton's method; and if that stalls or stops at a saddle, L-BFGS and then Newton's method again.

    The second result is whether it fell back on L-BFGS.
    """
    start, data = lax.stop_gradient((start, data))
    # Both are called in several places, and jit traces each only once.
    objective, derivatives = jax.jit(objective), jax.jit(derivatives)

    def attempt(fall_back: Array) -> tuple[Root, Array]:
        first = jnp.where(fall_back, off_centre(start), start)
        closer = descend(None, objective, first, data, max_steps=500 * fall_back)
        root = minimise(derivatives, closer, data)
        return root, ~(root.converged & root.inverse.definite)

    return with_second_try(attempt)
