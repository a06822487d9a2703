"""The additive hazards model for any attribution. With no covariates it is the nonparametric one."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from crjax.core.arrays import divide, map_in_blocks, pytree, weighted_squares
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.attribution.complete_cases import CompleteCase
from crjax.core.attribution.doubly_robust import DoublyRobust
from crjax.core.attribution.scaled_up import ScaledUp
from crjax.core.curves.hazards import Grid
from crjax.core.curves.increments import IncrementCurve, Increments, Terms
from crjax.core.curves.separable import Separable
from crjax.core.jackknife import with_excess
from crjax.core.model import Model, Profile, RelativeRisk, Solution
from crjax.core.sample import Sample, covariate_mean, in_stratum, real_terms
from crjax.core.status import Status, first_failure, flag
from crjax.core.timeline import Take
from crjax.estimators.additive import increments
from crjax.estimators.additive.lin_ying import LinYing


class AdditiveState(NamedTuple):
    """What solving the attribution and the estimating equations left."""

    attribution: Any
    equations: LinYing
    excess: Float[Array, "m*k n"] | None = None  # see `with_excess`
    step: Any = 0  # see `Model.moved`


@pytree
class Additive(Model):
    """λⱼ(t) = λ₀ⱼ(t) + βⱼᵀZ(t), fitted to the shares of an attribution."""

    attribution: Attribution

    pads_terms = closed_form = has_trends = curves_use_coefficients = True

    def in_one_pass(self, profile: Profile) -> bool:
        return True

    @property
    def variances(self) -> tuple[str, ...]:
        if isinstance(self.attribution, ScaledUp):
            return "model", "robust"
        return ("robust", "model") if isinstance(self.attribution, CompleteCase) else ("robust",)

    def solve(self, sample: Sample) -> Solution:
        state, status, diagnostics = self.attribution.solve(sample)
        equations = LinYing.solve(sample, self.attribution.attribute(sample, state, sample.weights))
        aliased = equations.inverse.aliased & real_terms(sample)
        status = first_failure(
            flag(bool(aliased.size) & ~sample.failed.any(), Status.NO_FAILURES),
            status,
            flag(aliased.any(), Status.SINGULAR),
        )
        return Solution(AdditiveState(state, equations), status, diagnostics | {"aliased": aliased})

    def shares(self, sample: Sample, state: AdditiveState, weights: Array) -> Shares:
        """wJ and wr."""
        return self.attribution.attribute(sample, state.attribution, weights)

    def parameters(self, sample: Sample, state: AdditiveState, weights: Array) -> Array:
        if not state.equations.coef.size:
            return jnp.zeros(0, weights.dtype)
        values = state.equations.coefficients(sample, self.shares(sample, state, weights)).ravel()
        return with_excess(values, state.excess, sample, weights) + state.step

    def moved(self, state: AdditiveState, step: Array) -> AdditiveState:
        return state._replace(step=step)

    def least_covariances(self, sample: Sample, state: AdditiveState) -> Array:
        return state.equations.least_covariances(sample, self.shares(sample, state, sample.weights))

    def loss_in_time(self, sample: Sample, state: AdditiveState, weights: Array, in_time: Array) -> Any:
        return partial(state.equations.loss, sample, self.shares(sample, state, weights), in_time)

    def deviations(self, sample: Sample, state: AdditiveState) -> Array:
        return state.equations.deviations(sample)[:, None]

    def influence(self, sample: Sample, state: AdditiveState) -> Float[Array, "p n"]:
        """A sandwich of per-row scores, pulled back through the attribution by autodiff.

        Autodiff of `parameters` gives the same, but with running sums for every coefficient it is several times slower.
        """
        equations, (m, k) = state.equations, state.equations.coef.shape
        if isinstance(self.attribution, CompleteCase | DoublyRobust):
            return self._influence_by_row(sample, state).reshape(m * k, len(sample.time))
        shares, pull_back = jax.vjp(lambda weights: self.shares(sample, state, weights), sample.weights)
        by_event, by_exposure = equations.event_slopes(sample).T, equations.slopes(sample, shares, lambda _, same: same)

        def one(index: Array) -> Float[Array, " n"]:
            cause, term = jnp.divmod(index, k)
            return pull_back(Shares(by_event[term, :, None] * (jnp.arange(m) == cause), by_exposure[cause, term]))[0]

        # Larger blocks than usual: a pass is mostly reading the working designs, which a block does once.
        return map_in_blocks(one, m * k, cost=shares.events.size // 5)

    def _influence_by_row(self, sample: Sample, state: AdditiveState) -> Float[Array, "m k n"]:
        """A row's own part, and its part by way of any working models, with no pass for each coefficient."""
        shares, deviations = self.attribution.fitted(sample, state.attribution), state.equations.deviations(sample)
        indirect = None
        if isinstance(self.attribution, DoublyRobust):
            indirect = self.attribution.indirect_influence(sample, state.attribution, deviations)

        def scores(take: Take, by_exposure: Array) -> Array:
            direct = take(shares.events).T[:, None] * take(deviations).T + take(shares.exposure) * by_exposure
            return direct if indirect is None else direct + indirect(take)

        return state.equations.slopes(sample, shares.times(sample.weights), scores)

    def model_covariance(self, sample: Sample, state: AdditiveState) -> Float[Array, "p p"]:
        """Bordes, Dauxois and Joly (2014), §4.4; with α = 1, Lin and Ying's."""
        equations, groups = state.equations, sample.candidates & sample.known[:, None]
        alpha = ScaledUp().parameters(sample, None, sample.weights)
        if isinstance(self.attribution, CompleteCase):
            alpha = jnp.ones_like(alpha)
        signed = jnp.full(sample.n_causes, alpha)
        if len(equations.coef) > sample.n_causes:  # the failures of unknown cause are a group too
            groups = jnp.column_stack([groups, sample.failed & ~sample.known])
            signed = jnp.append(signed, alpha - 1)
        scores = equations.event_slopes(sample)
        blocks = [
            divide(weighted_squares(scores, jnp.where(group, sample.weights, 0)), share**2)
            for group, share in zip(groups.T, signed, strict=True)
        ]
        slope = divide(equations.coef, signed[:, None]).ravel()
        alpha_variance = divide(alpha * (1 - alpha), jnp.where(sample.failed, sample.weights, 0).sum())
        return block_diag(*blocks) - alpha_variance * jnp.outer(slope, slope)

    def curve(
        self, sample: Sample, state: AdditiveState, profile: Profile, kind: str, bandwidth: Any
    ) -> IncrementCurve:
        grid = Grid.build(sample, profile, self.attribution.kept(sample))
        equations, shape = state.equations, state.equations.coef.shape

        def terms(nuisance: Any, coef: Array) -> Terms:
            shares = self.attribution.shares(sample, state.attribution, nuisance)
            return increments.terms(shares, equations.covariates, coef.reshape(shape))

        hazards = Increments(
            sample.timeline,
            partial(self.attribution.parameters, sample, state.attribution),
            partial(self.parameters, sample, state),
            terms,
            lambda _, coef, sums: increments.hazards(sample, grid, coef.reshape(shape), sums),
        )
        return IncrementCurve(sample, grid, hazards, kind, bandwidth, product=True)

    def separable(self, sample: Sample, state: AdditiveState, profile: Profile, kind: str) -> Separable:
        centre, shape = covariate_mean(sample, in_stratum(sample, profile.stratum)), state.equations.coef.shape
        average = profile._replace(covariates=jnp.broadcast_to(centre, profile.covariates.shape), given=None)
        curve = self.curve(sample, state, average, kind, None)
        occupied = sample.timeline.size(self.shares(sample, state, sample.weights).exposure)[1]

        def predictors(weights: Array) -> RelativeRisk:
            return RelativeRisk(centre, self.parameters(sample, state, weights).reshape(shape), jnp.zeros(shape[0]))

        return Separable(curve, predictors, jnp.where(curve.grid.rates(occupied), curve.grid.width, 0))

    def inverse_probabilities(self, sample: Sample, state: AdditiveState) -> Array:
        return self.attribution.inverse_probabilities(sample, state.attribution)

    def residual_parts(self, sample: Sample, state: AdditiveState) -> tuple[Array, Array, Array]:
        shares = self.attribution.fitted(sample, state.attribution)
        return *shares, state.equations.expected(sample, shares.times(sample.weights))
