"""`Fit.quantile` against a plain search through `predict`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.results.curves import quantiles

OUTCOME = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
PATIENT = {"treated": 1, "age": 70}


@pytest.fixture(scope="module")
def trial():
    return crjax.demo_table(n=300)


def first(curves, name, value, sign):
    reached = curves[sign * curves[name] >= sign * value]
    return (
        reached.groupby(["row", "cause"])["time"]
        .min()
        .reindex(curves.groupby(["row", "cause"], sort=False).size().index)
    )


def assert_inverts(fit, kind, values, newdata, times, atol=0):
    curves, sign = fit.predict(kind, newdata, times), -1 if "survival" in kind else 1
    found = fit.quantile(kind, values, newdata)
    assert found.columns.tolist() == ["row", "cause", "probability", "estimate", "se", "lower", "upper"]
    assert found["estimate"].isna().any() != found["estimate"].isna().all()
    for value, lines in found.groupby("probability"):
        for name, source in zip(("estimate", "lower", "upper"), ("estimate", *("upper", "lower")[::sign]), strict=True):
            assert_allclose(lines[name], first(curves, source, value, sign), rtol=0, atol=atol)
    return found


@pytest.mark.slow
def test_steps_in_each_group(trial):
    fit = crjax.nonparametric(trial, OUTCOME, by="treated", variance="robust")
    assert_inverts(fit, "incidence", [0.1, 0.25, 0.9], None, np.unique(trial["years"]))
    assert_inverts(fit, "survival", [0.9, 0.5, 0.01], None, np.unique(trial["years"]))


@pytest.fixture(scope="module")
def ten():
    return crjax.nonparametric({"t": np.arange(10), "c": [1] * 9 + [0]}, crjax.Outcome("t", "c"), variance="robust")


def test_a_curve_that_meets_the_value_exactly(ten):
    assert_allclose(ten.quantile("survival", [0.9, 0.7, 0.5, 0.1, 0.09])["estimate"], [0, 2, 4, 8, np.nan])


@pytest.mark.slow
@pytest.mark.parametrize(("model", "kind"), [(crjax.additive, "incidence"), (crjax.cox, "time_lost")])
def test_curves_that_move_between_failures(model, kind, trial):
    fit, grid = model(trial, OUTCOME, "treated + age", variance="robust"), np.linspace(0, trial["years"].max(), 700)
    found = assert_inverts(fit, kind, [0.05, 0.2, 0.99], PATIENT, np.union1d(grid, trial["years"]), atol=grid[1])
    for line in found.dropna(subset="estimate").itertuples():
        around = fit.predict(kind, PATIENT, line.estimate * np.array([1 - 1e-7, 1]), intervals=False)
        before, at = around["estimate"][around["cause"] == line.cause]
        assert before < line.probability <= at + 1e-9


def test_the_search_among_more_times_than_it_tries_at_once():
    def gaps(times):
        return np.where(times[:, None] > 90_000, np.nan, times[:, None] - np.array([-1, 12_345.5, 89_999.2, 95_000]))

    knots = np.arange(100_000.0)
    assert_allclose(quantiles._first_crossings(gaps, knots, False, 16), [0, 12_346, 90_000, np.nan], rtol=0)
    assert_allclose(quantiles._first_crossings(gaps, knots, True, 16), [0, 12_345.5, 89_999.2, np.nan], rtol=2e-9)


def test_bad_requests(ten):
    for values, message in (([1], "between 0 and 1"), ([], "at least one"), ("median", "must be numbers")):
        with pytest.raises(crjax.DataError, match=message):
            ten.quantile("survival", values)
    for use in (ten.lives, lambda: ten.plot("probability")):
        with pytest.raises(crjax.DataError, match=r"Fit crjax\.parametric"):
            use()
