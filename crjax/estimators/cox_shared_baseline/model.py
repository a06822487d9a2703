"""Model 2's partial likelihood (equation 17 of the masked-cause paper) and Breslow baseline (equation 18).

A row's `log_risks` are its m linear predictors, γⱼ + βⱼᵀZ. Rows run along the last axis of the arrays.
"""

from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import column_sums, combine, divide, epsilon, pytree
from crjax.core.attribution.masking import Masking, check_masking, set_probabilities
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid
from crjax.core.curves.increments import Contributions, IncrementCurve, Increments, Sums
from crjax.core.curves.separable import Separable
from crjax.core.model import Curve, Model, Offers, Parameters, Profile, RelativeRisk, Solution, Variables
from crjax.core.numerics.predictors import by_coefficient, derivatives_by_row, intercepts_last, with_intercept
from crjax.core.numerics.solver import (
    Derivatives,
    diverging,
    implicit,
    inverse_hessian,
    unsettled_steps,
    without_rounding,
)
from crjax.core.sample import Sample, centred_covariates, covariate_mean, real_terms
from crjax.core.status import Status, first_failure, flag
from crjax.core.timeline import Timeline
from crjax.estimators.cox.levels import Levels, Spells
from crjax.estimators.cox.likelihood import RiskSums, reach, with_log_likelihood, without_effects
from crjax.estimators.optimise import minimise_nonconvex
from crjax.estimators.other_study import moved_maximum


class _Data(NamedTuple):
    """All that the loss depends on, besides the parameters."""

    timeline: Timeline
    design: Float[Array, "k+1 n"]
    weights: Float[Array, " n"]
    probabilities: Float[Array, "m n"]  # P(the row's set | cause); 0 for censored rows
    spells: Spells


class _State(NamedTuple):
    """A fit in the solver's units, in which the covariates are centred and scaled to a range of 1."""

    design: Float[Array, "k+1 n"]
    mean: Float[Array, " k"]
    scale: Float[Array, " k"]
    value: Float[Array, " p"]  # the parameters at the maximum
    inverse: Float[Array, "p p"]  # of the Hessian there
    lost: Bool[Array, ""]  # the solver found no maximum
    spells: Spells
    levels: Levels
    unsettled: Float[Array, "2 p"] | None = None  # see `Model.unsettled`
    fitted: Parameters = Parameters()

    @classmethod
    def unsolved(cls, sample: Sample) -> "_State":
        centred = centred_covariates(sample, within_strata=False)
        nothing = sample.time[:0]
        scale = jnp.where(reach(centred) > 0, reach(centred), 1)
        design = with_intercept(centred / scale)
        mean = covariate_mean(sample)
        return cls(design, mean, scale, nothing, nothing, jnp.array(False), Spells.of(sample), Levels.none(sample))

    def log_risks(self, parameters: Array) -> Float[Array, "m n"]:
        """The linear predictors, minus their fitted levels."""
        return _log_risks(parameters, self.design) - self.levels.of_rows.T


def _unpack(parameters: Array, k: int) -> tuple[Float[Array, "m k"], Float[Array, " m"]]:
    """The effects, and the intercepts with the first cause's 0 in front."""
    m = (len(parameters) + 1) // (k + 1)
    return parameters[: m * k].reshape(m, k), jnp.pad(parameters[m * k :], (1, 0))


def _coef(parameters: Array, design: Array) -> Float[Array, "m k+1"]:
    """Each cause's coefficients on the design, with its intercept last."""
    return jnp.column_stack(_unpack(parameters, len(design) - 1))


def _log_risks(parameters: Array, design: Array) -> Float[Array, "m n"]:
    return combine(_coef(parameters, design), design)


def _relative(log_risks: Float[Array, "m n"]) -> tuple[Float[Array, " n"], Float[Array, "m n"]]:
    """Each row's largest log risk, and its causes' risks relative to that, which cannot overflow."""
    top = reduce(jnp.maximum, lax.stop_gradient(log_risks))
    return top, jnp.exp(log_risks - top)


def _risks(log_risks: Float[Array, "m n"], shift: Array) -> Float[Array, " n"]:
    """Each row's Σⱼ exp(log risk − shift)."""
    top, relative = _relative(log_risks)
    return column_sums(relative) * jnp.exp(top - shift)


