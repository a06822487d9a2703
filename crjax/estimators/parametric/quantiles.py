"""The times at which a smooth curve reaches some values, with limits by the delta method on log time.

It needs only the curve and its standard errors at given times, so it serves every profile and every kind of variance.
"""

from collections.abc import Callable, Mapping
from math import ceil, log
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from crjax.core.arrays import epsilon, is_traced
from crjax.core.curves.combinations import Combination
from crjax.core.curves.intervals import Request
from crjax.core.curves.stages import CurveResult
from crjax.core.errors import DataError
from crjax.core.model import Model, OfVariables
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample

# Takes times, and whether standard errors are wanted. Gives the curve's `estimate` and `se`, each (times, columns).
Evaluate = Callable[..., Mapping[str, Any]]

FALLING = ("survival", "net_survival")
_REACH = 55  # how far the search goes on either side of a typical time, in log time
_AT_ONCE = 1024  # how many times are evaluated in one call, which costs no more than a single time


def check_targets(kind: str, values: Any) -> None:
    """Refuse a kind of curve that has no inverse, and values at which it starts or that it can never pass."""
    if kind == "hazard":
        raise DataError("A hazard may rise and fall, so it has no quantiles. Use 'net_survival' or 'incidence'.")
    if values.ndim != 1 or not values.size:
        raise DataError(f"probabilities must be a list of at least one, not an array of shape {values.shape}.")
    top = 1 if kind in (*FALLING, "incidence") else np.inf
    if not is_traced(values) and not ((values > 0) & (values < top)).all():
        rule = "lie between 0 and 1, such as [0.9, 0.5]" if top == 1 else f"be positive values of {kind}"
        raise DataError(f"probabilities must {rule}, not {values.tolist()}.")


def from_logarithms(logarithm: Any, se: Any, request: Request) -> dict[str, Any]:
    """A positive quantity's estimate, standard error and limits, from its logarithm and the standard error of that."""
    xp = namespace(logarithm, se, request.level)
    tail = (1 + request.level) / 2
    normal = ndtri(tail).astype(se.dtype) if is_traced(tail) else NormalDist().inv_cdf(float(tail))
    margin = se * normal * request.widening
    with np.errstate(over="ignore", invalid="ignore"):
        estimate, lower, upper = (xp.exp(logarithm + shift) for shift in (0, -margin, margin))
        return {"estimate": estimate, "se": estimate * se, "lower": lower, "upper": upper}


def short_of_target(
    model: Model, sample: Sample, state: Any, wanted: CurveResult, combination: Combination, column: Any, target: Any
) -> OfVariables:
    """How far one column of a curve is from the `target` at its one time, on a scale that is nearly linear."""
    curve = wanted.of(model, sample, state)
    kind = wanted.kind

    def link(value: Array) -> Array:
        if kind in (*FALLING, "incidence"):
            value = -jnp.log(value) if kind in FALLING else -jnp.log1p(-value)
        return jnp.log(value)

    return lambda at: link(combination(curve(at))[0, column]) - link(target)


def smooth_quantiles(evaluate: Evaluate, request: Request, targets: Any, columns: int, unit: Any) -> dict[str, Any]:
    """The times at which a curve reaches the `targets`, or NaN where it never does.

    The result has `estimate`, `se`, `lower` and `upper`, each (targets, columns). Each time is bracketed by cutting an
    interval of log time into many parts, again and again, around the typical time `unit`.
    """
    sign = -1 if request.kind in FALLING else 1
    eps = epsilon(targets)
    unit = lax.stop_gradient(unit) if is_traced(unit) else np.asarray(unit)

    def at(log_times: Any, steps: np.ndarray, with_se: bool = False) -> tuple[Any, Any]:
        """How far each column's curve is past each target, and its standard error, at `steps` from `log_times`."""
        xp = namespace(log_times, unit)
        shape = (len(steps), len(targets), columns, columns)
        times = unit * xp.exp(log_times + steps.astype(targets.dtype)[:, None, None])
        curve = {
            name: x.reshape(shape).diagonal(0, 2, 3) for name, x in evaluate(times.ravel(), with_se=with_se).items()
        }
        return sign * (curve["estimate"] - targets[:, None]), curve.get("se")

    start = np.full((len(targets), columns), -_REACH, targets.dtype)
    width = 2.0 * _REACH
    parts = max(4, _AT_ONCE // start.size)
    within = np.ones(start.shape, bool)
    for narrowing in range(ceil(log(width / eps**0.4) / log(parts))):
        width /= parts
        reached = ~(at(start, width * np.arange(1, parts + 1))[0] < 0)  # a NaN is an overflow, long after the crossing
        xp = namespace(reached)
        within = reached.any(axis=0) if not narrowing else within
        start = xp.where(within, start + width * xp.where(reached.any(axis=0), reached.argmax(axis=0), parts - 1), 0)
        start = start.astype(targets.dtype)

    # A last Newton step makes the time exact, and gives it its derivatives.
    around = eps**0.3 * np.array([-1, 0, 1])

    def over_derivative(values: Any, gaps: Any) -> Any:
        """`values` over the curve's derivative in log time, which is a central difference of the `gaps`."""
        rise = gaps[2] - gaps[0]
        return xp.where(rise > 0, values * 2 * eps**0.3 / xp.where(rise > 0, rise, 1), 0)

    gaps = at(start, around)[0]
    log_time = start + xp.clip(-over_derivative(gaps[1], gaps), -width, 2 * width)
    gaps, se = at(log_time, around, with_se=True)
    xp = namespace(log_time, se, request.level)
    quantiles = from_logarithms(log_time + xp.log(unit), over_derivative(se[1], gaps), request)
    # A curve that only jumps past the value, as it leaves 0 or overflows, has no quantile to speak of.
    crossed = within & (gaps[0] <= 0) & (gaps[2] >= 0)
    crossed &= abs(gaps[0] + gaps[2] - 2 * gaps[1]) < 0.99 * (gaps[2] - gaps[0])
    return {name: xp.where(crossed, values, np.nan) for name, values in quantiles.items()}
