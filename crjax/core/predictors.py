"""Gradients and Hessians of a sum over rows that sees its coefficients only through a few linear predictors a row.

Autodiff works in the predictors, so it carries a tangent for each of those and not for each coefficient. The chain rule
through the design does the rest. Rows run along the last axis here, where XLA can vectorise over them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import combine, inner
from crjax.core.blocks import Take, sum_in_blocks, sum_over
from crjax.core.kernels import cross
from crjax.core.solver import Derivatives

_WORTH_CHOOSING = 24  # coefficients, from which it pays to pick out the rows that have any weight


def by_coefficient(slopes: Float[Array, "*d n"], design: Float[Array, "q n"]) -> Float[Array, "d*q n"]:
    """Each row's slopes in its predictors, as slopes in their coefficients."""
    return (slopes[..., None, :] * design).reshape(-1, design.shape[1])


def derivatives_by_row(
    losses: Callable[..., Float[Array, " n"]],
    coefs: Sequence[Float[Array, "d q"]],
    designs: Sequence[Float[Array, "q n"]],
    weights: Float[Array, "... n"],
    rows: Any = None,
    *,
    sparse: bool = False,
) -> Derivatives:
    """The sum of `losses(predictors, weights, rows)`, with its gradient and Hessian in the flattened `coefs`.

    `predictors` lists each `coef @ design`. A row's loss must depend on no other row, and be 0 if its weights are.
    If those of many rows are, as a working model's are except on failures, they are `sparse`.
    """
    ends = np.cumsum([len(coef) for coef in coefs])
    groups = [slice(end - len(coef), end) for end, coef in zip(ends, coefs, strict=True)]

    def block(weights: Array, sliced: tuple[Sequence[Array], Any]) -> Derivatives:
        designs, rows = sliced

        def total(predictors: list[Array]) -> tuple[Array, Array]:
            each = losses(predictors, weights, rows)
            return each.sum(), each

        predictors = list(map(combine, coefs, designs))

        def along(unit: Array) -> Any:
            """Rows do not interact, so one tangent moves the same predictor in all of them."""
            tangents = [jnp.broadcast_to(unit[own, None], x.shape) for own, x in zip(groups, predictors, strict=True)]
            return jax.jvp(jax.grad(total, has_aux=True), (predictors,), (tangents,), has_aux=True)

        slopes, curvatures, each = jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(ends[-1], dtype=weights.dtype))

        def between(one: int, other: int) -> Array:
            pairs, (rows, columns) = curvatures[one][groups[other]], np.triu_indices(len(coefs[one]))
            if halved := one == other and len(pairs) > 3:  # a pair of predictors has the same block either way round
                pairs = pairs[rows, columns]
            sums = cross(by_coefficient(pairs, designs[other]).T, designs[one].T)
            if halved:
                place = np.zeros((len(coefs[one]),) * 2, int)
                place[rows, columns] = place[columns, rows] = np.arange(len(rows))
                sums = sums.reshape(len(rows), -1)[place]
            sums = sums.reshape(len(coefs[other]), len(coefs[one]), len(designs[other]), len(designs[one]))
            return sums.transpose(1, 3, 0, 2).reshape(coefs[one].size, coefs[other].size)

        places = range(len(coefs))
        upper = {(one, other): between(one, other) for one in places for other in places[one:]}
        hessian = jnp.block([[upper[a, b] if a <= b else upper[b, a].T for b in places] for a in places])
        gradient = [cross(slope.T, design.T).ravel() for slope, design in zip(slopes, designs, strict=True)]
        return inner(each, jnp.ones_like(each)), jnp.concatenate(gradient), hessian

    def of_chosen(take: Take, counted: Array) -> Derivatives:
        part, *others = jax.tree.map(lambda values: take(values, -1), (weights, designs, rows))
        return block(part * counted, (others[0], others[1]))

    cost = sum(coef.size for coef in coefs)
    if not sparse or cost < _WORTH_CHOOSING:
        return sum_in_blocks(block, weights, (designs, rows), cost=cost, axis=-1)
    return sum_over((jnp.atleast_2d(weights) != 0).any(axis=0), of_chosen, cost=cost)


def with_intercept(covariates: Float[Array, "n k"]) -> Float[Array, "k+1 n"]:
    """The design of predictors whose last coefficient is their intercept."""
    return jnp.pad(covariates.T, ((0, 1), (0, 0)), constant_values=1)


def intercepts_last(m: int, k: int) -> np.ndarray:
    """Among the flattened coefficients of m such predictors, the places of all the effects and then the intercepts."""
    places = np.arange(m * (k + 1)).reshape(m, k + 1)
    return np.append(places[:, :k], places[:, k])
