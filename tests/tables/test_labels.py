"""Labels are never merged silently."""

import numpy as np
import pandas as pd
import pytest

from crjax import CrjaxWarning, DataError, read_table
from crjax.tables import Outcome, prepare

OUTCOME = Outcome("t", "c")
# For each role that a column can play, a number for each row that tells its labels apart.
ROLES = {
    "formula": lambda prepared: prepared.covariates @ np.arange(1, prepared.covariates.shape[1] + 1),
    "by": lambda prepared: prepared.groups,
    "strata": lambda prepared: prepared.strata,
    "cluster": lambda prepared: prepared.cluster,
    "cause": lambda prepared: prepared.candidates.argmax(axis=1),
}


def read(role, labels, **outcome):
    """The prepared table in which a column of these labels plays the `role`."""
    table = {"t": np.arange(1, len(labels) + 1), "c": 1, "g": labels}
    if role == "cause":
        return prepare(table, Outcome("t", "g", **{"censored": ()} | outcome), None)
    return prepare(table, OUTCOME, **{"formula": "C(g)"} if role == "formula" else {"formula": None, role: "g"})


def partition(role, labels):
    """Each row's label, numbered in order of first appearance, when the column plays the `role`."""
    return pd.factorize(ROLES[role](read(role, labels)))[0].tolist()


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("twins", [["AA", "Aa", "aa"], ["a b", "a  b", "a b "], ["1", "01", "1.0"]])
def test_declared_categories_stay_apart(role, twins):
    with pytest.warns(CrjaxWarning, match="look alike, but are kept apart"):
        assert partition(role, pd.Categorical(np.repeat(twins, 2))) == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("twins", [["Aa", "AA"], ["a b", "a  b"], ["7", "007"]])
def test_plain_text_is_merged_with_a_warning(role, twins):
    with pytest.warns(CrjaxWarning, match="merged into one label.*To keep them apart") as caught:
        assert partition(role, [*twins, "x", "x", twins[0]]) == [0, 0, 1, 1, 0]
    assert all(repr(twin) in str(caught[0].message) for twin in twins)


@pytest.mark.parametrize("role", ROLES)
def test_text_is_a_number_only_if_it_is_whole(role):
    assert partition(role, ["1.1", "1.10", "2", "2.0", "1.1", "1.10"]) == [0, 1, 2, 2, 0, 1]


@pytest.mark.parametrize("role", ["formula", "by", "strata", "cluster"])
def test_a_declared_category_is_never_a_blank(role):
    assert partition(role, pd.Categorical(["NA", "EU", "NA", "EU", "null"])) == [0, 1, 0, 1, 2]


def test_a_declared_cause_that_looks_like_a_blank_is_pointed_out():
    with pytest.warns(CrjaxWarning, match="'NA' of column 'g' is counted as a cause of its own"):
        assert read("cause", pd.Categorical(["NA", "EU"])).causes == ("EU", "NA")


@pytest.mark.filterwarnings("ignore:.*kept apart")
def test_twins_are_found_by_their_own_spelling():
    genotypes = pd.Categorical(["AA", "Aa", "aa"] * 2)
    groups, causes, terms = (read(role, genotypes) for role in ("by", "cause", "formula"))
    assert [groups.group_index(label) for label in ("aa", "Aa", "AA")] == [2, 1, 0]
    assert [causes.cause_index(label) for label in ("aa", "Aa", "AA")] == [2, 1, 0]
    assert [p.covariates.tolist() for p in terms.profiles({"g": ["aa", "Aa", "AA"]})] == [[0, 1], [1, 0], [0, 0]]
    assert terms.term_indices("C(g)[T.aa]") == [1]
    for ambiguous in (lambda: groups.group_index("aA"), lambda: terms.profiles({"g": "aA"})):
        with pytest.raises(DataError, match="'aA'"):
            ambiguous()
    coded = read("cause", genotypes, censored="aa", recode={"AA": "both"})
    assert (coded.causes, coded.candidates[:3].tolist()) == (
        ("Aa", "both"),
        [[False, True], [True, False], [False] * 2],
    )


def test_an_unused_twin_is_unseen():
    prepared = read("formula", pd.Categorical(["AA", "BB"] * 2, ["AA", "aa", "BB"]))
    with pytest.raises(DataError, match="'aa', which the fit never saw"):
        prepared.profiles({"g": "aa"})


def test_listing_causes_keeps_them_apart():
    prepared = read("cause", ["AA", "aa", "b", "aa|b"], causes=["aa", "AA", "b"])
    assert prepared.candidates.astype(int).tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 1], [1, 0, 1]]
    with pytest.raises(DataError, match="each cause once"):
        Outcome("t", "c", causes=[1, "1"])


def test_causes_within_sets_and_recodings():
    assert read("cause", ["2", "1.1|2", "1.10|2", {"1.10", "3"}]).causes == ("1.1", "1.10", "2", "3")
    with pytest.warns(CrjaxWarning, match="recode= has spellings that were merged into one label: 'AA', 'aa'"):
        assert read("cause", ["x", "y"], recode={"x": "AA", "y": "aa"}).causes == ("AA",)


def test_text_finds_a_number_by_its_value_but_not_other_text():
    assert read("formula", [0.5, 1.1] * 2).profiles({"g": "1.10"})[0].covariates.tolist() == [1]
    assert read("formula", pd.Categorical(np.float32([0.1, 0.2] * 2))).profiles({"g": 0.2})[0].covariates.tolist() == [
        1
    ]
    codes = read("formula", ["0.5", "1.10"] * 2)
    assert (codes.terms, codes.profiles({"g": 1.1})[0].covariates.tolist()) == (("C(g)[T.1.10]",), [1])
    with pytest.raises(DataError, match=r"'1\.1', which the fit never saw"):
        codes.profiles({"g": "1.1"})


def test_categories_that_mix_whole_numbers_and_fractions():
    assert read("formula", [1.5, 2.0] * 2).profiles({"g": [2, 1.5]})[0].covariates.tolist() == [1]


def test_codes_from_a_file_stay_apart(tmp_path):
    (tmp_path / "codes.csv").write_text("t,c,g\n1,1,1.1\n2,1,1.10\n3,1,1.1\n4,1,1.10\n")
    with pytest.warns(CrjaxWarning, match="writes in several ways: '1.1', '1.10'. They are kept apart"):
        prepared = prepare(read_table(tmp_path / "codes.csv"), OUTCOME, "C(g)")
    assert (prepared.terms, prepared.covariates[:, 0].tolist()) == (("C(g)[T.1.10]",), [0, 1, 0, 1])
    with pytest.raises(DataError, match="never saw"):
        prepared.profiles({"g": 1.1})


def test_an_ordered_categorical_orders_groups_and_strata():
    doses = pd.Categorical(["mid", "low", "high"], ["none", "low", "mid", "high"], ordered=True)
    assert read("by", doses).group_labels == read("strata", doses).strata_labels == ("low", "mid", "high")
    assert read("by", doses).groups.tolist() == [1, 0, 2]


def test_groups_whose_joined_labels_are_the_same():
    prepared = prepare({"t": 1, "c": 1, "a": ["x", "x, y"], "b": ["y, z", "z"]}, OUTCOME, None, by=["a", "b"])
    assert [prepared.group_index(label) for label in (("x", "y, z"), ("x, y", "z"))] == [0, 1]