def _log_reported(log_risks: Float[Array, "m n"], probabilities: Float[Array, "m n"]) -> Float[Array, " n"]:
    """Each failure's log Σⱼ P(its set | j) exp(log risk)."""
    top, relative = _relative(log_risks)
    return jnp.log(jnp.where(column_sums(probabilities) > 0, column_sums(probabilities * relative), 1)) + top


def _failures(data: _Data) -> Float[Array, " n"]:
    """The weight of each failure, and 0 for censored rows."""
    return jnp.where(column_sums(data.probabilities) > 0, data.weights, 0)


def _shift(log_risks: Float[Array, "m n"]) -> Array:
    return _relative(log_risks)[0].max()


def _levels(log_risks: Float[Array, "m n"], data: _Data) -> Float[Array, "1 n"]:
    return data.spells.levels(data.timeline, data.weights != 0, _relative(log_risks)[0][:, None]).T


def _log_denominators(sums: Float[Array, " points"], shift: Array, data: _Data) -> Array:
    """The weighted sum over the failures of the logarithms of their risk sets' `sums`."""
    risk = RiskSums.given(data.timeline, data.weights, sums[:, None], shift)
    return risk.log_sum(data.timeline.at_exits(_failures(data))[:, None])


def _loss(parameters: Array, data: _Data) -> Array:
    """Minus the log partial likelihood."""
    log_risks = _log_risks(parameters, data.design)
    log_risks -= _levels(log_risks, data)
    shift = _shift(log_risks)
    sums = data.timeline.at_risk(data.weights * _risks(log_risks, shift))
    return _log_denominators(sums, shift, data) - _failures(data) @ _log_reported(log_risks, data.probabilities)


def _newton_terms(parameters: Array, data: _Data) -> Derivatives:
    """`_loss` with its gradient and Hessian, by autodiff of each of its stages.

    Rows interact only through the risk-set sums. With the logs of those replaced by their tangents the loss is a sum
    over rows, and all that its Hessian lacks is the logs' own curvature.
    """
    timeline = data.timeline
    coef = _coef(parameters, data.design)
    log_risks = combine(coef, data.design)
    levels = _levels(log_risks, data)
    log_risks -= levels
    shift = _shift(log_risks)
    risks, to_log_risks = jax.vjp(lambda log_risks: _risks(log_risks, shift), log_risks)
    sums, to_risks = jax.vjp(lambda risks: timeline.at_risk(data.weights * risks), risks)
    logs = jax.value_and_grad(lambda sums: _log_denominators(sums, shift, data))
    (value, in_sums), (_, curvatures) = jax.jvp(logs, (sums,), (jnp.ones_like(sums),))

    def losses(predictors: list[Array], weights: Array, rows: tuple[Array, Array]) -> Array:
        probabilities, levels = rows
        log_risks = predictors[0] - levels
        risks = _risks(log_risks, shift)
        return weights[0] * (risks - lax.stop_gradient(risks)) - weights[1] * _log_reported(log_risks, probabilities)

    weights = jnp.stack([to_risks(in_sums)[0], _failures(data)])
    numerators, gradient, hessian = derivatives_by_row(
        losses, [coef], [data.design], weights, (data.probabilities, levels)
    )
    m, k = len(coef), len(data.design) - 1
    # The first cause's intercept is fixed at 0, so it is left out.
    free = np.delete(intercepts_last(m, k), m * k)
    risk_gradients = by_coefficient(to_log_risks(jnp.ones_like(risks))[0], data.design)
    hessian += timeline.squares_at_risk(risk_gradients.T, data.weights, curvatures)
    return value + numerators, gradient[free], hessian[free][:, free]


