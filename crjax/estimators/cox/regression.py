"""Effects that maximise a partial likelihood of shares. The Cox and Fine–Gray models differ in its risk sets."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import divide, epsilon, pytree
from crjax.core.attribution.base import Shares
from crjax.core.curves.hazards import Grid
from crjax.core.model import Parameters, RelativeRisk, Solution, Variables, is_small
from crjax.core.numerics.solver import (
    Derivatives,
    diverging,
    implicit,
    inverse_hessian,
    minimise,
    quasi_newton,
    unsettled_steps,
    without_rounding,
)
from crjax.core.sample import Sample, centred_covariates, covariate_mean, real_terms
from crjax.core.status import Status, first_failure, flag
from crjax.estimators.attributed import Attributed, RowDerivatives
from crjax.estimators.cox.levels import Levels, Spells
from crjax.estimators.cox.likelihood import Likelihood, reach, without_effects

# With this many terms, one Hessian costs as much as all the gradients that take a large fit to its optimum. So such a
# fit starts with a quasi-Newton search.
_MANY_TERMS = 16
# A coefficient may be running to infinity if its log hazard ratio across the term's range is beyond this.
_FAR = 8


class CoxState(NamedTuple):
    """A solved partial likelihood, with one set of coefficients for each cause, or one for all (c = 1)."""

    attribution: Any
    covariates: Float[Array, "n k"]  # centred
    coef: Float[Array, "c k"]
    inverse: Float[Array, "c k k"]  # of each column's Hessian
    lost: Bool[Array, " c"]  # the likelihood has no finite supremum that the solver could find
    spells: Spells | None = None
    levels: Any = None  # `Levels`, once it is solved
    unsettled: Float[Array, "2 c*k"] | None = None  # see `Model.unsettled`
    fitted: Parameters = Parameters()

    def log_risk(self, coef: Float[Array, "c k"]) -> Float[Array, "n c"]:
        """The linear predictors, minus their fitted levels."""
        return self.covariates @ coef.T - self.levels.of_rows


@pytree
class PartialLikelihood(Attributed):
    """A model in which each column of the shares has a partial likelihood of its own."""

    def likelihood(self, sample: Sample, state: CoxState, shares: Shares, weights: Array) -> Likelihood:
        """The partial likelihood of some columns of the weighted shares."""
        raise NotImplementedError

    def _likelihood_at(self, sample: Sample, state: CoxState, working: Any, weights: Array) -> Likelihood:
        return self.likelihood(sample, state, self.unweighted(sample, state, working).times(weights), weights)

    def likelihood_at(self, sample: Sample, state: CoxState, at: Variables) -> Likelihood:
        return self._likelihood_at(sample, state, at.parameters.working, at.weights)

    def solve(self, sample: Sample) -> Solution:
        attribution, status, diagnostics = self.attribution.solve(sample)
        covariates = centred_covariates(sample)
        working = self.attribution.parameters(sample, attribution, sample.weights)
        columns = prod(self.shape(sample)[:-1])
        k = covariates.shape[1]
        unsolved = CoxState(attribution, covariates, jnp.zeros((columns, k)), jnp.zeros(0), jnp.zeros(columns, bool))
        if not k:
            fitted = Parameters(working, sample.time[:0])
            return Solution(unsolved._replace(levels=Levels.none(sample), fitted=fitted), status, diagnostics)
        unsolved = unsolved._replace(spells=Spells.of(sample))
        likelihood = lax.stop_gradient(self._likelihood_at(sample, unsolved, working, sample.weights))
        totals = jnp.abs(likelihood.events).sum(axis=0)
        exposure = likelihood.exposure

        def per_failure(coef: Array, data: tuple[Likelihood, Array]) -> Derivatives:
            return tuple(divide(part, data[1]) for part in data[0].derivatives(coef))

        aliased, nearly_aliased, rough_inverse = without_effects(sample, covariates, exposure)
        start = unsolved.coef
        if k >= _MANY_TERMS and not is_small(sample):
            near = quasi_newton(0, likelihood.loss, start, divide(rough_inverse, totals[:, None, None]), False)
            start = jnp.where((jnp.abs(near) * reach(covariates) < _FAR).all(axis=1, keepdims=True), near, 0)
        root = lax.map(
            lambda j: minimise(per_failure, start[j], (likelihood.column(j), totals[j])), jnp.arange(columns)
        )
        root = jax.vmap(without_rounding)(root, root.step @ covariates.T)
        # Where a cause's shares add up to less than 0, its likelihood rises in every direction, and none is the limit.
        negative = likelihood.events.sum(axis=0) < -(epsilon(totals) ** 0.5) * totals
        infinite = jax.vmap(diverging, (0, None))(root, reach(covariates)) * ~negative[:, None]
        lost = ~(root.converged & root.inverse.definite) | negative
        undefined = (lost[:, None] | root.inverse.aliased) & real_terms(sample)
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
        state = state._replace(fitted=Parameters(working, self.coefficients(sample, state, working, sample.weights)))
        checks = {"aliased": aliased, "infinite": infinite.ravel(), "undefined": undefined.ravel()}
        return Solution(state, status, diagnostics | checks | {"steps": root.steps.max()})

    def at(self, sample: Sample, values: Array) -> Solution:
        attribution, status, _ = self.attribution.solve(sample)
        coef = values.reshape(prod(self.shape(sample)[:-1]), -1)
        covariates = centred_covariates(sample)
        fitted = Parameters(self.attribution.parameters(sample, attribution, sample.weights), values)
        state = CoxState(attribution, covariates, coef, jnp.zeros(0), jnp.zeros(len(coef), bool), Spells.of(sample))
        likelihood = self._likelihood_at(sample, state, fitted.working, sample.weights)
        levels = Levels.of(sample.timeline, likelihood.levels(covariates @ coef.T))
        return Solution(state._replace(levels=levels, fitted=fitted), status, {})

    def log_likelihood(self, sample: Sample, state: CoxState, coef: Array) -> Array:
        return -self.likelihood_at(sample, state, Variables.fitted(sample, state)).loss(coef.reshape(state.coef.shape))

    def coefficients(self, sample: Sample, state: CoxState, working: Any, weights: Array) -> Array:
        return implicit(self._likelihood_at(sample, state, working, weights).loss, state.coef, state.inverse).ravel()

    def influence(self, sample: Sample, state: CoxState) -> Array:
        """By autodiff in each row's linear predictor and shares, which takes one pass for each cause."""
        events, exposure = self.shares(sample, state, Variables.fitted(sample, state))
        coef = state.fitted.coef.reshape(state.coef.shape)

        def loss(log_risk: Array, shares: Shares, weights: Array) -> Array:
            return self.likelihood(sample, state, shares, weights).loss_of_log_risks(log_risk)

        def of_cause(cause: Array) -> Callable[[Array], RowDerivatives]:
            shares = Shares(events[:, cause, None], exposure)
            log_risk = state.log_risk(coef)[:, cause, None]
            likelihood = self.likelihood(sample, state, shares, sample.weights)
            inverse = inverse_hessian(likelihood.loss, state.coef[cause, None], state.inverse[cause, None])
            along = jax.linearize(lambda log_risk: jax.grad(loss, (1, 2))(log_risk, shares, sample.weights), log_risk)[
                1
            ]

            def of_term(term: Array) -> RowDerivatives:
                """One coefficient's derivatives in the rows' shares and weights.

                Mixed derivatives are symmetric. So these are the change in the loss's derivatives in the shares and
                weights as the predictors move along −Z A⁻¹, where A is the Hessian.
                """
                by_share, by_weight = along(state.covariates @ -inverse[:, term, None])
                return RowDerivatives(by_share.events[:, 0], by_share.exposure, by_weight)

            return of_term

        return self.influence_through_shares(sample, state, of_cause).reshape(coef.size, -1)

    def loss_in_time(self, sample: Sample, state: CoxState, at: Variables, in_time: Array) -> Callable[[Array], Array]:
        return partial(self.likelihood_at(sample, state, at).loss, in_time=in_time)

    def deviations(self, sample: Sample, state: CoxState) -> Array:
        return self.likelihood_at(sample, state, Variables.fitted(sample, state)).deviations(state.coef)

    def unsettled(self, state: CoxState) -> Array | None:
        return state.unsettled

    def model_covariance(self, sample: Sample, state: CoxState) -> Array:
        likelihood = self.likelihood_at(sample, state, Variables.fitted(sample, state))
        return inverse_hessian(likelihood.loss, state.coef, state.inverse)

    def relative_risk(self, sample: Sample, state: CoxState, grid: Grid, coef: Array) -> RelativeRisk:
        """The relative risk at any covariates, with a row of coefficients for each column of the shares."""
        shift = lax.stop_gradient(state.log_risk(state.coef).max(axis=0))
        return RelativeRisk(covariate_mean(sample, grid.rows), coef.reshape(state.coef.shape), -shift)

    def predictors(self, sample: Sample, state: CoxState, grid: Grid, coef: Array) -> RelativeRisk:
        """`relative_risk`, with a row of coefficients for each cause, even if the causes share their effects."""
        centre, *coef_and_offset = self.relative_risk(sample, state, grid, coef)
        return RelativeRisk(
            centre, *(jnp.broadcast_to(part, (sample.n_causes, *part.shape[1:])) for part in coef_and_offset)
        )
