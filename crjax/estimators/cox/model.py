"""Cox's partial likelihood with Breslow's ties, for separate baselines and effects that are separate or shared."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import bounded_exp, cross, divide, inner, pytree, static, weighted_squares
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.attribution.complete_cases import CompleteCase
from crjax.core.attribution.masked import Masked
from crjax.core.curves.hazards import Grid, GridCurve, Hazards
from crjax.core.curves.increments import IncrementCurve, Increments, Sums, Terms
from crjax.core.model import Curve, Model, Profile, RelativeRisk, Solution
from crjax.core.sample import Sample, centred_covariates, covariate_mean, real_terms
from crjax.core.solver import (
    Derivatives,
    Root,
    difference,
    diverging,
    implicit,
    inverse_hessian,
    invert_symmetric,
    minimise,
)
from crjax.core.status import Status, first_failure, flag
from crjax.core.timeline import Timeline


class RiskSums(NamedTuple):
    """Σ wr·exp(score − shift) over each risk set. The shift, the largest score, keeps it from overflowing."""

    sums: Float[Array, "points c"]
    usable: Bool[Array, "points c"]  # someone is at risk, and the sum has not underflowed
    shift: Float[Array, " c"]

    @classmethod
    def of(cls, timeline: Timeline, exposure: Float[Array, " n"], score: Float[Array, "n c"]) -> "RiskSums":
        shift = lax.stop_gradient(score.max(axis=0))
        return cls.given(timeline, exposure, timeline.at_risk(exposure[:, None] * jnp.exp(score - shift)), shift)

    @classmethod
    def given(cls, timeline: Timeline, exposure: Float[Array, " n"], sums: Array, shift: Array) -> "RiskSums":
        floor = float(jnp.finfo(sums.dtype).tiny) ** 0.4 * lax.stop_gradient(exposure.max())
        return cls(sums, timeline.size(exposure)[1][:, None] & (sums > floor), shift)

    def log_sum(self, failures: Float[Array, "points c"]) -> Float[Array, ""]:
        """Σ failures × log of the unshifted sums; infinite if one that is needed has underflowed."""
        logs = jnp.log(jnp.where(self.usable, self.sums, 1)) + self.shift
        return inner(failures, logs) + jnp.where((~self.usable & (failures != 0)).any(), jnp.inf, 0)

    def breslow(self, failures: Float[Array, "points #m"]) -> Float[Array, "points m"]:
        """The jumps of the cumulative hazard of someone whose score is the shift."""
        return divide(failures, self.sums, self.usable)

    def relative_risk(self, score: Float[Array, "rows m"]) -> Float[Array, "rows m"]:
        """exp(score − shift), kept finite for a profile far outside the data."""
        return bounded_exp(score - self.shift)


def _loss(coef: Float[Array, "c k"], timeline: Timeline, covariates: Array, shares: Shares) -> Array:
    """Minus the log partial likelihood, summed over the columns of the events."""
    score = covariates @ coef.T
    risk = RiskSums.of(timeline, shares.exposure, score)
    return risk.log_sum(timeline.at_exits(shares.events)) - (shares.events * score).sum()


def _information(timeline: Timeline, covariates: Array, risk: Array, jumps: Array, sums: Array) -> tuple[Array, ...]:
    """Each row's expected events, and the two terms whose difference is the information: Σ dN (S²/S⁰ − Z̄Z̄ᵀ)."""
    expected = risk * timeline.while_at_risk(jumps)
    between = timeline.squares_at_risk(covariates, risk, divide(jumps, sums))
    return expected, weighted_squares(covariates, expected), between


def _derivatives(coef: Float[Array, " k"], data: tuple[Timeline, Array, Shares]) -> Derivatives:
    """`_loss` for one column, with its derivatives. Autodiff, which carries k tangents of n rows, is slower."""
    timeline, covariates, (events, exposure) = data
    score, failures = covariates @ coef[:, None], timeline.at_exits(events)
    risk = RiskSums.of(timeline, exposure, score)
    relative, jumps = exposure * risk.relative_risk(score)[:, 0], risk.breslow(failures)[:, 0]
    expected, total, between = _information(timeline, covariates, relative, jumps, risk.sums[:, 0])
    gradient = cross(expected[:, None] - events, covariates)[0]
    return risk.log_sum(failures) - (events * score).sum(), gradient, *difference(total, between)


