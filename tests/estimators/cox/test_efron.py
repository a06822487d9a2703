"""Efron's ties against a literal transcription."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.estimators import cox, cox_shared_effect
from crjax.estimators.cox.efron import _mean_log, jump_factor
from tests import cohorts, reference, reference_trials
from tests.cohorts import PROFILE, TIMES


def test_the_series_for_many_ties():
    tied, share = np.meshgrid([1.0, 2, 8, 9, 10, 50, 100_000], [-0.3, 0, 1e-9, 0.009, 0.02, 0.5, 1])
    terms = [1 - s * np.arange(d) / d for s, d in zip(share.ravel(), tied.ravel(), strict=True)]
    assert_allclose(jax.jit(_mean_log)(share, tied).ravel(), [np.log(each).mean() for each in terms], atol=1e-12)
    assert_allclose(jax.jit(jump_factor)(share, tied).ravel(), [(1 / each).mean() for each in terms], rtol=1e-10)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("method", "make"), [("dr", cohorts.rich), ("ipw", cohorts.simple)])
def test_coefficients(method, make):
    data = make()
    expected = reference_trials.efron(data, *reference.attribution(data, method))
    assert_allclose(cox.fit(cohorts.sample(data), method=method, ties="efron").coef, expected, rtol=1e-7)


@pytest.mark.long
def test_the_baseline_with_counts_and_its_standard_errors():
    data = cohorts.simple(hide=None)
    data["counts"] = 1.0 + 9 * (np.arange(150) % 7 == 0)
    long = cohorts.take(
        {name: data[name] for name in ("time", "cause", "covariates")},
        np.repeat(np.arange(150), data["counts"].astype(int)),
    )

    def hazard(long):
        shares = long["cause"][:, :1] * 1.0
        beta = reference_trials.efron(long, shares, 1)[0]
        terms = reference_trials.efron_terms(long, shares[:, 0], 1, beta)
        return sum((t <= TIMES) * total * (1 / sums).mean() for t, total, sums, _ in terms) * np.exp(PROFILE @ beta)

    options = {"kind": "cumulative_hazard", "method": "cc", "ties": "efron"}
    assert_allclose(cox.curves(cohorts.sample(data), PROFILE, TIMES, **options).estimate[:, 0], hazard(long), rtol=1e-8)
    long["cluster"] = np.arange(len(long["time"])) % 6
    perturbed = [
        [hazard(long | {"weights": 1 + by * (long["cluster"] == c)}) for by in (1e-4, -1e-4)] for c in range(6)
    ]
    expected = np.sqrt((np.diff(perturbed, axis=1)[:, 0] ** 2).sum(axis=0)) / 2e-4
    assert_allclose(cox.curves(cohorts.sample(long, 400), PROFILE, TIMES, **options).se[:, 0], expected, rtol=1e-5)


@pytest.mark.long
def test_a_shared_effect_and_the_residuals():
    data = cohorts.simple(hide="sets")
    expected = reference_trials.efron(data, data["cause"].any(axis=1, keepdims=True) * 1.0, 1)[0]
    assert_allclose(cox_shared_effect.fit(cohorts.sample(data), ties="efron").coef, expected, rtol=1e-8)
    table = cohorts.frame(data)
    for model in (crjax.cox, crjax.cox_shared_effect):
        fit = model(table, cohorts.OUTCOME, "x + arm", ties="efron", variance="robust")
        residuals = fit.residuals("martingale").sum(axis=1)
        assert_allclose([residuals.sum(), residuals @ table.x, *fit.residuals("schoenfeld").sum()], 0, atol=1e-8)
        assert "Ties are Efron's" in str(fit)


def test_other_ties_are_refused():
    with pytest.raises(crjax.DataError, match="'breslow' or 'efron', not 'exact'"):
        cox.fit(cohorts.sample(cohorts.simple()), ties="exact")
