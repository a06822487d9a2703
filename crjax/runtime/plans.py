"""The stages of one curve, or one contrast of curves, with its variance by the cheapest route that is right."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from crjax.core.arrays import is_traced
from crjax.core.attribution.own import Own
from crjax.core.curves import bands, stages
from crjax.core.curves.intervals import Request
from crjax.core.curves.marginal import Population
from crjax.core.curves.stages import Wanted
from crjax.core.curves.unsettled import INTEGRANDS, in_the_limit
from crjax.core.estimates import Variance
from crjax.core.floors import TOO_FEW_FOR_WALD, has_floor
from crjax.core.model import OF_ALL_CAUSES, Edges, Profile, is_small
from crjax.core.small_samples import FEW_AT_RISK, last_unscaled
from crjax.core.sorting import namespace
from crjax.runtime.padding import attributions_in, padded_times
from crjax.runtime.programs import run, to_numpy
from crjax.runtime.solved import Solved

_MOST_INFLUENCE = 150_000_000  # rows × parameters, which one pass holds in memory


def in_one_pass(solved: Solved, kind: str, profile: Profile) -> bool:
    """Whether a curve's robust errors at all times cost little more than at one."""
    if kind == "hazard" or isinstance(profile, Population) or not solved.model.in_one_pass(profile):
        return False
    if is_small(solved.sample) and not any(isinstance(part, Own) for part in attributions_in(solved.model)):
        return True
    count, rows = _parameter_count(solved, profile), len(solved.sample.time)
    return count * rows <= _MOST_INFLUENCE and count < max(rows, 500)


def _parameter_count(solved: Solved, profile: Profile) -> int:
    def count() -> int:
        model, sample = solved.model, solved.sample
        shapes = jax.eval_shape(stages.nuisance, model, sample, solved.solution, profile, sample.weights)
        coefficients = np.prod(model.shape(sample)) * model.curves_use_coefficients
        return int(coefficients + sum(leaf.size for leaf in jax.tree.leaves(shapes)))

    return solved.remembered("parameter count", count)


class Report(NamedTuple):
    """A curve or a contrast as the user sees it, before its errors."""

    estimate: Any
    rows: Any  # that it is about
    sides: list[Any]  # the estimate for each profile
    watched: Any  # whether anyone has been at risk by each time, or the model reaches back before that
    vanished: Any  # where an infinite coefficient holds the first profile's curve at its start


