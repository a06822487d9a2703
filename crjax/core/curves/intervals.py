"""A request for curves, and their limits once their errors are known."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import epsilon, is_traced, pytree, static
from crjax.core.errors import DataError
from crjax.core.estimates import Variance, check_seed
from crjax.core.model import INTEGRALS, KINDS
from crjax.core.sorting import namespace

_NEAR = 4  # errors from its start, within which a curve rests on few failures
_VANISHED = 1e-4  # a relative risk

COLUMNS = ("estimate", "se", "lower", "upper", "band_lower", "band_upper")


@pytree
class Curves:
    """Curves at the requested times. Each array is (times, m), or (times, 1) for survival.

    Attributes:
        estimate, se: the curve, and the standard error of the raw curve.
        lower, upper: pointwise limits.
        band_lower, band_upper: limits that hold over the whole range at once, for each cause; NaN outside the range,
            and None unless a band was asked for.
        ok, status: as for an `Estimate`.
    """

    estimate: Float[Array, "t c"]
    se: Float[Array, "t c"]
    lower: Float[Array, "t c"]
    upper: Float[Array, "t c"]
    band_lower: Float[Array, "t c"] | None
    band_upper: Float[Array, "t c"] | None
    ok: Bool[Array, ""]
    status: Int[Array, ""]


@pytree
class Request:
    """Which curve is wanted, and how its uncertainty is to be shown."""

    variance: Variance
    level: Any = 0.95
    band_range: Any = None
    bandwidth: Any = None
    seed: Any = 0
    widening: Any = 1.0  # of the normal quantile, to make it that of a t distribution
    kind: str = static("incidence")
    monotone: bool | str = static(True)
    band: bool = static(False)

    def checked(self) -> "Request":
        """This request, or a `DataError` if it makes no sense."""
        if self.kind not in KINDS:
            raise DataError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {self.kind!r}.")
        if self.monotone not in (True, False, "isotonic"):
            raise DataError(f"monotone must be True, False or 'isotonic', not {self.monotone!r}.")
        check_level(self.level)
        check_seed(self.seed)
        if self.bandwidth is not None and self.kind != "hazard":
            raise DataError("bandwidth smooths a hazard, and has no effect on other kinds of curve. Leave it out.")
        if self.bandwidth is not None and not is_traced(self.bandwidth) and not 0 < self.bandwidth < float("inf"):
            raise DataError(f"bandwidth must be a positive length of time, not {self.bandwidth!r}.")
        if self.band_range is not None:
            if not self.band:
                raise DataError("band_range has no effect without band=True.")
            if len(self.band_range) != 2 or not (is_traced(self.band_range) or self.band_range[0] < self.band_range[1]):
                raise DataError(f"band_range must be a first time and a later last one, not {self.band_range!r}.")
        return self


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not a probability."""
    if not is_traced(level) and not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


Limits = Callable[[Any, Any, Any], tuple[Any, Any]]  # from estimates, their errors and a critical value


def with_limits(request: Request, estimate: Any, variance: Any, band: Any, limits: Limits) -> dict[str, Any]:
    """The arrays of `Curves`. `band` is the critical values, and whether each time is in the band's range; or None."""
    xp = namespace(request.level, estimate, variance, band)
    defined, varies = ~xp.isnan(estimate), ~(variance <= 0)  # it can be rounded below 0, and a root has no slope at 0
    centre, se = xp.where(defined, estimate, 0), xp.where(defined & varies, xp.sqrt(xp.where(varies, variance, 1)), 0)
    tail = (1 + request.level) / 2
    normal = ndtri(tail).astype(se.dtype) if is_traced(tail) else NormalDist().inv_cdf(float(tail))
    found = [
        xp.where(defined, values, xp.nan) for values in (estimate, se, *limits(centre, se, normal * request.widening))
    ]
    if band is not None:
        critical, inside = band
        wide = limits(centre, se, xp.maximum(critical, normal) * request.widening)
        found += [xp.where(defined & inside[:, None], limit, xp.nan) for limit in wide]
    return dict(zip(COLUMNS, found, strict=False))


def linear(estimate: Any, se: Any, critical: Any) -> tuple[Any, Any]:
    """Limits on the estimate's own scale."""
    return estimate - critical * se, estimate + critical * se


