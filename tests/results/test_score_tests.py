"""Gray's and the log-rank test, tests of effects over time, and periods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from tests import cohorts, reference, reference_trials
from tests.cohorts import OUTCOME

pytestmark = pytest.mark.filterwarnings("ignore:With only 8 clusters")

DATA = cohorts.simple() | {"weights": 1.0 + np.arange(150) % 3, "cluster": np.arange(150) % 8}
OPTIONS = {"weights": "weights", "cluster": "cluster", "variance": "robust"}


def chi_squares(scores):
    """Each cause's statistic for each score alone, and for all together, from moving the clusters' weights."""

    def moved(cluster, by):
        return scores(DATA | {"weights": DATA["weights"] * (1 + by * (DATA["cluster"] == cluster))})

    influence = np.array([(moved(cluster, 1e-4) - moved(cluster, -1e-4)) / 2e-4 for cluster in range(8)]).swapaxes(0, 1)
    pairs = zip(scores(DATA), influence.swapaxes(1, 2) @ influence, strict=True)
    return np.array([[*(u**2 / np.diag(v)), u @ np.linalg.solve(v, u)] for u, v in pairs])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("test", ["gray", "log_rank"])
def test_groups(test):
    group = np.arange(150) % 5 % 3

    def scores(data):
        J = np.zeros((150, 3))
        for own in (group == label for label in range(3)):
            J[own] = reference.attribution(cohorts.take(data, own), "wmc")[0]
        return reference_trials.group_scores(data, J, 1, group, gray=test == "gray")[:, 1:]

    fit = crjax.nonparametric(cohorts.frame(DATA).assign(g=group), OUTCOME, "g", method="wmc", **OPTIONS)
    found = fit.test_groups(test=test)
    assert_allclose(found.statistic, chi_squares(scores)[:, -1], rtol=1e-5)
    assert found.df.tolist() == [2] * 3
    with pytest.raises(crjax.DataError, match="'gray' or 'log_rank', not 'wilcoxon'"):
        fit.test_groups(test="wilcoxon")


@pytest.mark.slow
def test_groups_of_a_regression_share_its_working_models():
    def scores(data):
        shares = reference.attribution(data, "dr")[0]
        return reference_trials.group_scores(data, shares, 1, DATA["covariates"][:, 1].astype(int), gray=True)[:, 1:]

    found = crjax.cox(cohorts.frame(DATA), OUTCOME, "x + arm", **OPTIONS).test_groups(test="gray", by="arm")
    assert_allclose(found.statistic, chi_squares(scores)[:, -1], rtol=1e-5)


@pytest.mark.long_after_first
@pytest.mark.parametrize("model", ["cox", "additive", "fine_gray"])
def test_time_trend(model):
    shares, exposure = reference.attribution(DATA, "dr")
    curves = [reference_trials.kaplan_meier(DATA, column, exposure) for column in shares.T]
    in_time = [lambda t, curve=curve: 1 - curve(t) for curve in curves]

    def scores(data):
        J, r = reference.attribution(data, "dr")
        if model != "fine_gray":
            return getattr(reference_trials, f"{model}_trend")(
                data, J, r, getattr(reference, model)(data, J, r), in_time
            )
        events = (data["weights"] * j * [g(t) for t in data["time"]] for j, g in zip(J.T, in_time, strict=True))
        each = zip(
            events,
            reference_trials.fine_gray_risk_sets(data, J, r),
            reference_trials.fine_gray(data, J, r),
            strict=True,
        )
        return np.array([reference_trials.weighted_score(data, *one) for one in each])

    found = getattr(crjax, model)(cohorts.frame(DATA), OUTCOME, "x + arm", **OPTIONS).test_time_trend()
    assert_allclose(found.statistic, chi_squares(scores).ravel(), rtol=1e-4)
    assert found.loc["2"].df.to_dict() == {"x": 1, "arm": 1, "(all)": 2}


def test_schoenfeld_residuals():
    table, (J, _) = cohorts.frame(DATA), reference.attribution(DATA, "dr")
    fit = crjax.cox(table, OUTCOME, "x + arm", **OPTIONS)
    found, Z = fit.residuals("schoenfeld"), DATA["covariates"]
    risk = (DATA["time"] >= DATA["time"][:, None]) * DATA["weights"] * np.exp(Z @ fit.summary().estimate["2"])
    assert found.index.tolist() == table.index[table.c != "0"].tolist()
    assert_allclose(found["2"], (J[:, 1:2] * (Z - risk @ Z / risk.sum(axis=1, keepdims=True)))[found.index], atol=1e-9)
    with pytest.raises(crjax.DataError, match="this is nonparametric"):
        crjax.nonparametric(table, OUTCOME, **OPTIONS).test_time_trend()


@pytest.mark.long_after_first
@pytest.mark.slow
@pytest.mark.parametrize(("model", "method"), [(crjax.cox, "dr"), (crjax.additive, "ipw")])
def test_periods_are_rows_split_by_hand(model, method):
    table = cohorts.frame(cohorts.simple()).assign(id=range(150), start=0.0)
    table["arm"] = np.where(table.arm, "new", "control")
    late = table[table.t > 0.5]
    split = pd.concat(
        [table.assign(t=table.t.clip(upper=0.5), c=table.c.where(table.t <= 0.5, "0")), late.assign(start=0.5)]
    )
    split = split.assign(early=(split.arm == "new") & (split.start == 0), late=(split.arm == "new") & (split.start > 0))
    options = {"method": method, "missing_model": "t + x", "variance": "robust"} | (
        {"cause_model": "t"} if method == "dr" else {}
    )
    by_hand = model(
        split, crjax.Outcome("t", "c", censored="0", entry="start"), "x + early + late", subject="id", **options
    )
    fit = model(table, OUTCOME, "x + arm:period", periods=[0.5], **options)

    assert fit.summary().loc["1"].index.tolist() == ["x", "arm[T.new]:period[0 to 0.5]", "arm[T.new]:period[after 0.5]"]
    assert_allclose(fit.summary(), by_hand.summary(), rtol=1e-7)
    assert (fit.diagnostics["rows"], fit.diagnostics["censored"]) == (150, (table.c == "0").sum())
    for result in (lambda fit: fit.influence, lambda fit: fit.residuals("martingale")):
        assert_allclose(result(fit), result(by_hand).groupby(level=0).sum(), atol=1e-9)
    path = crjax.CovariatePath({"start": [0, 0.5], "x": 0.3, "early": [True, False], "late": [False, True]})
    expected = by_hand.predict("incidence", path, [0.4, 1])
    pd.testing.assert_frame_equal(fit.predict("incidence", {"x": 0.3, "arm": "new"}, [0.4, 1]), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "periods", "message"),
    [
        ({}, [2, 1], "increasing order"),
        ({}, [0], "positive times"),
        ({}, [], "positive times"),
        ({}, [0.5, 99], "Nobody fails in the period 'after 99'"),
        ({"Period": 1}, [0.5], "the table has one too"),
    ],
)
def test_bad_periods(change, periods, message):
    with pytest.raises(crjax.DataError, match=message):
        crjax.cox(cohorts.frame(DATA).assign(**change), OUTCOME, "arm:period", periods=periods)
