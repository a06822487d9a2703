"""Rows with a blank time, and columns whose names say which way they are coded."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import CrjaxWarning, DataError
from crjax.cli import main
from crjax.tables import Outcome, prepare

DATED = {"from": ["2020-01-01", "2020-01-11", "2020-01-21"], "to": ["2020-01-05", None, None], "c": [1, None, 0]}


def test_survivors_with_blank_times_are_kept():
    life = 100 * np.sqrt(-np.log1p(-(np.arange(200) + 0.5) / 200))
    table = pd.DataFrame({"t": np.where(life <= 36, life, np.nan), "c": np.where(life <= 36, "pump", None)})
    with pytest.raises(DataError, match=r"Outcome\(censor_at=\.\.\.\).*Keep those rows"):
        prepare(table, Outcome("t", "c"), None)
    fit = crjax.parametric(table, Outcome("t", "c", censor_at=36), variance="robust")
    assert fit.quantile("survival", [0.9]).estimate.item() == pytest.approx(32.7, abs=0.05)
    assert table.t.isna().sum() == fit.diagnostics["censored"] == 176


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"c": [1, None, 2]}, {}),
        ({"c": [1, 0, 2]}, {}),
        ({"c": ["a", "running", "b"]}, {"censored": "running"}),
        ({"c": ["a", None, None], "d": [1, None, 1]}, {"event": "d", "causes": ["a", "b"]}),
        ({"c": ["a", None, None]}, {"blank": "unknown", "causes": ["a", "b"]}),
        ({"c": [1, 0, 2], "t": pd.to_timedelta([1, None, 3], "D")}, {"censor_at": datetime.timedelta(hours=120)}),
    ],
)
def test_a_blank_time_is_censored_however_its_cause_is_written(columns, options):
    prepared = prepare({"t": [1, None, 3]} | columns, Outcome("t", "c", **{"censor_at": 5} | options), None)
    assert (prepared.time.tolist(), (prepared.set_sizes > 0).tolist()) == ([1, 5, 3], [True, False, True])


@pytest.mark.parametrize(
    "end",
    ["2020-01-31", "31/01/2020", "31JAN2020", 20200131, datetime.date(2020, 1, 31), np.datetime64("2020-01-31")],
)
def test_a_date_gives_each_row_its_own_time(end):
    for table in (DATED, pd.DataFrame(DATED).astype({"from": "datetime64[s]", "to": "datetime64[s]"})):
        prepared = prepare(table, Outcome("to", "c", origin="from", unit="weeks", censor_at=end), None)
        assert_allclose(prepared.time * 7, [4, 20, 10])


def test_censor_at_works_with_origin_entry_and_until():
    assert prepare(DATED, Outcome("to", "c", origin="from", censor_at=30), None).time.tolist() == [4, 30, 30]
    table = {"t": [1, None, 9, None], "e": [0, 2, 0, 0], "c": [1, None, 1, 0], "n": [1, 1, 1, 0]}
    prepared = prepare(table, Outcome("t", "c", entry="e", censor_at=5), None, until=4, counts="n")
    assert (prepared.time.tolist(), prepared.set_sizes.tolist(), prepared.blank_times) == ([1, 4, 4], [1, 0, 0], 1)
    with pytest.warns(CrjaxWarning, match="later than censor_at=5 in row 2"):
        assert prepare(table, Outcome("t", "c", censor_at=5), None).time.tolist() == [1, 5, 9, 5]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"c": [1, 2]}, {"censor_at": 5}, "'to' is blank, but column 'c' records a failure, in row 1"),
        ({"c": [1, None], "d": [1, 1]}, {"censor_at": 5, "event": "d"}, "column 'd' records a failure"),
        ({"c": [None, 0]}, {"censor_at": 5}, "'c' is blank in row 0"),
        ({"e": [0, None]}, {"censor_at": 5, "entry": "e"}, "'e' is blank in row 1"),
        ({}, {"censor_at": "2020-01-31"}, "origin="),
        ({}, {"censor_at": datetime.timedelta(days=5)}, "plain numbers"),
        ({}, {"censor_at": 0}, "positive"),
        ({}, {"censor_at": np.inf}, "finite"),
        ({}, {"censor_at": np.nan}, "one time or date"),
        ({}, {"censor_at": [5]}, "one time or date"),
        ({}, {"censor_at": True}, "one time or date"),
        (DATED, {"censor_at": "2020-01-15", "origin": "from"}, "before 'from' in row 2"),
        (DATED, {"censor_at": "01/02/2020", "origin": "from"}, "day-first or month-first"),
        (DATED, {"censor_at": "today", "origin": "from"}, "neither a date nor"),
        (DATED, {"censor_at": "2020-01-31T00:00Z", "origin": "from"}, "time zone"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(DataError, match=message):
        prepare({"to": [1, None], "c": [1, 0]} | table, Outcome("to", "c", **options), None)


def test_the_command_line_censors_at_a_date(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(DATED).to_csv("d.csv", index=False)
    line = "fit d.csv --time to --cause c --origin from --model nonparametric --times 20 --curves out.csv"
    assert main([*line.split(), "--censor-at", "2020-01-31"]) == 0
    assert pd.read_csv("out.csv").estimate.item() == pytest.approx(1 / 3)


@pytest.mark.parametrize("name", ["CNSR", "PFSCNSR", "censored", "is_censored", "os.cens"])
def test_a_column_that_marks_the_censored_is_not_silently_reversed(name):
    table = {"AVAL": [1, 2, 3, 4], name: [0, 1, 0, 2]}
    with pytest.warns(CrjaxWarning, match=r"If 0 is a failure, say censored=\[1, 2\]"):
        prepare(table, Outcome("AVAL", name), None)
    assert prepare(table, Outcome("AVAL", name, censored=[1, 2]), None).set_sizes.tolist() == [1, 0, 1, 0]
    assert prepare(table, Outcome("AVAL", name, censored=0), None).set_sizes.tolist() == [0, 1, 0, 1]
    with pytest.warns(CrjaxWarning, match="event= takes 1 for a failure"):
        prepare({"t": [1, 2], "c": ["a", None], name: [1, 0]}, Outcome("t", "c", event=name), None)


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "census", "license"])
def test_other_names_raise_no_doubt(name):
    assert prepare({"t": [1, 2], name: [0, 1]}, Outcome("t", name), None).notes == ()
