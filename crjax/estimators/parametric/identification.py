"""Finding data that cannot identify a built-in family's parameters."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from crjax.core.arrays import divide, epsilon
from crjax.core.devices.kernels import cross
from crjax.core.numerics.blocks import sum_in_blocks
from crjax.core.numerics.solver import invert_symmetric
from crjax.core.sample import Sample, covariate_mean


def aliased_terms(sample: Sample) -> Bool[Array, " k"]:
    """Which covariates are constant or collinear."""
    covariates, weights, mean = lax.stop_gradient((sample.covariates, sample.weights, covariate_mean(sample)))

    def squares(share: Array, rows: Array) -> Array:
        return cross((rows - mean) * share[:, None], rows - mean)

    gram = sum_in_blocks(squares, divide(weights, weights.sum()), covariates, cost=len(mean))
    return invert_symmetric(gram, 64 * jnp.diagonal(gram) + epsilon(gram) ** 0.5 * mean**2).aliased


def one_inspection(sample: Sample) -> Bool[Array, ""]:
    """Whether all that is known of the units is how they stood at one and the same time."""
    last = sample.time.max()
    from_new = (sample.time == last) & (~sample.failed | (sample.after == 0))
    from_new &= True if sample.entry is None else sample.entry == 0
    return (from_new | (sample.weights == 0) | (sample.time == 0)).all()
