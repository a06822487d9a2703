"""Choosing and running the programs that give a curve or a contrast, and its influence.

There are two algorithms for the influence. The choice between them changes the time taken, and never the value.

- Reverse passes: autodiff takes a pass over the data for each time and cause. This works for every curve.
- Running sums: one pass serves all times, by summing the rows' states as in `core.curves.running`. The model must offer
  `one_pass`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from crjax.core.arrays import epsilon, is_traced
from crjax.core.curves import bands, stages
from crjax.core.curves.combinations import Combination, merged, over_members
from crjax.core.curves.intervals import Request
from crjax.core.curves.limits import distance_from_start, log_ratio
from crjax.core.curves.marginal import Population
from crjax.core.curves.stages import CurveResult
from crjax.core.curves.unsettled import INTEGRANDS, in_the_limit
from crjax.core.floors import TOO_FEW_FOR_WALD, has_floor
from crjax.core.influence import FirstOrder
from crjax.core.model import OF_ALL_CAUSES, Edges, Profile, is_small
from crjax.core.numerics.blocks import BLOCK, by_blocks
from crjax.core.numerics.sorting import namespace
from crjax.core.small_samples import FEW_AT_RISK
from crjax.core.status import Status
from crjax.core.variance import Pools
from crjax.runtime.padding import padded_count, padded_times
from crjax.runtime.programs import run, to_numpy
from crjax.runtime.route import Route
from crjax.runtime.solved import Solved

# The largest arrays of influence that are held in memory: rows × parameters for running sums, and rows × values of a
# curve for one block of reverse passes.
MOST_INFLUENCE = 150_000_000
_MOST_BY_UNIT = 2**24

# A marginal curve's work grows with the square of the rows, and with the number of times. From this many of either, its
# programs are worth optimising even for a small sample.
_MANY_SUBJECTS = 1000
_MANY_TIMES = 90


def _parameter_count(solved: Solved) -> int:
    """The number of parameters that a curve depends on: the fit's, and any that are estimated for that curve alone."""
    state = solved.solution.state
    return sum(np.size(leaf) for leaf in jax.tree.leaves(state.fitted)) + solved.model.local_size(state)


def in_one_pass(solved: Solved, kind: str, profile: Profile) -> bool:
    """Whether running sums serve a curve, so that its standard errors at all times cost little more than at one."""
    offers = solved.model.offers
    rows = len(solved.sample.time)
    if isinstance(profile, Population) or not offers.one_pass or (offers.smooths and profile.starts is not None):
        return False
    count = _parameter_count(solved)
    return offers.family or (kind != "hazard" and count * rows <= MOST_INFLUENCE and count < max(rows, 500))


class CurveEstimate(NamedTuple):
    """A curve's values as the user sees them, with what its standard errors and limits need to know of them."""

    estimate: Any  # (times, columns)
    rows: Any  # a mask of the sample's rows that the curve is about, such as those of its stratum
    has_se: Any  # where the data can give a standard error, which they cannot before anyone is at risk
    vanished: Any  # where an infinite coefficient holds the curve at its start


