"""A user's own code gets the values that it was given: its globals at the time, and each row's own entry."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import CrjaxWarning, DataError, estimators
from crjax.estimators import Attribution, Shares

CHANCE = 0.5
POWER = 1
BY_ROW = np.zeros(1)
OUTCOME = crjax.Outcome("t", "c", unknown=9)
TABLE = pd.DataFrame({"t": np.arange(1.0, 41), "c": [1, 9, 2, 9, 0] * 8, "x": [0.0, 1, 1, 0, 1, 0, 0, 1] * 5})
CHANCES = np.random.default_rng(0).random(40)


def split(sample, chance):
    """Unknown causes go to the first with this chance."""
    guessed = jnp.column_stack([chance, 1 - chance])
    return Shares(jnp.where(sample.known[:, None], sample.candidates, guessed), jnp.ones_like(sample.time))


class ByGlobal(Attribution):
    def shares(self, sample, state, parameters):
        return split(sample, CHANCE * jnp.ones_like(sample.time))


class ByRow(Attribution):
    def __init__(self, chances):
        self.chances = chances

    def shares(self, sample, state, parameters):
        return split(sample, self.chances[sample.order])


class AsWeights(ByRow):
    def shares(self, sample, state, parameters):
        weights = jnp.take(self.chances, sample.order, axis=1, mode="clip")[0]
        return Shares(sample.candidates * weights[:, None], weights)


class ByGlobalRow(Attribution):
    def shares(self, sample, state, parameters):
        return split(sample, jnp.asarray(BY_ROW)[sample.order])


def power_law(params, t, z):
    return jnp.exp(params) * t**POWER


def test_each_fit_of_a_method_has_its_own_global(monkeypatch):
    sample = crjax.Sample.from_arrays([1], [-1], n_causes=2)
    for chance in (0.25, 0.75, 0.25):
        monkeypatch.setitem(globals(), "CHANCE", chance)
        for call in (lambda f: f, jax.jit):
            events = call(lambda sample: estimators.shares(sample, method=ByGlobal()).events)(sample)
            assert events.tolist() == [[chance, 1 - chance]]


@pytest.mark.slow
def test_a_fit_predicts_with_its_own_global_after_the_loop(monkeypatch):
    fits = {}
    table = {"t": [1, 2, 3, 4], "c": [1, 9, 2, 9]}
    for chance in (0.25, 0.75):
        monkeypatch.setitem(globals(), "CHANCE", chance)
        fits[chance] = crjax.nonparametric(table, crjax.Outcome("t", "c", unknown=9, censored=()), method=ByGlobal())
    for chance, fit in fits.items():
        assert_allclose(fit.predict("incidence", times=[4])["estimate"].iloc[0], (1 + 2 * chance) / 4)


@pytest.mark.slow
def test_each_fit_of_a_family_has_its_own_global(monkeypatch):
    fits = {}
    times = np.array([1.0, 2, 3, 4])
    table = {"t": times, "c": [1, 1, 0, 1]}
    for power in (1, 2):
        monkeypatch.setitem(globals(), "POWER", power)
        fits[power] = crjax.parametric(table, crjax.Outcome("t", "c"), family=power_law, start=np.zeros(1))
    for power, fit in pickle.loads(pickle.dumps(fits)).items():
        rate = 3 / (times**power).sum()
        assert_allclose(fit.summary()["estimate"], np.log(rate), rtol=1e-7)
        assert_allclose(fit.predict("cumulative_hazard", times=[3])["estimate"], rate * 3**power, rtol=1e-7)


def test_each_study_of_a_design_has_its_own_global(monkeypatch, tmp_path):
    def draw(key):
        return crjax.Sample.from_arrays(POWER + 0 * jax.random.uniform(key, (2,)), jnp.ones(2, int), n_causes=1)

    def run(**options):
        return crjax.simulate.study(design, {"time": lambda s: {"coef": s.time[:1]}}, replicates=2, **options)

    design = crjax.simulate.Design(draw, [1.0])
    assert run(checkpoint=tmp_path).estimates()["estimate"].tolist() == [1, 1]
    monkeypatch.setitem(globals(), "POWER", 2)
    assert run().estimates()["estimate"].tolist() == [2, 2]
    with pytest.raises(DataError, match="another design"):
        run(checkpoint=tmp_path)


def effects(table, method, formula="x", **options):
    outcome = OUTCOME if (table["c"] == 9).any() else crjax.Outcome("t", "c")
    return crjax.additive(table, outcome, formula, method=method, variance="robust", **options).summary()


def test_an_array_for_each_row_follows_the_rows_that_are_kept():
    expected = effects(TABLE[1:], ByRow(CHANCES[1:]))
    for chances in (CHANCES, CHANCES[1:]):
        with pytest.warns(CrjaxWarning, match="Dropped 1 of 40"):
            found = effects(TABLE.assign(x=TABLE["x"].mask(TABLE.index == 0)), ByRow(chances))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"formula": "x:period", "periods": [20]}])
def test_any_axis_of_an_array_follows_the_rows_with_counts_of_zero_and_with_periods(options):
    table = TABLE.assign(c=TABLE["c"].replace(9, 1), n=1 * (TABLE.index != 3), w=CHANCES)
    expected = effects(table, "cc", counts="n", weights="w", **options)
    found = effects(table, AsWeights(np.vstack([CHANCES, 0 * CHANCES])), counts="n", **options)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


def test_an_array_that_fits_no_rows_or_cannot_be_cut_is_refused(monkeypatch):
    for length in (10, 39, 41):
        with pytest.raises(DataError, match=f"ByRow indexes an array of {length} values.*table has 40 rows"):
            effects(TABLE, ByRow(np.zeros(length)))
    monkeypatch.setitem(globals(), "BY_ROW", CHANCES)
    with pytest.raises(DataError, match=r"array of 40 values.*39 are fitted.*as an attribute"):
        effects(TABLE.assign(w=1.0 * (TABLE.index > 0)), ByGlobalRow(), weights="w")


def test_at_the_array_level_a_short_array_is_refused_or_gives_no_shares():
    def first_shares(sample, chances):
        return estimators.shares(sample, method=ByRow(chances)).events[:, 0]

    sample = crjax.Sample.from_arrays([3, 1, 2], [-1, -1, -1], n_causes=2)
    chances = np.array([0.1, 0.2, 0.3])
    assert_allclose(first_shares(sample, chances), chances)
    with pytest.raises(DataError, match=r"array of 2 values.*sample has 3 rows"):
        first_shares(sample, chances[:2])
    assert np.isnan(jax.jit(first_shares)(sample, chances[:2])).all()
