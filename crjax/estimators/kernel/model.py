"""Aalen–Johansen curves with each row weighted by how near it is to the profile (Effraimidis and Dahl 2013)."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from crjax.core.arrays import divide, epsilon, pytree
from crjax.core.attribution.base import Attribution, Shares, for_whole_subject, known_causes, unknown_only_status
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid, GridCurve
from crjax.core.curves.increments import Contributions, IncrementCurve, Increments, Sums
from crjax.core.model import Curve, Model, Offers, Parameters, Profile, Solution, Variables
from crjax.core.numerics.blocks import map_in_blocks
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag
from crjax.core.variance import unit_sums
from crjax.estimators.kernel.smoother import Smoother, subject_fractions
from crjax.estimators.local import LocalCurve

# A profile has no curves unless its weights are worth this many equally weighted subjects.
FEWEST_SUBJECTS = 5


def _known_probability(smoother: Smoother, sample: Sample, weights: Array, needed: Bool[Array, " n"]) -> Array:
    """π̂ at each needed row: the local share of failures whose cause is known."""
    counted = jnp.stack([sample.failed & ~sample.known, sample.failed], axis=1)
    needed &= counted[:, 0].any()
    mass = weights * subject_fractions(sample)
    values = jnp.where(counted, weights[:, None], 0)
    fitted, plain, _ = smoother.local_sums(sample, sample.covariates, mass, values, needed)
    probability, fallback = (1 - divide(sums[:, 0], sums[:, 1]) for sums in (fitted, plain))
    return jnp.where(probability > 0, probability, fallback)


def _inverse_weighted(smoother: Smoother, sample: Sample, weights: Array, near: Bool[Array, " n"]) -> Shares:
    """The paper's inverse-probability shares J and risk-set factors r, for the subjects that have a row in `near`."""
    needed = sample.known & (for_whole_subject(sample, 1.0 + near) > 1)
    inverse = divide(1, _known_probability(smoother, sample, weights, needed), needed)
    exposure = for_whole_subject(sample, jnp.where(sample.failed, inverse, 1))
    return Shares(known_causes(sample) * inverse[:, None], exposure)


def _positive(sample: Sample, exposure: Array) -> Bool[Array, " points"]:
    """Whether each risk set's weight is positive: local linear weights can add up to less than nothing."""
    size, occupied = sample.timeline.size(exposure)
    return occupied & (size > epsilon(size) ** 0.75 * sample.timeline.at_risk(jnp.abs(exposure)))


def enough_data(smoother: Smoother, sample: Sample, points: Float[Array, "s k"]) -> Bool[Array, " s"]:
    """Whether each point has enough independent units near it, by Kish's effective size.

    Half of the whole sample's effective size is always enough.
    """

    def effective_size(local: Array) -> Array:
        local = local * subject_fractions(sample)
        return divide((local @ sample.weights) ** 2, (unit_sums(local, sample) ** 2).sum())

    sizes = jax.vmap(lambda point: effective_size(smoother.weights_at(sample, sample.weights, point)))(points)
    return sizes >= jnp.minimum(FEWEST_SUBJECTS, effective_size(jnp.ones_like(sample.time)) / 2) * (1 - 1e-6)


class _State(NamedTuple):
    attribution: Any
    working: Any  # the attribution's fitted parameters
    fitted: Parameters = Parameters()  # empty, since each curve has parameters of its own


