"""Proportional subdistribution hazards: Fⱼ(t) = 1 − exp(−Λ₀ⱼ(t) exp(βⱼᵀZ)), a separate model for each cause."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import divide, pytree, static
from crjax.core.attribution.base import Shares
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid, GridCurve
from crjax.core.curves.separable import Separable
from crjax.core.errors import DataError
from crjax.core.model import Curve, Edges, Offers, OfVariables, Profile, Solution, Variables
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag
from crjax.estimators.cox.likelihood import RiskSums
from crjax.estimators.cox.regression import CoxState, PartialLikelihood
from crjax.estimators.fine_gray.risk_sets import Subdistribution

CURVES = ("incidence", "time_lost")


@dataclass(frozen=True)
class _OneCause(GridCurve):
    """One cause's curve, which is given the jumps that a failure of weight 1 would make."""

    per_weight: Any = None

    def jump_per_weight(self) -> Array:
        return self.per_weight


@dataclass(frozen=True)
class _EachCause(Curve):
    """The causes' curves side by side. Each is that of a single hazard, with nothing competing."""

    sample: Sample
    fitted: Variables
    grid: Grid
    # The hazards' jumps, and the jumps that a failure of weight 1 would make.
    jumps: Callable[[Variables], tuple[Float[Array, "g m"], Float[Array, "g m"]]]
    kind: str
    lost: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", self.grid.rows)

    def _by_cause(self, at: Variables, read: Callable[..., Any], *by_cause: Array) -> Any:
        """Stack `read(curve, *columns)` over the causes, for each one's own curve and its columns of `by_cause`."""

        def of_cause(jump: Array, per_weight: Array, lost: Array, *columns: Array) -> Any:
            parts = self.sample, self.fitted, self.grid, lambda _: Hazards(jump[:, None]), self.kind, None, False
            return jax.tree.map(lambda x: x[:, 0], read(_OneCause(*parts, lost, per_weight[:, None]), *columns))

        return jax.vmap(of_cause, 1, 1)(*self.jumps(at), self.lost[None], *by_cause)

    def at(self, times: Array) -> OfVariables:
        return lambda at: self._by_cause(at, lambda curve: curve.at(times)(at))

    def estimate(self, times: Array, monotone: bool | str) -> Array:
        return self._by_cause(self.fitted, lambda curve: curve.estimate(times, monotone))

    def edges(self, times: Array, alike: Array | None = None) -> Edges:
        alike_by_cause = jnp.ones(self.sample.candidates.shape, bool) if alike is None else alike
        return self._by_cause(self.fitted, lambda curve, rows: curve.edges(times, rows[:, None]), alike_by_cause)


def changes_within_subjects(sample: Sample) -> Any:
    """Whether some subject's rows differ in their covariates, stratum or group. In NumPy unless it is traced."""
    if sample.subject is None:
        return False
    xp = namespace(sample)
    present = xp.asarray(sample.weights) > 0
    subject = xp.asarray(sample.subject)
    order = xp.lexsort((~present, subject))
    columns = [column for column in (sample.covariates, sample.strata, sample.censoring) if column is not None]
    differs = (xp.diff(xp.column_stack(columns)[order], axis=0) != 0).any(axis=1)
    return (differs & (xp.diff(subject[order]) == 0) & present[order][1:]).any()


