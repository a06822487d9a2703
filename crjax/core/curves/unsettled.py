"""Curves of a model whose likelihood has no finite maximum. None may depend on where the solver happened to stop."""

from typing import Any

from crjax.core.arrays import epsilon
from crjax.core.curves.limits import risen
from crjax.core.sorting import namespace

INTEGRANDS = {"time_lost": "incidence", "restricted_mean": "survival"}

_AS_FAST_AS_ROWS = 0.9  # of the rate, 1 for each Newton step, at which the log hazards of fitted rows fall


def in_the_limit(kind: str, span: Any, estimate: Any, raw: Any, slopes: Any, running: Any) -> tuple[Any, Any]:
    """A curve's `estimate` as the coefficients run on, and where it vanishes as they do.

    It is judged by the `raw` curve, or its integrand, and the `slopes` of that along `Model.unsettled`. A curve that
    vanishes as fast as the hazards of some fitted rows do is set to its start. One that moves in any other way is for a
    profile that the data say nothing of, and is NaN. So is one whose hazard has grown until nobody is left.
    """
    xp, eps, probed = namespace(span, estimate, raw, slopes, running), epsilon(estimate), INTEGRANDS.get(kind, kind)
    so_far, slopes = risen(probed, span, raw), -slopes if "survival" in probed else slopes
    falling = xp.where(so_far < 0, slopes[0], -slopes[0]) > _AS_FAST_AS_ROWS * xp.abs(so_far)
    vanishes = falling & (xp.abs(so_far) < eps**0.25)
    lost = (xp.abs(slopes) > eps**0.25 * xp.abs(so_far)).any(axis=0) & ~vanishes
    if probed == "incidence" or "survival" in probed:
        total = so_far.sum(axis=1, keepdims=True) if probed == "incidence" else so_far
        lost = lost | (running & (xp.minimum(xp.abs(1 - so_far), xp.abs(1 - total)) < eps**0.6))
    settled = xp.where(vanishes, risen(kind, span, xp.zeros_like(estimate)), estimate)
    return xp.where(lost, xp.nan, settled), vanishes
