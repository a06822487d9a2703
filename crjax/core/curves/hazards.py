"""From increments of cause-specific hazards on the data's own time grid to curves at any time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import along_rows, bounded_exp, cumulate, divide, epsilon, prepend, up_to
from crjax.core.curves.monotone import make_monotone
from crjax.core.curves.smoothing import default_bandwidth, smooth
from crjax.core.model import Curve, Profile
from crjax.core.sample import Sample, in_stratum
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
        if profile.starts is None:
            return cls(time, profile.covariates, None, inside, None, time, start, end, rows)
        changes = jnp.clip(profile.starts, 0, end)
        merged = jnp.concatenate([time, changes])
        order = jnp.argsort(merged, stable=True)
        point = jnp.concatenate([jnp.arange(len(time)), jnp.searchsorted(time, changes)])[order]
        owns_jump = (order < len(time)) & (True if inside is None else inside[point])
        segment = jnp.maximum(jnp.searchsorted(profile.starts, merged[order]) - 1, 0)
        knot = invert(order)[: len(time)]
        return cls(merged[order], profile.covariates[segment], point, owns_jump, knot, time, start, end, rows)

    def points_passed(self, times: Float[Array, " t"]) -> Int[Array, " t"]:
        """How many of the timeline's points lie at or before each time."""
        return jnp.searchsorted(self.point_time, times, side="right")

    @property
    def width(self) -> Float[Array, " g"]:
        """The length of the interval that ends at each knot, up to the end of follow-up."""
        return jnp.where(self.time <= self.end, self.time - prepend(0, self.time[:-1]), 0)

    def rates(self, values: Float[Array, "points ..."]) -> Float[Array, "g ..."]:
        """Carry over values that hold throughout each point's interval."""
        return values if self.point is None else values[self.point]

    def at_points(self, values: Float[Array, "g ..."]) -> Float[Array, "points ..."]:
        """The values at the knots that are the timeline's points."""
        return values if self.knot is None else values[self.knot]

    def jumps(self, values: Float[Array, "points ..."]) -> Float[Array, "g ..."]:
        """Carry over values that belong to each point's instant."""
        values = self.rates(values)
        return values if self.owns_jump is None else jnp.where(along_rows(self.owns_jump, values), values, 0)


class Hazards(NamedTuple):
    """Increments of the cumulative hazards: a steady drift up to each knot, then a jump at it."""

    jump: Float[Array, "g m"]
    drift: Float[Array, "g m"] | None = None

    @property
    def total(self) -> Float[Array, "g m"]:
        return self.jump if self.drift is None else self.jump + self.drift


def failing_share(hazard: Array) -> Array:
    """(1 − e⁻ˣ)/x: the probability of failing under a continuous hazard x, per unit of that hazard."""
    small = jnp.abs(hazard) < epsilon(hazard) ** 0.2
    series = 1 - hazard / 2 * (1 - hazard / 3 * (1 - hazard / 4 * (1 - hazard / 5)))
    return jnp.where(small, series, divide(1 - bounded_exp(-hazard), hazard, ~small))


def capped(jump: Float[Array, "g m"]) -> tuple[Float[Array, "g m"], Bool[Array, "g 1"]]:
    """Jumps scaled down to a total of at most 1, and where they reach it, so that nobody survives."""
    total = jump.sum(axis=1, keepdims=True)
    final = total > 1 - epsilon(jump) ** 0.6
    return jump / jnp.where(final, total, 1), final


def _drifted(state: Array, drift: Array, probabilities: bool) -> Array:
    """A state after some drift. A state is the cumulative hazards, or the incidences followed by survival."""
    if not probabilities:
        return state + drift
    total, survival = drift.sum(axis=1, keepdims=True), state[:, -1:]
    return jnp.hstack([state[:, :-1] + survival * drift * failing_share(total), survival * bounded_exp(-total)])


def knot_by_knot(hazards: Hazards, product: bool) -> tuple[Float[Array, "g m"], Float[Array, "g 1"], Array | None]:
    """From each knot to the next: the chance of each cause, the log of that of surviving, and whether none can.

    A jump multiplies survival by 1 − ΔΛ if `product` (the product integral), and otherwise by exp(−ΔΛ).
    """
    jump, drift = hazards
    total = jump.sum(axis=1, keepdims=True)
    if product:
        failing, final = capped(jump)
        log_surviving = jnp.log1p(-jnp.where(final, 0, total))
    else:
        failing, log_surviving, final = jump * failing_share(total), -total, None
    if drift is not None:
        drifting = drift.sum(axis=1, keepdims=True)
        failing = drift * failing_share(drifting) + bounded_exp(-drifting) * failing
        log_surviving -= drifting
    return failing, log_surviving, final