@pytree
class FineGray(PartialLikelihood):
    """The Fine–Gray model. Its weights for censoring depend on the case weights, so its influence allows for them."""

    cuts: Float[Array, " periods-1"] | None = None  # the times at which the rows were cut into periods
    n_groups: int = static(1)  # of `Sample.censoring`, between which censoring and entry may differ

    offers = Offers(subdistribution=True, separable=True, trends=True, only_shares=True, pads_terms=True)

    def likelihood(self, sample: Sample, state: CoxState, shares: Shares, weights: Array) -> Subdistribution:
        kept = jnp.where(self.attribution.kept(sample), weights, 0)
        return Subdistribution.of(sample, state.covariates, shares, kept, self.cuts, self.n_groups)

    def solve(self, sample: Sample) -> Solution:
        return self._with_own_checks(sample, super().solve(sample))

    def at(self, sample: Sample, values: Array) -> Solution:
        return self._with_own_checks(sample, super().at(sample, values))

    def _with_own_checks(self, sample: Sample, solution: Solution) -> Solution:
        """The same solution, with a status for the faults in a traced sample that `build` could not see."""
        present = sample.weights > 0
        outside = False if sample.censoring is None else (sample.censoring < 0) | (sample.censoring >= self.n_groups)
        changing = self.cuts is None and changes_within_subjects(sample)
        status = flag(changing, Status.INVALID_INPUT), flag((outside & present).any(), Status.TOO_MANY_GROUPS)
        return solution._replace(status=first_failure(*status, solution.status))

    def curve(self, sample: Sample, state: CoxState, profile: Profile, kind: str, bandwidth: Any) -> Curve:
        grid = Grid.build(sample, profile, self.attribution.kept(sample))

        def jumps(at: Variables) -> tuple[Array, Array]:
            multiplier = state.levels.multiplier(grid, self.predictors(sample, state, grid, at.parameters.coef))
            baseline = self._baseline(sample, state, grid, at)
            return baseline[0] * multiplier, baseline[1] * multiplier

        return _EachCause(
            sample, Variables.fitted(sample, state), grid, jumps, self._checked(profile, kind), state.lost
        )

    def separable(self, sample: Sample, state: CoxState, profile: Profile, kind: str) -> Separable:
        grid = Grid.build(sample, profile, self.attribution.kept(sample))
        kind = self._checked(profile, kind)

        def hazards(at: Variables) -> Hazards:
            return Hazards(self._baseline(sample, state, grid, at)[0] * state.levels.multiplier(grid, None))

        curve = GridCurve(sample, Variables.fitted(sample, state), grid, hazards, kind, None, False, state.lost)
        return Separable(curve, partial(self.predictors, sample, state, grid), competing=False)

    def _checked(self, profile: Profile, kind: str) -> str:
        """The `kind`, unless it or the profile asks for something that a Fine–Gray model cannot give."""
        if kind not in CURVES:
            raise DataError(f"A Fine–Gray model gives 'incidence' and 'time_lost', and no {kind!r}. For that, use cox.")
        if profile.removed is not None:
            raise DataError(
                "A Fine–Gray model has no hazard for each cause, so no cause can be removed from it. Use cox."
            )
        if profile.given is not None or (profile.starts is not None and self.cuts is None):
            what = "covariates that change over time" if profile.given is None else "curves given survival to a time"
            raise DataError(f"A Fine–Gray model has no {what}, as failures stay in its risk sets. Use cox.")
        return kind

    def _baseline(self, sample: Sample, state: CoxState, grid: Grid, at: Variables) -> tuple[Array, Array]:
        """The baseline's jumps, and those that a failure of weight 1 would make."""
        shares = self.unweighted(sample, state, at.parameters.working)
        relative = self.predictors(sample, state, grid, at.parameters.coef)
        risks = jnp.exp(state.log_risk(relative.coef) + relative.offset)

        def totals(weights: Array) -> tuple[Array, Array]:
            likelihood = self.likelihood(sample, state, shares.times(weights), weights)
            return sample.timeline.at_exits(likelihood.events), likelihood.sums(risks)

        failures, sums = at.by_point(sample, totals)
        exposure = self.likelihood(sample, state, shares.times(at.weights), at.weights).exposure
        risk = RiskSums.given(sample.timeline, exposure, sums, -relative.offset)
        per_weight = grid.jumps(risk.breslow(jnp.ones_like(sums)))
        return grid.jumps(failures) * per_weight, per_weight

    def residual_parts(self, sample: Sample, state: CoxState) -> tuple[Array, Array, Array]:
        """A row's expected failures are over all its time in the risk sets, and include its factor r already."""
        expected = self.likelihood_at(sample, state, Variables.fitted(sample, state)).expected(state.coef)
        expected = divide(expected, sample.weights[:, None])
        events = self.unweighted(sample, state, state.fitted.working).events
        return events, jnp.ones_like(sample.time), jnp.where(state.lost, jnp.nan, expected)