@pytree
class SharedBaseline(Model):
    """λⱼ(t) = λ₀(t) exp(γⱼ + βⱼᵀZ) with γ₁ = 0. The parameters are the βⱼ, then γ₂ to γₘ."""

    masking: Masking

    @property
    def offers(self) -> Offers:  # type: ignore[override]
        offers = Offers(
            ("model", "robust"), separable=True, proportional=True, likelihood="true", one_pass=True, pads_terms=True
        )
        return replace(offers, variances=("robust",), likelihood="") if self.masking.kind == "diagnostic" else offers

    def ancillary_size(self, sample: Sample) -> int:
        return sample.n_causes - 1

    def _data(self, sample: Sample, design: Array, weights: Array, spells: Spells | None = None) -> _Data:
        probabilities = set_probabilities(self.masking, sample, weights).T
        return _Data(sample.timeline, design, weights, probabilities, spells or Spells.of(sample))

    def at(self, sample: Sample, values: Array) -> Solution:
        state = _State.unsolved(sample)
        value = self.unreported(state, values)
        data = self._data(sample, state.design, sample.weights, state.spells)
        levels = Levels.of(sample.timeline, _levels(_log_risks(value, state.design), data).T)
        state = state._replace(value=value, levels=levels, fitted=Parameters((), value))
        return Solution(state, check_masking(self.masking, sample)[0], {})

    def log_likelihood(self, sample: Sample, state: _State, coef: Array) -> Array:
        return -_loss(coef, self._data(sample, state.design, sample.weights, state.spells))

    def solve(self, sample: Sample) -> Solution:
        solution = self._maximised(sample)
        true = sample.is_simple and bool(self.offers.likelihood)
        return with_log_likelihood(self, sample, solution, true & ~solution.state.lost)

    def _maximised(self, sample: Sample) -> Solution:
        """Maximise the partial likelihood, and find which parameters have no finite estimate."""
        m, k = self.shape(sample)
        status, diagnostics = check_masking(self.masking, sample)
        state = _State.unsolved(sample)
        if m == 1 and not k:
            return Solution(state._replace(fitted=Parameters((), state.value)), status, diagnostics)

        total = lax.stop_gradient(jnp.where(sample.failed, sample.weights, 0).sum())
        data = lax.stop_gradient(self._data(sample, state.design, divide(sample.weights, total), state.spells))
        rough_shares = divide(data.probabilities, column_sums(data.probabilities)) @ data.weights + 1e-3
        start = jnp.concatenate([jnp.zeros(m * k), jnp.log(rough_shares[1:] / rough_shares[0])])
        root, fell_back = minimise_nonconvex(_loss, _newton_terms, start, data)
        root = without_rounding(root, _log_risks(root.step, data.design))

        infinite = diverging(root, jnp.ones_like(start))
        lost = ~(root.converged & root.inverse.definite)
        centred = centred_covariates(sample, within_strata=False)
        aliased, nearly_aliased, _ = without_effects(sample, centred, sample.weights)
        # The effects on a cause whose intercept has run to −∞ stay finite, with no information behind them.
        vague = infinite.any() & (jnp.diagonal(root.inverse.matrix) > epsilon(start) ** -0.45)
        undefined = lost | root.inverse.aliased | (vague & (jnp.arange(len(start)) < m * k))
        undefined &= jnp.append(jnp.tile(real_terms(sample), m), jnp.ones(m - 1, bool))
        status = first_failure(
            flag(~sample.failed.any(), Status.NO_FAILURES),
            status,
            flag(aliased.any(), Status.SINGULAR),
            flag((undefined[: m * k].reshape(m, k) & nearly_aliased).any(), Status.TOO_LITTLE_PRECISION),
            flag(lost & ~infinite.any(), Status.NOT_CONVERGED),
            flag(infinite.any() | undefined.any(), Status.INFINITE_COEFFICIENT),
        )
        state = state._replace(value=root.value, inverse=divide(root.inverse.matrix, total), lost=lost)
        levels = Levels.of(sample.timeline, _levels(_log_risks(root.value, data.design), data).T)
        state = state._replace(levels=levels, unsettled=unsettled_steps(root, jnp.ones_like(start)))
        state = state._replace(fitted=self.parameters(sample, state, sample.weights))
        # An intercept at z = 0 can be finite while the one at the mean diverges, and the reverse.
        drift = -_uncentred(jnp.where(infinite != 0, root.step, 0), state)[m * k :]
        infinite = infinite.at[m * k :].set(jnp.where(jnp.abs(drift) > 0.05, jnp.sign(drift), 0).astype(jnp.int8))
        checks = {"aliased": aliased, "infinite": infinite, "undefined": undefined, "used_lbfgs": fell_back}
        return Solution(state, status, diagnostics | checks | {"steps": root.steps})

    def _problem(self, sample: Sample, state: _State, weights: Array) -> tuple[Any, Array, Array]:
        """What `implicit` takes: the loss at these weights, its optimum at the sample's, and its inverse Hessian."""
        data = self._data(sample, state.design, weights, state.spells)
        return lambda parameters: _loss(parameters, data), state.value, state.inverse

    def coefficients(self, sample: Sample, state: _State, working: Any, weights: Array) -> Array:
        return implicit(*self._problem(sample, state, weights))

    def by_other_study(self, sample: Sample, state: _State) -> Array:
        def loss(parameters: Array, design: Array, probabilities: Array, weights: Array) -> Array:
            return -weights @ _log_reported(_log_risks(parameters, design), probabilities)

        inverse = inverse_hessian(*self._problem(sample, state, sample.weights))
        steps = moved_maximum(loss, state.design, state.fitted.coef, inverse, self.masking, sample)
        return jax.vmap(_uncentred, (1, None))(steps, state)

    def reported(self, state: _State, coef: Array) -> Array:
        return _uncentred(coef, state)

    def model_covariance(self, sample: Sample, state: _State) -> Array:
        uncentre = jax.vmap(_uncentred, (0, None))
        return uncentre(uncentre(inverse_hessian(*self._problem(sample, state, sample.weights)), state).T, state)

    def unreported(self, state: _State, step: Array) -> Array:
        coef, intercept = _unpack(step, len(state.scale))
        intercept += coef @ state.mean
        return jnp.concatenate([(coef * state.scale).ravel(), intercept[1:] - intercept[0]])

    def unsettled(self, state: _State) -> Array | None:
        return state.unsettled

    def _relative_risk(self, state: _State, parameters: Array) -> RelativeRisk:
        coef, intercept = _unpack(parameters, len(state.scale))
        shift = lax.stop_gradient(state.log_risks(state.value).max())
        return RelativeRisk(state.mean, coef / state.scale, intercept - shift)

    def curve(
        self, sample: Sample, state: _State, profile: Profile, kind: str, bandwidth: Any, *, for_profile: bool = True
    ) -> Curve:
        grid = Grid.build(sample, profile)
        ones = jnp.ones_like(sample.time)
        shift = -self._relative_risk(state, state.value).offset[:1]

        def terms(parameters: Parameters) -> Contributions:
            risk = column_sums(jnp.exp(state.log_risks(parameters.coef) - shift))
            return Contributions((sample.failed * ones)[:, None], risk[:, None], ones)

        def hazards(parameters: Parameters, sums: Sums) -> Hazards:
            jumps = RiskSums.given(sample.timeline, sums.exposure, sums.features, shift).breslow(sums.events)
            risk = state.levels.multiplier(grid, self._relative_risk(state, parameters.coef) if for_profile else None)
            return Hazards(grid.jumps(jumps) * risk * jnp.ones(sample.n_causes, jumps.dtype))

        fitted = Variables.fitted(sample, state)
        increments = Increments(sample, terms, hazards)
        return IncrementCurve(sample, fitted, grid, increments, kind, bandwidth, product=False, lost=state.lost[None])

    def separable(self, sample: Sample, state: _State, profile: Profile, kind: str) -> Separable:
        curve: Any = self.curve(sample, state, profile._replace(given=None), kind, None, for_profile=False)
        return Separable(curve, partial(self._relative_risk, state))

    def residual_parts(self, sample: Sample, state: _State) -> tuple[Array, Array, Array]:
        """A masked failure is shared out by the fitted probabilities of its causes, given its set."""
        data = self._data(sample, state.design, sample.weights, state.spells)
        log_risks = state.log_risks(state.fitted.coef)
        timeline = sample.timeline
        shift = _shift(log_risks)
        reported = data.probabilities * _relative(log_risks)[1]
        sums = timeline.at_risk(data.weights * _risks(log_risks, shift))
        risk = RiskSums.given(timeline, data.weights, sums[:, None], shift)
        jumps = risk.breslow(timeline.at_exits(_failures(data))[:, None])
        expected = timeline.while_at_risk(jumps) * risk.relative_risk(log_risks.T)
        return divide(reported, column_sums(reported)).T, jnp.ones_like(sample.time), expected


def _uncentred(parameters: Array, state: _State) -> Array:
    """The parameters in the covariates' own units, with the intercepts at z = 0."""
    coef, intercept = _unpack(parameters, len(state.scale))
    coef = coef / state.scale
    intercept = intercept - coef @ state.mean
    return jnp.concatenate([coef.ravel(), intercept[1:] - intercept[0]])
