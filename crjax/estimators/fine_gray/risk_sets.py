"""Fine and Gray's risk sets, in which a failure stays on with the weight w (r − Jⱼ) G(t−)/G(X−)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from crjax.core.arrays import cumulate, divide, epsilon, prepend, pytree, weighted_squares
from crjax.core.attribution import Shares
from crjax.core.sample import Sample
from crjax.estimators.cox.likelihood import Likelihood


def _before(values: Float[Array, "points c"], segments: Int[Array, " points"] | None) -> Float[Array, "points c"]:
    """Sums over the earlier points of each segment. At the first of tied points, those are the earlier times."""
    previous = prepend(0, values[:-1])
    if segments is not None:
        previous = jnp.where((segments == jnp.roll(segments, 1))[:, None], previous, 0)
    return cumulate(previous, segments)


@pytree
class Subdistribution(Likelihood):
    """Under periods, a failure has a further row for each later one, with that period's covariates."""

    uncensored: Float[Array, "points 1"]  # G(t−)
    staying: Float[Array, "n c"]  # w (r − J) / G(X−), from a failure's exit to the end of its segment
    carried: Float[Array, "n c"] | None  # the same, on its further rows
    segments: Int[Array, " points"] | None  # of one stratum and period

    @property
    def by_column(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("events", "staying") if self.carried is None else ("events", "staying", "carried")

    @classmethod
    def of(cls, sample: Sample, covariates: Array, shares: Shares, weights: Array, cuts: Any) -> "Subdistribution":
        """`weights` are those of the estimate of censoring."""
        timeline, (events, exposure), segments = sample.timeline, shares, sample.timeline.strata
        further, last = _further_and_last(sample)
        size, occupied = timeline.size(jnp.where(further, 0, weights))
        hazard = divide(timeline.at_exits(jnp.where(last & ~sample.failed, weights, 0)), size, occupied)
        # Where it is 1, nobody is left to need G.
        logs = jnp.log1p(-jnp.where(hazard < 1 - epsilon(hazard) ** 0.75, hazard, 0))
        uncensored = jnp.exp(_before(logs[:, None], segments))
        staying = jnp.where(sample.failed[:, None], exposure[:, None] - events, 0) / uncensored[timeline.exit]
        carried = None
        if cuts is not None and sample.subject is not None:
            carried = jax.ops.segment_sum(staying, sample.subject, len(staying))[sample.subject] * further[:, None]
            segments = jnp.searchsorted(cuts, timeline.time) + (len(cuts) + 1) * (0 if segments is None else segments)
        return cls(
            timeline, covariates, events, jnp.where(further, 0, exposure), uncensored, staying, carried, segments
        )

    def sums(self, values: Array) -> Array:
        staying = _before(self.timeline.at_own_exits(self.staying * values), self.segments)
        if self.carried is not None:
            staying += self.timeline.at_risk(self.carried * values)
        return super().sums(values) + self.uncensored * staying

    def information(self, relative: Array, jumps: Array, sums: Array) -> Any:
        expected = (relative * jax.vjp(self.sums, relative)[1](jumps)[0])[:, 0]
        between = weighted_squares(self.sums(relative * self.covariates), divide(jumps, sums)[:, 0])
        return expected, weighted_squares(self.covariates, expected), between


def _further_and_last(sample: Sample) -> tuple[Any, Any]:
    """The rows that come after their subject's failure, and the last of each subject's other rows."""
    if sample.subject is None or sample.entry is None:
        return False, True
    n, subject = len(sample.time), sample.subject
    failure = jax.ops.segment_min(jnp.where(sample.failed, sample.time, jnp.inf), subject, n)[subject]
    further = (sample.entry >= failure) & ~sample.failed
    own = jnp.where(further | (sample.weights == 0), -1, sample.time)
    return further, own == jax.ops.segment_max(own, subject, n)[subject]
