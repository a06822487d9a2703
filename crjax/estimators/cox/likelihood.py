"""Cox's partial likelihood with Breslow's ties, for each column of some weighted shares.

A row has the case weight w, the share J of a column's failures, and the factor r in the risk sets. Its `log_risk` is
its linear predictor βᵀZ.
"""

from dataclasses import field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import bounded_exp, column_maxima, combine, divide, inner, linear_predictors, pytree
from crjax.core.devices.kernels import cross
from crjax.core.estimates import usable
from crjax.core.model import Model, Solution
from crjax.core.numerics.blocks import Take, weighted_squares
from crjax.core.numerics.solver import Derivatives, difference_with_scale, invert_symmetric
from crjax.core.sample import Sample, real_terms
from crjax.core.timeline import Timeline
from crjax.estimators.cox.levels import Spells

# A term is nearly aliased if its information is within this factor of what rounding can hide.
_NEARLY = 30


class RiskSums(NamedTuple):
    """Σ wr·exp(log_risk − shift) over each risk set. The shift, the largest log risk, keeps it from overflowing."""

    sums: Float[Array, "points c"]
    usable: Bool[Array, "points c"]  # someone is at risk, and the sum has not underflowed
    shift: Float[Array, " c"]

    @classmethod
    def of(cls, timeline: Timeline, exposure: Float[Array, " n"], log_risk: Float[Array, "n c"]) -> "RiskSums":
        """The sums for rows with these weighted factors in the risk sets, and these log risks."""
        shift = column_maxima(log_risk)
        return cls.given(timeline, exposure, timeline.at_risk(exposure[:, None] * jnp.exp(log_risk - shift)), shift)

    @classmethod
    def given(cls, timeline: Timeline, exposure: Float[Array, " n"], sums: Array, shift: Array) -> "RiskSums":
        """The same record for sums that have been taken already."""
        floor = float(jnp.finfo(sums.dtype).tiny) ** 0.4 * lax.stop_gradient(exposure.max())
        if timeline.row is None:  # no entries are taken away, so an empty risk set's sum is exactly 0
            return cls(sums, sums > floor, shift)
        return cls(sums, timeline.size(exposure)[1][:, None] & (sums > floor), shift)

    @property
    def logs(self) -> Float[Array, "points c"]:
        """The logarithms of the sums, with the shift added back."""
        return jnp.log(jnp.where(self.usable, self.sums, 1)) + self.shift

    def log_sum(self, failures: Float[Array, "points c"]) -> Float[Array, ""]:
        """Σ failures × `logs`. It is infinite if a risk set that has a failure has underflowed."""
        return inner(failures, self.logs) + jnp.where((~self.usable & (failures != 0)).any(), jnp.inf, 0)

    def breslow(self, failures: Float[Array, "points #m"]) -> Float[Array, "points m"]:
        """The jumps of Breslow's cumulative hazard, for someone whose log risk is the shift."""
        return divide(failures, self.sums, self.usable)

    def relative_risk(self, log_risk: Float[Array, "rows m"]) -> Float[Array, "rows m"]:
        """exp(log_risk − shift), kept finite for a profile far outside the data."""
        return bounded_exp(log_risk - self.shift)


