"""Lin and Ying's estimating equations for additive hazards, given each row's weighted shares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import cross, divide, weighted_squares
from crjax.core.attribution.base import Shares
from crjax.core.sample import Sample, centred_covariates
from crjax.core.solver import Inverse, difference, implicit, invert_symmetric


class LinYing(NamedTuple):
    """The closed-form solution β̂ⱼ = A⁻¹ Σ wJⱼ (Z − Z̄)."""

    covariates: Float[Array, "n k"]  # Z, centred
    risk_mean: Float[Array, "points k"]  # Z̄
    inverse: Inverse  # of A
    coef: Float[Array, "m k"]

    @classmethod
    def solve(cls, sample: Sample, shares: Shares) -> "LinYing":
        timeline, covariates = sample.timeline, centred_covariates(sample)
        size, mean = _risk_mean(sample, shares, covariates)
        total = weighted_squares(covariates, shares.exposure * _duration(sample))
        between = weighted_squares(mean, size * timeline.width)
        inverse = invert_symmetric(*difference(total, between))
        score = cross(shares.events, covariates) - cross(timeline.at_exits(shares.events), mean)
        return cls(covariates, mean, inverse, score @ inverse.matrix)

    def coefficients(self, sample: Sample, shares: Shares) -> Float[Array, "m k"]:
        """β̂ as a differentiable function of the shares.

        It minimises a quadratic in βᵀZ, and differentiating that implicitly needs running sums of m columns, not k.
        """
        timeline = sample.timeline

        def objective(coef: Array) -> Array:
            excess = self.covariates @ coef.T
            size, mean = _risk_mean(sample, shares, excess)
            squares = shares.exposure * _duration(sample) @ excess**2 - size * timeline.width @ mean**2
            return squares.sum() / 2 - (shares.events * (excess - mean[timeline.exit])).sum()

        return implicit(objective, self.coef, self.inverse.matrix)

    def event_slopes(self, sample: Sample) -> Float[Array, "n k"]:
        """The derivative of each β̂ⱼ in a row's share of cause j: A⁻¹(Z − Z̄)."""
        return (self.covariates - self.risk_mean[sample.timeline.exit]) @ self.inverse.matrix

    def exposure_slopes(self, sample: Sample, shares: Shares) -> Float[Array, "n m k"]:
        """The derivative of each β̂ⱼ in a row's exposure: −A⁻¹ ∫ Y (Z − Z̄) dΛ̂ⱼ(t | Z)."""
        timeline, (width, baseline) = sample.timeline, self._baseline(sample, shares)
        excess = (self.covariates @ self.coef.T)[:, :, None]
        expected = timeline.while_at_risk(baseline)[:, :, None] + _duration(sample)[:, None, None] * excess
        mean_over_time = timeline.while_at_risk(self.risk_mean * width)[:, None]
        mean_over_hazard = timeline.while_at_risk(self.risk_mean[:, None] * baseline[:, :, None])
        return (mean_over_hazard + mean_over_time * excess - self.covariates[:, None] * expected) @ self.inverse.matrix

    def _baseline(self, sample: Sample, shares: Shares) -> tuple[Float[Array, "points 1"], Float[Array, "points m"]]:
        """The length of each interval in which anyone is at risk, and the increments of the hazards at Z = 0."""
        width = jnp.where(sample.timeline.size(shares.exposure)[1], sample.timeline.width, 0)[:, None]
        return width, nelson_aalen_jumps(sample, shares) - width * (self.risk_mean @ self.coef.T)

    def expected(self, sample: Sample, shares: Shares) -> Float[Array, "n m"]:
        """Each row's cumulative hazards over its own follow-up."""
        width, baseline = map(sample.timeline.while_at_risk, self._baseline(sample, shares))
        return baseline + width * (self.covariates @ self.coef.T)


def nelson_aalen_jumps(sample: Sample, shares: Shares) -> Float[Array, "points m"]:
    """ΣwJ / S⁰ at each point."""
    size, occupied = sample.timeline.size(shares.exposure)
    return divide(sample.timeline.at_exits(shares.events), size[:, None], occupied[:, None])


def _duration(sample: Sample) -> Float[Array, " n"]:
    return sample.time if sample.entry is None else sample.time - sample.entry


def _risk_mean(sample: Sample, shares: Shares, values: Float[Array, "n c"]) -> tuple[Array, Float[Array, "points c"]]:
    size, occupied = sample.timeline.size(shares.exposure)
    return size, divide(sample.timeline.at_risk(shares.exposure[:, None] * values), size[:, None], occupied[:, None])
