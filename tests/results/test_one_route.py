"""The correction where few are at risk, the jackknife and the bootstrap reach every result, whatever the model."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax

CODES = crjax.Outcome("t", "c", causes=[1, 2])
OUTCOME = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
TWENTY = pd.DataFrame({"t": np.arange(1, 21), "c": 1, "z": 0.0})


def corrected_influence(at_risk):
    """The influence of 20 subjects (rows), failing in turn, on each Nelson–Aalen jump (columns), times Y/(Y − 1)."""
    subject, jump = np.arange(20)[:, None], np.arange(len(at_risk))
    return ((subject == jump) - (subject >= jump) / at_risk) / (at_risk - 1)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("model", "options", "newdata"),
    [
        (crjax.nonparametric, {"method": "t_optimal"}, None),
        (crjax.cox, {"formula": "1"}, crjax.Marginal()),
        (crjax.cox_shared_effect, {"formula": "1", "method": "gls"}, None),
        (crjax.kernel, {"formula": "z", "method": "ipw", "bandwidth": {"z": 100}}, {"z": 0}),
    ],
)
def test_few_at_risk_in_a_cumulative_hazard(model, options, newdata):
    table = TWENTY.assign(z=1e-9 * np.cos(np.arange(20)))
    fit = model(table, crjax.Outcome("t", "c", censored=()), **options)
    expected = np.linalg.norm(corrected_influence(np.arange(20, 2, -1)).sum(axis=1))
    assert_allclose(fit.predict("cumulative_hazard", newdata, [18]).se[0], expected, rtol=1e-8)
    assert "fewer than 30 are at risk" in str(fit)


@pytest.mark.slow
def test_few_at_risk_in_a_smoothed_hazard_and_a_subdistribution():
    at_risk = np.arange(20, 0, -1)
    smoothed = crjax.nonparametric(TWENTY, CODES).predict("hazard", times=[10], bandwidth=5)
    kernel = 0.75 * np.maximum(1 - ((TWENTY.t[:19] - 10) / 5) ** 2, 0) / 5
    assert_allclose(smoothed.estimate[0], kernel @ (1 / at_risk[:19]))
    assert_allclose(smoothed.se[0], np.linalg.norm(corrected_influence(at_risk[:19]) @ kernel))

    incidence = crjax.fine_gray(TWENTY, crjax.Outcome("t", "c", censored=()), "1").predict("incidence", times=[18])
    expected = np.linalg.norm(corrected_influence(at_risk[:18]).sum(axis=1)) * np.exp(-(1 / at_risk[:18]).sum())
    assert_allclose(incidence.se[0], expected)


def test_a_family_does_not_claim_that_correction():
    fit = crjax.parametric(TWENTY, crjax.Outcome("t", "c", censored=()), family="exponential")
    assert "few_at_risk" not in fit.diagnostics
    assert "at risk." not in str(fit)


@pytest.fixture(scope="module")
def trial():
    return crjax.demo_table(n=400).assign(site=np.arange(400) % 12)


@pytest.mark.slow
def test_the_working_models_jackknife(trial):
    def fitted(table, **options):
        return crjax.additive(table, OUTCOME, "treated + age", **options).working_models()

    whole = fitted(trial, cluster="site", variance="jackknife")
    refits = np.array([fitted(trial[trial.site != site], variance="robust").estimate for site in range(12)])
    assert_allclose(whole.se, np.linalg.norm(refits - whole.estimate.to_numpy(), axis=0), rtol=1e-5)


def resamples(table, count):
    """The tables whose weights are the bootstrap's for the seed 0, from the first rows of the padded sample."""
    with jax.enable_x64(True):
        keys = (jax.random.fold_in(jax.random.key(0), index) for index in range(count))
        return [table.assign(w=np.asarray(jax.random.exponential(key, (len(table),)))) for key in keys]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Some failures had little chance")
def test_the_bootstrap_reaches_the_working_models_and_the_tests(trial):
    fit = crjax.additive(trial, OUTCOME, "treated + age", variance="bootstrap", resamples=12)
    refits = [
        crjax.additive(one, OUTCOME, "treated + age", weights="w", variance="robust") for one in resamples(trial, 12)
    ]
    expected = np.std([one.working_models().estimate for one in refits], axis=0, ddof=1)
    assert_allclose(fit.working_models().se, expected, rtol=1e-6)

    def difference(fit):
        curves = fit.predict("time_lost", times=[5], monotone=False, intervals=False)
        return np.diff(curves.estimate.to_numpy().reshape(2, -1), axis=0)[0]

    options = {"by": "treated", "method": "wmc"}
    arms = crjax.nonparametric(trial, OUTCOME, variance="bootstrap", resamples=12, **options)
    each = [
        crjax.nonparametric(one, OUTCOME, weights="w", variance="robust", **options) for one in resamples(trial, 12)
    ]
    sizes = np.array([one.groupby("treated").w.sum() for one in [trial.assign(w=1), *resamples(trial, 12)]])
    scores = np.array([difference(one) for one in [arms, *each]]) * (sizes.prod(axis=1) / sizes.sum(axis=1))[:, None]
    assert_allclose(arms.test_groups(until=5).statistic, scores[0] ** 2 / scores[1:].var(axis=0, ddof=1), rtol=1e-6)


@pytest.mark.long
def test_a_bootstrapped_trend_test_is_close_to_the_sandwichs():
    table = crjax.demo_table(n=2000)
    robust, resampled = (
        crjax.additive(table, OUTCOME, "treated", variance=kind).test_time_trend() for kind in ("robust", "bootstrap")
    )
    assert not np.allclose(resampled.statistic, robust.statistic, rtol=1e-3)
    assert_allclose(resampled.statistic, robust.statistic, rtol=4 * np.sqrt(2 / 500))
