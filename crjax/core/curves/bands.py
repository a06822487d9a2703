"""Simultaneous bands: the quantile of a curve's largest standardised deviation (Lu and Liang 2008, Theorem 4)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import cumulate, divide, epsilon
from crjax.core.sample import Sample, head_counts
from crjax.core.sorting import namespace
from crjax.core.variance import Pools, as_t, multipliers, units

DRAWS = 1000
_TIMES = 1000  # the most failure times at which a draw's deviation is taken

# Past this many units, several share a multiplier, each with a random sign. The draws keep their covariance on average,
# and their cost no longer grows with the sample.
_MULTIPLIERS = 2048


def band_times(sample: Sample, rows: Bool[Array, " n"], band_range: Any) -> tuple[Array, Array]:
    """Failure times of `rows` across the band's range, and then that range; and how many of them fail."""
    time, mass = lax.stop_gradient((sample.time, jnp.where(rows & sample.failed, sample.weights, 0)))
    if sample.strata is not None:
        time, mass = lax.sort((time, mass), num_keys=1)
    if band_range is None:
        running = cumulate(mass)
        slack = 1 - epsilon(time) ** 0.75
        first, last = time[jnp.searchsorted(running, jnp.array([0.1, 0.9]) * running[-1] * slack)]
    else:
        first, last = jnp.asarray(band_range, time.dtype)

    wanted = (mass > 0) & (time >= first) & (time <= last)
    latest = lax.cummax(jnp.where(wanted, time, -1))
    rank = cumulate((jnp.diff(latest, prepend=-1) > 0).astype(jnp.int32))
    count = min(len(time), _TIMES)
    picked = jnp.minimum(1 + jnp.arange(count) * jnp.maximum(1, rank[-1] / count), rank[-1]).astype(rank.dtype)
    times = jnp.clip(jnp.concatenate([time[jnp.searchsorted(rank, picked)], jnp.stack([first, last])]), first, last)
    return times, jnp.where(rows & sample.failed, head_counts(sample), 0).sum()


def multiplier_pools(sample: Sample, seed: Any) -> Pools:
    """The units that share each multiplier. They do not depend on the sort, or on padding at the end of the input."""
    n = len(sample.time)
    count, number = min(n, _MULTIPLIERS), sample.order if units(sample) is None else jnp.arange(n)
    signs = jax.random.rademacher(jax.random.fold_in(jax.random.key(seed), DRAWS), (n,)) if n > count else jnp.ones(n)
    return Pools(number % count, jnp.where(number < count, 1, signs[number]).astype(sample.time.dtype), count)


def critical_value(
    influence: Float[Array, "pools t c"], defined: Bool[Array, "t c"], seed: Any, level: Any
) -> Float[Array, " c"]:
    """For each column of `defined`, how many standard errors wide the band is, by draws from a Gaussian limit."""
    influence = influence[:, : len(defined), : defined.shape[1]]
    normals = jax.vmap(lambda index: multipliers(jax.random.key(seed), index, len(influence), influence.dtype))
    draws = jnp.tensordot(normals(jnp.arange(DRAWS)), lax.stop_gradient(influence), 1)
    sd = jnp.sqrt((draws**2).mean(axis=0))
    varies = defined & (sd > epsilon(sd) ** 0.5 * sd.max(axis=0))
    return jnp.quantile(jnp.abs(divide(draws, sd, varies)).max(axis=1), level, axis=0)


def for_noisy_errors(critical: Any, failures: Any) -> Any:
    """The draws take the errors as known. But those at a band's start rest on a tenth of the failures."""
    return as_t(critical, namespace(critical, failures).maximum(failures / 10, 10))
