"""The T-optimal estimator of Bordes, Dauxois and Joly (2014, §3 to §5), for causes missing completely at random.

Let α be the fraction of failures whose cause is known. The others, scaled up by 1/(1 − α), estimate the sum of all
causes' hazards a second time. The gap between the two estimates has mean 0, and the paper's generalised least squares
(GLS) amounts to taking out of the `wmc` estimate its regression on that gap. The coefficients of that regression are
the `gain`, which is held fixed when influence is taken.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import cumulate, divide, epsilon, prepend, pytree, static, up_to
from crjax.core.attribution.base import Shares
from crjax.core.attribution.scaled_up import ScaledUp
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid, GridCurve
from crjax.core.curves.running import ParameterInfluence, TimeBins, running_covariance, track
from crjax.core.model import Curve, Model, Parameters, Profile, Solution, Variables
from crjax.core.numerics.solver import invert_symmetric
from crjax.core.sample import Sample, covariate_mean, unweighted_counts
from crjax.core.variance import weight_jacobian
from crjax.estimators.additive import increments
from crjax.estimators.additive.model import OFFERS, Additive, AdditiveState

_FEWEST_FAILURES = 10  # in each group, below which the guard does not trust the GLS weights


@pytree
class _WithUnknown(ScaledUp):
    """`wmc` with one more column, for the failures of unknown cause."""

    def shares(self, sample: Sample, state: Any, parameters: Array) -> Shares:
        known = super().shares(sample, state, parameters)
        unknown = divide(sample.failed & ~sample.known, 1 - parameters)
        return known._replace(events=jnp.column_stack([known.events, unknown]))


# The additive model for m + 1 groups of failures: those of each cause, and those of unknown cause.
_GROUPS = Additive(_WithUnknown())


class _State(NamedTuple):
    """The additive fit to the m + 1 groups, and how its estimates are combined."""

    groups: AdditiveState
    gain: Float[Array, "m*k k"]
    covariance: Float[Array, "m*k m*k"]
    combined: Bool[Array, ""]  # whether the gain is used; if not, the estimate is that of `wmc`
    fitted: Parameters = Parameters()


def _gap(by_group: Float[Array, "... m+1"]) -> Float[Array, "... 1"]:
    """The estimate from the failures of unknown cause, minus the sum of the causes' estimates."""
    return by_group[..., -1:] - by_group[..., :-1].sum(axis=-1, keepdims=True)


def _failures_by_group(sample: Sample) -> Float[Array, "n m+1"]:
    groups = jnp.column_stack([sample.candidates & sample.known[:, None], sample.failed & ~sample.known])
    return groups * unweighted_counts(sample)[:, None]


