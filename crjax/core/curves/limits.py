"""The scales on which limits are set about an estimate. They work in NumPy and in JAX.

docs/intervals.md states the rules, under "Limits of curves". `span` is the time from a curve's start to each estimate,
which is the largest value that time lost or a restricted mean can have.
"""

from collections.abc import Callable
from math import inf, pi
from typing import Any, NamedTuple

from crjax.core.arrays import epsilon, standard_error
from crjax.core.model import INTEGRALS, Edges
from crjax.core.numerics.sorting import namespace

Pair = tuple[Any, Any]
# Lower and upper limits, from estimates, their standard errors, a critical value and whether that is a band's.
Limits = Callable[[Any, Any, Any, bool], Pair]

_NEAR = 4  # within this many standard errors of its start, a curve rests on few failures
_VANISHED = 1e-4  # a profile whose risk is below this fraction of the average is taken to have none
# The factor on a failure's step, for an integral over the span. A failure that is equally likely at any time adds a
# uniform fraction x of the step, so the variance grows by E[x²]/E[x] = 2/3 of it for each unit of the mean.
_OF_SPAN = 2 / 3


def linear(estimate: Any, se: Any, critical: Any, band: bool) -> Pair:
    """Limits on the estimate's own scale."""
    return estimate - critical * se, estimate + critical * se


def logarithmic(estimate: Any, se: Any, critical: Any, band: bool) -> Pair:
    """Limits on the log scale."""
    return _transformed(estimate, critical * se, inf, _log)


def curve_limits(
    kind: str, span: Any, level: Any, edges: Edges | None, estimate: Any, se: Any, critical: Any, band: bool
) -> Pair:
    """Limits on the log scale for hazards, and on log(−log) for probabilities and their means over the `span` of time.

    Bands reach further out, where those scales overdo the skew, so they take the square root and its arcsine. Given its
    `edges`, a curve that rests on few failures has a score limit on the side that it moves to, and one whose risk set
    has run out allows for the survivors that a sample of that size could miss at this `level`.
    """
    xp = namespace(span, edges, estimate, se, critical, level)
    unit = _unit(kind, span)
    se = se if edges is None else _hypot(xp, se, edges.doubt)
    estimate, se = estimate / unit, se / unit
    if "hazard" in kind:
        lower, upper = _transformed(estimate, critical * se, inf, _root if band else _log)
    else:
        lower, upper = _transformed(estimate, critical * se, 1, _arcsine if band else _log_log)
    if edges is not None:
        lower, upper = _near_the_start(kind, edges, estimate, se, critical, lower, upper)
        # The exact binomial upper limit for survival, when all of a sample of `edges.size` have failed.
        missed = xp.where(edges.size > 0, 1 - ((1 - level) / 2) ** (1 / xp.where(edges.size > 0, edges.size, 1)), 0)
        lower = xp.where(missed > 0, xp.maximum(estimate - _hypot(xp, estimate - lower, missed * estimate), 0), lower)
        rise = _hypot(xp, upper - estimate, missed * (1 - estimate))
        upper = xp.where(missed > 0, xp.minimum(estimate + rise, 1), upper)
    return lower * unit, upper * unit


def log_ratio(top: Any, bottom: Any) -> Any:
    """log(top / bottom), with finite derivatives. It is NaN unless both are positive, beyond rounding."""
    xp = namespace(top, bottom)
    valid = (top > epsilon(top) ** 0.75 * bottom) & (bottom > epsilon(top) ** 0.75 * top) & (top > 0)
    return xp.where(valid, xp.log(xp.where(valid, top, 1) / xp.where(valid, bottom, 1)), xp.nan)


def _unit(kind: str, span: Any) -> Any:
    """The divisor that turns a curve into a probability: the span for an integral, and otherwise 1."""
    return namespace(span).where(span > 0, span, 1) if kind in INTEGRALS else 1


def _hypot(xp: Any, one: Any, other: Any) -> Any:
    """√(one² + other²), which is exactly `one` where `other` is 0, and has a finite derivative where both are 0."""
    return xp.where(other == 0, one, xp.hypot(one, xp.where(other == 0, 1, other)))


def distance_from_start(kind: str, span: Any, estimate: Any) -> Any:
    """How far a curve has come from its start."""
    return span - estimate if kind == "restricted_mean" else 1 - estimate if "survival" in kind else estimate


def nearness(kind: str, span: Any, estimate: Any, se: Any, *, either_end: bool = False) -> Any:
    """1 within three standard errors of a curve's start, or of `either_end` of its range, falling to 0 at four."""
    xp = namespace(span, estimate, se)
    distance = distance_from_start(kind, span, estimate)
    if kind == "hazard":
        return xp.zeros_like(estimate)
    if either_end and kind != "cumulative_hazard":
        distance = xp.minimum(distance, _unit(kind, span) - distance)
    distance = xp.where(distance > epsilon(estimate) ** 0.75 * _unit(kind, span), distance, 0)
    return xp.clip(_NEAR - distance / xp.where(se > 0, se, epsilon(se) ** 2), 0, 1)


