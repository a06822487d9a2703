"""Curves without a cause, against fits in which that cause is censoring, and against formulas."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from tests import cohorts

WHO, TIMES, LIMITS = {"x": 0.3, "arm": 1}, [0.23, 1.0], ["estimate", "se", "lower", "upper"]
TABLE = cohorts.frame(cohorts.simple(hide=None)).assign(t=lambda table: table.t + 0.05)


def fit_of(model, table, **options):
    return model(
        table, cohorts.OUTCOME, "arm" if model is crjax.nonparametric else "x + arm", variance="robust", **options
    )


@pytest.mark.long_after_first
@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "newdata", "kind", "options"),
    [
        (crjax.cox, WHO, "incidence", {}),
        pytest.param(crjax.cox, WHO, "survival", {}, marks=pytest.mark.slow),
        pytest.param(crjax.nonparametric, 1, "incidence", {}, marks=pytest.mark.slow),
        pytest.param(crjax.parametric, WHO, "incidence", {}, marks=pytest.mark.slow),
        pytest.param(crjax.additive, WHO, "time_lost", {}, marks=pytest.mark.long),
        pytest.param(crjax.additive, crjax.Marginal({"arm": 1}), "incidence", {}, marks=pytest.mark.long),
        pytest.param(crjax.cox, crjax.Marginal({"arm": 1}), "cumulative_hazard", {}, marks=pytest.mark.long),
        pytest.param(crjax.parametric, crjax.Marginal(), "restricted_mean", {}, marks=pytest.mark.long),
        pytest.param(crjax.kernel, WHO, "incidence", {"bandwidth": {"x": 0.6, "arm": 2}}, marks=pytest.mark.long),
    ],
)
def test_it_is_the_fit_in_which_that_cause_censors(model, newdata, kind, options):
    whole, censored = (fit_of(model, table, **options) for table in (TABLE, TABLE.replace({"c": {"2": "0"}})))
    found, expected = whole.predict(kind, newdata, TIMES, without="2"), censored.predict(kind, newdata, TIMES)
    assert found.cause.tolist() == expected.cause.tolist()
    assert_allclose(found[LIMITS], expected[LIMITS], rtol=1e-5)


@pytest.fixture(scope="module")
def cox():
    return fit_of(crjax.cox, TABLE)


@pytest.mark.slow
def test_many_profiles_and_the_array_level(cox):
    many = pd.concat([TABLE, TABLE], ignore_index=True)
    expected = fit_of(crjax.cox, TABLE.replace({"c": {"2": "0"}})).predict("incidence", many, TIMES, intervals=False)
    assert_allclose(cox.predict("incidence", many, TIMES, without=[2], intervals=False).estimate, expected.estimate)
    with jax.enable_x64(True):
        sample = crjax.encode(TABLE, cohorts.OUTCOME, "x + arm").sample
        found = crjax.estimators.cox.curves(sample, TABLE.loc[0, ["x", "arm"]].to_numpy(float), TIMES, without=[2])
    assert_allclose(found.estimate.T.ravel(), expected.estimate[:4])


@pytest.mark.slow
def test_an_exponential_life_without_a_cause():
    table = cohorts.frame(cohorts.simple(hide="sets")).assign(t=lambda table: table.t + 0.05)
    fit = crjax.parametric(table, cohorts.OUTCOME, family="exponential")
    first, _, third = fit.summary().ratio
    life = fit.quantile("survival", [0.9], without="2").estimate
    assert_allclose(life, -np.log(0.9) / (first + third), rtol=1e-7)
    either = fit.predict("incidence", times=[1], without="2", combine={"either": ["1", "2"]})
    assert either.cause.tolist() == ["either", "3"]
    assert_allclose(either.estimate, np.array([first, third]) / (first + third) * -np.expm1(-first - third), rtol=1e-7)


def test_tables_and_figures_say_what_is_removed(cox):
    note = "Without Fan, supposing that the causes act independently"
    assert f"{note}." in cox.table("incidence", newdata=WHO, times=TIMES, without="2", labels={2: "Fan"}).notes
    from matplotlib.figure import Figure

    ax = cox.plot("stacked", newdata=WHO, without="2", labels={2: "Fan"}, ax=Figure().subplots())
    assert note in ax.get_title("left")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["3", "1"]


def test_what_is_refused(cox):
    for options, message in [({"without": [1, 2, 3]}, "every cause"), ({"without": "pump"}, "no cause 'pump'")]:
        with pytest.raises(crjax.DataError, match=message):
            cox.predict("incidence", **options)
    with pytest.raises(crjax.DataError, match="With without there is no cause '2'"):
        cox.table("incidence", without="2", causes="2")


@pytest.mark.slow
def test_fine_gray_has_no_hazards_to_remove():
    with pytest.raises(crjax.DataError, match="no cause can be removed"):
        fit_of(crjax.fine_gray, TABLE).predict("incidence", without="2")