def curve_limits(kind: str, span: Any, steps: Any, estimate: Any, se: Any, critical: Any) -> tuple[Any, Any]:
    """Limits on the log scale for hazards, and on log(−log) for probabilities and their means over the `span` of time.

    Given the `steps` of `Curve.one_failure`, a curve that rests on few has a score limit on the side that it moves to.
    """
    xp = namespace(span, steps, estimate, se, critical)
    if kind in INTEGRALS:
        unit = xp.where(span > 0, span, 1)
        lower, upper = _log_log_limits(estimate / unit, critical * se / unit)
        return lower * unit, upper * unit
    lower, upper = (_log_limits if "hazard" in kind else _log_log_limits)(estimate, critical * se)
    if steps is None:
        return lower, upper
    risen, own, average = _risen(kind, estimate), steps[..., 0], steps[..., 1]
    # Where the model cannot tell the profile's risk from none, as under an infinite coefficient, it may be the average.
    errors = xp.where(own < _VANISHED * average, 0, risen / xp.where(se > 0, se, epsilon(se)))
    step = own + xp.maximum(average - own, 0) * xp.clip(2 - errors, 0, 1)
    if kind == "cumulative_hazard":
        score = _score_limit(xp.maximum(risen, 0), se, step, critical)
    else:
        left = xp.clip(1 - risen, 0.5, 1)
        score = -xp.expm1(
            -_score_limit(-xp.log(left), se / left, step / (1 if kind == "net_survival" else left), critical)
        )
    # From three errors away from the start to four, it gives way to the usual limit.
    near = xp.clip(_NEAR - errors, 0, 1) * (step > 0)
    near = near if kind == "cumulative_hazard" else near * xp.clip(5 - 10 * risen, 0, 1)
    if "survival" in kind:
        return lower + near * (xp.minimum(1 - score, estimate) - lower), upper
    return lower, upper + near * (score - upper)


def _risen(kind: str, estimate: Any) -> Any:
    return 1 - estimate if "survival" in kind else estimate


def needs_step(kind: str, estimate: Any, variance: Any) -> bool:
    """Whether `curve_limits` may have a use for the step."""
    if kind in ("hazard", *INTEGRALS):
        return False
    return is_traced(estimate, variance) or bool(
        (_risen(kind, estimate) <= _NEAR * abs(variance) ** 0.5 + _VANISHED).any()
    )


def _score_limit(estimate: Any, se: Any, step: Any, critical: Any) -> Any:
    """The U at which U − estimate is `critical` errors, if the variance grows by `step` for each unit of the way there.

    For a Poisson count of 0, 1 or 10 it is 3.84, 5.66 or 18.4 at 95%, where the exact limit is 3.69, 5.57 or 18.4.
    """
    xp = namespace(estimate, se, step, critical)
    half = critical * xp.maximum(step, se**2 / xp.maximum(xp.maximum(estimate, se), epsilon(se))) / 2
    return estimate + critical * (half + xp.hypot(se, half))


def _transformed_limits(
    estimate: Any, margin: Any, top: float, limits: Callable[[Any, Any], tuple[Any, Any]]
) -> tuple[Any, Any]:
    """`limits` inside (0, top). On the edge or beyond it, where no transform exists, linear limits cut off there."""
    xp, tiny = namespace(estimate, margin), epsilon(estimate) ** 0.75
    inside = (estimate > tiny) & (estimate < top - tiny)
    lower, upper = limits(xp.where(inside, estimate, 0.5), margin)
    return (
        xp.where(inside, lower, xp.maximum(estimate - margin, xp.minimum(estimate, 0))),
        xp.where(inside, upper, xp.minimum(estimate + margin, xp.maximum(estimate, top))),
    )


def _factor(relative_margin: Any) -> Any:
    xp = namespace(relative_margin)
    return xp.exp(xp.minimum(relative_margin, 80))  # finite in float32 too


def _log_limits(estimate: Any, margin: Any) -> tuple[Any, Any]:
    def limits(value: Any, margin: Any) -> tuple[Any, Any]:
        return value / _factor(margin / value), value * _factor(margin / value)

    return _transformed_limits(estimate, margin, float("inf"), limits)


def _log_log_limits(estimate: Any, margin: Any) -> tuple[Any, Any]:
    def limits(value: Any, margin: Any) -> tuple[Any, Any]:
        power = _factor(margin / (-value * namespace(value).log(value)))
        return value**power, value ** (1 / power)

    return _transformed_limits(estimate, margin, 1, limits)
