"""Wald intervals and tests."""

from math import erfc, sqrt
from statistics import NormalDist

import numpy as np
import pandas as pd

from crjax.core.curves.intervals import check_level


def critical_value(level: float) -> float:
    """The normal quantile for a two-sided interval."""
    check_level(level)
    return NormalDist().inv_cdf((1 + level) / 2)


def coefficient_table(estimates: pd.Series, covariance: pd.DataFrame, level: float, ratios: bool) -> pd.DataFrame:
    """Estimates with their errors, intervals and p-values, and the same as hazard ratios if `ratios`."""
    estimate, se = estimates.to_numpy(), np.sqrt(np.maximum(np.diagonal(covariance.to_numpy()), 0))
    margin = critical_value(level) * se
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        z = estimate / se
        columns = {"estimate": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin, "z": z}
        columns["p"] = np.array([erfc(abs(value) / sqrt(2)) for value in z])
        if ratios:
            names = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
            columns |= {name: np.exp(columns[source]) for name, source in names.items()}
    return pd.DataFrame(columns, index=estimates.index)


def chi_square_p(statistic: float, df: int) -> float:
    """The upper tail of the χ² distribution; NaN with no degrees of freedom."""
    from scipy.special import chdtrc  # slow to import, and most runs of the command line never need it

    return float(chdtrc(df, statistic)) if df else float("nan")


def wald_test(contrasts: np.ndarray, estimates: np.ndarray, covariance: np.ndarray) -> dict[str, float]:
    """Test that `contrasts @ estimates` is 0. Directions with no variance cost no degrees of freedom."""
    value, variance = contrasts @ estimates, contrasts @ covariance @ contrasts.T
    scale = np.sqrt(np.where(np.diagonal(variance) > 0, np.diagonal(variance), 1))
    sizes, directions = np.linalg.eigh(variance / np.outer(scale, scale))
    kept = sizes > 1e-10
    statistic = float(((value / scale @ directions[:, kept]) ** 2 / sizes[kept]).sum())
    return {"statistic": statistic, "df": int(kept.sum()), "p": chi_square_p(statistic, int(kept.sum()))}


def against_first(count: int) -> np.ndarray:
    """Contrasts of each of `count` values with the first."""
    return np.eye(count)[1:] - np.eye(count)[0]