@pytree
class Likelihood:
    """The partial likelihood with Cox's risk sets and Breslow's ties. Subclasses change the risk sets or the ties."""

    timeline: Timeline
    covariates: Float[Array, "n k"]
    events: Float[Array, "n c"]  # wJ
    exposure: Float[Array, " n"]  # wr
    spells: Spells | None = field(default=None, kw_only=True)  # None leaves the predictors as they are

    by_column: ClassVar[tuple[str, ...]] = ("events",)  # the fields that have a column for each likelihood

    def column(self, index: Array) -> Self:
        """One column's own likelihood."""
        return replace(self, **{name: getattr(self, name)[:, index, None] for name in self.by_column})

    def levels(self, log_risk: Float[Array, "n c"]) -> Float[Array, "n c"]:
        """What can be taken from the linear predictors to keep their exponentials in range."""
        if self.spells is None:
            return jnp.zeros_like(log_risk)
        return self.spells.levels(self.timeline, self.exposure != 0, log_risk)

    def log_risk(self, coef: Float[Array, "c k"]) -> Float[Array, "n c"]:
        """The linear predictors, minus their levels."""
        log_risk = linear_predictors(self.covariates, coef)
        return log_risk - self.levels(log_risk)

    def sums(self, values: Float[Array, "n c"]) -> Float[Array, "points c"]:
        """The weighted sums of `values` over the risk sets."""
        return self.timeline.at_risk(self.exposure[:, None] * values)

    def risk(self, log_risk: Float[Array, "n c"]) -> RiskSums:
        """The likelihood's denominators."""
        shift = column_maxima(log_risk)
        return RiskSums.given(self.timeline, self.exposure, self.sums(jnp.exp(log_risk - shift)), shift)

    def loss(self, coef: Float[Array, "c k"], in_time: Float[Array, "points #c"] | None = None) -> Array:
        """Minus the log likelihood, summed over the columns. The failures may be weighted `in_time`."""
        return self.loss_of_log_risks(self.log_risk(coef), in_time)

    def loss_of_log_risks(
        self, log_risk: Float[Array, "n c"], in_time: Float[Array, "points #c"] | None = None
    ) -> Array:
        """`loss`, from each row's linear predictors."""
        events = self.events if in_time is None else self.events * in_time[self.timeline.exit]
        return self.risk(log_risk).log_sum(self.timeline.at_exits(events)) - inner(
            *jnp.broadcast_arrays(events, log_risk)
        )

    def derivatives(self, coef: Float[Array, " k"]) -> Derivatives:
        """`loss` for one column, with its derivatives. Autodiff, which carries k tangents of n rows, is slower."""
        log_risk = self.log_risk(coef[None])
        failures = self.timeline.at_exits(self.events)
        risk = self.risk(log_risk)
        relative = jnp.exp(log_risk - risk.shift)  # the very array that `risk` has summed
        expected, total, between = self.information(relative, risk.breslow(failures), risk.sums)
        gradient = cross(expected[:, None] - self.events, self.covariates)[0]
        return risk.log_sum(failures) - (self.events * log_risk).sum(), gradient, *difference_with_scale(total, between)

    def information(self, relative: Float[Array, "n 1"], jumps: Float[Array, "points 1"], sums: Array) -> Any:
        """Each row's expected events, and the two terms whose difference is the information, Σ dN (S²/S⁰ − Z̄Z̄ᵀ).

        S⁰ and S² are the risk set's weighted sums of 1 and of ZZᵀ, Z̄ is its mean of Z, and dN is its failures.
        """
        risk = self.exposure * relative[:, 0]
        expected = risk * self.timeline.while_at_risk(jumps[:, 0])
        between = self.timeline.squares_at_risk(self.covariates, risk, divide(jumps, sums)[:, 0])
        return expected, weighted_squares(self.covariates, expected), between

    def influence(self, log_risk: Array, inverse: Float[Array, "c k k"], scores_by_row: Any) -> Float[Array, "c k n"]:
        """Each row's influence on the coefficients, given `Attributed.scores_by_row`. It does not hold for subclasses.

        Rows interact only through each point's risk-set sum S and failures D. Autodiff works in those two, and the
        rest is running sums of the covariates.
        """
        timeline = self.timeline
        covariates = self.covariates
        risk = self.risk(log_risk)
        relative = risk.relative_risk(log_risk)
        failures = timeline.at_exits(self.events)
        cost = 2 * inverse[:, 0].size
        gradient = jax.grad(lambda sums, failures: risk._replace(sums=sums).log_sum(failures), (0, 1))
        (jumps, _), (curvature, mixed) = jax.jvp(
            lambda sums: gradient(sums, failures), (risk.sums,), (jnp.ones_like(failures),)
        )

        def rows_last(values: Array) -> Array:
            return jnp.moveaxis(values, 0, -1)

        def weighted(take: Take) -> Array:
            return (take(relative) * take(self.exposure)[:, None])[:, :, None] * take(covariates)[:, None]

        sums = timeline.in_blocks(weighted, lambda _, same: same, cost=cost, at_risk=True)  # ∂S/∂β

        def deviations(take: Take, causes: Any) -> Array:
            exits = take(timeline.exit)
            return take(covariates).T - rows_last(mixed[exits, causes, None] * sums[exits, causes])

        def increments(take: Take) -> tuple[Array, Array]:
            return take(jumps), take(curvature)[:, :, None] * take(sums)

        def finish(take: Take, integrals: tuple[Array, Array]) -> Array:
            hazard, weighted_means = map(rows_last, integrals)
            by_exposure = -take(relative).T[:, None] * (take(covariates).T * hazard[:, None] + weighted_means)
            return jax.vmap(combine)(inverse, scores(take, by_exposure))

        scores = scores_by_row(deviations)
        return timeline.in_blocks(increments, finish, cost=cost)

    def expected(self, coef: Float[Array, "c k"]) -> Float[Array, "n c"]:
        """Each row's expected events, with its weight."""
        failures = self.timeline.at_exits(self.events)
        return jax.grad(lambda log_risk: self.risk(log_risk).log_sum(failures))(self.log_risk(coef))

    def deviations(self, coef: Float[Array, "c k"]) -> Float[Array, "n c k"]:
        """Z − Z̄: each row's covariates minus their mean in the risk set at its exit."""
        log_risk = self.log_risk(coef)

        def mean(column: Array) -> Array:
            return jax.jvp(
                lambda x: self.risk(x).logs, (log_risk,), (jnp.broadcast_to(column[:, None], log_risk.shape),)
            )[1]

        return self.covariates[:, None] - jnp.moveaxis(lax.map(mean, self.covariates.T), 0, 2)[self.timeline.exit]


