"""Efron's ties: with d tied rows, log S⁰ becomes the mean of log(S⁰ − (l/d) Σ_tied wJ exp(βᵀZ)) over l < d.

S⁰ is the sum of the weighted relative risks over the risk set. Below, `tied` is d, and `fraction` is the tied rows'
part of that sum, Σ_tied wJ exp(βᵀZ) / S⁰.
"""

from collections.abc import Sequence
from functools import partial, reduce
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import cumulate, divide, epsilon, inner, pytree
from crjax.core.devices.kernels import cross
from crjax.core.devices.targets import by_target
from crjax.core.errors import DataError
from crjax.core.numerics.blocks import Take, sum_over, weighted_squares
from crjax.core.numerics.solver import Derivatives, difference_with_scale
from crjax.core.sample import Sample, unweighted_counts
from crjax.estimators.cox.likelihood import Likelihood, RiskSums

_ONE_BY_ONE = 8  # how many of the last terms of a mean are taken singly, and not by the series
_POINTS = 64  # how many tied points a CPU works on in one block

# The coefficients of the odd derivatives of log in the midpoint form of the Euler–Maclaurin formula.
# The kth is B₂ₖ(½) / (2k (2k − 1)), where B₂ₖ is a Bernoulli polynomial.
_SERIES: Any = (-1 / 24, 7 / 2880, -31 / 40320, 127 / 215040, -511 / 608256)


def checked_ties(ties: Any) -> str:
    """The user's choice of `ties`, or a `DataError`."""
    if not isinstance(ties, str) or ties not in ("breslow", "efron"):
        raise DataError(f"ties must be 'breslow' or 'efron', not {ties!r}.")
    return ties


def tied_rows(sample: Sample, weights: Float[Array, " n"], events: Float[Array, "n c"]) -> Float[Array, "points c"]:
    """d: how many rows, with their counts, have a share of each column at each point."""
    # The ratio of the weights takes off any copy of a row that the jackknife has deleted.
    counts = jnp.round(unweighted_counts(sample) * divide(weights, sample.weights))
    has_share = jnp.abs(events) > epsilon(events) ** 0.85 * weights[:, None]
    return lax.stop_gradient(sample.timeline.at_exits(counts[:, None] * has_share))


def _mean_log(fraction: Array, tied: Array) -> Array:
    """The mean of log(1 − fraction × l/d) over l < d; or 0, as for Breslow's ties, where a term would not be positive.

    Counts can make d vast. So only the last few terms, where log is steep, are taken singly; a series sums the rest.
    """
    step = divide(fraction, tied, (tied > 1) & (fraction * (tied - 1) < tied * (1 - epsilon(fraction) ** 0.75)))
    singly = jnp.log(prod(1 - step * jnp.maximum(tied - back, 0) for back in range(1, _ONE_BY_ONE + 1)))

    def antiderivative(position: Any) -> Array:
        """The integral of log(1 − step × l) up to l = `position`, with the Euler–Maclaurin corrections there."""
        x = step * position
        small = jnp.abs(x) < 0.01
        series = -x * (1 / 2 + x * (1 / 6 + x * (1 / 12 + x * (1 / 20 + x * (1 / 30 + x * (1 / 42 + x / 56))))))
        integral = position * jnp.where(small, series, -1 - divide((1 - x) * jnp.log1p(-x), x, ~small))
        decline = step / (1 - x)
        return integral - decline * reduce(lambda total, factor: factor + decline * decline * total, reversed(_SERIES))

    by_series = antiderivative(jnp.maximum(tied - _ONE_BY_ONE, 0) - 0.5) - antiderivative(-0.5)
    return divide(singly + by_series, tied)


def _derivative(order: int, fraction: Array, tied: Array) -> Array:
    if not order:
        return _mean_log(fraction, tied)
    return jax.jvp(lambda fraction: _derivative(order - 1, fraction, tied), (fraction,), (jnp.ones_like(fraction),))[1]


