"""Limits for the number of failures itself, which varies by chance as well as with the estimate of its mean."""

from collections.abc import Callable

import numpy as np

# The uncertainty of the mean is integrated over these normal scores on each side of the estimate, by the trapezium
# rule. The score 0 is on both sides, so it has half the weight.
_SCORES = np.linspace(0, 5, 101)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) * np.where(_SCORES > 0, 1, 0.5)


def count_limits(
    mean: np.ndarray, squares: np.ndarray, units: float, mean_limits: Callable[[np.ndarray], tuple], level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles of the number of failures, averaged over the uncertainty of its mean.

    With p as each unit's chance of failing, the count has the mean Σp and the variance Σp − Σp². Given the mean, it is
    taken as the binomial that has that variance, and so nearly its skew.

    Args:
        mean, squares: Σp and Σp² over the units.
        units: how many there are.
        mean_limits: from some critical values, on a new first axis, to the mean's lower and upper limits.
        level: the least chance that the count lies within its limits.
    """
    from scipy.special import betainc  # slow to import

    means = np.concatenate(np.broadcast_arrays(*mean_limits(_SCORES[:, None, None])))
    known = np.isfinite(means).all(axis=0)
    means = np.where(known, means, 0).clip(0, units)
    mean = np.where(known, mean, 0)
    weights = np.tile(_WEIGHTS, 2) / (2 * _WEIGHTS.sum())
    trials = np.where(squares > 0, mean**2 / np.where(squares > 0, squares, 1), units).clip(np.maximum(mean, 1), units)
    # A mean above the estimate needs more trials, and all the units if they are all to fail.
    trials = trials + (units - trials) * np.maximum(means - mean, 0) / np.maximum(units - mean, 1e-9)

    def quantile(probability: float) -> np.ndarray:
        """By bisection. The incomplete beta function gives the binomial's distribution for fractional trials too."""
        below, above = np.full(mean.shape, -1.0), np.full(mean.shape, float(units))
        while (above - below > 1).any():
            count = np.ceil((below + above) / 2)
            at_most = betainc(np.maximum(trials - count, 1e-9), count + 1, (1 - means / trials).clip(0, 1))
            reached = np.tensordot(weights, np.where(count >= trials, 1, at_most), 1) >= probability
            below, above = np.where(reached, below, count), np.where(reached, count, above)
        return np.where(known, above, np.nan)

    return quantile((1 - level) / 2), quantile((1 + level) / 2)
