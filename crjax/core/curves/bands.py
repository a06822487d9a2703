"""Simultaneous bands: the quantile of a curve's largest standardised deviation (Lu and Liang 2008, Theorem 4)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import cumulate, divide, epsilon
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample, unweighted_counts
from crjax.core.variance import Pools, as_t, multipliers, units

DRAWS = 1000  # from the Gaussian limit, for a band's quantile
_TIMES = 1000  # the most failure times at which a draw's deviation is taken

# Past this many units, several share a multiplier, each with a random sign. The draws keep their covariance on average,
# and their cost no longer grows with the sample.
_MULTIPLIERS = 2048


def band_times(sample: Sample, rows: Bool[Array, " n"], band_range: Any) -> tuple[Array, Array]:
    """The times at which a band's draws are evaluated, and the number of failures among `rows`.

    The times are distinct failure times across the band's range, thinned evenly if there are many, followed by the
    range's two ends. The default range runs from the 10th to the 90th percentile of the failure times.
    """
    time, mass = lax.stop_gradient((sample.time, jnp.where(rows & sample.failed, sample.weights, 0)))
    if sample.strata is not None:
        time, mass = lax.sort((time, mass), num_keys=1)
    if band_range is None:
        cumulative = cumulate(mass)
        slack = 1 - epsilon(time) ** 0.75
        first, last = time[jnp.searchsorted(cumulative, jnp.array([0.1, 0.9]) * cumulative[-1] * slack)]
    else:
        first, last = jnp.asarray(band_range, time.dtype)

    in_range = (mass > 0) & (time >= first) & (time <= last)
    # Number the distinct failure times in the range from 1.
    latest = lax.cummax(jnp.where(in_range, time, -1))
    rank = cumulate((jnp.diff(latest, prepend=-1) > 0).astype(jnp.int32))
    count = min(len(time), _TIMES)
    picked = jnp.minimum(1 + jnp.arange(count) * jnp.maximum(1, rank[-1] / count), rank[-1]).astype(rank.dtype)
    times = jnp.clip(jnp.concatenate([time[jnp.searchsorted(rank, picked)], jnp.stack([first, last])]), first, last)
    return times, jnp.where(rows & sample.failed, unweighted_counts(sample), 0).sum()


def multiplier_pools(sample: Sample, seed: Any) -> Pools:
    """Group the units that share a multiplier. The groups depend on neither the sort nor padding after the input."""
    n = len(sample.time)
    n_pools = min(n, _MULTIPLIERS)
    number = sample.order if units(sample) is None else jnp.arange(n)
    signs = jax.random.rademacher(jax.random.fold_in(jax.random.key(seed), DRAWS), (n,)) if n > n_pools else jnp.ones(n)
    return Pools(number % n_pools, jnp.where(number < n_pools, 1, signs[number]).astype(sample.time.dtype), n_pools)


def critical_value(
    influence: Float[Array, "pools t c"], defined: Bool[Array, "t c"], seed: Any, level: Any
) -> Float[Array, " c"]:
    """The band's half-width in standard errors, for each column: the quantile of the draws' largest deviation.

    `influence` is each pool's influence on the curve, and `defined` marks the times at which the curve has a value.
    """
    influence = influence[:, : len(defined), : defined.shape[1]]
    normals = jax.vmap(lambda index: multipliers(jax.random.key(seed), index, len(influence), influence.dtype))
    draws = jnp.tensordot(normals(jnp.arange(DRAWS)), lax.stop_gradient(influence), 1)
    sd = jnp.sqrt((draws**2).mean(axis=0))
    varies = defined & (sd > epsilon(sd) ** 0.5 * sd.max(axis=0))
    return jnp.quantile(jnp.abs(divide(draws, sd, varies)).max(axis=1), level, axis=0)


def for_noisy_standard_errors(critical: Any, failures: Any) -> Any:
    """Widen a band's critical value to that of t, on a tenth of the failures and at least 10 degrees of freedom.

    The draws take the standard errors as known, but those at a band's start rest on a tenth of the failures.
    """
    return as_t(critical, namespace(critical, failures).maximum(failures / 10, 10))
