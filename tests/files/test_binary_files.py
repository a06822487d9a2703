"""Excel, Parquet, Stata, SAS and SPSS files give the same arrays as the table that they were written from."""

import datetime
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from crjax import CrjaxWarning, DataError
from crjax.files.reading import read_table
from crjax.tables import Outcome, prepare

TABLE = pd.DataFrame(
    {
        "time": [0.1, 2.5, 3.0, 4.75, 5.0, 6.125],
        "cause": ["alive", "relapse", "death", "lost", "relapse", "death"],
        "age": [61, 47, 72, 55, 58, 66],
        "arm": ["b", "a", "a", "b", "b", "a"],
        "start": [datetime.date(2020, 1, day) for day in range(1, 7)],
        "stop": [datetime.date(2020, 2, 2 * day) for day in range(1, 7)],
    }
)
WRITERS = {
    "csv": lambda table, path: table.to_csv(path),
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda table, path: table.set_index("time").to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_formats_agree(tmp_path, suffix):
    path = tmp_path / f"trial.{suffix}"
    WRITERS[suffix](TABLE, str(path))
    table = read_table(path)
    for time in ({"time": "time"}, {"time": "stop", "origin": "start"}):
        outcome = Outcome(cause="cause", censored="alive", unknown="lost", **time)
        got, expected = (prepare(source, outcome, "age + arm") for source in (table, TABLE))
        assert (got.terms, got.causes) == (expected.terms, expected.causes)
        for name in ("time", "candidates", "covariates"):
            np.testing.assert_array_equal(getattr(got, name), getattr(expected, name))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav", "xpt"])
def test_content_decides_the_form_and_damage_is_reported(tmp_path, suffix):
    path = tmp_path / f"trial.{suffix}"
    WRITERS[suffix](TABLE, str(path))
    path = path.rename(tmp_path / "misnamed.csv")
    assert read_table(path)["age"].tolist() == TABLE["age"].tolist()
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(DataError, match="not a readable"):
        read_table(path)


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [("xlsx", "python_calamine", "excel"), ("parquet", "pyarrow.parquet", "parquet"), ("sav", "pyreadstat", "stats")],
)
def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch, suffix, module, extra):
    path = tmp_path / f"trial.{suffix}"
    WRITERS[suffix](TABLE, str(path))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf"crjax\[{extra}\]: pip install (python-calamine|pyarrow|pyreadstat)$"):
        read_table(path)


def test_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for title, rows in {
        "First": [["My trial"], [], [" t ", "x"], [1, "NA"], [], [2, "2.5"], [3, 4]],
        "Second": [["t", "ok"], [7, True]],
    }.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    with pytest.warns(CrjaxWarning, match="'First', 'Second'.*sheet="):
        pd.testing.assert_frame_equal(read_table(path), pd.DataFrame({"t": [1, 2, 3], "x": [np.nan, 2.5, 4]}))
    for sheet in ("second", 2, "2"):
        assert read_table(path, sheet=sheet).to_dict("list") == {"t": [7], "ok": [True]}
    with pytest.raises(DataError, match=r"no sheet 'Secnd'. Did you mean 'Second'"):
        read_table(path, sheet="Secnd")


def test_a_stray_cell_in_a_far_corner_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["DZ1000000"] = "time", 1
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(DataError, match="1,000,000 rows and 130 columns"):
        read_table(tmp_path / "book.xlsx")


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    table = pd.DataFrame(
        {
            "t": [1, 2, 3, 4, 5],
            "c": [0, 1, 2, 9, 1],
            "d": [0, 1, 1, 1, 1],
            "arm": [1, 2, 2, 1, 1],
            "age": [5, 6, 9, 99, 7],
        }
    )
    labels = {
        "c": {0: "alive", 1: "relapse", 2: "death", 9: "not stated"},
        "d": {0: "living", 1: "dead"},
        "arm": {1: "placebo", 2: "drug"},
        "age": {99: "refused"},
    }
    path = tmp_path / f"labelled.{request.param}"
    WRITERS[request.param](table, str(path), variable_value_labels=labels)
    return read_table(path)


@pytest.mark.parametrize(
    "coding",
    [
        {"censored": "alive", "unknown": "not stated"},
        {"censored": 0, "unknown": "9"},
        {"unknown": 9},
        {"event": "d", "unknown": 9},
        {"unknown": 9, "causes": [2, "relapse"]},
        {"recode": {9: {"death", "relapse"}}},
        {"recode": {9: {1, 2}}},
    ],
)
def test_value_labels_and_codes_both_work(labelled, coding):
    prepared = prepare(labelled, Outcome("t", "c", **coding), "arm")
    assert prepared.causes == ("death", "relapse")
    assert prepared.candidates.tolist() == [[0, 0], [0, 1], [1, 0], [1, 1], [0, 1]]
    assert prepared.cause_index(1) == prepared.cause_index("relapse") == 1
    assert prepared.terms == ("arm[T.drug]",)
    assert [profile.covariates[0] for profile in prepared.profiles({"arm": [2, "drug", 1]})] == [1, 1, 0]


def test_a_zero_labelled_as_a_cause_is_not_taken_for_censored(tmp_path):
    table = pd.DataFrame({"t": [1, 2, 3], "c": pd.Categorical(["cancer", "heart", "well"])})
    table.to_stata(tmp_path / "trial.dta")
    with pytest.raises(DataError, match="Say which label"):
        prepare(read_table(tmp_path / "trial.dta"), Outcome("t", "c"), None)


def test_value_labels_do_not_outlive_their_column(labelled):
    labelled["c"] = [0, 2, 1, 9, 2]
    assert prepare(labelled, Outcome("t", "c", unknown=9), None).causes == ("1", "2")


def test_a_labelled_code_among_measurements_is_pointed_out(labelled):
    with pytest.warns(CrjaxWarning, match="'age'.*99 = refused"):
        prepare(labelled, Outcome("t", "c", unknown=9), "age")
