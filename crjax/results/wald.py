"""Wald intervals and tests."""

from importlib import import_module
from math import erfc, sqrt
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.curves.intervals import check_level

# Each scale's link function, the link's inverse, and the lower and upper ends of the range on which it is defined.
SCALES: dict[str, tuple[Any, Any, float, float]] = {
    "linear": (lambda x: x, lambda x: x, -np.inf, np.inf),
    "log": (np.log, np.exp, 0, np.inf),
    "logit": (lambda x: np.log(x / (1 - x)), lambda x: 1 / (1 + np.exp(-x)), 0, 1),
    "log-log": (lambda x: -np.log(-np.log(x)), lambda x: np.exp(-np.exp(-x)), 0, 1),
}


def inverse_link_derivative(scale: str, estimate: np.ndarray) -> np.ndarray:
    """The derivative of an estimate in its value on one of the `SCALES`; NaN outside that scale's range."""
    low, high = SCALES[scale][2:]
    derivative = {"linear": 1.0, "log": estimate, "logit": estimate * (1 - estimate)}.get(scale)
    derivative = -estimate * np.log(estimate) if derivative is None else derivative
    return np.where((estimate > low) & (estimate < high), derivative, np.nan)


def limits(scale: str, estimate: np.ndarray, margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Limits that are symmetric on one of the `SCALES`, from a `margin` of error on the estimate's own scale."""
    link, inverse = SCALES[scale][:2]
    with np.errstate(all="ignore"):
        centre = link(estimate)
        margin = margin / inverse_link_derivative(scale, estimate)
        return inverse(centre - margin), inverse(centre + margin)


def critical_value(level: float, df: int | None = None) -> float:
    """The normal quantile for a two-sided interval, or that of t on `df` degrees of freedom."""
    check_level(level)
    return NormalDist().inv_cdf((1 + level) / 2) if df is None else float(_special().stdtrit(df, (1 + level) / 2))


def critical_values(level: float, df: np.ndarray) -> np.ndarray:
    """`critical_value` for each of some degrees of freedom, which may be infinite."""
    return np.where(np.isinf(df), critical_value(level), _special().stdtrit(df, (1 + level) / 2))


def _special() -> Any:
    return import_module("scipy.special")  # slow to import, and most runs of the command line never need it


def coefficient_table(estimates: pd.Series, variances: Any, level: float, ratios: bool, df: int | None) -> pd.DataFrame:
    """Estimates with their standard errors, limits and p-values. With `ratios`, hazard ratios and their limits too."""
    estimate = estimates.to_numpy()
    se = np.sqrt(np.maximum(np.asarray(variances, float), 0))
    margin = critical_value(level, df) * se
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        z = estimate / se
        columns = {"estimate": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin, "z": z}
        columns["p"] = two_sided_p(z, df)
        if ratios:
            names = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
            columns |= {name: np.exp(columns[source]) for name, source in names.items()}
    return pd.DataFrame(columns, index=estimates.index)


def two_sided_p(z: np.ndarray, df: Any) -> np.ndarray:
    """P-values from the normal distribution, or from t on `df` degrees of freedom, which may differ for each `z`."""
    return np.array([erfc(abs(x) / sqrt(2)) for x in z]) if df is None else 2 * _special().stdtr(df, -np.abs(z))


def chi_square_p(statistic: float, df: int) -> float:
    """The upper tail of the χ² distribution; NaN with no degrees of freedom."""
    return float(_special().chdtrc(df, statistic)) if df else float("nan")


def f_p(statistic: float, df: int, denominator_df: float) -> float:
    """The upper tail of the F distribution, whose denominator's degrees of freedom may be infinite."""
    return (
        chi_square_p(statistic * df, df)
        if denominator_df > 1e9
        else float(_special().fdtrc(df, denominator_df, statistic))
    )


def wald_test(contrasts: np.ndarray, estimates: np.ndarray, covariance: np.ndarray, df: int | None) -> dict[str, float]:
    """Test that `contrasts @ estimates` is 0. Directions with no variance cost no degrees of freedom.

    If the covariance comes from few clusters, on `df` degrees of freedom, the statistic is referred to Hotelling's T².
    """
    value = contrasts @ estimates
    variance = contrasts @ covariance @ contrasts.T
    scale = np.sqrt(np.where(np.diagonal(variance) > 0, np.diagonal(variance), 1))
    eigenvalues, eigenvectors = np.linalg.eigh(variance / np.outer(scale, scale))
    has_variance = eigenvalues > 1e-10
    statistic = float(((value / scale @ eigenvectors[:, has_variance]) ** 2 / eigenvalues[has_variance]).sum())
    rank = int(has_variance.sum())
    p = chi_square_p(statistic, rank)
    if df is not None and rank:
        p = f_p(statistic * (df - rank + 1) / (df * rank), rank, df - rank + 1)
    return {"statistic": statistic, "df": rank, "p": p}


def against_first(count: int) -> np.ndarray:
    """Contrasts of each of `count` values with the first."""
    return np.eye(count)[1:] - np.eye(count)[0]
