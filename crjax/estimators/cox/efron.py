"""Efron's ties: with d tied rows, log S⁰ becomes the mean of log(S⁰ − (l/d) Σ_tied wJ exp(βᵀZ)) over l < d."""

from collections.abc import Sequence
from functools import partial, reduce
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import cumulate, divide, epsilon, inner, pytree
from crjax.core.blocks import Take, sum_over, weighted_squares
from crjax.core.errors import DataError
from crjax.core.kernels import cross
from crjax.core.sample import Sample, head_counts
from crjax.core.solver import Derivatives, difference
from crjax.core.targets import by_target
from crjax.estimators.cox.likelihood import Likelihood, RiskSums

_ONE_BY_ONE = 8
_POINTS = 64  # that are tied, in one of a CPU's blocks

# Of the odd derivatives of log in the midpoint form of the Euler–Maclaurin formula: B₂ₖ(½) / (2k (2k − 1)).
_SERIES: Any = (-1 / 24, 7 / 2880, -31 / 40320, 127 / 215040, -511 / 608256)


def checked_ties(ties: Any) -> str:
    """The user's choice, or a `DataError`."""
    if not isinstance(ties, str) or ties not in ("breslow", "efron"):
        raise DataError(f"ties must be 'breslow' or 'efron', not {ties!r}.")
    return ties


def tied_rows(sample: Sample, weights: Float[Array, " n"], events: Float[Array, "n c"]) -> Float[Array, "points c"]:
    """d: how many rows, with their counts, have a share of each column at each point."""
    heads = jnp.round(head_counts(sample) * divide(weights, sample.weights))  # less any that the jackknife deletes
    shared = jnp.abs(events) > epsilon(events) ** 0.85 * weights[:, None]
    return lax.stop_gradient(sample.timeline.at_exits(heads[:, None] * shared))


def _mean_log(share: Array, tied: Array) -> Array:
    """The mean of log(1 − share × l/d) over l < d; 0, which is Breslow's, where a term would not be positive.

    Counts can make d vast. So only the last few terms, where log is steep, are taken singly; a series sums the rest.
    """
    step = divide(share, tied, (tied > 1) & (share * (tied - 1) < tied * (1 - epsilon(share) ** 0.75)))
    singly = jnp.log(prod(1 - step * jnp.maximum(tied - back, 0) for back in range(1, _ONE_BY_ONE + 1)))

    def antiderivative(place: Any) -> Array:
        x = step * place
        small = jnp.abs(x) < 0.01
        series = -x * (1 / 2 + x * (1 / 6 + x * (1 / 12 + x * (1 / 20 + x * (1 / 30 + x * (1 / 42 + x / 56))))))
        integral = place * jnp.where(small, series, -1 - divide((1 - x) * jnp.log1p(-x), x, ~small))
        slope = step / (1 - x)
        return integral - slope * reduce(lambda total, factor: factor + slope * slope * total, reversed(_SERIES))

    rest = antiderivative(jnp.maximum(tied - _ONE_BY_ONE, 0) - 0.5) - antiderivative(-0.5)
    return divide(singly + rest, tied)


def _derivative(order: int, share: Array, tied: Array) -> Array:
    if not order:
        return _mean_log(share, tied)
    return jax.jvp(lambda share: _derivative(order - 1, share, tied), (share,), (jnp.ones_like(share),))[1]


