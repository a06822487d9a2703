"""The scales on which limits are set about an estimate. They work in NumPy and in JAX."""

from collections.abc import Callable
from math import inf, pi
from typing import Any

from crjax.core.arrays import epsilon, is_traced
from crjax.core.model import INTEGRALS
from crjax.core.sorting import namespace

Pair = tuple[Any, Any]
Limits = Callable[[Any, Any, Any, bool], Pair]  # from estimates, errors, a critical value and whether it is a band's

_NEAR = 4  # errors from its start, within which a curve rests on few failures
_VANISHED = 1e-4  # a relative risk


def linear(estimate: Any, se: Any, critical: Any, band: bool) -> Pair:
    """Limits on the estimate's own scale."""
    return estimate - critical * se, estimate + critical * se


def logarithmic(estimate: Any, se: Any, critical: Any, band: bool) -> Pair:
    """Limits on the log scale."""
    return _transformed(estimate, critical * se, inf, _log)


def curve_limits(kind: str, span: Any, steps: Any, estimate: Any, se: Any, critical: Any, band: bool) -> Pair:
    """Limits on the log scale for hazards, and on log(−log) for probabilities and their means over the `span` of time.

    Bands reach further out, where those scales overdo the skew, so they take the square root and its arcsine. Given the
    `steps` of `Curve.one_failure`, a curve that rests on few failures has a score limit on the side that it moves to.
    """
    if "hazard" in kind:
        limits = _transformed(estimate, critical * se, inf, _root if band else _log)
    else:
        unit = namespace(span).where(span > 0, span, 1) if kind in INTEGRALS else 1
        lower, upper = _transformed(estimate / unit, critical * se / unit, 1, _arcsine if band else _log_log)
        limits = lower * unit, upper * unit
    return limits if steps is None else _near_the_start(kind, steps, estimate, se, critical, *limits)


def needs_steps(kind: str, estimate: Any, variance: Any) -> bool:
    """Whether `curve_limits` may have a use for them."""
    if kind in ("hazard", *INTEGRALS):
        return False
    return is_traced(estimate, variance) or (_risen(kind, estimate) <= _NEAR * abs(variance) ** 0.5 + _VANISHED).any()


def _risen(kind: str, estimate: Any) -> Any:
    return 1 - estimate if "survival" in kind else estimate


def _near_the_start(kind: str, steps: Any, estimate: Any, se: Any, critical: Any, lower: Any, upper: Any) -> Pair:
    xp = namespace(steps, estimate, se, critical)
    risen, own, average = _risen(kind, estimate), steps[..., 0], steps[..., 1]
    # Where the model cannot tell the profile's risk from none, as under an infinite coefficient, it may be the average.
    errors = xp.where(own < _VANISHED * average, 0, risen / xp.where(se > 0, se, epsilon(se)))
    step = own + xp.maximum(average - own, 0) * xp.clip(2 - errors, 0, 1)
    near = xp.clip(_NEAR - errors, 0, 1) * (step > 0)  # so that it gives way gradually to the usual limit
    if kind == "cumulative_hazard":
        return lower, (1 - near) * upper + near * _score_limit(xp.maximum(risen, 0), se, step, critical)
    left, near = xp.clip(1 - risen, 0.5, 1), near * xp.clip(5 - 10 * risen, 0, 1)
    score = -xp.expm1(-_score_limit(-xp.log(left), se / left, step / (1 if kind == "net_survival" else left), critical))
    if kind == "incidence":
        return lower, (1 - near) * upper + near * score
    return (1 - near) * lower + near * (1 - score), upper


def _score_limit(estimate: Any, se: Any, step: Any, critical: Any) -> Any:
    """The U at which U − estimate is `critical` errors, if the variance grows by `step` for each unit of the way there.

    For a Poisson count of 0, 1 or 10 it is 3.84, 5.66 or 18.4 at 95%, where the exact limit is 3.69, 5.57 or 18.4.
    """
    xp = namespace(estimate, se, step, critical)
    half = critical * xp.maximum(step, se**2 / xp.maximum(xp.maximum(estimate, se), epsilon(se))) / 2
    return estimate + critical * (half + xp.hypot(se, half))


def _transformed(estimate: Any, margin: Any, top: float, limits: Callable[[Any, Any, Any], Pair]) -> Pair:
    """`limits` inside (0, top). On the edge or beyond it, where no transform exists, linear limits cut off there."""
    xp, tiny = namespace(estimate, margin), epsilon(estimate) ** 0.75
    inside = (estimate > tiny) & (estimate < top - tiny)
    lower, upper = limits(xp, xp.where(inside, estimate, 0.5), margin)
    return (
        xp.where(inside, lower, xp.maximum(estimate - margin, xp.minimum(estimate, 0))),
        xp.where(inside, upper, xp.minimum(estimate + margin, xp.maximum(estimate, top))),
    )


def _factor(xp: Any, relative_margin: Any) -> Any:
    return xp.exp(xp.minimum(relative_margin, 80))  # finite in float32 too


def _log(xp: Any, value: Any, margin: Any) -> Pair:
    return value / _factor(xp, margin / value), value * _factor(xp, margin / value)


def _log_log(xp: Any, value: Any, margin: Any) -> Pair:
    power = _factor(xp, margin / (-value * xp.log(value)))
    return value**power, value ** (1 / power)


def _root(xp: Any, value: Any, margin: Any) -> Pair:
    return value * xp.maximum(1 - margin / value / 2, 0) ** 2, value * (1 + margin / value / 2) ** 2


def _arcsine(xp: Any, value: Any, margin: Any) -> Pair:
    angle, spread = xp.arcsin(xp.sqrt(value)), margin / (2 * xp.sqrt(value * (1 - value)))
    return xp.sin(xp.maximum(angle - spread, 0)) ** 2, xp.sin(xp.minimum(angle + spread, pi / 2)) ** 2