@pytree
class TOptimal(Model):
    """The T-optimal estimator. With `guard`, it gives `wmc` if a group of failures is too small for the GLS weights."""

    guard: bool = static(True)

    offers = replace(OFFERS, variances=("model", "robust"), closed_form=False)

    def solve(self, sample: Sample) -> Solution:
        groups, status, diagnostics = _GROUPS.solve(sample)
        m, k = self.shape(sample)
        smallest = _failures_by_group(sample).sum(axis=0).min()
        combined = smallest >= (max(_FEWEST_FAILURES, 3 * k) if self.guard else 1)
        joint = _GROUPS.model_covariance(sample, groups)
        to_gap = jnp.kron(_gap(jnp.eye(m + 1)), jnp.eye(k))
        with_gap = joint[: m * k] @ to_gap
        gain = jnp.where(combined, with_gap @ invert_symmetric(to_gap.T @ joint @ to_gap).matrix, 0)
        state = _State(groups, gain, joint[: m * k, : m * k] - gain @ with_gap.T, combined)
        state = state._replace(fitted=Parameters(groups.fitted.working, self._optimal(state, groups.fitted.coef)))
        return Solution(state, status, diagnostics | {"combined": combined, "smallest_group": smallest})

    def _optimal(self, state: _State, by_group: Array) -> Array:
        by_group = by_group.reshape(state.groups.equations.coef.shape)
        return by_group[:-1].ravel() - state.gain @ _gap(by_group.T)[:, 0]

    def working(self, sample: Sample, state: _State, weights: Array) -> Array:
        return _GROUPS.working(sample, state.groups, weights)

    def coefficients(self, sample: Sample, state: _State, working: Array, weights: Array) -> Array:
        return self._optimal(state, _GROUPS.coefficients(sample, state.groups, working, weights))

    def least_covariances(self, sample: Sample, state: _State) -> Array:
        return state.groups.equations.least_covariances(
            sample, self.shares(sample, state, Variables.fitted(sample, state))
        )

    def model_covariance(self, sample: Sample, state: _State) -> Array:
        return state.covariance

    def shares(self, sample: Sample, state: _State, at: Variables) -> Shares:
        return ScaledUp().shares(sample, None, at.parameters.working).times(at.weights)

    def loss_in_time(self, sample: Sample, state: _State, at: Variables, in_time: Array) -> Any:
        return partial(state.groups.equations.loss, sample, self.shares(sample, state, at), in_time)

    def deviations(self, sample: Sample, state: _State) -> Array:
        return _GROUPS.deviations(sample, state.groups)

    def residual_parts(self, sample: Sample, state: _State) -> tuple[Array, Array, Array]:
        """The shares of `wmc`, against the hazards with the optimal coefficients."""
        coef = state.fitted.coef.reshape(self.shape(sample))
        optimal = AdditiveState(None, state.groups.equations._replace(coef=coef), state.fitted)
        return Additive(ScaledUp()).residual_parts(sample, optimal)

    def curve(self, sample: Sample, state: _State, profile: Profile, kind: str, bandwidth: Any) -> Curve:
        grid = Grid.build(sample, profile)
        gain = self._curve_gain(sample, state, grid.whole)
        shares = partial(_GROUPS.unweighted, sample, state.groups)
        by_group = increments.of_profile(sample, grid.whole, state.groups.equations, shares)

        def hazards(at: Variables) -> Hazards:
            jump, drift = by_group(at)
            # The unknown group's effects are the sum of the causes', so the drifts cancel in the gap.
            correction = prepend(0, gain * cumulate(_gap(jump)))
            return jax.tree.map(grid.since_given, Hazards(jump[:, :-1] - jnp.diff(correction, axis=0), drift))

        return GridCurve(sample, Variables.fitted(sample, state), grid, hazards, kind, bandwidth, product=True)

    def _curve_gain(self, sample: Sample, state: _State, grid: Grid) -> Float[Array, "g m"]:
        """The gain for curves at this profile: the robust Cov(Λ̂ⱼ, gap) / Var(gap), renewed at each failure time."""
        with_gap = self._covariance_with_gap(sample, state, grid)
        failures = grid.jumps(sample.timeline.at_exits(_failures_by_group(sample)))
        enough = cumulate(failures).min(axis=1) >= (_FEWEST_FAILURES if self.guard else 1)
        variance = with_gap[:, -1:]
        usable = state.combined & enough[:, None] & (variance > epsilon(variance) ** 0.75 * variance.max())
        latest = lax.cummax(jnp.where(failures.any(axis=1), jnp.arange(len(failures)), 0))
        return divide(with_gap[:, :-1], variance, usable)[latest]

    def _covariance_with_gap(self, sample: Sample, state: _State, grid: Grid) -> Float[Array, "g m+1"]:
        """The covariance of the gap with each cause's cumulative hazard, and then with itself, at every knot."""
        timeline = sample.timeline
        equations = state.groups.equations
        m, k = self.shape(sample)
        alpha = state.fitted.working
        coef = state.fitted.coef.reshape(m, k)

        stratum_weights = sample.weights * grid.rows  # zeros elsewhere keep other strata out of every sum below
        size, occupied = timeline.size(stratum_weights)
        per_weight = divide(1, size, occupied)[:, None]
        width = jnp.where(occupied, timeline.width, 0)[:, None]

        def outputs(alpha: Array) -> Float[Array, "n m+1"]:
            events = _WithUnknown().shares(sample, None, alpha).events * grid.rows[:, None]
            return jnp.hstack([events[:, :-1], _gap(events)]) * per_weight[timeline.exit]

        event, event_in_alpha = jax.jvp(outputs, (alpha,), (jnp.ones_like(alpha),))
        drift_coef = jnp.pad(coef.T, ((0, 0), (0, 1)))  # the gap has no drift
        constant = timeline.at_exits(event * stratum_weights[:, None]) - width * (equations.risk_mean @ drift_coef)
        compensator = up_to(jnp.hstack([constant[:, None], width[:, None] * drift_coef]) * per_weight[:, None])
        features = jnp.column_stack([jnp.ones_like(stratum_weights), equations.covariates]) * grid.rows[:, None]
        on_alpha = weight_jacobian(lambda weights: ScaledUp().parameters(sample, None, weights)[None], sample)
        fixed = ParameterInfluence.of(jnp.vstack([on_alpha, self.influence(sample, state)]) if k else on_alpha, sample)

        # The outputs' Jacobian in α and the coefficients, and their loading on the rows' states, at each knot.
        passed = grid.points_passed(grid.time)
        excess = grid.covariates - covariate_mean(sample, grid.rows) - grid.rates(equations.risk_mean)
        integrated = cumulate(jnp.where(grid.rates(occupied), grid.width, 0)[:, None] * excess)
        by_alpha = up_to(timeline.at_exits(event_in_alpha * stratum_weights[:, None]))[passed, :, None]
        by_coef = (jnp.eye(m + 1, m)[:, :, None] * integrated[:, None, None]).reshape(len(passed), m + 1, m * k)
        identity = jnp.broadcast_to(jnp.eye(m + 1), (len(passed), m + 1, m + 1))
        loading = jnp.dstack([identity, -compensator[passed].mT])
        jacobian = jnp.dstack([by_alpha, by_coef])

        # A row's influence is its event, minus its features times the compensator's growth while it is at risk.
        settled = timeline.at_own_exits(event) - (timeline.signed(features)[:, :, None] * compensator[1:]).sum(axis=1)
        all_outputs, gap = track(sample, settled, features), track(sample, settled[:, m:], features[:, :1])
        gap_loading = loading[:, m:, m : m + 2]
        gap_in_alpha = by_alpha[:, m:]
        of_alpha = ParameterInfluence.of(on_alpha, sample)
        covariance = partial(running_covariance, TimeBins.between(grid.time, sample))
        return (
            covariance(gap, gap_loading, all_outputs, loading)
            + covariance(gap, gap_loading, fixed, jacobian)
            + covariance(all_outputs, loading, of_alpha, gap_in_alpha)
            + gap_in_alpha[:, :, 0] * (jacobian @ fixed.covariance[0])
        )
