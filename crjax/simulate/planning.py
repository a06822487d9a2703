"""The size that a trial needs, found by simulating it.

A test statistic's mean grows as the square root of n, so the probit of the power is nearly linear in that root. The
search follows that line to the neighbourhood of the answer, and there interpolates between three sizes. It does so by
a parabola, as a straight line's bias can exceed the Monte Carlo error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from crjax.core.curves.intervals import check_level
from crjax.core.errors import DataError, FitError, warn
from crjax.simulate.checks import option, whole_number
from crjax.simulate.designs.design import Design
from crjax.simulate.measures import ALTERNATIVES
from crjax.simulate.results import only
from crjax.simulate.studies import study

_NORMAL = NormalDist()
_FIRST = 200  # the size that is tried first
_LEAP = 8  # the largest factor between one size and the next
_APART = 1.3  # the factor between the last three sizes
_MOST_SIZES = 16
_MANY_FAILED = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class SampleSize:
    """The result of `sample_size`.

    Attributes:
        n: the smallest size that has the power.
        lower, upper: its 95% Monte Carlo limits.
        curve: by each `n` that was tried, the `power`, its `power_mcse`, and how many replicates `failed`.
    """

    n: int
    lower: int
    upper: int
    curve: pd.DataFrame

    def __repr__(self) -> str:
        table = self.curve.to_string(float_format="{:.3f}".format)
        return f"n = {self.n:,} (Monte Carlo limits {self.lower:,} to {self.upper:,})\n\n{table}"


def sample_size(
    design: Callable[[int], Design],
    estimator: Callable[..., Any],
    *,
    cause: Any,
    term: Any,
    power: float = 0.9,
    level: float = 0.95,
    null: float = 0,
    alternative: str = "two-sided",
    between: tuple[int, int] = (20, 20_000),
    replicates: int = 2000,
    seed: int = 0,
    executor: Any = None,
    progress: bool = True,
) -> SampleSize:
    """The smallest n at which a test of one coefficient has some power, from a study at each of about five sizes.

    A replicate whose fit fails counts as one that does not reject.

    Args:
        design: a function from n to a `Design`, such as `lambda n: designs.lu_liang(n=n)`.
        estimator: as for `study`. It must give errors, or limits.
        cause, term: the coefficient, by the design's names. What all causes share has the cause "(all)".
        power: the chance of rejecting that is wanted.
        level, null, alternative: the test, as for `Study.summary`. Its size is 1 − `level`.
        between: the smallest and the largest n to try.
        replicates: for each size. Four times as many halve the width of the limits.
        seed, executor, progress: as for `study`. Each size has draws of its own.

    Returns:
        An object with `n`, its Monte Carlo limits `lower` and `upper`, and the `curve` of the power at each size tried.

    Raises:
        DataError: no n in range reaches the power, or the smallest already does.

    Example:
        >>> import crjax
        >>> design = lambda n: crjax.simulate.designs.masked_model_1(n=n)
        >>> def mean(sample):
        ...     z = sample.covariates[:, 0]
        ...     return {"coef": z.mean(keepdims=True), "se": z.std(keepdims=True) / len(z) ** 0.5}
        >>> found = crjax.simulate.sample_size(design, mean, cause="(all)", term="z", null=4.5)
        >>> found.lower <= found.n <= found.upper
        True
    """
    if not callable(design):
        raise DataError("design must be a function from n to a design, such as lambda n: designs.lu_liang(n=n).")
    check_level(level)
    option("alternative", alternative, dict.fromkeys(ALTERNATIVES))
    if not isinstance(power, Real) or not 1 - level < float(power) < 1:
        raise DataError(f"power must lie between the test's size, {1 - level:g}, and 1, such as 0.9; not {power!r}.")
    if np.shape(between) != (2,) or whole_number("between", between[0]) >= whole_number("between", between[1]):
        raise DataError(f"between must be the smallest n and then a larger one, such as (20, 20000), not {between!r}.")
    if not isinstance(null, Real):
        raise DataError(f"null must be one number, not {null!r}.")
    replicates = whole_number("replicates", replicates, least=int(np.ceil(10 / min(power, 1 - power) - 1e-9)))
    seed, lines = whole_number("seed", seed, least=0), {}

    def power_at(n: int) -> float:
        if n not in lines:
            how: dict[str, Any] = {"seed": seed << 32 | n, "executor": executor, "progress": progress and f"n={n}"}
            done = study(design(n), {"estimator": estimator}, replicates=replicates, **how)
            summary = done.summary(level=level, null=null, alternative=alternative)
            line = only(only(summary, "cause", [cause]), "term", [term]).iloc[0]
            failed = int(line["failed"])
            if failed < replicates and np.isnan(line["rejection"]):
                raise DataError("The estimator gives no se, and no limits that suit this test. Try estimators.infer.")
            share = np.nan_to_num(line["rejection"]) * (1 - failed / replicates)
            lines[n] = share, np.sqrt(share * (1 - share) / replicates), failed
        return lines[n][0]

    critical = _NORMAL.inv_cdf((1 + level) / 2 if alternative == "two-sided" else level)
    found = _search(power_at, power, critical, between, replicates)
    curve = pd.DataFrame.from_dict(lines, "index", columns=["power", "power_mcse", "failed"]).sort_index()
    curve, nearest = curve.rename_axis("n"), min(lines, key=lambda n: abs(n - found[0]))
    if (failed := lines[nearest][2]) > _MANY_FAILED * replicates:
        warn(f"At n = {nearest:,}, {failed:,} of {replicates:,} fits failed. They count as not rejecting.")
    n, lower, upper = (int(np.ceil(size)) for size in found)
    return SampleSize(n, lower, upper, curve)


def _search(
    power_at: Callable[[int], float], power: float, critical: float, between: tuple[int, int], replicates: int
) -> np.ndarray:
    """The size that has the `power`, and its limits."""
    wanted, probits = _NORMAL.inv_cdf(power), {}

    def tried(size: float) -> int:
        """A round size near this one, which equal arms can share."""
        n = int(np.clip(float(f"{2 * max(round(size / 2), 1):.3g}"), *between))
        probits[n] = _NORMAL.inv_cdf((power_at(n) * replicates + 0.5) / (replicates + 1))
        if n == between[1] and probits[n] < wanted:
            raise DataError(
                f"No n up to {n:,} reaches a power of {power:g}: at that size it is {power_at(n):.3f}. Check that the "
                "true effect differs from null in the direction of the alternative, or raise the end of between."
            )
        if n == between[0] and probits[n] > wanted:
            raise DataError(f"The power is already {power_at(n):.3f} at n = {n:,}. Lower the start of between.")
        return n

    n = tried(_FIRST)
    for _ in range(_MOST_SIZES):
        small = max((size for size in probits if probits[size] < wanted), default=0)
        large = min((size for size in probits if probits[size] > wanted), default=0)
        if 0 < small < large:
            guess = np.interp(wanted, [probits[small], probits[large]], np.sqrt([small, large])) ** 2
        else:  # the statistic's mean is the critical value plus the probit
            guess = n * np.clip(((critical + wanted) / max(critical + probits[n], 1e-3)) ** 2, 1 / _LEAP, _LEAP)
        if 1 / _APART**0.5 < guess / n < _APART**0.5:
            break
        n = tried(guess)
    for _ in range(_MOST_SIZES):
        sizes = np.unique([tried(n / _APART), n, tried(n * _APART)])
        found = _interpolated(sizes, np.array([probits[size] for size in sizes]), wanted, replicates)
        if np.isfinite(found[0]):
            return found
        n = sizes[0] if probits[n] > wanted else sizes[-1]
    raise FitError(f"The power does not rise steadily through {power:g} near n = {n:,}. Give more replicates.")


def _interpolated(sizes: np.ndarray, probits: np.ndarray, wanted: float, replicates: int) -> np.ndarray:
    """Where the curve through the probits, in √n, reaches the one `wanted`, with limits; NaN unless it rises there."""
    roots = np.sqrt(sizes)
    bases = [Polynomial.fit(roots, unit, len(roots) - 1) for unit in np.eye(len(roots))]
    curve = Polynomial.fit(roots, probits, len(roots) - 1)
    for root in (curve - wanted).roots():
        if not root.imag and roots[0] <= root.real <= roots[-1] and (slope := curve.deriv()(root.real)) > 0:
            variances = [_NORMAL.cdf(x) * _NORMAL.cdf(-x) / _NORMAL.pdf(x) ** 2 / replicates for x in probits]
            error = np.sqrt(np.dot([basis(root.real) ** 2 for basis in bases], variances)) / slope
            return np.maximum(root.real + 1.96 * error * np.array([0, -1, 1]), 1) ** 2
    return np.full(3, np.nan)
