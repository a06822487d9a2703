"""The default tests of groups, whose variance is that under the null."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from tests import cohorts, reference
from tests.cohorts import OUTCOME

CONFOUNDED = Path(__file__).parents[3] / "shared" / "data" / "confounded.csv"
GROUP = np.arange(150) % 5 % 3
COMPLETE = cohorts.frame(cohorts.simple(hide=None)).assign(g=GROUP, s=np.arange(150) % 2)
SMALL_ARM = pd.DataFrame({"t": [*range(1, 51), *[60] * 980], "c": [1] * 50 + [0] * 980, "g": ["a"] * 1000 + ["b"] * 30})

# For COMPLETE, from R's survival::survdiff and cmprsk::cuminc: unstratified, and stratified by s.
FROM_R = {
    ("log_rank", False): [1.403024210, 3.337242590, 1.012169903],
    ("log_rank", True): [1.800031257, 2.545734438, 1.251458368],
    ("gray", False): [3.1469917712, 3.4295688107, 0.5080560044],
    ("gray", True): [3.2814703141, 2.6587993782, 0.4440235662],
}


@pytest.mark.long_after_first
@pytest.mark.parametrize(("test", "stratified"), FROM_R)
def test_with_nothing_missing_the_statistics_are_those_of_r(test, stratified):
    found = crjax.cox(COMPLETE, OUTCOME, "C(g)", strata="s").test_groups(test=test, by="g", stratified=stratified)
    assert_allclose(found.statistic, FROM_R[test, stratified], rtol=1e-7)
    assert found.df.tolist() == [2] * 3


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("test", "p"), [("log_rank", 0.215), ("gray", 0.210), ("time_lost", 0.249)])
def test_a_small_arm_without_failures(test, p):
    """The p-values of the log-rank test and of Gray's are R's.

    For time lost, the arms' means differ by 1.725, and the pooled variance of one subject's time lost is 65.
    """
    fit = crjax.nonparametric(SMALL_ARM, crjax.Outcome("t", "c"), by="g")
    assert fit.test_groups(test=test).p.item() == pytest.approx(p, abs=0.001)


@pytest.mark.slow
def test_time_lost_without_censoring_is_a_comparison_of_means():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"t": random.exponential(size=3000), "c": 1, "g": np.arange(3000) % 10 == 0})
    lost, found = (
        np.maximum(1 - table.t, 0),
        crjax.nonparametric(table, crjax.Outcome("t", "c"), "g").test_groups(until=1),
    )
    expected = lost.groupby(table.g).mean().diff().iloc[1] ** 2 / (lost.var() * (1 / 300 + 1 / 2700))
    assert found.statistic.item() == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_missing_causes_add_their_cost():
    """With working models saturated in the group, the variance that missing causes add is near Σ (J² − J)(Z − Z̄)².

    J is a failure's share of the cause, Z its group, and Z̄ the mean of Z among those at risk.
    """
    data, in_arm = cohorts.simple(2000, m=2), np.arange(2000) % 4 == 0
    data["time"] = data["time"] + np.arange(2000) * 1e-6
    shares = np.zeros((2000, 2))
    for rows in (in_arm, ~in_arm):
        known = data["cause"][rows].sum(axis=1) == 1
        failed, seen = data["cause"][rows].any(axis=1), data["cause"][rows] & known[:, None]
        inverse = known * failed.sum() / known.sum()
        shares[rows] = seen * inverse[:, None] + (failed - inverse)[:, None] * seen.sum(axis=0) / known.sum()
    mean = np.array([in_arm[reference.at_risk(data, t, 0)].mean() for t in data["time"]])
    first_cause, centred = shares[:, 0], in_arm - mean
    expected = (first_cause @ centred) ** 2 / (
        first_cause @ (mean * (1 - mean)) + (first_cause**2 - first_cause) @ centred**2
    )
    options = {"by": "g", "missing_model": "1", "cause_model": "1"}
    found = crjax.nonparametric(cohorts.frame(data).assign(g=in_arm), OUTCOME, **options).test_groups(test="log_rank")
    assert found.statistic.iloc[0] == pytest.approx(expected, rel=0.01)


def test_strata_that_a_test_would_ignore():
    fit = crjax.cox(COMPLETE, OUTCOME, "C(g)", strata="s")
    with pytest.warns(crjax.CrjaxWarning, match="stratified=True"):
        found = fit.test_groups(test="log_rank", by="g")
    assert_allclose(found.statistic, FROM_R["log_rank", False], rtol=1e-7)
    with pytest.raises(crjax.DataError, match="no stratum holds more than one group"):
        fit.test_groups(by="s", stratified=True)
    with pytest.raises(crjax.DataError, match=r"ends at .* in one of the strata, before until=3.9"):
        crjax.cox(COMPLETE.assign(c=COMPLETE.c.where(COMPLETE.t < 1, "0")), OUTCOME, "C(g)", strata="s").test_groups(
            by="g", stratified=True, until=3.9
        )


@pytest.mark.slow
def test_stratified_time_lost_sums_the_strata():
    """Two copies of one table, as two strata, double its statistic."""
    table = pd.concat([COMPLETE.assign(s=0), COMPLETE.assign(s=1)])
    both = crjax.cox(table, OUTCOME, "C(g)", strata="s").test_groups(by="g", stratified=True)
    one = crjax.nonparametric(COMPLETE, OUTCOME, "g").test_groups()
    assert_allclose(both.statistic, 2 * one.statistic, rtol=1e-9)
    assert_allclose(both.until, one.until)


@pytest.mark.long
def test_a_confounded_group_and_its_report(tmp_path):
    random = np.random.default_rng(1)
    s = np.arange(200) % 2
    table = pd.DataFrame({"s": s, "g": 1 * (random.random(200) < 0.15 + 0.7 * s), "c": 1})
    fit = crjax.cox(table.assign(t=random.exponential(1 + 4 * s)), crjax.Outcome("t", "c"), "g", strata="s")
    within, crude = (fit.test_groups(test="log_rank", by="g", stratified=how).p.item() for how in (True, False))
    assert crude < 0.001 < 0.05 < within
    fit.report(tmp_path / "report.html", compare="g")
    assert "They are made within the strata" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.skipif(not CONFOUNDED.exists(), reason="needs ../shared/data")
def test_groups_that_differ_only_by_their_strata():
    fit = crjax.cox(crjax.read_table(CONFOUNDED), crjax.Outcome("t", "c"), "g", strata="s")
    assert fit.test_groups(test="log_rank", by="g", stratified=True).p["1"] == pytest.approx(0.980, abs=0.001)


@pytest.mark.slow
def test_the_sandwich_warns_of_a_small_group():
    fit = crjax.nonparametric(SMALL_ARM.assign(w=1.5), crjax.Outcome("t", "c"), by="g", weights="w")
    with pytest.warns(crjax.CrjaxWarning, match="Fewer than 5 known failures .* group 'b'"):
        weighted = fit.test_groups(test="log_rank")
    robust = crjax.nonparametric(SMALL_ARM, crjax.Outcome("t", "c"), by="g", variance="robust")
    assert_allclose(weighted.p, robust.test_groups(test="log_rank").p, rtol=1e-6)
