"""A formula sees the user's own columns, and encodes new data as it did the fitted rows."""

import ast
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import formulaic
import numpy as np
import pandas as pd
import pytest

from crjax import CrjaxWarning, DataError
from crjax.tables import Outcome, prepare

OUTCOME = Outcome("t", "c")


def patients(seed=0, n=24, scale=1.0):
    random = np.random.default_rng(seed)

    def each_of(values):
        return random.permutation(np.resize(values, n))

    return pd.DataFrame(
        {
            "t": random.exponential(size=n),
            "c": each_of([0, 1, 2]),
            "age": scale * random.uniform(40, 80, n),
            "visits": each_of([0, 1, 2, 5, 6]),
            "smoker": each_of([True, False]),
            "drinker": each_of([1, 0, 0]),
            "stage": each_of(["1", "2", "3a", "3b"]),
            "code": each_of(["1", "2", "3"]),
            "arm": each_of(["high", "low", "none"]),
            "grade": pd.Categorical(each_of(["l", "m", "h"]), ["l", "lm", "m", "h"], ordered=True),
        }
    )


def design(table, formula, **options):
    return prepare(table, OUTCOME, formula, **options).covariates


@pytest.mark.parametrize(
    "expression",
    [
        "stage.isin(['2', '3a'])",
        "stage == '2'",
        "'2' != stage",
        "stage >= '2'",
        "np.isin(stage, ['2', '3a'])",
        "stage.str.startswith('3')",
        "stage.map({'1': 0, '2': 1, '3a': 4, '3b': 5})",
        "(code == '2') | (age > 70)",
        "code.isin(['1', '3'])",
        "np.where(code.values == '2', age, 0)",
        "(code.to_numpy() == '2') | (age > 60)",
        "code.isin(values=['2']) | (age > 60)",
        "np.isin(code, np.array(['1', '2'])) | (age > 60)",
        "np.vstack([age, 20 * visits]).max(0)",
        "divmod(age, 10)[0]",
        "~smoker",
        "smoker & (age > 60)",
        "smoker ^ (age > 60)",
        "age.where(smoker, 0)",
        "age - age[smoker].mean()",
        "smoker.astype(str) == 'True'",
        "visits.astype(str) == '2'",
        "visits & 4",
        "age.values",
        "grade >= 'm'",
        "grade > 'lm'",
        "grade.cat.codes",
        "arm.str.len()",
    ],
)
def test_an_expression_is_as_pandas_evaluates_it(expression):
    table = patients()
    expected = np.asarray(eval(expression, {"np": np}, dict(table)), float)
    prepared = prepare(table, OUTCOME, f"I({expression})")
    assert prepared.terms == (f"I({expression})",)
    np.testing.assert_allclose(prepared.covariates[:, 0], expected, atol=1e-13)
    np.testing.assert_allclose([p.covariates[0] for p in prepared.profiles(table[::-1])], expected[::-1], atol=1e-13)


@pytest.mark.parametrize("kind", ["category", object, "string"])
@pytest.mark.parametrize("reference", ["'2'", "2"])
def test_a_reference_is_found_as_text_or_as_a_number(kind, reference):
    table = patients().astype({"stage": kind})
    expected = np.column_stack([table["stage"] == stage for stage in ("1", "3a", "3b")])
    np.testing.assert_array_equal(design(table, f"C(stage, contr.treatment({reference}))"), expected)
    np.testing.assert_array_equal(design(table, f"C(stage, levels=[{reference}, '1', '3a', '3b'])"), expected)
    np.testing.assert_array_equal(design(table, "I(stage == '2')")[:, 0], table["stage"] == "2")


def test_a_formula_means_the_same_once_a_file_has_changed_the_types():
    table = patients()
    formula = "I(code == '2') + I(~smoker | drinker) + C(visits, contr.treatment('5')) + I(smoker + drinker)"
    numeric = table.astype({"code": int, "smoker": float, "visits": float})
    np.testing.assert_array_equal(design(numeric, formula), design(table, formula))
    np.testing.assert_array_equal(design(table, "I(smoker + smoker)")[:, 0], 2 * table["smoker"])
    np.testing.assert_array_equal(design(table.astype({"visits": "int8"}), "I(visits**3)")[:, 0], table["visits"] ** 3)
    np.testing.assert_array_equal(
        design(table, "I(code == visits)")[:, 0], table["code"].astype(int) == table["visits"]
    )


