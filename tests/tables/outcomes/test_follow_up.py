"""Durations, dates and ties."""

import datetime

import numpy as np
import pandas as pd
import pytest

from crjax import DataError
from crjax.tables import Outcome, prepare


def follow(time, *, entry=None, origin=None, until=None, **options):
    """The prepared table of failures at these times, with any columns of entries and origins."""
    given = {name: cells for name, cells in {"entry": entry, "origin": origin}.items() if cells is not None}
    outcome = Outcome("t", "c", **{name: name for name in given}, **options)
    return prepare({"t": time, "c": 1, **given}, outcome, None, until=until)


def test_rounding_noise_makes_ties():
    time = follow([0.1 + 0.2, 0.3, 70.3 - 70, 0.3000001, 0.3 - 0.1 - 0.2, 0, 2, 0.1 + 0.2]).time
    assert time[0] == time[1] == time[2] == time[7] == pytest.approx(0.3, rel=1e-13)
    assert time[3:7].tolist() == [0.3000001, 0, 0, 2]


def test_noise_is_judged_on_the_scale_of_the_times():
    for time in ([1e-15, 2e-15, 3e-15], [1.7e9, 1.7e9 + 1, 1.7e9 + 2]):
        assert follow(time).time.tolist() == time


def test_entries_and_until_share_the_ties():
    prepared = follow([0.1 + 0.2, 1, 2], entry=[0, 0.3, 0.1], until=0.3)
    assert prepared.index.tolist() == [0, 2]
    assert prepared.time.tolist() == [0.3, 0.3]
    assert prepared.candidates[:, 0].tolist() == [True, False]
    assert follow(np.float32([0.3, 1]), until=0.3).candidates[:, 0].tolist() == [True, False]


def test_a_failure_at_time_zero_is_valid():
    assert follow([0, 1]).candidates.all()


ENDS = pd.to_datetime(["2020-03-01", "2021-01-20"])


@pytest.mark.parametrize(
    "ends",
    [
        ENDS,
        ENDS.as_unit("s"),
        ENDS.date,
        pd.Categorical(ENDS),
        pd.array(ENDS.date, dtype="date32[pyarrow]"),
        pd.array(ENDS, dtype="timestamp[us][pyarrow]"),
        [20200301, 20210120],
        *(
            ENDS.strftime(form)
            for form in (
                *("%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%dT%H:%M:%S", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M"),
                *("%d%b%Y", "%d%b%Y:%H:%M:%S", "%d %B %Y", "%b %d, %Y", "%m/%d/%Y %I:%M %p"),
            )
        ),
    ],
)
def test_dates_in_every_form(ends):
    assert follow(ends, origin=["2020-02-01", "2020-01-20"]).time.tolist() == [29, 366]


@pytest.mark.parametrize(
    ("unit", "days"), [("hours", 1 / 24), ("days", 1), ("weeks", 7), ("months", 30.4375), ("years", 365.25)]
)
def test_units(unit, days):
    dated = follow(["2020-01-11"], entry=["2020-01-03 12:00"], origin=["2020-01-01"], unit=unit)
    assert (dated.entry[0], dated.time[0]) == pytest.approx((2.5 / days, 10 / days))
    ten = [datetime.timedelta(days=10)]
    for durations in (ten, pd.Series(ten, dtype=object), pd.array(ten, dtype="duration[s][pyarrow]")):
        assert follow(durations, unit=unit).time == dated.time


def test_ambiguous_dates_are_refused_until_told():
    dates = {"time": ["03/02/2020"], "origin": ["01/01/2020"]}
    with pytest.raises(DataError, match="'03/02/2020', could be day-first or month-first"):
        follow(**dates)
    assert follow(**dates, dayfirst=True).time == [33]
    assert follow(**dates, dayfirst=False).time == [61]
    assert follow(["03/02/2020"], origin=["31/01/2020"]).time == [3]


def test_time_zones():
    assert follow(["2020-01-02T00:00+06:00"], origin=pd.to_datetime(["2020-01-01"], utc=True)).time == [0.75]


def test_a_working_model_sees_dates_as_follow_up_time():
    table = {"from": ["2020-01-01"] * 3, "to": ["2020-01-03", "2020-01-05", "2020-01-09"], "c": [1, 0, 2]}
    prepared = prepare(table, Outcome("to", "c", origin="from"), None, missing_model="to")
    assert prepared.missing_design.tolist() == [[1, 2], [0, 0], [1, 8]]


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        ([1, -2], {}, "'t' is negative in row 1"),
        ([1, None], {}, "'t' is blank in row 1"),
        ([1, np.inf], {}, "'t' is infinite in row 1"),
        ([1, ">60"], {}, "'t' should hold numbers, but has '>60' in row 1"),
        ([1, 2], {"entry": [0, 2]}, "not before the exit 't' in row 1"),
        ([0.1 + 0.2], {"entry": [0.3]}, "not before the exit"),
        ([1, 2], {"entry": [-1, 0]}, "'entry' is negative in row 0"),
        ([3], {"entry": [2], "until": 2}, "none enters before until=2"),
        ([1], {"until": 0}, "positive number"),
        ([1], {"until": np.nan}, "positive number"),
        ([1], {"unit": "years"}, "Leave out unit="),
        ([1], {"unit": "eons"}, "unit='eons'"),
        ([1], {"dayfirst": True}, "origin="),
        (ENDS, {}, "origin="),
        ([43831], {"origin": ["2020-01-01"]}, "'t' should hold dates"),
        (["1/13/20"], {"origin": ["2020-01-01"]}, "four digits"),
        (["2020-02-30"], {"origin": ["2020-01-01"]}, "'2020-02-30' in row 0"),
        (["9999-12-31"], {"origin": ["2020-01-01"]}, "Column 't'"),
        (["13/01/2020"], {"origin": ["01/01/2020"], "dayfirst": False}, "dayfirst="),
        (["13/01/2020"], {"origin": ["01/13/2020"]}, "mix two orders"),
        (["2019-12-31"], {"origin": ["2020-01-01"]}, "'t' is before 'origin' in row 0"),
        (["2020-01-02"], {"origin": [None]}, "'origin' is blank"),
        (["2020-01-02T00:00Z"], {"origin": ["2020-01-01"]}, "time zone"),
    ],
)
def test_refusals(time, options, message):
    with pytest.raises(DataError, match=message):
        follow(time, **options)
