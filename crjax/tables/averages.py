"""Weighted modes and quantiles, in which rounding does not settle a tie."""

from typing import Any

import numpy as np

_ROUNDING = 1e-10  # relative; above the rounding error of a sum of millions of masses


def commonest(codes: np.ndarray, masses: np.ndarray) -> int:
    """The code that has the most mass or, in a tie, the lowest such code."""
    totals = np.bincount(codes, masses)
    return int((totals >= totals.max() * (1 - _ROUNDING)).argmax())


def quantiles(values: np.ndarray, masses: np.ndarray, shares: Any) -> Any:
    """For each of the `shares`, the smallest value that has that share of the mass at or below it."""
    return np.quantile(values, np.multiply(shares, 1 - _ROUNDING), method="inverted_cdf", weights=masses)
