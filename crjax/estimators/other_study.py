"""How an estimated misclassification moves the maximum of a likelihood, in which it enters each failure's own term."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from crjax.core.attribution.confusion import by_group, count_estimated_probabilities, with_sampling_error
from crjax.core.attribution.masking import Masking, given_rows
from crjax.core.numerics.blocks import Take, sum_over
from crjax.core.sample import Sample


def moved_maximum(
    loss: Callable[[Array, Any, Array, Array], Array],
    rows: Any,
    maximum: Float[Array, " p"],
    inverse: Float[Array, "p p"],
    masking: Masking,
    sample: Sample,
) -> Float[Array, "p free"]:
    """The derivatives of a likelihood's `maximum` in the misclassification probabilities that another study estimated.

    They are found by autodiff over blocks of the failures, which stay in cache.
    `loss(parameters, rows, probabilities, weights)` must have all the terms of a block that depend on the (m, n)
    probabilities of its failures' sets. The arrays in `rows` have the rows last, and `inverse` is the inverse of the
    whole loss's Hessian.
    """
    confusion = masking.confusion
    no_step = jnp.zeros(count_estimated_probabilities(masking), maximum.dtype)
    assert confusion is not None
    by_row = rows, given_rows(masking, sample).T, confusion.groups_of(sample), sample.weights

    def block(take: Take, counted: Array) -> Array:
        block_rows, reported, group, weights = jax.tree.map(lambda values: take(values, -1), by_row)

        def gradient(step: Array) -> Array:
            probabilities = by_group(with_sampling_error(confusion, step).matrices, reported, group)
            return jax.grad(loss)(maximum, block_rows, probabilities, weights * counted)

        return jax.jacfwd(gradient)(no_step)

    cost = len(no_step) * (sample.n_causes + sample.covariates.shape[1] + 1)
    return -inverse @ sum_over(sample.failed, block, cost=cost)
