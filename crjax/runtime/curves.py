"""One curve, or one difference of curves, with its errors by the cheapest route that is right."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import lax

from crjax.core.arrays import epsilon, is_traced
from crjax.core.attribution.own import Own
from crjax.core.curves import bands, stages
from crjax.core.curves.intervals import Request, with_limits
from crjax.core.curves.limits import curve_limits, linear, logarithmic, needs_steps
from crjax.core.curves.marginal import Population
from crjax.core.curves.stages import Wanted
from crjax.core.estimates import Variance
from crjax.core.model import OF_ALL_CAUSES, Profile, is_small
from crjax.core.small_samples import last_unscaled
from crjax.core.sorting import namespace
from crjax.core.status import Status
from crjax.runtime.padding import attributions_in, padded_times
from crjax.runtime.programs import run, to_numpy
from crjax.runtime.solved import Solved
from crjax.runtime.threads import background

_MOST_INFLUENCE = 150_000_000  # rows × parameters, which one pass holds in memory


def curves(
    solved: Solved, request: Request, times: Any, profile: Profile, less: Profile | None = None, *, errors: bool = True
) -> dict[str, Any]:
    """The arrays of `Curves` for `profile`, or its difference from `less`; without `errors`, the estimate alone."""
    sides = [solved.profile(side, request.given) for side in (profile, less) if side is not None]
    wanted = Wanted(
        sides[0],
        None if less is None else sides[1],
        request.bandwidth,
        request.kind,
        ratio=request.ratio and less is not None,
    )
    plan = _Plan(solved, wanted, request.variance, is_traced(solved.solution, request, times, sides))
    if not errors:
        return {"estimate": plan.report(times, request.monotone)[0]}

    with background(solved.sample, allowed=not plan.traced) as start:
        reported = start(lambda: plan.report(times, request.monotone))
        varied = start(lambda: plan.variance(times))
        estimate, rows = reported()
        careful = less is None and (request.variance.adaptive or request.variance.kind == "jackknife")
        # The usual reason to need steps is known before the variance is.
        early = careful and not plan.traced and needs_steps(request.kind, estimate, 0.0)
        stepped = start(partial(plan.one_failure, times)) if early else partial(plan.one_failure, times)
        band = plan.band(request, times, rows) if request.band else None
        variance = to_numpy(varied())[: len(times)]
        variance = plan.without_limiting_values(variance, times)
        step = stepped() if careful and needs_steps(request.kind, estimate, variance) else None
    with np.errstate(all="ignore"):
        if wanted.ratio:
            variance = variance * estimate**2
            return with_limits(request, estimate, variance, band, logarithmic)
        if less is not None:
            return with_limits(request, estimate, variance, band, linear)
        span = namespace(times, request.given).maximum(times - (0 if request.given is None else request.given), 0)[
            :, None
        ]
        return with_limits(request, estimate, variance, band, partial(curve_limits, request.kind, span, step))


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


class _Plan:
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

    def report(self, times: Any, monotone: bool | str) -> tuple[Any, Any]:
        """The estimate, and the rows that it is about."""
        sides = (replace(side, monotone=monotone, ratio=False) for side in self.sides)
        (estimate, rows), *less = (to_numpy(self._stage(stages.report, side, self.padded(times))) for side in sides)
        for other, its_rows in less:
            ratio = namespace(estimate, other).exp(stages.log_ratio(estimate, other)) if self.wanted.ratio else None
            estimate, rows = estimate - other if ratio is None else ratio, rows | its_rows
        return estimate[: len(times)], rows

    def without_limiting_values(self, variance: Any, times: Any) -> Any:
        """NaN where a curve with exact hazards stays at its start because a parameter is infinite."""
        infinite = to_numpy(self.solved.solution.status) == Status.INFINITE_COEFFICIENT
        if not self.solved.model.exact_hazards or not (self.traced or infinite):
            return variance
        for side in self.sides:
            values = to_numpy(self._stage(stages.report, side, self.padded(times)))[0][: len(times)]
            elapsed = (times if side.profile.given is None else times - side.profile.given)[:, None]
            start = elapsed if side.kind == "restricted_mean" else float("survival" in side.kind)
            unmoved = (abs(values - start) <= 64 * epsilon(values) * start) & (elapsed > 0)
            variance = namespace(variance, unmoved, infinite).where(infinite & unmoved, np.nan, variance)
        return variance

    def one_failure(self, times: Any) -> Any:
        return to_numpy(self.solved.run(stages.one_failure, self.wanted, self.padded(times)))[: len(times)]

    @property
    def _borrows_refits(self) -> bool:
        """Whether the curve's jackknife is that of the coefficients, carried through its derivatives in them."""
        return self.how.adaptive and bool(self.how.refits) and self.solved.model.curves_use_coefficients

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
        sides = (replace(side, corrected=self.how.adaptive and (borrows or not self.how.refits)) for side in self.sides)
        return [solved.run(stages.linearised, side, times) for side in sides], parameters, times

    def variance(self, times: Any) -> Any:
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
            return self._borrows_refits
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
        inside, estimate = (times >= grid[-2]) & (times <= grid[-1]), self.report(grid, request.monotone)[0]
        defined = ~namespace(estimate).isnan(estimate)
        if self.one_pass:
            critical = self._run(stages.critical_by_states, *self._states(grid), defined, request.seed, request.level)
        else:
            critical = self._stage(stages.critical_by_autodiff, self.wanted, grid, defined, request.seed, request.level)
        return bands.for_noisy_errors(to_numpy(critical), failures), inside
