"""Stata, SPSS, SAS and Parquet files are read with the precision, display formats and labels that they declare."""

import datetime
import decimal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from crjax import CrjaxWarning
from crjax.files.reading import read_table
from crjax.files.statistical import _shortest_decimals
from crjax.tables import Outcome, prepare

OUTCOME = Outcome("t", "c")
WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}
DAY = datetime.date(2020, 7, 1)
DAYS = (DAY - datetime.date(1960, 1, 1)).days
SPSS_SECONDS = (DAY - datetime.date(1582, 10, 14)).total_seconds()
MOMENT = pd.Timestamp("2020-07-01 01:00:00.5")


@pytest.fixture
def through(tmp_path):
    """A function that writes some columns to a file of one kind, and reads it back."""

    def through(suffix, columns, **options):
        WRITERS[suffix](pd.DataFrame(columns), str(tmp_path / f"trial.{suffix}"), **options)
        return read_table(tmp_path / f"trial.{suffix}")

    return through


def test_statas_float_is_read_as_it_was_typed(tmp_path):
    tenths = np.tile([1, 2, 3, 4, 7], 4)
    table = pd.DataFrame({"t": np.float32(tenths / 10), "c": 1, "dose": np.float32([0.1, 0.2] * 10)})
    table.assign(id=np.float32(123456792), gap=np.float32("nan")).to_stata(tmp_path / "trial.dta")
    table = read_table(tmp_path / "trial.dta")
    assert table["t"].tolist() == (tenths / 10).tolist()
    assert (table["id"][0], table["gap"].isna().all()) == (123456792, True)
    prepared = prepare(table, Outcome("t", "c", censored=()), "C(dose)", until=0.3)
    assert prepared.candidates.sum() == (tenths <= 3).sum()
    assert prepared.profiles({"dose": 0.2})[0].covariates.tolist() == [1]


def test_an_old_stata_file_in_another_code_page(tmp_path):
    path = tmp_path / "trial.dta"
    for version in (114, 117):
        pd.DataFrame({"c": ["élő".encode("cp1250").decode("latin-1")]}).to_stata(path, version=version)
        with pytest.warns(CrjaxWarning, match="read as cp1250"):
            assert read_table(path)["c"][0] == "élő"
    for word, version in (("décès", 114), ("Võru", 118)):
        pd.DataFrame({"c": [word]}).to_stata(path, version=version)
        assert read_table(path)["c"][0] == word


TYPED = [0.1, 0.3, -2.7, 61.4, 0.07, 17.0, 0.0, 0.5]


@pytest.mark.parametrize("width", [4, 5, 7])
def test_short_numbers_in_a_sas_transport_file(tmp_path, width):
    path = tmp_path / "trial.xpt"
    pyreadstat.write_xport(pd.DataFrame({"t": TYPED}), str(path), file_format_version=5)
    content = bytearray(path.read_bytes())
    # pyreadstat writes whole doubles, so the width that the file states is changed, and each number is cut to it.
    content[content.index(b"NAMESTR") - 20 + 85] = width
    start = content.index(b"OBS     HEADER") - 20 + 80
    cut = b"".join(content[start + 8 * row :][:width] for row in range(len(TYPED)))
    path.write_bytes(content[:start] + cut.ljust(80))
    assert pyreadstat.read_xport(str(path))[0]["t"][0] < 0.1
    assert read_table(path)["t"].tolist() == TYPED


@pytest.mark.parametrize("width", [3, 4, 6])
def test_short_numbers_as_sas_stores_them(width):
    """No library writes .sas7bdat files, which keep the leading bytes of a double."""
    dropped = np.uint64(64 - 8 * width)
    stored = (np.array(TYPED).view(np.uint64) >> dropped << dropped).view(np.float64)
    assert _shortest_decimals(pd.Series(stored), width).tolist() == TYPED


