"""Hazards that depend on the case weights only through a few parameters and through sums at each time.

A row adds to two kinds of sum: its events to the sum at its exit, and its features, such as its relative risks, to the
sum over each risk set that it is in. A curve's derivative at t in the hazards' increment at u has the form
a(u) + F(t) b(u), as `Accumulation.derivative` shows. So every row's influence at all times is a short state for each
row, times a loading for each time: a `Linearised`. Every derivative here is by autodiff.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from crjax.core.arrays import scale_rows, up_to
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import GridCurve
from crjax.core.model import Linearised, Parameters, Variables, is_small
from crjax.core.numerics.blocks import map_in_blocks
from crjax.core.sample import Sample
from crjax.core.variance import weight_jacobian


class Contributions(NamedTuple):
    """What each row adds to the sums, for each unit of its case weight."""

    events: Float[Array, "n e"]  # added at the row's exit; the first m columns are its shares
    features: Float[Array, "n d"]  # added at every point at which the row is at risk
    exposure: Float[Array, " n"]  # r; it is used only to find the empty risk sets, by whether it is 0


class Sums(NamedTuple):
    """Weighted `Contributions`: events summed over each point's exits, features over its risk set, and rows' wr."""

    events: Float[Array, "points e"]
    features: Float[Array, "points d"]
    exposure: Float[Array, " n"]


@dataclass(frozen=True)
class Increments:
    """The hazards of one profile, as a function of the variables.

    Attributes:
        terms: from the parameters to each row's `Contributions`.
        hazards: from the parameters and the `Sums` to the hazards, in which each knot uses only its own point's sums.
    """

    sample: Sample
    contributions: Callable[[Parameters], Contributions]
    hazards: Callable[[Parameters, Sums], Hazards]

    def sums(self, contributions: Contributions, at: Variables) -> Sums:
        """The `Sums` of the rows' terms, at the case weights of `at`."""
        timeline = self.sample.timeline

        def weighted(weights: Array) -> tuple[Array, Array]:
            events, features = (scale_rows(values, weights) for values in contributions[:2])
            return timeline.at_exits(events), timeline.at_risk(features)

        return Sums(*at.by_point(self.sample, weighted), lax.stop_gradient(contributions.exposure * at.weights))

    def __call__(self, at: Variables) -> Hazards:
        return self.hazards(at.parameters, self.sums(self.contributions(at.parameters), at))


def in_parts(parameters: Any, sample: Sample) -> list[tuple[Any, Callable[[Any], Any]]]:
    """Split a tree into parts to differentiate one at a time. Each comes with a function that puts it back.

    The derivatives of a single leaf skip all the work that the leaf does not touch. But they lengthen the program, so
    the tree stays whole if the sample is small or the leaves are many.
    """
    leaves, structure = jax.tree.flatten(parameters)
    if is_small(sample) or not 1 < len(leaves) <= 4:
        return [(parameters, lambda whole: whole)]

    def put_back(index: int, leaf: Any) -> Any:
        return jax.tree.unflatten(structure, [*leaves[:index], leaf, *leaves[index + 1 :]])

    return [(leaf, partial(put_back, index)) for index, leaf in enumerate(leaves)]


def influence_on(parameters: Callable[[Array], Any], fitted: Any, sample: Sample) -> Float[Array, "q n"]:
    """Each row's influence on the flattened tree `parameters(weights)`, which is `fitted` at the sample's weights."""

    def flat(index: int, weights: Array) -> Array:
        return ravel_pytree(in_parts(parameters(weights), sample)[index][0])[0].astype(weights.dtype)

    return jnp.vstack([weight_jacobian(partial(flat, index), sample) for index in range(len(in_parts(fitted, sample)))])


