"""Lin and Ying's estimating equations for additive hazards, given each row's weighted shares.

A row has the case weight w, the share Jⱼ of cause j, the factor r in the risk sets, and Y = 1 while it is at risk. Z̄
is the risk set's mean of the covariates Z, and A = ∫ Σ wrY (Z − Z̄)(Z − Z̄)ᵀ dt.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from crjax.core.arrays import combine, divide
from crjax.core.attribution.base import Shares
from crjax.core.devices.kernels import cross
from crjax.core.numerics.blocks import Take, weighted_squares
from crjax.core.numerics.solver import Inverse, difference_with_scale, implicit, invert_symmetric
from crjax.core.sample import Sample, centred_covariates, durations, mean_weight


class LinYing(NamedTuple):
    """The closed-form solution β̂ⱼ = A⁻¹ Σ wJⱼ (Z − Z̄)."""

    covariates: Float[Array, "n k"]  # Z, centred
    risk_mean: Float[Array, "points k"]  # Z̄
    inverse: Inverse  # of A
    coef: Float[Array, "m k"]

    @classmethod
    def solve(cls, sample: Sample, shares: Shares) -> "LinYing":
        timeline = sample.timeline
        covariates = centred_covariates(sample)
        size, mean = _risk_mean(sample, shares, covariates)
        total = weighted_squares(covariates, shares.exposure * durations(sample))
        between = weighted_squares(mean, size * timeline.width)
        inverse = invert_symmetric(*difference_with_scale(total, between))
        score = cross(shares.events, covariates) - cross(timeline.at_exits(shares.events), mean)
        return cls(covariates, mean, inverse, score @ inverse.matrix)

    def coefficients(self, sample: Sample, shares: Shares) -> Float[Array, "m k"]:
        """β̂ as a differentiable function of the shares.

        It minimises a quadratic in βᵀZ, and differentiating that implicitly needs running sums of m columns, not k.
        """
        return implicit(partial(self.loss, sample, shares, None), self.coef, self.inverse.matrix)

    def loss(self, sample: Sample, shares: Shares, in_time: Float[Array, "points #m"] | None, coef: Array) -> Array:
        """The quadratic that β̂ minimises, in which the timeline's points may be weighted `in_time`."""
        timeline = sample.timeline
        excess = self.covariates @ coef.T
        size, mean = _risk_mean(sample, shares, excess)
        width = timeline.width[:, None]
        duration = durations(sample)[:, None]
        events = shares.events
        if in_time is not None:
            width = width * in_time
            events = events * in_time[timeline.exit]
            duration = timeline.while_at_risk(width)
        squares = shares.exposure @ (duration * excess**2) - size @ (width * mean**2)
        return squares.sum() / 2 - (events * (excess - mean[timeline.exit])).sum()

    def deviations(self, sample: Sample) -> Float[Array, "n k"]:
        """Z − Z̄ at each row's exit: the derivative of each cause's equations in the row's share of that cause."""
        return self.covariates - self.risk_mean[sample.timeline.exit]

    def share_derivatives(self, sample: Sample) -> Float[Array, "n k"]:
        """The derivative of each β̂ⱼ in a row's share of cause j: A⁻¹(Z − Z̄)."""
        return self.deviations(sample) @ self.inverse.matrix

    def least_covariances(self, sample: Sample, shares: Shares) -> Float[Array, "2 m*k m*k"]:
        """Lin and Ying's covariance, and its expected value if each cause's hazard were the same for everyone.

        A cause with less than one failure is topped up to one, spread over time as the failures of all causes are.
        """
        timeline = sample.timeline
        failures = sample.timeline.at_exits(shares.events)
        size, occupied = timeline.size(shares.exposure)
        pooled = failures.sum(axis=1)
        one_failure = mean_weight(sample)

        def of_cause(columns: tuple[Array, Array]) -> Array:
            events, failures = columns
            failures += jnp.maximum(one_failure - failures.sum(), 0) * divide(pooled, pooled.sum())
            exposed = shares.exposure * timeline.while_at_risk(divide(failures, size, occupied))
            expected = weighted_squares(self.covariates, exposed) - weighted_squares(self.risk_mean, failures)
            observed = weighted_squares(self.deviations(sample), jnp.maximum(events, 0))
            return self.inverse.matrix @ jnp.stack([observed, expected]) @ self.inverse.matrix

        blocks = lax.map(of_cause, (shares.events.T, failures.T))
        return jax.vmap(lambda by_cause: block_diag(*by_cause), 1)(blocks)

    def influence(
        self, sample: Sample, shares: Shares, scores: Callable[[Take, Array], Array]
    ) -> Float[Array, "m k n"]:
        """Each row's influence on β̂, which is A⁻¹ times its `scores`.

        `scores(take, by_exposure)` gives those for a block of rows, from the equations' derivative in each row's
        exposure, −∫ Y (Z − Z̄) dΛ̂ⱼ(t | Z).
        """
        width = _width(sample, shares)
        jumps = nelson_aalen_jumps(sample, shares)
        duration = durations(sample)

        def increments(take: Take) -> tuple[Array, Array, Array]:
            mean = take(self.risk_mean)
            baseline = self._baseline(take(jumps), take(width), mean)
            return baseline, mean * take(width), mean[:, None] * baseline[:, :, None]

        def finish(take: Take, integrals: tuple[Array, Array, Array]) -> Array:
            baseline, mean_over_time, mean_over_hazard = (jnp.moveaxis(part, 0, -1) for part in integrals)
            covariates = take(self.covariates).T
            excess = combine(self.coef, covariates)[:, None]
            expected = baseline[:, None] + take(duration) * excess
            by_exposure = mean_over_hazard + mean_over_time * excess - covariates * expected
            return jax.vmap(combine, (None, 0))(self.inverse.matrix, scores(take, by_exposure))

        return sample.timeline.in_blocks(increments, finish, cost=2 * self.coef.size)

    def _baseline(self, jumps: Array, width: Array, risk_mean: Array) -> Float[Array, "points m"]:
        """The increments of the hazards at Z = 0."""
        return jumps - width * combine(self.coef, risk_mean.T).T

    def expected(self, sample: Sample, shares: Shares) -> Float[Array, "n m"]:
        """Each row's cumulative hazards over its own follow-up."""
        width = _width(sample, shares)
        baseline = self._baseline(nelson_aalen_jumps(sample, shares), width, self.risk_mean)
        width, baseline = map(sample.timeline.while_at_risk, (width, baseline))
        return baseline + width * (self.covariates @ self.coef.T)


def nelson_aalen_jumps(sample: Sample, shares: Shares) -> Float[Array, "points m"]:
    """Each cause's weighted failures over the weight at risk, ΣwJ / Σwr, at each point."""
    size, occupied = sample.timeline.size(shares.exposure)
    return divide(sample.timeline.at_exits(shares.events), size[:, None], occupied[:, None])


def _width(sample: Sample, shares: Shares) -> Float[Array, "points 1"]:
    """The length of each interval in which anyone is at risk."""
    return jnp.where(sample.timeline.size(shares.exposure)[1], sample.timeline.width, 0)[:, None]


def _risk_mean(sample: Sample, shares: Shares, values: Float[Array, "n c"]) -> tuple[Array, Float[Array, "points c"]]:
    """Each risk set's total weight, and its weighted mean of `values`."""
    size, occupied = sample.timeline.size(shares.exposure)
    return size, divide(sample.timeline.at_risk(shares.exposure[:, None] * values), size[:, None], occupied[:, None])
