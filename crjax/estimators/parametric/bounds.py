"""The maximum of a concave likelihood over parameters that are held at or above 0."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import epsilon
from crjax.core.numerics.solver import invert_symmetric
from crjax.estimators.optimise import Objective, minimise_nonconvex
from crjax.estimators.parametric.search import (
    RIDGES,
    Differentiate,
    Optimum,
    flat_directions,
    in_coordinates,
    with_ridge,
)


def search_nonnegative(
    objective: Objective, derivatives: Differentiate, start: Array, data: Any
) -> tuple[Optimum, Float[Array, "p p"]]:
    """The optimum, in which the parameters at the bound are held; and the inverse Hessian in all the parameters.

    The solver works in the parameters' square roots, in which a minimum on the boundary is an ordinary one.
    """
    start, data = lax.stop_gradient((start, data))
    # A square root that starts at 0 has no gradient to move it, so the search starts inside the bounds.
    inside = jnp.sqrt(jnp.maximum(start, 0.1 / len(start)))
    root, fell_back = minimise_nonconvex(
        lambda y, data: objective(y**2, data), in_coordinates(derivatives, jnp.square), inside, data
    )
    held = root.value**2 < epsilon(start) ** 0.75
    value = jnp.where(held, 0, root.value**2)
    hessian = derivatives(value, data)[2]
    restricted = jnp.where(held[:, None] | held, 0, hessian)
    probes = (with_ridge(hessian, size) for size in RIDGES)
    inverses = jax.vmap(invert_symmetric)(jnp.stack([restricted, hessian, *probes]))
    flat = flat_directions(inverses.matrix[2], jax.tree.map(lambda part: part[3], inverses))
    converged = root.converged & root.inverse.definite
    optimum = Optimum(value, inverses.matrix[0], held, flat, jnp.zeros_like(value), converged, root.steps, fell_back)
    return optimum, inverses.matrix[1]


def released(loss: Callable[[Array], Array], fitted_loss: Callable[[Array], Array], optimum: Array) -> Any:
    """`loss`, tilted by the Lagrange multipliers of `fitted_loss`, so that the bounded `optimum` is a free one.

    A parameter at its bound does not move with the case weights, and so would have a standard error of 0. In the tilted
    problem it moves as it would with no bound, and standard errors come from the whole information.
    """
    multipliers = jax.grad(fitted_loss)(optimum)
    return lambda x: loss(x) - multipliers @ x
