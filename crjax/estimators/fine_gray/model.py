"""Proportional subdistribution hazards: Fⱼ(t) = 1 − exp(−Λ₀ⱼ(t) exp(βⱼᵀZ)), a separate model for each cause."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import divide, pytree
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid, GridCurve
from crjax.core.curves.separable import Separable
from crjax.core.errors import DataError
from crjax.core.model import Curve, Model, Profile
from crjax.core.sample import Sample
from crjax.core.solver import implicit
from crjax.core.variance import weight_jacobian
from crjax.estimators.cox.likelihood import RiskSums
from crjax.estimators.cox.model import Cox, CoxState
from crjax.estimators.fine_gray.risk_sets import Subdistribution

CURVES = ("incidence", "time_lost")


@dataclass(frozen=True)
class _OneCause(GridCurve):
    per_weight: Any = None

    def jump_per_weight(self) -> Array:
        return self.per_weight


@dataclass(frozen=True)
class _EachCause(Curve):
    """Each cause's curve is that of a single hazard, with nothing competing."""

    sample: Sample
    grid: Grid
    jumps: Callable[[Array], tuple[Float[Array, "g m"], Float[Array, "g m"]]]  # and those for a failure of weight 1
    kind: str
    lost: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", self.grid.rows)

    def _each(self, weights: Array, read: Callable[[GridCurve], Array]) -> Array:
        def one(jump: Array, per_weight: Array, lost: Array) -> Array:
            parts = self.sample, self.grid, lambda _: Hazards(jump[:, None]), self.kind, None, False
            return read(_OneCause(*parts, lost[None], per_weight[:, None]))[:, 0]

        return jax.vmap(one, (1, 1, 0), 1)(*self.jumps(weights), self.lost)

    def raw(self, weights: Array, times: Array) -> Array:
        return self._each(weights, lambda curve: curve.raw(weights, times))

    def report(self, times: Array, monotone: bool | str) -> Array:
        return self._each(self.sample.weights, lambda curve: curve.report(times, monotone))

    def one_failure(self, times: Array) -> Array:
        return self._each(self.sample.weights, lambda curve: curve.one_failure(times))


@pytree
class FineGray(Cox):
    """The Cox model on other risk sets. G depends on the weights like all else, so errors account for it."""

    cuts: Float[Array, " periods-1"] | None = None

    proportional = False
    variances = Model.variances

    def in_one_pass(self, profile: Profile) -> bool:
        return False

    def likelihood(self, sample: Sample, state: CoxState, weights: Array) -> Subdistribution:
        kept = jnp.where(self.attribution.kept(sample), weights, 0)
        return Subdistribution.of(sample, state.covariates, self.shares(sample, state, weights), kept, self.cuts)

    def influence(self, sample: Sample, state: CoxState) -> Array:
        """Cause by cause, so that no pass carries the others' running sums."""

        def of_cause(cause: Array) -> Array:
            def coef(weights: Array) -> Array:
                own = self.likelihood(sample, state, weights).column(cause)
                return implicit(own.loss, state.coef[cause, None], state.inverse[cause, None])[0]

            return weight_jacobian(coef, sample)

        if not state.coef.size:
            return super().influence(sample, state)
        return lax.map(of_cause, jnp.arange(sample.n_causes)).reshape(state.coef.size, -1)

    def curve(self, sample: Sample, state: CoxState, profile: Profile, kind: str, bandwidth: Any) -> Curve:  # type: ignore[override]
        grid = Grid.build(sample, profile, self.attribution.kept(sample))

        def jumps(weights: Array) -> tuple[Array, Array]:
            risk, *baseline = self._baseline(sample, state, grid, weights)
            return baseline[0] * risk.of(grid.covariates), baseline[1] * risk.of(grid.covariates)

        return _EachCause(sample, grid, jumps, self._checked(profile, kind), state.lost)

    def separable(self, sample: Sample, state: CoxState, profile: Profile, kind: str) -> Separable:
        grid = Grid.build(sample, profile, self.attribution.kept(sample))

        def hazards(weights: Array) -> Hazards:
            return Hazards(self._baseline(sample, state, grid, weights)[1])

        curve = GridCurve(sample, grid, hazards, self._checked(profile, kind), None, product=False, lost=state.lost)
        return Separable(curve, partial(self.predictors, sample, state, grid), competing=False)

    def _checked(self, profile: Profile, kind: str) -> str:
        if kind not in CURVES:
            raise DataError(f"A Fine–Gray model gives 'incidence' and 'time_lost', and no {kind!r}. For that, use cox.")
        if profile.given is not None or (profile.starts is not None and self.cuts is None):
            what = "covariates that change over time" if profile.given is None else "curves given survival to a time"
            raise DataError(f"A Fine–Gray model has no {what}, as failures stay in its risk sets. Use cox.")
        return kind

    def _baseline(self, sample: Sample, state: CoxState, grid: Grid, weights: Array) -> tuple[Any, Array, Array]:
        """What multiplies the baseline's jumps, those jumps, and those that a failure of weight 1 would make."""
        likelihood, relative = self.likelihood(sample, state, weights), self.predictors(sample, state, grid, weights)
        sums = likelihood.sums(jnp.exp(state.covariates @ relative.coef.T + relative.offset))
        risk = RiskSums.given(sample.timeline, likelihood.exposure, sums, -relative.offset)
        per_weight = grid.jumps(risk.breslow(jnp.ones_like(sums)))
        return relative, grid.jumps(sample.timeline.at_exits(likelihood.events)) * per_weight, per_weight

    def residual_parts(self, sample: Sample, state: CoxState) -> tuple[Array, Array, Array]:
        """A row's expected failures are over all its time in the risk sets, so they include its r."""
        expected = divide(self.likelihood(sample, state, sample.weights).expected(state.coef), sample.weights[:, None])
        events = self.attribution.fitted(sample, state.attribution).events
        return events, jnp.ones_like(sample.time), jnp.where(state.lost, jnp.nan, expected)
