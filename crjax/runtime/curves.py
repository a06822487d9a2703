"""One curve, or one contrast of curves, with its errors and its limits."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from operator import and_, or_
from typing import Any

import numpy as np

from crjax.core.arrays import is_traced, standard_error
from crjax.core.curves.intervals import Request, with_limits
from crjax.core.curves.limits import Limits, Pair, Side, combined_limits, curve_limits, linear, logarithmic, nearness
from crjax.core.estimates import Variance
from crjax.core.model import Edges, Profile
from crjax.core.sorting import namespace
from crjax.runtime.plans import Plan, Shown
from crjax.runtime.solved import Solved
from crjax.runtime.threads import background

_NEGLIGIBLE = 0.5  # a doubt of this many errors would widen an interval by about a tenth


def curves(
    solved: Solved, request: Request, times: Any, profile: Profile, less: Profile | None = None, *, errors: bool = True
) -> dict[str, Any]:
    """The arrays of `Curves` for `profile`, or its contrast with `less`; without `errors`, the estimate alone."""
    profiles = (profile,) if less is None else (profile, less)
    if not errors:
        plan = Plan.of(solved, request, times, *profiles)
        return {"estimate": plan.estimate(plan.shown(times, request.monotone))}

    def with_errors(solved: Solved, variance: Variance) -> dict[str, Any]:
        return _with_errors(Plan.of(solved, replace(request, variance=variance), times, *profiles), request, times)

    with np.errstate(all="ignore"):
        return solved.under_rule(request.variance, with_errors)


def _with_errors(plan: Plan, request: Request, times: Any) -> dict[str, Any]:
    kind, span, how = request.kind, plan.span(times), plan.route.how
    careful = (how.adaptive or how.kind == "jackknife") and kind != "hazard"
    with background(plan.solved.sample, allowed=not plan.traced) as start:
        shown, varied = start(lambda: plan.shown(times, request.monotone)), start(lambda: plan.variance(times))
        sides = shown()
        estimate, watched = plan.estimate(sides), reduce(and_, (side.watched for side in sides))
        # The usual reasons to need a curve's edges are known before its variance is.
        early = careful and (plan.may_run_out(times) or _anywhere(nearness(kind, span, sides[0].estimate, 0 * span)))
        edges = start(partial(plan.edges, times)) if early else partial(plan.edges, times)
        band = plan.band(request, times, reduce(or_, (side.rows for side in sides))) if request.band else None
        variance = varied()
        if len(sides) == 1:
            near = early or (careful and _anywhere(nearness(kind, span, estimate, standard_error(variance))))
            limits: Limits = partial(curve_limits, kind, span, request.level, edges()[0] if near else None)
            limits = limits if careful else partial(_open_where, sides[0].vanished, limits)
            return with_limits(request, estimate, variance * ~sides[0].vanished, band, limits, watched)
        variances, ratio = namespace(variance).split(variance, 3, axis=1), plan.combination.ratio
        limits = logarithmic if ratio else linear
        if careful:
            limits = _from_sides(request, span, ratio, sides, variances, edges, early) or limits
    return with_limits(request, estimate, variances[0] * estimate**2 if ratio else variances[0], band, limits, watched)


def _from_sides(
    request: Request,
    span: Any,
    ratio: bool,
    shown: list[Shown],
    variances: list[Any],
    edges: Callable[[], list[Edges]],
    early: bool,
) -> Limits | None:
    """A contrast's limits from its two curves' own, if either is near an end of its range or has run out of subjects.

    A curve must be near both by its own error and by the contrast's, which a model can make far the smaller.
    """
    (of_contrast, *errors), xp = map(standard_error, variances), namespace(variances, shown)
    near = partial(nearness, request.kind, span, either_end=True)
    weights = [near(side.estimate, of_contrast * (side.estimate if ratio else 1)) for side in shown]
    if not _anywhere(*weights) and not (early and _anywhere(*(own.size + own.doubt for own in edges()))):
        return None
    sides, weight = [], xp.zeros_like(of_contrast)
    for side, se, its_weight, own in zip(shown, errors, weights, edges(), strict=True):
        ran_out = ((own.size > 0) | (own.doubt > _NEGLIGIBLE * se)) & ((of_contrast > 0) | (se == 0))
        weight = xp.maximum(weight, xp.where(ran_out, 1, xp.minimum(its_weight, near(side.estimate, se))))
        limits = partial(curve_limits, request.kind, span, request.level, own)
        sides.append(Side(xp.nan_to_num(side.estimate), se, limits))
    return partial(combined_limits, sides, weight, ratio)


def _open_where(vanished: Any, limits: Limits, *arguments: Any) -> Pair:
    """Without its edges, a curve that an infinite coefficient holds at its start would have an interval of no width."""
    lower, upper = limits(*arguments)
    xp = namespace(vanished, lower, upper)
    return xp.where(vanished, xp.nan, lower), xp.where(vanished, xp.nan, upper)


def _anywhere(*values: Any) -> bool:
    """Whether any is positive, or may be."""
    return is_traced(values) or any((part > 0).any() for part in values)
