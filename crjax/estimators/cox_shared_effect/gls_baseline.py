"""Model 1's own baseline: generalised least squares (GLS) on the cumulative hazards of the reported sets.

The sets have Breslow estimates Λ*, and the causes the cumulative hazards Λ. In the limit Λ* = PΛ, where the `table` P
holds each set's probability given each cause. Equation 11 of the masked-cause paper solves that at each time with the
covariance of equation 9, over the sets seen so far; equation 13 does the same for smoothed hazards. The paper combines
the sets at z = 0. Here they are combined at the requested profile, so that the origin of z does not matter. The GLS
weights are held fixed when influence is taken.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from crjax.core.arrays import cumulate, divide, epsilon, is_traced, prepend, pytree, static
from crjax.core.attribution.base import Shares
from crjax.core.attribution.masked import Masked
from crjax.core.attribution.masking import is_set
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid, GridCurve
from crjax.core.curves.smoothing import kernel_polynomial, window_sums
from crjax.core.model import Offers, OfVariables, Profile, Solution, Variables
from crjax.core.numerics.solver import invert_symmetric, rounding_scale
from crjax.core.sample import Sample, covariate_mean
from crjax.core.status import Status, first_failure, flag
from crjax.estimators.cox.likelihood import RiskSums
from crjax.estimators.cox.model import Cox
from crjax.estimators.cox.regression import CoxState

_ROOM_FOR_SETS = 32  # how many distinct sets are allowed for, if they cannot be counted


def room_for_sets(sample: Sample) -> int:
    """A bound on the number of distinct sets. Traced ones cannot be counted."""
    room = min(2**sample.n_causes - 1, _ROOM_FOR_SETS)
    if is_traced(sample.candidates) or room < _ROOM_FOR_SETS:
        return room
    return max(room, len(np.unique(np.asarray(sample.candidates), axis=0)))


def _combine(by_set: Float[Array, "t sets"], table: Float[Array, "sets m"], precision: Array) -> Float[Array, "t m"]:
    """The GLS solution (PᵀWP)⁺PᵀW × `by_set`, where P is the `table` and W the `precision`.

    Until the sets seen tell all causes apart, this is the solution of least norm.
    """
    weighted = table.T @ precision
    information = weighted @ table
    inverse = jax.vmap(invert_symmetric)(information, jax.vmap(rounding_scale)(information)).matrix
    span = information @ inverse
    project = span @ jax.vmap(invert_symmetric)(span.mT @ span).matrix @ span.mT
    return (project @ (inverse @ (weighted @ by_set[:, :, None])))[:, :, 0]


@dataclass(frozen=True)
class _SmoothedBySet(GridCurve):
    """The causes' smoothed hazards, by equation 13. Its `hazards` gives the sets' jumps, and not the causes'."""

    table: Any = None  # P, as a function of the variables
    variance_jumps: Any = None  # the jumps of the variance of each set's cumulative hazard

    def at(self, times: Array) -> OfVariables:
        return lambda at: self._combined(self.hazards(at), self.table(at), times)

    def without(self, removed: Array) -> GridCurve:
        """No cause's hazard depends on whether another acts."""
        return self

    def raw(self, hazards: Hazards, times: Array) -> Array:
        return self._combined(hazards, self.table(self.fitted), times)

    def _combined(self, hazards: Hazards, table: Array, times: Array) -> Array:
        """Smooth each set's hazard, and combine them with the inverses of their variances as weights."""
        grid = self.grid
        bandwidth = self.smoothing_bandwidth()
        inside = jnp.clip(times, grid.start, grid.end)
        squared = jax.vmap(lambda kernel: jnp.convolve(kernel, kernel))(
            kernel_polynomial(inside, bandwidth, grid.start, grid.end)
        )
        variance = window_sums(grid.time, self.variance_jumps, inside, bandwidth, squared)
        marks = (self.variance_jumps > 0).astype(times.dtype)
        seen = window_sums(grid.time, marks, inside, bandwidth, jnp.ones((len(times), 1))) > 0.5
        precision = divide(1, variance, seen & (variance > epsilon(times) ** 0.5 * variance.max(axis=1, keepdims=True)))
        return _combine(super().raw(hazards, times), table, jax.vmap(jnp.diag)(precision))


