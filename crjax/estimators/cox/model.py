"""The Cox model, with separate baselines and effects that are separate or shared."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import divide, pytree, static
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.attribution.complete_cases import CompleteCase
from crjax.core.attribution.masked import Masked
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid, GridCurve
from crjax.core.curves.increments import IncrementCurve, Increments, Sums, Terms
from crjax.core.curves.separable import Separable
from crjax.core.jackknife import with_excess
from crjax.core.model import Curve, Model, Profile, RelativeRisk, Solution
from crjax.core.sample import Sample, centred_covariates, covariate_mean, real_terms
from crjax.core.solver import (
    Derivatives,
    diverging,
    implicit,
    inverse_hessian,
    minimise,
    unsettled_steps,
    without_rounding,
)
from crjax.core.status import Status, first_failure, flag
from crjax.estimators.cox import efron
from crjax.estimators.cox.levels import Levels, Spells
from crjax.estimators.cox.likelihood import Likelihood, RiskSums, aliased_terms, reach


class CoxState(NamedTuple):
    """One set of coefficients for each cause, or one for all (c = 1)."""

    attribution: Any
    covariates: Float[Array, "n k"]
    coef: Float[Array, "c k"]
    inverse: Float[Array, "c k k"]
    lost: Bool[Array, " c"]  # the likelihood has no finite supremum that the solver could find
    spells: Spells | None = None
    levels: Any = None  # `Levels`, once it is solved
    unsettled: Float[Array, "2 c*k"] | None = None  # see `Model.unsettled`
    excess: Float[Array, "c*k n"] | None = None  # see `with_excess`
    step: Any = 0  # see `Model.moved`

    def score(self, coef: Float[Array, "c k"]) -> Float[Array, "n c"]:
        """The linear predictors, less their fitted levels."""
        return self.covariates @ coef.T - self.levels.of_rows


@pytree
class Cox(Model):
    """λⱼ(t) = λ₀ⱼ(t) exp(βⱼᵀZ); with `shared`, one β for all causes, which is the all-cause Cox estimate."""

    attribution: Attribution
    shared: bool = static(False)
    ties: str = static("breslow")

    pads_terms = proportional = has_trends = curves_use_coefficients = True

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

    def shares(self, sample: Sample, state: CoxState, weights: Array) -> Shares:
        if self.shared:
            return Shares(jnp.where(sample.failed, weights, 0)[:, None], weights)
        return self.attribution.attribute(sample, state.attribution, weights)

    def likelihood(self, sample: Sample, state: CoxState, weights: Array) -> Likelihood:
        """At these case weights."""
        parts = sample.timeline, state.covariates, *self.shares(sample, state, weights)
        if self.ties == "breslow":
            return Likelihood(*parts, spells=state.spells)
        return efron.Efron(*parts, efron.tied_rows(sample, weights, parts[2]), spells=state.spells)

    def solve(self, sample: Sample) -> Solution:
        attribution, status, diagnostics = self.attribution.solve(sample)
        covariates = centred_covariates(sample)
        columns, k = 1 if self.shared else sample.n_causes, covariates.shape[1]
        unsolved = CoxState(attribution, covariates, jnp.zeros((columns, k)), jnp.zeros(0), jnp.zeros(columns, bool))
        if not k:
            return Solution(unsolved._replace(levels=Levels.none(sample)), status, diagnostics)
        unsolved = unsolved._replace(spells=Spells.of(sample))
        likelihood = lax.stop_gradient(self.likelihood(sample, unsolved, sample.weights))
        totals, exposure = jnp.abs(likelihood.events).sum(axis=0), likelihood.exposure

        def per_failure(coef: Array, data: tuple[Likelihood, Array]) -> Derivatives:
            return tuple(divide(part, data[1]) for part in data[0].derivatives(coef))

        root = lax.map(
            lambda j: minimise(per_failure, jnp.zeros(k), (likelihood.column(j), totals[j])), jnp.arange(columns)
        )
        root = jax.vmap(without_rounding)(root, root.step @ covariates.T)
        infinite = jax.vmap(diverging, (0, None))(root, reach(covariates))
        lost = ~(root.converged & root.inverse.definite)
        undefined = (lost[:, None] | root.inverse.aliased) & real_terms(sample)
        aliased, nearly_aliased = aliased_terms(sample, covariates, exposure)
        status = first_failure(
            flag(~sample.failed.any(), Status.NO_FAILURES),
            status,
            flag(aliased.any(), Status.SINGULAR),
            flag((root.inverse.aliased & (totals[:, None] > 0) & nearly_aliased).any(), Status.TOO_LITTLE_PRECISION),
            flag(lost.all() & ~infinite.any(), Status.NOT_CONVERGED),
            flag(infinite.any() | undefined.any(), Status.INFINITE_COEFFICIENT),
        )
        inverse = jnp.where(lost[:, None, None], 0, divide(root.inverse.matrix, totals[:, None, None]))
        coef = jnp.where(lost[:, None], 0, root.value)
        levels = Levels.of(sample.timeline, likelihood.levels(lax.stop_gradient(covariates) @ coef.T))
        steps = jax.vmap(unsettled_steps, (0, None), 1)(root, reach(covariates))
        unsettled = jnp.where(lost[:, None] | (totals[:, None] == 0), 0, steps).reshape(2, -1)
        state = unsolved._replace(coef=coef, inverse=inverse, lost=lost, levels=levels, unsettled=unsettled)
        found = {"aliased": aliased, "infinite": infinite.ravel(), "undefined": undefined.ravel()}
        return Solution(state, status, diagnostics | found | {"steps": root.steps.max()})

    def _problem(self, sample: Sample, state: CoxState, weights: Array) -> tuple[Any, Array, Array]:
        return self.likelihood(sample, state, weights).loss, state.coef, state.inverse

    def loss_in_time(self, sample: Sample, state: CoxState, weights: Array, in_time: Array) -> Callable[[Array], Array]:
        return partial(self.likelihood(sample, state, weights).loss, in_time=in_time)

    def deviations(self, sample: Sample, state: CoxState) -> Array:
        return self.likelihood(sample, state, sample.weights).deviations(state.coef)

    def parameters(self, sample: Sample, state: CoxState, weights: Array) -> Array:
        optimum = implicit(*self._problem(sample, state, weights)).ravel()
        return with_excess(optimum, state.excess, sample, weights) + state.step

    def moved(self, state: CoxState, step: Array) -> CoxState:
        return state._replace(step=step)

    def unsettled(self, state: CoxState) -> Array | None:
        return state.unsettled

    def model_covariance(self, sample: Sample, state: CoxState) -> Array:
        return inverse_hessian(*self._problem(sample, state, sample.weights))

    def relative_risk(self, sample: Sample, state: CoxState, grid: Grid, coef: Array) -> RelativeRisk:
        shift = lax.stop_gradient(state.score(state.coef).max(axis=0))
        return RelativeRisk(covariate_mean(sample, grid.rows), coef.reshape(state.coef.shape), -shift)

    def increments(
        self, sample: Sample, state: CoxState, grid: Grid, shares: Callable[[Any], Shares], *, own: bool = True
    ) -> Increments:
        """The jumps for each column of `shares`: for the grid's `own` profile, or for a relative risk of 1."""
        tied = None
        if self.ties == "efron":
            tied = efron.tied_rows(sample, sample.weights, self.shares(sample, state, sample.weights).events)

        def terms(nuisance: Any, coef: Array) -> Terms:
            (events, exposure), risk = shares(nuisance), self.relative_risk(sample, state, grid, coef)
            relative = jnp.exp(state.score(risk.coef) + risk.offset)
            if tied is not None:
                events = jnp.hstack([events, (sample.failed[:, None] if self.shared else events) * relative])
            return Terms(events, exposure[:, None] * relative, exposure)

        def hazards(_: Any, coef: Array, sums: Sums) -> Hazards:
            risk, failures = self.relative_risk(sample, state, grid, coef), sums.events
            at_risk = RiskSums.given(sample.timeline, sums.exposure, sums.features, -risk.offset)
            if tied is not None:
                failures, own_sums = jnp.split(failures, [failures.shape[1] - tied.shape[1]], axis=1)
                failures *= efron.jump_factor(divide(own_sums, at_risk.sums, at_risk.usable), tied)
            return Hazards(grid.jumps(at_risk.breslow(failures)) * state.levels.multiplier(grid, risk if own else None))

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
        return curve, self.relative_risk(sample, state, curve.grid, state.coef)

    def separable(self, sample: Sample, state: CoxState, profile: Profile, kind: str) -> Separable | None:
        if not self.proportional:
            return None
        curve = self.curve(sample, state, profile._replace(given=None), kind, None, own=False)
        return Separable(curve, partial(self.predictors, sample, state, curve.grid))

    def predictors(self, sample: Sample, state: CoxState, grid: Grid, weights: Array) -> RelativeRisk:
        """Each cause's, as a function of the case weights."""
        centre, *rest = self.relative_risk(sample, state, grid, self.parameters(sample, state, weights))
        return RelativeRisk(centre, *(jnp.broadcast_to(part, (sample.n_causes, *part.shape[1:])) for part in rest))

    def inverse_probabilities(self, sample: Sample, state: CoxState) -> Array:
        return self.attribution.inverse_probabilities(sample, state.attribution)

    def residual_parts(self, sample: Sample, state: CoxState) -> tuple[Array, Array, Array]:
        shares, timeline = self.attribution.fitted(sample, state.attribution), sample.timeline
        events, exposure = shares.times(sample.weights)
        score = state.score(state.coef)
        risk = RiskSums.of(timeline, exposure, score)
        jumps, spared = risk.breslow(timeline.at_exits(events)), 0
        if self.ties == "efron":
            likelihood: Any = self.likelihood(sample, state, sample.weights)
            jumps, spared = likelihood.corrected(jumps, risk, score)
        expected = (timeline.while_at_risk(jumps) - spared) * risk.relative_risk(score)
        return shares.events, shares.exposure, jnp.where(state.lost, jnp.nan, expected)
