"""Fine–Gray with groups of censoring, and with delayed entry."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.estimators import fine_gray
from tests import cohorts
from tests.cohorts import OUTCOME

WITH_ENTRY = crjax.Outcome("t", "c", censored="0", entry="start")


def untied():
    random = np.random.default_rng(4)
    table = cohorts.frame(cohorts.simple(m=2, hide=None))
    table["t"] += 0.05 + 0.04 * random.random(150)
    return table.assign(start=table.t * random.random(150) * (random.random(150) < 0.5), site=np.arange(150) % 3)


def test_groups_of_censoring_agree_with_crr():
    """The figures are those of R's cmprsk::crr with `cengroup`, on tied data."""
    table = cohorts.frame(cohorts.simple(m=2, hide=None)).assign(site=np.arange(150) % 3)
    found = crjax.fine_gray(
        table.assign(t=table.t + 1), OUTCOME, "x + arm", censoring="site", variance="robust"
    ).summary()
    assert_allclose(found.estimate["1"], [0.3967681101, -1.0372180120], rtol=1e-7)


@pytest.mark.slow
def test_influence_includes_that_on_the_groups_weights():
    table = untied().assign(w=1.0)

    def fit(moved):
        options = {"censoring": "site", "weights": "w", "variance": "robust"}
        return crjax.fine_gray(table.assign(w=1 + moved * table.x), WITH_ENTRY, "x + arm", **options)

    derivatives = (fit(1e-5).summary().estimate - fit(-1e-5).summary().estimate) / 2e-5
    assert_allclose(table.x @ fit(0).influence, derivatives, rtol=1e-6)


@pytest.mark.slow
def test_delayed_entry_agrees_with_finegray():
    """The figures are those of R's survival::finegray and coxph."""
    found = crjax.fine_gray(untied(), WITH_ENTRY, "x + arm", variance="robust").summary()
    assert_allclose(found.estimate["1"], [0.3455430696, -1.1498941371], rtol=1e-7)


@pytest.mark.long
def test_periods_with_entry_and_groups():
    whole, cut = (
        crjax.fine_gray(untied(), WITH_ENTRY, "x + arm", censoring="site", periods=periods, variance="robust")
        for periods in (None, [0.3, 0.8])
    )
    pd.testing.assert_frame_equal(whole.summary(), cut.summary(), rtol=1e-7)


@pytest.mark.long
def test_the_array_level_takes_labels_or_a_function():
    data = cohorts.simple(m=2, hide=None)
    sample = crjax.Sample.from_arrays(**data, n_causes=2)
    arm = data["covariates"][:, 1]
    expected = crjax.fine_gray(cohorts.frame(data), OUTCOME, "x + arm", censoring="arm", variance="robust").summary()
    by_labels = fine_gray.fit(sample, method="cc", censoring=np.where(arm, "new", "old"))
    traced = jax.jit(lambda sample, by: fine_gray.fit(sample, method="cc", censoring=lambda s: by * s.covariates[:, 1]))
    for found in (by_labels, traced(sample, 1.0)):
        assert_allclose([found.coef.ravel(), found.se.ravel()], [expected.estimate, expected.se], rtol=1e-8)
    assert traced(sample, 8.0).status == traced(sample, 0.5).status == crjax.Status.TOO_MANY_GROUPS
    with pytest.raises(crjax.DataError, match="a label for each"):
        fine_gray.fit(sample, censoring=arm[1:])


def shorter_follow_up(n):
    """The arm has no effect, and most competing failures come before its follow-up ends."""
    random = np.random.default_rng(0)
    arm = np.arange(n) % 2
    first = random.random(n) < 0.4
    time = random.exponential(np.where(first, 1.5, 0.3))
    end = random.uniform(0, np.where(arm, 1.2, 8))
    return pd.DataFrame({"t": np.minimum(time, end), "c": (2 - first) * (time < end), "arm": arm})


@pytest.mark.slow
def test_censoring_that_depends_on_a_term_warns_until_it_is_named():
    table = shorter_follow_up(4000)
    outcome = crjax.Outcome("t", "c")
    with pytest.warns(crjax.CrjaxWarning, match="censoring depends on 'arm'.* censoring="):
        assert crjax.fine_gray(table, outcome, "arm").summary().z["1", "arm"] < -4
    assert abs(crjax.fine_gray(table, outcome, "arm", censoring="arm").summary().z["1", "arm"]) < 3


def test_entry_that_depends_on_a_term_is_found():
    from crjax.results.follow_up import dependent_terms
    from crjax.tables import prepare

    random = np.random.default_rng(0)
    arm = np.arange(2000) % 2
    table = pd.DataFrame(
        {"t": random.exponential(size=2000), "c": random.integers(1, 3, 2000), "arm": arm, "x": random.random(2000)}
    )
    table["start"] = random.uniform(0, 0.2 + arm)
    table = table[table.start < table.t]
    for censoring, expected in ((None, {"entry": ["arm"]}), ("arm", {})):
        data = prepare(table, crjax.Outcome("t", "c", censored=(), entry="start"), "arm + x", censoring=censoring)
        assert dependent_terms(data) == expected
