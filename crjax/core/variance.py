"""Variances of any differentiable function of the case weights.

Rows are grouped into independent units: clusters, or else subjects, or else the rows themselves. A row's influence is
the derivative in its case weight. The robust variance is the sum over units of the squared sum of `weight_sd` ×
influence. Multiplier draws and the bootstrap perturb the same units.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from crjax.core.arrays import along_rows, divide, pytree, static
from crjax.core.devices.kernels import cross
from crjax.core.numerics.blocks import map_in_blocks, sum_in_blocks
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample

OfWeights = Callable[[Float[Array, " n"]], Array]


def units(sample: Sample) -> Int[Array, " n"] | None:
    """Each row's independent unit, or None if every row is its own."""
    return sample.subject if sample.cluster is None else sample.cluster


def copies(sample: Sample) -> Float[Array, " n"] | None:
    """How many independent units a row's unit stands for. Copies that share a cluster are not independent."""
    return sample.counts if sample.cluster is None else None


def weight_sd(sample: Sample) -> Float[Array, " n"]:
    """The standard deviation of each row's case weight under resampling."""
    n_copies = copies(sample)
    return sample.weights if n_copies is None else sample.weights / jnp.sqrt(n_copies)


def unit_sums(influence: Float[Array, "*p n"], sample: Sample) -> Float[Array, "*p n"]:
    """The influence times `weight_sd`, summed within each unit. The entries beyond the last unit hold 0."""
    scaled = influence * weight_sd(sample)
    unit = units(sample)
    return scaled if unit is None else jnp.zeros_like(scaled).at[..., unit].add(scaled)


@pytree
class Pools:
    """A few groups of units. A band's draws and the jackknife need only each group's signed sum of `unit_sums`."""

    of_unit: Int[Array, " n"]  # each unit's pool; a number from `count` on leaves the unit out
    sign: Float[Array, " n"]  # each unit's sign in its pool's sum
    count: int = static(0)  # the number of pools

    def sums(self, by_unit: Float[Array, "n ..."]) -> Float[Array, "count ..."]:
        return jax.ops.segment_sum(by_unit * along_rows(self.sign, by_unit), self.of_unit, self.count)


def robust_covariance(influence: Float[Array, "p n"], sample: Sample) -> Float[Array, "p p"]:
    """The sandwich covariance."""

    def squares(scale: Array, values: Array) -> Array:
        return cross((values * scale).T, (values * scale).T)

    if units(sample) is None:
        return sum_in_blocks(squares, weight_sd(sample), influence, cost=len(influence), axis=-1)
    sums = unit_sums(influence, sample)
    return cross(sums.T, sums.T)


def as_t(normal: Any, df: Any) -> Any:
    """Convert a normal quantile into the t quantile of the same probability, by Fisher's series in 1/`df`."""
    return normal * (1 + (normal**2 + 1) / (4 * df) + (5 * normal**4 + 16 * normal**2 + 3) / (96 * df**2))


def satterthwaite_variance(influence: Float[Array, "p n"], sample: Sample) -> Float[Array, " p"]:
    """The robust variance, widened so that normal 95% limits are those of t on Satterthwaite's degrees of freedom."""
    squares = unit_sums(influence, sample) ** 2
    n_copies = copies(sample)
    of_one_copy = squares if n_copies is None else unit_sums(influence / jnp.sqrt(n_copies), sample) ** 2
    total = squares.sum(axis=1, keepdims=True)
    # With s each unit's share of the variance, the degrees of freedom are 2 / Σ s².
    concentration = (divide(squares, total) * divide(of_one_copy, total)).sum(axis=1)
    return total[:, 0] * (as_t(1.96, 2 / jnp.maximum(concentration, 1e-9)) / 1.96) ** 2


def _cost(sample: Sample) -> int:
    """About how many numbers the largest array in one pass over the sample holds."""
    return len(sample.timeline.time) * sample.n_causes


def gradients(function: Callable[..., Array], sample: Sample, *arguments: Any) -> tuple[Array, Any]:
    """A function's value, and the derivative of every output in each argument, by a reverse pass for each."""
    value, pull_back = jax.vjp(function, *arguments)

    def gradient_of(index: Array) -> Any:
        return pull_back((jnp.arange(value.size) == index).astype(value.dtype).reshape(value.shape))

    stacked = map_in_blocks(gradient_of, value.size, cost=_cost(sample))
    return value, jax.tree.map(lambda stack: stack.reshape(value.shape + stack.shape[1:]), stacked)


def weight_jacobian(function: OfWeights, sample: Sample) -> Float[Array, "*p n"]:
    """The derivative of every output of `function` in every row's case weight."""
    return gradients(function, sample, sample.weights)[1][0]


def draw_identity(sample: Sample) -> Int[Array, " n"]:
    """The index of each row's random number. It depends on neither the sort nor padding at the end of the input."""
    unit = units(sample)
    return sample.order if unit is None else unit


def multipliers(key: Array, draw: Array, count: int, dtype: Any) -> Float[Array, " count"]:
    """One draw's standard normals. The first few do not depend on how many there are."""
    return jax.random.normal(jax.random.fold_in(key, draw), (count,), dtype)


def multiplier_draws(function: OfWeights, sample: Sample, key: Array, draws: int) -> Float[Array, "draws ..."]:
    """Draws from the Gaussian limit of the sampling error of `function`, by a forward pass each (Lin et al. 1994)."""
    _, push_forward = jax.linearize(function, sample.weights)
    scale = weight_sd(sample)
    identity = draw_identity(sample)

    def draw(index: Array) -> Array:
        return push_forward(scale * multipliers(key, index, len(scale), scale.dtype)[identity])

    return map_in_blocks(draw, draws, cost=_cost(sample))


def bootstrap(statistic: Callable[[Sample], Any], sample: Sample, key: Array, resamples: int) -> Any:
    """`statistic` on samples whose units are reweighted at random: the Bayesian bootstrap.

    Every weight stays positive, so no resample loses a rare cause or category, or empties a risk set.
    """
    identity = draw_identity(sample)
    n_copies = copies(sample)
    weights = sample.weights

    def resample(index: Array) -> Any:
        resample_key = jax.random.fold_in(key, index)
        if n_copies is None:
            factor = jax.random.exponential(resample_key, weights.shape, weights.dtype)[identity]
        else:
            # A unit that stands for several copies gets the mean of as many exponential weights, which is a gamma.
            shape = jnp.zeros_like(weights).at[identity].max(jnp.where(weights > 0, n_copies, 0))
            shape = jnp.where(shape > 0, shape, 1)
            factor = (jax.random.gamma(resample_key, shape, dtype=weights.dtype) / shape)[identity]
        return statistic(replace(sample, weights=weights * jnp.maximum(factor, 1e-6)))

    return map_in_blocks(resample, resamples, cost=_cost(sample) * (sample.covariates.shape[1] + 2))


def centred(values: Float[Any, "resamples *p"], kept: Any) -> Float[Any, "resamples *p"]:
    """Resampled values, centred and scaled so that their sum of squares is the variance over the `kept` resamples."""
    xp = namespace(values, kept)
    kept = along_rows(kept, values)
    count = kept.sum().astype(values.dtype)
    mean = xp.where(kept, values, 0).sum(axis=0) / xp.maximum(count, 1)
    return xp.where(kept, values - mean, 0) / xp.sqrt(count - 1)