@pytree
class GlsBaseline(Cox):
    """Model 1 with the paper's baseline."""

    attribution: Masked
    n_sets: int = static(1)

    @property
    def offers(self) -> Offers:  # type: ignore[override]
        return replace(super().offers, proportional=False, separable=False, one_pass=False, only_shares=False)

    def separable(self, sample: Sample, state: CoxState, profile: Profile, kind: str) -> None:  # type: ignore[override]
        """The sets are combined at each profile, so there is no one baseline."""

    def _sets(self, sample: Sample) -> Bool[Array, "n sets"]:
        """Which of the distinct sets each row reports; none for censored rows."""
        sets = jnp.unique(sample.candidates, axis=0, size=self.n_sets + 1, fill_value=False)
        return is_set(sample, sets) & sample.failed[:, None]

    def solve(self, sample: Sample) -> Solution:
        solution = super().solve(sample)
        unlisted = self._sets(sample).any(axis=1) != sample.failed
        return solution._replace(status=first_failure(flag(unlisted.any(), Status.TOO_MANY_SETS), solution.status))

    def curve(self, sample: Sample, state: CoxState, profile: Profile, kind: str, bandwidth: Any) -> GridCurve:  # type: ignore[override]
        grid = Grid.build(sample, profile)
        sets = self._sets(sample).astype(sample.time.dtype)
        by_set = self.increments(sample, state, grid.whole, lambda _: Shares(sets, jnp.ones_like(sample.time)))

        def table(at: Variables) -> Float[Array, "sets m"]:
            if self.attribution.masking.kind == "known":
                return divide(sets.T @ state.attribution.rows, sets.sum(axis=0)[:, None])
            fractions = divide(sets * at.weights[:, None], (at.weights @ sets).sum())
            return fractions.T @ self.attribution.scaled_rows(state.attribution, at.parameters.working)

        fitted = Variables.fitted(sample, state)
        jumps = by_set(fitted).jump
        failures = grid.whole.jumps(sample.timeline.at_exits(jnp.where(sample.failed, sample.weights, 0)))[:, None]
        variance_jumps = jumps * divide(jumps.sum(axis=1, keepdims=True), failures)
        if kind == "hazard":
            return _SmoothedBySet(
                sample, fitted, grid, by_set, kind, bandwidth, False, state.lost, table, variance_jumps
            )
        precision = self._precision(sample, state, grid.whole, jumps, cumulate(variance_jumps))

        def hazards(at: Variables) -> Hazards:
            cumulative = _combine(cumulate(by_set(at).jump), table(at), precision)
            return Hazards(grid.since_given(jnp.where(failures > 0, jnp.diff(prepend(0, cumulative), axis=0), 0)))

        return GridCurve(sample, fitted, grid, hazards, kind, bandwidth, product=False, lost=state.lost)

    def _precision(
        self, sample: Sample, state: CoxState, grid: Grid, jumps: Array, variance: Float[Array, "g sets"]
    ) -> Float[Array, "g sets sets"]:
        """The inverse of the covariance of equation 9 at each knot. A set not yet seen has zeros in both matrices."""
        covariance = jax.vmap(jnp.diag)(variance)
        if state.coef.size:
            log_risk = state.log_risk(state.fitted.coef[None])
            risk = RiskSums.of(sample.timeline, sample.weights, log_risk)
            mean = risk.breslow(
                sample.timeline.at_risk(sample.weights[:, None] * risk.relative_risk(log_risk) * state.covariates)
            )
            excess = grid.rates(mean) - (grid.covariates - covariate_mean(sample, grid.rows))
            jacobian = cumulate(jumps[:, :, None] * excess[:, None])
            covariance += jacobian @ self.model_covariance(sample, state) @ jacobian.mT
        return jax.vmap(invert_symmetric)(covariance).matrix
