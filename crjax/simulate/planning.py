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
from crjax.core.documentation import described
from crjax.core.errors import DataError, FitError, warn
from crjax.simulate.checks import option, whole_number
from crjax.simulate.designs.design import Design
from crjax.simulate.measures import ALTERNATIVES
from crjax.simulate.results import Study, only
from crjax.simulate.studies import study

_NORMAL = NormalDist()
_FIRST_SIZE = 200  # the size that is tried first
_LARGEST_LEAP = 8  # the largest factor between one size and the next
_SPACING = 1.3  # the factor between the last three sizes
_MOST_SIZES = 16  # the most steps in each stage of the search
_MANY_FAILED = 0.01  # the share of failed fits above which there is a warning


@dataclass(frozen=True, eq=False, repr=False)
class SampleSize:
    """The result of `sample_size`.

    Attributes:
        n: the smallest size that has the wanted power.
        lower, upper: the 95% Monte Carlo limits of `n`.
        curve: a DataFrame with a line for each `n` that was tried: the `power`, its Monte Carlo error `power_mcse`, and
            how many replicates `failed`.
    """

    n: int
    lower: int
    upper: int
    curve: pd.DataFrame

    def __repr__(self) -> str:
        table = self.curve.to_string(float_format="{:.3f}".format)
        return f"n = {self.n:,} (Monte Carlo limits {self.lower:,} to {self.upper:,})\n\n{table}"


@described(study, Study.summary)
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
        estimator: a pure JAX function of a sample, or a `numpy_estimator`. It returns an `Estimate`, or an object or
            dict with `coef`, and with either `se` or `lower` and `upper`.
        cause, term: the coefficient, by the design's names. What all causes share has the cause "(all)".
        power: the chance of rejecting that is wanted.
        level: 1 minus the size of the test, whether it is one-sided or two-sided.
        null: the coefficient's value under the null hypothesis.
        between: the smallest and the largest n to try.
        replicates: how many samples to draw at each size. Four times as many halve the width of the limits.
        seed: a whole number, which decides the samples. Each size has draws of its own.
        progress: whether a size that takes over a second shows a bar.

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
    # At the wanted power, at least 10 replicates must be expected to reject, and at least 10 not to.
    replicates = whole_number("replicates", replicates, least=int(np.ceil(10 / min(power, 1 - power) - 1e-9)))
    seed = whole_number("seed", seed, least=0)
    by_size = {}  # for each n that was tried: the power, its Monte Carlo error, and how many fits failed

    def power_at(n: int) -> float:
        if n not in by_size:
            options: dict[str, Any] = {"seed": seed << 32 | n, "executor": executor, "progress": progress and f"n={n}"}
            result = study(design(n), {"estimator": estimator}, replicates=replicates, **options)
            summary = result.summary(level=level, null=null, alternative=alternative)
            line = only(only(summary, "cause", [cause]), "term", [term]).iloc[0]
            failed = int(line["failed"])
            if failed < replicates and np.isnan(line["rejection"]):
                raise DataError("The estimator gives no se, and no limits that suit this test. Try estimators.infer.")
            share = np.nan_to_num(line["rejection"]) * (1 - failed / replicates)
            by_size[n] = share, np.sqrt(share * (1 - share) / replicates), failed
        return by_size[n][0]

    critical = _NORMAL.inv_cdf((1 + level) / 2 if alternative == "two-sided" else level)
    size_and_limits = _search(power_at, power, critical, between, replicates)
    curve = pd.DataFrame.from_dict(by_size, "index", columns=["power", "power_mcse", "failed"]).sort_index()
    curve = curve.rename_axis("n")
    nearest = min(by_size, key=lambda n: abs(n - size_and_limits[0]))
    if (failed := by_size[nearest][2]) > _MANY_FAILED * replicates:
        warn(f"At n = {nearest:,}, {failed:,} of {replicates:,} fits failed. They count as not rejecting.")
    n, lower, upper = (int(np.ceil(size)) for size in size_and_limits)
    return SampleSize(n, lower, upper, curve)


