"""From increments of cause-specific hazards on the data's own time grid to curves at any time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import along_rows, divide, prepend, up_to
from crjax.core.curves.accumulation import Accumulation, Hazards, capped
from crjax.core.curves.smoothing import default_bandwidth, smooth
from crjax.core.model import INTEGRALS, OF_ALL_CAUSES, Curve, Edges, OfVariables, Profile, Variables
from crjax.core.numerics.sorting import invert
from crjax.core.sample import Sample, first_known, in_stratum, mean_weight, unweighted_counts


class Grid(NamedTuple):
    """The knots of one profile's curves: the points of its stratum, and the times at which its covariates change."""

    time: Float[Array, " g"]
    covariates: Float[Array, "#g k"]  # in force on the interval that ends at each knot
    point: Int[Array, " g"] | None  # the timeline point whose interval holds each knot's; None if they are the same
    owns_jump: Bool[Array, " g"] | None  # which knots are this stratum's points, and so can jump; None if all
    knot: Int[Array, " points"] | None  # each point's knot; None if the knots are just the points
    point_time: Float[Array, " points"]
    start: Float[Array, ""]  # when follow-up starts in the stratum
    end: Float[Array, ""]  # when the stratum's follow-up ends
    rows: Bool[Array, " n"]  # the stratum's rows
    given: Any = None  # a time that has been survived: the hazards up to it are left out

    @classmethod
    def build(cls, sample: Sample, profile: Profile, kept: Any = True) -> "Grid":
        """The grid of a profile. Its follow-up ends with the last of the stratum's `kept` rows."""
        timeline = sample.timeline
        rows = in_stratum(sample, profile.stratum)
        end = jnp.where(rows & kept, sample.time, 0).max()
        start = jnp.zeros_like(end) if sample.entry is None else jnp.where(rows, sample.entry, end).min()
        time = timeline.time
        in_own_stratum = None
        if timeline.strata is not None:
            # Other strata's points stay in the arrays, to keep shapes fixed, but move to an end of the time axis.
            in_own_stratum = timeline.strata == profile.stratum
            time = jnp.where(in_own_stratum, time, jnp.where(timeline.strata < profile.stratum, 0, timeline.time.max()))
        if profile.starts is None and profile.given is None:
            return cls(time, profile.covariates, None, in_own_stratum, None, time, start, end, rows)
        changes = jnp.clip(
            jnp.hstack([extra for extra in (profile.starts, profile.given) if extra is not None]), 0, end
        )
        # The times at which covariates change, and the time survived, become knots too.
        merged = jnp.concatenate([time, changes])
        order = jnp.argsort(merged, stable=True)
        point = jnp.concatenate([jnp.arange(len(time)), jnp.searchsorted(time, changes)])[order]
        owns_jump = (order < len(time)) & (True if in_own_stratum is None else in_own_stratum[point])
        covariates = profile.covariates
        knot = invert(order)[: len(time)]
        if profile.starts is not None:
            covariates = covariates[jnp.maximum(jnp.searchsorted(profile.starts, merged[order]) - 1, 0)]
        return cls(merged[order], covariates, point, owns_jump, knot, time, start, end, rows, profile.given)

    def points_passed(self, times: Float[Array, " t"]) -> Int[Array, " t"]:
        """How many of the timeline's points lie at or before each time."""
        return jnp.searchsorted(self.point_time, times, side="right")

    @property
    def width(self) -> Float[Array, " g"]:
        """The length of the interval that ends at each knot, up to the end of follow-up."""
        included = (self.time <= self.end) & (True if self.given is None else self.time > self.given)
        return jnp.where(included, self.time - prepend(0, self.time[:-1]), 0)

    def rates(self, values: Float[Array, "points ..."]) -> Float[Array, "g ..."]:
        """Carry values that hold throughout each point's interval, such as risk-set sums, over to the knots."""
        return values if self.point is None else values[self.point]

    def at_points(self, values: Float[Array, "g ..."]) -> Float[Array, "points ..."]:
        """The values at the knots that are the timeline's points."""
        return values if self.knot is None else values[self.knot]

    def jumps(self, values: Float[Array, "points ..."]) -> Float[Array, "g ..."]:
        """Carry values that belong to each point's instant over to the knots, with 0 at the knots that cannot jump."""
        values = self.since_given(self.rates(values))
        return values if self.owns_jump is None else jnp.where(along_rows(self.owns_jump, values), values, 0)

    def since_given(self, values: Float[Array, "g ..."]) -> Float[Array, "g ..."]:
        """Increments at the knots, with 0 up to the time that has been survived."""
        return values if self.given is None else jnp.where(along_rows(self.time > self.given, values), values, 0)

    @property
    def whole(self) -> "Grid":
        """The same knots with no time left out, for hazards whose increments also depend on earlier failures."""
        return self._replace(given=None)


