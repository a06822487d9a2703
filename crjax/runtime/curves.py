"""One curve, or the contrast of two curves, with its standard errors and confidence limits.

A `Plan` computes the estimate, its variance and a band's critical values. This module chooses the limits, by the rules
under "Limits of curves" in docs/intervals.md:

1. The usual limits are Wald's, on a scale that suits the curve: the log for hazards and ratios, log(−log) for
   probabilities, and the linear scale for differences.
2. Those fail where a curve is near its starting value, and where everyone at risk has failed. So under the small-sample
   rule and the jackknife, such a curve's limits are corrected with its `Edges`, by `curve_limits`.
3. In the same places, a contrast's limits are made from its two curves' own limits, by `combined_limits`.

The edges take a program of their own, so they are computed only if some time may need them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from operator import and_, or_
from typing import Any, NamedTuple

import numpy as np

from crjax.core.arrays import is_traced, standard_error
from crjax.core.curves.intervals import Request, with_limits
from crjax.core.curves.limits import Limits, Pair, Side, combined_limits, curve_limits, linear, logarithmic, nearness
from crjax.core.estimates import Variance
from crjax.core.model import Edges, Profile
from crjax.core.numerics.sorting import namespace
from crjax.runtime.plans import CurveEstimate, Plan
from crjax.runtime.solved import Solved
from crjax.runtime.threads import background

# `Edges.doubt` is ignored up to this many standard errors, at which it would widen an interval by about a tenth.
_NEGLIGIBLE_DOUBT = 0.5


def curves(
    solved: Solved,
    request: Request,
    times: Any,
    profile: Profile,
    reference: Profile | None = None,
    *,
    with_se: bool = True,
) -> dict[str, Any]:
    """The arrays of `Curves` for `profile`, or for its contrast with `reference`.

    Unless `with_se` is true, the result holds only the "estimate".
    """
    profiles = (profile,) if reference is None else (profile, reference)
    if not with_se:
        plan = Plan.of(solved, request, times, *profiles)
        return {"estimate": plan.estimate(plan.side_estimates(times, request.monotone))}

    def under_policy(solved: Solved, policy: Variance) -> dict[str, Any]:
        return _with_inference(Plan.of(solved, replace(request, variance=policy), times, *profiles), request, times)

    with np.errstate(all="ignore"):
        return solved.under_rule(request.variance, under_policy)


class _EdgeCorrection(NamedTuple):
    """The correction of limits near a curve's start and where its risk set runs out."""

    get_edges: Callable[[], list[Edges]]  # gives each curve's edges, by computing them or by waiting for them
    foreseen: bool  # whether a curve seemed to need its edges even before the variance was known


def _with_inference(plan: Plan, request: Request, times: Any) -> dict[str, Any]:
    """The estimate, with its standard errors, pointwise limits and any band."""
    span = plan.span(times)
    policy = plan.route.policy
    with background(plan.solved.sample, allowed=not plan.traced) as start:
        get_sides = start(lambda: plan.side_estimates(times, request.monotone))
        get_variance = start(lambda: plan.variance(times))
        sides = get_sides()
        estimate = plan.estimate(sides)
        has_se = reduce(and_, (side.has_se for side in sides))

        correction = None
        if (policy.adaptive or policy.kind == "jackknife") and request.kind != "hazard":
            # The edges are usually needed because the risk set runs out, or because the curve is still at its start.
            # Neither depends on the variance, so the edges can then be computed at the same time as the variance.
            foreseen = plan.may_run_out(times) or _may_be_positive(
                nearness(request.kind, span, sides[0].estimate, 0 * span)
            )
            get_edges = partial(plan.edges, times)
            correction = _EdgeCorrection(start(get_edges) if foreseen else get_edges, foreseen)

        band = plan.band(request, times, reduce(or_, (side.rows for side in sides))) if request.band else None
        if len(sides) == 1:
            variance, limits = _of_one_curve(request, span, sides[0], get_variance(), correction)
        else:
            variance, limits = _of_contrast(
                request, span, plan.combination.ratio, estimate, sides, get_variance(), correction
            )
    return with_limits(request, estimate, variance, band, limits, has_se)