def _search(
    power_at: Callable[[int], float], power: float, critical: float, between: tuple[int, int], replicates: int
) -> np.ndarray:
    """The size that has the wanted `power`, and its lower and upper Monte Carlo limits.

    `critical` is the test's critical value, on the scale of a standard normal statistic.
    """
    wanted = _NORMAL.inv_cdf(power)
    probits = {}

    def tried(size: float) -> int:
        """Find the power at a round, even size near this one, which equal arms can share.

        Return the size that was used.
        """
        n = int(np.clip(float(f"{2 * max(round(size / 2), 1):.3g}"), *between))
        # Adding half a rejection keeps the probit finite where the power is 0 or 1.
        probits[n] = _NORMAL.inv_cdf((power_at(n) * replicates + 0.5) / (replicates + 1))
        if n == between[1] and probits[n] < wanted:
            raise DataError(
                f"No n up to {n:,} reaches a power of {power:g}: at that size it is {power_at(n):.3f}. Check that the "
                "true effect differs from null in the direction of the alternative, or raise the end of between."
            )
        if n == between[0] and probits[n] > wanted:
            raise DataError(f"The power is already {power_at(n):.3f} at n = {n:,}. Lower the start of between.")
        return n

    # The first stage follows a straight line in √n to the neighbourhood of the answer.
    n = tried(_FIRST_SIZE)
    for _ in range(_MOST_SIZES):
        too_small = max((size for size in probits if probits[size] < wanted), default=0)
        large_enough = min((size for size in probits if probits[size] > wanted), default=0)
        if 0 < too_small < large_enough:
            guess = (
                np.interp(wanted, [probits[too_small], probits[large_enough]], np.sqrt([too_small, large_enough])) ** 2
            )
        else:
            # The statistic's mean, which grows as √n, is the critical value plus the probit of the power.
            guess = n * np.clip(
                ((critical + wanted) / max(critical + probits[n], 1e-3)) ** 2, 1 / _LARGEST_LEAP, _LARGEST_LEAP
            )
        if 1 / _SPACING**0.5 < guess / n < _SPACING**0.5:
            break
        n = tried(guess)
    # The second stage interpolates between three sizes, and moves on until the answer lies among them.
    for _ in range(_MOST_SIZES):
        sizes = np.unique([tried(n / _SPACING), n, tried(n * _SPACING)])
        size_and_limits = _interpolated(sizes, np.array([probits[size] for size in sizes]), wanted, replicates)
        if np.isfinite(size_and_limits[0]):
            return size_and_limits
        n = sizes[0] if probits[n] > wanted else sizes[-1]
    raise FitError(f"The power does not rise steadily through {power:g} near n = {n:,}. Give more replicates.")


def _interpolated(sizes: np.ndarray, probits: np.ndarray, wanted: float, replicates: int) -> np.ndarray:
    """The size at which a polynomial in √n through the `probits` rises through `wanted`, and its 95% limits.

    All three are NaN if it does not do so within the range of `sizes`.
    """
    root_sizes = np.sqrt(sizes)
    # Lagrange's basis says how much each probit weighs in the polynomial's value at any point.
    bases = [Polynomial.fit(root_sizes, unit, len(root_sizes) - 1) for unit in np.eye(len(root_sizes))]
    curve = Polynomial.fit(root_sizes, probits, len(root_sizes) - 1)
    for crossing in (curve - wanted).roots():
        if (
            not crossing.imag
            and root_sizes[0] <= crossing.real <= root_sizes[-1]
            and (derivative := curve.deriv()(crossing.real)) > 0
        ):
            # The delta method carries the binomial variance of each power to its probit, and on to the crossing.
            variances = [_NORMAL.cdf(x) * _NORMAL.cdf(-x) / _NORMAL.pdf(x) ** 2 / replicates for x in probits]
            mcse = np.sqrt(np.dot([basis(crossing.real) ** 2 for basis in bases], variances)) / derivative
            return np.maximum(crossing.real + 1.96 * mcse * np.array([0, -1, 1]), 1) ** 2
    return np.full(3, np.nan)
