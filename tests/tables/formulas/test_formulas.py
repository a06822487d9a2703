"""From columns to covariates, and on to new data."""

import re
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest

from crjax import CrjaxWarning, DataError
from crjax.tables import CovariatePath, Outcome, prepare

FORMULAS = [
    "age + arm + dose",
    "age*arm",
    "C(site) + log(dose) + I(age**2)",
    "center(age) + scale(dose) + np.sqrt(dose)",
    "bs(age, df=4)",
    "poly(dose, 2) + C(arm, contr.treatment('b'))",
    "C(arm, Sum) + C(age > 60) + {dose / 2}",
    "I(arm == 'a') + age.clip(50, 65) + I((age > 50) & (dose < 4))",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_designs_are_formulaics_and_carry_over(table, outcome, formula):
    prepared = prepare(table, outcome, formula)
    expected = formulaic.model_matrix(formula, table).iloc[:, 1:]
    assert prepared.terms == tuple(expected.columns)
    np.testing.assert_allclose(prepared.covariates, expected.to_numpy(float), atol=1e-14)
    for newdata in (table.iloc[[3]], table.iloc[3], table.iloc[3].to_dict()):
        (profile,) = prepared.profiles(newdata)
        np.testing.assert_allclose(profile.covariates, prepared.covariates[3], atol=1e-14)


@pytest.mark.parametrize("formula", [None, "1", [], "", "0", "~ 1"])
def test_no_covariates(table, outcome, formula):
    prepared = prepare(table, outcome, formula)
    assert prepared.covariates.shape == (8, 0)
    assert prepared.profiles(None)[0].covariates.shape == prepared.profiles({})[0].covariates.shape == (0,)


@pytest.mark.parametrize("formula", ["arm - 1", "0 + arm", ["arm", "arm"], "~ arm"])
def test_categories_always_get_contrasts(table, outcome, formula):
    assert prepare(table, outcome, formula).terms == ("arm[T.b]", "arm[T.c]")


@pytest.mark.parametrize("name", ["sample.yr", "lambda", "âge", "age at entry", "C", "log", "np", "2nd", "年齢"])
def test_awkward_names(table, outcome, name):
    renamed = table.rename(columns={"age": name})
    for formula in ([name, "dose"], f"{name} + dose", f"`{name}` + dose", f"Q('{name}') + dose"):
        prepared = prepare(renamed, outcome, formula)
        assert prepared.terms == (name, "dose")
        np.testing.assert_array_equal(prepared.covariates, table[["age", "dose"]])
    prepared = prepare(renamed, outcome, f"log({name}):dose")
    assert prepared.terms == (f"log({name}):dose",)
    assert prepared.profiles({name: np.e, "dose": 3})[0].covariates == pytest.approx([3])


def test_names_match_whatever_their_case_but_exact_ones_win(table, outcome):
    assert prepare(table.rename(columns=lambda name: f" {name.upper()}"), outcome, "age").terms == ("age",)
    both = table.assign(AGE=table["dose"])
    np.testing.assert_array_equal(prepare(both, outcome, "AGE").covariates[:, 0], table["dose"])
    with pytest.raises(DataError, match=r"2 columns.*'Age'"):
        prepare(both, outcome, "Age")


def test_text_from_the_table_is_never_evaluated(table, outcome, tmp_path):
    code = f"open({str(tmp_path / 'made')!r}, 'w')"
    name = f"x` + {code} + `y"
    table = table.rename(columns={"age": name}).replace({"b": code})
    assert prepare(table, outcome, [name]).terms == (name,)
    assert len(prepare(table, outcome, f"C(arm) + log(`{'dose'}`)").terms) == 3
    assert prepare(table.rename(columns={name: code}), outcome, f"log(`{code}`)").terms == (f"log({code})",)
    assert not list(tmp_path.iterdir())


def test_plain_formulas_import_nothing_heavy():
    script = (
        "import sys; from crjax.tables import *;"
        "prepare(dict(t=[1, 2, 3], c=[0, 1, 1], a=[1, 5, 2], b=list('xxy')), Outcome('t', 'c'), 'a + b');"
        "print(sorted({'formulaic', 'charset_normalizer', 'pyreadstat', 'python_calamine'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


def test_a_categorical_dtype_chooses_the_reference(table, outcome):
    table["arm"] = pd.Categorical(table["arm"], ["unused", "c", "b", "a"])
    assert prepare(table, outcome, "arm").terms == ("arm[T.b]", "arm[T.a]")


def test_transforms_and_levels_come_from_the_kept_rows(table, outcome):
    table.loc[table["arm"] == "c", "dose"] = np.nan
    with pytest.warns(CrjaxWarning, match="Dropped 2 of 8"):
        prepared = prepare(table, outcome, "center(age) + arm + dose", until=6.5)
    assert prepared.terms == ("center(age)", "arm[T.b]", "dose")
    assert prepared.covariates[:, 0].sum() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("formula", "first"), [("dose + arm + old", "dose"), ("I(dose) + C(arm) + old", "I(dose)")])
def test_codes(table, outcome, formula, first):
    prepared = prepare(table.assign(old=table["age"] > 56), outcome, formula, categories="codes")
    assert (prepared.terms[0], prepared.levels) == (first, (0, 3, 2))
    assert prepared.covariates[:3].tolist() == [[1, 1, 1], [2, 0, 0], [4, 2, 1]]
    assert prepared.profiles({"dose": 3, "arm": "C", "old": False})[0].covariates.tolist() == [3, 2, 0]
    assert prepared.profiles(None)[0].covariates.tolist() == [4.75, 0, 1]


@pytest.mark.parametrize("formula", ["age:dose", "age*arm", "poly(age, 2)"])
def test_codes_refuse_interactions(table, outcome, formula):
    with pytest.raises(DataError, match="interaction or has several columns"):
        prepare(table, outcome, formula, categories="codes")


def test_term_indices(table, outcome):
    prepared = prepare(table, outcome, "poly(age, 2) + arm + dose + C(site):dose")
    found = {name: prepared.term_indices(name) for name in ("age", "poly(age,2)", "ARM", "arm[T.c]", "dose", "site")}
    assert found == {"age": [0, 1], "poly(age,2)": [0, 1], "ARM": [2, 3], "arm[T.c]": [3], "dose": [4], "site": [5]}
    with pytest.raises(DataError, match="Did you mean 'dose'"):
        prepared.term_indices("dos")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agee + dose", "no column 'agee'.*Did you mean 'age'"),
        ("log(agee)", "no column 'agee'"),
        ("age dose", "no column 'age dose'"),
        ("t ~ age", "right-hand side"),
        ("age | dose", "several parts"),
        (".", "List the covariates"),
        ("age + t", "'t' is part of the outcome"),
        ("age + (", "cannot be evaluated"),
        ("age +", "cannot be evaluated"),
        ("age -", "cannot be evaluated"),
        ("nothing(age)", r"'nothing\(age\)' cannot be evaluated"),
        ("C(arm, levels=['a', 'b'])", "outside of the nominated levels"),
        ("log(dose - 1)", r"'log\(dose - 1\)' is not a finite number in rows 0, 3"),
        ("age + I(0 * dose + 0.1)", r"'I\(0 \* dose \+ 0.1\)' is constant"),
        ("age + site + dose + I(age - 3 * dose + 1e6)", "collinear with 'age', 'dose' in"),
        ("arm + I(arm == 'a')", r"collinear with 'arm\[T.b\]', 'arm\[T.c\]'"),
        ("I(age * 1e200)", "too large"),
    ],
)
def test_bad_formulas(table, outcome, formula, message):
    with pytest.raises(DataError, match=message):
        prepare(table, outcome, formula)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([1, 2, 3, "<5", 5, 6, 7, 8], r"'x' should hold numbers, but has '<5' in row 3.*C\(x\)"),
        (["0", "1", "0", "1", "refused", "1", "0", "0"], "'refused' in row 4"),
        (["<5"] * 7 + ["6"], "'<5'"),
        (["1,5", "2,5"] * 4, "decimal=','"),
        ([1, np.inf] * 4, "infinite"),
        (["same"] * 8, "'x' is constant"),
        ([0.3, 0.1 + 0.2] * 4, "'x' is constant"),
        ([None] * 8, "each has a blank"),
        (pd.date_range("2020", periods=8), "holds dates"),
    ],
)
def test_bad_covariates(table, outcome, cells, message):
    with pytest.raises(DataError, match=message):
        prepare(table.assign(x=cells), outcome, "x")


