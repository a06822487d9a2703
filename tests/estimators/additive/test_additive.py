"""The additive model against literal transcriptions of the papers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.estimators import additive
from tests import cohorts, reference
from tests.cohorts import PROFILE, TIMES, sample

STARTS, PATH = np.array([0, 0.32, 0.5]), np.array([[0.3, 1], [0.9, 1], [0.1, 0]])


def path(t):
    return PATH[(STARTS[1:] < t).sum()]


@pytest.mark.parametrize("method", ["cc", "wmc", "ipw", "dr", "masked"])
def test_coefficients_and_influence(method):
    data = cohorts.rich("sets" if method == "masked" else "unknown")

    def literal(data):
        return reference.additive(data, *reference.attribution(data, method)).ravel()

    estimate = additive.fit(sample(data), method=method)
    influence = reference.influence(literal, data)
    assert estimate.ok
    assert_allclose(estimate.coef.ravel(), literal(data), rtol=1e-9)
    sums = reference.unit_sums(influence, data)
    assert_allclose(estimate.covariance, sums.T @ sums, rtol=1e-6, atol=1e-9)
    ours = additive.influence(sample(data), method=method)
    assert_allclose(ours[: len(influence)], influence, atol=1e-8)
    assert not ours[len(influence) :].any()


def test_dr_variance_is_lu_and_liangs_formula():
    data = cohorts.simple(m=2)
    time = data["time"]
    Z = data["covariates"]
    X = reference.working_design(data)
    failed = data["cause"].any(axis=1)
    known = data["cause"].sum(axis=1) == 1
    first = data["cause"][:, 0] & known
    pi = reference.multinomial(X, np.column_stack([failed & ~known, known]), 1)[:, 1]
    h = reference.multinomial(X, np.column_stack([known & ~first, first]), 1)[:, 1]
    J = failed * (known / pi * first - (known - pi) / pi * h)
    A, deviation = reference.additive_parts(data, None, 1)
    beta = np.linalg.solve(A, J @ deviation)

    phi = J[:, None] * deviation
    for start, stop in reference.intervals(data, 0):
        y = time >= stop
        centred = Z - Z[y].mean(axis=0)
        phi -= (y * (J[time == stop].sum() / y.sum() + centred @ beta * (stop - start)))[:, None] * centred
    for derivative, variance, residual in [
        (known * (1 - pi) / pi * (first - h), failed * pi * (1 - pi), failed * (known - pi)),
        (failed * (known - pi) / pi * h * (1 - h), known * h * (1 - h), known * (first - h)),
    ]:
        B = (deviation.T * derivative) @ X
        information = (X.T * variance) @ X
        phi -= (residual[:, None] * X) @ np.linalg.solve(information, B.T)

    estimate = additive.fit(sample(data), method="dr")
    assert_allclose(estimate.coef[0], beta, rtol=1e-9)
    assert_allclose(estimate.covariance[:2, :2], np.linalg.solve(A, phi.T) @ np.linalg.solve(A, phi.T).T, rtol=1e-8)


def test_wmc_and_t_optimal_are_bordes_formulas():
    data = cohorts.simple()
    _, beta, covariance = reference.bordes_groups(data)
    assert_allclose(additive.fit(sample(data), method="wmc").covariance, covariance[:6, :6], rtol=1e-9)
    H = reference.gls_weights(covariance, 3)
    estimate = additive.fit(sample(data), method="t_optimal")
    assert estimate.diagnostics["combined"]
    assert_allclose(estimate.coef.ravel(), H @ beta.ravel(), rtol=1e-9)
    assert_allclose(estimate.covariance, H @ covariance @ H.T, rtol=1e-8)


def test_t_optimal_gives_wmc_when_a_group_is_small():
    data = cohorts.simple(hide=None)
    data["cause"][np.flatnonzero(data["cause"].any(axis=1))[:9]] = True
    guarded, plain = (additive.fit(sample(data), method=method) for method in ("t_optimal", "wmc"))
    assert not guarded.diagnostics["combined"]
    assert_allclose(guarded.coef, plain.coef, rtol=1e-12)
    assert_allclose(guarded.covariance, plain.covariance, rtol=1e-12)
    assert np.abs(additive.fit(sample(data), method="t_optimal", guard=False).coef - plain.coef).max() > 1e-3


@pytest.mark.long
@pytest.mark.parametrize("method", ["ipw", "dr"])
def test_curves_along_a_covariate_path(method):
    data = cohorts.rich()

    def literal(data):
        J, r = reference.attribution(data, method)
        beta = reference.additive(data, J, r)
        steps = reference.increments(data, J, r, beta, path, [*TIMES, *STARTS], 7, proportional=False)
        return np.hstack(list(reference.curves(steps, TIMES, product=True).values()))

    kinds = ["cumulative_hazard", "incidence", "survival", "net_survival"]
    options = {"starts": STARTS, "stratum": 7, "method": method, "monotone": False}
    ours = [additive.curves(sample(data), PATH, TIMES, kind=kind, **options) for kind in kinds]
    assert_allclose(np.hstack([curves.estimate for curves in ours]), literal(data), atol=1e-10)
    assert_allclose(np.hstack([curves.se for curves in ours]), reference.robust_se(literal, data), atol=1e-8)
    assert_allclose(ours[1].estimate.sum(axis=1) + ours[2].estimate[:, 0], 1, rtol=1e-14)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("rich", [False, True])
def test_t_optimal_curves_are_gls_at_the_profile(rich):
    data = cohorts.rich(m=2) if rich else cohorts.simple(m=2)
    if rich:
        data["strata"] = np.where(data["subject"] % 6, 7, 3)
    stratum = 7 if rich else 0
    fixed = reference.gls_weights(reference.bordes_groups(data)[2], 2)
    failures = data["time"][data["cause"].any(axis=1) & (reference.strata_of(data) == stratum)]
    times = np.sort(failures)[[3, -30, -20, -8]]

    def by_group(data):
        shares, beta, _ = reference.bordes_groups(data)
        optimal = (fixed @ beta.ravel()).reshape(2, 2)
        beta = np.vstack([optimal, optimal.sum(axis=0)])
        steps = reference.increments(data, shares, 1, beta, lambda _: PROFILE, times, stratum, proportional=False)
        return reference.curves(steps, times, product=True)["cumulative_hazard"]

    sums = reference.unit_sums(reference.influence(by_group, data), data)
    values = by_group(data)
    options = {"kind": "cumulative_hazard", "method": "t_optimal", "monotone": False, "stratum": stratum or None}
    ours = additive.curves(sample(data), PROFILE, times, **options)
    for place in range(4):
        covariance = sums[:, place].T @ sums[:, place]
        H = reference.gls_weights(covariance, 2) if place else np.eye(2, 3)  # the first rests on too few failures
        assert_allclose(ours.estimate[place], H @ values[place], rtol=1e-7)
        assert_allclose(ours.se[place] ** 2, np.diag(H @ covariance @ H.T), rtol=1e-6)


def test_no_drift_while_nobody_is_at_risk():
    data = cohorts.rich()
    late = data["subject"] % 2 == 0
    data["time"], data["entry"] = (data[name] + 50 + 10 * late for name in ("time", "entry"))
    options = {"starts": STARTS, "stratum": 7, "method": "dr", "monotone": False, "kind": "cumulative_hazard"}
    values = additive.curves(sample(data), PATH, [10, 50, 56, 60], **options).estimate
    assert not values[:2].any()
    assert_allclose(values[2], values[3], rtol=1e-14)


@pytest.mark.parametrize("fault", ["constant", "collinear"])
def test_a_useless_covariate_is_a_status(fault):
    data = cohorts.simple()
    data["covariates"][:, 1] = 0.1 if fault == "constant" else 3 - 7 * data["covariates"][:, 0]
    estimate = additive.fit(sample(data), method="dr")
    assert estimate.status == crjax.Status.SINGULAR
    assert estimate.diagnostics["aliased"].tolist() == [False, True]
    assert np.isnan(estimate.coef).all()


@pytest.mark.slow
def test_wild_extrapolation_stays_finite_and_spoils_no_earlier_time():
    wild = crjax.Sample.from_arrays([1, 2, 3, 4, 5, 1e5], [1, 1, 2, 1, 2, 0], [0, 0, 1, 0, 1, 1], n_causes=2)
    late, early = (additive.curves(wild, [2], [2, last], method="cc") for last in (1e5, 3))
    assert np.isfinite([late.estimate, late.se, late.lower, late.upper]).all()
    assert_allclose(late.se[0], early.se[0], rtol=1e-14)
