"""Robust covariances of Nelson–Aalen-like processes at every time at once, in O(n).

Autodiff takes a pass over the data for each time, which is O(n²) for all of them. But a unit's influence on such a
process at the time t is L(t) x(t) + G(t) φ. The loading L and the Jacobian G are shared by all units. φ is the unit's
influence on the parameters, and x is a short state that changes only when one of the unit's rows enters or exits (see
`Linearised`). With sums over the units, the variance is

    L (Σ x xᵀ) Lᵀ + 2 L (Σ x φᵀ) Gᵀ + G (Σ φ φᵀ) Gᵀ,

and the first two sums are cumulative sums, along the timeline, of their changes at each point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import cumulate, epsilon, row_sums
from crjax.core.model import Linearised
from crjax.core.sample import Sample
from crjax.core.variance import Pools, unit_sums, units, weight_sd


class ParameterInfluence(NamedTuple):
    """φ, the units' scaled influence on some parameters, which does not change with time; and Σ φ φᵀ."""

    influence: Float[Array, "n q"]
    covariance: Float[Array, "q q"]

    @classmethod
    def of(cls, influence: Float[Array, "q n"], sample: Sample) -> "ParameterInfluence":
        """Sum the rows' influence within units."""
        sums = unit_sums(influence, sample)
        return cls(sums.T, sums @ sums.T)


class States(NamedTuple):
    """The state x of the unit that each point belongs to, just before the point and just after it.

    A state's columns are the unit's settled influence, and then the features of its rows that are at risk.
    """

    before: Float[Array, "points s"]
    after: Float[Array, "points s"]
    at_risk: np.ndarray  # which columns are features; they end at exactly 0, whereas the settled columns start at 0
    owner: Int[Array, " points"] | None  # each point's unit; None if points, rows and units are all the same


def state_steps(sample: Sample, settled: Float[Array, "points o"], features: Float[Array, "n d"]) -> tuple[Array, ...]:
    """Each row's state at time 0, and the step in its state at each point, both scaled by `weight_sd`.

    A row's features join its state at its entry, and leave at its exit.
    """
    timeline = sample.timeline
    scale = weight_sd(sample)[:, None]
    features = features * scale
    from_the_start = features if sample.entry is None else jnp.where(sample.entry[:, None] > 0, 0, features)
    steps = jnp.hstack([settled * timeline.by_point(scale), -timeline.signed(features)])
    return jnp.pad(from_the_start, ((0, 0), (settled.shape[1], 0))), steps


def track(sample: Sample, settled: Float[Array, "points o"], features: Float[Array, "n d"]) -> States:
    """The states of units whose rows have `features` while at risk, and add `settled` as they enter and exit."""
    timeline = sample.timeline
    unit = units(sample)
    initial, steps = state_steps(sample, settled, features)
    at_risk = np.repeat([False, True], [settled.shape[1], features.shape[1]])
    if unit is None and timeline.row is None:
        return States(initial, initial + steps, at_risk, None)
    unit = jnp.arange(len(initial)) if unit is None else unit
    owner = timeline.by_point(unit)
    initial = jax.ops.segment_sum(initial, unit, len(initial))
    # Sort the points by unit and then by time, so that a cumulative sum within each unit gives its states.
    order = jnp.argsort(owner, stable=True) if sample.strata is None else jnp.lexsort((timeline.time, owner))
    after = initial[owner] + jnp.zeros_like(steps).at[order].set(cumulate(steps[order], owner[order]))
    return States(after - steps, after, at_risk, owner)


class TimeBins(NamedTuple):
    """The intervals into which some times cut the timeline. Changes are summed within each, and then accumulated."""

    of_point: Int[Array, " points"]  # each point's interval: how many of the times lie before it
    order: Int[Array, " t"]  # the permutation that sorts the times
    ascending: bool  # whether `of_point` is sorted, as it is without strata

    @classmethod
    def between(cls, times: Float[Array, " t"], sample: Sample) -> "TimeBins":
        times, points = lax.stop_gradient((times, sample.timeline.time))
        order = jnp.argsort(times)
        if sample.strata is not None:
            return cls(jnp.searchsorted(times[order], points), order, False)
        passed = jnp.searchsorted(points, times, side="right")
        return cls(cumulate(jnp.zeros(len(points) + 1, jnp.int32).at[passed].add(1))[:-1], order, True)

    def running(self, change: Float[Array, "points s"], ends_at_zero: Any) -> Float[Array, "t s"]:
        """The value at each time of some sums, from their `change` at each point.

        `ends_at_zero` marks the sums that are 0 after the last point. The others are 0 before the first.
        """
        change = jax.ops.segment_sum(change, self.of_point, len(self.order) + 1, indices_are_sorted=self.ascending)
        # Sums over those at risk shrink to 0, so counting them back from the end keeps the tail accurate.
        values = jnp.where(ends_at_zero, -cumulate(change, reverse=True)[1:], cumulate(change)[:-1])
        return jnp.zeros_like(values).at[self.order].set(values)


