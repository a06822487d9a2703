"""Rubin's rules, for any result that each completed table gives with its errors.

Degrees of freedom are Barnard and Rubin's (1999), and joint tests are D₁ of Li, Raghunathan and Rubin (1991). Given one
table, each function gives that table's own result.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crjax.results import wald

Columns = Mapping[str, Any]

ADDED = ("df", "fmi", "mcse")  # to a pooled result: the fraction of missing information, and the Monte Carlo error

_RATIOS = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
_NOTHING = 1e-12  # a share of the variance that is only rounding
_SPREADS = (1, 3)  # of a curve's estimates on its scale, over which that gives way to the linear one


def degrees_of_freedom(share: Any, count: int, complete: float | None) -> np.ndarray:
    """From the `share` of the variance that is between so many tables, and a `complete` table's own, if it has any."""
    with np.errstate(divide="ignore"):
        return 1 / (share**2 / (count - 1) + _inverse_observed(share, complete))


def _inverse_observed(share: Any, complete: float | None) -> Any:
    if complete is None:
        return 0
    return (complete + 3) / ((complete + 1) * complete * np.maximum(1 - share, 1 / complete))


def pooled_moments(each: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and their total covariance, from each table's."""
    values, count = np.stack([one[0] for one in each]), len(each)
    with np.errstate(invalid="ignore"):
        changes = values - values.mean(axis=0)
        between = (changes[:, :, None] * changes[:, None]).sum(axis=0) / (count - 1)
        return values.mean(axis=0), np.mean([one[1] for one in each], axis=0) + (1 + 1 / count) * between


def _on_scale(each: Sequence[Columns], scale: str, level: float, complete: int | None, null: Any) -> dict[str, Any]:
    """Each table's distance to a limit stands for its error on that side, so that any correction in it is kept."""
    link, inverse = wald.SCALES[scale][:2]
    stacked = {name: np.stack([np.asarray(one[name], float) for one in each]) for name in each[0]}
    linked, count = link(stacked["estimate"]), len(each)
    centre = linked.mean(axis=0)
    found = {"estimate": inverse(centre)}
    if "se" not in stacked:
        return found
    between, stretch = linked.var(axis=0, ddof=1), wald.stretch(scale, found["estimate"])
    added = (1 + 1 / count) * between
    total = ((stacked["se"] / wald.stretch(scale, stacked["estimate"])) ** 2).mean(axis=0) + added
    share = np.where(added <= _NOTHING * total + (_NOTHING * centre) ** 2, 0, added / total)
    df, own = degrees_of_freedom(share, count, complete), wald.critical_value(level, complete)
    found |= {"se": np.sqrt(total) * stretch, "df": df, "mcse": np.sqrt(between / count) * stretch}
    found["fmi"] = share + (1 - share) * 2 / (df + 3)

    def distance(name: str) -> np.ndarray:
        return np.sqrt(((link(stacked[name]) - linked) ** 2).mean(axis=0))

    for side, sign in (("lower", -1), ("upper", 1)):
        within = distance(side)
        margin = wald.critical_values(level, df) * np.sqrt((within / own) ** 2 + added)
        found[side] = inverse(centre + sign * margin)
        if (band := f"band_{side}") in stacked:  # it stays as many times as wide as the interval
            wider = np.where(np.isfinite(within) & (within > 0), distance(band) / within, 1 + 0 * stacked[band][0])
            found[band] = inverse(centre + sign * margin * wider)
        if (count_limit := f"count_{side}") in stacked:  # it has the estimate's variance, and chance's besides
            reach = np.sqrt(distance(count_limit) ** 2 + np.maximum(margin**2 - within**2, 0))
            found[count_limit] = np.where(np.isfinite(reach), inverse(centre + sign * reach), np.nan)
    if "z" in stacked:
        found["z"] = np.where(np.isnan(stacked["z"]).any(axis=0), np.nan, (centre - link(null)) / np.sqrt(total))
        found["p"] = wald.two_sided_p(found["z"], df)
    return found


def pooled_columns(
    each: Sequence[Columns],
    level: float,
    df: int | None,
    *,
    scale: str = "linear",
    null: Any = 0.0,
    top: float | None = None,
) -> dict[str, np.ndarray]:
    """From each table's `estimate` and, if it has them, its `se`, limits at that `level` on `df`, `z` and `p`.

    They are pooled on the `scale` of the limits, or linearly where some table's estimate lies outside it. A result that
    runs from 0 to a `top`, as a curve does, is also pooled linearly where the tables' estimates differ severalfold:
    there the smallest of them would decide the mean on its scale.
    """
    if len(each) == 1:
        return dict(each[0])
    estimates = np.stack([np.asarray(one["estimate"], float) for one in each])
    with np.errstate(all="ignore"):
        found = _on_scale(each, "linear", level, df, null)
        for name in each[0]:
            if top is not None and name.endswith(("lower", "upper")):
                own = np.stack([one[name] for one in each])
                found[name] = found[name].clip(np.minimum(own.min(axis=0), 0), np.maximum(own.max(axis=0), top))
        if scale != "linear":
            spread = np.ptp(wald.SCALES[scale][0](estimates), axis=0)
            weight = np.isfinite(spread) * (1.0 if top is None else np.interp(np.nan_to_num(spread), _SPREADS, (1, 0)))
            for name, values in _on_scale(each, scale, level, df, null).items():
                if name.startswith("count_"):  # one of none or of all units lies outside the scale
                    values = np.where(np.isnan(values), found[name], values)
                blended = np.where(weight < 1, weight * values + (1 - weight) * found[name], values)
                found[name] = np.where(weight > 0, blended, found[name])
        found |= {name: np.exp(found[source]) for name, source in _RATIOS.items() if name in each[0]}
    return found


def pooled_frame(frames: Sequence[pd.DataFrame], level: float, df: int | None, **how: Any) -> pd.DataFrame:
    """The same for tables of results, whose lines match. Their other columns are labels."""
    if len(frames) == 1:
        return frames[0]
    names = [
        name
        for name in frames[0].columns
        if name.endswith(("lower", "upper")) or name in ("estimate", "se", "z", "ratio")
    ]
    found = pooled_columns([{name: frame[name].to_numpy() for name in names} for frame in frames], level, df, **how)
    return frames[0].assign(**{name: found[name] for name in (*frames[0], *ADDED) if name in found})


def joint_test(
    contrasts: np.ndarray, each: Sequence[tuple[np.ndarray, np.ndarray]], df: int | None
) -> dict[str, float]:
    """`wald.wald_test`, from each table's estimates and their covariance. The statistic is D₁ times its `df`."""
    if len(each) == 1:
        return wald.wald_test(contrasts, *each[0], df)
    values, within = np.stack([one[0] for one in each]), np.mean([one[1] for one in each], axis=0)
    centre, count = values.mean(axis=0), len(each)
    plain = wald.wald_test(contrasts, centre, within, None)
    if not (k := int(plain["df"])):
        return plain | {"denominator_df": np.nan}
    # The trace of the variance between the tables over that within them is a sum of like statistics.
    trace = sum(wald.wald_test(contrasts, own - centre, within, None)["statistic"] for own in values) / (count - 1)
    increase, t = (1 + 1 / count) * trace / k, k * (count - 1)
    if increase < _NOTHING:
        by_tables = np.inf
    elif t > 4:
        by_tables = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    else:
        by_tables = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    # With few clusters, a complete table's test is Hotelling's, and Barnard and Rubin's rule joins the two.
    complete, statistic = None if df is None else max(df - k + 1, 1), plain["statistic"] / (1 + increase)
    inverse = 1 / by_tables + _inverse_observed(increase / (1 + increase), complete)
    second, shrunk = 1 / inverse if inverse else np.inf, 1 if df is None or complete is None else complete / df
    return {"statistic": statistic, "df": k, "p": wald.f_p(statistic * shrunk / k, k, second), "denominator_df": second}
