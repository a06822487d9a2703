"""Nonparametric curves against a literal transcription, scikit-survival and small cases worked by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sksurv.datasets import load_bmt, load_flchain
from sksurv.nonparametric import cumulative_incidence_competing_risks, kaplan_meier_estimator

import crjax
from crjax.estimators import nonparametric
from tests import cohorts, reference

TIMES = np.array([0.5, 0, 0.23, 1.0, 0.5, 0.1, 1.5, 0.7])  # unsorted, with a repeat, and enough for the O(n) shortcut
KINDS = ["cumulative_hazard", "incidence", "survival", "net_survival"]


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("method", "form", "kinds"),
    [
        ("dr", "simple", KINDS),
        ("wmc", "simple", KINDS[1:3]),
        ("ipw", "rich", KINDS[:2]),
        ("masked", "rich", KINDS[1:2]),
        ("cc", "rich", KINDS[1:2]),
    ],
)
def test_against_a_literal_transcription(method, form, kinds):
    data = getattr(cohorts, form)(hide="sets" if method == "masked" else "unknown")
    stratum = 7 if form == "rich" else None
    times = np.append(TIMES[:-1], data["time"][reference.strata_of(data) == (stratum or 0)].max())
    if method == "wmc":  # the last jump then exceeds 1
        data["time"][0], data["cause"][0], times[-1] = 9, [True, False, False], 9

    def literal(data):
        J, r = reference.attribution(data, method)
        steps = reference.increments(data, J, r, np.zeros((3, 2)), lambda _: 0, times, stratum or 0, proportional=False)
        found = reference.curves(steps, times, product=True)
        return np.hstack([found[kind] for kind in kinds])

    options = {"method": method, "stratum": stratum, "monotone": False}
    ours = [nonparametric.curves(cohorts.sample(data), None, times, kind=kind, **options) for kind in kinds]
    assert_allclose(np.hstack([curves.estimate for curves in ours]), literal(data), atol=1e-10)
    assert_allclose(np.hstack([curves.se for curves in ours]), reference.robust_se(literal, data), atol=1e-8)


def test_the_shortcut_equals_autodiff_with_counts():
    data = cohorts.simple() | {"counts": np.arange(150) % 3 + 1}
    sample = cohorts.sample(data)
    many, one = (nonparametric.curves(sample, None, times, method="dr") for times in (TIMES, TIMES[:1]))
    assert_allclose(many.se[:1], one.se, rtol=1e-10)


@pytest.mark.parametrize("name", ["bmt", "flchain"])
def test_incidence_agrees_with_scikit_survival(name):
    if name == "bmt":
        outcome = load_bmt()[1]
        time, cause = outcome["ftime"], outcome["status"]
    else:
        features, outcome = load_flchain()
        time = outcome["futime"]
        cause = features["chapter"].cat.codes.to_numpy(int) + 1
    times, theirs = cumulative_incidence_competing_risks(cause, time)
    fit = crjax.nonparametric({"t": time, "c": cause}, crjax.Outcome("t", "c"))
    ours = fit.predict("incidence", times=times)
    assert_allclose(ours.estimate.to_numpy().reshape(-1, len(times)), theirs[1:], atol=1e-10)
    assert np.isfinite(ours.se).all()
    if name == "bmt":
        times, survival = kaplan_meier_estimator(cause > 0, time)
        assert_allclose(fit.predict("survival", times=times).estimate, survival, atol=1e-10)


def curve(time, cause, times, kind="incidence", **options):
    fit = crjax.nonparametric(
        {"t": time, "c": cause}, crjax.Outcome("t", "c", causes=[1, 2]), variance="robust", **options
    )
    frame = fit.predict(kind, times=times)
    return [frame[column].to_numpy().reshape(-1, len(times)).T for column in ("estimate", "se", "lower", "upper")]


@pytest.mark.slow
def test_everyone_censored():
    for column in curve([1, 2], [0, 0], [0, 2, 3]):
        assert_allclose(column, [[0, 0], [0, 0], [np.nan, np.nan]])
    fit = crjax.nonparametric({"t": [1, 2], "c": [0, 0]}, crjax.Outcome("t", "c"))
    assert fit.predict("survival", times=[2]).estimate.tolist() == [1]
    assert fit.predict("incidence").empty
    assert "Survival, with 95% intervals" in repr(fit)


def test_one_row():
    estimate, se, lower, upper = curve([2], [2], [1, 2, 5])
    for column in (estimate, lower, upper):
        assert_allclose(column, [[0, 0], [0, 1], [0, 1]])
    assert not se.any()


def test_a_failure_at_time_zero_and_tied_causes():
    estimate, se, *_ = curve([0, 1, 1, 2], [1, 1, 2, 0], [0, 1, 3])
    assert_allclose(estimate, [[1 / 4, 0], [1 / 2, 1 / 4], [np.nan, np.nan]], rtol=1e-15)
    assert_allclose(se[:2], np.sqrt(estimate * (1 - estimate) / 4)[:2], rtol=1e-14)  # binomial before any censoring


def test_the_last_subject_fails():
    estimate, se, *_ = curve([1, 2, 3], [1, 0, 2], [0.5, 3, 10])
    assert_allclose(estimate, [[0, 0], [1 / 3, 2 / 3], [1 / 3, 2 / 3]], rtol=1e-15)
    assert_allclose(se[1:], np.sqrt(2 / 27), rtol=1e-14)
    assert curve([1, 2, 3], [1, 0, 2], [0.5, 3, 10], "survival")[0].ravel().tolist() == [1, 0, 0]


@pytest.fixture(scope="module")
def arms():
    data = cohorts.simple(n=300, m=2)
    codes = np.where(data["cause"].all(axis=1), -1, data["cause"] @ [1, 2])
    return pd.DataFrame(
        {"t": data["time"], "c": codes, "arm": np.array(["a", "b"])[data["covariates"][:, 1].astype(int)]}
    )


OUTCOME = crjax.Outcome("t", "c", unknown=-1, causes=[1, 2])


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("method", ["dr", "t_optimal"])
def test_each_group_is_fitted_alone(arms, method):
    grouped = crjax.nonparametric(arms, OUTCOME, "arm", method=method)
    alone = crjax.nonparametric(arms[arms.arm == "b"], OUTCOME, method=method).predict("incidence", times=TIMES)
    both = grouped.predict("incidence", times=TIMES)
    assert both.row.unique().tolist() == ["a", "b"]
    assert_allclose(both[both.row == "b"].iloc[:, 2:], alone.iloc[:, 2:], atol=1e-9)
    for newdata in ("B", ["b"], {"arm": "b"}, pd.DataFrame({"arm": ["b"]})):
        assert_allclose(grouped.predict("incidence", newdata, TIMES).estimate, alone.estimate, atol=1e-9)


def test_a_cause_that_never_occurs_in_one_group(arms):
    table = arms.assign(c=np.where((arms.arm == "a") & (arms.c == 1), 2, arms.c))
    frame = (
        crjax.nonparametric(table, OUTCOME, "arm", variance="robust")
        .predict("incidence", times=TIMES)
        .set_index(["row", "cause"])
        .sort_index()
    )
    assert not frame.loc[("a", "1"), ["estimate", "se", "lower", "upper"]].to_numpy().any()
    assert frame.loc[("b", "1"), "estimate"].max() > 0.1


def test_contrast_and_group_test(arms):
    fit = crjax.nonparametric(arms, OUTCOME, by="arm")
    each = fit.predict("incidence", times=TIMES)
    difference = fit.contrast("incidence", "a", "b", TIMES)
    a, b = (each[each.row == arm].reset_index() for arm in "ab")
    assert_allclose(difference.estimate, a.estimate - b.estimate, atol=1e-14)
    assert_allclose(difference.se, np.hypot(a.se, b.se), atol=1e-12)

    def time_lost(data):
        J, r = reference.attribution(data, "dr")
        grid = np.arange(20) / 20
        steps = reference.increments(data, J, r, np.zeros((2, 0)), lambda _: 0, grid, 0, proportional=False)
        return reference.curves(steps, grid, product=True)["incidence"].mean(axis=0)

    groups = [
        {
            "time": rows.t.to_numpy(),
            "cause": np.column_stack([rows.c.isin([j, -1]) for j in (1, 2)]),
            "covariates": np.zeros((len(rows), 0)),
        }
        for _, rows in arms.groupby("arm")
    ]
    expected = (time_lost(groups[0]) - time_lost(groups[1])) ** 2 / sum(
        reference.robust_se(time_lost, g) ** 2 for g in groups
    )
    tests = crjax.nonparametric(arms, OUTCOME, by="arm", variance="robust").test_groups(until=1)
    assert_allclose(tests.statistic, expected, rtol=1e-6)
    assert tests.df.tolist() == [1, 1]


def test_a_cluster_may_span_groups(arms):
    twins = pd.concat([arms[:150].assign(arm=arm, pair=np.arange(150)) for arm in "ab"])
    difference = crjax.nonparametric(twins, OUTCOME, by="arm", cluster="pair", method="wmc").contrast(
        "incidence", "a", "b", [0.5]
    )
    assert_allclose(difference[["estimate", "se"]], 0, atol=1e-12)


def test_faults_in_groups_are_named(arms):
    with pytest.raises(crjax.DataError, match="In the group 'b': No cause is known in column 'c'"):
        crjax.nonparametric(arms.assign(c=np.where((arms.arm == "b") & (arms.c > 0), -1, arms.c)), OUTCOME, "arm")
    fit = crjax.nonparametric(arms, OUTCOME, "arm", until=1.25)
    with pytest.raises(crjax.DataError, match=r"ends at 1\.25, before until=2"):
        fit.test_groups(until=2)
    with pytest.raises(crjax.DataError, match="There is no group 'c'"):
        fit.predict("incidence", "c")


def test_complete_cases_end_with_the_last_row_kept():
    fit = crjax.nonparametric({"t": [1, 2, 3, 4, 9], "c": [1, 2, 1, 0, -1]}, OUTCOME, method="cc")
    assert_allclose(fit.predict("survival", times=[4, 8]).estimate, [0.25, np.nan])


def test_a_risk_set_that_fails_before_others_enter_is_a_warning():
    table = {"in": [0, 2, 2], "t": [1, 3, 4], "c": [1, 2, 0], "g": [0, 1, 1]}
    outcome = crjax.Outcome("t", "c", entry="in")
    with pytest.warns(crjax.CrjaxWarning, match="At time 1 everyone then at risk fails"):
        fit = crjax.nonparametric(table, outcome, method="wmc")
    assert fit.diagnostics["variance"] == "robust"
    assert fit.predict("cumulative_hazard", times=[5]).estimate.isna().all()
    assert not crjax.nonparametric(table, outcome, by="g").diagnostics["warnings"]


def test_strata_without_room_in_the_working_models_are_a_status():
    sample = crjax.Sample.from_arrays(**cohorts.simple(), strata=np.arange(150) % 3, n_strata=2, n_causes=3)
    assert nonparametric.fit(sample, method="ipw").status == crjax.Status.TOO_MANY_STRATA


def test_masking_that_differs_between_strata_is_a_warning(arms):
    table = arms[(arms.arm == "a") | (arms.c != -1)]
    with pytest.warns(crjax.CrjaxWarning, match="does not look constant"):
        crjax.nonparametric(table, OUTCOME, strata="arm", method="masked")
