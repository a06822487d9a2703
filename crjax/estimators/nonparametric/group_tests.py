"""Statistics that compare groups, each a function of the case weights. They give (causes, groups) values."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import divide
from crjax.core.curves.accumulation import Hazards, probability_states
from crjax.core.jackknife import Deletions, with_slopes
from crjax.core.model import Model, Profile, Solution
from crjax.core.sample import Sample

Statistics = tuple[Float[Array, "m groups"], Float[Array, "m groups n"]]  # with their slopes in the weights


def time_lost(
    model: Model, sample: Sample, solution: Solution, deletions: Deletions | None, groups: Array, until: Array
) -> Statistics:
    """Each cause's incidence integrated from 0 to `until` in each group; NaN if its follow-up ends before that."""

    def one(group: Array) -> tuple[Array, Array]:
        curve = model.curve(sample, solution.state, Profile(jnp.zeros((1, 0)), None, group), "time_lost", None)
        _, slopes = with_slopes(lambda weights: curve.raw(weights, until[None])[0], sample, deletions)
        return curve.report(until[None], False)[0], slopes

    areas, slopes = lax.map(one, groups)
    return areas.T, slopes.swapaxes(0, 1)


def log_rank(model: Model, sample: Sample, solution: Solution, deletions: Deletions | None, *which: Any) -> Statistics:
    """Each group's observed less expected failures of each cause, given who is at risk."""
    return _scores(model, sample, solution, deletions, *which, gray=False)


def gray(model: Model, sample: Sample, solution: Solution, deletions: Deletions | None, *which: Any) -> Statistics:
    """The same with Gray's (1988) risk sets, Y (1 − F(t−))/S(t−), which compare incidences."""
    return _scores(model, sample, solution, deletions, *which, gray=True)


def _scores(
    model: Model, sample: Sample, solution: Solution, deletions: Any, groups: Array, until: Array, *, gray: bool
) -> Statistics:
    assert sample.strata is not None
    pooled, order = sample.timeline.pooled(sample.time, sample.entry)
    member = sample.strata[order, None] == groups

    def scores(weights: Array) -> Array:
        events, exposure = (values[order] for values in model.shares(sample, solution.state, weights))
        exposure = exposure[:, None] * member
        at_risk = jnp.where(pooled.at_risk((exposure != 0).astype(jnp.int32)) > 0, pooled.at_risk(exposure), 0)[:, None]
        failures = pooled.at_exits(events[:, :, None] * member[:, None])
        if gray:
            before = probability_states(Hazards(divide(failures, at_risk)), product=True)[:-1]
            at_risk = divide(at_risk * (1 - before[:, :-1]), before[:, -1:])
        expected = failures.sum(axis=2, keepdims=True) * divide(at_risk, at_risk.sum(axis=2, keepdims=True))
        return jnp.where((pooled.time <= until)[:, None, None], failures - expected, 0).sum(axis=0)

    return with_slopes(scores, sample, deletions)