def _near_the_start(kind: str, edges: Edges, estimate: Any, se: Any, critical: Any, lower: Any, upper: Any) -> Pair:
    """Blend the limit on the side away from the curve's start with a score limit, where the curve is near its start.

    The estimate is a probability or a cumulative hazard. The score limit has all the weight within three standard
    errors of the start, and none beyond four.
    """
    xp = namespace(edges, estimate, se, critical)
    distance = distance_from_start(kind, 1, estimate)
    own_step = edges.own_step
    average_step = edges.average_step
    # z is the distance from the start in standard errors. Where the model cannot tell the profile's risk from none, as
    # under an infinite coefficient, that risk may be the average. So the step is at least the average one up to z = 1,
    # and is the profile's own from z = 2.
    z = xp.where(own_step < _VANISHED * average_step, 0, distance / xp.where(se > 0, se, epsilon(se)))
    step = own_step + xp.maximum(average_step - own_step, 0) * xp.clip(2 - z, 0, 1)
    step = step * (_OF_SPAN if kind in INTEGRALS else 1)
    near = xp.clip(_NEAR - z, 0, 1) * (step > 0)
    if kind == "cumulative_hazard":
        return lower, (1 - near) * upper + near * score_limit(xp.maximum(distance, 0), se, step, critical)
    # A probability gets its score limit on the scale of a cumulative hazard. That limit also fades out as the curve
    # moves from 0.4 to 0.5 away from its start.
    surviving = xp.clip(1 - distance, 0.5, 1)
    near = near * xp.clip(5 - 10 * distance, 0, 1)
    score = -xp.expm1(
        -score_limit(-xp.log(surviving), se / surviving, step / (1 if kind == "net_survival" else surviving), critical)
    )
    if kind in ("incidence", "time_lost"):
        return lower, (1 - near) * upper + near * score
    return (1 - near) * lower + near * (1 - score), upper


class Side(NamedTuple):
    """One of the two curves in a contrast."""

    estimate: Any
    se: Any
    limits: Limits


def combined_limits(
    sides: list[Side], weight: Any, ratio: bool, estimate: Any, se: Any, critical: Any, band: bool
) -> Pair:
    """A difference's or a ratio's limits from the two curves' own (Newcombe 1998; Zou and Donner 2008).

    They replace the usual limits by the fraction `weight`. Each side's distance to its own limit stands for its
    standard error times the critical value, and the sides' correlation is that which gives the contrast its `se`. A
    ratio is handled as a difference of logarithms.
    """
    xp = namespace([side[:2] for side in sides], weight, se, critical)
    below = []
    above = []
    side_se = []
    for side in sides:
        values = side.estimate, *side.limits(side.estimate, side.se, critical, band)
        centre, lower, upper = (xp.log(xp.maximum(x, epsilon(se) ** 2)) for x in values) if ratio else values
        below.append(centre - lower)
        above.append(upper - centre)
        side_se.append(side.se / xp.maximum(side.estimate, epsilon(se)) if ratio else side.se)
    contrast_se = se / xp.maximum(estimate, epsilon(se)) if ratio else se
    se_product = side_se[0] * side_se[1]
    correlation = xp.clip(
        (side_se[0] ** 2 + side_se[1] ** 2 - contrast_se**2) / (2 * xp.where(se_product > 0, se_product, 1)), -1, 1
    )
    correlation = xp.where(se_product > 0, correlation, 0)

    def margin(one: Any, other: Any) -> Any:
        combined = standard_error(one**2 + other**2 - 2 * correlation * one * other)
        return xp.where(weight > 0, (1 - weight) * critical * contrast_se + weight * combined, critical * contrast_se)

    down, up = margin(below[0], above[1]), margin(above[0], below[1])
    return (estimate / _factor(xp, down), estimate * _factor(xp, up)) if ratio else (estimate - down, estimate + up)


def score_limit(estimate: Any, se: Any, step: Any, critical: Any) -> Any:
    """The upper limit U that is `critical` standard errors above the estimate, by the standard error at U itself.

    The variance at U is se² + `step` × (U − estimate), where the step is at least se² / max(estimate, se). For a
    Poisson count of 0, 1 or 10, U is 3.84, 5.66 or 18.4 at 95%, where the exact limit is 3.69, 5.57 or 18.4.
    """
    xp = namespace(estimate, se, step, critical)
    half = critical * xp.maximum(step, se**2 / xp.maximum(xp.maximum(estimate, se), epsilon(se))) / 2
    return estimate + critical * (half + xp.hypot(se, half))


def _transformed(estimate: Any, margin: Any, top: float, limits: Callable[[Any, Any, Any], Pair]) -> Pair:
    """Limits on a transformed scale, for an estimate inside (0, top). `margin` is the critical value times the se.

    On the edge of that range or beyond it, where no transform exists, the limits are linear and are cut off there.
    """
    xp = namespace(estimate, margin)
    tiny = epsilon(estimate) ** 0.75
    inside = (estimate > tiny) & (estimate < top - tiny)
    lower, upper = limits(xp, xp.where(inside, estimate, 0.5), margin)
    return (
        xp.where(inside, lower, xp.maximum(estimate - margin, xp.minimum(estimate, 0))),
        xp.where(inside, upper, xp.minimum(estimate + margin, xp.maximum(estimate, top))),
    )


def _factor(xp: Any, relative_margin: Any) -> Any:
    """The exponential of a margin on the log scale, capped so that it is finite in float32 too."""
    return xp.exp(xp.minimum(relative_margin, 80))


def _log(xp: Any, value: Any, margin: Any) -> Pair:
    return value / _factor(xp, margin / value), value * _factor(xp, margin / value)


def _log_log(xp: Any, value: Any, margin: Any) -> Pair:
    power = _factor(xp, margin / (-value * xp.log(value)))
    return value**power, value ** (1 / power)


def _root(xp: Any, value: Any, margin: Any) -> Pair:
    return value * xp.maximum(1 - margin / value / 2, 0) ** 2, value * (1 + margin / value / 2) ** 2


def _arcsine(xp: Any, value: Any, margin: Any) -> Pair:
    angle = xp.arcsin(xp.sqrt(value))
    half_width = margin / (2 * xp.sqrt(value * (1 - value)))
    return xp.sin(xp.maximum(angle - half_width, 0)) ** 2, xp.sin(xp.minimum(angle + half_width, pi / 2)) ** 2
