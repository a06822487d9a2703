"""A formula fits what was typed, or is refused with what to type, and it never changes the table."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crjax
from crjax import CrjaxWarning, DataError
from crjax.tables import prepare


def fitted(table, outcome, formula):
    """The design matrix, after checking that some of its rows get the same terms when each is given as new data."""
    prepared = pickle.loads(pickle.dumps(prepare(table, outcome, formula)))
    for row in (0, 1, 2):
        assert_allclose(prepared.profiles(table.iloc[[row]])[0].covariates, prepared.covariates[row])
    return prepared.covariates


@pytest.mark.parametrize(
    ("formula", "remedy", "meant"),
    [
        ("age + age^2", "I(age**2)", "age**2"),
        ("age + age**2", "I(age**2)", "age**2"),
        ("arm * age^0.5", "I(age**0.5)", "age**0.5"),
        ("age + (age - 60)**2", "I((age - 60)**2)", "(age - 60)**2"),
        ("age + (age + 1)^2", "I((age + 1)**2)", "(age + 1)**2"),
        ("(age - dose)**2", "I((age - dose)**2)", "(age - dose)**2"),
        ("(age / dose)**2", "I((age / dose)**2)", "(age / dose)**2"),
        ("log(age)^2", "I(log(age)**2)", "log(age)**2"),
        ("age / dose^2", "I(age / dose**2)", "age / dose**2"),
        ("age + age*age", "I(age * age)", "age**2"),
        ("age + age:age", "I(age * age)", "age**2"),
        ("(age - 60):arm", "I(age - 60)", "age - 60"),
        ("1/age", "I(1 / age)", "1 / age"),
        ("age/10", "I(age / 10)", "age / 10"),
        ("12*age", "I(12 * age)", "12 * age"),
        ("I(age^2)", "I(age**2)", "age**2"),
        ("{age^2}", "I(age**2)", "age**2"),
        ("I(site^2 + 1)", "I(site**2 + 1)", "site**2 + 1"),
        ("I(2^site)", "I(2**site)", "2**site"),
        ("log(dose, 2)", "I(log(dose) / log(2))", "log(dose) / log(2)"),
        ("log(dose, age)", "I(log(dose) / log(age))", "log(dose) / log(age)"),
    ],
)
def test_misplaced_arithmetic_is_refused_with_a_remedy_that_gives_what_was_meant(
    table, outcome, formula, remedy, meant
):
    with pytest.raises(DataError, match=re.escape(f"write {remedy}.")):
        prepare(table, outcome, formula)
    assert_allclose(fitted(table, outcome, remedy)[:, 0], eval(meant, {"log": np.log}, dict(table)))


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("(age + dose)**2", ("age", "dose", "age:dose")),
        ("(age + dose)^3", ("age", "dose", "age:dose")),
        ("(age + dose) * (age + dose)", ("age", "dose", "age:dose")),
        ("age * dose - age:dose", ("age", "dose")),
        ("age + dose - dose - 1", ("age",)),
        ("log(age) + log( age ) + {age} + age", ("log(age)", "age")),
    ],
)
def test_operators_on_terms_keep_their_meaning(table, outcome, formula, terms):
    assert prepare(table, outcome, formula).terms == terms


def test_a_minus_sign_that_removes_nothing_is_pointed_out(table, outcome):
    with pytest.warns(CrjaxWarning, match=r"in age - dose it finds none to remove.*I\("):
        assert prepare(table, outcome, "age - dose").terms == ("age",)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("np.maximum(age, site, dose) + np.log(dose)", r"np.maximum\(np.maximum\(age, site\), dose\)"),
        ("np.maximum(age, site, 9 * dose)", "takes two values, not 3"),
        ("sqrt(age, dose)", "takes one value, not 2"),
        ("np.log(age, out=dose) + sqrt(dose)", "write into the column dose"),
        ("I(age + (dose.clip(0, 3, inplace=True) or 0))", "write into the column dose"),
        ("np.log(dose, where=dose > 2)", r"np.where\(condition"),
        ("I(site > 2 & (age > 60))", r"\(a > 1\) & \(b < 2\)"),
    ],
)
def test_a_call_that_would_mislead_is_refused_and_the_table_is_unchanged(table, outcome, formula, message):
    before = table.copy(deep=True)
    with pytest.raises(DataError, match=message):
        prepare(table, outcome, formula)
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize("kind", ["category", str])
def test_labels_from_pd_cut(table, outcome, kind):
    table = table.assign(band=pd.cut(table["age"], [0, 55, 65, 99]).astype(kind))
    young, middle, old = table["age"] <= 55, table["age"].between(56, 65), table["age"] > 65
    formula = 'C(band, contr.treatment("(55, 65]"))'
    assert_array_equal(fitted(table, outcome, formula), np.column_stack([young, old]))
    assert {parts[0].reference for parts in prepare(table, outcome, formula).parts.values()} == {"(55, 65]"}
    assert_array_equal(fitted(table, outcome, 'I(band == "(55, 65]") + dose'), np.column_stack([middle, table["dose"]]))
    assert_array_equal(fitted(table, outcome, "band.isin(['(0, 55]', '(65, 99]'])")[:, 0], ~middle)


@pytest.mark.parametrize("label", ["[0,5)", "a)", "{", "it's", "50% `x", "a ~ b", "a\\b"])
def test_any_text_may_be_a_label(table, outcome, label):
    table = table.assign(arm=table["arm"].replace("a", label))
    chosen = table["arm"] == label
    expected = np.column_stack([chosen - chosen.mean(), table["age"]])
    assert_allclose(fitted(table, outcome, f"center(arm == {label!r}) + age"), expected)


@pytest.mark.parametrize("name", ["อายุ", "उम्र", "வயது", "عُمر", "°C"])
def test_names_in_any_script(table, outcome, name):
    found = fitted(table.rename(columns={"age": name}), outcome, f"{name} + dose + log({name})")
    assert_allclose(found, np.column_stack([table["age"], table["dose"], np.log(table["age"])]))


@pytest.mark.parametrize(
    "expression",
    [
        "age.apply(lambda v: v**2)",
        "age.apply(lambda t: np.log(t) if t > 60 else 0)",
        "age.apply(lambda dose: max(dose, age.mean()))",
        "age.apply(lambda v: v**2).clip(0, 4000) / dose",
        "np.array([v * w for v, w in zip(age, dose)])",
        "stage.map(len)",
        "stage.str[0] == 'x'",
        r"stage.str.contains(r'\d\d')",
    ],
)
def test_python_is_as_python_evaluates_it(table, outcome, expression):
    table = table.assign(stage=["x1", "y22", "x3", "y1", "x22", "y3", "x1", "x1"])
    assert_allclose(fitted(table, outcome, f"I({expression})")[:, 0], eval(expression, {"np": np, **table}))


def test_a_factor_may_be_a_chain_of_calls_and_subscripts(table, outcome):
    table = table.assign(stage=table["arm"] + table["site"].astype(str))
    expected = np.column_stack([table["arm"] == "b", table["arm"] == "c", table["age"] ** 2])
    for first in ("stage.str[0]", "stage.str[0].str.upper()"):
        assert_array_equal(fitted(table, outcome, f"{first} + age.apply(lambda v: v**2)"), expected)


def test_a_learned_transform_may_occur_twice(table, outcome):
    assert_allclose(fitted(table, outcome, "I(center(age) * center(age))")[:, 0], (table["age"] - 59.75) ** 2)


@pytest.mark.parametrize("kind", [object, "string", "category"])
@pytest.mark.parametrize("method", ["replace", "map"])
def test_scores_for_labels_are_one_term_whatever_the_columns_type(table, outcome, kind, method):
    table = table.astype({"arm": kind})
    scores = f"arm.{method}({{'a': 1, 'b': 2, 'c': 5}})"
    assert fitted(table, outcome, scores).tolist() == [[2], [1], [5], [2], [1], [5], [1], [1]]
    assert_allclose(fitted(table, outcome, f"log({scores})")[:, 0], np.log([2, 1, 5, 2, 1, 5, 1, 1]))
    assert_array_equal(fitted(table, outcome, f"C({scores})"), fitted(table, outcome, "arm"))


def test_labels_that_are_partly_replaced_stay_labels_in_their_order(table, outcome):
    ordered = table.assign(arm=pd.Categorical(table["arm"], ["c", "b", "a"]))
    assert_array_equal(fitted(ordered, outcome, "arm.replace({'a': 'b'})")[:, 0], table["arm"] != "c")
    assert_array_equal(fitted(table, outcome, "arm.replace({'a': 0, 'b': 0})")[:, 0], table["arm"] == "c")


def test_numbers_as_text_are_categories(table, outcome):
    table = table.assign(k=[1, 2, 5, 1, 2, 5, 1, 1])
    assert_array_equal(fitted(table, outcome, "k.astype(str)"), np.column_stack([table["k"] == 2, table["k"] == 5]))


@pytest.mark.parametrize("formula", ["age:log(t)", "age + I(dose * (t > 4))", "tt(age)"])
def test_an_effect_that_changes_with_time_is_sent_to_periods(table, outcome, formula):
    with pytest.raises(DataError, match=r"periods=.*x:period.*test_time_trend") as error:
        prepare(table, outcome, formula)
    assert "Leave it out" not in str(error.value)


@pytest.mark.parametrize("option", ["cause_model", "missing_model"])
def test_a_classifier_or_a_function_is_not_a_working_model(table, outcome, option):
    ensemble, linear = (pytest.importorskip(f"sklearn.{name}") for name in ("ensemble", "linear_model"))
    for model in (ensemble.RandomForestClassifier(), linear.LogisticRegression(), lambda sample: sample.covariates):
        with pytest.raises(DataError, match=f"{option} takes a formula.*list of column names, not a"):
            crjax.cox(table, outcome, "age", **{option: model})