@dataclass(frozen=True)
class IncrementCurve(GridCurve):
    """A curve whose standard errors at any number of times take one pass over the data."""

    hazards: Increments

    def _hazards_without(self, removed: Array) -> Increments:
        return replace(self.hazards, hazards=lambda *inputs: self.hazards.hazards(*inputs).without(removed))

    def jump_per_weight(self) -> Array:
        increments = self.hazards
        parameters = self.fitted.parameters
        sums = increments.sums(increments.contributions(parameters), self.fitted)
        ones = jnp.zeros_like(sums.events).at[:, : self.sample.n_causes].set(1)  # later columns are not shares
        return increments.hazards(parameters, sums._replace(events=ones)).jump

    def linearised(self, times: Array, few_at_risk: Array | None) -> Linearised:
        """Every row's influence on the curve, by a forward pass for each column of the sums and each parameter.

        A knot's hazards depend on its own point's sums alone. So one pass, in which a column changes by 1 at every
        point, gives the derivative at each point separately. A row's events add their effect at its exit. Its features
        add the running sum of their effects from its entry to its exit or, while it is still at risk, to the time of
        the curve. The part up to that time is the same for all rows, so it goes into the loading.
        """
        increments = self.hazards
        timeline = self.sample.timeline
        parameters = self.fitted.parameters
        contributions = increments.contributions(parameters)
        sums = increments.sums(contributions, self.fitted)
        hazards, by_sums = jax.linearize(
            lambda events, features: increments.hazards(parameters, Sums(events, features, sums.exposure)), *sums[:2]
        )
        states = self.accumulation.states(hazards)
        place = self.accumulation.locate(times)
        to_terms, to_curve = self.accumulation.derivative(hazards, states, place)
        state_size = states.shape[1]

        def curve_change(running: Array, change: Hazards) -> Array:
            """The change in the curve, from running sums at every knot, or from a single one for all times."""
            drift = None if change.drift is None else change.drift[place.ahead]
            return to_curve(running if len(running) == 1 else running[place.passed], drift)

        events, features = (jnp.where(self.rows[:, None], values, 0) for values in contributions[:2])
        zero_sums = jax.tree.map(jnp.zeros_like, sums[:2])
        at_points = self.grid.at_points

        def unit_change(values: Array, index: Array) -> Array:
            """A change of 1 in one column of some sums at every point, scaled up where few are at risk."""
            ones = jnp.broadcast_to(jnp.arange(values.shape[1]) == index, values.shape).astype(values.dtype)
            return ones if few_at_risk is None else ones * few_at_risk[:, None]

        def add_event(jumps: Array, index: Array) -> tuple[Array, None]:
            change = by_sums(unit_change(sums.events, index), zero_sums[1])
            return jumps + events[:, index, None] * at_points(to_terms(change))[timeline.exit], None

        def add_feature(settled: Array, index: Array) -> tuple[Array, Array]:
            change = by_sums(zero_sums[0], unit_change(sums.features, index))
            running = up_to(to_terms(change))
            settled = settled + timeline.signed(features[:, index, None]) * at_points(running[1:])
            return settled, curve_change(running, change)

        scan: Any = partial(lax.scan, unroll=1 if is_small(self.sample) else 4)
        jumps = scan(add_event, jnp.zeros((len(events), state_size), events.dtype), np.arange(events.shape[1]))[0]
        settled, while_at_risk = scan(add_feature, timeline.at_own_exits(jumps), np.arange(features.shape[1]))
        unit_states = jnp.eye(state_size, dtype=events.dtype)[:, None]
        no_change = jax.tree.map(jnp.zeros_like, hazards)
        loading = jnp.concatenate([jax.vmap(lambda total: curve_change(total, no_change))(unit_states), while_at_risk])

        weights = self.sample.weights

        def jacobian_in(part: Any, put_back: Callable[[Any], Any]) -> Array:
            """The curve's derivative in one part of the parameters, with the case weights held fixed."""
            flat, unravel = ravel_pytree(part)
            if not flat.size:
                return jnp.zeros((0, *loading.shape[1:]), loading.dtype)
            by_parameter = jax.linearize(lambda x: increments(Variables(put_back(unravel(x)), weights)), flat)[1]

            def derivative(index: Array) -> Array:
                change = by_parameter((jnp.arange(flat.size) == index).astype(flat.dtype))
                return curve_change(up_to(to_terms(change)), change)

            return map_in_blocks(derivative, flat.size, cost=hazards.jump.size)

        jacobian = jnp.concatenate([jacobian_in(*part) for part in in_parts(parameters, self.sample)])
        value = self.accumulation.finish(self.accumulation.read(states, hazards, place))
        return Linearised(value, settled, features, jnp.moveaxis(loading, 0, 2), jnp.moveaxis(jacobian, 0, 2))