def _of_one_curve(
    request: Request, span: Any, curve: CurveEstimate, variance: Any, correction: _EdgeCorrection | None
) -> tuple[Any, Limits]:
    """The variance to report for a single curve, and the function that gives its limits."""
    edges = None
    if correction is not None and (
        correction.foreseen or _may_be_positive(nearness(request.kind, span, curve.estimate, standard_error(variance)))
    ):
        edges = correction.get_edges()[0]
    limits: Limits = partial(curve_limits, request.kind, span, request.level, edges)
    if correction is None:
        limits = partial(_nan_where_vanished, curve.vanished, limits)
    return variance * ~curve.vanished, limits


def _of_contrast(
    request: Request,
    span: Any,
    ratio: bool,
    estimate: Any,
    curves: list[CurveEstimate],
    variance: Any,
    correction: _EdgeCorrection | None,
) -> tuple[Any, Limits]:
    """The variance to report for a difference or a ratio of two curves, and the function that gives its limits.

    The columns of `variance` are those of the difference or the log ratio, and then those of each curve in turn.
    """
    variances = namespace(variance).split(variance, 3, axis=1)
    limits: Limits = logarithmic if ratio else linear
    if correction is not None:
        limits = _newcombe_limits(request, span, ratio, curves, variances, correction) or limits
    # By the delta method, a ratio's variance is its square times the variance of its logarithm.
    return variances[0] * estimate**2 if ratio else variances[0], limits


def _newcombe_limits(
    request: Request,
    span: Any,
    ratio: bool,
    curves: list[CurveEstimate],
    variances: list[Any],
    correction: _EdgeCorrection,
) -> Limits | None:
    """A contrast's limits from its two curves' own limits (Newcombe 1998), or None if no time needs them.

    They replace the usual limits by a weight from 0 to 1, at each time and cause. The weight is 1 where either curve
    has run out of subjects, and is otherwise the larger of the curves' `nearness` to an end of their range. A curve
    must be near both by its own standard error and by the contrast's, which a model can make far the smaller.
    """
    contrast_se, *curve_ses = map(standard_error, variances)
    xp = namespace(variances, curves)
    near_an_end = partial(nearness, request.kind, span, either_end=True)
    # The standard error of a log ratio is a relative one, so it is multiplied by the curve's estimate.
    by_contrast_se = [near_an_end(curve.estimate, contrast_se * (curve.estimate if ratio else 1)) for curve in curves]
    if not _may_be_positive(*by_contrast_se) and not (
        correction.foreseen and _may_be_positive(*(edges.size + edges.doubt for edges in correction.get_edges()))
    ):
        return None
    sides = []
    weight = xp.zeros_like(contrast_se)
    for curve, se, near, edges in zip(curves, curve_ses, by_contrast_se, correction.get_edges(), strict=True):
        # Survival has reached 0, or a whole risk set has failed at a jump that matters. That is ignored where the
        # curve varies and the contrast does not, as when a profile is compared with itself.
        ran_out = ((edges.size > 0) | (edges.doubt > _NEGLIGIBLE_DOUBT * se)) & ((contrast_se > 0) | (se == 0))
        weight = xp.maximum(weight, xp.where(ran_out, 1, xp.minimum(near, near_an_end(curve.estimate, se))))
        limits = partial(curve_limits, request.kind, span, request.level, edges)
        sides.append(Side(xp.nan_to_num(curve.estimate), se, limits))
    return partial(combined_limits, sides, weight, ratio)


def _nan_where_vanished(vanished: Any, limits: Limits, *arguments: Any) -> Pair:
    """The `limits`, with NaN where an infinite coefficient holds the curve at its start.

    Without the edge correction, the interval there would have no width.
    """
    lower, upper = limits(*arguments)
    xp = namespace(vanished, lower, upper)
    return xp.where(vanished, xp.nan, lower), xp.where(vanished, xp.nan, upper)


def _may_be_positive(*values: Any) -> bool:
    """Whether any entry of the arrays is positive. Traced arrays cannot be inspected, so for them it is true."""
    return is_traced(values) or any((part > 0).any() for part in values)
