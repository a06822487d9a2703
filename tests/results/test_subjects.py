"""Averages, defaults and knots are those of the subjects, however their rows are written."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import Marginal
from crjax.tables import prepare
from tests import cohorts

OUTCOME, IN_ROWS = crjax.Outcome("t", "c"), crjax.Outcome("t", "c", entry="start")
AGES = np.arange(30, 90)
WHOLE = pd.DataFrame(
    {"id": AGES, "age": AGES, "t": np.ceil((90 - AGES) / 6) + [0, 3, 1, 5] * 15, "c": [1, 1, 0] * 20, "start": 0}
)


def yearly(table):
    rows = table.loc[table.index.repeat(table.t)]
    start = rows.groupby("id").cumcount()
    return rows.assign(start=start, t=start + 1, c=rows.c * (start + 1 == rows.t)).reset_index(drop=True)


def risk(fit, newdata=None):
    return fit.predict("incidence", newdata, [2], intervals=False).estimate.to_numpy()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("keyword", ["counts", "weights"])
def test_a_given_table_has_the_fits_counts_and_weights(keyword):
    cells = {"x": [0, 0, 1, 1] * 2, "z": [0] * 4 + [1] * 4, "t": [1, 2] * 4, "c": [1, 0] * 4}
    table = pd.DataFrame(cells | {"n": [8, 92, 4, 96, 8, 2, 6, 4]})
    fit = crjax.cox(table, OUTCOME, "x + z", variance="robust", **{keyword: "n"})
    absent = pd.DataFrame({"z": [None], "n": [0]})
    for over in (table, table.loc[table.index.repeat(table.n), ["z"]], pd.concat([table, absent])):
        assert risk(fit, Marginal({"x": 1}, over=over)) == pytest.approx(0.0789, abs=5e-5)
    for n, message in ((0, "'n' is above 0"), (None, "'n' is blank in row.*of the table over=")):
        with pytest.raises(crjax.DataError, match=message):
            risk(fit, Marginal({"x": 1}, over=table.assign(n=n)))


@pytest.mark.slow
def test_yearly_rows_have_the_defaults_of_whole_ones():
    rows = yearly(WHOLE)
    whole = crjax.cox(WHOLE, OUTCOME, "age", variance="robust")
    cut = crjax.cox(rows, IN_ROWS, "age", subject="id", variance="robust")
    assert cut.effect("age", [80]).ratio.item() == pytest.approx(3.84, abs=0.005)
    pd.testing.assert_frame_equal(cut.effect("age"), whole.effect("age"))
    assert_allclose(risk(cut), risk(whole))
    assert_allclose(risk(cut, Marginal(over=rows)), risk(whole, Marginal()))
    with pytest.raises(crjax.DataError, match="'age' changes over a subject's rows"):
        risk(cut, Marginal(over=rows.assign(age=rows.age + rows.start)))


def test_complete_cases_have_the_defaults_of_the_rows_they_keep():
    table = WHOLE.assign(c=np.where(AGES < 50, 9 * WHOLE.c, WHOLE.c * (1 + AGES % 2)))
    outcome = crjax.Outcome("t", "c", unknown=9)
    kept = crjax.cox(table, outcome, "age", method="cc", variance="robust")
    deleted = crjax.cox(table[table.c != 9], OUTCOME, "age", variance="robust")
    pd.testing.assert_frame_equal(kept.effect("age"), deleted.effect("age"))
    assert_allclose(risk(kept), risk(deleted))


def test_a_subject_whose_rows_differ_counts_by_its_time_in_each():
    table = {"id": [1, 1, 2], "start": [0, 1, 0], "t": [1, 4, 9], "c": [0, 1, 0], "x": [0, 4, 1]}
    assert prepare(table, IN_ROWS, "x", subject="id").profiles(None)[0].covariates == pytest.approx((3 + 1) / 2)


@pytest.mark.parametrize(
    "formula", ["ns(age, df=3)", "bs(age, df=4)", "scale(age)", "poly(age, 2)", "I(age > age.median())"]
)
def test_knots_and_centres_are_those_of_the_subjects(formula):
    def terms(table, outcome=OUTCOME, **options):
        prepared = prepare(table, outcome, formula, cause_model=formula, **options)
        failures = np.unique(prepared.cause_design, axis=0)
        return np.vstack([one.covariates for one in prepared.profiles({"age": [40, 55, 80]})] + [failures[:, 1:]])

    assert_allclose(terms(yearly(WHOLE), IN_ROWS, subject="id"), terms(WHOLE), atol=1e-12)
    counted = WHOLE.assign(n=WHOLE.t.astype(int))
    assert_allclose(terms(counted, counts="n"), terms(counted.loc[counted.index.repeat(counted.n)]), atol=1e-12)


@pytest.mark.parametrize(
    "formula", ["ns(x, df=3)", "bs(x, df=4, lower_bound=0, upper_bound=5)", "I(x > x.median()) + C(arm)"]
)
def test_complete_cases_learn_a_formula_from_those_they_keep(formula):
    table = cohorts.frame(cohorts.simple(m=2))
    table.loc[table.c.eq("1|2").idxmax(), "x"] = 5
    whole, deleted = (
        crjax.cox(rows, cohorts.OUTCOME, formula, method="cc", variance="robust")
        for rows in (table, table[table.c != "1|2"])
    )
    pd.testing.assert_frame_equal(whole.summary(), deleted.summary(), rtol=1e-7)


def test_a_dropped_subject_beyond_a_splines_bounds_is_no_error():
    table = cohorts.frame(cohorts.simple(m=2))
    table.loc[table.c.eq("1|2").idxmax(), "x"] = 5
    kept, whole = (prepare(table, cohorts.OUTCOME, "bs(x, df=4)", complete_cases=only) for only in (True, False))
    assert_allclose(kept.covariates, whole.covariates)
