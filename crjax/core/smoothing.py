"""Hazards, by smoothing the increments of cumulative hazards with an Epanechnikov kernel.

Near either end of follow-up the kernel is the local linear one, which keeps its mass 1 and its mean 0. It is a cubic,
so four running moments of the increments give every window's sum, in O(n) for any number of times.
"""

from math import comb

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import cumulate, divide, prepend
from crjax.core.sample import Sample, head_counts


def default_bandwidth(sample: Sample, rows: Bool[Array, " n"]) -> Float[Array, ""]:
    """The normal reference rule, 2.34 σ N^(−1/5), for the N failure times among `rows`."""
    failures = rows & sample.failed
    weights = jnp.where(failures, sample.weights, 0)
    share = divide(weights, weights.sum())
    sd = jnp.sqrt(share @ (sample.time - share @ sample.time) ** 2)
    span = jnp.where(rows, sample.time, 0).max()
    rule = 2.34 * sd * jnp.maximum(jnp.where(failures, head_counts(sample), 0).sum(), 1) ** -0.2
    return lax.stop_gradient(jnp.where(rule > 1e-6 * span, rule, jnp.where(span > 0, span, 1)))


def kernel_polynomial(times: Array, bandwidth: Array, start: Array, end: Array) -> Float[Array, "t 4"]:
    """The kernel at each time, as coefficients of the powers of u = (failure time − time) / bandwidth."""
    low, high = jnp.clip((start - times) / bandwidth, -1, 1), jnp.clip((end - times) / bandwidth, -1, 1)

    def moment(power: int) -> Array:
        rising = (high ** (power + 1) - low ** (power + 1)) / (power + 1)
        return rising - (high ** (power + 3) - low ** (power + 3)) / (power + 3)

    mass, first, second = moment(0), moment(1), moment(2)
    coefficients = jnp.stack([second, -first, -second, first], axis=1)
    return divide(coefficients, ((mass * second - first**2) * bandwidth)[:, None])


def window_sums(
    knots: Float[Array, " g"],
    jump: Float[Array, "g m"],
    drift: Float[Array, "g m"] | None,
    times: Float[Array, " t"],
    bandwidth: Array,
    polynomial: Float[Array, "t d"],
    origin: Array,
) -> Float[Array, "t m"]:
    """The integral of each time's polynomial in u against the increments, over −1 < u ≤ 1."""
    powers = range(polynomial.shape[1])
    edges = prepend(0, knots)

    def scaled(time: Array) -> Array:
        return (time - origin) / bandwidth

    def mean_powers(left: Array, right: Array) -> Array:
        left, right = scaled(left), scaled(right)
        means = [sum(left**i * right ** (power - i) for i in range(power + 1)) / (power + 1) for power in powers]
        return jnp.stack(means, axis=1)[:, :, None]

    increments = mean_powers(knots, knots) * jump[:, None]
    if drift is not None:
        increments += mean_powers(edges[:-1], knots) * drift[:, None]
    running = prepend(0, cumulate(increments))

    def moments_up_to(limit: Array) -> Array:
        passed = jnp.searchsorted(knots, limit, side="right")
        if drift is None:
            return running[passed]
        ahead, behind = jnp.minimum(passed, len(knots) - 1), edges[passed]
        part = divide(jnp.maximum(limit - behind, 0), knots[ahead] - behind)[:, None] * drift[ahead]
        return running[passed] + mean_powers(behind, limit) * part[:, None]

    window = moments_up_to(times + bandwidth) - moments_up_to(times - bandwidth)
    shifted = [
        sum(comb(power, i) * polynomial[:, power] * (-scaled(times)) ** (power - i) for power in powers[i:])
        for i in powers
    ]
    return (jnp.stack(shifted, axis=1)[:, :, None] * window).sum(axis=1)


def smooth(
    knots: Array, jump: Array, drift: Array | None, times: Array, bandwidth: Array, start: Array, end: Array
) -> Float[Array, "t m"]:
    """The smoothed hazards at `times`, for follow-up from `start` to `end`."""
    times = jnp.clip(times, start, end)
    polynomial = kernel_polynomial(times, bandwidth, start, end)
    return window_sums(knots, jump, drift, times, bandwidth, polynomial, (start + end) / 2)
