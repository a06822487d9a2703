"""Fine–Gray against a literal transcription."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.estimators import cox, fine_gray
from tests import cohorts, reference, reference_trials
from tests.cohorts import OUTCOME, PROFILE, TIMES


def clustered(hide="unknown"):
    data = cohorts.simple(hide=hide)
    random = np.random.default_rng(2)
    return data | {
        "strata": random.choice([3, 7], 150),
        "weights": random.uniform(0.5, 2, 150),
        "cluster": np.arange(150) % 8,
    }


def transcribed(method, data):
    J, r = reference.attribution(data, method)
    beta = reference_trials.fine_gray(data, J, r, r if method == "cc" else 1)
    return beta, reference_trials.fine_gray_incidence(data, J, r, beta, PROFILE, TIMES, 7)


@pytest.mark.long_after_first
@pytest.mark.parametrize("method", ["dr", "ipw", "cc", "masked"])
def test_coefficients(method):
    data = clustered("sets" if method == "masked" else "unknown")
    assert_allclose(fine_gray.fit(cohorts.sample(data), method=method).coef, transcribed(method, data)[0], rtol=1e-7)


@pytest.mark.slow
def test_curves_and_standard_errors():
    data = clustered()
    fit = fine_gray.fit(cohorts.sample(data), method="dr")
    curves = fine_gray.curves(cohorts.sample(data), PROFILE, TIMES, method="dr", stratum=7, monotone=False)
    assert_allclose(curves.estimate, transcribed("dr", data)[1], rtol=1e-7)

    def moved(cluster, by):
        return np.append(
            *transcribed("dr", data | {"weights": data["weights"] * (1 + by * (data["cluster"] == cluster))})
        )

    influence = np.array([(moved(cluster, 1e-4) - moved(cluster, -1e-4)) / 2e-4 for cluster in range(8)])
    assert_allclose(np.append(fit.se, curves.se), np.sqrt((influence**2).sum(axis=0)), rtol=1e-5)


def test_with_one_cause_it_is_cox():
    data = cohorts.simple(hide=None)
    data["cause"][:, 1:] = False
    ours, plain = (module.fit(cohorts.sample(data), method="cc") for module in (fine_gray, cox))
    assert_allclose([ours.coef[0], ours.se[0]], [plain.coef[0], plain.se[0]], rtol=1e-9)


@pytest.mark.slow
def test_under_jit_and_vmap():
    each = [cohorts.simple(seed=seed) for seed in (1, 2)]
    fit = partial(fine_gray.fit, method="cc")
    together = jax.jit(jax.vmap(fit))(crjax.stack(cohorts.sample(data, 150) for data in each))
    assert_allclose(together.se, [fit(cohorts.sample(data)).se for data in each], rtol=1e-8)


@pytest.mark.long
def test_a_competing_failure_stays_at_risk_in_later_periods():
    data = cohorts.simple(hide="sets") | {"strata": np.arange(150) % 2}
    x, arm = data["covariates"].T
    table = cohorts.frame(data).assign(site=data["strata"])
    fit = crjax.fine_gray(table, OUTCOME, "x + arm:period", periods=[0.25, 0.7], strata="site", variance="robust")

    def covariates(t):
        return np.column_stack([x, arm[:, None] * (np.arange(3) == np.searchsorted([0.25, 0.7], t))])

    expected = reference_trials.fine_gray(data, *reference.attribution(data, "masked"), covariates=covariates)
    assert_allclose(fit.summary().estimate, expected.ravel(), rtol=1e-7)
    whole, cut = (
        crjax.fine_gray(table, OUTCOME, "x + arm", strata="site", variance="robust", periods=p)
        for p in (None, [0.25, 0.7])
    )
    profile = {"x": 0.3, "arm": 1, "site": 1}
    for result in (
        lambda fit: fit.summary(),
        lambda fit: fit.predict("incidence", profile, [0.5, 1]),
        lambda fit: fit.residuals("martingale"),
    ):
        pd.testing.assert_frame_equal(result(whole), result(cut), rtol=1e-7)
    assert_allclose(whole.residuals("martingale").sum(), 0, atol=1e-9)


def test_what_it_cannot_do_and_incidences_past_one():
    table = cohorts.frame(cohorts.simple(hide=None))
    fit = crjax.fine_gray(table, OUTCOME, "x + arm", variance="robust")
    with pytest.warns(crjax.CrjaxWarning, match="add up past 1.* row 1"):
        fit.predict("incidence", {"x": [0.5, 9], "arm": [0, 1]}, [1], intervals=False)
    with pytest.raises(crjax.DataError, match="no 'survival'"):
        fit.predict("survival")
    with pytest.raises(crjax.DataError, match="no curves given survival"):
        fit.predict("incidence", given=1)
    halves = pd.concat(
        [table.assign(start=0, t=(table.t + 1) / 2, c="0", x=0.0), table.assign(start=(table.t + 1) / 2, t=table.t + 1)]
    )
    for periods in (None, [1.5]):
        with pytest.raises(crjax.DataError, match="change over a subject's"):
            crjax.fine_gray(
                halves.reset_index(),
                crjax.Outcome("t", "c", censored="0", entry="start"),
                "x",
                subject="index",
                periods=periods,
            )
