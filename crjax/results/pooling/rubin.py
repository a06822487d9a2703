"""Rubin's rules, for any result that each completed table gives with its standard errors.

Degrees of freedom are Barnard and Rubin's (1999), and joint tests are D₁ of Li, Raghunathan and Rubin (1991). Given one
table, the functions that pool columns, frames and tests return that table's own result.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crjax.results import wald

Columns = Mapping[str, Any]

# The columns that pooling adds: degrees of freedom, the fraction of missing information, and the Monte Carlo error.
ADDED = ("df", "fmi", "mcse")

_RATIOS = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
# A share of the variance that is this small is only rounding.
_NEGLIGIBLE = 1e-12
# As the range of the tables' estimates on a curve's scale grows from the first number to the second, pooling on that
# scale gives way to pooling on the linear one.
_BLENDED_RANGES = (1, 3)


def degrees_of_freedom(share: Any, count: int, complete_df: float | None) -> np.ndarray:
    """Barnard and Rubin's degrees of freedom, from the `share` of the variance that lies between `count` tables.

    `complete_df` is what one complete table would have, or None if that is infinite.
    """
    with np.errstate(divide="ignore"):
        return 1 / (share**2 / (count - 1) + _inverse_observed_df(share, complete_df))


def _inverse_observed_df(share: Any, complete_df: float | None) -> Any:
    """The reciprocal of Barnard and Rubin's observed-data degrees of freedom; 0 if a complete table's are infinite."""
    if complete_df is None:
        return 0
    return (complete_df + 3) / ((complete_df + 1) * complete_df * np.maximum(1 - share, 1 / complete_df))


def pooled_moments(by_table: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and their total covariance, from each table's."""
    values = np.stack([moments[0] for moments in by_table])
    count = len(by_table)
    with np.errstate(invalid="ignore"):
        changes = values - values.mean(axis=0)
        between = (changes[:, :, None] * changes[:, None]).sum(axis=0) / (count - 1)
        return values.mean(axis=0), np.mean([moments[1] for moments in by_table], axis=0) + (1 + 1 / count) * between


def _on_scale(
    by_table: Sequence[Columns], scale: str, level: float, complete_df: int | None, null: Any
) -> dict[str, Any]:
    """Pool the tables' columns on one scale.

    Each table's distance to a limit stands for its standard error on that side, so that any correction for a small
    sample that is in the limit is kept.
    """
    link, inverse = wald.SCALES[scale][:2]
    stacked = {name: np.stack([np.asarray(columns[name], float) for columns in by_table]) for name in by_table[0]}
    linked = link(stacked["estimate"])
    count = len(by_table)
    centre = linked.mean(axis=0)
    pooled = {"estimate": inverse(centre)}
    if "se" not in stacked:
        return pooled
    between = linked.var(axis=0, ddof=1)
    inverse_slope = wald.inverse_link_derivative(scale, pooled["estimate"])
    added = (1 + 1 / count) * between
    total = ((stacked["se"] / wald.inverse_link_derivative(scale, stacked["estimate"])) ** 2).mean(axis=0) + added
    share = np.where(added <= _NEGLIGIBLE * total + (_NEGLIGIBLE * centre) ** 2, 0, added / total)
    df = degrees_of_freedom(share, count, complete_df)
    table_critical = wald.critical_value(level, complete_df)
    pooled |= {"se": np.sqrt(total) * inverse_slope, "df": df, "mcse": np.sqrt(between / count) * inverse_slope}
    pooled["fmi"] = share + (1 - share) * 2 / (df + 3)

    def distance(name: str) -> np.ndarray:
        """The root mean square of the tables' distances from their estimates to a limit, on the scale."""
        return np.sqrt(((link(stacked[name]) - linked) ** 2).mean(axis=0))

    for side, sign in (("lower", -1), ("upper", 1)):
        within = distance(side)
        margin = wald.critical_values(level, df) * np.sqrt((within / table_critical) ** 2 + added)
        pooled[side] = inverse(centre + sign * margin)
        if (band := f"band_{side}") in stacked:  # a band stays as many times as wide as the interval
            wider = np.where(np.isfinite(within) & (within > 0), distance(band) / within, 1 + 0 * stacked[band][0])
            pooled[band] = inverse(centre + sign * margin * wider)
        # A count's limit holds the variance of chance besides that of the estimate. Only the latter grows by pooling.
        if (count_limit := f"count_{side}") in stacked:
            reach = np.sqrt(distance(count_limit) ** 2 + np.maximum(margin**2 - within**2, 0))
            pooled[count_limit] = np.where(np.isfinite(reach), inverse(centre + sign * reach), np.nan)
    if "z" in stacked:
        pooled["z"] = np.where(np.isnan(stacked["z"]).any(axis=0), np.nan, (centre - link(null)) / np.sqrt(total))
        pooled["p"] = wald.two_sided_p(pooled["z"], df)
    return pooled


