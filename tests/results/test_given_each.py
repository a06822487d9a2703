"""Curves of profiles that have each survived to a time of their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from tests import cohorts
from tests.identities.rewritings import original

LIMITS = ["estimate", "se", "lower", "upper"]
UNITS = pd.DataFrame({"x": [0.2, 0.9, 0.5], "arm": [0, 1, 1], "age": [0.0, 0.35, 0.62]}, index=["p", "q", "r"])


@pytest.fixture(scope="module")
def fit():
    return crjax.cox(cohorts.frame(cohorts.simple()), cohorts.OUTCOME, "x + arm", variance="robust")


def one_by_one(ask, units=UNITS):
    return pd.concat([ask(units.iloc[[row]], age) for row, age in enumerate(units.age)], ignore_index=True)


def test_each_profile_is_as_if_it_were_alone(fit):
    found = fit.predict("incidence", UNITS, given="age", ahead=[0.2, 0.5])
    expected = one_by_one(lambda unit, age: fit.predict("incidence", unit, age + np.array([0.2, 0.5]), given=age))
    assert found.columns.tolist() == ["row", "cause", "time", "ahead", *LIMITS]
    pd.testing.assert_frame_equal(found.drop(columns="ahead"), expected)
    assert_allclose(found.time - found.ahead, UNITS.age.repeat(6), atol=1e-12)
    at_one = one_by_one(lambda unit, age: fit.predict("incidence", unit, [1.0], given=age))
    pd.testing.assert_frame_equal(fit.predict("incidence", UNITS, [1.0], given="age"), at_one)
    assert fit.predict("incidence", UNITS[:1], given=0.3, ahead=[0.2]).time.tolist() == [0.5] * 3


@pytest.mark.slow
def test_in_blocks_too(fit):
    many = UNITS.iloc[np.arange(300) % 3]
    found = fit.predict("survival", many, given="age", ahead=[0.2, 0.5])
    expected = fit.predict("survival", UNITS, given="age", ahead=[0.2, 0.5])
    assert_allclose(found[["time", *LIMITS]], np.tile(expected[["time", *LIMITS]], (100, 1)), rtol=1e-9)


@pytest.mark.slow
def test_contrasts_quantiles_and_tables(fit):
    other = {"x": 0.5, "arm": 0}
    expected = one_by_one(lambda unit, age: fit.contrast("incidence", unit, other, [age + 0.4], given=age))
    assert_allclose(fit.contrast("incidence", UNITS, other, given="age", ahead=[0.4])[LIMITS], expected[LIMITS])
    expected = one_by_one(lambda unit, age: fit.quantile("survival", [0.7], unit, given=age))
    pd.testing.assert_frame_equal(fit.quantile("survival", [0.7], UNITS, given="age"), expected)
    table = fit.table("survival", newdata=UNITS, given="age", ahead=[0.4])
    assert [own for _, own in table.columns] == ["p, from 0", "q, from 0.35", "r, from 0.62"]
    assert table.corner == "t ahead"


@pytest.mark.long
@pytest.mark.parametrize("case", ["additive-t_optimal", "model1-gls-clusters"])
def test_hazards_after_a_time_are_those_of_the_whole_curve(case):
    """`t_optimal` and `gls` combine their estimates by weights that all the earlier failures inform."""
    fit, raw = original(case).fit, {"monotone": False, "intervals": False}
    whole = fit.predict("cumulative_hazard", UNITS[:1], [0.62, 1.2], **raw).estimate.to_numpy()
    assert_allclose(
        fit.predict("cumulative_hazard", UNITS[:1], [1.2], given=0.62, **raw).estimate, whole[1::2] - whole[::2]
    )


def test_what_is_refused(fit):
    for ask, message in [
        (lambda: fit.predict("incidence", UNITS, [1], given="age", ahead=[1]), "takes the place of times"),
        (lambda: fit.predict("incidence", UNITS, ahead=[1]), "Name that, or its column, in given"),
        (lambda: fit.predict("incidence", UNITS, given="age", ahead=[-1]), "none negative"),
        (lambda: fit.predict("incidence", UNITS, given="years"), "no column 'years' in the new data"),
        (lambda: fit.predict("incidence", UNITS.assign(age=[1, None, -1]), given="age"), "negative in rows 'q', 'r'"),
        (lambda: fit.predict("incidence", given="age"), "use forecast"),
        (lambda: fit.predict("incidence", crjax.Marginal(), given="age"), "Marginal, give one time"),
        (lambda: fit.predict("hazard", UNITS, given="age"), "Leave out given"),
        (lambda: fit.contrast("incidence", UNITS, UNITS[::-1], given="age"), "differ in column 'age'"),
        (lambda: fit.plot(newdata=UNITS, given="age"), "one time"),
    ]:
        with pytest.raises(crjax.DataError, match=message):
            ask()
