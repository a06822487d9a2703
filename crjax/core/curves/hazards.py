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
from crjax.core.sample import Sample, first_known, head_counts, in_stratum, mean_weight
from crjax.core.sorting import invert


class Grid(NamedTuple):
    """The knots of one profile's curves: the points of its stratum, and the times at which its covariates change."""

    time: Float[Array, " g"]
    covariates: Float[Array, "#g k"]  # in force on the interval that ends at each knot
    point: Int[Array, " g"] | None  # the timeline point whose interval holds each knot's; None if they are the same
    owns_jump: Bool[Array, " g"] | None
    knot: Int[Array, " points"] | None  # of each point, if there are others
    point_time: Float[Array, " points"]
    start: Float[Array, ""]  # of follow-up
    end: Float[Array, ""]
    rows: Bool[Array, " n"]
    given: Any = None  # the hazards up to this knot are left out

    @classmethod
    def build(cls, sample: Sample, profile: Profile, kept: Any = True) -> "Grid":
        """Follow-up ends with the last of the stratum's `kept` rows."""
        timeline, rows = sample.timeline, in_stratum(sample, profile.stratum)
        end = jnp.where(rows & kept, sample.time, 0).max()
        start = jnp.zeros_like(end) if sample.entry is None else jnp.where(rows, sample.entry, end).min()
        time, inside = timeline.time, None
        if timeline.strata is not None:
            # Other strata keep their places, squeezed to either end of the time axis.
            inside = timeline.strata == profile.stratum
            time = jnp.where(inside, time, jnp.where(timeline.strata < profile.stratum, 0, timeline.time.max()))
        if profile.starts is None and profile.given is None:
            return cls(time, profile.covariates, None, inside, None, time, start, end, rows)
        changes = jnp.clip(
            jnp.hstack([extra for extra in (profile.starts, profile.given) if extra is not None]), 0, end
        )
        merged = jnp.concatenate([time, changes])
        order = jnp.argsort(merged, stable=True)
        point = jnp.concatenate([jnp.arange(len(time)), jnp.searchsorted(time, changes)])[order]
        owns_jump = (order < len(time)) & (True if inside is None else inside[point])
        covariates, knot = profile.covariates, invert(order)[: len(time)]
        if profile.starts is not None:
            covariates = covariates[jnp.maximum(jnp.searchsorted(profile.starts, merged[order]) - 1, 0)]
        return cls(merged[order], covariates, point, owns_jump, knot, time, start, end, rows, profile.given)

    def points_passed(self, times: Float[Array, " t"]) -> Int[Array, " t"]:
        """How many of the timeline's points lie at or before each time."""
        return jnp.searchsorted(self.point_time, times, side="right")

    @property
    def width(self) -> Float[Array, " g"]:
        """The length of the interval that ends at each knot, up to the end of follow-up."""
        counts = (self.time <= self.end) & (True if self.given is None else self.time > self.given)
        return jnp.where(counts, self.time - prepend(0, self.time[:-1]), 0)

    def rates(self, values: Float[Array, "points ..."]) -> Float[Array, "g ..."]:
        """Carry over values that hold throughout each point's interval."""
        return values if self.point is None else values[self.point]

    def at_points(self, values: Float[Array, "g ..."]) -> Float[Array, "points ..."]:
        """The values at the knots that are the timeline's points."""
        return values if self.knot is None else values[self.knot]

    def jumps(self, values: Float[Array, "points ..."]) -> Float[Array, "g ..."]:
        """Carry over values that belong to each point's instant."""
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
    product: bool  # see `Accumulation`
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
        """The curve that some hazards make."""
        grid = self.grid
        if self.kind == "hazard":
            return smooth(grid.time, *hazards, times, self.smoothing_bandwidth(), grid.start, grid.end)
        return self.accumulation.at(hazards, times)

    def report(self, times: Array, monotone: bool | str) -> Array:
        hazards = self.hazards(self.fitted)
        if self.kind == "hazard":
            values = self.raw(hazards, times)
            values = jnp.maximum(values, 0) if monotone else values
        else:
            values = self._shown(hazards, times, monotone)
        return jnp.where(self.defined(hazards, times), values, jnp.nan)

    def _shown(self, hazards: Hazards, times: Array, monotone: bool | str) -> Array:
        adding = self.accumulation
        states, before = adding.states(hazards), None
        if hazards.drift is not None and self.kind not in INTEGRALS:
            before = adding.rising(adding.drifted(states[:-1], hazards.drift))
        values, after = adding.read(states, hazards, adding.locate(times)), adding.rising(states[1:])
        return adding.finish(adding.monotone(values, times, before, after, hazards.jump, monotone))

    def jump_per_weight(self) -> Float[Array, "g #m"]:
        """The jump in each cause's hazard that a failure of weight 1 would make at each knot."""
        size, occupied = self.sample.timeline.size(self.sample.weights)
        return self.grid.jumps(divide(1, size, occupied))[:, None]

    def edges(self, times: Array, alike: Array | None = None) -> Edges:
        hazards = self.hazards(self.fitted)
        own, average = self._steps(hazards, times, alike)
        size, doubt = self._exhaustion(hazards, times)
        columns = 1 if self.kind in OF_ALL_CAUSES else self.sample.n_causes
        return Edges(*jnp.broadcast_arrays(*(part[:, :columns] for part in (own, average, size, doubt))))

    def _steps(self, hazards: Hazards, times: Array, alike: Array | None) -> list[Array]:
        """The mean step over the failures of any cause so far and one more now, over the share of causes known."""
        sample, grid, adding = self.sample, self.grid, self.accumulation
        weights, heads = (jnp.where(self.rows, values, 0) for values in (sample.weights, head_counts(sample)))
        own, average, one = self.jump_per_weight(), GridCurve.jump_per_weight(self), mean_weight(sample, self.rows)
        if alike is not None:
            few = jnp.maximum(grid.rates(sample.timeline.at_risk(weights[:, None] * alike)), one)
            average = jnp.where(alike.all(axis=0), average, divide(average > 0, few))
        step = ahead = jnp.hstack([own, average])
        if adding.probabilities:
            alive = replace(adding, kind="survival")
            step = step * jnp.clip(alive.drifted(alive.states(hazards)[:-1], hazards.drift)[:, -1:], 0, 1)
            ahead = step if hazards.drift is None else ahead
        failures = grid.jumps(sample.timeline.at_exits(jnp.stack([heads, weights], axis=1) * self._failed[:, None]))
        so_far = up_to(jnp.hstack([failures[:, :1], failures[:, 1:] * step]))[adding.locate(times).passed]
        # The next risk set, which a knot that is none of this stratum's points lacks.
        following = jnp.where(step.any(axis=1), jnp.arange(len(step)), len(step) - 1)
        now = ahead[lax.cummin(following, reverse=True)[jnp.minimum(jnp.searchsorted(grid.time, times), len(step) - 1)]]
        if adding.probabilities and hazards.drift is not None:  # survival then moves on the way to that risk set
            now *= jnp.clip(alive.at(hazards, times), 0, 1)
        mean = (so_far[:, 1:] + now * one) / (so_far[:, :1] + 1)
        mean = jnp.where((times > jnp.maximum(grid.start, adding.since))[:, None] | (so_far[:, :1] > 0), mean, 0)
        parts = jnp.split(mean, [own.shape[1]], axis=1)
        if self.kind in OF_ALL_CAUSES:
            return [part.max(axis=1, keepdims=True) for part in parts]
        return [part * (heads @ sample.failed + 1) / (heads @ first_known(sample) + 1) for part in parts]

    def _exhaustion(self, hazards: Hazards, times: Array) -> tuple[Array, Array]:
        """`Edges.size` and `Edges.doubt`, which concern the times at which everyone at risk fails."""
        sample, grid, adding = self.sample, self.grid, self.accumulation
        heads = jnp.where(self.rows, head_counts(sample), 0)
        at_risk = grid.jumps(sample.timeline.at_risk(heads))[:, None]
        failures = grid.jumps(sample.timeline.at_exits(heads * self._failed))[:, None]
        final = capped(hazards.jump)[1] & self.product
        if self.product and self.kind in ("incidence", "survival"):
            # One more subject, at risk throughout, would have this chance of outliving the rest (Fay et al. 2013).
            ended = up_to(final.astype(jnp.int32)) > 0
            outliving = jnp.where(final, 1, at_risk + 1 - failures) / (at_risk + 1)
            passed, logs = adding.locate(times).passed, jnp.where(ended[:-1] | (failures == 0), 0, jnp.log(outliving))
            return jnp.where(ended, jnp.expm1(-up_to(logs)), 0)[passed], jnp.zeros_like(times)[:, None]
        everyone = (failures > 0) & (final | (failures > at_risk - 0.5))
        lower = hazards._replace(jump=hazards.jump * (1 - everyone / jnp.sqrt(jnp.maximum(failures, 1))))
        doubt = jnp.abs(adding.at(hazards, times) - adding.at(lower, times))
        return jnp.zeros_like(doubt), doubt

    def defined(self, hazards: Hazards, times: Array) -> Bool[Array, "t #c"]:
        """Where the data say anything."""
        grid, probabilities = self.grid, self.accumulation.probabilities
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
