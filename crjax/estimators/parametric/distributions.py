"""The built-in families, one cause at a time: each one's parameters, its cumulative hazard and its lives."""

from collections.abc import Callable
from math import log, pi
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, gammaln

from crjax.core.arrays import bounded_exp
from crjax.core.curves.accumulation import failing_share

LIVES = ("shape", "scale", "median", "mean")


class Distribution(NamedTuple):
    """A law of one cause's time to failure. Covariates add to its `level`, and leave its `shape` alone."""

    level: str  # the name of the parameter that covariates add to
    shape: str | None  # None | the name of its other parameter, if it has one
    cumulative: Callable[[Array, Array, Any], Array]  # Λ, from the time, the level and the shape
    in_units: Callable[[Array, Any, Array], tuple[Array, Any]]  # the two parameters, if times are `unit` times larger
    log_lives: Callable[[Array, Any], tuple[Any, ...]] | None = None  # `LIVES`, as logarithms; NaN for any it lacks

    @property
    def accelerated(self) -> bool:
        """Whether covariates stretch time."""
        return self.level == "log_scale"


@jax.custom_jvp
def _normal_cumulative(w: Array) -> Array:
    """The standard normal's cumulative hazard, −log(1 − Φ). It and its derivative keep their digits in both tails."""
    # `log_ndtr` loses digits in one tail, and is slow to compile.
    tail = erfc(jnp.abs(w) / 2**0.5) / 2
    small = 1 / w**2
    # Where the tail underflows, the asymptotic series for Mills's ratio takes its place.
    series = 1 - small * (1 - 3 * small * (1 - 5 * small * (1 - 7 * small)))
    beyond = tail < jnp.finfo(w.dtype).tiny ** 0.9
    upper = jnp.where(beyond, w**2 / 2, 0) - jnp.log(jnp.where(beyond, series / (w * (2 * pi) ** 0.5), tail))
    return jnp.where(w < 0, -jnp.log1p(-tail), upper)


_normal_cumulative.defjvps(lambda tangent, value, w: tangent * jnp.exp(value - w**2 / 2 - log(2 * pi) / 2))


def _gompertz_cumulative(time: Array, log_rate: Array, slope: Array) -> Array:
    """A steep rise goes with a tiny rate, so the two share one exponential, which then neither overflows nor is 0."""
    rise = slope * time
    growth = jnp.where(rise > 0, rise, 0)
    return bounded_exp(log_rate + growth) * time * failing_share(2 * growth - rise)


def _weibull_lives(log_rate: Array, log_shape: Array) -> tuple[Any, ...]:
    power = jnp.exp(-log_shape)
    return log_shape, -log_rate * power, (log(log(2)) - log_rate) * power, gammaln(1 + power) - log_rate * power


def _gompertz_lives(log_rate: Array, slope: Array) -> tuple[Any, ...]:
    """The logarithms of a Gompertz's `LIVES`, of which the shape and the scale are NaN.

    The mean life is that of the time at which Λ reaches a unit exponential variable. With a falling hazard Λ may never
    get there, and the mean is infinite.
    """
    growth = slope * jnp.exp(-log_rate)

    def time_at(total: Any) -> Array:
        x = jnp.where(growth * total > -1, growth * total, 0)
        small = jnp.abs(x) < 1e-4
        stretch = jnp.where(small, 1 - x / 2 + x**2 / 3, jnp.log1p(x) / jnp.where(small, 1, x))
        return jnp.where(growth * total > -1, total * stretch, jnp.inf)

    totals = np.exp(np.arange(-120, 16) / 4).astype(slope.dtype)  # the trapezoidal rule in log Λ
    mean = jnp.where(slope < 0, jnp.inf, time_at(totals) @ (totals * np.exp(-totals) / 4))
    return jnp.nan, jnp.nan, jnp.log(time_at(log(2))) - log_rate, jnp.log(mean) - log_rate


def _log_logistic_lives(log_scale: Array, log_shape: Array) -> tuple[Any, ...]:
    excess = -jnp.log(jnp.sinc(jnp.exp(-jnp.where(log_shape > 0, log_shape, 1))))
    return log_shape, log_scale, log_scale, jnp.where(log_shape <= 0, jnp.inf, log_scale + excess)


BUILT_IN = {
    "exponential": Distribution(
        "log_rate",
        None,
        lambda time, log_rate, _: jnp.exp(log_rate) * time,
        lambda log_rate, _, unit: (log_rate - jnp.log(unit), None),
        lambda log_rate, _: _weibull_lives(log_rate, jnp.zeros_like(log_rate)),
    ),
    "weibull": Distribution(
        "log_rate",
        "log_shape",
        lambda time, log_rate, log_shape: jnp.exp(log_rate + jnp.exp(log_shape) * jnp.log(time)),
        lambda log_rate, log_shape, unit: (log_rate - jnp.exp(log_shape) * jnp.log(unit), log_shape),
        _weibull_lives,
    ),
    "gompertz": Distribution(
        "log_rate",
        "slope",
        _gompertz_cumulative,
        lambda log_rate, slope, unit: (log_rate - jnp.log(unit), slope / unit),
        _gompertz_lives,
    ),
    "lognormal": Distribution(
        "log_scale",
        "log_sigma",
        lambda time, log_scale, log_sigma: _normal_cumulative((jnp.log(time) - log_scale) * jnp.exp(-log_sigma)),
        lambda log_scale, log_sigma, unit: (log_scale + jnp.log(unit), log_sigma),
        lambda log_scale, log_sigma: (log_sigma, log_scale, log_scale, log_scale + jnp.exp(2 * log_sigma) / 2),
    ),
    "loglogistic": Distribution(
        "log_scale",
        "log_shape",
        lambda time, log_scale, log_shape: jax.nn.softplus((jnp.log(time) - log_scale) * jnp.exp(log_shape)),
        lambda log_scale, log_shape, unit: (log_scale + jnp.log(unit), log_shape),
        _log_logistic_lives,
    ),
    # In the linear family all causes share the slope, and the covariates' effects are rates too.
    "linear": Distribution(
        "rate",
        "slope",
        lambda time, rate, slope: (rate + slope * time / 2) * time,
        lambda rate, slope, unit: (rate / unit, slope / unit**2),
    ),
}
