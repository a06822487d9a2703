"""Keeping a partial likelihood's exponentials in range when linear predictors lie very far apart.

The likelihood compares only rows that are at risk together. So it does not change if a constant is taken from all the
predictors in a spell of time that shares no row with the rest, as when every row is cut at one time. Nor, to rounding,
does it change if an early row whose predictor dwarfs all later ones is lowered, with all before it, so that it still
dwarfs them. A row's level is the amount that is taken from its predictor in these ways.
"""

from math import log
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import bounded_exp, cumulate, epsilon, rarely
from crjax.core.curves.hazards import Grid
from crjax.core.model import RelativeRisk
from crjax.core.sample import Sample
from crjax.core.timeline import Timeline


class Spells(NamedTuple):
    """The stretches of a sample's rows that share no risk set with each other."""

    codes: Int[Array, " n"] | None  # each row's spell; None if there is only one
    # The rows that are in every risk set of their spell up to their exit, and in no later one.
    throughout: Bool[Array, "#n #c"]

    @classmethod
    def of(cls, sample: Sample) -> "Spells":
        timeline = sample.timeline
        if sample.entry is None:
            return cls(sample.strata, jnp.ones((1, 1), bool))
        starts_spell = timeline.at_risk((sample.weights > 0).astype(jnp.int32)) == 0
        if timeline.strata is not None:
            starts_spell |= timeline.strata != jnp.roll(timeline.strata, 1)
        codes = cumulate(starts_spell.astype(jnp.int32))
        failures = timeline.at_exits(sample.failed.astype(sample.time.dtype))
        failures_before_entry = cumulate(failures, codes)[timeline.exit] - timeline.while_at_risk(failures)
        return cls(codes[timeline.exit], failures_before_entry[:, None] < 0.5)

    def levels(
        self, timeline: Timeline, present: Bool[Array, " n"], log_risk: Float[Array, "n c"]
    ) -> Float[Array, "n c"]:
        """What to take from each row's predictors: nothing, unless they span more than rounding can tell apart."""
        log_risk = lax.stop_gradient(log_risk)
        gap = -1.1 * log(epsilon(log_risk))  # a log risk this far below another is lost in rounding beside it

        def work_out() -> Array:
            highest = cumulate(jnp.where(present[:, None], log_risk, -jnp.inf), self.codes, reverse=True, largest=True)
            rise = highest - jnp.roll(highest, -1, axis=0)
            codes = jnp.zeros(len(log_risk), int) if self.codes is None else self.codes
            follows = (codes == jnp.roll(codes, -1)).at[-1].set(False)[:, None] & jnp.isfinite(rise)
            excess = jnp.where(follows & self.throughout, jnp.maximum(rise - gap, 0), 0)
            cut = cumulate(excess, self.codes, reverse=True)
            levels = cut + cumulate(highest - cut, self.codes, largest=True)
            levels = jax.ops.segment_max(levels, timeline.exit, len(timeline.time))[timeline.exit]  # ties share one
            top = jnp.where(present[:, None], levels, jnp.inf).min(axis=0)
            return jnp.where(present[:, None], levels, jnp.maximum(levels, log_risk)) - jnp.where(present.any(), top, 0)

        return rarely(log_risk.max() - log_risk.min() > gap, work_out, jnp.zeros_like(log_risk))


class Levels(NamedTuple):
    """The levels of a fitted model, which its baseline hazards must allow for."""

    of_rows: Float[Array, "n c"]
    of_points: Float[Array, "points c"]  # the level of the next row to exit

    @classmethod
    def of(cls, timeline: Timeline, levels: Float[Array, "n c"]) -> "Levels":
        def at_points() -> Array:
            return levels.at[jnp.searchsorted(timeline.exit, jnp.arange(len(timeline.time)))].get(mode="clip")

        zeros = jnp.zeros((len(timeline.time), levels.shape[1]), levels.dtype)
        return cls(levels, rarely((levels != 0).any(), at_points, zeros))

    @classmethod
    def none(cls, sample: Sample) -> "Levels":
        return cls(jnp.zeros_like(sample.time)[:, None], jnp.zeros_like(sample.timeline.time)[:, None])

    def multiplier(self, grid: Grid, risk: RelativeRisk | None) -> Float[Array, "g #m"]:
        """The factor that turns jumps over the lowered risk sums into the hazards' jumps for the grid's profile.

        With no `risk`, the jumps are those of the baseline.
        """
        levels = grid.rates(self.of_points)
        return bounded_exp(-levels) if risk is None else risk._replace(offset=risk.offset - levels).of(grid.covariates)
