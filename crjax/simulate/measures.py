"""Performance measures with their Monte Carlo errors.

Replicates run down the first axis, and NaN marks one that does not count. Each measure is a mean, or a smooth function
of means whose Monte Carlo error comes from the delta method, so none assumes that the estimates are normal.
"""

from math import isclose
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from crjax.simulate.runner.records import Record, Target

USUAL_LEVEL = 0.95
ALTERNATIVES = ("two-sided", "less", "greater")


class Measure(NamedTuple):
    """A value, and its Monte Carlo standard error."""

    value: np.ndarray
    mcse: np.ndarray


def _count(values: np.ndarray) -> np.ndarray:
    return (~np.isnan(values)).sum(axis=0)


@np.errstate(all="ignore")
def mean(values: np.ndarray) -> Measure:
    """The mean; NaN if no replicate counts."""
    count = _count(values)
    centre = np.nansum(values, axis=0) / count
    return Measure(centre, np.sqrt(np.nansum((values - centre) ** 2, axis=0) / (count - 1) / count))


@np.errstate(all="ignore")
def variance(values: np.ndarray) -> Measure:
    """The unbiased variance."""
    count = _count(values)
    return mean((values - mean(values).value) ** 2 * count / (count - 1))


@np.errstate(all="ignore")
def sd(values: np.ndarray) -> Measure:
    """The standard deviation."""
    value, mcse = variance(values)
    return Measure(np.sqrt(value), np.where(value == 0, 0, mcse / (2 * np.sqrt(value))))


@np.errstate(all="ignore")
def ratio(numerator: np.ndarray, denominator: np.ndarray) -> Measure:
    """The ratio of two means, over the replicates that count in both."""
    missing = np.isnan(numerator) | np.isnan(denominator)
    numerator = np.where(missing, np.nan, numerator)
    denominator = np.where(missing, np.nan, denominator)
    scale = mean(denominator).value
    value = mean(numerator).value / scale
    return Measure(value, mean(numerator - value * denominator).mcse / scale)


def quantile(values: np.ndarray, share: float) -> Measure:
    """The quantile at the probability `share`.

    Its Monte Carlo error is half the gap between the quantiles at one binomial standard error to either side of
    `share`.
    """

    def of_column(column: np.ndarray) -> tuple[float, float]:
        column = column[~np.isnan(column)]
        if not column.size:
            return np.nan, np.nan
        step = np.sqrt(share * (1 - share) / column.size)
        below, value, above = np.quantile(column, np.clip([share - step, share, share + step], 0, 1))
        return value, (above - below) / 2

    return Measure(*np.apply_along_axis(of_column, 0, values))


def finite(record: Record) -> np.ndarray:
    """Where a record can be used: its estimate and any standard error are finite, and any limits are not NaN."""
    usable = np.isfinite(record["estimate"]) & np.isfinite(record.get("se", 0))
    return usable & ~np.isnan(record.get("lower", 0)) & ~np.isnan(record.get("upper", 0))


class EstimatorResults:
    """One estimator's results, as (replicates, causes, terms) arrays that are NaN where it failed.

    `error` is the estimate minus the truth, and `se` is the standard error that the estimator gave.
    """

    def __init__(self, record: Record, target: Target) -> None:
        self._record = record
        self._target = target
        self.failed = ~target.by_cause(finite(record)) | (record["status"] != 0)[:, None, None]
        self.truth = target.by_cause(target.truth[None])[0]
        self.estimate = self._field("estimate")
        self.se = self._field("se")
        self.error = self.estimate - self.truth

    def _field(self, name: str) -> np.ndarray:
        """One field of the record, which is all NaN if the estimator does not give it."""
        return np.where(
            self.failed, np.nan, self._target.by_cause(self._record[name]) if name in self._record else np.nan
        )

    def covers(self, value: np.ndarray | float, level: float | None) -> np.ndarray:
        """1 where an interval at `level` holds `value`, 0 where it does not, and NaN where there is no interval.

        The interval is the estimator's own, unless it has none or states another level. Otherwise it is Wald's.
        """
        use_own_limits = level is None or self._target.level in (None, level)
        lower, upper = self._limits(use_own_limits, (1 + (level or USUAL_LEVEL)) / 2)
        return _holds(lower, value, upper)

    def rejects(self, null: Any, level: float | None, alternative: str) -> np.ndarray:
        """1 where a test of size 1 − `level` rejects the `null`, which is a number or is shaped like the truth."""
        null = self._target.by_cause(np.broadcast_to(null, self._target.truth.shape)[None])[0]
        if alternative == "two-sided":
            return 1 - self.covers(null, level)
        tail = level or USUAL_LEVEL
        # One end of a two-sided interval at the level 2 × tail − 1 is a one-sided limit at the level tail.
        lower, upper = self._limits(isclose(self._target.level or 0, 2 * tail - 1), tail)
        return 1 - (_holds(-np.inf, null, upper) if alternative == "less" else _holds(lower, null, np.inf))

    def _limits(self, use_own_limits: bool, tail: float) -> tuple[np.ndarray, np.ndarray]:
        """The estimator's own limits, if they are wanted and it has any, or else Wald's.

        Each of Wald's limits holds on its own side with the probability `tail`.
        """
        if use_own_limits and "lower" in self._record:
            return self._field("lower"), self._field("upper")
        margin = NormalDist().inv_cdf(tail) * self.se
        if "df" in self._record:
            from scipy.special import stdtrit  # slow to import

            margin = stdtrit(self._field("df"), tail) * self.se
        return self.estimate - margin, self.estimate + margin

    @property
    def widths(self) -> np.ndarray:
        """The widths of the estimator's own intervals."""
        return self._field("upper") - self._field("lower")

    def band_covers(self) -> np.ndarray:
        """1 where the band holds the truth, and NaN where there is no band."""
        return _holds(self._field("band_lower"), self.truth, self._field("band_upper"))

    def summary(self, level: float | None, null: Any = 0, alternative: str = "two-sided") -> dict[str, Measure]:
        """The pointwise measures, each (causes, terms)."""
        return {
            "bias": mean(self.error),
            "sd": sd(self.estimate),
            "mean_se": mean(self.se),
            "coverage": mean(self.covers(self.truth, level)),
            "mse": mean(self.error**2),
            "rejection": mean(self.rejects(null, level, alternative)),
        }

    def curve_summary(self) -> dict[str, Measure]:
        """The measures of whole curves, each (causes,)."""
        integrable = self._target.axes == "times" and len(self._target.terms) > 1
        integrated = np.trapezoid(self.error**2, self._target.terms if integrable else None)
        return {
            "mise": mean(np.where(integrable, integrated, np.nan)),
            # `fmin` skips NaN, so a band is judged only at the times at which it is given.
            "band_coverage": mean(np.fmin.reduce(self.band_covers(), axis=2)),
        }


def _holds(lower: np.ndarray | float, value: np.ndarray | float, upper: np.ndarray | float) -> np.ndarray:
    """1 where `value` is within the limits, 0 where it is not, and NaN where any of the three is NaN."""
    return np.where(np.isnan(lower) | np.isnan(upper) | np.isnan(value), np.nan, (lower <= value) & (value <= upper))
