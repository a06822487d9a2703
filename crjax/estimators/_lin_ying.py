"""Lin and Ying's estimating equations for additive hazards, given each row's weighted shares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import divide, epsilon
from crjax.core.attribution import Shares
from crjax.core.hazards import Grid, Hazards
from crjax.core.sample import Sample, centred_covariates, covariate_mean
from crjax.core.solver import Inverse, implicit, invert_symmetric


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
        total = (covariates * (shares.exposure * _duration(sample))[:, None]).T @ covariates
        between = (mean * (size * timeline.width)[:, None]).T @ mean
        # A is a difference, so judge its pivots against the larger term, with room for the rounding in n rows.
        inverse = invert_symmetric(total - between, epsilon(total) ** -0.2 * jnp.diagonal(total))
        score = shares.events.T @ covariates - timeline.at_exits(shares.events).T @ mean
        return cls(covariates, mean, inverse, score @ inverse.matrix)

    def deviations(self, sample: Sample) -> Float[Array, "n k"]:
        """Z − Z̄ at each row's exit."""
        return self.covariates - self.risk_mean[sample.timeline.exit]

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

    def hazards(self, sample: Sample, shares: Shares, coef: Float[Array, "m k"], grid: Grid) -> Hazards:
        """The Nelson–Aalen jumps, and the drift βᵀ(z − Z̄) wherever anyone is at risk."""
        jump = grid.jumps(nelson_aalen_jumps(sample, shares))
        if not coef.size:
            return Hazards(jump)
        occupied = sample.timeline.size(shares.exposure)[1]
        own = (grid.covariates - covariate_mean(sample, grid.rows)) @ coef.T
        rate = own - grid.rates(_risk_mean(sample, shares, self.covariates @ coef.T)[1])
        return Hazards(jump, jnp.where(grid.rates(occupied), grid.width, 0)[:, None] * rate)

    def expected(self, sample: Sample, shares: Shares, coef: Float[Array, "m k"]) -> Float[Array, "n m"]:
        """Each row's cumulative hazards over its own follow-up."""
        timeline = sample.timeline
        width = jnp.where(timeline.size(shares.exposure)[1], timeline.width, 0)[:, None]
        baseline = nelson_aalen_jumps(sample, shares) - width * (self.risk_mean @ coef.T)
        return timeline.while_at_risk(baseline) + timeline.while_at_risk(width) * (self.covariates @ coef.T)


def nelson_aalen_jumps(sample: Sample, shares: Shares) -> Float[Array, "points m"]:
    """ΣwJ / S⁰ at each point."""
    size, occupied = sample.timeline.size(shares.exposure)
    return divide(sample.timeline.at_exits(shares.events), size[:, None], occupied[:, None])


def _duration(sample: Sample) -> Float[Array, " n"]:
    return sample.time if sample.entry is None else sample.time - sample.entry


def _risk_mean(sample: Sample, shares: Shares, values: Float[Array, "n c"]) -> tuple[Array, Float[Array, "points c"]]:
    size, occupied = sample.timeline.size(shares.exposure)
    return size, divide(sample.timeline.at_risk(shares.exposure[:, None] * values), size[:, None], occupied[:, None])