def pooled_columns(
    by_table: Sequence[Columns],
    level: float,
    df: int | None,
    *,
    scale: str = "linear",
    null: Any = 0.0,
    top: float | None = None,
) -> dict[str, np.ndarray]:
    """Pool each table's `estimate` and, if it has them, its `se`, its limits at `level` on `df`, and `z` and `p`.

    They are pooled on the `scale` of the limits, or linearly where some table's estimate lies outside it. A result that
    runs from 0 to a `top`, as a curve does, is also pooled linearly where the tables' estimates differ severalfold:
    there the smallest of them would decide the mean on its scale.
    """
    if len(by_table) == 1:
        return dict(by_table[0])
    estimates = np.stack([np.asarray(columns["estimate"], float) for columns in by_table])
    with np.errstate(all="ignore"):
        pooled = _on_scale(by_table, "linear", level, df, null)
        for name in by_table[0]:
            if top is not None and name.endswith(("lower", "upper")):
                limits = np.stack([columns[name] for columns in by_table])
                pooled[name] = pooled[name].clip(np.minimum(limits.min(axis=0), 0), np.maximum(limits.max(axis=0), top))
        if scale != "linear":
            extent = np.ptp(wald.SCALES[scale][0](estimates), axis=0)
            weight = np.isfinite(extent) * (
                1.0 if top is None else np.interp(np.nan_to_num(extent), _BLENDED_RANGES, (1, 0))
            )
            for name, values in _on_scale(by_table, scale, level, df, null).items():
                if name.startswith("count_"):  # a count of no units, or of all, lies outside the scale
                    values = np.where(np.isnan(values), pooled[name], values)
                blended = np.where(weight < 1, weight * values + (1 - weight) * pooled[name], values)
                pooled[name] = np.where(weight > 0, blended, pooled[name])
        pooled |= {name: np.exp(pooled[source]) for name, source in _RATIOS.items() if name in by_table[0]}
    return pooled


def pooled_frame(frames: Sequence[pd.DataFrame], level: float, df: int | None, **options: Any) -> pd.DataFrame:
    """`pooled_columns` for a frame from each table. Their lines must match, and their other columns are labels."""
    if len(frames) == 1:
        return frames[0]
    names = [
        name
        for name in frames[0].columns
        if name.endswith(("lower", "upper")) or name in ("estimate", "se", "z", "ratio")
    ]
    pooled = pooled_columns(
        [{name: frame[name].to_numpy() for name in names} for frame in frames], level, df, **options
    )
    return frames[0].assign(**{name: pooled[name] for name in (*frames[0], *ADDED) if name in pooled})


def joint_test(
    contrasts: np.ndarray, by_table: Sequence[tuple[np.ndarray, np.ndarray]], df: int | None
) -> dict[str, float]:
    """Wald's test that some contrasts are 0, from each table's estimates and their covariance.

    For several tables the statistic is D₁ times its `df`, and is referred to an F distribution.
    """
    if len(by_table) == 1:
        return wald.wald_test(contrasts, *by_table[0], df)
    values = np.stack([moments[0] for moments in by_table])
    within = np.mean([moments[1] for moments in by_table], axis=0)
    centre = values.mean(axis=0)
    count = len(by_table)
    plain = wald.wald_test(contrasts, centre, within, None)
    if not (k := int(plain["df"])):
        return plain | {"denominator_df": np.nan}
    # The trace of the variance between the tables over that within them is a sum of like statistics.
    trace = sum(wald.wald_test(contrasts, estimates - centre, within, None)["statistic"] for estimates in values) / (
        count - 1
    )
    # The mean relative increase in variance that the blanks cause gives the denominator's degrees of freedom, by the
    # two formulas of Li, Raghunathan and Rubin.
    increase = (1 + 1 / count) * trace / k
    t = k * (count - 1)
    if increase < _NEGLIGIBLE:
        imputation_df = np.inf
    elif t > 4:
        imputation_df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    else:
        imputation_df = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    # With few clusters, a complete table's test is Hotelling's, and Barnard and Rubin's rule joins the two.
    complete_df = None if df is None else max(df - k + 1, 1)
    statistic = plain["statistic"] / (1 + increase)
    inverse = 1 / imputation_df + _inverse_observed_df(increase / (1 + increase), complete_df)
    denominator_df = 1 / inverse if inverse else np.inf
    shrunk = 1 if df is None or complete_df is None else complete_df / df
    return {
        "statistic": statistic,
        "df": k,
        "p": wald.f_p(statistic * shrunk / k, k, denominator_df),
        "denominator_df": denominator_df,
    }
