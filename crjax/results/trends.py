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

_CENTRES, _HALF_WIDTH = np.linspace(0.05, 0.95, 10), 0.25  # as shares of the failures


def _labels(analysis: Analysis) -> pd.MultiIndex:
    if not analysis.offers.trends or not analysis.data.terms:
        raise DataError(
            "Effects over time are for a fit with covariates by cox, cox_shared_effect, fine_gray or additive, and "
            f"this is {analysis.kind.name}" + ("." if analysis.data.terms else " without any.")
        )
    return pd.MultiIndex.from_tuples(analysis.kind.labels(analysis.data), names=["cause", "term"])


def test(findings: Findings, together: Mapping[str, Sequence[str]] | None = None) -> pd.DataFrame:  # noqa: PT028
    """See `Fit.test_time_trend`. `together` names the sets of terms to test, in place of each one alone."""
    analysis, terms = findings.analysis, findings.analysis.data.terms
    causes, lines = _labels(analysis).unique("cause"), {}
    each = analysis.over_tables(lambda one: one.statistics(time_trends.scores))
    for j, cause in enumerate(causes):
        finite = np.isfinite(findings.coefficients.estimates[cause][list(terms)].to_numpy())
        for name, chosen in {**(together or {term: [term] for term in terms}), ALL_CAUSES: terms}.items():
            used = np.flatnonzero(np.isin(terms, chosen) & finite)
            moments = [(scores[j, used], covariances[j, used][:, used]) for scores, covariances in each]
            found = rubin.joint_test(np.eye(len(used)), moments, analysis.variance.df)
            lines[cause, name] = found if found["df"] else found | {"statistic": np.nan}
    return pd.DataFrame(list(lines.values()), pd.MultiIndex.from_tuples(lines, names=["cause", "term"]))


def schoenfeld(analysis: Analysis) -> pd.DataFrame:
    """See `Fit.residuals`."""
    data, labels = analysis.data, _labels(analysis)
    analysis.require_one_table("Residuals")
    values = analysis.call(time_trends.schoenfeld)[: len(data.index), :, : len(data.terms)]
    return pd.DataFrame(values.reshape(len(values), -1), data.index, labels)[data.set_sizes > 0]


def effects_over_time(analysis: Analysis, level: float) -> pd.DataFrame:
    """Each effect, with limits, in ten Epanechnikov windows on the ranks of the failure times."""
    return rubin.pooled_frame(analysis.over_tables(lambda one: _in_windows(one, level)), level, analysis.variance.df)


def _in_windows(analysis: Analysis, level: float) -> pd.DataFrame:
    data, labels, critical = analysis.data, _labels(analysis), critical_value(level, analysis.variance.df)
    failed = data.kept & (data.set_sizes > 0)
    times, place = np.unique(data.time[failed], return_inverse=True)
    mass = np.bincount(place, data.head_counts[failed])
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
            estimate, variance = (x[:, : len(data.terms)].ravel() for x in (values, covariances.diagonal(0, 1, 2)))
            margin, time = critical * np.sqrt(variance), np.average(times, weights=weights)
            columns = {"time": time, "estimate": estimate, "se": np.sqrt(variance)}
            columns |= {"lower": estimate - margin, "upper": estimate + margin}
            frames.append(pd.DataFrame(columns, labels))
    return pd.concat(frames).reset_index()
