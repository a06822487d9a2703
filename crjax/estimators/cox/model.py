"""The Cox model, with separate baselines and effects that are separate or shared."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from crjax.core.arrays import divide, epsilon, pytree, row_sums, static
from crjax.core.attribution.base import Shares
from crjax.core.attribution.complete_cases import CompleteCase
from crjax.core.attribution.masked import Masked
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid, GridCurve
from crjax.core.curves.increments import Contributions, IncrementCurve, Increments, Sums
from crjax.core.curves.separable import Separable
from crjax.core.model import Offers, Parameters, Profile, Solution, Variables, is_small
from crjax.core.numerics.solver import inverse_hessian
from crjax.core.sample import Sample
from crjax.estimators.cox import efron
from crjax.estimators.cox.likelihood import Likelihood, RiskSums, with_log_likelihood
from crjax.estimators.cox.regression import CoxState, PartialLikelihood


@pytree
class Cox(PartialLikelihood):
    """λⱼ(t) = λ₀ⱼ(t) exp(βⱼᵀZ); with `shared`, one β for all causes, which is the all-cause Cox estimate."""

    shared: bool = static(False)
    ties: str = static("breslow")

    @property
    def offers(self) -> Offers:  # type: ignore[override]
        diagnostic = isinstance(self.attribution, Masked) and self.attribution.masking.kind == "diagnostic"
        variances = ("robust", "model") if self.shared or isinstance(self.attribution, CompleteCase) else ("robust",)
        variances = ("model", "robust") if self.shared and not diagnostic else variances
        return Offers(
            variances,
            separable=True,
            proportional=True,
            trends=True,
            likelihood="of shares" if not self.shared else "" if diagnostic else "true",
            one_pass=True,
            only_shares=True,
            pads_terms=True,
        )

    def shape(self, sample: Sample) -> tuple[int, ...]:
        return super().shape(sample)[1:] if self.shared else super().shape(sample)

    def solve(self, sample: Sample) -> Solution:
        """Only a true log-likelihood goes in the diagnostics. With separate effects, that needs every cause known."""
        solution = super().solve(sample)
        state = solution.state
        true = sample.is_simple and bool(self.offers.likelihood)
        if not self.shared:
            events, exposure = self.unweighted(sample, state, state.fitted.working)
            departure = row_sums(jnp.abs(events - sample.candidates)) + jnp.abs(exposure - 1) * (sample.weights > 0)
            true &= (sample.known == sample.failed).all() & (departure.max() < epsilon(events) ** 0.5)
        return with_log_likelihood(self, sample, solution, true & ~state.lost.any())

    def unweighted(self, sample: Sample, state: CoxState, working: Any) -> Shares:
        if not self.shared:
            return super().unweighted(sample, state, working)
        return Shares(sample.failed[:, None].astype(sample.time.dtype), jnp.ones_like(sample.time))

    def likelihood(self, sample: Sample, state: CoxState, shares: Shares, weights: Array) -> Likelihood:
        parts = sample.timeline, state.covariates, *shares
        if self.ties == "breslow":
            return Likelihood(*parts, spells=state.spells)
        return efron.Efron(*parts, efron.tied_rows(sample, weights, shares.events), spells=state.spells)

    def influence(self, sample: Sample, state: CoxState) -> Array:
        """With Breslow's ties, a large sample's influence is found block by block, so that the work stays in cache."""
        if self.ties != "breslow" or self.shared or not self.has_scores_by_row or is_small(sample):
            return super().influence(sample, state)
        likelihood = self.likelihood_at(sample, state, Variables.fitted(sample, state))
        coef = state.fitted.coef
        inverse = inverse_hessian(likelihood.loss, state.coef, state.inverse).reshape(2 * state.coef.shape)
        # The einsum takes the inverse Hessian's diagonal blocks: j is a cause, and k and l are terms.
        by_cause = jnp.einsum("jkjl->jkl", inverse)
        log_risk = state.log_risk(coef.reshape(state.coef.shape))
        influence = likelihood.influence(log_risk, by_cause, partial(self.scores_by_row, sample, state))
        return influence.reshape(coef.size, len(sample.time))

    def increments(
        self, sample: Sample, state: CoxState, grid: Grid, shares: Callable[[Any], Shares], *, for_profile: bool = True
    ) -> Increments:
        """The jumps for each column of `shares`: for the grid's profile, or else for a relative risk of 1."""
        tied = None
        if self.ties == "efron":
            fitted = self.shares(sample, state, Variables.fitted(sample, state))
            tied = efron.tied_rows(sample, sample.weights, fitted.events)

        def terms(parameters: Parameters) -> Contributions:
            events, exposure = shares(parameters.working)
            risk = self.relative_risk(sample, state, grid, parameters.coef)
            relative = jnp.exp(state.log_risk(risk.coef) + risk.offset)
            if tied is not None:
                # Efron's jumps also need the failures' own relative risks, which go in further columns.
                events = jnp.hstack([events, (sample.failed[:, None] if self.shared else events) * relative])
            return Contributions(events, exposure[:, None] * relative, exposure)

        def hazards(parameters: Parameters, sums: Sums) -> Hazards:
            risk = self.relative_risk(sample, state, grid, parameters.coef)
            failures = sums.events
            at_risk = RiskSums.given(sample.timeline, sums.exposure, sums.features, -risk.offset)
            if tied is not None:
                failures, tied_sums = jnp.split(failures, [failures.shape[1] - tied.shape[1]], axis=1)
                failures *= efron.jump_factor(divide(tied_sums, at_risk.sums, at_risk.usable), tied)
            return Hazards(
                grid.jumps(at_risk.breslow(failures)) * state.levels.multiplier(grid, risk if for_profile else None)
            )

        return Increments(sample, terms, hazards)

    def curve(
        self, sample: Sample, state: CoxState, profile: Profile, kind: str, bandwidth: Any, *, for_profile: bool = True
    ) -> GridCurve:
        grid = Grid.build(sample, profile, self.attribution.kept(sample))
        hazards = self.increments(
            sample, state, grid, partial(self.attribution.shares, sample, state.attribution), for_profile=for_profile
        )
        return IncrementCurve(
            sample, Variables.fitted(sample, state), grid, hazards, kind, bandwidth, product=False, lost=state.lost
        )

    def separable(self, sample: Sample, state: CoxState, profile: Profile, kind: str) -> Separable:
        curve = self.curve(sample, state, profile._replace(given=None), kind, None, for_profile=False)
        return Separable(curve, partial(self.predictors, sample, state, curve.grid))

    def residual_parts(self, sample: Sample, state: CoxState) -> tuple[Array, Array, Array]:
        shares = self.attribution.shares(sample, state.attribution, state.fitted.working)
        timeline = sample.timeline
        events, exposure = shares.times(sample.weights)
        log_risk = state.log_risk(state.coef)
        risk = RiskSums.of(timeline, exposure, log_risk)
        jumps = risk.breslow(timeline.at_exits(events))
        spared = 0
        if self.ties == "efron":
            likelihood: Any = self.likelihood_at(sample, state, Variables.fitted(sample, state))
            jumps, spared = likelihood.corrected(jumps, risk, log_risk)
        expected = (timeline.while_at_risk(jumps) - spared) * risk.relative_risk(log_risk)
        return shares.events, shares.exposure, jnp.where(state.lost, jnp.nan, expected)
