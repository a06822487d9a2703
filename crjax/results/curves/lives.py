"""A parametric fit's results as engineers know them: its lives, and its lines and points for probability paper."""

from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.core.influence import Statistic
from crjax.core.model import Profile
from crjax.estimators.parametric.distributions import LIVES
from crjax.estimators.parametric.quantiles import from_logarithms
from crjax.estimators.parametric.residual_hazards import FittedRows
from crjax.estimators.parametric.summaries import (
    check_lives,
    has_lives,
    log_life_minus,
    log_lives,
    parameters_for_lives,
)
from crjax.results import likelihoods
from crjax.results.analysis import Analysis
from crjax.results.curves.marginals import marginals_in
from crjax.results.curves.predictions import find_profiles
from crjax.results.curves.quantiles import quantile
from crjax.results.curves.thinning import evenly_spaced
from crjax.results.findings import Findings
from crjax.results.pooling import rubin
from crjax.runtime.programs import run, to_numpy
from crjax.runtime.settings import own_settings
from crjax.tables import CovariatePath

_MOST_POINTS = 100  # failures that are drawn for each cause, besides the first 40 and the last 10


def family_of(analysis: Analysis, what: str) -> Any:
    """The family of a parametric fit. Any other fit is refused, with a message that names `what` was asked for."""
    model: Any = analysis.solved.model
    if not analysis.offers.family:
        raise DataError(f"{what} needs a family of distributions. Fit crjax.parametric, not {analysis.kind.name}.")
    return model.family


def fixed_profiles(analysis: Analysis, newdata: Any, what: str) -> tuple[Any, np.ndarray]:
    """The labels and the covariates of the profiles in `newdata`.

    A path or a `Marginal` is refused, with a message that names `what` was asked for.
    """
    labels, profiles = zip(*find_profiles(analysis, newdata), strict=True)
    if any(not isinstance(profile, Profile) or profile.starts is not None for profile in profiles):
        raise DataError(f"{what} is for a unit with fixed covariates. Give their values, or use quantile.")
    return labels, np.concatenate([profile.covariates for profile in profiles])


def lives(findings: Findings, newdata: Any, level: float) -> pd.DataFrame:
    """Each cause's shape, scale, median and mean life for some profiles, as `Fit.lives` gives them."""
    frames = findings.over_tables(lambda table: _of_table(table, newdata, level))
    return rubin.pooled_frame(frames, level, findings.analysis.variance.df, scale="log")


def _of_table(findings: Findings, newdata: Any, level: float) -> pd.DataFrame:
    """`lives` for one completed table."""
    analysis = findings.analysis
    coefficients = findings.coefficients
    family = check_lives(family_of(analysis, "lives"))
    request = analysis.request("net_survival", level=level)
    labels, profiles = fixed_profiles(analysis, newdata, "lives")
    unsort = np.argsort(coefficients.order)
    values = coefficients.estimates.to_numpy()[unsort]
    covariance = coefficients.unlabelled
    flat = None
    with own_settings():
        if not np.isfinite(values).all():
            work_out = partial(parameters_for_lives, family, analysis.solved, analysis.variance)
            estimate, values, flat = analysis.solved.remembered("for lives", work_out)
            covariance = np.asarray(estimate.joint_covariance)
        logs = to_numpy(run(log_lives, family, values, covariance, profiles, flat, quick=True))
    causes = analysis.data.causes
    keys = {
        "row": pd.Series(labels).array.repeat(len(causes) * len(LIVES)),
        "cause": np.tile(np.repeat(causes, len(LIVES)), len(labels)),
        "family": np.tile(np.repeat(family.names, len(LIVES)), len(labels)),
        "quantity": np.tile(LIVES, len(labels) * len(causes)),
    }
    frame = pd.DataFrame(keys | {name: column.mT.ravel() for name, column in from_logarithms(*logs, request).items()})
    if findings.profiled:
        lines = product(profiles, range(len(causes)), range(len(LIVES)))
        constraints = (partial(Statistic.by, log_life_minus, *line) for line in lines)
        # A Gompertz mean leaps to infinity as its slope falls below 0, where no search can follow it.
        endless = (frame["family"] == "gompertz") & (frame["quantity"] == "mean")
        if endless.any():
            endless &= frame["cause"].map(findings.summary(level)["lower"].xs("(slope)", level="term")) < 0
        frame = likelihoods.with_log_limits(analysis, frame, constraints, level, endless)
    # A Gompertz distribution has no shape or scale, so only its median and its mean are given.
    return frame[(frame["family"] != "gompertz") | frame["quantity"].isin(LIVES[2:])].reset_index(drop=True)


