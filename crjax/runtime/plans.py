"""The programs that give a combination of curves and its influence. The choice among them changes only the time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from crjax.core.arrays import epsilon, is_traced
from crjax.core.blocks import BLOCK, by_blocks
from crjax.core.curves import bands, stages
from crjax.core.curves.combinations import Combination, merged, over_members
from crjax.core.curves.intervals import Request
from crjax.core.curves.limits import log_ratio, risen
from crjax.core.curves.marginal import Population
from crjax.core.curves.stages import Wanted
from crjax.core.curves.unsettled import INTEGRANDS, in_the_limit
from crjax.core.floors import TOO_FEW_FOR_WALD, has_floor
from crjax.core.influence import FirstOrder
from crjax.core.model import OF_ALL_CAUSES, Edges, Profile, is_small
from crjax.core.small_samples import FEW_AT_RISK
from crjax.core.sorting import namespace
from crjax.core.status import Status
from crjax.core.variance import Pools
from crjax.runtime.padding import padded_count, padded_times
from crjax.runtime.programs import run, to_numpy
from crjax.runtime.route import Route
from crjax.runtime.solved import Solved

MOST_INFLUENCE = 150_000_000  # rows × parameters, which one pass holds in memory
_MOST_BY_UNIT = 2**24  # rows × values of a curve, in one block of passes

# A marginal curve's work grows with the square of the rows, and with its times. From these on, optimising pays.
_MANY_SUBJECTS, _MANY_TIMES = 1000, 90


def _parameter_count(solved: Solved) -> int:
    state = solved.solution.state
    return sum(np.size(leaf) for leaf in jax.tree.leaves(state.fitted)) + solved.model.local_size(state)


def in_one_pass(solved: Solved, kind: str, profile: Profile) -> bool:
    """Whether a curve's robust errors at all times cost little more than at one."""
    offers, rows = solved.model.offers, len(solved.sample.time)
    if isinstance(profile, Population) or not offers.one_pass or (offers.smooths and profile.starts is not None):
        return False
    count = _parameter_count(solved)
    return offers.family or (kind != "hazard" and count * rows <= MOST_INFLUENCE and count < max(rows, 500))


class Shown(NamedTuple):
    """A curve as the user sees it, before its errors."""

    estimate: Any
    rows: Any  # that it is about
    watched: Any  # where the data bear on its error, as they do not before anyone is at risk
    vanished: Any  # where an infinite coefficient holds it at its start


