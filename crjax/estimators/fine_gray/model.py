"""Proportional subdistribution hazards: Fⱼ(t) = 1 − exp(−Λ₀ⱼ(t) exp(βⱼᵀZ)), a separate model for each cause."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import divide, pytree, static
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid, GridCurve
from crjax.core.curves.separable import Separable
from crjax.core.errors import DataError
from crjax.core.model import Curve, Edges, Model, Profile, Solution
from crjax.core.sample import Sample
from crjax.core.solver import implicit
from crjax.core.sorting import namespace
from crjax.core.status import Status, first_failure, flag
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

    def _each(self, weights: Array, read: Callable[..., Any], *by_cause: Array) -> Any:
        def one(jump: Array, per_weight: Array, lost: Array, *own: Array) -> Any:
            parts = self.sample, self.grid, lambda _: Hazards(jump[:, None]), self.kind, None, False
            return jax.tree.map(lambda x: x[:, 0], read(_OneCause(*parts, lost, per_weight[:, None]), *own))

        return jax.vmap(one, 1, 1)(*self.jumps(weights), self.lost[None], *by_cause)

    def raw(self, weights: Array, times: Array) -> Array:
        return self._each(weights, lambda curve: curve.raw(weights, times))

    def report(self, times: Array, monotone: bool | str) -> Array:
        return self._each(self.sample.weights, lambda curve: curve.report(times, monotone))

    def edges(self, times: Array, alike: Array | None = None) -> Edges:
        every = jnp.ones(self.sample.candidates.shape, bool) if alike is None else alike
        return self._each(self.sample.weights, lambda curve, own: curve.edges(times, own[:, None]), every)


def changes_within_subjects(sample: Sample) -> Any:
    """Whether some subject's rows differ in their covariates, stratum or group. In NumPy unless it is traced."""
    if sample.subject is None:
        return False
    xp = namespace(sample)
    present, subject = xp.asarray(sample.weights) > 0, xp.asarray(sample.subject)
    order = xp.lexsort((~present, subject))
    columns = [column for column in (sample.covariates, sample.strata, sample.censoring) if column is not None]
    differs = (xp.diff(xp.column_stack(columns)[order], axis=0) != 0).any(axis=1)
    return (differs & (xp.diff(subject[order]) == 0) & present[order][1:]).any()


@pytree
class FineGray(Cox):
    """The Cox model on other risk sets. H depends on the weights like all else, so errors account for it."""

    cuts: Float[Array, " periods-1"] | None = None
    n_groups: int = static(1)  # of `Sample.censoring`, between which censoring and entry may differ

    proportional = False
    variances = Model.variances

    def in_one_pass(self, profile: Profile) -> bool:
        return False

    def likelihood(self, sample: Sample, state: CoxState, weights: Array) -> Subdistribution:
        kept = jnp.where(self.attribution.kept(sample), weights, 0)
        shares = self.shares(sample, state, weights)
        return Subdistribution.of(sample, state.covariates, shares, kept, self.cuts, self.n_groups)

    def solve(self, sample: Sample) -> Solution:
        solution, present = super().solve(sample), sample.weights > 0
        outside = False if sample.censoring is None else (sample.censoring < 0) | (sample.censoring >= self.n_groups)
        changing = self.cuts is None and changes_within_subjects(sample)
        status = flag(changing, Status.INVALID_INPUT), flag((outside & present).any(), Status.TOO_MANY_GROUPS)
        return solution._replace(status=first_failure(*status, solution.status))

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
            multiplier = state.levels.multiplier(grid, risk)
            return baseline[0] * multiplier, baseline[1] * multiplier

        return _EachCause(sample, grid, jumps, self._checked(profile, kind), state.lost)

    def separable(self, sample: Sample, state: CoxState, profile: Profile, kind: str) -> Separable:
        grid = Grid.build(sample, profile, self.attribution.kept(sample))

        def hazards(weights: Array) -> Hazards:
            return Hazards(self._baseline(sample, state, grid, weights)[1] * state.levels.multiplier(grid, None))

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
        sums = likelihood.sums(jnp.exp(state.score(relative.coef) + relative.offset))
        risk = RiskSums.given(sample.timeline, likelihood.exposure, sums, -relative.offset)
        per_weight = grid.jumps(risk.breslow(jnp.ones_like(sums)))
        return relative, grid.jumps(sample.timeline.at_exits(likelihood.events)) * per_weight, per_weight

    def residual_parts(self, sample: Sample, state: CoxState) -> tuple[Array, Array, Array]:
        """A row's expected failures are over all its time in the risk sets, so they include its r."""
        expected = divide(self.likelihood(sample, state, sample.weights).expected(state.coef), sample.weights[:, None])
        events = self.attribution.fitted(sample, state.attribution).events
        return events, jnp.ones_like(sample.time), jnp.where(state.lost, jnp.nan, expected)