@dataclass(frozen=True)
class GridCurve(Curve):
    """A curve computed on the data's own grid and then read off, so that the requested times never change a value."""

    sample: Sample
    fitted: Variables
    grid: Grid
    hazards: Callable[[Variables], Hazards]
    kind: str
    bandwidth: Array | None
    product: bool  # whether a jump ΔΛ multiplies survival by 1 − ΔΛ, and not by exp(−ΔΛ)
    lost: Bool[Array, " m"] | None = None  # causes whose hazards could not be estimated
    removed: Bool[Array, " m"] | None = field(default=None, kw_only=True)  # causes whose hazards were set to 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", self.grid.rows)

    @property
    def accumulation(self) -> Accumulation:
        since = 0 if self.grid.given is None else self.grid.given
        return Accumulation(self.grid.time, self.kind, self.sample.n_causes, self.product, since)

    def without(self, removed: Array) -> "GridCurve":
        lost = None if self.lost is None else self.lost & ~removed
        return replace(self, hazards=self._hazards_without(removed), lost=lost, removed=removed)

    def on_grid(self) -> "GridCurve":
        return self

    def _hazards_without(self, removed: Array) -> Any:
        return lambda at: self.hazards(at).without(removed)

    @property
    def _failed(self) -> Bool[Array, " n"]:
        """The failures that may be of a cause that still acts."""
        return self.sample.failed if self.removed is None else (self.sample.candidates & ~self.removed).any(axis=1)

    def smoothing_bandwidth(self) -> Array:
        """The given bandwidth, or the default for this curve's rows."""
        return default_bandwidth(self.sample, self.rows) if self.bandwidth is None else self.bandwidth

    def at(self, times: Array) -> OfVariables:
        return lambda at: self.raw(self.hazards(at), times)

    def raw(self, hazards: Hazards, times: Array) -> Array:
        """The raw curve that these hazards give, at these times."""
        grid = self.grid
        if self.kind == "hazard":
            return smooth(grid.time, *hazards, times, self.smoothing_bandwidth(), grid.start, grid.end)
        return self.accumulation.at(hazards, times)

    def estimate(self, times: Array, monotone: bool | str) -> Array:
        hazards = self.hazards(self.fitted)
        if self.kind == "hazard":
            values = self.raw(hazards, times)
            values = jnp.maximum(values, 0) if monotone else values
        else:
            values = self._monotone_values(hazards, times, monotone)
        return jnp.where(self.defined(hazards, times), values, jnp.nan)

    def _monotone_values(self, hazards: Hazards, times: Array, monotone: bool | str) -> Array:
        """The curve at these times, made monotone as asked. It is not for the kind "hazard"."""
        accumulation = self.accumulation
        states = accumulation.states(hazards)
        before = None
        if hazards.drift is not None and self.kind not in INTEGRALS:
            before = accumulation.rising(accumulation.drifted(states[:-1], hazards.drift))
        values = accumulation.read(states, hazards, accumulation.locate(times))
        after = accumulation.rising(states[1:])
        return accumulation.finish(accumulation.monotone(values, times, before, after, hazards.jump, monotone))

    def jump_per_weight(self) -> Float[Array, "g #m"]:
        """The jump in each cause's hazard that a failure of weight 1 would make at each knot."""
        size, occupied = self.sample.timeline.size(self.sample.weights)
        return self.grid.jumps(divide(1, size, occupied))[:, None]

    def edges(self, times: Array, alike: Array | None = None) -> Edges:
        hazards = self.hazards(self.fitted)
        own_step, average_step = self._failure_steps(hazards, times, alike)
        size, doubt = self._exhaustion(hazards, times)
        columns = 1 if self.kind in OF_ALL_CAUSES else self.sample.n_causes
        return Edges(*jnp.broadcast_arrays(*(part[:, :columns] for part in (own_step, average_step, size, doubt))))

    def _failure_steps(self, hazards: Hazards, times: Array, alike: Array | None) -> list[Array]:
        """`Edges.own_step` and `Edges.average_step`: how far one more known failure would move the curve.

        A failure's step is the jump that it makes in the hazard, times survival if the curve is a probability. This is
        the mean step of the failures of any cause so far and of one more failure at the time itself. For a single
        cause's curve it is divided by the fraction of causes that are known.
        """
        sample = self.sample
        grid = self.grid
        accumulation = self.accumulation
        weights, counts = (jnp.where(self.rows, values, 0) for values in (sample.weights, unweighted_counts(sample)))
        own_jump = self.jump_per_weight()
        average_jump = GridCurve.jump_per_weight(self)
        typical_weight = mean_weight(sample, self.rows)
        if alike is not None:
            # Where only some rows are alike, a failure is one among those rows at risk, and not among all.
            alike_at_risk = jnp.maximum(grid.rates(sample.timeline.at_risk(weights[:, None] * alike)), typical_weight)
            average_jump = jnp.where(alike.all(axis=0), average_jump, divide(average_jump > 0, alike_at_risk))
        step = next_step = jnp.hstack([own_jump, average_jump])
        if accumulation.probabilities:
            survival = replace(accumulation, kind="survival")
            step = step * jnp.clip(survival.drifted(survival.states(hazards)[:-1], hazards.drift)[:, -1:], 0, 1)
            next_step = step if hazards.drift is None else next_step
        failures = grid.jumps(sample.timeline.at_exits(jnp.stack([counts, weights], axis=1) * self._failed[:, None]))
        # The first column counts the failures up to each time, and the others add up their steps.
        totals = up_to(jnp.hstack([failures[:, :1], failures[:, 1:] * step]))[accumulation.locate(times).passed]
        # The extra failure falls in the next risk set. Knots that are not this stratum's points have none.
        following = jnp.where(step.any(axis=1), jnp.arange(len(step)), len(step) - 1)
        following = lax.cummin(following, reverse=True)
        extra_step = next_step[following[jnp.minimum(jnp.searchsorted(grid.time, times), len(step) - 1)]]
        if accumulation.probabilities and hazards.drift is not None:  # survival drifts, so take it at the time itself
            extra_step *= jnp.clip(survival.at(hazards, times), 0, 1)
        mean_step = (totals[:, 1:] + extra_step * typical_weight) / (totals[:, :1] + 1)
        mean_step = jnp.where(
            (times > jnp.maximum(grid.start, accumulation.since))[:, None] | (totals[:, :1] > 0), mean_step, 0
        )
        both_steps = jnp.split(mean_step, [own_jump.shape[1]], axis=1)
        if self.kind in OF_ALL_CAUSES:
            return [steps.max(axis=1, keepdims=True) for steps in both_steps]
        return [steps * (counts @ sample.failed + 1) / (counts @ first_known(sample) + 1) for steps in both_steps]

    def _exhaustion(self, hazards: Hazards, times: Array) -> tuple[Array, Array]:
        """`Edges.size` and `Edges.doubt`, which concern the times at which everyone at risk fails."""
        sample = self.sample
        grid = self.grid
        accumulation = self.accumulation
        counts = jnp.where(self.rows, unweighted_counts(sample), 0)
        at_risk = grid.jumps(sample.timeline.at_risk(counts))[:, None]
        failures = grid.jumps(sample.timeline.at_exits(counts * self._failed))[:, None]
        final = capped(hazards.jump)[1] & self.product
        if self.product and self.kind in ("incidence", "survival"):
            # One more subject, at risk throughout, would outlive the rest with the chance p that is the product of
            # `outliving` (Fay et al. 2013). The size N of the equivalent sample solves p = 1/(N + 1).
            ended = up_to(final.astype(jnp.int32)) > 0
            outliving = jnp.where(final, 1, at_risk + 1 - failures) / (at_risk + 1)
            passed = accumulation.locate(times).passed
            log_outliving = jnp.where(ended[:-1] | (failures == 0), 0, jnp.log(outliving))
            return jnp.where(ended, jnp.expm1(-up_to(log_outliving)), 0)[passed], jnp.zeros_like(times)[:, None]
        # The doubt is the curve's change if each jump at which all fail were one Poisson standard error smaller.
        all_fail = (failures > 0) & (final | (failures > at_risk - 0.5))
        reduced = hazards._replace(jump=hazards.jump * (1 - all_fail / jnp.sqrt(jnp.maximum(failures, 1))))
        doubt = jnp.abs(accumulation.at(hazards, times) - accumulation.at(reduced, times))
        return jnp.zeros_like(doubt), doubt

    def defined(self, hazards: Hazards, times: Array) -> Bool[Array, "t #c"]:
        """The times and causes at which the data say anything about the curve."""
        grid = self.grid
        probabilities = self.accumulation.probabilities
        if self.kind == "hazard":
            defined = (times >= grid.start) & (times <= grid.end)
        else:
            # Once survival is 0 the probabilities are settled. With delayed entry the hazards may yet go on.
            settled = capped(hazards.jump)[1][:, 0] & (probabilities | (grid.time >= grid.end))
            defined = (times <= grid.end) | (settled.any() & self.product)
        defined = (defined & self.rows.any())[:, None]
        if self.lost is not None:
            defined &= ~self.lost.any() if probabilities else ~self.lost
        return defined
