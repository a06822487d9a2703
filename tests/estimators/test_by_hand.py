"""Seven unsorted rows, with a failure at time 0, a three-way tie and an unknown cause, worked out as formulas.

    time   0   2   2   2        3   5   6
    cause  1   1   2   (none)   ?   2   (none)
    z      1   1   0   1        0   1   0

At risk: 7 at time 0 (Z̄ = 4/7), 6 on (0, 2] (Z̄ = 1/2), 3 on (2, 3] (Z̄ = 1/3), 2 on (3, 5] (Z̄ = 1/2), then 1.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.estimators import additive, cox_shared_effect, nonparametric

TIME = [3, 2, 6, 0, 2, 5, 2]
CAUSE = [-1, 2, 0, 1, 0, 2, 1]
Z = [0, 0, 0, 1, 1, 1, 1]
A = 2 * 6 / 4 + 1 * 3 * 2 / 9 + 2 * 2 / 4  # Σ width × at risk × Z̄(1 − Z̄)
SCORES = np.array([3 / 7 + 1 / 2, -1 / 2 + 1 / 2])  # Σ (Z − Z̄) over each cause's known failures
UNKNOWN = -1 / 3


def constant(sample):
    return jnp.ones((len(sample.time), 1))


@pytest.fixture
def sample():
    return crjax.Sample.from_arrays(TIME, CAUSE, Z, n_causes=2)


def test_wmc(sample):
    alpha = 4 / 5
    estimate = additive.fit(sample, method="wmc")
    beta = SCORES / alpha / A
    theta = np.array([9 / 49 + 1 / 4, 1 / 4 + 1 / 4])
    assert_allclose(estimate.coef[:, 0], beta, atol=1e-14)
    expected = np.diag(theta / (alpha * A) ** 2) - (1 - alpha) / alpha * np.outer(beta, beta) / 5
    assert_allclose(estimate.covariance, expected, atol=1e-14)


def test_complete_cases(sample):
    # Without the unknown row: Z̄ = 2/3 at 0, 3/5 of 5 on (0, 2], and 1/2 of 2 on (2, 5].
    expected = np.array([1 / 3 + 2 / 5, -3 / 5 + 1 / 2]) / (2 * 5 * 6 / 25 + 3 * 2 / 4)
    assert_allclose(additive.fit(sample, method="cc").coef[:, 0], expected, rtol=1e-13)


def test_ipw_with_a_constant_model(sample):
    # Known failures weigh 5/4: Z̄ = 19/28 at 0, 14/23 of 23/4 on (0, 2], and 5/9 of 9/4 on (2, 5].
    scores = 5 / 4 * np.array([9 / 28 + 9 / 23, -14 / 23 + 4 / 9])
    expected = scores / (2 * 23 / 4 * 14 / 23 * 9 / 23 + 3 * 9 / 4 * 5 / 9 * 4 / 9)
    assert_allclose(additive.fit(sample, method="ipw", missing_model=constant).coef[:, 0], expected, rtol=1e-12)


def test_dr_with_constant_models(sample):
    # π = 4/5 and h = 1/2: a known failure gives 9/8 to its cause and −1/8 to the other; the unknown one, 1/2 to each.
    expected = (9 / 8 * SCORES - 1 / 8 * SCORES[::-1] + UNKNOWN / 2) / A
    estimate = additive.fit(sample, method="dr", missing_model=constant, cause_model=constant)
    assert_allclose(estimate.coef[:, 0], expected, rtol=1e-12)


def test_cumulative_hazard_drifts_between_failures(sample):
    beta = SCORES / (4 / 5) / A
    jumps = 5 / 4 * np.array([[1 / 7, 0], [1 / 7, 0], [1 / 7 + 1 / 6, 1 / 6]])
    integral = np.array([0, 1 / 2, 2 / 2 + 2 / 3 + 1 / 2])  # of 1 − Z̄, up to 0, 1 and 4
    curves = additive.curves(sample, [1], [0, 1, 4, 6.5], kind="cumulative_hazard", method="wmc", monotone=False)
    assert_allclose(curves.estimate[:3], jumps + np.outer(integral, beta), atol=1e-14)
    assert np.isnan(curves.estimate[3]).all()


def test_incidence_uses_survival_before_the_jump():
    sample = crjax.Sample.from_arrays(TIME, CAUSE, n_causes=2)
    after_0 = 1 - 5 / 28
    after_2 = after_0 * (1 - 10 / 24)
    expected = [5 / 28 + after_0 * 5 / 24, after_0 * 5 / 24 + after_2 * 5 / 8]
    assert_allclose(nonparametric.curves(sample, None, [5.5], method="wmc").estimate[0], expected, rtol=1e-14)


def test_cox_score_with_breslow_ties(sample):
    estimate = cox_shared_effect.fit(sample, method="masked")
    r = float(np.exp(estimate.coef[0]))
    means = np.array([4 * r / (4 * r + 3), r / (r + 1), r / (r + 1), r / (r + 2), r / (r + 1)])
    assert means.sum() == pytest.approx(3, abs=1e-12)  # three of the five failures have z = 1
    assert estimate.se[0] == pytest.approx((means * (1 - means)).sum() ** -0.5, rel=1e-8)
