"""Seeded properties of the reader and the label parser: the right answer or a DataError, and nothing else."""

import csv
import random

import numpy as np
import pandas as pd
import pytest

from crjax import DataError
from crjax.files.reading import read_table
from crjax.tables import Outcome, prepare

pytestmark = pytest.mark.filterwarnings("ignore::crjax.CrjaxWarning")

WORDS = ["a", "heart, other", "x;y", "a|b", 'the "big" one', "None", "café", "1,2,3", "<5", "-", "two words"]
CELLS = [
    0,
    1,
    2,
    1.0,
    " 2 ",
    -1,
    1.5,
    True,
    None,
    np.nan,
    "",
    "NA",
    "a",
    "A ",
    "b",
    "a|b",
    "0|1",
    "|",
    {"a", "b"},
    set(),
    b"a",
]


def random_column(rng, rows):
    kind = rng.choice(["whole", "rounded", "rounded", "words"])
    if kind == "words":
        return [rng.choice(WORDS) for _ in range(rows)]
    digits, scale = 0 if kind == "whole" else rng.randint(1, 5), 10 ** rng.randint(0, 6)
    return [round(rng.uniform(-1, 3) * scale, digits) if rng.random() > 0.1 else np.nan for _ in range(rows)]


def test_any_dialect_is_read_rightly_or_refused_as_ambiguous(tmp_path):
    rng = random.Random(0)
    path = tmp_path / "table.csv"
    unaided = 0  # the files that are read without being told their decimal mark
    for _ in range(300):
        rows = rng.randint(1, 12)
        table = pd.DataFrame(
            {"id": range(rows)} | {f"x {i}": random_column(rng, rows) for i in range(rng.randint(1, 5))}
        )
        decimal = rng.choice(".,")
        text = rng.choice(["", "\n", "A title\n\n"]) + table.to_csv(
            index=False,
            sep=rng.choice(",;\t"),
            decimal=decimal,
            na_rep=rng.choice(["", "NA", "."]),
            quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
            lineterminator=rng.choice(["\n", "\r\n", "\r"]),
        )
        path.write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
        try:
            got = read_table(path)
            unaided += 1
        except DataError as error:
            if "decimal mark" not in str(error):
                raise
            got = read_table(path, decimal=decimal)
        pd.testing.assert_frame_equal(got, table, check_dtype=False, check_exact=True, obj=repr(text))
    assert unaided > 270


def assert_consistent(prepared):
    n = len(prepared.time)
    assert prepared.candidates.shape == (n, len(prepared.causes))
    assert prepared.covariates.shape == (n, len(prepared.terms))
    assert np.isfinite(prepared.time).all()
    assert np.isfinite(prepared.covariates).all()
    failures = prepared.labels.query("counted_as != 'censored'")["rows"].sum()
    assert (prepared.labels["rows"].sum(), failures) == (n, prepared.candidates.any(axis=1).sum())


def test_damaged_files_raise_only_data_errors(tmp_path):
    rng = random.Random(1)
    path = tmp_path / "table.csv"
    accepted = 0
    clean = b'time;cause;x\n1,5;"a";1\n2;alive;5\n3,25;b;2\n4;a|b;8\n5;a;3\n'
    for _ in range(500):
        content = bytearray(clean)
        for _ in range(rng.randint(1, 3)):
            start = rng.randrange(len(content))
            content[start : start + rng.randint(0, 3)] = rng.choices(b'\0\t\n\r ",.;|-e09\xc3\xff', k=rng.randint(0, 2))
        path.write_bytes(content)
        try:
            prepared = prepare(read_table(path), Outcome("time", "cause", censored="alive"), "x")
        except DataError:
            continue
        accepted += 1
        assert_consistent(prepared)
    assert accepted


def test_any_labels_raise_only_data_errors():
    rng = random.Random(2)
    accepted = 0
    for _ in range(1000):
        cells = rng.choices(CELLS, k=rng.randint(1, 5))
        options = {name: [rng.choice(cells)] for name in ("censored", "unknown", "causes") if rng.random() < 0.3}
        if rng.random() < 0.3:
            options["recode"] = {str(rng.choice(cells)): rng.choice(CELLS)}
        table = {"t": 1, "c": pd.Series(cells, dtype=object), "d": rng.choices([0, 1], k=len(cells))}
        try:
            outcome = Outcome("t", "c", event=rng.choice([None, "d"]), blank=rng.choice([None, "unknown"]), **options)
            prepared = prepare(table, outcome, None)
        except DataError:
            continue
        accepted += 1
        assert_consistent(prepared)
    assert accepted
