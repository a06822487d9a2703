"""Proportional subdistribution hazards: Fⱼ(t) = 1 − exp(−Λ₀ⱼ(t) exp(βⱼᵀZ)), a separate model for each cause."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import divide, pytree
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid, GridCurve
from crjax.core.errors import DataError
from crjax.core.model import Curve, Model, Profile
from crjax.core.sample import Sample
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

    def curve(self, sample: Sample, state: CoxState, profile: Profile, kind: str, bandwidth: Any) -> Curve:  # type: ignore[override]
        if kind not in CURVES:
            raise DataError(f"A Fine–Gray model gives 'incidence' and 'time_lost', and no {kind!r}. For that, use cox.")
        if profile.given is not None or (profile.starts is not None and self.cuts is None):
            what = "covariates that change over time" if profile.given is None else "curves given survival to a time"
            raise DataError(f"A Fine–Gray model has no {what}, as failures stay in its risk sets. Use cox.")
        grid = Grid.build(sample, profile, self.attribution.kept(sample))

        def jumps(weights: Array) -> tuple[Array, Array]:
            likelihood, coef = self.likelihood(sample, state, weights), self.parameters(sample, state, weights)
            relative = self.relative_risk(sample, state, grid, coef)
            risk = likelihood.risk(state.covariates @ relative.coef.T)
            own = relative._replace(offset=-risk.shift).of(grid.covariates)
            failures = sample.timeline.at_exits(likelihood.events)
            return grid.jumps(risk.breslow(failures)) * own, grid.jumps(risk.breslow(jnp.ones_like(failures))) * own

        return _EachCause(sample, grid, jumps, kind, state.lost)

    def residual_parts(self, sample: Sample, state: CoxState) -> tuple[Array, Array, Array]:
        """A row's expected failures are over all its time in the risk sets, so they include its r."""
        expected = divide(self.likelihood(sample, state, sample.weights).expected(state.coef), sample.weights[:, None])
        events = self.attribution.fitted(sample, state.attribution).events
        return events, jnp.ones_like(sample.time), jnp.where(state.lost, jnp.nan, expected)
