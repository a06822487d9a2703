"""An interval between inspections that spans several of a subject's rows."""

from itertools import pairwise

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crjax

OUTCOME = crjax.Outcome("t", "c", entry="start", after="after")
WHOLE = pd.DataFrame({"t": [4.0, 8, 12, 12], "c": [1, 1, 1, 0], "after": [0, 4, 8, np.nan], "start": 0.0, "n": 10})
WHOLE = WHOLE.assign(id=range(4), x=[0, 1, 0, 1])


def cut(*before_the_end):
    ends = [WHOLE.start, *(WHOLE.t - back for back in before_the_end), WHOLE.t]
    pieces = [WHOLE.assign(start=start.clip(0), t=end) for start, end in pairwise(ends)]
    table = pd.concat([*(piece.assign(c=0, after=np.nan) for piece in pieces[:-1]), pieces[-1]], ignore_index=True)
    return table[table.t > 0]


def columns(table):
    names = {"time": "t", "cause": "c", "entry": "start", "after": "after", "subject": "id", "covariates": "x"}
    return {name: table[column].to_numpy() for name, column in names.items()}


@pytest.mark.long
def test_split_rows_give_the_fit_of_whole_ones():
    seen = stats.CensoredData(interval=[[0, 4], [4, 8], [8, 12]], right=[12])
    b10 = stats.weibull_min(*stats.weibull_min.fit(seen, floc=0)).ppf(0.1)
    tables = WHOLE, cut(1), cut(6, 4, 1)[::-1]
    whole, *split = (crjax.parametric(one, OUTCOME, counts="n", subject="id", variance="robust") for one in tables)
    assert_allclose(split[0].quantile("net_survival", [0.9]).estimate, b10, rtol=1e-4)
    for fit in split:
        pd.testing.assert_frame_equal(fit.summary(), whole.summary(), rtol=1e-8)


def test_earlier_rows_end_where_the_interval_starts():
    given = columns(cut(6, 1).query("id < 2"))
    for sample in (
        crjax.Sample.from_arrays(**given, n_causes=1),
        jax.jit(lambda c: crjax.Sample.from_arrays(**c, n_causes=1))(given),
    ):
        rows = np.column_stack([sample.subject, sample.entry, sample.time])[np.argsort(sample.order)]
        assert rows.tolist() == [[1, 0, 2], [0, 0, 0], [1, 2, 4], [0, 0, 4], [1, 4, 8]]
        assert sample.valid


@pytest.mark.parametrize("change", [{"x": 2}, {"t": 6.5}])
def test_a_change_or_a_gap_within_the_interval_is_refused(change):
    table = cut(1)
    table.loc[1, list(change)] = list(change.values())
    with pytest.raises(crjax.DataError, match=r"last seen working \('after'\), in rows 1\D+5\b"):
        crjax.parametric(table, OUTCOME, "x", subject="id")
    with pytest.raises(crjax.DataError, match=r"no gap.*rows \[1, 5\]"):
        crjax.Sample.from_arrays(**columns(table), n_causes=1)
    assert not jax.jit(lambda given: crjax.Sample.from_arrays(**given, n_causes=1).valid)(columns(table))
