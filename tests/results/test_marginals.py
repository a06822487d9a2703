"""Marginal curves, integrals, curves given survival and ratios, against sums over `predict` and moved weights."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import Marginal
from crjax.results.curves import marginals
from tests import cohorts
from tests.cohorts import OUTCOME

TIMES = [0.12, 0.5, 1.03]
WHO = {"x": 0.3, "arm": 1}
TABLE = cohorts.frame(cohorts.simple()).assign(
    w=1.0 + np.arange(150) % 3, group=np.arange(150) % 4, site=np.arange(150) % 7 % 2
)
TABLE["t"] += 0.05


def fit_of(model, table=TABLE, formula="x + arm", **options):
    with pytest.warns(crjax.CrjaxWarning, match="only 4 clusters"):
        return model(table, OUTCOME, formula, weights="w", cluster="group", variance="robust", **options)


def se_by_moving_weights(estimate):
    """The robust standard errors of `estimate(table)`, from central differences in each cluster's weights."""

    def moved(cluster, by):
        return np.asarray(estimate(TABLE.assign(w=TABLE.w * (1 + by * (TABLE.group == cluster)))))

    return np.sqrt(sum(((moved(cluster, 1e-4) - moved(cluster, -1e-4)) / 2e-4) ** 2 for cluster in range(4)))


def by_hand(fit, table, kind, given):
    """The weighted mean of every subject's own curve in arm 1, given survival to any time `given`."""
    predict = partial(fit.predict, newdata=table.assign(arm=1), monotone=False, intervals=False)
    mass = table.w * (1 if given is None else predict("survival", times=[given]).estimate.to_numpy())
    return mass @ predict(kind, times=TIMES, given=given).estimate.to_numpy().reshape(len(table), -1) / mass.sum()


@pytest.mark.filterwarnings("ignore:The incidences add up")
@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("model", "kind", "given", "options"),
    [
        (crjax.cox, "incidence", None, {}),
        (crjax.cox, "time_lost", 0.33, {"strata": "site", "periods": [0.4], "formula": "x + arm:period"}),
        (crjax.additive, "restricted_mean", 0.33, {}),
        (crjax.fine_gray, "incidence", None, {}),
        (crjax.cox_shared_baseline, "net_survival", None, {}),
        (crjax.parametric, "incidence", 0.33, {"family": "exponential"}),
    ],
)
def test_a_marginal_curve_is_the_weighted_mean(model, kind, given, options):
    def marginal(table, **more):
        return fit_of(model, table, **options).predict(
            kind, Marginal({"arm": 1}), TIMES, monotone=False, given=given, **more
        )

    found = marginal(TABLE)
    assert_allclose(found.estimate, by_hand(fit_of(model, **options), TABLE, kind, given), rtol=1e-9, atol=1e-14)
    assert_allclose(
        found.se, se_by_moving_weights(lambda table: marginal(table, intervals=False).estimate), rtol=1e-5, atol=1e-9
    )
    assert set(found.row) == {"arm = 1"}


@pytest.mark.slow
def test_another_table_is_fixed_and_ratios_are_on_the_log_scale():
    fit, other = fit_of(crjax.cox), WHO | {"arm": 0}
    alone = [Marginal({"arm": arm}, over={"x": [0.3, 0.3]}) for arm in (1, 0)]
    ratio, plain = (
        fit.contrast("incidence", *sides, TIMES, scale="ratio", monotone=False) for sides in (alone, (WHO, other))
    )
    pd.testing.assert_frame_equal(ratio.drop(columns="row"), plain.drop(columns="row"), rtol=1e-7)
    assert ratio.row[0] == "(arm = 1) / (arm = 0)"

    def log_ratio(table):
        top, bottom = (
            fit_of(crjax.cox, table).predict("incidence", who, TIMES, monotone=False).estimate for who in (WHO, other)
        )
        return np.log(top / bottom)

    assert_allclose(np.log(plain.estimate), log_ratio(TABLE), rtol=1e-10)
    assert_allclose(np.log(plain.upper / plain.estimate), 1.959964 * se_by_moving_weights(log_ratio), rtol=1e-5)
    assert fit.contrast("incidence", WHO, other, [0], scale="ratio").estimate.isna().all()


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("model", [crjax.cox, crjax.additive])
def test_thinned_knots_move_no_value_much(model, monkeypatch):
    table, outcome = crjax.demo_table(), crjax.Outcome("years", "status", censored="alive", unknown="unknown")
    fit = model(table, outcome, "treated + advanced + age")
    found = []
    for work in (np.inf, 0):
        monkeypatch.setattr(marginals, "_THINNING", [(work, few) for _, few in marginals._THINNING])
        assert marginals.population(fit._analysis, Marginal()).coarse == (not work, not work)
        found.append(fit.predict("incidence", Marginal({"treated": 1}), [0.5, 5, 9.5], monotone=False))
    exact, thinned = found
    assert_allclose(thinned[["estimate", "se"]], exact[["estimate", "se"]], atol=1e-4)  # what the manual promises


