"""How labels are counted, and the traps in coding an outcome."""

import numpy as np
import pandas as pd
import pytest

from crjax import CrjaxWarning, DataError
from crjax.tables import Outcome, prepare


def code(cells, *, event=None, until=None, **options):
    """The prepared table whose cause column has these cells, at the times 1, 2, 3 and so on."""
    table = {"t": np.arange(1, len(cells) + 1), "c": cells} | ({} if event is None else {"d": event})
    return prepare(table, Outcome("t", "c", event=None if event is None else "d", **options), None, until=until)


def sets(prepared):
    """Each row's candidate causes as text, such as "a|b", and "" for a censored row."""
    return ["|".join(np.array(prepared.causes)[row]) for row in prepared.candidates]


def test_numeric_codes_sort_as_numbers_and_zero_is_censored():
    prepared = code([10, 0, 2.0, "2", " 10 ", "2|10", 1])
    assert prepared.causes == ("1", "2", "10")
    assert sets(prepared) == ["10", "", "2", "2", "10", "2|10", "1"]
    assert [prepared.cause_index(label) for label in (10, 10.0, "10.0", np.int8(10))] == [2] * 4
    with pytest.raises(DataError, match=r"no cause 3.*'1', '2', '10'"):
        prepared.cause_index(3)


def test_case_and_spaces_do_not_matter_and_the_usual_spelling_is_shown():
    with pytest.warns(CrjaxWarning, match="' Alive', 'alive'; 'HEART ', 'Heart'. To keep them apart"):
        prepared = code(["HEART ", "Heart", "Heart", " Alive", "alive", "cancer", "None"], censored="ALIVE")
    assert sets(prepared) == ["Heart", "Heart", "Heart", "", "", "cancer", "None"]
    assert prepared.causes == ("cancer", "Heart", "None")


@pytest.mark.filterwarnings("ignore:Column 'c' has spellings that were merged into one label. 'A', 'a'")
def test_masked_sets_in_every_form():
    prepared = code(
        ["a", "b", "c", "b | A", {"a", "c"}, ["c", "b"], "x", "x|c", "?"],
        censored=(),
        unknown="?",
        recode={"x": {"a", "b"}},
    )
    assert sets(prepared) == ["a", "b", "c", "a|b", "a|c", "b|c", "a|b", "a|b|c", "a|b|c"]


def test_the_table_of_how_each_label_was_counted():
    prepared = code(
        ["x", "y", "y", "z", "w", "ok", None, "v", "x"],
        censored="ok",
        blank="unknown",
        recode={"x": "b", "y": "a", "z": "a|b", "w": "c", "v": "ok"},
        causes=["c", "b", "a"],
        until=8,
    )
    assert prepared.causes == ("c", "b", "a")
    assert prepared.labels.to_numpy().tolist() == [
        ["ok", "censored", 1],
        ["v", "censored", 1],
        ["w", "c", 1],
        ["x", "b", 1],
        ["x", "censored", 1],
        ["y", "a", 2],
        ["z", "b|a", 1],
        ["(blank)", "unknown", 1],
    ]


def test_recoding_is_one_step():
    assert sets(code([0, 1, 2, 3], recode={1: 2, 2: 1, 3: 0})) == ["", "2", "1", ""]


@pytest.mark.parametrize(
    "event", [[0, 1, 1, 1], [False, True, True, True], ["no", "Yes", "yes", "yes"], pd.array([0, 1, 1, 1], "Int8")]
)
@pytest.mark.parametrize("filler", [None, "", "alive", 0])
def test_with_an_event_a_blank_failure_is_unknown(event, filler):
    assert sets(code([filler, "a", np.nan, "b"], event=event)) == ["", "a", "a|b", "b"]


def test_zero_can_be_given_another_meaning():
    assert sets(code([0, 0, 1, 2], event=[0, 1, 1, 1], unknown=0)) == ["", "1|2", "1", "2"]
    assert sets(code([0, 1, 2], censored=2)) == ["0", "1", ""]


def test_blank_settles_a_blank():
    assert sets(code(["a", None, "b", "NA"], blank="censored")) == ["a", "", "b", ""]
    assert sets(code([1, None, 2, 0], blank="unknown")) == ["1", "1|2", "2", ""]


