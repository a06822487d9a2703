"""Hazards that depend on the case weights only through a few parameters and through sums at each time.

For those, a curve's derivative in the hazards' increment at u is a(u) + F(t) b(u), so the influence of every row on it
at all times is a short state for each row, times a loading for each time. Every derivative here is by autodiff.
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
from crjax.core.blocks import map_in_blocks
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import GridCurve
from crjax.core.model import Linearised, Parameters, Variables, is_small
from crjax.core.sample import Sample
from crjax.core.variance import weight_jacobian


class Terms(NamedTuple):
    """What each row adds to the sums, for each unit of its case weight."""

    events: Float[Array, "n e"]  # at its exit
    features: Float[Array, "n d"]  # while it is at risk
    exposure: Float[Array, " n"]  # r; only whether it is 0 may matter, to find the empty risk sets


class Sums(NamedTuple):
    """The weighted `Terms`: of those who exit at each point, of those at risk there, and of each row."""

    events: Float[Array, "points e"]
    features: Float[Array, "points d"]
    exposure: Float[Array, " n"]


@dataclass(frozen=True)
class Increments:
    """The hazards of one profile, as a function of the variables.

    Attributes:
        terms: from the parameters to each row's `Terms`.
        hazards: from the parameters and the `Sums` to the hazards, in which each knot uses only its own point's sums.
    """

    sample: Sample
    terms: Callable[[Parameters], Terms]
    hazards: Callable[[Parameters, Sums], Hazards]

    def sums(self, terms: Terms, at: Variables) -> Sums:
        timeline = self.sample.timeline

        def weighted(weights: Array) -> tuple[Array, Array]:
            events, features = (scale_rows(values, weights) for values in terms[:2])
            return timeline.at_exits(events), timeline.at_risk(features)

        return Sums(*at.by_point(self.sample, weighted), lax.stop_gradient(terms.exposure * at.weights))

    def __call__(self, at: Variables) -> Hazards:
        return self.hazards(at.parameters, self.sums(self.terms(at.parameters), at))


def in_parts(parameters: Any, sample: Sample) -> list[tuple[Any, Callable[[Any], Any]]]:
    """Parts of a tree, each with how to put it back. Alone, a leaf's derivatives skip all that it does not touch."""
    leaves, structure = jax.tree.flatten(parameters)
    if is_small(sample) or not 1 < len(leaves) <= 4:
        return [(parameters, lambda whole: whole)]

    def put_back(place: int, leaf: Any) -> Any:
        return jax.tree.unflatten(structure, [*leaves[:place], leaf, *leaves[place + 1 :]])

    return [(leaf, partial(put_back, place)) for place, leaf in enumerate(leaves)]


def influence_on(parameters: Callable[[Array], Any], fitted: Any, sample: Sample) -> Float[Array, "q n"]:
    """The derivative in each row's weight of the flattened tree that `parameters` gives, which is `fitted` at those."""

    def flat(place: int, weights: Array) -> Array:
        return ravel_pytree(in_parts(parameters(weights), sample)[place][0])[0].astype(weights.dtype)

    return jnp.vstack([weight_jacobian(partial(flat, place), sample) for place in range(len(in_parts(fitted, sample)))])


@dataclass(frozen=True)
class IncrementCurve(GridCurve):
    """A curve whose errors at any number of times take one pass over the data."""

    hazards: Increments

    def _hazards_without(self, removed: Array) -> Increments:
        return replace(self.hazards, hazards=lambda *inputs: self.hazards.hazards(*inputs).without(removed))

    def jump_per_weight(self) -> Array:
        increments, parameters = self.hazards, self.fitted.parameters
        sums = increments.sums(increments.terms(parameters), self.fitted)
        ones = jnp.zeros_like(sums.events).at[:, : self.sample.n_causes].set(1)  # any further columns are no shares
        return increments.hazards(parameters, sums._replace(events=ones)).jump

    def linearised(self, times: Array, few_at_risk: Array | None) -> Linearised:
        increments, timeline, parameters = self.hazards, self.sample.timeline, self.fitted.parameters
        terms = increments.terms(parameters)
        sums = increments.sums(terms, self.fitted)
        hazards, by_sums = jax.linearize(
            lambda events, features: increments.hazards(parameters, Sums(events, features, sums.exposure)), *sums[:2]
        )
        states, place = self.accumulation.states(hazards), self.accumulation.locate(times)
        (respond, at_times), outputs = self.accumulation.derivative(hazards, states, place), states.shape[1]

        def read(running: Array, change: Hazards) -> Array:
            drift = None if change.drift is None else change.drift[place.ahead]
            return at_times(running if len(running) == 1 else running[place.passed], drift)

        events, features = (jnp.where(self.rows[:, None], values, 0) for values in terms[:2])
        nothing, at_points = jax.tree.map(jnp.zeros_like, sums[:2]), self.grid.at_points

        def column(values: Array, index: Array) -> Array:
            ones = jnp.broadcast_to(jnp.arange(values.shape[1]) == index, values.shape).astype(values.dtype)
            return ones if few_at_risk is None else ones * few_at_risk[:, None]

        def add_event(jumps: Array, index: Array) -> tuple[Array, None]:
            change = by_sums(column(sums.events, index), nothing[1])
            return jumps + events[:, index, None] * at_points(respond(change))[timeline.exit], None

        def add_feature(settled: Array, index: Array) -> tuple[Array, Array]:
            change = by_sums(nothing[0], column(sums.features, index))
            running = up_to(respond(change))
            return settled + timeline.signed(features[:, index, None]) * at_points(running[1:]), read(running, change)

        scan: Any = partial(lax.scan, unroll=1 if is_small(self.sample) else 4)
        jumps = scan(add_event, jnp.zeros((len(events), outputs), events.dtype), np.arange(events.shape[1]))[0]
        settled, while_at_risk = scan(add_feature, timeline.at_own_exits(jumps), np.arange(features.shape[1]))
        level, still = jnp.eye(outputs, dtype=events.dtype)[:, None], jax.tree.map(jnp.zeros_like, hazards)
        loading = jnp.concatenate([jax.vmap(lambda total: read(total, still))(level), while_at_risk])

        weights = self.sample.weights

        def jacobian_in(part: Any, put_back: Callable[[Any], Any]) -> Array:
            flat, unravel = ravel_pytree(part)
            if not flat.size:
                return jnp.zeros((0, *loading.shape[1:]), loading.dtype)
            by_parameter = jax.linearize(lambda x: increments(Variables(put_back(unravel(x)), weights)), flat)[1]

            def slope(index: Array) -> Array:
                change = by_parameter((jnp.arange(flat.size) == index).astype(flat.dtype))
                return read(up_to(respond(change)), change)

            return map_in_blocks(slope, flat.size, cost=hazards.jump.size)

        jacobian = jnp.concatenate([jacobian_in(*part) for part in in_parts(parameters, self.sample)])
        value = self.accumulation.finish(self.accumulation.read(states, hazards, place))
        return Linearised(value, settled, features, jnp.moveaxis(loading, 0, 2), jnp.moveaxis(jacobian, 0, 2))
