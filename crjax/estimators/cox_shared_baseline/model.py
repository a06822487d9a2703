"""Model 2's partial likelihood (equation 17 of the paper) and Breslow baseline (equation 18)."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import cross, divide, epsilon, inner, pytree, row_sums, weighted_squares
from crjax.core.attribution.masking import Masking, check_masking, set_probabilities
from crjax.core.curves.hazards import Grid, Hazards
from crjax.core.curves.increments import IncrementCurve, Increments, Sums, Terms
from crjax.core.model import Curve, Model, Profile, RelativeRisk, Solution
from crjax.core.optimise import minimise_nonconvex
from crjax.core.sample import Sample, centred_covariates, covariate_mean, real_terms
from crjax.core.solver import Derivatives, diverging, implicit, inverse_hessian
from crjax.core.status import Status, first_failure, flag
from crjax.core.timeline import Timeline
from crjax.estimators.cox.model import RiskSums, aliased_terms, reach


class _Data(NamedTuple):
    timeline: Timeline
    covariates: Float[Array, "n k"]
    weights: Float[Array, " n"]
    probabilities: Float[Array, "n m"]  # P(the row's set | cause); 0 for censored rows


class _State(NamedTuple):
    """The solver works with covariates that are centred and scaled to a range of 1."""

    covariates: Float[Array, "n k"]
    mean: Float[Array, " k"]
    scale: Float[Array, " k"]
    value: Float[Array, " p"]
    inverse: Float[Array, "p p"]
    lost: Bool[Array, ""]


def _unpack(parameters: Array, k: int) -> tuple[Float[Array, "m k"], Float[Array, " m"]]:
    m = (len(parameters) + 1) // (k + 1)
    return parameters[: m * k].reshape(m, k), jnp.pad(parameters[m * k :], (1, 0))


def _scores(parameters: Array, covariates: Array) -> Float[Array, "n m"]:
    coef, intercept = _unpack(parameters, covariates.shape[1])
    return covariates @ coef.T + intercept


def _relative(scores: Array) -> tuple[Array, Array]:
    """exp(scores) as a factor for each row, in logs, and what is left of each cause's."""
    top = lax.stop_gradient(reduce(jnp.maximum, scores.T)[:, None])
    return top, jnp.exp(scores - top)


def _risk(data: _Data, scores: Array) -> RiskSums:
    top, relative = _relative(scores)
    return RiskSums.of(data.timeline, data.weights * row_sums(relative), top)


def _failures(data: _Data) -> Float[Array, " n"]:
    return jnp.where(row_sums(data.probabilities) > 0, data.weights, 0)


def _loss(parameters: Array, data: _Data) -> Array:
    scores, failures = _scores(parameters, data.covariates), _failures(data)
    top, relative = _relative(scores)
    reported = jnp.where(row_sums(data.probabilities) > 0, row_sums(data.probabilities * relative), 1)
    at_exits = data.timeline.at_exits(failures)[:, None]
    return _risk(data, scores).log_sum(at_exits) - inner(failures, jnp.log(reported) + top[:, 0])


def _derivatives(parameters: Array, data: _Data) -> Derivatives:
    """`_loss` with its derivatives, for Newton's loop. Autodiff carries p tangents of n × m scores, and is slower."""
    timeline, covariates, failures = data.timeline, data.covariates, _failures(data)
    scores, k = _scores(parameters, covariates), covariates.shape[1]
    (top, relative), risk = _relative(scores), _risk(data, scores)
    exposure, jumps = data.weights * risk.relative_risk(top)[:, 0], risk.breslow(timeline.at_exits(failures)[:, None])
    observed = divide(data.probabilities * relative, row_sums(data.probabilities * relative)[:, None])
    excess = exposure[:, None] * timeline.while_at_risk(jumps) * relative - failures[:, None] * observed

    def by_parameter(by_cause: Float[Array, "n m"]) -> Float[Array, "n p"]:
        """The chain rule from the scores to the parameters."""
        return jnp.hstack([(by_cause[:, :, None] * covariates[:, None]).reshape(len(scores), -1), by_cause[:, 1:]])

    causes = np.arange(scores.shape[1])
    cause = np.concatenate([np.repeat(causes, k), causes[1:]])
    column = np.concatenate([np.tile(np.arange(k), len(causes)), np.full(len(causes) - 1, k)])
    moments = cross(by_parameter(excess), jnp.column_stack([covariates, jnp.ones_like(failures)]))
    hessian = (
        jnp.where(cause[:, None] == cause, moments[:, column], 0)
        + weighted_squares(by_parameter(observed), failures)
        - timeline.squares_at_risk(by_parameter(relative), exposure, divide(jumps, risk.sums)[:, 0])
    )
    return _loss(parameters, data), moments[:, k], hessian