def test_a_declared_label_is_never_a_blank():
    assert sets(code(["a", "NA", "b", None], unknown="NA", blank="censored")) == ["a", "a|b", "b", ""]


def test_until_comes_before_the_causes_are_read():
    prepared = code([1, 0, 2, 3, None, 9], unknown=9, until=3)
    assert sets(prepared) == ["1", "", "2", "", "", ""]
    assert (prepared.time.tolist(), prepared.censored_at_until) == ([1, 2, 3, 3, 3, 3], 3)


def test_smallest_tables():
    assert code([0, 0]).candidates.shape == (2, 0)
    assert code([0], causes=["a", "b"]).candidates.tolist() == [[False, False]]
    assert code([1]).candidates.tolist() == [[True]]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["a", "alive"], {}, "which label of column 'c' means censored.*'a', 'alive'"),
        (["a", "alive"], {"censored": "alvie"}, "censored= names 'alvie'.*Did you mean 'alive'"),
        ([0, 1], {"unknown": 9}, "unknown= names 9"),
        ([0, 1], {"recode": {2: "a"}}, "recode= names 2"),
        ([0, 1, None], {"unknown": "NA"}, "blank='unknown'"),
        ([0, 1, None], {}, "'c' is blank in row 2.*blank='censored'"),
        ([0, 1], {"censored": 0, "unknown": 0}, "both"),
        ([0, 1], {"censored": 0, "recode": {0: "a"}}, "recode= and also"),
        ([0, 1], {"recode": {1: "a", "1": "b"}}, "two meanings"),
        ([1, 2, 3], {"censored": 1, "recode": {2: 1, 3: 2}}, "also the code for censored"),
        ([0, 1], {"recode": {1: set()}}, "to a blank"),
        ([0, 1, "0|1"], {}, "blank or censored member"),
        ([0, 1, "1|"], {}, "blank or censored member"),
        ([0, 1, 2], {"causes": [1]}, "has '2', not in causes=, in row 2"),
        ([0, 1], {"causes": [1, "1"]}, "each cause once"),
        ([0, 1], {"censored": 0, "causes": [0, 1]}, "causes= and also"),
        ([0, 9, 9], {"unknown": 9}, "No failure has a known cause.*rows 1, 2"),
        ([0, "1|2"], {}, "No failure has a known cause"),
        ([None, 1, 2], {"event": [1, 2, 2]}, "'d' must be 0/1.*coded 1/2"),
        ([None, 1], {"event": [None, 1]}, "'d' is blank in row 0"),
        (["a", "a", "b"], {"event": [0, 1, 1]}, "says censored.*gives the cause 'a' in row 0"),
        ([0, 0, 1], {"event": [0, 1, 1]}, "records a failure.*row 1"),
        ([0, 1], {"event": [0, 1], "blank": "censored"}, "already says"),
        ([0, 1], {"blank": "drop"}, "blank='drop'"),
        (range(50), {}, "49 different causes, in only 49 rows"),
        (list(range(200)) * 2, {}, "199 different causes, and the limit is 100"),
        (range(20_000), {}, "20,000 different labels"),
    ],
)
def test_refusals(cells, options, message):
    with pytest.raises(DataError, match=message):
        code(cells, **options)


@pytest.mark.parametrize("label", ["Unknown", "?", -1, 99, 9, "cause not known", "Ill Defined"])
def test_an_undeclared_unknown_is_pointed_out(label):
    with pytest.warns(CrjaxWarning, match="give it in unknown=") as caught:
        prepared = code([0, 1, 2, label], censored=0)
    assert prepared.notes == tuple(str(warning.message) for warning in caught)
    assert len(code([0, 1, 2, label], censored=0, causes=[1, 2, label]).causes) == 3


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ([1, 2, 2], {}, "no 0, so nobody is counted as censored"),
        (["alive", "censored", "a"], {"censored": "alive"}, "'censored'.*give it in censored="),
        (["alive", "alive.", "a"], {"censored": "alive"}, "look alike"),
        (["a", "b", "a;b"], {"censored": ()}, "masked set"),
        ([0, 1, 9], {"unknown": 9}, "only one cause"),
        ([None, "rare", "a"], {"event": [0, 0, 1]}, "gives the cause 'rare' in row 1"),
    ],
)
def test_warnings(cells, options, message):
    with pytest.warns(CrjaxWarning, match=message):
        code(cells, **options)