def probability_states(hazards: Hazards, product: bool) -> Float[Array, "g+1 m+1"]:
    """Incidences and survival at the start and after each knot. They sum to 1."""
    failing, log_surviving, final = knot_by_knot(hazards, product)
    alive = True if final is None else cumulate(final.astype(jnp.int32)) == 0
    survival = prepend(1, jnp.where(alive, bounded_exp(cumulate(log_surviving)), 0))
    return jnp.hstack([up_to(survival[:-1] * failing), survival])


@dataclass(frozen=True)
class GridCurve(Curve):
    """A curve computed on the data's own grid and then read off, so that the requested times never change a value."""

    sample: Sample
    grid: Grid
    hazards: Callable[[Float[Array, " n"]], Hazards]
    kind: str
    bandwidth: Array | None
    product: bool  # see `knot_by_knot`
    lost: Bool[Array, " m"] | None = None  # causes whose hazards could not be estimated

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", self.grid.rows)

    @property
    def _probabilities(self) -> bool:
        return self.kind in ("incidence", "survival")

    def _states(self, hazards: Hazards) -> Array:
        if self._probabilities:
            return probability_states(hazards, self.product)
        return up_to(hazards.total)

    def _locate(self, times: Array) -> tuple[Int[Array, " t"], Int[Array, " t"], Float[Array, "t 1"]]:
        """How many knots lie at or before each time, the next knot, and how much of the way to it is gone."""
        knots = self.grid.time
        passed = jnp.searchsorted(knots, times, side="right")
        ahead, behind = jnp.minimum(passed, len(knots) - 1), prepend(0, knots)[passed]
        return passed, ahead, divide(jnp.maximum(times - behind, 0), knots[ahead] - behind)[:, None]

    def _moved(self, state: Array, drift: Array | None, fraction: Array) -> Array:
        return state if drift is None else _drifted(state, fraction * drift, self._probabilities)

    def _read(self, states: Array, hazards: Hazards, times: Array) -> tuple[Array, Int[Array, " t"]]:
        """The state at each time, and how many knots lie at or before it."""
        passed, ahead, fraction = self._locate(times)
        return self._moved(states[passed], None if hazards.drift is None else hazards.drift[ahead], fraction), passed

    def _rising(self, states: Array) -> Array:
        """The columns that this kind of curve is made from, each of which should rise from 0."""
        return 1 - states[:, -1:] if self.kind == "survival" else states[:, : self.sample.n_causes]

    def _finish(self, rising: Array) -> Array:
        if self.kind == "survival":
            return 1 - rising
        return bounded_exp(-rising) if self.kind == "net_survival" else rising

    def smoothing_bandwidth(self) -> Array:
        """The given bandwidth, or the default for this curve's rows."""
        return default_bandwidth(self.sample, self.rows) if self.bandwidth is None else self.bandwidth

    def raw(self, weights: Array, times: Array) -> Array:
        hazards, grid = self.hazards(weights), self.grid
        if self.kind == "hazard":
            return smooth(grid.time, *hazards, times, self.smoothing_bandwidth(), grid.start, grid.end)
        return self._finish(self._rising(self._read(self._states(hazards), hazards, times)[0]))

    def report(self, times: Array, monotone: bool | str) -> Array:
        hazards = self.hazards(self.sample.weights)
        if self.kind == "hazard":
            values = self.raw(self.sample.weights, times)
            values = jnp.maximum(values, 0) if monotone else values
        else:
            states = self._states(hazards)
            now, passed = self._read(states, hazards, times)
            values = self._rising(now)
            if monotone:
                before = None
                if hazards.drift is not None:
                    before = self._rising(_drifted(states[:-1], hazards.drift, self._probabilities))
                pool_at = (hazards.jump != 0).any(axis=1) if monotone == "isotonic" else None
                after = self._rising(states[1:])
                values = make_monotone(values, passed, before, after, pool_at, probabilities=self._probabilities)
            values = self._finish(values)
        return jnp.where(self.defined(hazards, times), values, jnp.nan)

    def defined(self, hazards: Hazards, times: Array) -> Bool[Array, "t #c"]:
        """Where the data say anything."""
        grid = self.grid
        if self.kind == "hazard":
            defined = (times >= grid.start) & (times <= grid.end)
        else:
            # Once survival is 0 the probabilities are settled. With delayed entry the hazards may yet go on.
            settled = capped(hazards.jump)[1][:, 0] & (self._probabilities | (grid.time >= grid.end))
            defined = (times <= grid.end) | (settled.any() & self.product)
        defined = (defined & self.rows.any())[:, None]
        if self.lost is not None:
            defined &= ~self.lost.any() if self._probabilities else ~self.lost
        return defined
