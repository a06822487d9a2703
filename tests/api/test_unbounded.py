"""Nothing comes from where a solver stopped, and nothing finite is called infinite."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import crjax

OUTCOME, WITH_ENTRY = crjax.Outcome("t", "c"), crjax.Outcome("t", "c", entry="start")
NEVER_AT_ZERO = pd.DataFrame({"t": np.arange(1, 41), "x": [0, 1] * 20, "c": [2, 1, 0, 2, 0, 1, 2, 0] * 5})
PLAIN = pd.DataFrame({"t": np.arange(1, 41), "c": 1, "start": 0, "id": range(40)})
PLAIN["z"] = (7 * PLAIN.id % 10 + 3 * (PLAIN.id < 20)) / 10

every_model = pytest.mark.parametrize("model", [crjax.cox, crjax.fine_gray, crjax.cox_shared_baseline])


def unbounded(model, table, formula, **options):
    with pytest.warns(crjax.CrjaxWarning, match="runs to infinity|cannot be estimated"):
        return model(table, OUTCOME, formula, **options)


@pytest.mark.long_after_first
@every_model
def test_a_cause_that_never_occurs_at_one_level(model):
    fit = unbounded(model, NEVER_AT_ZERO, "x")
    ratio = fit.contrast("incidence", {"x": 1}, {"x": 0}, [30], scale="ratio").set_index("cause")
    assert ratio.loc["1", "estimate":].isna().all()
    assert np.isfinite(ratio.loc["2", "estimate":].astype(float)).all()
    first = fit.predict("incidence", {"x": [0, 0.5, 1, 2]}, [30]).query("cause == '1'")
    assert first.estimate.iloc[0] == 0
    assert first.upper.iloc[0] > 1 - 0.025 ** (1 / 15)  # of the 20 with x = 0, 5 are censored and 8 fail otherwise
    assert first.estimate.isna().tolist() == first.upper.isna().tolist() == [False, True, False, True]


@pytest.mark.long
def test_other_routes_give_the_same_limits():
    fit, who = unbounded(crjax.cox, NEVER_AT_ZERO, "x", variance="robust"), {"x": [0, 0.5, 1, 2]}
    expected = fit.predict("incidence", who, [30])
    assert np.isnan(expected.upper[0])  # the sandwich would give an interval of no width
    many = fit.predict("incidence", {"x": who["x"] * 70}, [30], intervals=False)
    assert_allclose(many.estimate[:8], expected.estimate, rtol=1e-8)
    marginal = fit.predict("incidence", [crjax.Marginal({"x": x}) for x in who["x"]], [30])
    assert_allclose(marginal.estimate, expected.estimate, rtol=1e-7)
    sample = crjax.Sample.from_arrays(*(NEVER_AT_ZERO[name] for name in "tcx"), n_causes=2)
    traced = jax.jit(jax.vmap(partial(crjax.estimators.cox.curves, sample, times=[30.0])))(np.c_[who["x"]])
    assert_allclose(traced.upper.ravel(), expected.upper, rtol=1e-7)


def test_a_small_category_without_failures():
    """Its limit is that of its own two subjects, and the default profile is not a mixture with it."""
    fit = unbounded(crjax.cox, NEVER_AT_ZERO.assign(x=1 * NEVER_AT_ZERO.t.isin([35, 37])), "x")
    assert (fit.predict("cumulative_hazard", {"x": 1}, [30]).upper > 1.5).all()
    pd.testing.assert_frame_equal(fit.predict("incidence", times=[30]), fit.predict("incidence", {"x": 0}, [30]))


def test_a_category_that_a_cause_says_nothing_of():
    """Its one subject fails of the second cause before any failure of the first."""
    fit = unbounded(crjax.cox, NEVER_AT_ZERO.assign(x=1 * (NEVER_AT_ZERO.t == 1)), "x")
    assert fit.predict("cumulative_hazard", {"x": [0, 1]}, [30]).estimate.isna().tolist() == [False, False, True, True]


def by_log_sum_exp(z):
    def loss(beta):
        return sum(logsumexp(beta * z[first:]) - beta * z[first] for first in range(len(z)))

    return minimize_scalar(loss, bounds=(0, 3), options={"xatol": 1e-9}).x


@pytest.mark.long
@pytest.mark.parametrize("model", [crjax.cox, partial(crjax.cox, ties="efron"), crjax.cox_shared_baseline])
def test_a_constant_added_to_everyone_from_one_time_on(model):
    early = PLAIN.assign(t=PLAIN.t.clip(upper=20), c=1 * (PLAIN.t <= 20))
    results = []
    for shift in (0, 70, 700):
        late = PLAIN[PLAIN.t > 20].assign(start=20, z=PLAIN.z + shift)
        fit = model(pd.concat([early, late]), WITH_ENTRY, "z", subject="id")
        path = crjax.CovariatePath({"start": [0, 20], "z": [0.5, 0.5 + shift]})
        found = fit.summary(), fit.predict("cumulative_hazard", path, [10, 30]), fit.residuals("martingale")
        results.append(found)
        for one, other in zip(found, results[0], strict=True):
            pd.testing.assert_frame_equal(one, other, rtol=1e-5)
    assert_allclose(fit.summary().estimate, by_log_sum_exp(PLAIN.z.to_numpy()), rtol=1e-6)


@pytest.mark.long_after_first
@every_model
def test_an_outlier_on_the_first_failure(model):
    table = PLAIN.assign(z=PLAIN.z.where(PLAIN.t > 1, 999))
    fit, without = (model(rows, OUTCOME, "z", variance="robust") for rows in (table, table[1:]))
    assert_allclose(fit.summary().estimate, by_log_sum_exp(table.z.to_numpy()), rtol=1e-6)
    pd.testing.assert_frame_equal(fit.summary(), without.summary(), rtol=1e-7)
    pd.testing.assert_frame_equal(*(one.predict("incidence", {"z": 0.5}, [10]) for one in (fit, without)), rtol=1e-7)


@pytest.mark.long
def test_nearly_collinear_powers_are_fitted_in_float32():
    for seed in range(20):
        random = np.random.default_rng(seed)
        age, time = random.normal(65, 10, 1000), random.exponential(size=1000)
        cause = np.where(random.random(1000) < 0.3, -1, random.integers(0, 3, 1000))
        columns = (time / np.exp(0.03 * (age - 65))).astype("f"), cause, (age[:, None] ** [1, 2, 3]).astype("f")
        exact = crjax.estimators.cox.fit(crjax.Sample.from_arrays(*columns, n_causes=2))
        with jax.enable_x64(False):
            found = crjax.estimators.cox.fit(crjax.Sample.from_arrays(*columns, n_causes=2))
        assert found.ok
        assert (np.abs(np.asarray(found.coef) - exact.coef) < 0.05 * exact.se).all()