@dataclass(frozen=True)
class Plan:
    """Unless all is `traced` into one program, times are padded so that requests share their programs."""

    route: Route
    sides: list[Wanted]  # one curve, or the two of a contrast, without their times
    combination: Combination
    traced: bool

    @classmethod
    def of(cls, solved: Solved, request: Request, times: Any, *profiles: Any) -> "Plan":
        sides = [Wanted(solved.profile(one, request), None, request.bandwidth, request.kind) for one in profiles]
        combination = Combination(request.kind, request.columns, request.ratio and len(sides) > 1)
        traced = is_traced(solved.solution, request, times, sides)
        return cls(Route.of_estimates(solved, request.variance), sides, combination, traced)

    @property
    def solved(self) -> Solved:
        return self.route.solved

    @cached_property
    def _marginal(self) -> bool:
        return any(isinstance(side.profile, Population) for side in self.sides)

    def at(self, times: Any, *, each_costs: bool = False) -> list[Wanted]:
        """The sides at those times, which may be followed by padding."""
        each_costs |= self._marginal and len(self.solved.sample.time) >= _MANY_SUBJECTS
        padded = times if self.traced else padded_times(times, each_costs=each_costs)
        return [replace(side, times=padded) for side in self.sides]

    def _stage(self, function: Any, *arguments: Any) -> Any:
        large = self._marginal and len(self.solved.sample.time) >= _MANY_SUBJECTS
        return self.solved.tabulated.run(function, *arguments, large=large)

    def span(self, times: Any) -> Any:
        """How long after the curves' start each time is, as a column."""
        given = self.sides[0].profile.given
        return namespace(times, given).maximum(times - (0 if given is None else given), 0)[:, None]

    def _values(self, side: Wanted, times: Any) -> tuple[Any, Any]:
        estimate, rows = to_numpy(self._stage(stages.report, side))
        return estimate[: len(times)], rows

    def _shown(self, side: Wanted, times: Any) -> Shown:
        (estimate, rows), span, solved = self._values(side, times), self.span(times), self.solved
        watched, vanished, entry = np.True_, np.False_, solved.sample.entry
        if (steps := solved.unsettled) is not None:
            probe = replace(side, monotone=False, kind=INTEGRANDS.get(side.kind, side.kind))
            slopes = to_numpy(self._stage(stages.along, probe, steps))[:, : len(times)]
            raw, running = self._values(probe, times)[0], (steps[0] != 0).any()
            estimate, vanished = in_the_limit(side.kind, span, estimate, raw, slopes, running)
        estimate = merged(self.combination.columns, side.kind, estimate)
        if solved.model.offers.family:  # a curve that has not moved because a parameter is infinite has no limits
            infinite = to_numpy(solved.solution.status) == Status.INFINITE_COEFFICIENT
            start = risen(side.kind, span, 0 * span)
            watched = ~(infinite & (abs(estimate - start) <= 64 * epsilon(estimate) * start) & (span > 0))
        elif entry is not None:
            xp = namespace(entry, rows, times)
            watched = times[:, None] >= xp.where(rows, xp.asarray(entry), np.inf).min()
        return Shown(estimate, rows, watched, over_members(self.combination.columns, "all", vanished))

    def shown(self, times: Any, monotone: bool | str) -> list[Shown]:
        """Each side."""
        return [self._shown(replace(side, monotone=monotone), times) for side in self.at(times)]

    def may_run_out(self, times: Any) -> bool:
        """Whether everyone at risk may have failed by one of these times. It is a quick look, on the safe side."""
        sample, offers = self.solved.sample, self.solved.model.offers
        if offers.family or self.traced or sample.entry is not None or sample.strata is not None or offers.smooths:
            return not offers.family
        return bool((times.max() >= np.asarray(sample.time)[np.asarray(sample.weights) > 0][-FEW_AT_RISK:]).any())

    def edges(self, times: Any) -> list[Edges]:
        """Those of each side. A failure of any of some merged causes moves them, so they have their largest step."""
        solved, columns = self.solved, self.combination.columns
        thin = solved.support.failures < TOO_FEW_FOR_WALD if has_floor(solved.model, solved.sample) else None
        each = (to_numpy(solved.tabulated.run(stages.edges, side, thin)) for side in self.at(times))
        joins = ("max", "max", "max", "sum")
        return [
            Edges(*(over_members(columns, how, x[: len(times)]) for how, x in zip(joins, one, strict=True)))
            for one in each
        ]

    def blocks(self, count: int) -> list[slice]:
        """Of so many times, as many at once as leave room for each unit's influence."""
        size = self._times_at_once()
        return [slice(start, start + size) for start in range(0, count, size)]

    def _times_at_once(self) -> int:
        room = (BLOCK if self.traced else _MOST_BY_UNIT) // self.solved.sample.candidates.size
        return max(room, 1) if room < 4 else padded_count(room * 2 // 3)

    def _by_passes(self, times: Any, pools: Pools | None) -> FirstOrder:
        """By a pass over the data for each time and cause."""
        work, size = partial(self._in_blocks, times, pools), min(self._times_at_once(), len(times))
        if not self.traced or size == len(times):
            return work(size)
        _ = self.route.on_coefficients, self.route.few_at_risk  # the fit keeps them, so not from within a loop
        return by_blocks(work, len(times), cost=self.solved.sample.candidates.size, on_cpu=size)

    def _in_blocks(self, times: Any, pools: Pools | None, size: int) -> FirstOrder:
        sample = self.solved.sample
        large = self._marginal and (len(sample.time) >= _MANY_SUBJECTS or size >= _MANY_TIMES)

        def block(times: Any) -> FirstOrder:
            curves = [self.route.influence(side, large=large) for side in self.at(times, each_costs=True)]
            return _first(size, to_numpy(run(stages.by_units, curves, self.combination, pools, quick=is_small(sample))))

        # All blocks are of one size, so that they share a program.
        stack = namespace(times).pad(times, (0, -len(times) % size), mode="edge").reshape(-1, size)
        if self.traced and len(stack) > 1:
            found = lax.map(block, stack)
        else:
            parts = list(map(block, stack))
            found = jax.tree.map(lambda *each: namespace(each).stack(each), *parts)
        xp, (variance, jacobian, pooled) = namespace(found), found
        joined = FirstOrder(xp.concatenate(variance), xp.concatenate(jacobian), pools and xp.hstack(pooled))
        return _first(len(times), joined)

    def _states(self, times: Any) -> tuple[Any, ...]:
        """The arguments of the stages that work `by_states`."""
        solved, route, sides = self.solved, self.route, self.at(times)
        curves, parameters = [self._stage(stages.linearised, side, route.few_at_risk) for side in sides], None
        if curves[0].local is None:
            key = "fixed", route.carries
            parameters = solved.remembered(key, lambda: self._stage(stages.fixed, route.on_coefficients))
        return curves, self.combination, parameters, sides[0].times

    @cached_property
    def _one_pass(self) -> bool:
        return all(in_one_pass(self.solved, side.kind, side.profile) for side in self.sides)

    def _first_order(self, times: Any, pools: Pools | None) -> FirstOrder:
        solved, offers = self.solved, self.solved.model.offers
        # A pass for each of a few values is cheaper than one for each parameter, but would be one more program.
        free_choice = (self.traced or not is_small(solved.sample)) and not offers.family
        values = len(times) * (1 if self.combination.kind in OF_ALL_CAUSES else solved.sample.n_causes)
        if not self._one_pass or (free_choice and values * (1 if self.traced else 6) <= _parameter_count(solved)):
            return self._by_passes(times, pools)
        states = self._states(times)
        variance, sound, jacobian = to_numpy(solved.on_sample(stages.variance_by_states, *states))
        pooled = pools and to_numpy(solved.on_sample(stages.pooled_by_states, *states, pools))
        coefficients = slice(jacobian.shape[2] - solved.solution.state.fitted.coef.size, None)
        found = _first(len(times), FirstOrder(variance, jacobian[:, :, coefficients], pooled))
        if solved.sample.entry is None or not offers.proportional:  # only exponentials span magnitudes that are unsound
            return found
        if is_traced(sound):
            return lax.cond(sound, lambda: found, lambda: self._by_passes(times, pools))
        return found if sound else self._by_passes(times, pools)

    def variance(self, times: Any) -> Any:
        """That of each column of the combination."""
        return self.route.variance(*self._as_results(times), partial(self._first_order, times))

    def _as_results(self, times: Any) -> tuple[list[Wanted], Callable[..., Any]]:
        """The sides, and the function that makes the combination from stacks of their values."""

        def combined(*curves: Any) -> Any:
            return self.combination(*(curve[:, : len(times)] for curve in curves))

        return self.at(times, each_costs=self._marginal), combined

    def band(self, request: Request, times: Any, rows: Any) -> tuple[Any, Any]:
        """The critical values, and whether each time is within the band's range."""
        solved = self.solved
        grid: Any
        grid, failures = to_numpy(solved.on_sample(bands.band_times, rows, request.band_range))
        if self._marginal:  # each time takes a pass over all the subjects
            grid = np.append(np.quantile(np.unique(grid), np.linspace(0, 1, 94), method="nearest"), grid[-2:])
        inside = (times >= grid[-2]) & (times <= grid[-1])
        pools = solved.on_sample(bands.multiplier_pools, request.seed)
        estimate = self.estimate(self.shown(grid, request.monotone))
        if self._one_pass:
            pooled = solved.on_sample(stages.pooled_by_states, *self._states(grid), pools)
        else:
            pooled = self._by_passes(grid, pools).pooled
        if (changes := self.route.by_other_study(*self._as_results(grid))) is not None:
            pooled = namespace(pooled, changes).concatenate([to_numpy(pooled)[:, : len(grid)], changes])
        arguments = pooled, ~namespace(estimate).isnan(estimate), request.seed, request.level
        critical = to_numpy(run(bands.critical_value, *arguments, quick=is_small(solved.sample)))
        return bands.for_noisy_errors(critical, failures), inside

    def estimate(self, sides: list[Shown]) -> Any:
        """The curve or the contrast that they make."""
        if len(sides) == 1:
            return sides[0].estimate
        first, second = (side.estimate for side in sides)
        return namespace(sides).exp(log_ratio(first, second)) if self.combination.ratio else first - second


def _first(count: int, found: FirstOrder) -> FirstOrder:
    """At the times that are not padding."""
    variance, jacobian, pooled = found
    return FirstOrder(variance[:count], jacobian[:count], None if pooled is None else pooled[:, :count])
