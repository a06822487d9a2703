"""Every time that a user gives is read like the time column."""

import datetime

import numpy as np
import pandas as pd
import pytest

import crjax
from crjax import DataError, Outcome

WEEKS = [datetime.timedelta(weeks=1), pd.Timedelta(days=7), np.timedelta64(168, "h"), pd.to_timedelta(["7D"])]


def incidence(time, cause, at):
    return crjax.nonparametric({"t": time, "c": cause}, Outcome("t", "c")).predict("incidence", times=at)


def test_a_time_ties_with_an_observed_one():
    found = incidence([65.1 - 60.1, 5, 5, 2], [0, 0, 0, 1], [5])
    assert (found.time.item(), found.estimate.item()) == (5, 0.25)
    assert incidence([0.1 + 0.2, 1], [1, 0], [0.3, 0.2999]).estimate.tolist() == [0.5, 0]
    assert incidence([0, 1], [1, 0], [0.3 - 0.1 - 0.2]).estimate.item() == 0.5
    for narrow in (np.float32(0.7), [np.float32(0.7)], np.float32([0.7]), pd.Series([0.7], dtype="float32")):
        assert incidence([0.7, 1], [1, 0], narrow).estimate.item() == 0.5


@pytest.fixture(scope="module")
def weeks():
    """The same trial with its times as durations, measured in weeks, and as numbers of weeks."""
    table = crjax.demo_table(n=200).assign(days=lambda rows: np.ceil(rows["years"] * 10))
    table = table.assign(lasted=pd.to_timedelta(table["days"], unit="D"), weeks=table["days"] * (1 / 7))
    coding = {"censored": "alive", "unknown": "unknown"}
    return table, Outcome("lasted", "status", unit="weeks", **coding), Outcome("weeks", "status", **coding)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("unit", "length"), [("days", 7), ("weeks", 1)])
def test_a_duration_is_measured_in_the_unit_of_follow_up(unit, length):
    table, outcome = {"t": pd.to_timedelta([2, 4, 9, 12], unit="D"), "c": [1, 1, 1, 0]}, Outcome("t", "c", unit=unit)
    fit = crjax.parametric(table, outcome, family="exponential")
    for week in WEEKS:
        found = fit.predict("incidence", times=week)
        assert (found.time.item(), found.estimate.item()) == pytest.approx((length, 1 - np.exp(-7 * 3 / 27)))
    for week in WEEKS[:3]:
        cut = crjax.parametric(table, outcome, family="exponential", until=week)
        assert cut.summary().ratio.item() == pytest.approx(2 / 20 * 7 / length)


@pytest.mark.long
def test_every_argument_that_is_a_time(weeks):
    table, *outcomes = weeks

    def analyse(outcome, time):
        periods = [{("cancer", "other", "cardiovascular"): dict.fromkeys(causes, p)} for p in (0.2, 0.4)]
        masking = crjax.Masking.known(periods, breaks=[time(33)])
        groups = crjax.nonparametric(table, outcome, by="treated", masking=masking, until=time(70))
        fit = crjax.cox_shared_effect(
            table.query("status != 'unknown'"), crjax.Outcome(**vars(outcome) | {"unknown": ()}), "treated"
        )
        path = crjax.CovariatePath({"start": [time(0), time(33)], "treated": [0, 1]})
        return [
            groups.predict("incidence", times=[time(10), time(33)], band=True, band_range=(time(10), time(33))),
            groups.test_groups(until=time(70)),
            fit.predict("hazard", path, [time(33)], bandwidth=time(14)),
        ]

    causes = ["cancer", "other", "cardiovascular"]
    both = analyse(outcomes[0], lambda days: pd.Timedelta(days=days)), analyse(outcomes[1], lambda days: days / 7)
    for durations, numbers in zip(*both, strict=True):
        assert not numbers.isna().any(axis=None)
        pd.testing.assert_frame_equal(durations, numbers, rtol=1e-9)


@pytest.mark.parametrize("date", [datetime.date(2020, 1, 1), pd.Timestamp("2020"), np.datetime64("2020-01-01", "ns")])
def test_a_date_is_refused(date):
    table, outcome = {"t": pd.to_timedelta([2, 4], unit="D"), "c": [1, 0]}, Outcome("t", "c")
    with pytest.raises(DataError, match="until has the date"):
        crjax.nonparametric(table, outcome, until=date)
    with pytest.raises(DataError, match="times has the date"):
        crjax.nonparametric(table, outcome).predict("incidence", times=[date])


def test_a_duration_is_refused_where_the_unit_is_not_known():
    with pytest.raises(DataError, match="whose unit is not known"):
        incidence([1, 2], [1, 0], WEEKS[0])
