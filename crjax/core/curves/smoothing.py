"""Hazards, by smoothing the increments of cumulative hazards with an Epanechnikov kernel.

Near either end of follow-up the kernel is the local linear one, which keeps its mass 1 and its mean 0. That kernel is a
cubic polynomial, so running moments of the increments give every window's sum, in O(n) for any number of times.
"""

from math import comb

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import divide, epsilon, prepend, up_to
from crjax.core.sample import Sample, unweighted_counts


def default_bandwidth(sample: Sample, rows: Bool[Array, " n"]) -> Float[Array, ""]:
    """The normal reference rule, 2.34 σ N^(−1/5), for the N failure times among `rows`, with standard deviation σ.

    If all the failure times are equal, the bandwidth is the length of follow-up.
    """
    failures = rows & sample.failed
    weights = jnp.where(failures, sample.weights, 0)
    share = divide(weights, weights.sum())
    mean = share @ sample.time
    sd = jnp.sqrt(share @ (sample.time - mean) ** 2)
    rule = 2.34 * sd * jnp.maximum(jnp.where(failures, unweighted_counts(sample), 0).sum(), 1) ** -0.2
    span = jnp.where(rows, sample.time, 0).max()
    return lax.stop_gradient(jnp.where(sd > 64 * epsilon(sd) * mean, rule, jnp.where(span > 0, span, 1)))


def kernel_polynomial(times: Array, bandwidth: Array, start: Array, end: Array) -> Float[Array, "t 4"]:
    """The kernel at each time, as coefficients of the powers of u = (failure time − time) / bandwidth.

    With aᵢ the ith moment of 1 − u² over the part of [−1, 1] that lies within follow-up, the kernel is (1 − u²)(a₂ −
    a₁u) / (a₀a₂ − a₁²), divided by the bandwidth.
    """
    low, high = jnp.clip((start - times) / bandwidth, -1, 1), jnp.clip((end - times) / bandwidth, -1, 1)

    def moment(power: int) -> Array:
        of_power = (high ** (power + 1) - low ** (power + 1)) / (power + 1)
        return of_power - (high ** (power + 3) - low ** (power + 3)) / (power + 3)

    mass, first, second = moment(0), moment(1), moment(2)
    coefficients = jnp.stack([second, -first, -second, first], axis=1)
    return divide(coefficients, ((mass * second - first**2) * bandwidth)[:, None])


def _window(knots: Array, times: Array, bandwidth: Array) -> tuple[Array, Array, Array]:
    """The knots and the windows' lower ends, in units of a window's width, and the first knot in each window."""
    position = knots / (2 * bandwidth)
    lower = times / (2 * bandwidth) - 0.5
    return position, lower, jnp.searchsorted(position, lower, side="right")


def window_sums(
    knots: Float[Array, " g"],
    masses: Float[Array, "g m"],
    times: Float[Array, " t"],
    bandwidth: Array,
    polynomial: Float[Array, "t d"],
) -> Float[Array, "t m"]:
    """Σ masses × each time's polynomial in u, over the knots with −1 < u ≤ 1.

    Moments are taken about the middles of cells that are one window wide, of which a window meets two. If they were
    taken about one origin for all times, they would lose every digit when follow-up is long beside the bandwidth.
    """
    powers = range(polynomial.shape[1])
    position, lower, first = _window(knots, times, bandwidth)
    cell, first_cell = jnp.floor(position), jnp.floor(lower)
    middle, last = (jnp.searchsorted(cell, first_cell + step, side="right") for step in (0, 1))
    last = jnp.clip(jnp.searchsorted(position, lower + 1, side="right"), middle, last)
    local = jnp.stack([(2 * (position - cell) - 1) ** power for power in powers], axis=1)
    running = up_to(local[:, :, None] * masses[:, None])

    def part(start: Array, stop: Array, centre: Array) -> Array:
        """The sum over the knots from `start` to `stop`, which lie in one cell. `centre` is u at that cell's middle."""
        # Expand the polynomial about the middle of the cell, by the binomial theorem.
        shifted = [sum(comb(p, i) * polynomial[:, p] * centre ** (p - i) for p in powers[i:]) for i in powers]
        return (jnp.stack(shifted, axis=1)[:, :, None] * (running[stop] - running[start])).sum(axis=1)

    return part(first, middle, 2 * (first_cell - lower)) + part(middle, last, 2 * (first_cell - lower) + 2)


def smooth(
    knots: Array, jump: Array, drift: Array | None, times: Array, bandwidth: Array, start: Array, end: Array
) -> Float[Array, "t m"]:
    """The smoothed hazards at `times`, for follow-up from `start` to `end`."""
    times = jnp.clip(times, start, end)
    kernel = kernel_polynomial(times, bandwidth, start, end)
    smoothed = window_sums(knots, jump, times, bandwidth, kernel)
    if drift is None:
        return smoothed
    # The drift is integrated by parts. Its rate as the window opens, and each later change in that rate, is multiplied
    # by the kernel's mass from there on, which is the polynomial `remaining`.
    edges = prepend(0, knots)
    rate = jnp.pad(divide(drift, jnp.diff(edges)[:, None]), ((1, 1), (0, 0)))
    integral = bandwidth * kernel / jnp.arange(1, 5)
    remaining = jnp.hstack([integral.sum(axis=1, keepdims=True), -integral])
    opening = rate[_window(edges, times, bandwidth)[2]] * (remaining @ (-1.0) ** jnp.arange(5))[:, None]
    return smoothed + opening + window_sums(edges, jnp.diff(rate, axis=0), times, bandwidth, remaining)
