"""Fine and Gray's risk sets, in which a failure stays on with the weight w (r − Jⱼ) H(t)/H(X).

Here w is its case weight, r its factor in the risk sets, Jⱼ its share of the cause, and X its time. H(t) = Y(t)/S(t−),
the weight at risk over the all-cause survival, is the weight that would be under observation at t had nobody failed
(Geskus 2011). It is taken within the failure's stratum and group of censoring. Without delayed entry it is proportional
to G(t−), the chance of not having been censored.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from crjax.core.arrays import before, cumulate, divide, pytree
from crjax.core.attribution import Shares
from crjax.core.numerics.blocks import weighted_squares
from crjax.core.sample import Sample
from crjax.estimators.cox.levels import Spells
from crjax.estimators.cox.likelihood import Likelihood


def _observable(sample: Sample, weights: Float[Array, "n groups"], last: Any) -> Float[Array, "points groups"]:
    """H for each group. Rows that fail at t are at risk of censoring at t, so those censored at t are not in S."""
    timeline = sample.timeline
    present = (weights > 0).astype(jnp.int32)
    ends = (sample.failed | last)[:, None]
    count = timeline.at_risk(present)
    size = jnp.where(count > 0, timeline.at_risk(weights), 0)
    failures = timeline.at_exits(weights * sample.failed[:, None])
    goes_on = count > timeline.at_exits(present * ends)
    remaining = size - timeline.at_exits(weights * ends)
    log_survival = before(-jnp.log1p(divide(failures, remaining, goes_on)), timeline.strata)
    return size * jnp.exp(-log_survival)


@pytree
class Subdistribution(Likelihood):
    """The partial likelihood with Fine and Gray's risk sets.

    If follow-up is cut into periods, a failure has a further row for each later period, with that period's covariates.
    """

    observable: Float[Array, "points groups"]  # H
    groups: Int[Array, " n"] | None  # None | each row's group of censoring, if there are several
    staying: Float[Array, "n c"]  # w (r − J) / H(X), from a failure's exit to the end of its segment
    carried: Float[Array, "n c"] | None  # the same weight, on a failure's further rows
    segments: Int[Array, " points"] | None  # codes for the stretches of the timeline in one stratum and period

    @property
    def by_column(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("events", "staying") if self.carried is None else ("events", "staying", "carried")

    @classmethod
    def of(
        cls, sample: Sample, covariates: Array, shares: Shares, weights: Array, cuts: Any, n_groups: int
    ) -> "Subdistribution":
        """The likelihood of some weighted shares. H is estimated with the case `weights`."""
        timeline = sample.timeline
        events, exposure = shares
        segments = sample.timeline.strata
        further, last = further_and_last(sample)
        groups = sample.censoring if n_groups > 1 else None
        member = True if groups is None else groups[:, None] == jnp.arange(n_groups)
        observable = _observable(sample, jnp.where(further, 0, weights)[:, None] * member, last)
        at_exit = observable[timeline.exit, 0 if groups is None else groups]
        staying = divide(jnp.where(sample.failed[:, None], exposure[:, None] - events, 0), at_exit[:, None])
        carried = None
        if cuts is not None and sample.subject is not None:
            carried = jax.ops.segment_sum(staying, sample.subject, len(staying))[sample.subject] * further[:, None]
            segments = jnp.searchsorted(cuts, timeline.time) + (len(cuts) + 1) * (0 if segments is None else segments)
        exposure = jnp.where(further, 0, exposure)
        return cls(timeline, covariates, events, exposure, observable, groups, staying, carried, segments)

    def levels(self, log_risk: Array) -> Array:
        """A failure that stays is in later risk sets too, so no row can be lowered once there has been one."""
        if self.timeline.row is not None:
            return super().levels(log_risk)
        none_stay = cumulate((self.staying != 0).astype(jnp.int32), self.timeline.strata) == 0
        return Spells(self.timeline.strata, none_stay).levels(self.timeline, self.exposure != 0, log_risk)

    def sums(self, values: Array) -> Array:
        def of_group(values: Array, observable: Array) -> Array:
            staying = before(self.timeline.at_own_exits(self.staying * values), self.segments)
            if self.carried is not None:
                staying += self.timeline.at_risk(self.carried * values)
            return observable[:, None] * staying

        def add(total: Array, group: Array) -> tuple[Array, None]:
            in_group = values * jnp.asarray(self.groups == group)[:, None]
            return total + of_group(in_group, self.observable[:, group]), None

        if self.groups is None:
            return super().sums(values) + of_group(values, self.observable[:, 0])
        return lax.scan(add, super().sums(values), jnp.arange(self.observable.shape[1]))[0]

    def information(self, relative: Array, jumps: Array, sums: Array) -> Any:
        expected = (relative * jax.vjp(self.sums, relative)[1](jumps)[0])[:, 0]
        between = weighted_squares(self.sums(relative * self.covariates), divide(jumps, sums)[:, 0])
        return expected, weighted_squares(self.covariates, expected), between


def further_and_last(sample: Sample) -> tuple[Any, Any]:
    """The rows that come after their subject's failure, and the last of each subject's other rows."""
    if sample.subject is None or sample.entry is None:
        return False, True
    n = len(sample.time)
    subject = sample.subject
    failure = jax.ops.segment_min(jnp.where(sample.failed, sample.time, jnp.inf), subject, n)[subject]
    further = (sample.entry >= failure) & ~sample.failed
    exits = jnp.where(further | (sample.weights == 0), -1, sample.time)
    return further, exits == jax.ops.segment_max(exits, subject, n)[subject]
