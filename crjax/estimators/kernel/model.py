"""Aalen–Johansen curves with each row weighted by how near it is to the profile (Effraimidis and Dahl 2013)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from crjax.core.arrays import divide, epsilon, map_in_blocks, pytree
from crjax.core.attribution.base import Attribution, Shares, for_whole_subject, known_causes, unknown_only_status
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid, GridCurve
from crjax.core.curves.increments import IncrementCurve, Increments, Sums, Terms
from crjax.core.model import Curve, Edges, Linearised, Model, Profile, Solution
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag
from crjax.core.variance import unit_sums
from crjax.estimators.kernel.smoother import Smoother, subject_shares

# A profile has no curves unless its weights are worth this many equally weighted subjects.
FEWEST_SUBJECTS = 5


def _known_probability(smoother: Smoother, sample: Sample, weights: Array, needed: Bool[Array, " n"]) -> Array:
    """π̂ at each needed row: the local share of failures whose cause is known."""
    counted = jnp.stack([sample.failed & ~sample.known, sample.failed], axis=1)
    needed &= counted[:, 0].any()
    mass, values = weights * subject_shares(sample), jnp.where(counted, weights[:, None], 0)
    fitted, plain, _ = smoother.local_sums(sample, sample.covariates, mass, values, needed)
    probability, fallback = (1 - divide(sums[:, 0], sums[:, 1]) for sums in (fitted, plain))
    return jnp.where(probability > 0, probability, fallback)


def _inverse_weighted(smoother: Smoother, sample: Sample, weights: Array, near: Bool[Array, " n"]) -> Shares:
    """The paper's J and r, for the subjects that have a row in `near`."""
    needed = sample.known & (for_whole_subject(sample, 1.0 + near) > 1)
    inverse = divide(1, _known_probability(smoother, sample, weights, needed), needed)
    exposure = for_whole_subject(sample, jnp.where(sample.failed, inverse, 1))
    return Shares(known_causes(sample) * inverse[:, None], exposure)


def _risk(sample: Sample, exposure: Array) -> tuple[Float[Array, " points"], Bool[Array, " points"]]:
    """Each risk set's weight, and whether it is positive: local linear weights can add up to less than nothing."""
    size, occupied = sample.timeline.size(exposure)
    return size, occupied & (size > epsilon(size) ** 0.75 * sample.timeline.at_risk(jnp.abs(exposure)))


def _nelson_aalen(sample: Sample, shares: Shares) -> Float[Array, "points c"]:
    size, positive = _risk(sample, shares.exposure)
    return divide(sample.timeline.at_exits(shares.events), size[:, None], positive[:, None])


def enough_data(smoother: Smoother, sample: Sample, points: Float[Array, "s k"]) -> Bool[Array, " s"]:
    """Whether each point has enough independent units near it, by Kish's effective size. Half a sample always is."""

    def effective_size(local: Array) -> Array:
        local = local * subject_shares(sample)
        return divide((local @ sample.weights) ** 2, (unit_sums(local, sample) ** 2).sum())

    sizes = jax.vmap(lambda point: effective_size(smoother.weights_at(sample, sample.weights, point)))(points)
    return sizes >= jnp.minimum(FEWEST_SUBJECTS, effective_size(jnp.ones_like(sample.time)) / 2) * (1 - 1e-6)


class _LocalCurve(Curve):
    """A curve with only the causes' columns, and NaN if there is too little data."""

    def __init__(self, inner: GridCurve, enough: Array) -> None:
        self.inner, self.enough, self.sample, self.rows = inner, enough, inner.sample, inner.rows

    def raw(self, weights: Array, times: Array) -> Array:
        return self.inner.raw(weights, times)[:, : self.sample.n_causes]

    def report(self, times: Array, monotone: bool | str) -> Array:
        return jnp.where(self.enough, self.inner.report(times, monotone)[:, : self.sample.n_causes], jnp.nan)

    def nuisance(self, weights: Array) -> Any:
        return self.inner.nuisance(weights)

    def linearised(self, times: Array, scale: Array | None = None) -> Linearised:
        return self.inner.linearised(times, scale)

    def edges(self, times: Array, alike: Array | None = None) -> Edges:
        return self.inner.edges(times, alike)


