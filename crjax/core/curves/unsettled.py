"""Curves of a model whose likelihood has no finite maximum. None may depend on where the solver happened to stop."""

from typing import Any

from crjax.core.arrays import epsilon
from crjax.core.curves.limits import distance_from_start
from crjax.core.numerics.sorting import namespace

INTEGRANDS = {"time_lost": "incidence", "restricted_mean": "survival"}

# The log hazards of the fitted rows that vanish fall by about 1 for each Newton step. A curve counts as vanishing with
# them if its log falls by at least this much.
_AS_FAST_AS_ROWS = 0.9


def in_the_limit(kind: str, span: Any, estimate: Any, raw: Any, derivatives: Any, diverging: Any) -> tuple[Any, Any]:
    """A curve's `estimate` as coefficients run to infinity, and a mask of where it vanishes in that limit.

    The limit is judged from the `raw` curve (for an integral, its integrand) and from the `derivatives` of that along
    the two steps of `Model.unsettled`. `diverging` says whether any coefficient does run to infinity.

    A curve that vanishes as fast as the hazards of some fitted rows do is set to its starting value. A curve that moves
    in any other way is for a profile that the data say nothing of, and is NaN. So is a curve whose hazard has grown
    until nobody is left.
    """
    xp = namespace(span, estimate, raw, derivatives, diverging)
    eps = epsilon(estimate)
    probed = INTEGRANDS.get(kind, kind)
    distance = distance_from_start(probed, span, raw)
    derivatives = -derivatives if "survival" in probed else derivatives
    falling = xp.where(distance < 0, derivatives[0], -derivatives[0]) > _AS_FAST_AS_ROWS * xp.abs(distance)
    vanishes = falling & (xp.abs(distance) < eps**0.25)
    undetermined = (xp.abs(derivatives) > eps**0.25 * xp.abs(distance)).any(axis=0) & ~vanishes
    if probed == "incidence" or "survival" in probed:
        total = distance.sum(axis=1, keepdims=True) if probed == "incidence" else distance
        undetermined = undetermined | (diverging & (xp.minimum(xp.abs(1 - distance), xp.abs(1 - total)) < eps**0.6))
    settled = xp.where(vanishes, distance_from_start(kind, span, xp.zeros_like(estimate)), estimate)
    return xp.where(undetermined, xp.nan, settled), vanishes
