"""Whether a fit's effects change over time: tests, Schoenfeld residuals, and the effects in moving windows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.core.estimates import Variance
from crjax.estimators import time_trends
from crjax.estimators.kinds import ALL_CAUSES
from crjax.results.analysis import Analysis
from crjax.results.findings import Findings
from crjax.results.pooling import rubin
from crjax.results.wald import critical_value

# The windows' centres and half-width, on the scale of the share of the failures that have happened.
_CENTRES = np.linspace(0.05, 0.95, 10)
_HALF_WIDTH = 0.25


def _labels(analysis: Analysis) -> pd.MultiIndex:
    """The (cause, term) label of each effect. This refuses a fit whose effects cannot be tested over time."""
    if not analysis.offers.trends or not analysis.data.terms:
        raise DataError(
            "Effects over time are for a fit with covariates by cox, cox_shared_effect, fine_gray or additive, and "
            f"this is {analysis.kind.name}" + ("." if analysis.data.terms else " without any.")
        )
    return pd.MultiIndex.from_tuples(analysis.kind.labels(analysis.data), names=["cause", "term"])


HIDDEN_BY_IMPUTATIONS = (
    "The imputations assume that no effect changes over time, so they hide part of any change, and these p-values are "
    "too large. Test the complete rows too, in a fit without imputations."
)


def test(findings: Findings, together: Mapping[str, Sequence[str]] | None = None) -> pd.DataFrame:  # noqa: PT028
    """The score tests of `Fit.test_time_trend`, that each effect is constant over time.

    `together` names sets of terms that are tested jointly, in place of each term alone.
    """
    analysis = findings.analysis
    terms = findings.analysis.data.terms
    causes = _labels(analysis).unique("cause")
    lines = {}
    by_table = analysis.over_tables(lambda table: table.statistics(time_trends.scores))
    for j, cause in enumerate(causes):
        finite = np.isfinite(findings.coefficients.estimates[cause][list(terms)].to_numpy())
        for name, chosen in {**(together or {term: [term] for term in terms}), ALL_CAUSES: terms}.items():
            used = np.flatnonzero(np.isin(terms, chosen) & finite)
            moments = [(scores[j, used], covariances[j, used][:, used]) for scores, covariances in by_table]
            result = rubin.joint_test(np.eye(len(used)), moments, analysis.variance.df)
            lines[cause, name] = result if result["df"] else result | {"statistic": np.nan}
    return pd.DataFrame(list(lines.values()), pd.MultiIndex.from_tuples(lines, names=["cause", "term"]))


def schoenfeld(analysis: Analysis) -> pd.DataFrame:
    """The Schoenfeld residuals, with a line for each failure and a column for each (cause, term)."""
    data = analysis.data
    labels = _labels(analysis)
    analysis.require_one_table("Residuals")
    values = analysis.call(time_trends.schoenfeld)[: len(data.index), :, : len(data.terms)]
    return pd.DataFrame(values.reshape(len(values), -1), data.index, labels)[data.set_sizes > 0]


def effects_over_time(analysis: Analysis, level: float) -> pd.DataFrame:
    """Each effect, with limits, in ten Epanechnikov windows on the ranks of the failure times."""
    return rubin.pooled_frame(
        analysis.over_tables(lambda table: _in_windows(table, level)), level, analysis.variance.df
    )


def _in_windows(analysis: Analysis, level: float) -> pd.DataFrame:
    """`effects_over_time` for one completed table."""
    data = analysis.data
    labels = _labels(analysis)
    critical = critical_value(level, analysis.variance.df)
    failed = data.kept & (data.set_sizes > 0)
    times, time_index = np.unique(data.time[failed], return_inverse=True)
    mass = np.bincount(time_index, data.unweighted_counts[failed])
    ranks = (np.cumsum(mass) - mass / 2) / mass.sum()
    at_points = np.interp(np.asarray(analysis.solved.sample.timeline.time), times, ranks)

    def window(values: Any, centre: float) -> np.ndarray:
        return np.maximum(1 - ((values - centre) / _HALF_WIDTH) ** 2, 0)

    frames = []
    if analysis.variance.adaptive:  # a picture is not worth a jackknife for each window
        analysis = replace(analysis, variance=Variance(by_strata=analysis.variance.by_strata))
    for centre in _CENTRES:
        if (weights := mass * window(ranks, centre)).any():
            values, covariances = analysis.statistics(time_trends.local_effects, window(at_points, centre)[:, None])
            estimate, variance = (
                array[:, : len(data.terms)].ravel() for array in (values, covariances.diagonal(0, 1, 2))
            )
            margin = critical * np.sqrt(variance)
            time = np.average(times, weights=weights)
            columns = {"time": time, "estimate": estimate, "se": np.sqrt(variance)}
            columns |= {"lower": estimate - margin, "upper": estimate + margin}
            frames.append(pd.DataFrame(columns, labels))
    return pd.concat(frames).reset_index()