# Each case is a kind of file, a display format, a stored number, and what it is to be read as.
SHOWN = [
    *(("dta", shown, DAYS, DAY) for shown in ("%td", "%tdDD/NN/CCYY", "%tdnn/dd/CCYY", "%dD_m_Y", "%-td")),
    *(("dta", shown, DAYS * 864e5 + 3600500, MOMENT) for shown in ("%tc", "%tcDDmonCCYY_HH:MM", "%tcHH:MM:SS")),
    ("dta", "%tC", DAYS * 864e5 + 3600500 + 27000, MOMENT),
    ("dta", "%tcHH:MM:SS", 30 * 36e5, pd.Timedelta(hours=30)),
    ("dta", "%ty", 2020, 2020),
    ("dta", "%td", 1e15, 1e15),
    ("dta", "%9.0g", DAYS, DAYS),
    *(("xpt", shown, DAYS, DAY) for shown in ("DATE9.", "WORDDATE18.", "MONYY7.", "YYQ6.", "E8601DA10.", "NLDATE20.")),
    *(("xpt", shown, DAYS * 86400 + 3600.5, MOMENT) for shown in ("DATETIME22.1", "DTDATE9.", "E8601DT19.")),
    *(("xpt", shown, 100 * 3600, pd.Timedelta(hours=100)) for shown in ("TIME8.", "HHMM5.", "MMSS8.", "HOUR4.")),
    ("xpt", "TOD8.", 3600, datetime.time(1)),
    ("xpt", "BEST12.", DAYS, DAYS),
    *(("sav", shown, SPSS_SECONDS, DAY) for shown in ("DATE11", "EDATE10", "MOYR8", "QYR8", "WKYR10")),
    *(("sav", shown, SPSS_SECONDS + 3600.5, MOMENT) for shown in ("DATETIME23.2", "YMDHMS19")),
    ("sav", "MONTH3", 7, 7),
]


@pytest.mark.parametrize(("suffix", "shown", "stored", "expected"), SHOWN)
def test_a_display_format_says_what_a_number_is(through, suffix, shown, stored, expected):
    column = through(suffix, {"x": [stored, np.nan], "y": 1}, variable_format={"x": shown})["x"]
    assert column[0] == expected
    assert column.isna().tolist() == [False, True]


@pytest.mark.parametrize("shown", ["%tw", "%tm", "%tq", "%thCCYY"])
def test_statas_periods_start_where_pandas_says(through, tmp_path, shown):
    table = through("dta", {"x": [-53.0, -1, 0, 51, 52, 121, np.nan]}, variable_format={"x": shown})
    expected = pd.read_stata(tmp_path / "trial.dta")["x"]
    assert pd.to_datetime(table["x"]).tolist() == expected.tolist()


def test_dates_in_any_format_give_follow_up(through):
    columns = {"start": [DAYS, DAYS + 1.0], "t": [DAYS + 10.0, DAYS + 31], "c": [1, 0]}
    table = through("dta", columns, variable_format={"start": "%tdDD/NN/CCYY", "t": "%dD_m_Y"})
    assert prepare(table, Outcome("t", "c", origin="start"), None).time.tolist() == [10, 30]


@pytest.mark.parametrize("shown", ["TIME8", "DTIME11", "MTIME8"])
def test_spss_times_are_durations(through, shown):
    hours = [5, 30, 60, 100]
    table = through("sav", {"t": 3600.0 * np.array(hours), "c": [1, 0, 1, 1]}, variable_format={"t": shown})
    assert prepare(table, Outcome("t", "c", unit="hours"), None).time.tolist() == hours


@pytest.mark.parametrize(("gap", "options"), [(None, {}), ("x", {"missing_ranges": {"c": ["x"]}})])
def test_labelled_text_keeps_its_labels_beside_a_missing_value(through, gap, options):
    labels = {"c": {"r": "relapse", "d": "death"}}
    column = through("sav", {"t": [1, 2, 3], "c": ["r", gap, "d"]}, variable_value_labels=labels, **options)["c"]
    assert (column.cat.categories.tolist(), column.cat.codes.tolist()) == (["death", "relapse"], [1, -1, 0])


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_codes_that_share_a_label_stay_apart(through, suffix):
    labels = {"c": {0: "alive", 1: "other", 2: "other", 3: "alive"}}
    with pytest.warns(CrjaxWarning, match=r"share a value label.*'other \(1\)', 'other \(2\)'"):
        table = through(suffix, {"t": [1, 2, 3], "c": [0, 1, 2]}, variable_value_labels=labels)
    prepared = prepare(table, OUTCOME, None)
    assert prepared.candidates.tolist() == [[0, 0], [1, 0], [0, 1]]
    assert prepared.cause_index(2) == 1


def test_labels_that_differ_in_case_or_look_blank_are_categories(through):
    labels = {1: "AA", 2: "Aa", 3: "aa", 4: "NA"}
    column = through("dta", {"gene": [4, 3, 2, 1]}, variable_value_labels={"gene": labels})["gene"]
    assert (column.cat.categories.tolist(), column.cat.codes.tolist()) == (list(labels.values()), [3, 2, 1, 0])


