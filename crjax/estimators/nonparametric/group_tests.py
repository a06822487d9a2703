"""Statistics that compare groups. Each is a function of the `Variables`, and gives (causes, groups) values.

The groups are the sample's strata. A stratified statistic sums the scores of some `blocks` of rows, within each of
which the groups are compared. Y is the weight at risk, S is survival from all causes, and F is a cause's incidence.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import before, cumulate, divide, epsilon
from crjax.core.attribution import Shares
from crjax.core.model import Model, OfVariables, Profile, Variables
from crjax.core.numerics.sorting import time_order
from crjax.core.sample import Sample
from crjax.core.timeline import Timeline


class Counts(NamedTuple):
    """Each group's risk set and failures at the points of a timeline, and its Aalen–Johansen curves."""

    at_risk: Float[Array, "points 1 groups"]
    failures: Float[Array, "points m groups"]  # 0 after the horizon
    surviving: Float[Array, "points 1 groups"]  # just before each point
    increments: Float[Array, "points m groups"]  # of the incidences

    @property
    def observable(self) -> Float[Array, "points 1 groups"]:
        """Y/S(t−): the weight that would be under observation had nobody failed."""
        return divide(self.at_risk, self.surviving)


class Comparison(NamedTuple):
    """The rows of all groups along one timeline, whose strata are the blocks."""

    timeline: Timeline
    order: Int[Array, " n"]  # the permutation that puts the sample's rows in the timeline's order
    member: Bool[Array, "n groups"]
    horizon: Float[Array, " points"]  # the time up to which the groups are compared, in each point's block
    sizes: Float[Array, "points groups"]  # the groups' numbers of subjects in each point's block

    @classmethod
    def of(cls, sample: Sample, groups: Array, until: Array, blocks: Int[Array, " n"] | None) -> "Comparison":
        """The comparison of the strata listed in `groups`, up to `until`, which is one time or one for each block."""
        assert sample.strata is not None
        order = time_order(sample.time, blocks)
        n = len(sample.time)
        codes = jnp.zeros(n, int) if blocks is None else blocks[order]
        entry = None if sample.entry is None else sample.entry[order]
        timeline = Timeline.build(sample.time[order], entry, None if blocks is None else codes)
        member = sample.strata[order, None] == groups
        weights = lax.stop_gradient(sample.weights)
        if sample.subject is not None:
            weights = divide(weights, jax.ops.segment_sum(1.0 * (weights > 0), sample.subject, n)[sample.subject])
        sizes = jax.ops.segment_sum(weights[order, None] * member, codes, n)
        of_point = timeline.by_point(codes)
        return cls(timeline, order, member, jnp.atleast_1d(until).at[of_point].get(mode="clip"), sizes[of_point])

    @property
    def remaining(self) -> Float[Array, " points"]:
        """The time from each point to the horizon."""
        return jnp.maximum(self.horizon - self.timeline.time, 0)

    def before(self, values: Array) -> Array:
        """Sums over the earlier points of each block."""
        return before(values, self.timeline.strata)

    def after(self, values: Array) -> Array:
        """Sums over the later points of each block."""
        return cumulate(values, self.timeline.strata, reverse=True) - values

    def by_group(self, values: Float[Array, "n m"]) -> Float[Array, "points m groups"]:
        """Sums over each group's rows that exit at each point, up to the horizon."""
        sums = self.timeline.at_exits(values[self.order, :, None] * self.member[:, None])
        return jnp.where((self.timeline.time <= self.horizon)[:, None, None], sums, 0)

    def counts(self, shares: Shares) -> Counts:
        """Each group's risk sets, failures and curves, from the weighted shares."""
        exposure = shares.exposure[self.order, None] * self.member
        failures = self.by_group(shares.events)
        occupied = self.timeline.at_risk((exposure != 0).astype(jnp.int32)) > 0
        at_risk = jnp.where(occupied, self.timeline.at_risk(exposure), 0)[:, None]
        jumps = divide(failures, at_risk)
        total = jumps.sum(axis=1, keepdims=True)
        final = total > 1 - epsilon(total) ** 0.6
        logs = self.before(jnp.log1p(-jnp.where(final, 0, total)))
        ended = self.before(final.astype(jnp.int32)) > 0
        surviving = jnp.where(ended, 0, jnp.exp(logs))
        return Counts(at_risk, failures, surviving, surviving * jumps / jnp.where(final, total, 1))

    def centred(self, values: Float[Array, "points m groups"]) -> Float[Array, "points m groups"]:
        """Each group's values minus their mean in its block, times its size there."""
        sizes = self.sizes[:, None]
        return sizes * (values - divide((sizes * values).sum(axis=2, keepdims=True), sizes.sum(axis=2, keepdims=True)))


def _observed_less_expected(failures: Array, at_risk: Array) -> Float[Array, "m groups"]:
    expected = failures.sum(axis=2, keepdims=True) * divide(at_risk, at_risk.sum(axis=2, keepdims=True))
    return (failures - expected).sum(axis=0)


def log_rank_score(comparison: Comparison, counts: Counts) -> Float[Array, "m groups"]:
    """Each group's observed less expected failures of each cause, given who is at risk."""
    return _observed_less_expected(counts.failures, counts.at_risk)


def gray_score(comparison: Comparison, counts: Counts) -> Float[Array, "m groups"]:
    """Observed less expected failures with Gray's (1988) risk sets, Y (1 − F(t−))/S(t−), which compare incidences."""
    return _observed_less_expected(counts.failures, counts.observable * (1 - comparison.before(counts.increments)))


def time_lost_score(comparison: Comparison, counts: Counts) -> Float[Array, "m groups"]:
    """The time that each group loses to each cause, less what it would at its block's mean."""
    return comparison.centred(counts.increments * comparison.remaining[:, None, None]).sum(axis=0)


def _scores(score: Any, model: Model, sample: Sample, state: Any, *compared: Any) -> OfVariables:
    """A `score` as a function of the variables. `compared` is the groups, horizon and blocks of `Comparison.of`."""
    comparison = Comparison.of(sample, *compared)
    return lambda at: score(comparison, comparison.counts(model.shares(sample, state, at)))


def log_rank(*arguments: Any) -> OfVariables:
    """The log-rank scores, from a model, its sample and its state, and then the groups, the horizon and the blocks."""
    return _scores(log_rank_score, *arguments)


def gray(*arguments: Any) -> OfVariables:
    """Gray's scores, from a model, its sample and its state, and then the groups, the horizon and the blocks."""
    return _scores(gray_score, *arguments)


def time_lost(model: Model, sample: Sample, state: Any, *compared: Any) -> OfVariables:
    """The scores for time lost. `compared` is the groups, the horizon and the blocks.

    The curves of `t_optimal` are not those of its shares, so without blocks its own curves are compared.
    """
    groups, until, blocks = compared
    if blocks is not None or model.offers.one_pass:
        return _scores(time_lost_score, model, sample, state, *compared)
    sizes = Comparison.of(sample, *compared).sizes[0]

    def area(at: Variables, group: Array) -> Array:
        curve = model.curve(sample, state, Profile(jnp.zeros((1, 0)), None, group), "time_lost", None)
        return curve.at(until[None])(at)[0]

    return lambda at: lax.map(partial(area, at), groups).T @ (jnp.diag(sizes) - jnp.outer(sizes, sizes / sizes.sum()))