def _at_ties(orders: Sequence[int], fraction: Array, tied: Array) -> Float[Array, "orders ..."]:
    """The derivatives of `_mean_log` in the fraction, of these `orders`.

    All are 0 without ties, so a CPU works out only the tied points.
    """
    shape = fraction.shape
    fraction, tied = (values.ravel() for values in jnp.broadcast_arrays(fraction, tied))

    def at(points: Any) -> Array:
        return jnp.stack([_derivative(order, fraction[points], tied[points]) for order in orders])

    def where_tied() -> Array:
        ranks = cumulate((tied > 1).astype(jnp.int32))

        def block(number: Array, derivatives: Array) -> Array:
            points = jnp.searchsorted(ranks, 1 + number * _POINTS + jnp.arange(_POINTS))
            return derivatives.at[:, points].set(at(points), mode="drop")

        return lax.fori_loop(
            0, -(-ranks[-1] // _POINTS), block, jnp.zeros((len(orders), len(fraction)), fraction.dtype)
        )

    return by_target(where_tied, partial(at, slice(None))).reshape(len(orders), *shape)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def mean_log(order: int, fraction: Array, tied: Array) -> Array:
    """The derivative of `_mean_log` in the fraction, of this `order`.

    Its own derivative is the next order, which is found once for each point, however many directions autodiff wants.
    """
    return _at_ties([order], fraction, tied)[0]


mean_log.defjvp(lambda order, at, tangents: (mean_log(order, *at), mean_log(order + 1, *at) * tangents[0]))


def jump_factor(fraction: Array, tied: Array) -> Array:
    """The ratio of the baseline's jump to Breslow's: the mean of 1/(1 − fraction × l/d) over l < d."""
    return 1 - fraction * mean_log(1, fraction, tied)


@pytree
class Efron(Likelihood):
    """The partial likelihood with Efron's ties, in which each denominator is the geometric mean of Efron's d terms."""

    tied: Float[Array, "points c"]  # d, from `tied_rows`

    by_column = ("events", "tied")

    def _tied_fraction(self, risk: RiskSums, log_risk: Array) -> Float[Array, "points c"]:
        return risk.breslow(self.timeline.at_exits(self.events * jnp.exp(log_risk - risk.shift)))

    def risk(self, log_risk: Array) -> RiskSums:
        plain = super().risk(log_risk)
        return plain._replace(sums=plain.sums * jnp.exp(mean_log(0, self._tied_fraction(plain, log_risk), self.tied)))

    def derivatives(self, coef: Array) -> Derivatives:
        """`loss` for one column, with its gradient and Hessian.

        Autodiff works in each point's two sums of relative risks: over those at risk, and over its failures.
        """
        timeline = self.timeline
        log_risk = self.log_risk(coef[None])
        plain = super().risk(log_risk)
        failures = timeline.at_exits(self.events)
        relative = plain.relative_risk(log_risk)
        sums, to_rows = jax.vjp(lambda values: (self.sums(values), timeline.at_exits(self.events * values)), relative)
        fraction = plain.breslow(sums[1])
        series = _at_ties(range(3), fraction, self.tied)

        def log_sum(sums: tuple[Array, Array]) -> Array:
            """The sum of the log denominators, to second order in the fraction: all that Newton's method needs."""
            risk = plain._replace(sums=sums[0])
            change = risk.breslow(sums[1]) - fraction
            return risk.log_sum(failures) + inner(failures, series[0] + change * (series[1] + change * series[2] / 2))

        (value, gradient), tangent = jax.linearize(jax.value_and_grad(log_sum), sums)
        ones, zeros = jnp.ones_like(failures), jnp.zeros_like(failures)
        in_risk, mixed = tangent((ones, zeros))[1]
        _, in_failures = tangent((zeros, ones))[1]
        of_risk = self.sums(relative * self.covariates)
        of_failures = timeline.at_exits(self.events * relative * self.covariates)

        def of_ties(take: Take, counted: Array) -> Array:
            rows = 2 * take(mixed) * take(of_risk) + take(in_failures) * take(of_failures)
            return cross(rows * counted[:, None], take(of_failures))

        ties = sum_over(self.tied[:, 0] > 1, of_ties, cost=len(coef), on_cpu=_POINTS)
        expected = (relative * to_rows(gradient)[0])[:, 0]
        between = -weighted_squares(of_risk, in_risk[:, 0]) - (ties + ties.T) / 2
        loss_gradient = cross(expected[:, None] - self.events, self.covariates)[0]
        total = weighted_squares(self.covariates, expected)
        return value - (self.events * log_risk).sum(), loss_gradient, *difference_with_scale(total, between)

    def corrected(self, jumps: Float[Array, "points m"], risk: RiskSums, log_risk: Array) -> tuple[Array, Array]:
        """Efron's jumps from Breslow's, and the part of its own time's jump that each tied row is spared."""
        fraction = self._tied_fraction(risk, log_risk)
        factor = jump_factor(fraction, self.tied)
        spared = (jumps * divide(factor - 1, fraction))[self.timeline.exit]
        return jumps * factor, spared * divide(self.events, self.exposure[:, None])
