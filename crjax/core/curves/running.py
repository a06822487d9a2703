"""Robust covariances of Nelson–Aalen-like processes at every time at once, in O(n).

Autodiff takes a pass over the data for each time, which is O(n²) for all of them. But a unit's influence on such a
process is a loading, shared by all units, times a short state that changes only when one of the unit's rows enters or
exits. The states' cross-products are then cumulative sums along the timeline.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from crjax.core.arrays import cumulate
from crjax.core.sample import Sample
from crjax.core.variance import spread, units


class States(NamedTuple):
    """Units' states. Their columns are the settled influence, the features now at risk, and the fixed influence."""

    initial: Float[Array, "n s"]
    before: Float[Array, "points s"]  # of the unit that each point belongs to
    after: Float[Array, "points s"]
    at_risk: np.ndarray  # which columns are features; they end at exactly 0


def track(
    sample: Sample,
    event: Float[Array, "n o"],
    features: Float[Array, "n d"],
    compensator: Float[Array, "points d o"],
    fixed: Float[Array, "n q"],
) -> States:
    """The states behind a process on which, by time t, a row's influence is

        event · 1{exited by t} − featuresᵀ (growth of `compensator` while at risk up to t) + fixedᵀ C(t).

    A state's loading is then the identity, −compensator(t) and C(t), side by side.
    """
    timeline, scale = sample.timeline, spread(sample)[:, None]
    event, features, fixed = event * scale, features * scale, fixed * scale
    leaving = timeline.signed(features)
    if timeline.row is not None and timeline.sign is not None:
        event = jnp.where(timeline.sign[:, None] > 0, event[timeline.row], 0)
    settled = event - (leaving[:, :, None] * compensator).sum(axis=1)
    steps = jnp.hstack([settled, -leaving, jnp.zeros((len(settled), fixed.shape[1]), fixed.dtype)])
    from_the_start = features if sample.entry is None else jnp.where(sample.entry[:, None] > 0, 0, features)
    initial = jnp.hstack([jnp.zeros((len(fixed), settled.shape[1]), fixed.dtype), from_the_start, fixed])
    at_risk = np.repeat([False, True, False], [settled.shape[1], features.shape[1], fixed.shape[1]])

    unit = units(sample)
    if unit is None and timeline.row is None:
        return States(initial, initial, initial + steps, at_risk)
    unit = jnp.arange(len(initial)) if unit is None else unit
    owner = unit if timeline.row is None else unit[timeline.row]
    initial = jax.ops.segment_sum(initial, unit, len(initial))
    order = jnp.argsort(owner, stable=True)
    after = initial[owner] + jnp.zeros_like(steps).at[order].set(cumulate(steps[order], owner[order]))
    return States(initial, after - steps, after, at_risk)


def running_covariance(
    left: States,
    left_loading: Float[Array, "t #c a"],
    right: States,
    right_loading: Float[Array, "t #c b"],
    passed: Int[Array, " t"],
) -> Float[Array, "t c"]:
    """Each output's covariance between two processes, once `passed` points have gone by."""
    order = jnp.argsort(passed)
    count = len(passed)
    # Points between the same two requested times can be summed before anything is accumulated.
    interval = cumulate(jnp.zeros(len(left.after) + 1, jnp.int32).at[passed].add(1))[:-1]

    def add_column(total: Array, column: Any) -> tuple[Array, None]:
        initial, before, after, loading, at_risk = column
        change = after[:, None] * right.after - before[:, None] * right.before
        change = jax.ops.segment_sum(change, interval, count + 1, indices_are_sorted=True)
        # Sums over those at risk shrink to 0, so counting them back from the end keeps the tail accurate.
        products = jnp.where(
            at_risk | right.at_risk,
            -cumulate(change, reverse=True)[1:],
            initial @ right.initial + cumulate(change)[:-1],
        )
        products = jnp.zeros_like(products).at[order].set(products)
        return total + loading * (right_loading * products[:, None]).sum(axis=2), None

    columns = (left.initial.T, left.before.T, left.after.T, jnp.moveaxis(left_loading, 2, 0), left.at_risk)
    shape = jnp.broadcast_shapes(left_loading.shape[:2], right_loading.shape[:2])
    return lax.scan(add_column, jnp.zeros(shape, left.after.dtype), columns)[0]
