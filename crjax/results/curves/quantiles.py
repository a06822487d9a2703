"""The times at which curves reach given values."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.curves.combinations import Combination
from crjax.core.curves.intervals import Request
from crjax.core.curves.stages import CurveResult
from crjax.core.errors import DataError
from crjax.core.influence import Result, Statistic
from crjax.core.model import Profile
from crjax.core.small_samples import FEW_AT_RISK
from crjax.estimators.parametric.quantiles import FALLING, check_targets, short_of_target, smooth_quantiles
from crjax.results import likelihoods
from crjax.results.analysis import Analysis
from crjax.results.curves.marginals import marginals_in
from crjax.results.curves.predictions import find_profiles
from crjax.results.curves.thinning import evenly_spaced
from crjax.results.pooling import rubin
from crjax.results.pooling.pooled import in_table
from crjax.results.wald import critical_value

_COLUMNS = ("estimate", "se", "lower", "upper")
_ROUNDING = 1e-10  # a curve that is this near a value has reached it, as Kaplan–Meier's does 0.5
_PRECISION = 1e-9  # the relative precision of a crossing that lies between failures


def quantile(
    analysis: Analysis,
    request: Request,
    probabilities: Any,
    newdata: Any,
    column: Any = None,
    *,
    profiled: bool = False,
) -> pd.DataFrame:
    """The first time at which a curve reaches each of the `probabilities`, as `Fit.quantile` gives it.

    `column` names the column of `newdata` that has each profile's time survived, if there is one. The limits may be
    `profiled`, if the fit has a true likelihood.
    """
    if profiled and not analysis.offers.family:
        raise DataError(
            "A partial likelihood says nothing of the baseline hazards, so it gives no profile limits for a quantile. "
            "Leave out limits, or fit crjax.parametric."
        )
    if profiled and marginals_in(newdata):
        raise DataError("A Marginal also varies with its subjects, which no likelihood describes. Leave out limits.")
    try:
        targets = np.atleast_1d(np.asarray(probabilities, float))
    except (TypeError, ValueError):
        raise DataError(f"probabilities must be numbers, such as [0.9, 0.5], not {probabilities!r}.") from None
    check_targets(request.kind, targets)
    causes = list(analysis.columns(request).values())
    labels, profiles = zip(*find_profiles(analysis, newdata, column), strict=True)
    find = _by_delta_method if analysis.offers.family else _by_inversion
    by_profile = [find(analysis, request, profile, targets, len(causes)) for profile in profiles] if causes else []
    keys = {
        "row": pd.Series(labels).array.repeat(len(causes) * len(targets)),
        "cause": pd.Series(np.tile(np.repeat(causes, len(targets)), len(profiles)), dtype=str),
        "probability": np.tile(targets, len(profiles) * len(causes)),
    }
    names = (*_COLUMNS, *(rubin.ADDED if analysis.data.n_imputations and analysis.offers.family else ()))
    frame = pd.DataFrame(keys | {name: np.ravel([columns[name].T for columns in by_profile]) for name in names})
    if not profiled:
        return frame
    constraints = (
        partial(_reaching, analysis, request, *line) for line in product(profiles, range(len(causes)), targets)
    )
    return likelihoods.with_log_limits(analysis, frame, constraints, request.level).replace({"upper": np.inf}, np.nan)


def _reaching(analysis: Analysis, request: Request, profile: Profile, column: int, target: float, log: float) -> Result:
    """The constraint that a curve reaches the target at the time whose logarithm is given."""
    wanted = CurveResult(analysis.solved.profile(profile, request), np.exp([log]), kind=request.kind)
    return Statistic.by(short_of_target, wanted, Combination(request.kind, request.columns), column, target)


def _by_delta_method(
    analysis: Analysis, request: Request, profile: Profile, targets: np.ndarray, columns: int
) -> dict[str, np.ndarray]:
    """The quantiles of a parametric model's smooth curves, with limits by the delta method on log time."""

    def of_table(table: Analysis) -> dict[str, np.ndarray]:
        evaluate = partial(table.curves, request, profile=in_table(profile, analysis.tables.index(table)))
        return smooth_quantiles(evaluate, request, targets, columns, analysis.data.time.mean() or 1.0)

    return rubin.pooled_columns(analysis.over_tables(of_table), request.level, analysis.variance.df, scale="log")