def families(analysis: Analysis) -> tuple[str, ...]:
    """The name of each cause's family, or nothing if the fit has no lives."""
    family: Any = getattr(analysis.solved.model, "family", None)
    return family.names if has_lives(family) else ()


def if_fixed(newdata: Any) -> Any:
    """`newdata` if it holds fixed profiles, which have lives; otherwise None, for the default profile."""
    return None if isinstance(newdata, CovariatePath) or marginals_in(newdata) else newdata


def with_b10(findings: Findings, newdata: Any, level: float) -> pd.DataFrame:
    """`lives`, with each cause's B10 life and then the system's. That is the time by which 10% have failed."""
    analysis = findings.analysis
    summaries = lives(findings, newdata, level)
    kinds = ("net_survival", "survival")[: len(analysis.data.causes)]
    requests = [analysis.request(kind, level=level) for kind in kinds]
    by_kind = [quantile(analysis, request, 0.9, newdata, profiled=findings.profiled) for request in requests]
    b10 = pd.concat(by_kind, ignore_index=True)
    names = b10["cause"].map(dict(zip(summaries["cause"], summaries["family"], strict=True))).fillna("")
    frame = pd.concat([summaries, b10.drop(columns="probability").assign(family=names, quantity="B10")])
    count = len(b10) // (len(analysis.data.causes) + len(kinds) - 1)  # profiles, whose labels may repeat
    sizes = len(summaries), count * len(analysis.data.causes), count * (len(kinds) - 1)
    profile = np.concatenate([np.arange(count).repeat(size // count) for size in sizes])
    return frame.iloc[np.lexsort([pd.factorize(frame["cause"])[0], profile])].reset_index(drop=True)


class PaperTrace(NamedTuple):
    """One cause's probability of failure if it acted alone, for probability paper: a fitted line, and points."""

    times: np.ndarray
    failed: np.ndarray  # the fitted probability at each of the times
    limits: tuple[np.ndarray, ...]  # lower and upper, or neither
    points: tuple[np.ndarray, np.ndarray]  # the failures' times, and the probabilities that the data give there


def paper_traces(analysis: Analysis, newdata: Any, level: float, *, intervals: bool) -> list[PaperTrace]:
    """Each cause's trace, for one profile.

    A failure is drawn at the time when the profile's fitted cumulative hazard equals the failure's own.
    """
    analysis.require_one_table("A probability plot's points")
    data = analysis.data
    covariates = fixed_profiles(analysis, newdata, "A probability plot")[1]
    if len(covariates) > 1:
        raise DataError(f"A probability plot is for one profile, not {len(covariates):,}. Name one in newdata.")
    request = analysis.request("cumulative_hazard", level=level)
    profile = Profile(covariates)
    seen = data.time[(data.set_sizes > 0) & (data.time > 0)]
    first, last = seen.min(initial=data.time.max()), data.time.max()
    grid = np.geomspace(first / 1000, last * 1000, 1024)
    fitted = analysis.curves(request, grid, profile, with_se=False)["estimate"]
    rows = FittedRows.of(analysis.solved)

    def points(cause: int) -> tuple[np.ndarray, np.ndarray]:
        usable = np.isfinite(fitted[:, cause]) & (fitted[:, cause] > 0)
        if rows is None or not usable.any():
            return np.zeros(0), np.zeros(0)
        hazards, estimate = rows.points(cause)
        log_times = np.interp(np.log(hazards), np.log(fitted[usable, cause]), np.log(grid[usable]), np.nan, np.nan)
        # Probability paper spreads the first and the last failures apart, so all of those are drawn.
        indices = np.arange(len(hazards))
        drawn = np.unique(np.concatenate([indices[:40], evenly_spaced(len(hazards), _MOST_POINTS), indices[-10:]]))
        drawn = drawn[np.isfinite(log_times[drawn])]
        return np.exp(log_times[drawn]), -np.expm1(-estimate[drawn])

    def trace(cause: int) -> PaperTrace:
        plotted = points(cause)
        placed = np.append(plotted[0], [last / 2, last])
        times = np.geomspace(placed.min() / 1.5, placed.max() * 1.2, 256)
        curves = analysis.curves(request, times, profile, with_se=intervals)
        failed = [-np.expm1(-curves[name][:, cause]) for name in ("estimate", *("lower", "upper") * intervals)]
        return PaperTrace(times, failed[0], tuple(failed[1:]), plotted)

    return [trace(cause) for cause in range(len(data.causes))]
