"""Tests that some groups are alike."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.errors import DataError, warn
from crjax.core.model import Profile
from crjax.estimators.nonparametric import group_tests, null_variances
from crjax.files.cells import listing
from crjax.results.analysis import Analysis
from crjax.results.arms import in_groups
from crjax.results.pooling import rubin
from crjax.results.pooling.pooled import Pooled
from crjax.results.wald import against_first
from crjax.tables.clock import as_times
from crjax.tables.variables import as_categories

TESTS = ("time_lost", "gray", "log_rank")

_FEW_EXPECTED = 5  # with fewer failures expected in a group, the sandwich makes a test reject too often


def can_stratify(analysis: Analysis, by: Any) -> bool:
    """Whether the fit has strata, and some hold more than one of the groups of the column `by`."""
    data = analysis.data
    if data.strata is None or by is None:
        return False
    return bool((pd.Series(as_categories(data, by)[0]).groupby(data.strata).nunique() > 1).any())


class Groups(NamedTuple):
    """An analysis with groups and no model for the hazards, and each row's stratum if its tests are stratified."""

    analysis: Analysis
    strata: np.ndarray | None

    @classmethod
    def of(cls, analysis: Analysis, by: Any, stratified: bool | None) -> "Groups":
        """The groups of the column `by`, or else the fit's own, from the arguments of `Fit.test_groups`."""
        if stratified not in (None, True, False):
            raise DataError(f"stratified must be True or False, not {stratified!r}. The strata are those of the fit.")
        grouped = analysis
        if by is not None:
            grouped = Pooled.of(analysis.over_tables(lambda table: in_groups(table, by, stratified=bool(stratified))))
        if grouped.data.groups is None or len(grouped.data.group_labels) < 2:
            raise DataError(
                "test_groups compares two or more groups. Name their column with by=, here or in crjax.nonparametric."
            )
        possible = can_stratify(analysis, by)
        if stratified and not possible:
            raise DataError(
                "stratified=True compares the groups within the fit's strata, and no stratum holds more than one "
                "group. Fit a regression on the groups' column, such as crjax.cox, with other columns as its strata=."
            )
        if stratified is None and possible:
            warn(
                "This fit has strata, which the test ignores, so the groups may differ only because their strata do. "
                "Give stratified=True to compare them within the strata, or stratified=False if that is not wanted."
            )
        return cls(grouped, analysis.data.strata if stratified else None)

    def test(self, test: str, until: Any = None) -> pd.DataFrame:
        """For each cause, the test that the groups are alike up to the time `until`."""
        if not isinstance(test, str) or test not in TESTS:
            raise DataError(f"test must be 'time_lost', 'gray' or 'log_rank', not {test!r}.")
        analysis = self.analysis
        data = self.analysis.data
        ends, too_short = zip(
            *(self._replace(analysis=table)._horizons(test, until) for table in analysis.tables), strict=True
        )
        horizons = np.min(ends, axis=0)
        by_table = analysis.over_tables(
            lambda table: self._replace(analysis=table)._scores(test, horizons, too_short[0])
        )
        contrasts = against_first(len(data.group_labels))
        df = analysis.variance.df
        tests = [
            rubin.joint_test(contrasts, [(moments[0][j], moments[1][j]) for moments in by_table], df)
            for j in range(len(data.causes))
        ]
        columns = list(tests[0]) if tests else ["statistic", "df", "p"]
        return pd.DataFrame(tests, pd.Index(data.causes, name="cause"), columns).assign(until=horizons.max())

    def _scores(self, test: str, horizons: np.ndarray, too_short: str) -> tuple[np.ndarray, np.ndarray]:
        """Each cause's score for each group, and their covariance.

        Under the small-sample rule, without weights or clusters, that is the covariance under the null hypothesis.
        `too_short` is the message for a group whose follow-up ends before the horizon.
        """
        analysis = self.analysis
        data = self.analysis.data
        order = np.asarray(analysis.solved.sample.order)
        groups = np.arange(len(data.group_labels))
        strata = None if self.strata is None else self.strata.take(order, mode="clip")
        arguments = groups, data.tied(horizons).item() if strata is None else data.tied(horizons), strata
        if test == "time_lost" and strata is None and self._ends_early(horizons):
            raise DataError(too_short)
        if analysis.variance.adaptive and data.weights is None and data.cluster is None:
            scores, covariances = analysis.call(getattr(null_variances, test), *arguments, tabulated=True)
            covariances = covariances + analysis.covariance_by_other_study(getattr(group_tests, test), *arguments)
            if not analysis.offers.one_pass:  # the curves do not come from the shares alone, as with t_optimal
                scores = analysis.statistics(getattr(group_tests, test), *arguments)[0]
        else:
            scores, covariances = analysis.statistics(getattr(group_tests, test), *arguments)
            if analysis.variance.adaptive or analysis.variance.kind != "robust":
                self._warn_of_small_groups(horizons.max())
        return scores, covariances

    def _ends_early(self, until: np.ndarray) -> bool:
        """Whether some group's curve is not known up to `until`, as when its last failure leaves a survival above 0."""
        analysis = self.analysis
        data = self.analysis.data
        ends = pd.Series(np.where(data.kept, data.time, 0)).groupby(np.asarray(data.groups)).max()
        short = (Profile(np.zeros((1, 0)), None, group) for group in ends.index[ends < data.tied(until).item()])
        curves = (analysis.curves(analysis.request("incidence"), until, profile, with_se=False) for profile in short)
        return any(np.isnan(curve["estimate"]).any() for curve in curves)

    def _horizons(self, test: str, until: Any) -> tuple[np.ndarray, str]:
        """The time up to which each stratum is compared, and what to say if a group's follow-up is too short for it."""
        data = self.analysis.data
        rows = pd.DataFrame({"time": data.time, "censored": data.set_sizes == 0, "group": data.groups})
        rows = rows.assign(stratum=0 if self.strata is None else self.strata)[self.analysis.data.kept]
        last = rows.sort_values(["time", "censored"]).groupby(["stratum", "group"]).last()
        count = 1 if self.strata is None else self.strata.max() + 1
        if until is None:
            ends = last["time"].groupby("stratum").agg("min" if test == "time_lost" else "max")
            return ends.reindex(range(count), fill_value=0).to_numpy(), "A group has no follow-up."
        if np.ndim(until) or not 0 < as_times(until, "until", data.clock.unit)[0] < np.inf:
            raise DataError(f"until must be a positive time, not {until!r}.")
        until = data.read_times(until, "until").item()
        compared = last[last.groupby("stratum")["time"].transform("size") > 1]
        ended = compared[compared["censored"] & (compared["time"] < data.tied(np.array(until)))]
        first = (ended if len(ended) else last).reset_index().nsmallest(1, "time").iloc[0]
        too_short = (
            f"Follow-up in the group {data.group_labels[first['group']]!r} ends at {first['time']:g}"
            f"{'' if self.strata is None else ' in one of the strata'}, before until={until:g}. Choose an earlier time."
        )
        if test == "time_lost" and len(ended):
            raise DataError(too_short)
        return np.full(count, until), too_short

    def _warn_of_small_groups(self, until: float) -> None:
        """Warn of groups that expect few known failures of some cause, going by their share of the follow-up."""
        data = self.analysis.data
        kept = self.analysis.data.kept
        follow_up = np.maximum(np.minimum(data.time, until) - (0 if data.entry is None else data.entry), 0)
        shares = np.bincount(np.asarray(data.groups), kept * data.unweighted_counts * follow_up)
        failures = np.bincount(data._known_causes, data.unweighted_counts * (data.time <= until))[1:]
        expected = np.outer(failures[failures > 0], shares / (shares.sum() or 1))
        if few := [
            label
            for label, by_cause in zip(data.group_labels, expected.T, strict=True)
            if any(by_cause < _FEW_EXPECTED)
        ]:
            warn(
                f"Fewer than {_FEW_EXPECTED} known failures of some cause are expected in the group {listing(few)}, so "
                "that cause's p-value may be far too small. Only the default variance, without clusters or sampling "
                "weights, allows for so few."
            )
