"""A table remembers its file's lines and spellings, and never attaches them to the wrong rows."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

from crjax import DataError
from crjax.files.provenance import numbered_as_shown
from crjax.files.reading import read_table
from crjax.tables import Outcome, prepare
from crjax.tables.table import Table

TEXT = 'My trial\n\nt,c,code,note\n5,1,1.1,"two\nlines"\n2,0,1.10,\n\n-3,1,2,\n4,1,1.10,\n4,1,1.1,\n7,0,,\n'
CODES = ["1.1", "1.10", "2", "1.10", "1.1", ""]
MOVES = {
    "as read": lambda table: table,
    "filtered": lambda table: table[table.t < 5],
    "sorted": lambda table: table.sort_values("t"),
    "with a new column": lambda table: table.assign(double=2 * table.t),
    "filtered and renumbered": lambda table: table[table.t != 4].reset_index(drop=True),
    "with a new index": lambda table: table[:3].set_axis(["a", "b", "c"]),
}


@pytest.fixture
def read(tmp_path):
    def read(text=TEXT):
        (tmp_path / "trial.csv").write_text(text)
        return read_table(tmp_path / "trial.csv")

    return read


@pytest.mark.parametrize("move", MOVES)
def test_a_bad_cell_is_named_by_its_line(read, move):
    table = MOVES[move](read())
    with pytest.raises(DataError, match=rf"negative in line 8 of the file \(index '?{table.t.idxmin()}'?\)"):
        prepare(table, Outcome("t", "c"), None)


def test_no_wrong_line_is_ever_named(read):
    rng = np.random.default_rng(0)
    named = 0
    original = read("t,c\n" + "".join(f"{t},{c}\n" for t, c in rng.integers(0, 4, (12, 2)))).assign(line=range(2, 14))
    other = read("t,c\n9,9\n0,0\n").assign(line=-1)
    steps = [
        lambda table: table.sample(frac=0.7, random_state=rng),
        lambda table: table.sort_values(["c", "t"]),
        lambda table: table.reset_index(drop=True),
        lambda table: table.assign(t=table.t + 1),
        lambda table: pd.concat([table, other], ignore_index=True),
    ]
    for _ in range(200):
        table = original
        for step in rng.choice(len(steps), 2, replace=False):
            table = steps[step](table)
        row = rng.integers(len(table))
        if found := re.match(r"line (\d+)", Table(table).describe_rows(np.arange(len(table)) == row)):
            assert int(found[1]) == table["line"].iloc[row]
            named += 1
    assert 20 < named < 180


def test_the_table_is_an_ordinary_one(read, tmp_path):
    table = read()
    assert isinstance(table.index, pd.RangeIndex)
    assert table["code"].dtype == np.float64
    table.to_parquet(tmp_path / "trial.parquet")
    assert b"crjax.tables" not in pickle.dumps(table)
    for copy in (pickle.loads(pickle.dumps(table)), pd.read_parquet(tmp_path / "trial.parquet"), pd.concat([table])):
        pd.testing.assert_frame_equal(copy, table)


@pytest.mark.parametrize("move", MOVES)
def test_codes_that_are_equal_as_numbers_stay_apart(read, move):
    frame = MOVES[move](read().assign(expected=CODES))
    table = Table(frame).where(np.arange(len(frame)) > 0)
    assert table.written("code").fillna("").tolist() == frame["expected"].tolist()[1:]
    assert not table.notes


def test_twins_stay_apart_on_the_command_line(read):
    assert Table(numbered_as_shown(read())).written("code").fillna("").tolist() == CODES


def test_twins_in_other_notations(read, tmp_path):
    pd.DataFrame({"t": [1, 2, 3], "code": [1.1, "1.10", "007"]}).to_excel(tmp_path / "book.xlsx", index=False)
    for frame in (read("t;code\n1;1,1\n2; 1,10\n3;7,0\n"), read_table(tmp_path / "book.xlsx")):
        assert frame["code"].tolist() == [1.1, 1.1, 7]
        assert Table(frame).written("code").tolist() == ["1.1", "1.10", "7"]


def test_one_spelling_is_read_as_a_number(read):
    assert Table(read("t,code\n1,1.10\n2,1.10 \n3,2\n4,2.0\n")).written("code").tolist() == [1.1, 1.1, 2, 2]


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.assign(t=table.t / 12),
        lambda table: table[["code", "t"]],
        lambda table: table.astype({"code": "category", "t": str}),
        lambda table: table[1:].reset_index(drop=True),  # two rows differ in nothing but the spelling
        lambda table: pickle.loads(pickle.dumps(table)),
    ],
)
def test_twins_that_can_no_longer_be_told_apart_are_pointed_out(read, change):
    table = Table(change(read()))
    assert table.written("code").nunique() == 2
    assert "'1.1', '1.10' in its file" in table.notes[0]


def test_spellings_do_not_outlive_their_column(read):
    table = Table(read().assign(code=list("abcabc")))
    assert (table.written("code").tolist(), table.notes) == (list("abcabc"), [])
