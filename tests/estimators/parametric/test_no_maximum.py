"""Likelihoods with no maximum. What the data determine is kept, and nothing comes from where the solver stopped."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq

import crjax
from crjax import CrjaxWarning, Status
from crjax.estimators import parametric
from tests.estimators.parametric.laws import flat

PUMPS = np.array([2, 3, 5, 7, 8, 11, 13, 16, 20, 24.0])
SHAPED = ["weibull", "lognormal", "loglogistic", "gompertz"]
LIMITS = ["se", "lower", "upper"]


def sample_of(time, cause, covariates=None, **more):
    return crjax.Sample.from_arrays(np.array(time, float), cause, covariates, n_causes=2, **more)


def weibull(failures, censored=()):
    """The shape and scale, from the profile score."""
    last = max([*failures, *censored])
    every = np.append(failures, censored) / last

    def score(shape):
        return 1 / shape + np.log(every[: len(failures)]).mean() - every**shape @ np.log(every) / (every**shape).sum()

    shape = brentq(score, 0.1, 5000)
    return shape, last * ((every**shape).sum() / len(failures)) ** (1 / shape)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("family", [*SHAPED, ["gompertz", "loglogistic"]])
def test_one_last_failure_costs_the_other_cause_nothing(family):
    time = [*PUMPS, 30]
    own = family if isinstance(family, str) else family[0]
    alone = parametric.fit(crjax.Sample.from_arrays(time, [1] * 10 + [0], n_causes=1), family=own)
    for causes in ([1] * 10 + [2], [1] * 8 + [-1, 1, 2]):
        found = parametric.fit(sample_of(time, causes), family=family)
        kept = np.isfinite(flat(found))
        assert found.status == Status.INFINITE_COEFFICIENT
        assert found.diagnostics["no_maximum"].tolist() == [False, True]
        assert np.isinf(flat(found)).sum() == 1
        assert np.isnan(found.diagnostics["aic"])
        assert_allclose(flat(found)[kept], flat(alone), rtol=1e-8)
        assert_allclose(found.joint_covariance[kept][:, kept], alone.joint_covariance, rtol=1e-7)


@pytest.mark.long_after_first
@pytest.mark.parametrize("family", SHAPED)
def test_tied_failures_and_a_cause_that_never_occurs(family):
    tied = parametric.fit(sample_of([2] * 4, [1, 2, 1, 2]), family=family)
    assert tied.diagnostics["no_maximum"].all()
    assert not np.isfinite(flat(tied)).any()
    assert parametric.fit(sample_of([2] * 4 + [3], [1, 2, 1, 2, 0]), family=family).ok

    absent = parametric.fit(sample_of([*PUMPS, 30], [1] * 10 + [0]), family=family)
    alone = parametric.fit(crjax.Sample.from_arrays([*PUMPS, 30], [1] * 10 + [0], n_causes=1), family=family)
    assert_allclose(flat(absent)[::2], flat(alone), rtol=1e-8)
    assert_allclose(flat(absent)[1::2], [np.inf if "log" in family else -np.inf, np.nan])
    assert not absent.diagnostics["no_maximum"].any()


def test_a_very_large_shape_is_still_finite():
    valves = np.array([1000, 1001, 1002.0])
    found = parametric.fit(sample_of([*PUMPS, *valves], [1] * 10 + [2] * 3))
    assert found.ok
    assert_allclose(np.exp(found.ancillary[3]), weibull(valves)[0], rtol=1e-6)


@pytest.mark.slow
def test_a_very_steep_gompertz_hazard_is_still_finite():
    valves = np.array([1000, 1001, 1002.0])
    found = parametric.fit(sample_of([*PUMPS, *valves], [1] * 10 + [2] * 3), family="gompertz")
    assert found.ok
    assert_allclose(found.ancillary[3], 1 / stats.gumbel_l.fit(valves)[1], rtol=1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:There are fewer known failures")
@pytest.mark.parametrize("variance", ["auto", "robust", "jackknife", "bootstrap"])
def test_the_pump_keeps_its_lives_and_curves(variance):
    table = pd.DataFrame({"t": [*PUMPS, 30], "c": ["pump"] * 10 + ["valve"]})
    options = {"variance": variance} | ({"resamples": 20} if variance == "bootstrap" else {})
    with pytest.warns(CrjaxWarning, match="no maximum for the cause 'valve'.*other causes' results are kept"):
        fit = crjax.parametric(table, crjax.Outcome("t", "c", censored=()), **options)
    alone = crjax.parametric(table, crjax.Outcome("t", "c", censored="valve"), **options)
    lives = fit.lives()
    columns = ["estimate", *LIMITS]
    assert_allclose(lives.estimate[:2], weibull(PUMPS, [30]))
    assert_allclose(lives[columns][:4], alone.lives()[columns], rtol=1e-4)
    assert lives[columns][4:].isna().all(axis=None)

    # A curve's jackknife is linear in the solver's coordinates, which measure from the mean of all failure times.
    same = columns if variance in ("robust", "bootstrap") else ["estimate"]
    for kind, times in (("net_survival", [10, 40]), ("hazard", [10, 40]), ("incidence", [10, 29])):
        found = fit.predict(kind, times=times)
        assert_allclose(found[same][:2], alone.predict(kind, times=times)[same], rtol=1e-6)
        assert (found.lower[:2] < found.estimate[:2]).all()
        assert found[LIMITS][2:].isna().all(axis=None)
    assert fit.predict("survival", times=[40])[columns].isna().all(axis=None)
    assert "14.6" in str(fit)


@pytest.mark.long
def test_failures_found_only_at_the_last_inspection():
    table = pd.DataFrame({"t": 1000, "c": [1, 0], "after": [500, np.nan], "n": [12, 88]})
    with pytest.warns(CrjaxWarning, match="likelihood has no maximum for the cause '1'"):
        fit = crjax.parametric(table, crjax.Outcome("t", "c", after="after"), counts="n")
    assert not np.isfinite(fit.summary()[["estimate", *LIMITS]]).any(axis=None)
    curves = fit.predict("incidence", times=[300, 700, 990, 1200])
    assert curves.estimate[2:].isna().all()
    for found in (curves, fit.quantile("net_survival", [0.99, 0.5]), fit.lives()):
        assert found[LIMITS].isna().all(axis=None)


@pytest.mark.long
@pytest.mark.parametrize("family", SHAPED[1:])
def test_no_family_has_a_maximum_if_failures_are_found_only_at_the_last_inspection(family):
    for counts in ([12, 88], [13, 87], [30, 70]):
        sample = crjax.Sample.from_arrays([1000, 1000], [1, 0], after=[500, np.nan], counts=counts, n_causes=1)
        found = parametric.fit(sample, family=family)
        assert not found.ok
        assert found.diagnostics["no_maximum"].all()
        assert not np.isfinite(flat(found)).any()


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("family", SHAPED)
def test_a_cause_found_at_only_one_of_two_inspections_has_no_maximum_whatever_the_counts(family):
    """Two causes have four parameters for the four cells of failures. A finite fit gives every cell some chance.

    So the likelihood reaches the multinomial's maximum if no cell is empty, and only tends to it if one is.
    """
    fit = jax.jit(lambda sample: parametric.fit(sample, family=family))
    rng = np.random.default_rng(0)
    for _ in range(8):
        first = rng.uniform(200, 900)
        counts = rng.integers(1, [20, 20, 60, 20, 200])
        cells = [first, first, 1000, 1000, 1000], [1, 2, 1, 2, 0]
        after = [0, 0, first, first, np.nan]
        full = fit(sample_of(*cells, after=after, counts=counts))
        assert full.ok
        assert_allclose(full.diagnostics["log_likelihood"], counts @ np.log(counts / counts.sum()), rtol=1e-9)
        found = fit(sample_of(*cells, after=after, counts=counts * [0, 1, 1, 1, 1]))
        assert not found.ok
        assert found.diagnostics["no_maximum"][0]
        assert not np.isfinite(flat(found)[::2]).any()


@pytest.mark.long
def test_failures_found_only_at_the_first_inspection_have_a_shape_of_zero():
    found = parametric.fit(sample_of([500, 500, 1000], [1, 2, 0], after=[0, 0, np.nan], counts=[12, 3, 88]))
    assert_allclose(found.ancillary, [np.nan, np.nan, -np.inf, -np.inf])


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("family", ["weibull", "lognormal", "exponential"])
def test_a_category_of_one_leaves_the_other_its_lives_whichever_is_the_reference(family):
    time = np.arange(1.0, 21)
    outcome = crjax.Outcome("t", "c")
    sigma, _, median = stats.lognorm.fit(time, floc=0)
    expected = {"weibull": weibull(time), "lognormal": (sigma, median), "exponential": (1, 10.5)}[family]
    found = []
    for usual in (0, 1):
        table = pd.DataFrame({"t": [*time, 1], "c": [1] * 20 + [0], "r": [usual] * 20 + [1 - usual]})
        with pytest.warns(CrjaxWarning, match="runs to infinity.*'r'"):
            fit = crjax.parametric(table, outcome, "r", family=family, variance="model")
        assert np.isinf(fit.summary().estimate.iloc[[0, -1]]).tolist() == [bool(usual), True]
        lives = fit.lives({"r": [usual, 1 - usual]})
        assert_allclose(lives.estimate[:2], expected, rtol=1e-8)
        assert lives.estimate[5:].isna().all()
        found.append(lives.se[:4])
    assert_allclose(*found, rtol=1e-5)
    alone = crjax.parametric(table[:20], outcome, family=family, variance="model")
    assert_allclose(found[0], alone.lives().se[:4], rtol=1e-5)


@pytest.mark.long
def test_a_risk_that_tends_to_zero_has_no_limits_and_no_ratio():
    table = pd.DataFrame({"t": np.arange(1.0, 41), "x": [0, 1] * 20, "c": [2, 1, 0, 2, 0, 1, 2, 0] * 5})
    with pytest.warns(CrjaxWarning, match="runs to infinity"):
        fit = crjax.parametric(table, crjax.Outcome("t", "c"), "x", variance="robust")
    for as_profile in (dict, crjax.Marginal):
        never, sometimes = (as_profile({"x": x}) for x in (0, 1))
        for kind in ("incidence", "cumulative_hazard"):
            found = fit.predict(kind, never, [30])
            assert found.estimate[0] == 0
            assert found[LIMITS].isna().to_numpy().tolist() == [[True] * 3, [False] * 3]
        assert fit.contrast("incidence", sometimes, never, [30], scale="ratio").estimate.isna().tolist() == [
            True,
            False,
        ]
    assert np.isnan(fit.predict("cumulative_hazard", {"x": 1.5}, [30]).estimate[0])


@pytest.mark.slow
def test_negative_shares_of_one_cause_cost_the_other_nothing():
    class Overdone(crjax.estimators.Attribution):
        """The first failure has shares of 3 and −2, which reward a second hazard that starts ever later."""

        def shares(self, sample, state, parameters):
            events = sample.candidates + (sample.time == 1e-4)[:, None] * np.array([2.0, -2.0])
            return crjax.estimators.Shares(events, np.ones(len(sample.time)))

    found = parametric.fit(sample_of([1e-4, *PUMPS, 21, 22, 23], [1] * 11 + [2] * 3), method=Overdone())
    assert found.diagnostics["no_maximum"].tolist() == [False, True]
    failures, every = np.array([1e-4] * 3 + [*PUMPS]), np.array([1e-4, *PUMPS, 21, 22, 23])
    rate, shape = np.exp(found.ancillary[::2])
    score = [
        13 - rate * (every**shape).sum(),
        13 / shape + np.log(failures).sum() - rate * every**shape @ np.log(every),
    ]
    assert_allclose(score, 0, atol=1e-7)


@pytest.mark.slow
def test_nearly_collinear_terms_are_not_infinite_in_float32():
    rng = np.random.default_rng(0)
    for _ in range(60):
        age = rng.normal(65, 10, 1000)
        time = rng.weibull(1.5, 1000) * np.exp(-0.02 * (age - 65))
        powers = age[:, None] ** [1, 2, 3]
        with jax.enable_x64(False):
            sample = crjax.Sample.from_arrays(
                time.astype("f4"), rng.integers(0, 3, 1000), powers.astype("f4"), n_causes=2
            )
            assert parametric.fit(sample).ok