@pytree
class SharedBaseline(Model):
    """λⱼ(t) = λ₀(t) exp(γⱼ + βⱼᵀZ) with γ₁ = 0. The parameters are the βⱼ, then γ₂ to γₘ."""

    masking: Masking

    pads_terms = proportional = True

    def in_one_pass(self, profile: Profile) -> bool:
        return True

    @property
    def variances(self) -> tuple[str, ...]:
        return ("robust",) if self.masking.kind == "diagnostic" else ("model", "robust")

    def _data(self, sample: Sample, covariates: Array, weights: Array) -> _Data:
        return _Data(sample.timeline, covariates, weights, set_probabilities(self.masking, sample, weights))

    def solve(self, sample: Sample) -> Solution:
        (m, k), (status, diagnostics) = self.shape(sample), check_masking(self.masking, sample)
        centred = centred_covariates(sample, within_strata=False)
        scale = jnp.where(reach(centred) > 0, reach(centred), 1)
        state = _State(centred / scale, covariate_mean(sample), scale, jnp.zeros(0), jnp.zeros(0), jnp.array(False))
        if m == 1 and not k:
            return Solution(state, status, diagnostics)

        total = lax.stop_gradient(jnp.where(sample.failed, sample.weights, 0).sum())
        data = lax.stop_gradient(self._data(sample, state.covariates, divide(sample.weights, total)))
        rough_shares = data.weights @ divide(data.probabilities, data.probabilities.sum(axis=1, keepdims=True)) + 1e-3
        start = jnp.concatenate([jnp.zeros(m * k), jnp.log(rough_shares[1:] / rough_shares[0])])
        root, fell_back = minimise_nonconvex(_loss, _derivatives, start, data)

        infinite = diverging(root, jnp.ones_like(start))
        lost = ~(root.converged & root.inverse.definite)
        aliased = aliased_terms(sample, centred, sample.weights)
        # The effects on a cause whose intercept has run to −∞ stay finite, with no information behind them.
        vague = infinite.any() & (jnp.diagonal(root.inverse.matrix) > epsilon(start) ** -0.45)
        undefined = lost | root.inverse.aliased | (vague & (jnp.arange(len(start)) < m * k))
        undefined &= jnp.append(jnp.tile(real_terms(sample), m), jnp.ones(m - 1, bool))
        status = first_failure(
            flag(~sample.failed.any(), Status.NO_FAILURES),
            status,
            flag(aliased.any(), Status.SINGULAR),
            flag(lost & ~infinite.any(), Status.NOT_CONVERGED),
            flag(infinite.any() | undefined.any(), Status.INFINITE_COEFFICIENT),
        )
        state = state._replace(value=root.value, inverse=divide(root.inverse.matrix, total), lost=lost)
        # An intercept at z = 0 can be finite while the one at the mean diverges, and the reverse.
        drift = -_uncentred(jnp.where(infinite != 0, root.step, 0), state)[m * k :]
        infinite = infinite.at[m * k :].set(jnp.where(jnp.abs(drift) > 0.05, jnp.sign(drift), 0).astype(jnp.int8))
        found = {"aliased": aliased, "infinite": infinite, "undefined": undefined, "used_lbfgs": fell_back}
        return Solution(state, status, diagnostics | found | {"steps": root.steps})

    def _problem(self, sample: Sample, state: _State, weights: Array) -> tuple[Any, Array, Array]:
        data = self._data(sample, state.covariates, weights)
        return lambda parameters: _loss(parameters, data), state.value, state.inverse

    def parameters(self, sample: Sample, state: _State, weights: Array) -> Array:
        return _uncentred(self._optimum(sample, state, weights), state)

    def model_covariance(self, sample: Sample, state: _State) -> Array:
        uncentre = jax.vmap(_uncentred, (0, None))
        return uncentre(uncentre(inverse_hessian(*self._problem(sample, state, sample.weights)), state).T, state)

    def _optimum(self, sample: Sample, state: _State, weights: Array) -> Array:
        return implicit(*self._problem(sample, state, weights))

    def _relative_risk(self, state: _State, parameters: Array) -> RelativeRisk:
        coef, intercept = _unpack(parameters, len(state.scale))
        shift = lax.stop_gradient(_scores(state.value, state.covariates).max())
        return RelativeRisk(state.mean, coef / state.scale, intercept - shift)

    def curve(
        self, sample: Sample, state: _State, profile: Profile, kind: str, bandwidth: Any, *, own: bool = True
    ) -> Curve:
        grid, ones = Grid.build(sample, profile), jnp.ones_like(sample.time)
        shift = -self._relative_risk(state, state.value).offset[:1]

        def terms(parameters: Array, _: None) -> Terms:
            risk = row_sums(jnp.exp(_scores(parameters, state.covariates) - shift))
            return Terms((sample.failed * ones)[:, None], risk[:, None], ones)

        def hazards(parameters: Array, _: None, sums: Sums) -> Hazards:
            jumps = RiskSums.given(sample.timeline, sums.exposure, sums.features, shift).breslow(sums.events)
            risk = self._relative_risk(state, parameters).of(grid.covariates) if own else jnp.ones(sample.n_causes)
            return Hazards(grid.jumps(jumps) * risk)

        increments = Increments(sample.timeline, partial(self._optimum, sample, state), None, terms, hazards)
        return IncrementCurve(sample, grid, increments, kind, bandwidth, product=False, lost=state.lost[None])

    def baseline(self, sample: Sample, state: _State, profile: Profile, kind: str) -> tuple[Curve, RelativeRisk]:
        return self.curve(sample, state, profile, kind, None, own=False), self._relative_risk(state, state.value)

    def residual_parts(self, sample: Sample, state: _State) -> tuple[Array, Array, Array]:
        """A masked failure is shared out by the fitted probabilities of its causes, given its set."""
        data = self._data(sample, state.covariates, sample.weights)
        scores = _scores(self._optimum(sample, state, sample.weights), state.covariates)
        risk, reported = _risk(data, scores), data.probabilities * _relative(scores)[1]
        jumps = risk.breslow(sample.timeline.at_exits(_failures(data))[:, None])
        expected = sample.timeline.while_at_risk(jumps) * risk.relative_risk(scores)
        return divide(reported, reported.sum(axis=1, keepdims=True)), jnp.ones_like(sample.time), expected


def _uncentred(parameters: Array, state: _State) -> Array:
    """The parameters in the covariates' own units, with the intercepts at z = 0."""
    coef, intercept = _unpack(parameters, len(state.scale))
    coef = coef / state.scale
    intercept = intercept - coef @ state.mean
    return jnp.concatenate([coef.ravel(), intercept[1:] - intercept[0]])