def running_covariance(
    bins: TimeBins,
    left: States,
    left_loading: Float[Array, "t #c a"],
    right: States | ParameterInfluence,
    right_loading: Float[Array, "t #c b"],
) -> Float[Array, "t c"]:
    """The covariance between two processes, for each of their c columns at each time.

    It is L (Σ x yᵀ) Mᵀ, where x and y are a unit's `left` and `right` states, and L and M their loadings. A scan takes
    one column of x at a time, so that no array holds a matrix for every point.
    """
    if isinstance(right, ParameterInfluence):
        on_parameters = right.influence if left.owner is None else right.influence[left.owner]

    def add_column(total: Array, column: Any) -> tuple[Array, None]:
        before, after, loading, at_risk = column
        if isinstance(right, ParameterInfluence):
            products = bins.running((after - before)[:, None] * on_parameters, at_risk)
        else:
            change = after[:, None] * right.after - before[:, None] * right.before
            products = bins.running(change, at_risk | right.at_risk)
        return total + loading * (right_loading * products[:, None]).sum(axis=2), None

    columns = (left.before.T, left.after.T, jnp.moveaxis(left_loading, 2, 0), left.at_risk)
    shape = jnp.broadcast_shapes(left_loading.shape[:2], right_loading.shape[:2])
    return lax.scan(add_column, jnp.zeros(shape, left.after.dtype), columns)[0]


def running_variance(
    sample: Sample, curve: Linearised, fixed: ParameterInfluence, times: Float[Array, " t"], *, difference: bool
) -> tuple[Float[Array, "t c"], Bool[Array, ""]]:
    """A curve's robust variance, and whether rounding has left that variance accurate.

    It may not be accurate if rows enter later whose features are many orders of magnitude above those of the rows at
    risk. `difference` says that the curve is a contrast of two curves.
    """
    if not curve.loading.size:
        return ((curve.jacobian @ fixed.covariance) * curve.jacobian).sum(axis=2), jnp.array(True)
    bins = TimeBins.between(times, sample)
    states = track(sample, curve.settled, curve.features)
    variance = running_covariance(bins, states, curve.loading, states, curve.loading)
    if fixed.influence.size:
        variance += 2 * running_covariance(bins, states, curve.loading, fixed, curve.jacobian)
        variance += ((curve.jacobian @ fixed.covariance) * curve.jacobian).sum(axis=2)
    if difference:
        # A contrast's terms can cancel exactly. A square root would turn what rounding leaves of them into a visible
        # standard error, so a variance that is negligible beside the terms' own squares is set to 0.
        squares = bins.running(states.after**2 - states.before**2, states.at_risk)[:, None]
        uncancelled = row_sums(curve.loading**2 * squares) + curve.jacobian**2 @ jnp.diagonal(fixed.covariance)
        variance = jnp.where(variance > 64 * epsilon(variance) * uncancelled, variance, 0 * variance)
    if sample.entry is None:
        return variance, jnp.array(True)
    n_settled = curve.settled.shape[1]
    eps = epsilon(variance)
    # Sums over those at risk are counted back from the end, so they carry the rounding of all later entries.
    to_come = bins.running(-(states.after[:, n_settled:] ** 2), True)
    rounding = eps * row_sums(curve.loading[:, :, n_settled:] ** 2 * to_come[:, None])
    return variance, (rounding <= eps**0.4 * jnp.maximum(variance, eps**0.5)).all()


def pooled_influence(
    sample: Sample, curve: Linearised, fixed: ParameterInfluence, times: Float[Array, " t"], pools: Pools
) -> Float[Array, "pools t c"]:
    """The signed sum of the units' influence on a curve, within each pool and at each time.

    The influence is linear in the states, so the states are summed within pools first, one column at a time.
    """
    unit = jnp.arange(len(sample.time)) if (unit := units(sample)) is None else unit
    bins = TimeBins.between(times, sample)
    owner = sample.timeline.by_point(unit)
    initial, steps = state_steps(sample, curve.settled, curve.features)
    initial = jax.ops.segment_sum(initial * pools.sign[unit, None], pools.of_unit[unit], pools.count)

    def add_column(total: Array, column: Any) -> tuple[Array, None]:
        start, step, loading = column
        change = jnp.zeros((len(times) + 1, pools.count), step.dtype)
        change = change.at[bins.of_point, pools.of_unit[owner]].add(step, mode="drop")
        return total + loading[:, :, None] * (start + cumulate(change)[:-1])[:, None], None

    columns = initial.T, (steps * pools.sign[owner, None]).T, jnp.moveaxis(curve.loading[bins.order], 2, 0)
    sums = lax.scan(add_column, curve.jacobian[bins.order] @ pools.sums(fixed.influence).T, columns)[0]
    return jnp.moveaxis(sums[jnp.argsort(bins.order)], 2, 0)
