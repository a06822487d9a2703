"""Variances of any differentiable function of the case weights.

Rows are grouped into independent units: clusters, or else subjects, or else the rows themselves. The robust variance
is the sum over units of the squared sum of `spread` × influence. Multiplier draws and the bootstrap perturb the same
units.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from crjax.core.arrays import cross, divide, map_in_blocks, sum_in_blocks
from crjax.core.sample import Sample

OfWeights = Callable[[Float[Array, " n"]], Array]


def units(sample: Sample) -> Int[Array, " n"] | None:
    """Each row's independent unit, or None if every row is its own."""
    return sample.subject if sample.cluster is None else sample.cluster


def copies(sample: Sample) -> Float[Array, " n"] | None:
    """How many independent units a row's unit stands for. Copies that share a cluster are not independent."""
    return sample.counts if sample.cluster is None else None


def spread(sample: Sample) -> Float[Array, " n"]:
    """The standard deviation of each row's case weight under resampling."""
    several = copies(sample)
    return sample.weights if several is None else sample.weights / jnp.sqrt(several)


def unit_sums(influence: Float[Array, "*p n"], sample: Sample) -> Float[Array, "*p n"]:
    """Scaled influence, summed within units. Unused places hold 0."""
    scaled, unit = influence * spread(sample), units(sample)
    return scaled if unit is None else jnp.zeros_like(scaled).at[..., unit].add(scaled)


def robust_covariance(influence: Float[Array, "p n"], sample: Sample) -> Float[Array, "p p"]:
    """The sandwich covariance."""

    def squares(scale: Array, values: Array) -> Array:
        return cross((values * scale).T, (values * scale).T)

    if units(sample) is None:
        return sum_in_blocks(squares, spread(sample), influence, cost=len(influence), axis=-1)
    sums = unit_sums(influence, sample)
    return cross(sums.T, sums.T)


def robust_covariances(influence: Float[Array, "m p n"], sample: Sample) -> Float[Array, "m p p"]:
    """One for each line."""
    return jax.vmap(robust_covariance, (0, None))(influence, sample)


def as_t(normal: Any, df: Any) -> Any:
    """A normal quantile as that of a t distribution, by Fisher's series."""
    return normal * (1 + (normal**2 + 1) / (4 * df) + (5 * normal**4 + 16 * normal**2 + 3) / (96 * df**2))


def satterthwaite_variance(influence: Float[Array, "p n"], sample: Sample) -> Float[Array, " p"]:
    """The robust variance, widened so that normal 95% limits are those of t on Satterthwaite's degrees of freedom."""
    squares, several = unit_sums(influence, sample) ** 2, copies(sample)
    of_one_copy = squares if several is None else unit_sums(influence / jnp.sqrt(several), sample) ** 2
    total = squares.sum(axis=1, keepdims=True)
    noise = (divide(squares, total) * divide(of_one_copy, total)).sum(axis=1)
    return total[:, 0] * (as_t(1.96, 2 / jnp.maximum(noise, 1e-9)) / 1.96) ** 2


def _cost(sample: Sample) -> int:
    return len(sample.timeline.time) * sample.n_causes


def _map_gradients(function: OfWeights, sample: Sample, reduce: OfWeights) -> Array:
    value, pull_back = jax.vjp(function, sample.weights)
    if not value.size:
        return jnp.zeros(value.shape + jax.eval_shape(reduce, sample.weights).shape, sample.weights.dtype)

    def one(index: Array) -> Array:
        return reduce(pull_back((jnp.arange(value.size) == index).astype(value.dtype).reshape(value.shape))[0])

    mapped = map_in_blocks(one, value.size, cost=_cost(sample))
    return mapped.reshape(value.shape + mapped.shape[1:])


def weight_jacobian(function: OfWeights, sample: Sample) -> Float[Array, "*p n"]:
    """The derivative of every output of `function` in every row's case weight."""
    return _map_gradients(function, sample, lambda gradient: gradient)


def robust_variance(function: OfWeights, sample: Sample) -> Array:
    """The robust variance of each output of `function`, without ever holding the whole Jacobian."""
    return _map_gradients(function, sample, lambda gradient: (unit_sums(gradient, sample) ** 2).sum())


def draw_identity(sample: Sample) -> Int[Array, " n"]:
    """Which random number each row takes. It does not depend on the sort, or on padding at the end of the input."""
    unit = units(sample)
    return sample.order if unit is None else unit


def multipliers(key: Array, draw: Array, count: int, dtype: Any) -> Float[Array, " count"]:
    """One draw's standard normals. The first few do not depend on how many there are."""
    return jax.random.normal(jax.random.fold_in(key, draw), (count,), dtype)


def multiplier_draws(function: OfWeights, sample: Sample, key: Array, draws: int) -> Float[Array, "draws ..."]:
    """Draws from the Gaussian limit of the error of `function`: one forward derivative each (Lin et al. 1994)."""
    _, push_forward = jax.linearize(function, sample.weights)
    scale, identity = spread(sample), draw_identity(sample)

    def one(index: Array) -> Array:
        return push_forward(scale * multipliers(key, index, len(scale), scale.dtype)[identity])

    return map_in_blocks(one, draws, cost=_cost(sample))


def bootstrap(statistic: Callable[[Sample], Any], sample: Sample, key: Array, resamples: int) -> Any:
    """`statistic` on samples whose units are reweighted at random: the Bayesian bootstrap.

    Every weight stays positive, so no resample loses a rare cause or category, or empties a risk set.
    """
    identity, several, like = draw_identity(sample), copies(sample), sample.weights

    def one(index: Array) -> Any:
        own_key = jax.random.fold_in(key, index)
        if several is None:
            factor = jax.random.exponential(own_key, like.shape, like.dtype)[identity]
        else:
            shape = jnp.zeros_like(like).at[identity].max(jnp.where(like > 0, several, 0))
            shape = jnp.where(shape > 0, shape, 1)
            factor = (jax.random.gamma(own_key, shape, dtype=like.dtype) / shape)[identity]
        return statistic(replace(sample, weights=like * jnp.maximum(factor, 1e-6)))

    return map_in_blocks(one, resamples, cost=_cost(sample) * (sample.covariates.shape[1] + 2))


def deviations(values: Float[Array, "resamples *p"], kept: Array) -> Float[Array, "resamples *p"]:
    """Resampled values, centred and scaled so that their sum of squares is the variance over the `kept` resamples."""
    kept = kept.reshape(-1, *(1,) * (values.ndim - 1))
    count = kept.sum().astype(values.dtype)
    mean = divide(jnp.where(kept, values, 0).sum(axis=0), count)
    return jnp.where(kept, values - mean, 0) / jnp.sqrt(count - 1)
