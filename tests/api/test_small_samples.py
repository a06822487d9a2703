"""What `variance="auto"` does for a table with few failures, few clusters or few at risk."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crjax
from crjax.simulate.papers import coverage
from crjax.simulate.papers.reproduction import Runner

CODES = crjax.Outcome("t", "c", causes=[1, 2])
WHO = {"treated": 1, "age": 70}


def test_few_known_failures_get_the_jackknife(trial, outcome):
    auto, robust, every = (
        crjax.cox(trial[:400], outcome, "treated + age", variance=kind) for kind in ("auto", "robust", "jackknife")
    )
    assert auto.diagnostics.items() >= {"variance": "jackknife", "variance_reason": "few known failures"}.items()
    assert "Standard errors: jackknife, as a cause has few known failures." in str(auto)
    assert (robust.diagnostics["variance"], every.diagnostics["refitted"]) == ("robust", 400)
    assert_allclose(auto.summary().estimate, robust.summary().estimate, rtol=1e-12)
    # It refits only the 100 units that matter most, which should make up most of the difference.
    errors = [fit.summary().se for fit in (robust, auto, every)]
    assert ((errors[1] - errors[0]) / (errors[2] - errors[0])).between(0.5, 1.01).all()
    wide, narrow = (fit.predict("incidence", WHO, [5]) for fit in (auto, robust))
    assert_allclose(wide.estimate, narrow.estimate, rtol=1e-12)
    assert (wide.se > narrow.se).all()


@pytest.mark.slow
def test_a_marginal_curve_carries_the_same_refits(trial, outcome):
    fit = crjax.cox(trial[:400], outcome, "treated + age")
    one_pass, by_autodiff = (fit.predict("incidence", who, [5]) for who in (WHO, crjax.Marginal(WHO)))
    pd.testing.assert_frame_equal(one_pass.drop(columns="row"), by_autodiff.drop(columns="row"), rtol=1e-7)


@pytest.mark.slow
def test_enough_failures_keep_the_sandwich(trial, outcome):
    table = trial.assign(count=3)
    auto, robust = (crjax.additive(table, outcome, "treated", counts="count", variance=v) for v in ("auto", "robust"))
    assert auto.diagnostics["variance"] == auto.diagnostics["curve_variance"] == "robust"
    pd.testing.assert_frame_equal(auto.summary(), robust.summary(), rtol=1e-12)
    pd.testing.assert_frame_equal(*(fit.predict("incidence", WHO, [4, 6]) for fit in (auto, robust)), rtol=1e-10)


def test_few_at_risk_get_the_jackknifes_error():
    table, at_risk = {"t": np.arange(1, 21), "c": [1] * 20}, np.arange(20, 2, -1)
    fit = crjax.nonparametric(table, CODES)
    # Without the i-th to fail, each earlier jump is 1/(Y − 1), and its own is gone. The last two have only the first.
    earlier = np.append(0, np.cumsum(1 / (at_risk - 1) - 1 / at_risk))
    expected = np.sqrt(((earlier[:-1] - 1 / at_risk) ** 2).sum() + 2 * earlier[-1] ** 2)
    assert_allclose(fit.predict("cumulative_hazard", times=[18]).se[0], expected, rtol=1e-10)
    assert "fewer than 30 are at risk" in str(fit)


@pytest.mark.slow
def test_few_clusters_get_t_quantiles(trial, outcome):
    table = trial.assign(site=np.arange(len(trial)) % 12)
    fit = crjax.additive(table, outcome, "treated + age", cluster="site")
    assert fit.diagnostics.items() >= {"variance": "jackknife", "df": 11, "refitted": 12}.items()
    assert "t quantiles on 11 degrees of freedom" in str(fit)

    def results(fit):
        return np.append(
            fit.summary().estimate, fit.contrast("survival", WHO, WHO | {"treated": 0}, [5], monotone=False).estimate
        )

    refits = [
        results(crjax.additive(table[table.site != site], outcome, "treated + age", variance="robust"))
        for site in range(12)
    ]
    found = pd.concat([fit.summary(), fit.contrast("survival", WHO, WHO | {"treated": 0}, [5], monotone=False)])
    assert_allclose(found.se, np.sqrt(((refits - results(fit)) ** 2).sum(axis=0)), rtol=1e-5)
    assert_allclose(found.upper - found.estimate, stats.t.ppf(0.975, 11) * found.se)
    line = fit.summary().loc["cancer", "treated"]
    assert_allclose([line.p, fit.test("treated", causes="cancer").p], 2 * stats.t.sf(abs(line.z), 11))


def test_an_incidence_of_zero_has_an_upper_limit():
    table = {"t": np.arange(1, 101), "c": [1] * 50 + [2] + [0] * 49}
    fit, robust = crjax.nonparametric(table, CODES), crjax.nonparametric(table, CODES, variance="robust")
    none, one = fit.predict("incidence", times=[40, 60]).query("cause == '2'").upper
    assert_allclose([none, one], stats.beta.ppf(0.975, [1, 2], [100, 99]), rtol=0.05)  # Clopper and Pearson's
    assert_allclose(fit.predict("survival", times=[0, 0.5]).lower, [1, 1 - none], rtol=1e-3)
    assert robust.predict("incidence", times=[40]).upper[1] == 0


@pytest.mark.slow
def test_so_has_that_of_an_arm_without_failures():
    table = pd.DataFrame(
        {"t": np.arange(1, 201), "arm": np.arange(200) % 2, "c": np.tile([1, 1, 2, 0, 0, 0, 0, 0], 25)}
    )
    with pytest.warns(crjax.CrjaxWarning, match="runs to infinity"):
        fit = crjax.cox(table, CODES, "arm")
    line = fit.predict("incidence", {"arm": 1}, [50]).iloc[1]
    assert line.estimate < 1e-6
    assert 0.015 < line.upper < stats.beta.ppf(0.975, 1, 100) * 1.2


def test_fewer_failures_than_coefficients_warn(trial, outcome):
    table = trial[:400].drop(trial[:400].query("status == 'other'").index[2:])
    with pytest.warns(crjax.CrjaxWarning, match="fewer known failures than coefficients: 2 for the 3 of 'other'"):
        crjax.additive(table, outcome, "treated + advanced + age", method="ipw")


@pytest.mark.long
def test_the_rule_covers_where_the_sandwich_does_not():
    cells = coverage.scenario_cells(Runner(1000, False), "cox", coverage.SCENARIOS[1])
    found = pd.DataFrame([(*cell.row[-2:], cell.measure, cell.ours) for cell in cells]).pivot(index=[0, 1], columns=2)[
        3
    ]
    judged = found[found.known >= 10]
    assert len(judged) >= 7
    assert judged["cover %"].min() > 93.5 - 2 * 0.7
    assert judged["cover %"].mean() < 97
    assert judged["sandwich %"].min() < 92


def test_noisy_errors_of_an_additive_fit_are_widened(trial, outcome):
    table = trial[:400]
    auto, robust = (crjax.additive(table, outcome, "treated + age", variance=kind) for kind in ("auto", "robust"))
    squares = robust.influence["other", "age"] ** 2
    critical = stats.t.ppf(0.975, 2 * squares.sum() ** 2 / (squares**2).sum())
    assert_allclose(1.96 * auto.summary().se["other", "age"], critical * squares.sum() ** 0.5, rtol=1e-3)
    assert "jackknife, widened where they are noisy" in str(auto)
