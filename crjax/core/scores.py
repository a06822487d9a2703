"""The Brier score and the AUC of predicted risks, weighted for censoring, when a failure may be shared among causes.

At a time τ, a subject is a case by its share of the cause if it has failed by then, and a control by the rest of its
weight. A subject who was censored before τ is neither, and the others are weighted up to stand in for it (Gerds and
Schumacher 2006; Blanche, Dartigues and Jacqmin-Gadda 2013).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import before, cumulate, divide, epsilon, pytree, static
from crjax.core.attribution.base import Shares
from crjax.core.model import Variables
from crjax.core.numerics.sorting import first_of_tie, invert, namespace, time_order
from crjax.core.sample import Sample
from crjax.core.timeline import Timeline


def from_entry(time: Any, entry: Any, subject: Any, present: Any) -> tuple[Any, Any]:
    """Which rows end a subject's first unbroken spell of follow-up, and for each row, the row that began its spell.

    A gap between a subject's rows counts as censoring.
    """
    xp = namespace(time, entry, subject, present)
    rows = np.arange(len(time))
    if subject is None or entry is None:
        return present, rows
    order = xp.lexsort((time, subject, ~present))
    time = time[order]
    entry = entry[order]
    subject = xp.where(present, subject, -1)[order]
    starts_subject = (subject != xp.roll(subject, 1)) | (rows == 0)
    starts_spell = starts_subject | (entry > xp.roll(time, 1))
    spell_start = first_of_tie(xp.cumsum(starts_spell))
    unsort = invert(order)
    return (xp.roll(starts_spell, -1) & starts_subject[spell_start])[unsort] & present, order[spell_start][unsort]


@pytree
class Followed:
    """Subjects, sorted by their group of censoring and by how long they were followed."""

    rows: Int[Array, " n"] | None  # each subject's last row in the sample; None if the subjects are its rows
    counted: Bool[Array, " n"]  # False for padding
    time: Float[Array, " n"]
    failed: Bool[Array, " n"]
    timeline: Timeline
    entry: Float[Array, " n"] | None = None  # the times of entry, if the clock does not start at each subject's own
    n_groups: int = static(1)

    @classmethod
    def of(cls, rows: Any, counted: Any, time: Any, failed: Any, groups: Any = None, n_groups: int = 1) -> "Followed":
        """Sort these columns, which have an entry for each subject, and build their timeline."""
        order = time_order(time, groups)
        timeline = Timeline.build(time[order], None, None if groups is None else groups[order])
        return cls(rows[order], counted[order], time[order], failed[order], timeline, None, n_groups)

    def of_rows(self, values: Any) -> Any:
        """A column of the sample, for each of these subjects."""
        return namespace(values, self).where(self.counted, values if self.rows is None else values[self.rows], 0)

    def inverse_chances(self, weights: Float[Array, " n"], time: Any) -> Float[Array, " n"]:
        """The inverse probability of censoring weights at `time`.

        They are 1/G(X−) for a subject who fails at X ≤ `time`, 1/G(`time`) for one who is still followed after it, and
        otherwise 0. G, the chance of not having been censored, is the share at risk over the Kaplan–Meier survival. So
        failures leave before the censorings that are tied with them, and the same formula allows for delayed entry.
        """
        timeline = self.timeline
        groups = self.timeline.strata

        def in_group(values: Array) -> Array:
            return values.sum() if groups is None else jax.ops.segment_sum(values, groups, self.n_groups)[groups]

        size, occupied = timeline.size(weights)
        jumps = divide(timeline.at_exits(jnp.where(self.failed, weights, 0)), size, occupied)
        log_surviving = jnp.log1p(-jnp.where(jumps < 1 - epsilon(jumps) ** 0.6, jumps, 0))
        if_failed = divide(jnp.exp(before(log_surviving, groups)), size, occupied)[timeline.exit]
        followed = (self.time > time) & (True if self.entry is None else self.entry <= time)
        survival = jnp.exp(in_group(jnp.where(timeline.time <= time, log_surviving, 0)))
        if_followed = divide(survival, in_group(jnp.where(followed, weights, 0)))
        return in_group(weights) * jnp.where(
            followed, if_followed, jnp.where(self.failed & (self.time <= time), if_failed, 0)
        )


class Outcomes(NamedTuple):
    """The weights of the `Followed` subjects, as cases and as controls, for one cause at one time."""

    weights: Float[Array, " n"]  # the case weights, without those for censoring
    cases: Float[Array, " n"]
    controls: Float[Array, " n"]
    copies: Any  # how many identical subjects each stands for

    @classmethod
    def of(cls, sample: Sample, followed: Followed, shares: Shares, at: Variables, time: Any, cause: Any) -> "Outcomes":
        """The outcomes at `time`, from `shares` that are already multiplied by the case weights."""
        weights, events, exposure = map(followed.of_rows, (at.weights, shares.events.T[cause], shares.exposure))
        inverse = followed.inverse_chances(weights, time)
        copies = jnp.ones((), weights.dtype)
        cases = jnp.where(followed.time <= time, inverse * events, 0)
        if sample.counts is not None:  # the jackknife deletes one of a row's copies
            copies = followed.of_rows(sample.counts * (divide(at.weights, sample.weights) if at.refitted else 1))
        return cls(weights, cases, inverse * exposure - cases, copies)


def squared_errors(cases: Array, controls: Array, risks: Array) -> Array:
    """Each subject's part of the Brier score."""
    return cases * (1 - risks) ** 2 + controls * risks**2


def brier(outcomes: Outcomes, risks: Float[Array, " n"]) -> Array:
    """The mean squared difference between the risks and what happened."""
    return divide(squared_errors(outcomes.cases, outcomes.controls, risks).sum(), outcomes.weights.sum())


def null_brier(outcomes: Outcomes) -> Array:
    """The Brier score of the best risk for everyone alike, which is the Aalen–Johansen estimate."""
    cases, controls = outcomes.cases.sum(), outcomes.controls.sum()
    return divide(divide(cases * controls, cases + controls), outcomes.weights.sum())


def ranks_of(risks: Any) -> Any:
    """For each risk, how many of the risks are smaller. None may be negative."""
    order = time_order(risks)
    return first_of_tie(risks[order])[invert(order)]


def pairs(outcomes: Outcomes) -> Array:
    """The weight of all pairs of a case and a control. A subject who is partly both is no pair with itself."""
    return outcomes.cases.sum() * outcomes.controls.sum() - _own_pairs(outcomes)


def _own_pairs(outcomes: Outcomes) -> Array:
    """The weight of the pairs whose case and control are the same subject."""
    return divide(outcomes.cases * outcomes.controls, outcomes.copies).sum()


def auc(outcomes: Outcomes, ranks: Int[Array, " n"]) -> Array:
    """The share of the case–control `pairs` in which the case has the higher risk. A tie counts as a half."""
    tied = jax.ops.segment_sum(outcomes.controls, ranks, len(ranks))
    below = (cumulate(tied) - tied / 2)[ranks]
    return divide((outcomes.cases * below).sum() - _own_pairs(outcomes) / 2, pairs(outcomes))