def test_conditions_add_up_to_a_count():
    table = patients()
    expected = (table["age"] > 60).astype(int) + (table["arm"] == "low") + ~table["smoker"]
    np.testing.assert_array_equal(design(table, "I((age > 60) + (arm == 'low') + ~smoker)")[:, 0], expected)


def test_threads_may_predict_at_once():
    table = patients()
    prepared = prepare(table, OUTCOME, "log(age) + C(visits / 2) * smoker")
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda row: prepared.profiles(table.iloc[row])[0].covariates, range(12)))
    np.testing.assert_allclose(found, prepared.covariates[:12])


def test_threads_take_turns_with_the_parser(monkeypatch):
    """On Python 3.11, two threads in `ast.parse` raise a SystemError now and then."""
    inside = []  # an item for each thread that is in the parser
    company = []  # how many other threads each call found there
    parse = ast.parse

    def slow_parse(*arguments, **options):
        company.append(len(inside))
        inside.append(None)
        time.sleep(0.002)
        inside.pop()
        return parse(*arguments, **options)

    monkeypatch.setattr(ast, "parse", slow_parse)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: prepare(patients(seed), OUTCOME, "log(age) * smoker"), range(4)))
    assert set(company) == {0}


def test_a_label_in_a_formula_finds_the_spellings_merged_with_it():
    table = patients(n=6).assign(arm=["Low", "Low", "low", "high", "high", "high"])
    with pytest.warns(CrjaxWarning, match="merged"):
        assert design(table, "I(arm == 'low')")[:, 0].tolist() == [1, 1, 1, 0, 0, 0]


@pytest.mark.parametrize("formula", ["age %in% arm", "arm / age", "(age + smoker + visits)**2", "smoker:arm"])
def test_operators_are_formulaics(formula):
    table = patients()
    expected = formulaic.model_matrix(formula, table).iloc[:, 1:]
    assert prepare(table, OUTCOME, formula).terms == tuple(expected.columns)
    np.testing.assert_allclose(design(table, formula), expected.to_numpy(float))


def test_functions():
    table = patients()
    np.testing.assert_allclose(design(table, "exp10(visits)")[:, 0], 10.0 ** table["visits"])
    prepared = prepare(table, OUTCOME, "np.where(age > 60, 'old', 'young')")
    np.testing.assert_array_equal(prepared.covariates[:, 0], table["age"] <= 60)
    assert prepared.profiles({"age": 50})[0].covariates.tolist() == [1]


# Terms that learn constants from the fitted rows, and carry them over to new data.
CARRIED_OVER = [
    "I(age > age.median())",
    "I(age - age.mean()) + I(visits / visits.std())",
    "np.minimum(age, age.quantile(0.9))",
    "age.clip(upper=np.percentile(age, 95))",
    "I(age / max(age)):arm",
    "C(np.digitize(age, np.quantile(age, [0.3, 0.7])))",
    "I(age - arm.map(age.groupby(arm).mean()))",
    "I(arm == arm.mode()[0])",
    "I(center(age) / center(age).max())",
    "np.maximum(age - age.mean(), np.zeros(len(age)))",
    "ns(age, df=3) + cr(visits, df=3)",
    "bs(age, df=4) + poly(visits, 2) + grade * smoker",
    "I(grade >= 'm') * C(stage, contr.treatment('2'))",
]
# Terms in which a row's value depends on the other rows, so that they cannot be applied to new data.
OF_OTHER_ROWS = [
    "age.rank()",
    "I(age.rank(pct=True) > 0.9)",
    "age.cumsum()",
    "I(age > age.groupby(arm).transform('median'))",
    "np.minimum(age, age.groupby(arm).transform('quantile', 0.9))",
    "I(age + (age.rank() == 7) * age.std() / 100)",
    "I(lag(age).fillna(0))",
    "visits.duplicated()",
    "I(age / len(age))",
]