def _at_ties(orders: Sequence[int], share: Array, tied: Array) -> Float[Array, "orders ..."]:
    """Some derivatives of `_mean_log` in the share. All are 0 without ties, so a CPU works out only the tied points."""
    shape, (share, tied) = share.shape, (values.ravel() for values in jnp.broadcast_arrays(share, tied))

    def at(points: Any) -> Array:
        return jnp.stack([_derivative(order, share[points], tied[points]) for order in orders])

    def where_tied() -> Array:
        ranks = cumulate((tied > 1).astype(jnp.int32))

        def block(number: Array, found: Array) -> Array:
            points = jnp.searchsorted(ranks, 1 + number * _POINTS + jnp.arange(_POINTS))
            return found.at[:, points].set(at(points), mode="drop")

        return lax.fori_loop(0, -(-ranks[-1] // _POINTS), block, jnp.zeros((len(orders), len(share)), share.dtype))

    return by_target(where_tied, partial(at, slice(None))).reshape(len(orders), *shape)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def mean_log(order: int, share: Array, tied: Array) -> Array:
    """One of those. Autodiff finds the next once for each point, however many directions it is then wanted in."""
    return _at_ties([order], share, tied)[0]


mean_log.defjvp(lambda order, at, slopes: (mean_log(order, *at), mean_log(order + 1, *at) * slopes[0]))


def jump_factor(share: Array, tied: Array) -> Array:
    """The baseline's jump over Breslow's, from the tied rows' `share` of the risk: the mean of 1/(1 − share l/d)."""
    return 1 - share * mean_log(1, share, tied)


@pytree
class Efron(Likelihood):
    """Each denominator is the geometric mean of Efron's terms."""

    tied: Float[Array, "points c"]

    by_column = ("events", "tied")

    def _share(self, risk: RiskSums, score: Array) -> Float[Array, "points c"]:
        return risk.breslow(self.timeline.at_exits(self.events * jnp.exp(score - risk.shift)))

    def risk(self, score: Array) -> RiskSums:
        plain = super().risk(score)
        return plain._replace(sums=plain.sums * jnp.exp(mean_log(0, self._share(plain, score), self.tied)))

    def derivatives(self, coef: Array) -> Derivatives:
        """By autodiff in each point's two sums of relative risks: over those at risk, and over its failures."""
        timeline, score = self.timeline, self.score(coef[None])
        plain, failures = super().risk(score), timeline.at_exits(self.events)
        relative = plain.relative_risk(score)
        sums, to_rows = jax.vjp(lambda values: (self.sums(values), timeline.at_exits(self.events * values)), relative)
        share = plain.breslow(sums[1])
        series = _at_ties(range(3), share, self.tied)

        def log_sum(sums: tuple[Array, Array]) -> Array:
            """To second order, which is all that Newton's method needs."""
            risk = plain._replace(sums=sums[0])
            change = risk.breslow(sums[1]) - share
            return risk.log_sum(failures) + inner(failures, series[0] + change * (series[1] + change * series[2] / 2))

        (value, gradient), tangent = jax.linearize(jax.value_and_grad(log_sum), sums)
        ones, zeros = jnp.ones_like(failures), jnp.zeros_like(failures)
        (in_risk, mixed), (_, in_failures) = tangent((ones, zeros))[1], tangent((zeros, ones))[1]
        of_risk = self.sums(relative * self.covariates)
        of_failures = timeline.at_exits(self.events * relative * self.covariates)

        def of_ties(take: Take, counted: Array) -> Array:
            rows = 2 * take(mixed) * take(of_risk) + take(in_failures) * take(of_failures)
            return cross(rows * counted[:, None], take(of_failures))

        ties = sum_over(self.tied[:, 0] > 1, of_ties, cost=len(coef), on_cpu=_POINTS)
        expected = (relative * to_rows(gradient)[0])[:, 0]
        between = -weighted_squares(of_risk, in_risk[:, 0]) - (ties + ties.T) / 2
        slope = cross(expected[:, None] - self.events, self.covariates)[0]
        total = weighted_squares(self.covariates, expected)
        return value - (self.events * score).sum(), slope, *difference(total, between)

    def corrected(self, jumps: Float[Array, "points m"], risk: RiskSums, score: Array) -> tuple[Array, Array]:
        """Efron's jumps from Breslow's, and the part of its own time's jump that each tied row is spared."""
        share = self._share(risk, score)
        factor = jump_factor(share, self.tied)
        spared = (jumps * divide(factor - 1, share))[self.timeline.exit]
        return jumps * factor, spared * divide(self.events, self.exposure[:, None])