def test_categories_that_contain_digits(table, outcome):
    table = table.assign(band=["<50", "50-60", ">60", "<50"] * 2, stage=["1", "2", "3a", "1"] * 2)
    assert prepare(table, outcome, "band").terms == ("band[T.<50]", "band[T.>60]")
    assert prepare(table, outcome, "C(stage)").terms == ("C(stage)[T.2]", "C(stage)[T.3a]")


def test_categories_that_look_alike(table, outcome):
    with pytest.warns(CrjaxWarning, match="'non smoker', 'non-smoker', which look alike"):
        prepare(table.assign(x=["non smoker", "non-smoker", "ER+", "ER-"] * 2), outcome, "x")


def test_rank_is_judged_whatever_the_shift_and_scale(table, outcome):
    table = table.assign(far=table["age"] + 1e9, tiny=table["dose"] * 1e-12, year=2000 + table["t"])
    assert len(prepare(table, outcome, "far + tiny + year + I(year**2)").terms) == 4


def test_rank_within_strata(table, outcome):
    with pytest.raises(DataError, match="'site' is constant within each stratum"):
        prepare(table, outcome, "site", strata="site")
    with pytest.raises(DataError, match="collinear with 'age' in the rows used"):
        prepare(table, outcome, "age + I(age / 3)", strata="site")
    for absorbed in ("site", "I(age + site / 3)"):
        with pytest.warns(CrjaxWarning, match=f"The strata absorb '{re.escape(absorbed)}'"):
            prepared = prepare(table, outcome, f"age + {absorbed} + dose", strata="site")
        assert (prepared.terms, prepared.absorbed) == (("age", "dose"), (absorbed,))
        assert (prepared.term_indices("dose"), prepared.covariates[0].tolist()) == ([1], [61, 1])
        assert prepared.profiles(table.iloc[0])[0].covariates.tolist() == [61, 1]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("name", "3,000 different categories"),
        ("C(id)", "3,000 different categories"),
        ("C(id + 1)", "3,000 different categories"),
        ("C(a):C(b)", "the limits are 500 terms"),
    ],
)
def test_limits(formula, message):
    number = np.arange(3000)
    table = {"t": 1, "c": 1, "id": number, "name": [f"p{i}" for i in number], "a": number % 50, "b": number // 60}
    with pytest.raises(DataError, match=message):
        prepare(table, Outcome("t", "c"), formula)


def test_profiles(table, outcome):
    prepared = prepare(table, outcome, "age + arm", strata="site")
    profiles = prepared.profiles(pd.DataFrame({"age": ["50", 60], "arm": [" B", "a"], "site": [10.0, 2]}, ["x", "y"]))
    assert [(p.label, p.covariates.tolist(), p.starts, p.stratum) for p in profiles] == [
        ("x", [50, 1, 0], None, 1),
        ("y", [60, 0, 0], None, 0),
    ]
    assert [p.label for p in prepared.profiles({"age": [1, 2, 3], "arm": "a", "site": 2})] == [0, 1, 2]


def test_the_typical_subject(table, outcome):
    prepared = prepare(table, outcome, "age", strata="site", weights="dose", counts="t")
    profiles = prepared.profiles(None)
    assert [(p.label, p.stratum) for p in profiles] == [(2, 0), (10, 1)]
    assert profiles[1].covariates == pytest.approx([np.average(table["age"], weights=table["dose"] * table["t"])])


def test_a_path(table, outcome):
    path = CovariatePath({"from": [3, 0], "age": [63, 60], "site": 10}, start="from")
    (profile,) = prepare(table, outcome, "age", strata="site").profiles(path)
    assert (profile.starts.tolist(), profile.covariates.tolist(), profile.stratum) == ([0, 3], [[60], [63]], 1)
    late = prepare(table.assign(e=0.5), Outcome("t", "c", entry="e", unknown=-1), "age")
    assert late.profiles(CovariatePath({"start": [0.5], "age": [1]}))[0].starts == [0.5]


@pytest.mark.parametrize(
    ("newdata", "message"),
    [
        ({"age": 60, "site": 2}, "no column 'arm' in the new data"),
        ({"age": 60, "arm": "a"}, "no column 'site'"),
        ({"age": [60, None], "arm": "a", "site": 2}, "'age' is blank in row 1"),
        ({"age": 60, "arm": None, "site": 2}, "'arm' is blank"),
        ({"age": "old", "arm": "a", "site": 2}, "should hold numbers"),
        ({"age": 60, "arm": "z", "site": 2}, "'z', which the fit never saw.*'a', 'b', 'c'"),
        ({"age": 60, "arm": "a", "site": 3}, "3, which the fit never saw"),
        ({"age": 99, "arm": "a", "site": 2}, "cannot be evaluated"),
        ({"age": [1, 2], "arm": ["a"] * 3}, "equal length"),
        ({"age": [], "arm": [], "site": []}, "no rows"),
        (CovariatePath({"start": [1, 2], "age": 60, "arm": "a", "site": 2}), "begins at 1, after"),
        (CovariatePath({"start": [0, 0], "age": 60, "arm": "a", "site": 2}), "repeats a time"),
        (CovariatePath({"start": [0, 1], "age": 60, "arm": "a", "site": [2, 10]}), "one stratum"),
    ],
)
def test_bad_new_data(table, outcome, newdata, message):
    prepared = prepare(table, outcome, "bs(age, df=3) + arm", strata="site")
    with pytest.raises(DataError, match=message):
        prepared.profiles(newdata)
