"""A fit's own scores, against `crjax.score` of its predictions, and against literal refits."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.results.scores.validation import assign_folds
from tests import cohorts

pytestmark = pytest.mark.filterwarnings("ignore:There are fewer than 10 known")

TIMES, OUTCOME, NUMBERS = [0.5, 1.0], cohorts.OUTCOME, ["estimate", "se", "lower", "upper"]
WORKING = {"missing_model": "t + x + arm", "cause_model": "t + x + arm"}
TABLE, OTHER = (cohorts.frame(cohorts.simple(seed=seed)).assign(t=lambda table: table.t + 0.05) for seed in (0, 1))


@pytest.fixture(scope="module")
def cox():
    return crjax.cox(TABLE, OUTCOME, "x + arm")


def test_on_the_fitted_rows_and_on_others(cox):
    for newdata in (None, TABLE):
        with pytest.warns(crjax.CrjaxWarning, match="optimistic"):
            found = cox.score(TIMES, newdata)
        expected = crjax.score(
            TABLE, OUTCOME, {"cox": cox.predict("incidence", TABLE, TIMES, intervals=False)}, **WORKING
        )
        pd.testing.assert_frame_equal(found, expected)
    expected = crjax.score(OTHER, OUTCOME, cox.predict("incidence", OTHER, TIMES, intervals=False), **WORKING)
    assert_allclose(cox.score(TIMES, OTHER)[NUMBERS], expected[NUMBERS])


@pytest.mark.parametrize(
    ("model", "formula", "options", "scoring"),
    [
        pytest.param(crjax.cox, "x + arm", {}, WORKING, marks=pytest.mark.slow),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                (crjax.cox, "x", {"strata": "arm", "ties": "efron"}, WORKING),
                (crjax.cox, "x + arm:period", {"periods": [0.6], **WORKING}, WORKING),
                (crjax.additive, "x + arm", {"method": "cc"}, {"method": "cc"}),
                (crjax.additive, "x + arm", {"method": "t_optimal"}, {"method": "wmc"}),
                (crjax.fine_gray, "x + arm", {"censoring": "arm"}, WORKING | {"censoring": "arm"}),
                (crjax.cox_shared_effect, "x + arm", {"method": "gls"}, {"method": "masked"}),
                (crjax.cox_shared_baseline, "x + arm", {}, WORKING),
                (crjax.parametric, "x + arm", {}, WORKING),
                (crjax.kernel, "x + arm", {"bandwidth": {"x": 0.6, "arm": 2}}, WORKING),
            ]
        ),
    ],
)
def test_folds_are_literal_refits(model, formula, options, scoring):
    with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
        fit = model(TABLE, OUTCOME, formula, **options, variance="robust")
        fold = assign_folds(fit._analysis.data, 3, 7)
        refits = [model(TABLE[fold != k], OUTCOME, formula, **options, variance="robust") for k in range(3)]
        risks = pd.concat(
            refit.predict("incidence", TABLE[fold == k], TIMES, intervals=False) for k, refit in enumerate(refits)
        )
        expected = crjax.score(TABLE, OUTCOME, risks.round({"estimate": 11}), variance="robust", **scoring)
        assert_allclose(fit.score(TIMES, folds=3, seed=7)[NUMBERS], expected[NUMBERS], rtol=1e-5, atol=1e-8)


@pytest.mark.long
def test_with_delayed_entry_each_is_predicted_from_there():
    table = TABLE.assign(start=np.minimum(np.arange(150) % 3 * 0.1, TABLE.t / 2))
    outcome = crjax.Outcome("t", "c", censored="0", entry="start")
    fit = crjax.cox(table, outcome, "x + arm", variance="robust")
    risks = fit.predict("incidence", table, given="start", ahead=TIMES, intervals=False)
    with pytest.warns(crjax.CrjaxWarning, match="optimistic"):
        assert_allclose(
            fit.score(TIMES)[NUMBERS], crjax.score(table, outcome, risks, **WORKING, variance="robust")[NUMBERS]
        )
    with pytest.raises(crjax.DataError, match="not counted from its subject's entry"):
        crjax.score(table, outcome, fit.predict("incidence", table, TIMES, intervals=False))


@pytest.mark.long
@pytest.mark.parametrize("model", [crjax.cox, crjax.additive, crjax.fine_gray])
def test_a_large_fit_serves_for_its_own_shares(model):
    table = cohorts.frame(cohorts.simple(8000))
    fit = model(table, OUTCOME, "x", strata="arm")
    with pytest.warns(crjax.CrjaxWarning, match="optimistic"):
        pd.testing.assert_frame_equal(fit.score(TIMES), fit.score(TIMES, table), rtol=1e-8)


def test_folds_keep_clusters_whole_and_share_outcomes_evenly():
    data = crjax.tables.prepare(TABLE.assign(g=np.arange(150) % 11), OUTCOME, None, cluster="g")
    assert (pd.Series(assign_folds(data, 4, 0)).groupby(data.cluster).nunique() == 1).all()
    counts = pd.crosstab(TABLE.c, assign_folds(crjax.tables.prepare(TABLE, OUTCOME, None), 4, 0))
    assert (counts.max(axis=1) - counts.min(axis=1) <= 1).all()
    with pytest.raises(crjax.DataError, match="with counts a row stands for many"):
        assign_folds(crjax.tables.prepare(TABLE.assign(n=2), OUTCOME, None, counts="n"), 4, 0)


@pytest.mark.slow
def test_new_data_need_not_have_every_label_or_optional_column():
    outcome = crjax.Outcome("t", "c", censored="0", unknown="?")
    fit = crjax.cox(TABLE.replace("1|2|3", "?").assign(w=2.0), outcome, "x + arm", weights="w")
    adjudicated = OTHER[OTHER.c.str.len() == 1]
    with pytest.warns(crjax.CrjaxWarning, match="without the fit's weights='w'"):
        found = fit.score(TIMES, adjudicated)
    expected = crjax.score(adjudicated, OUTCOME, fit.predict("incidence", adjudicated, TIMES, intervals=False))
    assert_allclose(found[NUMBERS], expected[NUMBERS])


def test_what_is_refused(cox):
    for ask, message in [
        (lambda: cox.score(TIMES, OTHER, folds=5), "one or the other"),
        (lambda: cox.score(TIMES, folds=1), "from 2 to 150, the number of subjects"),
        (lambda: cox.score([9]), "Nobody is left under follow-up"),
        (lambda: cox.score([9], OTHER.assign(t=OTHER.t * 10)), "has no risks at these times for rows 0, 1.*parametric"),
        (lambda: cox.score(TIMES, OTHER.drop(columns="c")), "no column 'c'"),
        (lambda: cox.score(TIMES, OTHER.replace({"c": {"1": "4"}})), "'4'"),
    ]:
        with pytest.raises(crjax.DataError, match=message):
            ask()