@pytest.mark.parametrize("used", ["$SEX", "$SEX6", "$SEX6.", "$sex6."])
def test_a_sas_format_is_found_whatever_its_width_and_in_either_catalogue(tmp_path, monkeypatch, used):
    """No library writes SAS's own files, so ReadStat's answers are those for a transport file, with formats added."""
    pyreadstat.write_xport(pd.DataFrame({"sex": ["m", "f"], "c": [0, 1]}), str(tmp_path / "trial.xpt"))
    catalogues = {"FORMATS": {"$SEX": {"f": "female", "m": "male"}}, "trial": {"STATUS": {0: "alive", 1: "dead"}}}
    (tmp_path / "trial.sas7bdat").write_bytes(bytes(12) + b"\xc2\xea\x81\x60")
    for name in catalogues:
        (tmp_path / f"{name}.sas7bcat").touch()

    def read_data(_, **options):
        frame, about = pyreadstat.read_xport(str(tmp_path / "trial.xpt"), **options)
        about.variable_to_label = {"sex": used, "c": "STATUS8.2"}
        return frame, about

    def read_catalogue(path):
        return None, SimpleNamespace(value_labels=catalogues[Path(path).stem])

    monkeypatch.setattr(pyreadstat, "read_sas7bdat", read_data)
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", read_catalogue)
    assert read_table(tmp_path / "trial.sas7bdat").to_numpy().tolist() == [["male", "alive"], ["female", "dead"]]


def test_value_labels_survive_concat_and_parquet(through, tmp_path):
    labels = {"c": {0: "alive", 1: "relapse", 2: "death"}, "age": {99: "refused"}}
    halves = [
        through("dta", {"t": [1, 2, t], "c": [0, 1, 2], "age": [50, 99, 61]}, variable_value_labels=labels)
        for t in (3, 4)
    ]
    pd.concat(halves).to_parquet(tmp_path / "both.parquet")
    with pytest.warns(CrjaxWarning, match="99 = refused"):
        assert prepare(read_table(tmp_path / "both.parquet"), OUTCOME, "age").causes == ("death", "relapse")


COLUMNS = {"t": [1, 2, 3, 4], "c": [1, 0, 1, 1], "arm": ["z", "a", "a", "z"]}


@pytest.mark.parametrize(("kind", "term"), [(pl.Categorical, "arm[T.z]"), (pl.Enum(["z", "a"]), "arm[T.a]")])
@pytest.mark.parametrize("first", [0, 1])
def test_polars_categories_in_parquet(tmp_path, kind, term, first):
    table = pl.DataFrame({name: cells[first:] for name, cells in COLUMNS.items()}, schema_overrides={"arm": kind})
    table.write_parquet(tmp_path / "trial.parquet")
    for source in (table, read_table(tmp_path / "trial.parquet")):
        assert prepare(source, OUTCOME, "arm").terms == (term,)


def test_pandas_categories_in_parquet(tmp_path):
    table = pd.DataFrame(COLUMNS).assign(site=pd.Categorical([3, 3, 10, 10]))
    table.astype({"arm": pd.CategoricalDtype(["z", "a"])}).to_parquet(tmp_path / "trial.parquet")
    assert prepare(read_table(tmp_path / "trial.parquet"), OUTCOME, "arm + site").terms == ("arm[T.a]", "site[T.10]")


@pytest.mark.parametrize(
    "times",
    [
        pa.array([0.1, 0.3, 1.1, 2], pa.float32()),
        pa.array(map(decimal.Decimal, ["0.10", "0.30", "1.10", "2.00"])),
        pa.array([8640, 25920, 95040, 172800], pa.duration("s")),
    ],
)
def test_parquets_types_of_time(tmp_path, times):
    pq.write_table(pa.table(COLUMNS | {"t": times}), tmp_path / "trial.parquet")
    assert prepare(read_table(tmp_path / "trial.parquet"), OUTCOME, None).time.tolist() == [0.1, 0.3, 1.1, 2]


def test_long_identifiers_beside_a_blank_stay_apart_in_parquet(tmp_path):
    pq.write_table(pa.table({"id": [2**60, 2**60 + 1, None]}), tmp_path / "trial.parquet")
    assert read_table(tmp_path / "trial.parquet")["id"].tolist() == [2**60, 2**60 + 1, pd.NA]
