"""Simultaneous bands: the quantile of a curve's largest standardised deviation (Lu and Liang 2008, Theorem 4)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import cumulate, divide, epsilon
from crjax.core.curves.running import Fixed, Periods, state_steps
from crjax.core.model import Linearised
from crjax.core.sample import Sample, head_counts
from crjax.core.sorting import namespace
from crjax.core.variance import as_t, draw_identity, multipliers, units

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


def draws_from_states(
    sample: Sample, curve: Linearised, fixed: Fixed, times: Float[Array, " t"], key: Array
) -> Float[Array, "draws t c"]:
    """Draws from the Gaussian limit of a curve's error, with no pass over the data for each."""
    identity, n = draw_identity(sample), len(sample.time)
    count, periods = min(n, _MULTIPLIERS), Periods.between(times, sample)
    signs = jnp.where(jnp.arange(n) < count, 1, jax.random.rademacher(jax.random.fold_in(key, DRAWS), (n,)))
    signs = signs.astype(times.dtype)
    initial, steps = state_steps(sample, curve.settled, curve.features)
    initial = jax.ops.segment_sum(initial * signs[identity, None], identity % count, count)
    owner = sample.timeline.by_point(identity)

    def add_column(total: Array, column: Any) -> tuple[Array, None]:
        start, step, loading = column
        change = jnp.zeros((len(times) + 1, count), step.dtype).at[periods.of_point, owner % count].add(step)
        return total + loading[:, :, None] * (start + cumulate(change)[:-1])[:, None], None

    unit = identity if units(sample) is None else jnp.arange(n)
    by_parameter = jax.ops.segment_sum(fixed.influence * signs[unit, None], unit % count, count)
    columns = initial.T, (steps * signs[owner, None]).T, jnp.moveaxis(curve.loading[periods.order], 2, 0)
    influence = lax.scan(add_column, curve.slopes[periods.order] @ by_parameter.T, columns)[0]
    normals = jax.vmap(lambda index: multipliers(key, index, count, times.dtype))(jnp.arange(DRAWS))
    return jnp.einsum("du,tcu->dtc", normals, influence)[:, jnp.argsort(periods.order)]


def critical_value(draws: Float[Array, "draws t c"], defined: Bool[Array, "t c"], level: Any) -> Float[Array, " c"]:
    """For each column, how many standard errors wide the band is."""
    draws = lax.stop_gradient(draws)
    sd = jnp.sqrt((draws**2).mean(axis=0))
    varies = defined & (sd > epsilon(sd) ** 0.5 * sd.max(axis=0))
    return jnp.quantile(jnp.abs(divide(draws, sd, varies)).max(axis=1), level, axis=0)


def for_noisy_errors(critical: Any, failures: Any) -> Any:
    """The draws take the errors as known. But those at a band's start rest on a tenth of the failures."""
    return as_t(critical, namespace(critical, failures).maximum(failures / 10, 10))