@pytree
class Kernel(Model):
    """Local Nelson–Aalen sums of an attribution's shares or, without one, of the paper's own inverse weights."""

    smoother: Smoother
    attribution: Attribution | None

    @property
    def offers(self) -> Offers:  # type: ignore[override]
        return Offers(smooths=True, one_pass=self.attribution is not None)

    def shape(self, sample: Sample) -> tuple[int, ...]:
        return sample.n_causes, 0

    def solve(self, sample: Sample) -> Solution:
        if self.attribution is None:
            probability = _known_probability(self.smoother, sample, sample.weights, sample.known)
            smallest = jnp.where(sample.known, probability, 1).min()
            diagnostics = {"smallest_probability": smallest, "largest_weight": 1 / smallest}
            solution = Solution(None, unknown_only_status(sample), diagnostics)
        else:
            solution = self.attribution.solve(sample)
        width = self.smoother.bandwidth
        continuous = jnp.array(self.smoother.levels) == 0
        valid = jnp.where(continuous, width > 0, (width >= 0) & (width <= 1)).all()
        status = first_failure(flag(~valid, Status.INVALID_INPUT), solution.status)
        state = _State(solution.state, (), Parameters((), sample.time[:0]))
        if self.attribution is not None:
            state = state._replace(working=self.attribution.parameters(sample, solution.state, sample.weights))
        return Solution(state, status, solution.diagnostics | {"bandwidth": width})

    def local_size(self, state: _State) -> int:
        return sum(jnp.size(leaf) for leaf in jax.tree.leaves(state.working)) + len(self.smoother.levels) + 1

    def enough_data(self, sample: Sample, profile: Profile) -> Array:
        return enough_data(self.smoother, sample, profile.covariates).all()

    def _working(self, sample: Sample, state: _State, weights: Array, near: Bool[Array, " n"]) -> Any:
        """The attribution's parameters or, without one, the shares themselves."""
        if self.attribution is None:
            return _inverse_weighted(self.smoother, sample, weights, near)
        return self.attribution.parameters(sample, state.attribution, weights)

    def _shares(self, sample: Sample, state: _State, working: Any) -> Shares:
        return working if self.attribution is None else self.attribution.shares(sample, state.attribution, working)

    def _fitted_shares(self, sample: Sample, state: _State) -> Shares:
        return self._shares(sample, state, self._working(sample, state, sample.weights, sample.weights > 0))

    def _increments(self, sample: Sample, state: _State, point: Array) -> Increments:
        """The jumps at one point. Their parameters are the working models', and the smoother's loading there."""
        m = sample.n_causes

        def terms(parameters: Parameters) -> Contributions:
            working, loading = parameters.working
            local = self.smoother.weights_given(sample, loading, point)
            events, exposure = self._shares(sample, state, working).times(local)
            if self.attribution is not None:
                return Contributions(events, exposure[:, None], exposure)
            events, features = jnp.column_stack([events, sample.failed * local]), jnp.column_stack([exposure, local])
            return Contributions(events, features, features.T)

        def hazards(_: Parameters, sums: Sums) -> Hazards:
            positive = jax.vmap(partial(_positive, sample), out_axes=1)(jnp.atleast_2d(sums.exposure))
            jumps = divide(sums.events[:, :m], sums.features[:, :1], positive[:, :1])
            if self.attribution is not None:
                return Hazards(jumps)
            # The paper's survival counts every failure, unweighted. One more column makes the jumps add up to that.
            all_causes = divide(sums.events[:, m:], sums.features[:, 1:], positive[:, 1:])
            return Hazards(jnp.hstack([jumps, all_causes - jumps.sum(axis=1, keepdims=True)]))

        return Increments(sample, terms, hazards)

    def curve(self, sample: Sample, state: _State, profile: Profile, kind: str, bandwidth: Any) -> Curve:
        points = jnp.asarray(profile.covariates)
        local = jax.vmap(lambda point: self.smoother.weights_at(sample, sample.weights, point))(points)
        near = (self.smoother.kernel(points, sample.covariates) > 0).any(axis=0) & (sample.weights > 0)
        grid = _near(Grid.build(sample, profile), sample, profile, local, near)

        def variables(weights: Array) -> Variables:
            loading_at = partial(self.smoother.loading_at, sample, weights)
            loadings = loading_at(points[0]) if profile.starts is None else jax.vmap(loading_at)(points)
            return Variables(Parameters((self._working(sample, state, weights, near), loadings), weights[:0]), weights)

        def along_path(at: Variables) -> Hazards:
            working, loadings = at.parameters.working

            def at_point(point: Array, loading: Any) -> Array:
                at_this_point = replace(at, parameters=at.parameters._replace(working=(working, loading)))
                return self._increments(sample, state, point)(at_this_point).jump

            jumps = grid.jumps(jax.vmap(at_point, out_axes=1)(points, loadings))
            in_force = jnp.maximum(jnp.searchsorted(profile.starts, grid.time) - 1, 0)
            return Hazards(jumps[jnp.arange(len(jumps)), in_force])

        increments = self._increments(sample, state, points[0])
        fitted = variables(sample.weights)
        on_grid = replace(increments, hazards=lambda *both: Hazards(grid.jumps(increments.hazards(*both).jump)))
        if profile.starts is None and self.attribution is not None:
            inner: GridCurve = IncrementCurve(sample, fitted, grid, on_grid, kind, bandwidth, product=True)
        else:
            hazards = on_grid if profile.starts is None else along_path
            inner = GridCurve(sample, fitted, grid, hazards, kind, bandwidth, product=True)
        return LocalCurve(sample, Variables.fitted(sample, state), inner, variables, self.enough_data(sample, profile))

    def inverse_probabilities(self, sample: Sample, state: Any) -> Array:
        if self.attribution is None:
            return self._fitted_shares(sample, state).exposure
        return self.attribution.inverse_probabilities(sample, state.attribution)

    def residual_parts(self, sample: Sample, state: Any) -> tuple[Array, Array, Array]:
        """Each row's hazards are estimated at its own covariates, which takes O(n²) time."""
        shares = self._fitted_shares(sample, state)
        timeline = sample.timeline

        def expected(row: Array) -> Array:
            local = sample.weights * self.smoother.weights_at(sample, sample.weights, sample.covariates[row])
            events, exposure = shares.times(local)
            jumps = divide(
                timeline.at_exits(events), timeline.at_risk(exposure)[:, None], _positive(sample, exposure)[:, None]
            )
            return timeline.while_at_risk(jumps)[row]

        return *shares, map_in_blocks(expected, len(sample.time), cost=len(sample.timeline.time) * sample.n_causes)


def _near(grid: Grid, sample: Sample, profile: Profile, local: Float[Array, "s n"], near: Array) -> Grid:
    """The grid, with follow-up cut down to that of the rows near the profile."""

    def last_time(local: Array) -> Array:
        first_of_tie = jnp.diff(sample.timeline.time, prepend=-1) > 0
        return jnp.where(_positive(sample, local * sample.weights) & first_of_tie, sample.timeline.time, 0).max()

    ends = jax.vmap(last_time)(local)
    if profile.starts is not None:  # a path ends in the first period that outlasts its neighbours
        outlasts = ends < jnp.append(profile.starts[1:], jnp.inf)
        ends = jnp.where(outlasts, jnp.maximum(ends, profile.starts), jnp.inf)
    start = grid.start if sample.entry is None else jnp.where(near, sample.entry, ends.min()).min()
    return grid._replace(start=start, end=ends.min(), rows=near)
