"""Keeping a partial likelihood's exponentials in range when linear predictors lie very far apart.

The likelihood compares only rows that are at risk together. So it does not change if a constant is taken from all the
predictors in a spell of time that shares no row with the rest, as when every row is cut at one time. Nor, to rounding,
does it change if an early row whose predictor dwarfs all later ones is lowered, with all before it, so that it still
dwarfs them.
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

    codes: Int[Array, " n"] | None  # None if there is only one
    throughout: Bool[
        Array, "#n #c"
    ]  # the rows that are in every risk set of their spell up to their exit, and no later

    @classmethod
    def of(cls, sample: Sample) -> "Spells":
        timeline = sample.timeline
        if sample.entry is None:
            return cls(sample.strata, jnp.ones((1, 1), bool))
        fresh = timeline.at_risk((sample.weights > 0).astype(jnp.int32)) == 0
        if timeline.strata is not None:
            fresh |= timeline.strata != jnp.roll(timeline.strata, 1)
        codes = cumulate(fresh.astype(jnp.int32))
        failures = timeline.at_exits(sample.failed.astype(sample.time.dtype))
        missed = cumulate(failures, codes)[timeline.exit] - timeline.while_at_risk(failures)
        return cls(codes[timeline.exit], missed[:, None] < 0.5)

    def levels(self, timeline: Timeline, present: Bool[Array, " n"], score: Float[Array, "n c"]) -> Float[Array, "n c"]:
        """What to take from each row's predictors: nothing, unless they span more than rounding can tell apart."""
        score, gap = lax.stop_gradient(score), -1.1 * log(epsilon(score))

        def work_out() -> Array:
            highest = cumulate(jnp.where(present[:, None], score, -jnp.inf), self.codes, reverse=True, largest=True)
            rise = highest - jnp.roll(highest, -1, axis=0)
            codes = jnp.zeros(len(score), int) if self.codes is None else self.codes
            follows = (codes == jnp.roll(codes, -1)).at[-1].set(False)[:, None] & jnp.isfinite(rise)
            excess = jnp.where(follows & self.throughout, jnp.maximum(rise - gap, 0), 0)
            cut = cumulate(excess, self.codes, reverse=True)
            levels = cut + cumulate(highest - cut, self.codes, largest=True)
            levels = jax.ops.segment_max(levels, timeline.exit, len(timeline.time))[timeline.exit]  # ties share one
            top = jnp.where(present[:, None], levels, jnp.inf).min(axis=0)
            return jnp.where(present[:, None], levels, jnp.maximum(levels, score)) - jnp.where(present.any(), top, 0)

        return rarely(score.max() - score.min() > gap, work_out, jnp.zeros_like(score))


class Levels(NamedTuple):
    """Those of a fitted model, for its baseline hazards."""

    of_rows: Float[Array, "n c"]
    of_points: Float[Array, "points c"]  # that of the next row to exit

    @classmethod
    def of(cls, timeline: Timeline, levels: Float[Array, "n c"]) -> "Levels":
        def at_points() -> Array:
            return levels.at[jnp.searchsorted(timeline.exit, jnp.arange(len(timeline.time)))].get(mode="clip")

        none = jnp.zeros((len(timeline.time), levels.shape[1]), levels.dtype)
        return cls(levels, rarely((levels != 0).any(), at_points, none))

    @classmethod
    def none(cls, sample: Sample) -> "Levels":
        return cls(jnp.zeros_like(sample.time)[:, None], jnp.zeros_like(sample.timeline.time)[:, None])

    def multiplier(self, grid: Grid, risk: RelativeRisk | None) -> Float[Array, "g #m"]:
        """From jumps over the lowered risk sums to those of the grid's profile or, with no `risk`, of the baseline."""
        levels = grid.rates(self.of_points)
        return bounded_exp(-levels) if risk is None else risk._replace(offset=risk.offset - levels).of(grid.covariates)
