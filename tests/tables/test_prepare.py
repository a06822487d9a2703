"""Which rows are kept, how they are grouped, and the kinds of table that are accepted."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from crjax import CrjaxWarning, DataError
from crjax.tables import Outcome, prepare

KINDS = {
    "dict": lambda table: table.to_dict("list"),
    "records": lambda table: table.to_records(index=False),
    "nullable": lambda table: table.convert_dtypes(),
    "arrow-backed": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda table: table.astype(object),
    "text": lambda table: table.astype("string"),
    "categorical": lambda table: table.astype({"c": "category", "arm": "category", "t": "category"}),
    "float32": lambda table: table.astype({"t": "float32", "age": "float32", "c": "float32"}),
    "duplicated index": lambda table: table.set_axis([7] * 8),
    "multi-index": lambda table: table.set_index(["site", "dose"], drop=False),
    "polars": lambda table: pl.from_pandas(table).with_columns(pl.col("arm").cast(pl.Categorical)),
    "pyarrow": lambda table: pa.table({**table, "arm": pa.array(table["arm"].tolist()).dictionary_encode()}),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("formula", ["age + arm + old", "center(age) + arm + old"])
def test_kinds_of_table_agree(table, outcome, kind, formula):
    table["old"] = table["dose"] > 3
    table.loc[1, "age"] = np.nan
    with pytest.warns(CrjaxWarning, match="Dropped 1 of 8"):
        got, expected = (prepare(source, outcome, formula, by="site") for source in (KINDS[kind](table), table))
    assert (got.terms, got.causes, got.group_labels) == (expected.terms, expected.causes, expected.group_labels)
    for name in ("time", "candidates", "covariates", "groups"):
        np.testing.assert_array_equal(getattr(got, name), getattr(expected, name), strict=True)


def test_the_table_is_neither_changed_nor_shared(table, outcome):
    table.loc[:1, "t"] = [0.3, 0.1 + 0.2]
    before = table.copy(deep=True)
    prepared = prepare(table, outcome, "age", weights="dose", counts="site", until=6)
    for array in (prepared.time, prepared.covariates, prepared.weights, prepared.counts):
        array[...] = 0
    pd.testing.assert_frame_equal(table, before, check_exact=True)


def test_blank_covariates_are_dropped_and_counted(table, outcome):
    table.index = list("abcdefgh")
    table.loc[["a", "b"], "age"] = np.nan
    table.loc[["b", "h"], "arm"] = [None, " "]
    with pytest.warns(CrjaxWarning, match=r"Dropped 3 of 8 rows.*'age' in 2, 'arm' in 2"):
        prepared = prepare(table, outcome, "age", by="arm", cluster="t")
    assert (prepared.dropped, prepared.n_dropped, len(prepared.notes)) == ({"age": 2, "arm": 2}, 3, 1)
    assert prepared.index.tolist() == list("cdefg")
    assert prepared.cluster.tolist() == [4, 1, 3, 0, 2]
    assert prepared.labels["rows"].sum() == 5
    assert prepared.describe_rows(prepared.time > 6) == "rows 'c', 'e'"


def test_repeated_index_labels_give_way_to_positions(table, outcome):
    prepared = prepare(table.set_axis([7] * 8), outcome, None)
    assert prepared.describe_rows(prepared.time > 1) == "rows 0, 1, 2, 3, 4 and 2 more (counting from 0)"


@pytest.mark.parametrize("option", ["weights", "counts"])
def test_rows_of_weight_zero_are_absent(table, outcome, option):
    junk = pd.DataFrame({"t": [-1], "c": [7], "age": [np.nan], "arm": ["z"], "dose": [0]}, index=[8])
    prepared = prepare(pd.concat([table, junk]), outcome, "age + arm", **{option: "dose"})
    assert (prepared.causes, prepared.n_dropped) == (("1", "2"), 0)
    np.testing.assert_array_equal(prepared.covariates, prepare(table, outcome, "age + arm").covariates)
    np.testing.assert_array_equal(getattr(prepared, option), table["dose"])


def test_groups_and_strata(table, outcome):
    prepared = prepare(table, outcome, None, by=["arm", "site"], strata="site")
    assert (prepared.strata_labels, prepared.strata.tolist()) == ((2, 10), [0, 0, 1, 1, 0, 1, 0, 1])
    assert prepared.group_labels == ("a, 2", "a, 10", "b, 2", "b, 10", "c, 10")
    assert prepared.groups.tolist() == [2, 0, 4, 3, 0, 4, 0, 1]
    assert prepared.groups.dtype == prepared.strata.dtype == np.int32
    assert prepared.group_index(("B", 10.0)) == prepared.group_index("b, 10") == 3
    with pytest.raises(DataError, match="no group 'c, 2'"):
        prepared.group_index(("c", 2))
    with pytest.raises(DataError, match="combination that the fit never saw"):
        prepare(table, outcome, None, strata=["arm", "site"]).profiles({"arm": "c", "site": 2})


def test_working_models_use_failures_only(table, outcome):
    table["marker"] = [1.5, None, 2.5, 3.5, 4.5, 5.5, "not done", 6.5]
    prepared = prepare(table, outcome, "age", missing_model="1", cause_model="t + marker + I(2 * t)", until=7)
    failed = np.array([1, 0, 0, 1, 1, 1, 0, 1])
    assert prepared.missing_design.tolist() == failed[:, None].tolist()
    expected = np.column_stack([np.ones(8), table["t"], [1.5, 0, 0, 3.5, 4.5, 5.5, 0, 6.5], 2 * table["t"]])
    np.testing.assert_array_equal(prepared.cause_design, expected * failed[:, None])
    table.loc[4, "marker"] = None
    with pytest.raises(DataError, match=r"'marker'.*blank for the failure in row 4.*bias"):
        prepare(table, outcome, "age", cause_model="marker")


def test_a_prepared_table_can_be_pickled(table, outcome):
    prepared = prepare(table, outcome, "center(age) + C(arm)")
    (profile,) = pickle.loads(pickle.dumps(prepared)).profiles(table.head(1))
    np.testing.assert_array_equal(profile.covariates, prepared.covariates[0])


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ([1, -1] * 4, {"weights": "x"}, "'x' is negative in rows 1, 3, 5, 7"),
        ([1, None] * 4, {"weights": "x"}, "'x' is blank"),
        ([0] * 8, {"weights": "x"}, "0 in all"),
        ([1, 1.5] * 4, {"counts": "x"}, "not a whole number.*weights="),
        ([1, None] * 4, {"cluster": "x"}, "'x' is blank"),
        ([1, 1, 2, 3, 4, 5, 6, 7], {"subject": "x"}, "Subject 1.*rows 0, 1.*entry=.*cluster="),
        (0, {"weights": np.ones(8)}, "name of a column"),
        (0, {"strata": "absent"}, "no column 'absent'"),
        (0, {"by": "c"}, "part of the outcome"),
        (0, {"missing_model": "c"}, "part of the outcome"),
        (0, {"until": 0.5}, "no failures"),
    ],
)
def test_refusals(table, outcome, cells, options, message):
    with pytest.raises(DataError, match=message):
        prepare(table.assign(x=cells), outcome, "age", **options)


@pytest.mark.parametrize(
    ("given", "message"), [("trial.csv", "read_table"), (np.ones((2, 2)), "not ndarray"), (pd.DataFrame(), "no rows")]
)
def test_what_is_not_a_table(outcome, given, message):
    with pytest.raises(DataError, match=message):
        prepare(given, outcome, None)


def episodes(**changes):
    """The prepared table of two subjects, one of whom has two (start, stop] rows, with any columns changed."""
    table = {"id": ["p", "q", "p"], "e": [0.3, 0, 0], "t": [2, 1, 0.1 + 0.2], "c": [1, 2, 0], "n": 2, "k": [1, 2, 1]}
    return prepare(table | changes, Outcome("t", "c", entry="e"), None, subject="id", counts="n", cluster="k")


def test_a_subject_in_several_rows():
    prepared = episodes()
    assert prepared.subject.tolist() == [0, 1, 0]
    assert prepared.entry[0] == prepared.time[2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"e": [0.2, 0, 0]}, "overlap in rows 0, 2"),
        ({"c": [0, 2, 1]}, "followed after a failure in rows 0, 2"),
        ({"n": [1, 1, 2]}, "more than one value of 'n'"),
        ({"k": [1, 1, 2]}, "more than one value of 'k'"),
    ],
)
def test_inconsistent_subjects(changes, message):
    with pytest.raises(DataError, match=message):
        episodes(**changes)


def test_long_identifiers_stay_distinct():
    identifiers = 2**60 + np.arange(12_000)[::-1]
    for column in (identifiers, identifiers.astype(str)):
        prepared = prepare({"t": 1, "c": 1, "id": column}, Outcome("t", "c"), None, subject="id")
        np.testing.assert_array_equal(prepared.subject, np.arange(12_000)[::-1])