def aliased_terms(sample: Sample, covariates: Float[Array, "n k"], exposure: Float[Array, " n"]) -> Bool[Array, " k"]:
    """Which covariates are constant or collinear within the risk sets at the failure times."""
    covariates, exposure = lax.stop_gradient((covariates, exposure))
    timeline, failures = sample.timeline, sample.timeline.at_exits(jnp.where(sample.failed, exposure, 0))
    size, occupied = timeline.size(exposure)
    _, total, between = _information(timeline, covariates, exposure, divide(failures, size, occupied), size)
    return invert_symmetric(*difference(total, between)).aliased & real_terms(sample)


def reach(covariates: Float[Array, "n k"]) -> Float[Array, " k"]:
    """The range of each centred covariate."""
    return lax.stop_gradient(covariates.max(axis=0) - covariates.min(axis=0))


class CoxState(NamedTuple):
    """One set of coefficients for each cause, or one for all (c = 1)."""

    attribution: Any
    covariates: Float[Array, "n k"]
    coef: Float[Array, "c k"]
    inverse: Float[Array, "c k k"]
    lost: Bool[Array, " c"]  # the likelihood has no finite supremum that the solver could find


@pytree
class Cox(Model):
    """λⱼ(t) = λ₀ⱼ(t) exp(βⱼᵀZ); with `shared`, one β for all causes, which is the all-cause Cox estimate."""

    attribution: Attribution
    shared: bool = static(False)

    pads_terms = proportional = curves_use_coefficients = True

    def in_one_pass(self, profile: Profile) -> bool:
        return True

    @property
    def variances(self) -> tuple[str, ...]:
        diagnostic = isinstance(self.attribution, Masked) and self.attribution.masking.kind == "diagnostic"
        if self.shared and not diagnostic:
            return "model", "robust"
        return ("robust", "model") if self.shared or isinstance(self.attribution, CompleteCase) else ("robust",)

    def shape(self, sample: Sample) -> tuple[int, ...]:
        return super().shape(sample)[1:] if self.shared else super().shape(sample)

    def _likelihood_shares(self, sample: Sample, attribution: Any, weights: Array) -> Shares:
        if self.shared:
            return Shares(jnp.where(sample.failed, weights, 0)[:, None], weights)
        return self.attribution.attribute(sample, attribution, weights)

    def solve(self, sample: Sample) -> Solution:
        attribution, status, diagnostics = self.attribution.solve(sample)
        covariates = centred_covariates(sample)
        events, exposure = lax.stop_gradient(self._likelihood_shares(sample, attribution, sample.weights))
        columns, k = events.shape[1], covariates.shape[1]
        if not k:
            empty = CoxState(attribution, covariates, jnp.zeros((columns, 0)), jnp.zeros(0), jnp.zeros(columns, bool))
            return Solution(empty, status, diagnostics)

        def one(events: Array) -> Root:
            return minimise(
                _derivatives, jnp.zeros(k), (sample.timeline, covariates, Shares(events[:, None], exposure))
            )

        totals = jnp.abs(events).sum(axis=0)
        root = lax.map(one, divide(events, totals).T)
        infinite = jax.vmap(diverging, (0, None))(root, reach(covariates))
        lost = ~(root.converged & root.inverse.definite)
        undefined = (lost[:, None] | root.inverse.aliased) & real_terms(sample)
        aliased = aliased_terms(sample, covariates, exposure)
        status = first_failure(
            flag(~sample.failed.any(), Status.NO_FAILURES),
            status,
            flag(aliased.any(), Status.SINGULAR),
            flag(lost.all() & ~infinite.any(), Status.NOT_CONVERGED),
            flag(infinite.any() | undefined.any(), Status.INFINITE_COEFFICIENT),
        )
        inverse = jnp.where(lost[:, None, None], 0, divide(root.inverse.matrix, totals[:, None, None]))
        state = CoxState(attribution, covariates, jnp.where(lost[:, None], 0, root.value), inverse, lost)
        found = {"aliased": aliased, "infinite": infinite.ravel(), "undefined": undefined.ravel()}
        return Solution(state, status, diagnostics | found | {"steps": root.steps.max()})

    def _problem(self, sample: Sample, state: CoxState, weights: Array) -> tuple[Any, Array, Array]:
        shares = self._likelihood_shares(sample, state.attribution, weights)
        return lambda coef: _loss(coef, sample.timeline, state.covariates, shares), state.coef, state.inverse

    def parameters(self, sample: Sample, state: CoxState, weights: Array) -> Array:
        return implicit(*self._problem(sample, state, weights)).ravel()

    def model_covariance(self, sample: Sample, state: CoxState) -> Array:
        return inverse_hessian(*self._problem(sample, state, sample.weights))

    def _relative_risk(self, sample: Sample, state: CoxState, grid: Grid, coef: Array) -> RelativeRisk:
        shift = lax.stop_gradient((state.covariates @ state.coef.T).max(axis=0))
        return RelativeRisk(covariate_mean(sample, grid.rows), coef.reshape(state.coef.shape), -shift)

    def increments(
        self, sample: Sample, state: CoxState, grid: Grid, shares: Callable[[Any], Shares], *, own: bool = True
    ) -> Increments:
        """Breslow's jumps for each column of `shares`: for the grid's `own` profile, or for a relative risk of 1."""

        def terms(nuisance: Any, coef: Array) -> Terms:
            (events, exposure), risk = shares(nuisance), self._relative_risk(sample, state, grid, coef)
            return Terms(events, exposure[:, None] * jnp.exp(state.covariates @ risk.coef.T + risk.offset), exposure)

        def hazards(_: Any, coef: Array, sums: Sums) -> Hazards:
            risk = self._relative_risk(sample, state, grid, coef)
            jumps = RiskSums.given(sample.timeline, sums.exposure, sums.features, -risk.offset).breslow(sums.events)
            return Hazards(grid.jumps(jumps) * (risk.of(grid.covariates) if own else 1))

        nuisance = partial(self.attribution.parameters, sample, state.attribution)
        return Increments(sample.timeline, nuisance, partial(self.parameters, sample, state), terms, hazards)

    def curve(
        self, sample: Sample, state: CoxState, profile: Profile, kind: str, bandwidth: Any, *, own: bool = True
    ) -> GridCurve:
        grid = Grid.build(sample, profile, self.attribution.kept(sample))
        hazards = self.increments(
            sample, state, grid, partial(self.attribution.shares, sample, state.attribution), own=own
        )
        return IncrementCurve(sample, grid, hazards, kind, bandwidth, product=False, lost=state.lost)

    def baseline(self, sample: Sample, state: CoxState, profile: Profile, kind: str) -> tuple[Curve, RelativeRisk]:
        curve = self.curve(sample, state, profile, kind, None, own=False)
        return curve, self._relative_risk(sample, state, curve.grid, state.coef)

    def inverse_probabilities(self, sample: Sample, state: CoxState) -> Array:
        return self.attribution.inverse_probabilities(sample, state.attribution)

    def residual_parts(self, sample: Sample, state: CoxState) -> tuple[Array, Array, Array]:
        shares, timeline = self.attribution.fitted(sample, state.attribution), sample.timeline
        events, exposure = shares.times(sample.weights)
        score = state.covariates @ state.coef.T
        risk = RiskSums.of(timeline, exposure, score)
        expected = timeline.while_at_risk(risk.breslow(timeline.at_exits(events))) * risk.relative_risk(score)
        return shares.events, shares.exposure, jnp.where(state.lost, jnp.nan, expected)
