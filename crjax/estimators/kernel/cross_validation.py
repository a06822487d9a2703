"""Bandwidths by cross-validation: a leave-one-out Brier score of the incidence, weighted for censoring.

The paper's criterion compares the estimator with itself, so it has no bias term and always prefers a wider window.
Here the outcome at time t is a failure's shares if it has failed by t, and 0 for a row still at risk. It is predicted
by the local fit to everyone else's outcomes. That is the local Aalen–Johansen estimator with the whole sample's
censoring in place of the local one, and takes one matrix product for all rows and times.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import cumulate, divide, up_to
from crjax.core.attribution.base import Attribution
from crjax.core.sample import Sample, unweighted_counts
from crjax.core.scores import Followed, squared_errors
from crjax.core.variance import units
from crjax.estimators.kernel.smoother import LeftOut, Smoother, covariate_sd, subject_fractions
from crjax.estimators.optimise import descend

MOST_ROWS = 2000  # that are scored; the criterion's cost grows as the square of this

_QUANTILES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # of the failure times, at which predictions are scored
_STARTS = np.log([0.25, 0.5, 1, 2, 4, 16])  # multiples of the rule of thumb, of which the best is refined
_STEPS = 30  # of the search that refines it
# Each prediction is pulled towards the overall incidence with the weight of this many rows, so that a row with no
# neighbours has one.
_PRIOR_ROWS = 0.1
_GOLDEN = 2654435769  # 2³² over the golden ratio: its multiples wrap around as evenly as any can


class _Scored(NamedTuple):
    """The rows that are cross-validated."""

    covariates: Float[Array, "r k"]
    mass: Float[Array, " r"]  # case weights, with a subject's divided among its rows
    weights: Float[Array, "r q"]  # case weights over the chance of being under observation
    outcomes: Float[Array, "r q m"]
    left_out: LeftOut


def _outcomes(sample: Sample, shares: Float[Array, "n m"]) -> tuple[Float[Array, "n q"], Float[Array, "n q m"]]:
    """Each row's weight and outcome at each of the scored times. A time's weights add up to 1.

    Curves are counted from time 0, so no subject's clock starts again at its entry.
    """
    running = cumulate(jnp.where(sample.failed, sample.weights, 0))
    present = sample.weights > 0
    times = sample.time[jnp.searchsorted(running, (_QUANTILES - 1e-6).astype(running.dtype) * running[-1])]
    followed = Followed(None, present, sample.time, sample.failed, sample.timeline, sample.entry)
    inverse = jax.vmap(followed.inverse_chances, (None, 0), 1)(sample.weights, times)
    weights = divide(sample.weights, sample.weights.sum())[:, None] * inverse
    return weights, (sample.time[:, None] <= times)[:, :, None] * shares[:, None]


def _evenly_chosen(sample: Sample) -> Int[Array, " r"]:
    """Up to `MOST_ROWS` rows: whole subjects, spread evenly over the order of their times, and padding last."""
    present = sample.weights > 0
    rank = up_to(present.astype(jnp.int32))[:-1]
    if sample.subject is not None:
        rank = jax.ops.segment_max(jnp.where(present, rank, 0), sample.subject, len(rank))[sample.subject]
    return jnp.lexsort((rank.astype(jnp.uint32) * np.uint32(_GOLDEN), ~present))[:MOST_ROWS]


def _scored(sample: Sample, shares: Array, rows: Int[Array, " r"]) -> _Scored:
    """The chosen `rows`, with their outcomes and weights, and the unit that each one's prediction leaves out."""
    weights, outcomes = _outcomes(sample, shares)
    unit = units(sample)
    copies = unweighted_counts(sample) if sample.cluster is None else jnp.ones_like(sample.time)
    left_out = LeftOut(jnp.arange(len(copies)) if unit is None else unit, 1 - divide(1, copies))
    mass = sample.weights * subject_fractions(sample)
    scored = jax.tree.map(lambda x: x[rows], _Scored(sample.covariates, mass, weights, outcomes, left_out))
    # Everything is counted in subjects, whatever the scale of the sampling weights.
    subjects = (unweighted_counts(sample) * subject_fractions(sample))[rows].sum()
    mass, weights = (divide(subjects * x, x.sum(axis=0)) for x in (scored.mass, scored.weights))
    return scored._replace(mass=mass, weights=weights)


def _brier_score(smoother: Smoother, sample: Sample, scored: _Scored) -> Array:
    """The criterion: the Brier score of each row's leave-one-out prediction, averaged over the scored times."""
    r, q, m = scored.outcomes.shape
    weights = scored.weights[:, :, None]
    cases = weights * scored.outcomes
    values = jnp.concatenate([cases, weights], axis=2)
    overall = divide(cases.sum(axis=0), weights.sum(axis=0))
    sums, _, near = smoother.local_sums(
        sample, scored.covariates, scored.mass, values.reshape(r, -1), scored.mass > 0, scored.left_out
    )
    sums = sums.reshape(r, q, m + 1) * near[:, None, None]
    predicted = (sums[:, :, :m] + _PRIOR_ROWS * overall) / (jnp.maximum(sums[:, :, m:], 0) + _PRIOR_ROWS)
    return squared_errors(cases, weights - cases, jnp.clip(predicted, 0, 1)).sum() / q


def cross_validate(smoother: Smoother, free: Bool[Array, " k"], attribution: Attribution, sample: Sample) -> Array:
    """The smoother's bandwidths, with the `free` ones chosen. They are constants, with no derivatives in the data."""
    import optax  # slow to import, and most fits never need it

    given = smoother.bandwidth
    smoother, attribution, sample = lax.stop_gradient((smoother, attribution, sample))
    rows = _evenly_chosen(sample)
    scored = _scored(sample, attribution.fitted(sample, attribution.solve(sample).state).events, rows)
    continuous = np.array(smoother.levels) == 0
    rate = 1 / (4 + int(continuous.sum()))
    subjects = scored.mass.sum()
    # The constant 2.34 is that of the normal reference rule for the Epanechnikov kernel.
    rule_of_thumb = 2.34 * covariate_sd(sample) * jnp.maximum(subjects, 1) ** -rate
    # The best bandwidths shrink at known rates as n grows, which carries them from the chosen rows to the sample.
    shrink = divide(subjects, unweighted_counts(sample) @ subject_fractions(sample))
    shrink = jnp.where(continuous, rate, 2 * rate) * jnp.log(jnp.where(shrink > 0, shrink, 1))

    def bandwidths(x: Array) -> Array:
        """The bandwidths for the search's coordinates: a log multiple of the rule of thumb, or a shifted logit."""
        return jnp.where(continuous, rule_of_thumb * jnp.exp(x), jax.nn.sigmoid(x - 1.5))

    def criterion(x: Array, scored: _Scored) -> Array:
        return _brier_score(
            replace(smoother, bandwidth=jnp.where(free, bandwidths(x), smoother.bandwidth)), sample, scored
        )

    starts = jnp.asarray(_STARTS, sample.time.dtype)[:, None] * continuous
    start = starts[lax.map(lambda x: criterion(x, scored), starts).argmin()]
    # The score has a kink wherever a row enters a window, which defeats a line search but not steps of a set size.
    adam = optax.adam(optax.cosine_decay_schedule(0.4, _STEPS), b1=0.6, b2=0.9)
    return jnp.where(free, bandwidths(descend(adam, criterion, start, scored, max_steps=_STEPS) + shrink), given)
