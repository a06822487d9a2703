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
from crjax.core.devices.kernels import cross
from crjax.core.numerics.blocks import Take, sum_in_blocks, sum_over
from crjax.core.numerics.solver import Derivatives

_WORTH_CHOOSING = 24  # from this many coefficients, it pays to pick out the rows that have any weight


def by_coefficient(by_predictor: Float[Array, "*d n"], design: Float[Array, "q n"]) -> Float[Array, "d*q n"]:
    """Convert each row's derivatives in its d linear predictors into derivatives in their coefficients."""
    return (by_predictor[..., None, :] * design).reshape(-1, design.shape[1])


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

    `predictors` lists each `coef @ design`. A row's loss must depend on no other row, and be 0 if its weights are 0.
    Say that the weights are `sparse` if many rows have none, as in a working model, which is fitted on the failures.
    """
    ends = np.cumsum([len(coef) for coef in coefs])
    groups = [slice(end - len(coef), end) for end, coef in zip(ends, coefs, strict=True)]

    def block(weights: Array, sliced: tuple[Sequence[Array], Any]) -> Derivatives:
        designs, rows = sliced

        def total(predictors: list[Array]) -> tuple[Array, Array]:
            row_losses = losses(predictors, weights, rows)
            return row_losses.sum(), row_losses

        predictors = list(map(combine, coefs, designs))

        def along(unit: Array) -> Any:
            """The derivatives along one predictor. Rows do not interact, so one tangent moves it in all of them."""
            tangents = [
                jnp.broadcast_to(unit[group, None], x.shape) for group, x in zip(groups, predictors, strict=True)
            ]
            return jax.jvp(jax.grad(total, has_aux=True), (predictors,), (tangents,), has_aux=True)

        gradients, curvatures, row_losses = jax.vmap(along, out_axes=(None, 0, None))(
            jnp.eye(ends[-1], dtype=weights.dtype)
        )

        def hessian_block(first: int, second: int) -> Array:
            """The block of the Hessian between `coefs[first]` and `coefs[second]`."""
            pairs = curvatures[first][groups[second]]
            i, j = np.triu_indices(len(coefs[first]))
            # A block on the diagonal is symmetric in its pairs of predictors, so only half of them are summed.
            if halved := first == second and len(pairs) > 3:
                pairs = pairs[i, j]
            sums = cross(by_coefficient(pairs, designs[second]).T, designs[first].T)
            if halved:
                pair_index = np.zeros((len(coefs[first]),) * 2, int)
                pair_index[i, j] = pair_index[j, i] = np.arange(len(i))
                sums = sums.reshape(len(i), -1)[pair_index]
            sums = sums.reshape(len(coefs[second]), len(coefs[first]), len(designs[second]), len(designs[first]))
            return sums.transpose(1, 3, 0, 2).reshape(coefs[first].size, coefs[second].size)

        indices = range(len(coefs))
        upper = {(one, other): hessian_block(one, other) for one in indices for other in indices[one:]}
        hessian = jnp.block([[upper[a, b] if a <= b else upper[b, a].T for b in indices] for a in indices])
        gradient = [cross(by_row.T, design.T).ravel() for by_row, design in zip(gradients, designs, strict=True)]
        return inner(row_losses, jnp.ones_like(row_losses)), jnp.concatenate(gradient), hessian

    def block_of_chosen(take: Take, counted: Array) -> Derivatives:
        block_weights, *others = jax.tree.map(lambda values: take(values, -1), (weights, designs, rows))
        return block(block_weights * counted, (others[0], others[1]))

    cost = sum(coef.size for coef in coefs)
    if not sparse or cost < _WORTH_CHOOSING:
        return sum_in_blocks(block, weights, (designs, rows), cost=cost, axis=-1)
    return sum_over((jnp.atleast_2d(weights) != 0).any(axis=0), block_of_chosen, cost=cost)


def with_intercept(covariates: Float[Array, "n k"]) -> Float[Array, "k+1 n"]:
    """The design of predictors whose last coefficient is their intercept."""
    return jnp.pad(covariates.T, ((0, 1), (0, 0)), constant_values=1)


def intercepts_last(m: int, k: int) -> np.ndarray:
    """For m predictors, each with k effects and then an intercept, the order that moves all intercepts to the end."""
    positions = np.arange(m * (k + 1)).reshape(m, k + 1)
    return np.append(positions[:, :k], positions[:, k])