class WithoutEffects(NamedTuple):
    """What the failures of all causes say of the covariates, at coefficients of 0."""

    aliased: Bool[Array, " k"]  # constant or collinear within the risk sets at the failure times
    nearly_aliased: Bool[Array, " k"]  # so close to that, that rounding may hide their information
    inverse: Float[Array, "k k"]  # of the information in one failure


def without_effects(sample: Sample, covariates: Float[Array, "n k"], exposure: Float[Array, " n"]) -> WithoutEffects:
    """The covariates' information at coefficients of 0, for rows with this weighted factor in the risk sets."""
    covariates, exposure = lax.stop_gradient((covariates, exposure))
    timeline = sample.timeline
    failures = sample.timeline.at_exits(jnp.where(sample.failed, exposure, 0))
    size, occupied = timeline.size(exposure)
    plain = Likelihood(timeline, covariates, failures, exposure)
    jumps = divide(failures, size, occupied)
    _, total, between = plain.information(jnp.ones_like(exposure)[:, None], jumps[:, None], size[:, None])
    information, scale = difference_with_scale(total, between)
    inverses = jax.vmap(invert_symmetric, (None, 0))(information, jnp.stack([scale, _NEARLY * scale]))
    aliased, nearly_aliased = inverses.aliased & real_terms(sample)
    return WithoutEffects(aliased, nearly_aliased, inverses.matrix[0] * failures.sum())


def with_log_likelihood(model: Model, sample: Sample, solution: Solution, true: Bool[Array, ""]) -> Solution:
    """The same solution, whose diagnostics hold a `log_likelihood`: the maximum of a `true` one, or else NaN."""
    state = solution.state
    nothing = jnp.full((), jnp.nan, sample.time.dtype)
    wanted = true & usable(solution.status) & sample.valid
    value = lax.cond(wanted, lambda: model.log_likelihood(sample, state, state.fitted.coef), lambda: nothing)
    return solution._replace(diagnostics=solution.diagnostics | {"log_likelihood": value})


def reach(covariates: Float[Array, "n k"]) -> Float[Array, " k"]:
    """The range of each centred covariate."""
    return lax.stop_gradient(covariates.max(axis=0) - covariates.min(axis=0))
