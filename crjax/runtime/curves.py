"""One curve, or one contrast of curves, with its errors and its limits."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from crjax.core.arrays import is_traced
from crjax.core.curves.intervals import Request, with_limits
from crjax.core.curves.limits import (
    Limits,
    Pair,
    Side,
    combined_limits,
    curve_limits,
    linear,
    logarithmic,
    nearness,
    root,
)
from crjax.core.curves.stages import Wanted
from crjax.core.estimates import Variance
from crjax.core.model import Edges, Profile
from crjax.core.sorting import namespace
from crjax.runtime.plans import Plan, Report
from crjax.runtime.solved import Solved
from crjax.runtime.threads import background

_NEGLIGIBLE = 0.5  # a doubt of this many errors would widen an interval by about a tenth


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
    traced = is_traced(solved.solution, request, times, sides)
    if not errors:
        return {"estimate": Plan(solved, wanted, request.variance, traced).report(times, request.monotone).estimate}

    def with_errors(solved: Solved, variance: Variance) -> dict[str, Any]:
        # The rows stay a curve's units, as a stratum's own baseline does not vary between matched sets.
        return _with_errors(Plan(solved, wanted, replace(variance, by_strata=False), traced), request, times)

    with np.errstate(all="ignore"):
        return solved.under_rule(request.variance, with_errors)


def _with_errors(plan: Plan, request: Request, times: Any) -> dict[str, Any]:
    kind, span, single = request.kind, plan.span(times), len(plan.sides) == 1
    careful = (plan.how.adaptive or plan.how.kind == "jackknife") and kind != "hazard"
    with background(plan.solved.sample, allowed=not plan.traced) as start:
        reported = start(lambda: plan.report(times, request.monotone))
        varied = start(lambda: plan.variance(times))
        found = reported()
        # The usual reasons to need a curve's edges are known before its variance is.
        early = careful and (plan.may_run_out(times) or _anywhere(nearness(kind, span, found.sides[0], 0 * span)))
        edges = start(partial(plan.edges, times)) if early else partial(plan.edges, times)
        band = plan.band(request, times, found.rows) if request.band else None
        variance = varied()
        if single:
            near = early or (careful and _anywhere(nearness(kind, span, found.estimate, root(variance))))
            limits: Limits = partial(curve_limits, kind, span, request.level, edges()[0] if near else None)
            limits = limits if careful else partial(_open_where, found.vanished, limits)
            return with_limits(request, found.estimate, variance * ~found.vanished, band, limits, found.watched)
        limits = logarithmic if plan.wanted.ratio else linear
        if careful:
            limits = _from_sides(plan, request, times, found, variance, edges, early) or limits
    variance = variance * found.estimate**2 if plan.wanted.ratio else variance
    return with_limits(request, found.estimate, variance, band, limits, found.watched)


def _from_sides(
    plan: Plan,
    request: Request,
    times: Any,
    found: Report,
    variance: Any,
    edges: Callable[[], list[Edges]],
    early: bool,
) -> Limits | None:
    """A contrast's limits from its two curves' own, if either is near an end of its range or has run out of subjects.

    A curve must be near both by its own error and by the contrast's, which a model can make far the smaller.
    """
    kind, span, ratio, xp = request.kind, plan.span(times), plan.wanted.ratio, namespace(variance, found.sides)
    near = partial(nearness, kind, span, either_end=True)
    weights = [near(side, root(variance) * (side if ratio else 1)) for side in found.sides]
    if not _anywhere(*weights) and not (early and _anywhere(*(own.size + own.doubt for own in edges()))):
        return None
    sides, weight = [], xp.zeros_like(variance)
    for wanted, side, its_weight, own in zip(plan.sides, found.sides, weights, edges(), strict=True):
        se = root(Plan(plan.solved, replace(wanted, ratio=False), plan.how, plan.traced).variance(times))
        ran_out = ((own.size > 0) | (own.doubt > _NEGLIGIBLE * se)) & ((variance > 0) | (se == 0))
        weight = xp.maximum(weight, xp.where(ran_out, 1, xp.minimum(its_weight, near(side, se))))
        sides.append(Side(xp.nan_to_num(side), se, partial(curve_limits, kind, span, request.level, own)))
    return partial(combined_limits, sides, weight, ratio)


def _open_where(vanished: Any, limits: Limits, *arguments: Any) -> Pair:
    """Without its edges, a curve that an infinite coefficient holds at its start would have an interval of no width."""
    lower, upper = limits(*arguments)
    xp = namespace(vanished, lower, upper)
    return xp.where(vanished, xp.nan, lower), xp.where(vanished, xp.nan, upper)


def _anywhere(*values: Any) -> bool:
    """Whether any is positive, or may be."""
    return is_traced(values) or any((part > 0).any() for part in values)