@dataclass(frozen=True)
class Plan:
    """How to compute one curve, or the contrast of two, for a solved model.

    Each stage is a program of its own, and times are padded so that different requests share those programs. Under a
    JAX transformation all the stages are traced into the caller's program, and nothing is padded.
    """

    route: Route
    sides: list[CurveResult]  # one curve, or the two of a contrast, without their times
    combination: Combination
    traced: bool  # whether the plan is being run under a JAX transformation

    @classmethod
    def of(cls, solved: Solved, request: Request, times: Any, *profiles: Any) -> "Plan":
        """The plan for one profile's curve, or for the contrast of the first of two profiles with the second."""
        sides = [
            CurveResult(solved.profile(profile, request), None, request.bandwidth, request.kind) for profile in profiles
        ]
        combination = Combination(request.kind, request.columns, request.ratio and len(sides) > 1)
        traced = is_traced(solved.solution, request, times, sides)
        return cls(Route.of_estimates(solved, request.variance), sides, combination, traced)

    @property
    def solved(self) -> Solved:
        return self.route.solved

    @cached_property
    def _marginal(self) -> bool:
        return any(isinstance(side.profile, Population) for side in self.sides)

    def sides_at(self, times: Any, *, pass_per_time: bool = False) -> list[CurveResult]:
        """The sides at these times, followed by any padding. `pass_per_time` is passed on to `padded_times`."""
        pass_per_time |= self._marginal and len(self.solved.sample.time) >= _MANY_SUBJECTS
        padded = times if self.traced else padded_times(times, pass_per_time=pass_per_time)
        return [replace(side, times=padded) for side in self.sides]

    def _stage(self, function: Any, *arguments: Any) -> Any:
        """Run one of the functions of `core.curves.stages` as a program."""
        large = self._marginal and len(self.solved.sample.time) >= _MANY_SUBJECTS
        return self.solved.tabulated.run(function, *arguments, large=large)

    def span(self, times: Any) -> Any:
        """How long after the curves' start each time is, as a column."""
        given = self.sides[0].profile.given
        return namespace(times, given).maximum(times - (0 if given is None else given), 0)[:, None]

    def _values(self, side: CurveResult, times: Any) -> tuple[Any, Any]:
        """One side's curve without the padded times, and the mask of the rows that it is about."""
        estimate, rows = to_numpy(self._stage(stages.estimate, side))
        return estimate[: len(times)], rows

    def _side_estimate(self, side: CurveResult, times: Any) -> CurveEstimate:
        """One side's estimate, taken to its limit if a coefficient is infinite, and with any causes combined."""
        estimate, rows = self._values(side, times)
        span = self.span(times)
        solved = self.solved
        has_se = np.True_
        vanished = np.False_
        entry = solved.sample.entry
        if (steps := solved.unsettled) is not None:
            # The raw curve's derivatives along the directions in which the likelihood is flat say whether it has a
            # limit. An integral is judged by its integrand.
            raw_side = replace(side, monotone=False, kind=INTEGRANDS.get(side.kind, side.kind))
            derivatives = to_numpy(self._stage(stages.derivative_along, raw_side, steps))[:, : len(times)]
            raw = self._values(raw_side, times)[0]
            diverges = (steps[0] != 0).any()
            estimate, vanished = in_the_limit(side.kind, span, estimate, raw, derivatives, diverges)
        estimate = merged(self.combination.columns, side.kind, estimate)
        if solved.model.offers.family:  # a curve that has not moved because a parameter is infinite has no limits
            infinite = to_numpy(solved.solution.status) == Status.INFINITE_COEFFICIENT
            start = distance_from_start(side.kind, span, 0 * span)
            has_se = ~(infinite & (abs(estimate - start) <= 64 * epsilon(estimate) * start) & (span > 0))
        elif entry is not None:
            xp = namespace(entry, rows, times)
            has_se = times[:, None] >= xp.where(rows, xp.asarray(entry), np.inf).min()
        return CurveEstimate(estimate, rows, has_se, over_members(self.combination.columns, "all", vanished))

    def side_estimates(self, times: Any, monotone: bool | str) -> list[CurveEstimate]:
        """The estimate of each side at these times."""
        return [self._side_estimate(replace(side, monotone=monotone), times) for side in self.sides_at(times)]

    def may_run_out(self, times: Any) -> bool:
        """Whether everyone at risk may have failed by one of these times. This quick check errs towards true."""
        sample = self.solved.sample
        offers = self.solved.model.offers
        if offers.family or self.traced or sample.entry is not None or sample.strata is not None or offers.smooths:
            return not offers.family
        return bool((times.max() >= np.asarray(sample.time)[np.asarray(sample.weights) > 0][-FEW_AT_RISK:]).any())

    def edges(self, times: Any) -> list[Edges]:
        """The `Edges` of each side."""
        solved = self.solved
        columns = self.combination.columns
        thin = solved.support.failures < TOO_FEW_FOR_WALD if has_floor(solved.model, solved.sample) else None
        by_side = (to_numpy(solved.tabulated.run(stages.edges, side, thin)) for side in self.sides_at(times))
        # There is a join for each field of `Edges`, for causes that are combined into one column. A failure of any of
        # those causes moves the column, so it has the largest of their steps.
        joins = ("max", "max", "max", "sum")
        return [
            Edges(*(over_members(columns, join, field[: len(times)]) for join, field in zip(joins, edges, strict=True)))
            for edges in by_side
        ]

    def blocks(self, count: int) -> list[slice]:
        """Slices that divide `count` times into blocks, each small enough to hold every unit's influence in memory."""
        size = self._times_at_once()
        return [slice(start, start + size) for start in range(0, count, size)]

    def _times_at_once(self) -> int:
        room = (BLOCK if self.traced else _MOST_BY_UNIT) // self.solved.sample.candidates.size
        # `padded_count` rounds up by at most a half, so the padded block still fits.
        return max(room, 1) if room < 4 else padded_count(room * 2 // 3)

    def _by_passes(self, times: Any, pools: Pools | None) -> FirstOrder:
        """The influence, by a reverse pass over the data for each time and cause."""
        work = partial(self._in_blocks, times, pools)
        size = min(self._times_at_once(), len(times))
        if not self.traced or size == len(times):
            return work(size)
        # The fit caches these two arrays, so they must first be computed here, outside the traced loop.
        _ = self.route.coefficient_influence, self.route.few_at_risk
        return by_blocks(work, len(times), cost=self.solved.sample.candidates.size, on_cpu=size)

    def _in_blocks(self, times: Any, pools: Pools | None, size: int) -> FirstOrder:
        """`_by_passes`, for `size` times at once."""
        sample = self.solved.sample
        large = self._marginal and (len(sample.time) >= _MANY_SUBJECTS or size >= _MANY_TIMES)

        def block(times: Any) -> FirstOrder:
            curves = [self.route.influence(side, large=large) for side in self.sides_at(times, pass_per_time=True)]
            return _unpadded(
                size, to_numpy(run(stages.by_units, curves, self.combination, pools, quick=is_small(sample)))
            )

        # All blocks are of one size, so that they share a program.
        time_blocks = namespace(times).pad(times, (0, -len(times) % size), mode="edge").reshape(-1, size)
        if self.traced and len(time_blocks) > 1:
            stacked = lax.map(block, time_blocks)
        else:
            parts = list(map(block, time_blocks))
            stacked = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *parts)
        xp = namespace(stacked)
        variance, jacobian, pooled = stacked
        joined = FirstOrder(xp.concatenate(variance), xp.concatenate(jacobian), pools and xp.hstack(pooled))
        return _unpadded(len(times), joined)

    def _states(self, times: Any) -> tuple[Any, ...]:
        """The arguments that `stages.variance_by_states` and `stages.pooled_by_states` share."""
        solved = self.solved
        route = self.route
        sides = self.sides_at(times)
        curves = [self._stage(stages.linearised, side, route.few_at_risk) for side in sides]
        parameters = None
        if curves[0].local is None:  # the curves depend on the fit's parameters, whose influence is found once
            key = "fixed", route.carries
            parameters = solved.remembered(
                key, lambda: self._stage(stages.parameter_influence, route.coefficient_influence)
            )
        return curves, self.combination, parameters, sides[0].times

    @cached_property
    def _one_pass(self) -> bool:
        return all(in_one_pass(self.solved, side.kind, side.profile) for side in self.sides)

    def _first_order(self, times: Any, pools: Pools | None) -> FirstOrder:
        """The combination's robust variance, Jacobian and pooled influence, by the quicker algorithm."""
        solved = self.solved
        offers = self.solved.model.offers
        # Running sums cost about a pass for each parameter, so for a few values reverse passes are cheaper. Those would
        # be one more program to compile, though, which does not pay for a small sample.
        may_choose = (self.traced or not is_small(solved.sample)) and not offers.family
        n_values = len(times) * (1 if self.combination.kind in OF_ALL_CAUSES else solved.sample.n_causes)
        if not self._one_pass or (may_choose and n_values * (1 if self.traced else 6) <= _parameter_count(solved)):
            return self._by_passes(times, pools)
        states = self._states(times)
        variance, sound, jacobian = to_numpy(solved.on_sample(stages.variance_by_states, *states))
        pooled = pools and to_numpy(solved.on_sample(stages.pooled_by_states, *states, pools))
        coefficients = slice(jacobian.shape[2] - solved.solution.state.fitted.coef.size, None)
        by_states = _unpadded(len(times), FirstOrder(variance, jacobian[:, :, coefficients], pooled))
        # Rounding can spoil the running sums if rows enter late whose relative risks are orders of magnitude above
        # those of the rows at risk. Reverse passes then take over. Only proportional hazards span such magnitudes.
        if solved.sample.entry is None or not offers.proportional:
            return by_states
        if is_traced(sound):
            return lax.cond(sound, lambda: by_states, lambda: self._by_passes(times, pools))
        return by_states if sound else self._by_passes(times, pools)

    def variance(self, times: Any) -> Any:
        """The variance of each column of the combination, at each time."""
        return self.route.variance(*self._as_results(times), partial(self._first_order, times))

    def _as_results(self, times: Any) -> tuple[list[CurveResult], Callable[..., Any]]:
        """The sides as results for `Route`, and the function that combines stacks of their values."""

        def combined(*curves: Any) -> Any:
            return self.combination(*(curve[:, : len(times)] for curve in curves))

        return self.sides_at(times, pass_per_time=self._marginal), combined

    def band(self, request: Request, times: Any, rows: Any) -> tuple[Any, Any]:
        """A simultaneous band's critical values, and whether each time is within the band's range.

        The failure times of `rows` set the default range, and the grid on which the largest deviation is taken.
        """
        solved = self.solved
        grid: Any
        grid, failures = to_numpy(solved.on_sample(bands.band_times, rows, request.band_range))
        # The grid's last two entries are the ends of the range. For a marginal curve each time takes a pass over all
        # the subjects, so the grid is thinned to 96 times, which is a padded count.
        if self._marginal:
            grid = np.append(np.quantile(np.unique(grid), np.linspace(0, 1, 94), method="nearest"), grid[-2:])
        inside = (times >= grid[-2]) & (times <= grid[-1])
        pools = solved.on_sample(bands.multiplier_pools, request.seed)
        estimate = self.estimate(self.side_estimates(grid, request.monotone))
        if self._one_pass:
            pooled = solved.on_sample(stages.pooled_by_states, *self._states(grid), pools)
        else:
            pooled = self._by_passes(grid, pools).pooled
        # The independent errors of an estimated misclassification get multipliers too, as further pools.
        if (other_study := self.route.by_other_study(*self._as_results(grid))) is not None:
            pooled = namespace(pooled, other_study).concatenate([to_numpy(pooled)[:, : len(grid)], other_study])
        arguments = pooled, ~namespace(estimate).isnan(estimate), request.seed, request.level
        critical = to_numpy(run(bands.critical_value, *arguments, quick=is_small(solved.sample)))
        return bands.for_noisy_standard_errors(critical, failures), inside

    def estimate(self, sides: list[CurveEstimate]) -> Any:
        """The estimate of the one curve, or of the difference or ratio of the two."""
        if len(sides) == 1:
            return sides[0].estimate
        first, second = (side.estimate for side in sides)
        return namespace(sides).exp(log_ratio(first, second)) if self.combination.ratio else first - second


def _unpadded(count: int, first_order: FirstOrder) -> FirstOrder:
    """The part of `first_order` for the first `count` times, after which the times are padding."""
    variance, jacobian, pooled = first_order
    return FirstOrder(variance[:count], jacobian[:count], None if pooled is None else pooled[:, :count])