@pytest.mark.slow
@pytest.mark.parametrize("model", [crjax.additive, crjax.cox])
def test_integrals_and_curves_given_survival(model):
    def predict(kind, times, table=TABLE, **options):
        return fit_of(model, table).predict(kind, WHO, times, monotone=False, **options)

    middles = 0.33 + (np.arange(700) + 0.5) / 1000  # no jump falls inside a cell
    whole = predict("incidence", [0.33, *middles], intervals=False).estimate.to_numpy().reshape(3, -1)
    onward = (whole[:, 1:] - whole[:, :1]) / (1 - whole[:, 0].sum())
    lost = predict("time_lost", [0.2, 1.03], given=0.33)
    assert_allclose(lost.estimate, np.column_stack([np.zeros(3), onward.sum(axis=1) / 1000]).ravel(), rtol=1e-5)
    expected = se_by_moving_weights(
        lambda table: predict("time_lost", [0.2, 1.03], table, given=0.33, intervals=False).estimate
    )
    assert_allclose(lost.se, expected, rtol=1e-5, atol=1e-12)
    assert (
        (lost.lower >= 0) & (lost.lower <= lost.estimate) & (lost.estimate <= lost.upper) & (lost.upper < 0.7)
    ).all()
    alive = predict("restricted_mean", [1.03], given=0.33, intervals=False)
    assert_allclose(alive.estimate[0] + lost.estimate.sum(), 0.7, rtol=1e-12)


def test_bad_requests():
    fit = fit_of(crjax.cox)
    for call, message in [
        (lambda: fit.predict("incidence", Marginal({"armm": 1})), "does not use a column 'armm'"),
        (lambda: fit.predict("incidence", Marginal({"arm": 1}, over={"y": [1]})), "no column 'x' in the table over="),
        (lambda: fit.predict("incidence", [Marginal(), WHO]), "nothing else"),
        (lambda: Marginal({"arm": [0, 1]}), "one value for each column"),
        (lambda: fit.predict("hazard", given=1), "Leave out given"),
        (lambda: fit.predict("incidence", given=[1, 2]), "one time"),
        (lambda: fit.contrast("incidence", WHO, WHO, scale="odds"), "'difference' or 'ratio'"),
    ]:
        with pytest.raises(crjax.DataError, match=message):
            call()


@pytest.mark.slow
def test_covariates_that_change_have_no_marginal_curve():
    outcome = crjax.Outcome("t", "c", censored="0", entry="entry")
    table = cohorts.frame(cohorts.rich())
    fit = crjax.cox(table, outcome, "x + arm", subject="subject", variance="robust")
    with pytest.raises(crjax.DataError, match="Column 'x' changes over a subject's rows"):
        fit.predict("incidence", Marginal({"arm": 1}))
    each = fit.predict("survival", table[:150].assign(x=0.5), [1], intervals=False, monotone=False)
    assert_allclose(
        fit.predict("survival", Marginal({"x": 0.5}), [1], intervals=False, monotone=False).estimate,
        each.estimate.mean(),
    )


@pytest.mark.slow
def test_complete_cases_average_over_the_subjects_that_they_keep():
    whole = crjax.demo_table(n=200).assign(id=range(200), start=0.0)
    halves = whole.assign(years=whole.years / 2, status="alive"), whole.assign(start=whole.years / 2)
    table = pd.concat(halves, ignore_index=True)
    outcome = crjax.Outcome("years", "status", censored="alive", unknown="unknown", entry="start")
    fit = crjax.cox(table, outcome, "age", method="cc", subject="id", variance="robust")
    each = fit.predict("incidence", whole[whole.status != "unknown"], [3], intervals=False)
    found = fit.predict("incidence", crjax.Marginal(), [3], intervals=False)
    assert_allclose(found.estimate, each.groupby("cause", sort=False).estimate.mean(), rtol=1e-9)