@pytree
class Kernel(Model):
    """Local Nelson–Aalen sums of an attribution's shares or, without one, of the paper's own inverse weights."""

    smoother: Smoother
    attribution: Attribution | None

    local = smooths = True

    def in_one_pass(self, profile: Profile) -> bool:
        return self.attribution is not None and profile.starts is None and profile.given is None

    def shape(self, sample: Sample) -> tuple[int, ...]:
        return sample.n_causes, 0

    def solve(self, sample: Sample) -> Solution:
        if self.attribution is None:
            probability = _known_probability(self.smoother, sample, sample.weights, sample.known)
            smallest = jnp.where(sample.known, probability, 1).min()
            found = {"smallest_probability": smallest, "largest_weight": 1 / smallest}
            solution = Solution(None, unknown_only_status(sample), found)
        else:
            solution = self.attribution.solve(sample)
        width, continuous = self.smoother.bandwidth, jnp.array(self.smoother.levels) == 0
        valid = jnp.where(continuous, width > 0, (width >= 0) & (width <= 1)).all()
        status = first_failure(flag(~valid, Status.INVALID_INPUT), solution.status)
        return Solution(solution.state, status, solution.diagnostics | {"bandwidth": width})

    def parameters(self, sample: Sample, state: Any, weights: Array) -> Array:
        return jnp.zeros(0, weights.dtype)

    def enough_data(self, sample: Sample, profile: Profile) -> Array:
        return enough_data(self.smoother, sample, profile.covariates).all()

    def _shares(self, sample: Sample, state: Any, weights: Array, near: Bool[Array, " n"]) -> Shares:
        if self.attribution is None:
            return _inverse_weighted(self.smoother, sample, weights, near)
        return self.attribution.shares(sample, state, self.attribution.parameters(sample, state, weights))

    def _jumps(self, sample: Sample, shares: Shares, weights: Array, point: Array) -> Float[Array, "points c"]:
        local = weights * self.smoother.weights_at(sample, weights, point)
        jumps = _nelson_aalen(sample, shares.times(local))
        if self.attribution is not None:
            return jumps
        # The paper's survival counts every failure, unweighted. One more column makes the jumps add up to that.
        all_causes = _nelson_aalen(sample, Shares(sample.failed[:, None], jnp.ones_like(local)).times(local))
        return jnp.hstack([jumps, all_causes - jumps.sum(axis=1, keepdims=True)])

    def curve(self, sample: Sample, state: Any, profile: Profile, kind: str, bandwidth: Any) -> Curve:
        points = jnp.asarray(profile.covariates)
        local = jax.vmap(lambda point: self.smoother.weights_at(sample, sample.weights, point))(points)
        near = (self.smoother.kernel(points, sample.covariates) > 0).any(axis=0) & (sample.weights > 0)
        grid = _near(Grid.build(sample, profile), sample, profile, local, near)

        def hazards(weights: Array) -> Hazards:
            shares = self._shares(sample, state, weights, near)
            jumps = grid.jumps(jax.vmap(lambda point: self._jumps(sample, shares, weights, point), out_axes=1)(points))
            if profile.starts is None:
                return Hazards(jumps[:, 0])
            in_force = jnp.maximum(jnp.searchsorted(profile.starts, grid.time) - 1, 0)
            return Hazards(jumps[jnp.arange(len(jumps)), in_force])

        inner = GridCurve(sample, grid, hazards, kind, bandwidth, product=True)
        if self.attribution is not None and self.in_one_pass(profile):
            increments = _increments(self.smoother, self.attribution, sample, state, points[0])
            inner = IncrementCurve(sample, grid, increments, kind, bandwidth, product=True)
        return _LocalCurve(inner, self.enough_data(sample, profile))

    def inverse_probabilities(self, sample: Sample, state: Any) -> Array:
        if self.attribution is None:
            return self._shares(sample, state, sample.weights, sample.weights > 0).exposure
        return self.attribution.inverse_probabilities(sample, state)

    def residual_parts(self, sample: Sample, state: Any) -> tuple[Array, Array, Array]:
        """Each row's hazards are estimated at its own covariates, which takes O(n²) time."""
        shares = self._shares(sample, state, sample.weights, sample.weights > 0)

        def expected(row: Array) -> Array:
            jumps = self._jumps(sample, shares, sample.weights, sample.covariates[row])
            return sample.timeline.while_at_risk(jumps[:, : sample.n_causes])[row]

        return *shares, map_in_blocks(expected, len(sample.time), cost=len(sample.timeline.time) * sample.n_causes)


def _increments(smoother: Smoother, attribution: Attribution, sample: Sample, state: Any, point: Array) -> Increments:
    """The jumps at one point, in the form that gives errors in one pass."""

    def nuisance(weights: Array) -> tuple[Any, Array | None]:
        return attribution.parameters(sample, state, weights), smoother.loading_at(sample, weights, point)

    def terms(nuisance: Any, _: None) -> Terms:
        shares = attribution.shares(sample, state, nuisance[0])
        events, exposure = shares.times(smoother.weights_given(sample, nuisance[1], point))
        return Terms(events, exposure[:, None], exposure)

    def hazards(_: Any, __: None, sums: Sums) -> Hazards:
        return Hazards(divide(sums.events, sums.features, _risk(sample, sums.exposure)[1][:, None]))

    return Increments(sample.timeline, nuisance, None, terms, hazards)


def _near(grid: Grid, sample: Sample, profile: Profile, local: Float[Array, "s n"], near: Array) -> Grid:
    """The grid, with follow-up cut down to that of the rows near the profile."""

    def last_time(local: Array) -> Array:
        first_of_tie = jnp.diff(sample.timeline.time, prepend=-1) > 0
        return jnp.where(_risk(sample, local * sample.weights)[1] & first_of_tie, sample.timeline.time, 0).max()

    ends = jax.vmap(last_time)(local)
    if profile.starts is not None:  # a path ends in the first period that outlasts its neighbours
        outlasts = ends < jnp.append(profile.starts[1:], jnp.inf)
        ends = jnp.where(outlasts, jnp.maximum(ends, profile.starts), jnp.inf)
    start = grid.start if sample.entry is None else jnp.where(near, sample.entry, ends.min()).min()
    return grid._replace(start=start, end=ends.min(), rows=near)