def _by_inversion(
    analysis: Analysis, request: Request, profile: Profile, targets: np.ndarray, columns: int
) -> dict[str, np.ndarray]:
    """The first times at which a curve, and each of its pointwise limits, reach the targets.

    The standard error is the one that the width of the resulting interval implies.
    """
    data = analysis.data
    sign = -1 if request.kind in FALLING else 1
    # An integral, and the curves of a model whose hazards drift, also move between failures.
    moves = request.kind not in (*FALLING, "incidence", "cumulative_hazard")
    moves |= analysis.offers.between_failures == "drifts" and bool(data.terms)
    failures = np.union1d(
        data.time[analysis.data.kept & (data.set_sizes > 0)], [0, data.time[analysis.data.kept].max()]
    )

    def first_times(names: tuple[str, ...], knots: np.ndarray, at_once: int) -> np.ndarray:
        def gaps(times: np.ndarray) -> np.ndarray:
            """How far each of the named curves has gone past each target, relative to it, with a line for each time."""
            curves = analysis.curves(request, times, profile, with_se=names != ("estimate",))
            # Before anyone is at risk a curve has no limits, and has got nowhere.
            values = np.stack([np.where(np.isnan(curves[name]), curves["estimate"], curves[name]) for name in names], 1)
            values = values[:, :, :columns]
            return (sign * (values[:, :, None] - targets[:, None]) / targets[:, None]).reshape(len(times), -1)

        return _first_crossings(gaps, knots, moves, at_once).reshape(len(names), len(targets), columns)

    (estimate,) = first_times(("estimate",), failures, 1024)
    at_once = 1024 if analysis.se_in_one_pass(request, [profile]) else 64
    # A limit also moves just after an exit that leaves few at risk, so it is tried between the last exits too.
    last = np.unique(data.time[analysis.data.kept])[-FEW_AT_RISK:]
    between = last[:0] if moves else (last[:-1] + last[1:]) / 2
    limits = first_times(("upper", "lower")[::sign], np.union1d(failures, between), at_once)
    lower, upper = np.where(np.isin(limits, between), last[np.searchsorted(last, limits) - 1], limits)
    # A limit can cross and come back between the times that were tried, but never lags behind the curve.
    lower = np.fmin(lower, estimate)
    se = (upper - lower) / (2 * critical_value(request.level) * request.widening)
    return dict(zip(_COLUMNS, (estimate, se, lower, upper), strict=True))


def _first_crossings(
    gaps: Callable[[np.ndarray], np.ndarray], knots: np.ndarray, moves: bool, at_once: int
) -> np.ndarray:
    """The first time at which each column of `gaps` is not below 0; NaN if there is none.

    That time is one of the `knots`, or lies between them if the curve `moves` there. Each column has a bracket, from
    `before` to `first`, and each round narrows all the brackets by trying about `at_once` times. A NaN closes a bracket
    too, as the curve may cross just before it.
    """
    times = knots[evenly_spaced(len(knots), at_once)]
    values = gaps(times)
    count = values.shape[1]
    before = np.full(count, -np.inf)
    first = np.full(count, np.inf)
    crosses = np.zeros(count, bool)
    while True:
        inside = (times[:, None] > before) & (times[:, None] < first)
        closing = inside & ~(values < -_ROUNDING)
        closed = closing.any(axis=0)
        position = closing.argmax(axis=0)
        crosses = np.where(closed, ~np.isnan(values[position, np.arange(count)]), crosses)
        first = np.where(closed, times[position], first)
        before = np.maximum(before, np.where(inside & (times[:, None] < first), times[:, None], -np.inf).max(axis=0))

        brackets = {(low, high) for low, high in zip(before, first, strict=True) if np.isfinite(high - low)}
        per_bracket = max(3, at_once // max(1, len(brackets)))
        tried = [np.zeros(0)]
        for low, high in brackets:
            between = knots[np.searchsorted(knots, low, side="right") : np.searchsorted(knots, high)]
            if len(between):
                tried.append(between[evenly_spaced(len(between), per_bracket)])
            elif moves and high - low > _PRECISION * max(high, knots[1] / 1000):
                tried.append(np.linspace(low, high, per_bracket + 2)[1:-1])
        times = np.unique(np.concatenate(tried))
        if not len(times):
            return np.where(crosses, first, np.nan)
        values = gaps(times)
