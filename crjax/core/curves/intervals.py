"""Curves and their differences, with pointwise intervals and simultaneous bands, for any model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import cumulate, divide, epsilon, is_traced, pytree, standard_error, static
from crjax.core.errors import DataError
from crjax.core.estimates import Variance, check_seed, usable
from crjax.core.model import KINDS, Curve, Model, Profile, Solution
from crjax.core.sample import Sample
from crjax.core.status import Status
from crjax.core.variance import bootstrap, deviations, multiplier_draws, robust_variance

_BAND_DRAWS = 1000
_BAND_TIMES = 1000  # the most failure times at which a draw's deviation is taken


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


class _Difference(Curve):
    def __init__(self, first: Curve, second: Curve, sample: Sample) -> None:
        self.first, self.second, self.sample, self.rows = first, second, sample, first.rows | second.rows

    def raw(self, weights: Array, times: Array) -> Array:
        return self.first.raw(weights, times) - self.second.raw(weights, times)

    def report(self, times: Array, monotone: bool | str) -> Array:
        return self.first.report(times, monotone) - self.second.report(times, monotone)


@jax.jit
def curves(
    model: Model,
    sample: Sample,
    solution: Solution,
    request: Request,
    times: Float[Array, " t"],
    profile: Profile,
    less: Profile | None = None,
) -> Curves:
    """The curve for `profile`, or its difference from the curve for `less`."""

    def build(sample: Sample, state: Any) -> Curve:
        curve = model.curve(sample, state, profile, request.kind, request.bandwidth)
        if less is None:
            return curve
        return _Difference(curve, model.curve(sample, state, less, request.kind, request.bandwidth), sample)

    curve = build(sample, solution.state)
    estimate = jnp.where(usable(solution.status), curve.report(times, request.monotone), jnp.nan)
    if request.variance.kind == "bootstrap":

        def refit(resample: Sample) -> tuple[Array, Array]:
            state, status, _ = model.solve(resample)
            return build(resample, state).raw(resample.weights, times), status == solution.status

        resampled = bootstrap(refit, sample, jax.random.key(request.variance.seed), request.variance.resamples)
        variance = (deviations(*resampled) ** 2).sum(axis=0)
    elif (shortcut := curve.variance(times)) is not None:
        variance = shortcut
    else:
        variance = robust_variance(lambda weights: curve.raw(weights, times), sample)

    defined = ~jnp.isnan(estimate)
    centre, se = jnp.where(defined, estimate, 0), jnp.where(defined, standard_error(variance), 0)
    limits = _linear_limits if less is not None else _log_limits if "hazard" in request.kind else _log_log_limits
    normal = ndtri(jnp.asarray((1 + request.level) / 2, se.dtype))
    se_and_limits = (jnp.where(defined, values, jnp.nan) for values in (se, *limits(centre, normal * se)))
    band: Any = None, None
    if request.band:
        first, last, critical = _band(curve, sample, request)
        inside = defined & ((times >= first) & (times <= last))[:, None]
        band = [jnp.where(inside, limit, jnp.nan) for limit in limits(centre, jnp.maximum(critical, normal) * se)]
    error, lower, upper = se_and_limits
    return Curves(estimate, error, lower, upper, band[0], band[1], solution.status == Status.OK, solution.status)


def _linear_limits(estimate: Array, margin: Array) -> tuple[Array, Array]:
    return estimate - margin, estimate + margin


def _transformed_limits(
    estimate: Array, margin: Array, top: float, limits: Callable[[Array, Array], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """`limits` inside (0, top). On the edge or beyond it, where no transform exists, linear limits cut off there."""
    tiny = epsilon(estimate) ** 0.75
    inside = (estimate > tiny) & (estimate < top - tiny)
    lower, upper = limits(jnp.where(inside, estimate, 0.5), margin)
    return (
        jnp.where(inside, lower, jnp.maximum(estimate - margin, jnp.minimum(estimate, 0))),
        jnp.where(inside, upper, jnp.minimum(estimate + margin, jnp.maximum(estimate, top))),
    )


def _factor(relative_margin: Array) -> Array:
    return jnp.exp(jnp.minimum(relative_margin, 80))  # finite in float32 too


def _log_limits(estimate: Array, margin: Array) -> tuple[Array, Array]:
    def limits(value: Array, margin: Array) -> tuple[Array, Array]:
        return value / _factor(margin / value), value * _factor(margin / value)

    return _transformed_limits(estimate, margin, jnp.inf, limits)


def _log_log_limits(estimate: Array, margin: Array) -> tuple[Array, Array]:
    def limits(value: Array, margin: Array) -> tuple[Array, Array]:
        power = _factor(margin / (-value * jnp.log(value)))
        return value**power, value ** (1 / power)

    return _transformed_limits(estimate, margin, 1, limits)


def _band(curve: Curve, sample: Sample, request: Request) -> tuple[Array, Array, Float[Array, " c"]]:
    """The band's range, and the quantile of the largest standardised deviation in it (Lu and Liang 2008, Theorem 4)."""
    time, mass = lax.stop_gradient((sample.time, jnp.where(curve.rows & sample.failed, sample.weights, 0)))
    if sample.strata is not None:
        time, mass = lax.sort((time, mass), num_keys=1)
    if request.band_range is None:
        running = cumulate(mass)
        slack = 1 - epsilon(time) ** 0.75
        first, last = time[jnp.searchsorted(running, jnp.array([0.1, 0.9]) * running[-1] * slack)]
    else:
        first, last = jnp.asarray(request.band_range, time.dtype)

    wanted = (mass > 0) & (time >= first) & (time <= last)
    latest = lax.cummax(jnp.where(wanted, time, -1))
    rank = jnp.cumsum(jnp.diff(latest, prepend=-1) > 0)
    size = min(len(time), _BAND_TIMES)
    picked = jnp.minimum(1 + jnp.arange(size) * jnp.maximum(1, rank[-1] / size), rank[-1]).astype(rank.dtype)
    grid = jnp.clip(jnp.concatenate([time[jnp.searchsorted(rank, picked)], jnp.stack([first, last])]), first, last)

    key = jax.random.key(request.seed)
    draws = lax.stop_gradient(multiplier_draws(lambda weights: curve.raw(weights, grid), sample, key, _BAND_DRAWS))
    sd = jnp.sqrt((draws**2).mean(axis=0))
    varies = ~jnp.isnan(curve.report(grid, False)) & (sd > epsilon(sd) ** 0.5 * sd.max(axis=0))
    largest = jnp.abs(divide(draws, sd, varies)).max(axis=1)
    return first, last, jnp.quantile(largest, request.level, axis=0)