class Plan:
    """Runs the stages. Unless they are `traced` into one program, times are padded so that requests share theirs."""

    def __init__(self, solved: Solved, wanted: Wanted, how: Variance, traced: bool) -> None:
        self.solved, self.wanted, self.how, self.traced = solved, wanted, how, traced
        self.marginal = any(isinstance(one, Population) for one in (wanted.profile, wanted.less))
        self.sides = [replace(wanted, profile=one, less=None) for one in (wanted.profile, wanted.less) if one]

    @cached_property
    def one_pass(self) -> bool:
        """Finding out can take a trace, which an estimate alone does not need."""
        return all(in_one_pass(self.solved, self.wanted.kind, side.profile) for side in self.sides)

    def padded(self, times: Any, *, each_costs: bool = False) -> Any:
        return times if self.traced else padded_times(times, each_costs=each_costs or self.marginal)

    def _run(self, function: Any, *arguments: Any) -> Any:
        return run(function, self.solved.sample, *arguments, quick=is_small(self.solved.sample))

    def _stage(self, function: Any, *arguments: Any, solution: Any = None) -> Any:
        """A marginal curve's work grows with the square of the rows, and soon repays optimised code."""
        solved = self.solved
        quick = len(solved.sample.time) < 1000 if self.marginal else is_small(solved.sample)
        return run(function, solved.model, solved.sample, solution or solved.solution, *arguments, quick=quick)

    def span(self, times: Any) -> Any:
        """How long after the curves' start each time is, as a column."""
        given = self.wanted.profile.given
        return namespace(times, given).maximum(times - (0 if given is None else given), 0)[:, None]

    def _values(self, side: Wanted, times: Any) -> tuple[Any, Any]:
        estimate, rows = to_numpy(self._stage(stages.report, replace(side, ratio=False), self.padded(times)))
        return estimate[: len(times)], rows

    def _slopes_along(self, side: Wanted, times: Any, steps: Any) -> Any:
        found = self._stage(stages.slopes_along, replace(side, ratio=False), self.padded(times, each_costs=True), steps)
        return to_numpy(found)[:, : len(times)]

    def _settled(self, side: Wanted, times: Any, estimate: Any) -> tuple[Any, Any]:
        """See `in_the_limit`."""
        if (steps := self.solved.unsettled) is None:
            return estimate, np.False_
        probe = replace(side, monotone=False, kind=INTEGRANDS.get(side.kind, side.kind))
        slopes, raw = self._slopes_along(probe, times, steps), self._values(probe, times)[0]
        return in_the_limit(side.kind, self.span(times), estimate, raw, slopes, (steps[0] != 0).any())

    def report(self, times: Any, monotone: bool | str) -> Report:
        """The estimate, and what it is made from."""
        entry, found, rows, watched = self.solved.sample.entry, [], False, True
        for side in self.sides:
            estimate, own_rows = self._values(replace(side, monotone=monotone), times)
            found.append(self._settled(side, times, estimate))
            rows, xp = rows | own_rows, namespace(entry, own_rows, times)
            if entry is not None and not self.solved.model.extrapolates:
                watched = watched & (times[:, None] >= xp.where(own_rows, xp.asarray(entry), np.inf).min())
        sides = [estimate for estimate, _ in found]
        if len(sides) == 1:
            return Report(sides[0], rows, sides, watched, found[0][1])
        estimate = namespace(sides).exp(stages.log_ratio(*sides)) if self.wanted.ratio else sides[0] - sides[1]
        return Report(estimate, rows, sides, watched, found[0][1])

    def may_run_out(self, times: Any) -> bool:
        """Whether everyone at risk may have failed by one of these times. It is a quick look, on the safe side."""
        sample, model = self.solved.sample, self.solved.model
        if self.traced or sample.entry is not None or sample.strata is not None or model.smooths:
            return not model.extrapolates
        last = np.asarray(sample.time)[np.asarray(sample.weights) > 0][-FEW_AT_RISK:]
        return not model.extrapolates and bool((times.max() >= last).any())

    def edges(self, times: Any) -> list[Edges]:
        """Those of each side."""
        solved, thin = self.solved, None
        if has_floor(solved.model, solved.sample):
            thin = solved.support.failures < TOO_FEW_FOR_WALD
        each = (solved.run(stages.edges, replace(side, ratio=False), self.padded(times), thin) for side in self.sides)
        return [Edges(*(part[: len(times)] for part in to_numpy(found))) for found in each]

    @property
    def _borrows_refits(self) -> bool:
        """Whether the curve's jackknife is that of the coefficients, carried through its derivatives in them."""
        return self.how.adaptive and bool(self.how.refits) and self.solved.model.curves_use_coefficients

    @property
    def _corrected(self) -> Any:
        """Whether errors are scaled up where few are at risk, which a curve's own refits would do a second time."""
        how = self.how
        if not how.adaptive or (how.refits and not self._borrows_refits and how.needed is True):
            return None
        return True if self._borrows_refits or not how.refits else ~how.needed

    def _states(self, times: Any) -> tuple[list[Any], list[Any], Any]:
        solved, times, borrows = self.solved, self.padded(times), self._borrows_refits

        def fixed(profile: Profile) -> Any:
            if not solved.model.curves_use_coefficients:
                return solved.run(stages.fixed, profile, None)
            return solved.run(stages.fixed, profile, solved.jackknife(self.how)[0] if borrows else solved.slopes)

        if solved.model.local:
            parameters = [fixed(side.profile) for side in self.sides]
        else:
            anyone = Profile(np.zeros((1, solved.sample.covariates.shape[1]), times.dtype))
            parameters = [solved.remembered(("fixed", borrows), lambda: fixed(anyone))]
        sides = (replace(side, corrected=self._corrected) for side in self.sides)
        return [solved.run(stages.linearised, side, times) for side in sides], parameters, times

    def variance(self, times: Any) -> Any:
        """With what the floor under the coefficients' errors adds."""
        variance = to_numpy(self._unfloored_variance(times))[: len(times)]
        added = self.solved.shortfall(replace(self.how, kind=self.how.of_curves))
        if added is None:
            return variance
        xp, slopes = namespace(added, variance), 0
        steps = xp.diag(xp.diagonal(added) != 0).astype(added.dtype)
        for sign, side in zip((1, -1), self.sides, strict=False):
            scale = self._values(replace(side, monotone=False), times)[0] if self.wanted.ratio else 1
            slopes += sign * self._slopes_along(side, times, steps) / xp.where(scale > 0, scale, 1)
        return variance + xp.einsum("ptc,pq,qtc->tc", slopes, added, slopes, optimize=True)

    def _unfloored_variance(self, times: Any) -> Any:
        """At `times`, which may be followed by padding."""
        solved, how = self.solved, self.how
        if how.kind == "bootstrap":
            return solved.run(stages.variance_by_bootstrap, self.wanted, self.padded(times), how.plain, refits=True)
        variance = self._robust_variance(times)
        if not how.refits or self._borrows_refits:
            return variance
        arguments = self.wanted, self.padded(times), solved.jackknife(how)[1]
        added = to_numpy(solved.run(stages.added_by_jackknife, *arguments, refits=True))
        return variance[: len(times)] + added[: len(times)]

    def _needs_states(self, times: Any) -> bool:
        """Whether they would give other errors than autodiff does."""
        if not self.how.adaptive or self.how.refits:
            return self._corrected is not None
        return self.traced or times.max() >= self.solved.remembered(
            "unscaled", lambda: self.solved.run(last_unscaled).item()
        )

    def _robust_variance(self, times: Any) -> Any:
        solved, size = self.solved, len(times)

        def by_autodiff() -> Any:
            padded = self.padded(times, each_costs=solved.model.costs_by_time)
            solution = solved.solution
            if self._borrows_refits:
                slopes, plain = to_numpy((solved.jackknife(self.how)[0], solved.slopes))
                solution = solution._replace(state=solution.state._replace(excess=slopes - plain))
            return to_numpy(self._stage(stages.variance_by_autodiff, self.wanted, padded, solution=solution))[:size]

        if not self.one_pass:
            return by_autodiff()
        # A pass for each of a few values is cheaper than one for each parameter, but would be one more program.
        free_choice = self.traced or not is_small(solved.sample)
        values = size * (1 if self.wanted.kind in OF_ALL_CAUSES else solved.sample.n_causes)
        few = free_choice and values * (1 if self.traced else 6) <= _parameter_count(solved, self.wanted.profile)
        if few and not self._needs_states(times):
            return by_autodiff()
        variance, sound = to_numpy(self._run(stages.variance_by_states, *self._states(times)))
        if solved.sample.entry is None or not solved.model.proportional:  # only exponentials span such magnitudes
            return variance
        if is_traced(sound):
            return lax.cond(sound, lambda: variance[:size], by_autodiff)
        return variance if sound else by_autodiff()

    def band(self, request: Request, times: Any, rows: Any) -> tuple[Any, Any]:
        """The critical values, and whether each time is within the band's range."""
        grid, failures = to_numpy(self._run(bands.band_times, rows, request.band_range))
        if self.marginal:  # each time takes a pass over all the subjects
            grid = np.append(np.quantile(np.unique(grid), np.linspace(0, 1, 94), method="nearest"), grid[-2:])
        inside, estimate = (times >= grid[-2]) & (times <= grid[-1]), self.report(grid, request.monotone).estimate
        defined = ~namespace(estimate).isnan(estimate)
        if self.one_pass:
            critical = self._run(stages.critical_by_states, *self._states(grid), defined, request.seed, request.level)
        else:
            critical = self._stage(stages.critical_by_autodiff, self.wanted, grid, defined, request.seed, request.level)
        return bands.for_noisy_errors(to_numpy(critical), failures), inside
