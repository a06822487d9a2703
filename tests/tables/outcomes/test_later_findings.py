"""Causes that a second stage found, and failures found at inspections, in tables and at the array level."""

import jax
import numpy as np
import pandas as pd
import pytest

import crjax
from crjax import DataError, Sample
from crjax.core.sample import restrict
from crjax.tables import Outcome, prepare

NAN = np.nan


def read(*, until=None, formula=None, changes=(), **options):
    table = {
        "t": [5, 2, 8, 3, 7, 0.3],
        "c": ["a", "alive", "a|b", "?", "c", "b|c"],
        "found": ["a", None, " B", "cardiac", None, "?"],
        "seen": [None, None, 6, 0, None, None],
    }
    options = {"censored": "alive", "unknown": "?", "recode": {"cardiac": "c"}, "resolved": "found"} | options
    return prepare(table | dict(changes), Outcome("t", "c", after="seen", **options), formula, until=until)


def test_resolved_labels_mean_what_they_do_in_the_cause_column():
    assert read().resolved.tolist() == [1, 0, 2, 3, 0, 0]
    table = {"t": [1, 2, 3, 4], "c": [1, 9, 9, 0], "found": [NAN, 2.0, 0.0, 0.0]}
    outcome = Outcome("t", "c", unknown=9, resolved="found", causes=[2, 1])
    assert prepare(table, outcome, None).resolved.tolist() == [0, 1, 0, 0]


def test_until_censors_what_was_found_later():
    prepared = read(until=5.5)
    assert prepared.resolved.tolist() == [1, 0, 0, 3, 0, 0]
    np.testing.assert_array_equal(prepared.after, [NAN, NAN, NAN, 0, NAN, NAN])
    assert read(changes={"seen": [None] * 6}).after is None


def test_after_is_read_like_the_time():
    table = pd.DataFrame({"from": "2020-01-01", "t": "2020-01-29", "c": 1, "seen": ["2020-01-15", "", "2020-01-01"]})
    prepared = prepare(table, Outcome("t", "c", origin="from", after="seen", unit="weeks"), None)
    np.testing.assert_array_equal(prepared.after, [2, NAN, 0])
    assert read(changes={"seen": [None, None, 0.1 + 0.2, 0, None, None]}).after[2] == 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"changes": {"found": [None, "a", None, "cardiac", None, None]}},
            "'found' has 'a', but nobody failed, in row 1",
        ),
        (
            {"changes": {"found": ["b", None, "cardiac", None, None, None]}},
            "outside the set in column 'c', in rows 0, 2",
        ),
        ({"changes": {"found": [None, None, "a|b", "cardiac", None, "d"]}}, "not one of the causes .* in rows 2, 5"),
        ({"changes": {"seen": [5, None, 9, 0, None, 0.1 + 0.2]}}, "'seen' is not before 't' in rows 0, 2, 5"),
        ({"changes": {"seen": [None, 1, None, None, None, None]}}, "nobody failed, in row 1"),
        ({"changes": {"seen": [-1, None, None, None, None, None]}}, "'seen' is negative in row 0"),
        ({"until": 7}, "until=7 falls between 'seen' and 't' in row 2"),
        ({"formula": "found"}, "part of the outcome"),
    ],
)
def test_contradictions_name_their_rows(options, message):
    with pytest.raises(DataError, match=message):
        read(**options)


def sample(*, resolved=(2, NAN, 0, 1), after=(2, NAN, NAN, 0), **options):
    return Sample.from_arrays([4, 1, 3, 2], [-1, 0, 2, -1], n_causes=2, resolved=resolved, after=after, **options)


def test_a_sample_sorts_censors_and_pads_resolved_and_after():
    whole, cut = sample(), sample(until=2)
    assert (whole.resolved.tolist(), whole.after.tolist()) == ([0, 1, 0, 2], [1, 0, 3, 2])
    assert (cut.resolved.sum(), cut.inspected.sum()) == (1, 1)
    longer = Sample.from_arrays(np.ones(5), np.ones(5), n_causes=2, resolved=np.zeros(5), after=np.zeros(5))
    stacked = crjax.stack([whole, longer])
    assert stacked.resolved[0].tolist() == [0, 1, 0, 2, 0]
    assert jax.tree.map(lambda leaf: leaf[0], stacked).inspected.tolist() == [False, True, False, True, False]
    assert restrict(whole, whole.time < 3).resolved.tolist() == [0, 1, 0, 0]
    assert sample(resolved=[7, 0, 0, 1], after=[9, NAN, NAN, 0], weights=[0, 1, 1, 1]).inspected.sum() == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolved": [3, 1, 1, 1]}, r"resolved must .* rows \[0, 1, 2\]"),
        ({"after": [4, NAN, -1, 0]}, r"after must be before .* rows \[0, 2\]"),
        ({"after": [NAN, 0, NAN, NAN]}, r"censored rows: see rows \[1\]"),
        ({"until": 3}, r"until must not fall .* rows \[0\]"),
    ],
)
def test_a_sample_checks_resolved_and_after(options, message):
    with pytest.raises(DataError, match=message):
        sample(**options)
    assert not jax.jit(lambda options: sample(**options).valid)(jax.tree.map(float, options))


@pytest.mark.parametrize("model", ["additive", "cox", "cox_shared_effect", "cox_shared_baseline", "nonparametric"])
def test_only_parametric_takes_inspections(model):
    with pytest.raises(DataError, match="Use parametric"):
        getattr(crjax.estimators, model).fit(sample(resolved=None))
