"""Weighted modes and quantiles, in which rounding does not settle a tie."""

from typing import Any

import numpy as np

_ROUNDING = 1e-10  # relative; above the error of a sum of millions of masses


def commonest(codes: np.ndarray, masses: np.ndarray) -> int:
    """The first of the codes that have the most mass."""
    totals = np.bincount(codes, masses)
    return int((totals >= totals.max() * (1 - _ROUNDING)).argmax())


def quantiles(values: np.ndarray, masses: np.ndarray, shares: Any) -> Any:
    """The smallest values that have those shares of the mass at or below them."""
    return np.quantile(values, np.multiply(shares, 1 - _ROUNDING), method="inverted_cdf", weights=masses)
