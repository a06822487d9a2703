"""The additive hazards model for any attribution. With no covariates it is the nonparametric one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from crjax.core.arrays import divide, pytree
from crjax.core.attribution.complete_cases import CompleteCase
from crjax.core.attribution.scaled_up import ScaledUp
from crjax.core.curves.hazards import Grid
from crjax.core.curves.increments import IncrementCurve
from crjax.core.curves.separable import Separable
from crjax.core.model import Offers, Parameters, Profile, RelativeRisk, Solution, Variables
from crjax.core.numerics.blocks import Take, weighted_squares
from crjax.core.sample import Sample, covariate_mean, in_stratum, real_terms
from crjax.core.status import Status, first_failure, flag
from crjax.estimators.additive import increments
from crjax.estimators.additive.lin_ying import LinYing
from crjax.estimators.attributed import Attributed, RowDerivatives


class AdditiveState(NamedTuple):
    """The solved attribution and estimating equations."""

    attribution: Any
    equations: LinYing
    fitted: Parameters = Parameters()


OFFERS = Offers(closed_form=True, between_failures="drifts", product_limit=True, trends=True)


@pytree
class Additive(Attributed):
    """λⱼ(t) = λ₀ⱼ(t) + βⱼᵀZ(t), fitted to the shares of an attribution."""

    @property
    def offers(self) -> Offers:  # type: ignore[override]
        variances = ("robust", "model") if isinstance(self.attribution, CompleteCase) else ("robust",)
        variances = ("model", "robust") if isinstance(self.attribution, ScaledUp) else variances
        return replace(OFFERS, variances=variances, separable=True, one_pass=True, only_shares=True, pads_terms=True)

    def solve(self, sample: Sample) -> Solution:
        attribution, status, diagnostics = self.attribution.solve(sample)
        working = self.attribution.parameters(sample, attribution, sample.weights)
        shares = self.attribution.shares(sample, attribution, working).times(sample.weights)
        equations = LinYing.solve(sample, shares)
        aliased = equations.inverse.aliased & real_terms(sample)
        status = first_failure(
            flag(bool(aliased.size) & ~sample.failed.any(), Status.NO_FAILURES),
            status,
            flag(aliased.any(), Status.SINGULAR),
        )
        fitted = Parameters(working, equations.coefficients(sample, shares).ravel())
        return Solution(AdditiveState(attribution, equations, fitted), status, diagnostics | {"aliased": aliased})

    def coefficients(self, sample: Sample, state: AdditiveState, working: Any, weights: Array) -> Array:
        return state.equations.coefficients(sample, self.unweighted(sample, state, working).times(weights)).ravel()

    def least_covariances(self, sample: Sample, state: AdditiveState) -> Array:
        return state.equations.least_covariances(sample, self.shares(sample, state, Variables.fitted(sample, state)))

    def loss_in_time(self, sample: Sample, state: AdditiveState, at: Variables, in_time: Array) -> Any:
        return partial(state.equations.loss, sample, self.shares(sample, state, at), in_time)

    def deviations(self, sample: Sample, state: AdditiveState) -> Array:
        return state.equations.deviations(sample)[:, None]

    def influence(self, sample: Sample, state: AdditiveState) -> Float[Array, "p n"]:
        """Each row's scores in the estimating equations, pulled back through the attribution by autodiff.

        Autodiff of `parameters` gives the same, but with running sums for every coefficient it is several times slower.
        """
        equations = state.equations
        m, k = state.equations.coef.shape
        shares = self.shares(sample, state, Variables.fitted(sample, state))
        if self.has_scores_by_row:

            def deviations(take: Take, _: Any) -> Float[Array, "k n"]:
                return (take(equations.covariates) - equations.risk_mean[take(sample.timeline.exit)]).T

            scores = self.scores_by_row(sample, state, deviations)
            return equations.influence(sample, shares, scores).reshape(m * k, len(sample.time))
        by_event = equations.share_derivatives(sample)
        by_exposure = equations.influence(sample, shares, lambda _, same: same)

        def of_cause(cause: Array) -> Callable[[Array], RowDerivatives]:
            return lambda term: RowDerivatives(by_event[:, term], by_exposure[cause, term], 0)

        return self.influence_through_shares(sample, state, of_cause).reshape(m * k, len(sample.time))

    def model_covariance(self, sample: Sample, state: AdditiveState) -> Float[Array, "p p"]:
        """The covariance of Bordes, Dauxois and Joly (2014), §4.4, where α is the fraction of causes that are known.

        With α = 1 it is Lin and Ying's.
        """
        equations = state.equations
        groups = sample.candidates & sample.known[:, None]
        alpha = ScaledUp().parameters(sample, None, sample.weights)
        if isinstance(self.attribution, CompleteCase):
            alpha = jnp.ones_like(alpha)
        # Each group's failures are divided by α, or by 1 − α if their cause is unknown. The sign is that of the
        # divisor's derivative in α.
        signed = jnp.full(sample.n_causes, alpha)
        if len(equations.coef) > sample.n_causes:  # the failures of unknown cause are a group too
            groups = jnp.column_stack([groups, sample.failed & ~sample.known])
            signed = jnp.append(signed, alpha - 1)
        scores = equations.share_derivatives(sample)
        blocks = [
            divide(weighted_squares(scores, jnp.where(group, sample.weights, 0)), share**2)
            for group, share in zip(groups.T, signed, strict=True)
        ]
        in_alpha = divide(equations.coef, signed[:, None]).ravel()
        alpha_variance = divide(alpha * (1 - alpha), jnp.where(sample.failed, sample.weights, 0).sum())
        return block_diag(*blocks) - alpha_variance * jnp.outer(in_alpha, in_alpha)

    def curve(
        self, sample: Sample, state: AdditiveState, profile: Profile, kind: str, bandwidth: Any
    ) -> IncrementCurve:
        grid = Grid.build(sample, profile, self.attribution.kept(sample))
        hazards = increments.of_profile(sample, grid, state.equations, partial(self.unweighted, sample, state))
        return IncrementCurve(sample, Variables.fitted(sample, state), grid, hazards, kind, bandwidth, product=True)

    def separable(self, sample: Sample, state: AdditiveState, profile: Profile, kind: str) -> Separable:
        centre = covariate_mean(sample, in_stratum(sample, profile.stratum))
        shape = state.equations.coef.shape
        average = profile._replace(covariates=jnp.broadcast_to(centre, profile.covariates.shape), given=None)
        curve = self.curve(sample, state, average, kind, None)
        occupied = sample.timeline.size(self.shares(sample, state, curve.fitted).exposure)[1]

        def predictors(coef: Array) -> RelativeRisk:
            return RelativeRisk(centre, coef.reshape(shape), jnp.zeros(shape[0]))

        return Separable(curve, predictors, jnp.where(curve.grid.rates(occupied), curve.grid.width, 0))

    def residual_parts(self, sample: Sample, state: AdditiveState) -> tuple[Array, Array, Array]:
        shares = self.unweighted(sample, state, state.fitted.working)
        return *shares, state.equations.expected(sample, shares.times(sample.weights))
