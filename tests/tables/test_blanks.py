"""Reading a table whose blanks are to be imputed, and writing them back into it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.tables import prepare
from crjax.tables.blanks.completing import completed
from crjax.tables.blanks.reading import read_blanks
from tests.incomplete import FORMULA, OUTCOME, whole, with_blanks

TABLE = with_blanks(whole())
ROWS = np.arange(400)


def read(table, formula=FORMULA, outcome=OUTCOME, auxiliary=None, **options):
    return read_blanks(table, outcome, formula, auxiliary, options)[1]


def filled(incomplete, seed=0):
    """The table with its blanks filled by observed values, drawn at random."""
    random = np.random.default_rng(seed)
    columns = incomplete.with_blanks
    values = [random.choice(column.values[~np.isnan(column.values)], column.blank.sum()) for column in columns]
    return completed(incomplete.rows, columns, values)


def in_two_rows(table):
    """The table with each subject's follow-up cut in half, into two (start, stop] rows."""
    first = table.assign(t=table.t / 2, c="0", start=0.0)
    return pd.concat([first, table.assign(start=first.t)]).rename_axis("id").reset_index()


SPLIT = {"outcome": replace(OUTCOME, entry="start"), "subject": "id"}


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.assign(x=np.nan), {}, "'x' is blank in every row"),
        (TABLE.assign(x=""), {}, "'x' is blank in every row"),
        (TABLE.assign(t=TABLE.t.mask(ROWS == 3)), {}, "'t' is blank in row 3"),
        (TABLE.assign(b=TABLE.b.where(TABLE.b == 1)), {}, "only one value"),
        (TABLE.assign(x=TABLE.x.where(TABLE.c == "0")), {}, "blank for every failure"),
        (TABLE.assign(x=TABLE.x.where(TABLE.c != "0")), {}, "everyone who did not fail"),
        (TABLE.assign(w=np.nan), {"cause_model": "w"}, "'w' is blank for every failure"),
        (TABLE.assign(b=TABLE.b * 0 + ROWS % 40), {"formula": "C(b)"}, "at most 30"),
        (TABLE.assign(x=TABLE.x * 0 + ROWS % 60, k=ROWS % 60), {"cluster": "k"}, "one value in each cluster"),
        (TABLE.assign(x=TABLE.x * 0 + ROWS % 6, k=ROWS % 6), {"strata": "k"}, "one value in each stratum"),
        (TABLE.assign(k=ROWS // 2), {"strata": "k"}, "200 strata"),
        (TABLE.assign(n=100_000), {"counts": "n"}, "needs a row of its own"),
        (TABLE, {"auxiliary": ["t"]}, "part of the outcome"),
        (TABLE, {"auxiliary": ["gg"]}, "no column 'gg'"),
        (TABLE, {"auxiliary": np.ones((400, 2))}, "names of columns"),
        (TABLE, {"formula": "I(x.rank())"}, "depends on the other rows"),
        (TABLE, {"imputations": 1}, "from 2 to 1,000"),
        (TABLE, {"imputations": True}, "from 2 to 1,000"),
        (TABLE, {"imputations": 2.5}, "whole number"),
        (TABLE, {"imputations": None, "auxiliary": "g"}, "Give imputations"),
        (TABLE, {"method": "best"}, "method must be"),
        (in_two_rows(TABLE).assign(z=np.arange(800)), SPLIT, "'z' changes over a subject's rows"),
        (in_two_rows(TABLE).assign(x=lambda table: table.x + table.start), SPLIT, "'x' changes over a subject's rows"),
        (in_two_rows(TABLE).assign(g=np.arange(800) // 400), SPLIT | {"strata": "g"}, "'g' changes over"),
    ],
)
def test_what_cannot_be_imputed_is_refused(table, options, message):
    with pytest.raises(crjax.DataError, match=message):
        crjax.cox(table, **{"outcome": OUTCOME, "formula": FORMULA, "imputations": 5} | options)


def test_models_that_the_imputations_do_not_suit_are_refused():
    inspected = TABLE.assign(after=(TABLE.t / 2).where(TABLE.c != "0"))
    for fit, message in (
        (lambda: crjax.nonparametric(TABLE, OUTCOME, "b", imputations=5), "nonparametric cannot use"),
        (lambda: crjax.kernel(TABLE, OUTCOME, "x", imputations=5), "kernel cannot use"),
        (lambda: crjax.parametric(TABLE, OUTCOME, "x", family="lognormal", imputations=5), "parametric cannot use"),
        (lambda: crjax.parametric(inspected, replace(OUTCOME, after="after"), "x", imputations=5), "inspections"),
    ):
        with pytest.raises(crjax.DataError, match=message):
            fit()


@pytest.mark.parametrize(
    "column",
    [
        TABLE.b.astype("Int64"),
        TABLE.b.astype("boolean"),
        TABLE.b.map({0: False, 1: True}),
        TABLE.b.map({0: "no", 1: "yes"}),
        TABLE.b.map({0: "no", 1: "yes"}).fillna("NA"),
        pd.Categorical(TABLE.b.map({0: "low", 1: "high"}), ["low", "high", "unused"], ordered=True),
        TABLE.b + ROWS % 3,
    ],
)
def test_categories_are_filled_with_the_columns_own_cells(column):
    table = TABLE.assign(b=column)
    found = filled(read(table))
    assert found.b.dtype == table.b.dtype
    assert set(found.b) == set(table.b[TABLE.b.notna()])
    assert not prepare(found, OUTCOME, FORMULA).n_dropped


@pytest.mark.parametrize("dtype", ["float32", "Float64", "Int64", "str"])
def test_numbers_keep_their_observed_values(dtype):
    x = (100 * TABLE.x).round() / (1 if dtype == "Int64" else 10)
    table = TABLE.assign(x=x.astype(dtype).where(x.notna())).set_axis(ROWS % 7)
    found = prepare(filled(read(table)), OUTCOME, "x")
    assert found.covariates[x.notna(), 0].tolist() == x.dropna().tolist()
    assert (found.imputed["x"].blank == x.isna()).all()


def test_a_skewed_number_is_imputed_on_a_scale_that_suits_it():
    random = np.random.default_rng(0)
    powers = {
        1: 60 + 10 * TABLE.x,
        0: np.exp(TABLE.x),
        1 / 3: (5 + TABLE.x) ** 3 * np.exp(random.normal(size=400) / 99),
    }
    for power, column in powers.items():
        assert read(TABLE.assign(x=column)).with_blanks[0].power == power


def test_a_few_zeros_do_not_let_a_skewed_number_be_imputed_below_zero():
    size = np.exp(TABLE.x)
    column = read(TABLE.assign(x=size.mask(size < 0.2, 0))).with_blanks[0]
    assert (column.power, column.bounds) == (1 / 3, (0, np.inf))
    assert read(TABLE.assign(x=size.mask(size < 1, 0))).with_blanks[0].power == 1  # about half are zeros


def test_a_number_stays_where_every_formula_has_a_value():
    table = TABLE.assign(x=10 + TABLE.x)
    low, high = table.x.min(), table.x.max()
    assert read(table).with_blanks[0].bounds == (-np.inf, np.inf)
    assert read(table, "ns(x, df=3)").with_blanks[0].bounds == (-np.inf, np.inf)
    assert_allclose(read(table, "bs(x, df=4)").with_blanks[0].bounds, (low, high))
    assert_allclose(read(table, cause_model="log(x)").with_blanks[0].bounds, (low, np.inf))


def test_knots_and_centres_are_learned_from_the_observed_values():
    formula = "ns(x, df=3) + center(b)"
    incomplete = read(TABLE, formula)
    tables = [filled(incomplete, 0), filled(incomplete, 1)[::-1]]
    one, other = (prepare(table, OUTCOME, formula).profiles({"x": 0.4, "b": 0})[0].covariates for table in tables)
    expected = prepare(TABLE.dropna(subset="x"), OUTCOME, "ns(x, df=3)").profiles({"x": 0.4})[0].covariates
    assert_allclose([one, other], [[*expected, -TABLE.b.mean()]] * 2)


def test_a_column_that_was_changed_is_no_longer_taken_as_imputed():
    table = filled(read(TABLE))
    assert prepare(table.assign(x=2 * table.x), OUTCOME, FORMULA).imputed.keys() == {"b"}
    assert not prepare(table[100:].reset_index(drop=True), OUTCOME, FORMULA).imputed


def test_a_value_on_one_of_a_subjects_rows_holds_for_all():
    table = in_two_rows(whole())
    table.loc[:99, "x"] = np.nan
    frame, incomplete = read_blanks(table, SPLIT["outcome"], FORMULA, None, {"subject": "id"})
    assert incomplete is None
    pd.testing.assert_frame_equal(frame, in_two_rows(whole()))


def test_a_count_becomes_a_row_for_each_subject_who_needs_a_draw():
    table = in_two_rows(TABLE.assign(n=ROWS % 3))
    found = read(table, counts="n", **SPLIT).rows.frame
    drawn = table.id.isin(table.id[table.x.isna() | table.b.isna() | (table.c == "?")])
    assert found.n.groupby(level=0).sum().tolist() == table.n.tolist()
    assert found.n.groupby(level=0).size().tolist() == np.where(drawn, np.maximum(table.n, 1), 1).tolist()
    assert (found.id.value_counts() == 2).all()


def test_labels_that_a_file_spells_apart_stay_apart(tmp_path):
    TABLE.assign(c=TABLE.c.map({"0": "0", "1": "1.1", "2": "1.10", "?": "1.1"})).to_csv(tmp_path / "a.csv", index=False)
    outcome = crjax.Outcome("t", "c")
    found = filled(read(crjax.read_table(tmp_path / "a.csv"), outcome=outcome))
    assert prepare(found, outcome, FORMULA).causes == ("1.1", "1.10")
    found.to_parquet(tmp_path / "a.parquet")
    assert pd.read_parquet(tmp_path / "a.parquet").x.equals(found.x)


def test_rows_with_a_blank_stratum_are_still_dropped():
    incomplete = read(TABLE.assign(g=TABLE.g.mask(ROWS < 10)), strata="g")
    with pytest.warns(crjax.CrjaxWarning, match="Dropped 10 of 400"):
        assert len(prepare(filled(incomplete), OUTCOME, FORMULA, strata="g").time) == 390