@pytest.mark.parametrize("formula", CARRIED_OVER)
def test_fitted_rows_predicted_one_at_a_time_give_their_rows_of_the_design(formula):
    for seed, scale in enumerate([1, 1e-12, 1e9]):
        table = patients(scale=scale).sample(frac=1, random_state=seed)
        prepared = pickle.loads(pickle.dumps(prepare(table, OUTCOME, formula)))
        size = np.abs(prepared.covariates).max(axis=0)
        for row in range(seed, len(table), 3):
            (profile,) = prepared.profiles(table.iloc[row].to_dict())
            np.testing.assert_allclose(profile.covariates / size, prepared.covariates[row] / size, atol=1e-12)


@pytest.mark.parametrize("formula", OF_OTHER_ROWS)
def test_a_term_that_depends_on_other_rows_does_not_predict(formula):
    for seed, (scale, n) in enumerate([(1, 24), (1e-12, 24), (1e9, 24), (1, 3000)]):
        table = patients(seed, n, scale)
        prepared = prepare(table, OUTCOME, formula)
        with pytest.raises(DataError, match="depends on the other rows"):
            prepared.profiles(table.iloc[[table["age"].argsort().iloc[6]]].assign(age=table["age"].min()))


def test_ns_is_the_basis_of_r():
    table = {"t": 1, "c": 1, "age": [40, 70, 75, 80, 50, 45, 72, 42]}
    found = [p.covariates for p in prepare(table, OUTCOME, "ns(age, df=3)").profiles({"age": [30, 55, 95]})]
    # predict(splines::ns(age, df = 3), c(30, 55, 95)) in R 4.2.2
    expected = [
        [0.124073681363, -0.601280148144, 0.477206466781],
        [0.185825714993, 0.464091941326, -0.351569108302],
        [-1.246987044290, 0.850783368484, 1.396203675806],
    ]
    np.testing.assert_allclose(found, expected, atol=1e-11)


def test_cr_spans_what_formulaics_does_and_goes_on_straight():
    table = patients()
    whole = formulaic.model_matrix("cr(age, df=4) - 1", table).to_numpy()
    prepared = prepare(table, OUTCOME, "cr(age, df=4)")
    np.testing.assert_allclose(prepared.covariates, whole[:, 1:])
    np.testing.assert_allclose(design(table, "cr(age, df=4):visits"), whole * table[["visits"]].to_numpy())
    beyond = [p.covariates for p in prepared.profiles({"age": [90, 100, 110]})]
    np.testing.assert_allclose(np.diff(beyond, n=2, axis=0), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + strata(arm)", "strata="),
        ("age + cluster(visits)", "cluster="),
        ("factor(visits)", r"C\(x\)"),
        ("as.factor(visits)", r"C\(x\)"),
        ("rcs(age, 4)", r"ns\(x, df=3\)"),
        ("I(visits^2)", r"I\(visits\*\*2\)"),
        ("I(age == 'old')", "numbers with the text 'old'"),
        ("ns(drinker, df=3)", "lower df"),
    ],
)
def test_a_message_names_the_remedy(formula, message):
    with pytest.raises(DataError, match=message):
        prepare(patients(), OUTCOME, formula)


def test_bs_past_its_knots_names_the_remedy():
    with pytest.raises(DataError, match=r"beyond the knots.*ns\(x, df=3\).*upper_bound"):
        prepare(patients(), OUTCOME, "bs(age, df=4)").profiles({"age": 99})


def test_a_column_inside_an_expression_may_have_many_labels():
    table = {"t": 1, "c": 1, "icd": [f"{letter}{number}" for letter in "CI" for number in range(300)]}
    assert design(table, "I(icd.str.startswith('C'))").sum() == 300


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("smoker * arm", "smoker + smoker:arm"),
        ("code * C(arm)", "code + code:arm"),
        ("code + code:arm", "code + code:arm"),
        ("arm / code", "code:arm"),
        ("code:arm", "code:arm"),
    ],
)
def test_interactions_with_the_strata(formula, expected):
    table = patients(n=200).astype({"code": "category"})
    whole = formulaic.model_matrix(f"arm + {expected}", table).to_numpy(float)
    found = design(table, formula, strata="arm")
    assert sorted(map(tuple, found.T)) == sorted(map(tuple, whole[:, 3:].T))
