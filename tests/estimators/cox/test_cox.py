"""The three Cox models, against statsmodels and literal transcriptions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from statsmodels.duration.hazard_regression import PHReg

import crjax
from crjax.estimators import cox, cox_shared_baseline, cox_shared_effect
from tests import cohorts, reference
from tests.cohorts import DIAGNOSTIC, KNOWN, PROFILE, TIMES, sample
from tests.estimators.additive.test_additive import PATH, STARTS, path

MASKINGS = {"symmetric": {}, "known": {"known": KNOWN}, "diagnostic": {"diagnostic": DIAGNOSTIC}}


def masking(kind):
    return getattr(crjax.Masking, kind)(*map(cohorts.as_table, MASKINGS[kind].values()))


@pytest.fixture(params=["plain", "strata and entry"])
def complete(request):
    data = cohorts.simple(hide=None)
    if request.param == "plain":
        return data
    # statsmodels counts a row as at risk at its entry time, so keep entries off the failure times.
    data = cohorts.rich(None)
    return {name: data[name] for name in ("time", "cause", "covariates", "strata")} | {"entry": data["entry"] + 1e-3}


def peer(data, status, covariates=None, repeat=1):
    """The Cox fit of statsmodels to the same data, which may be stacked `repeat` times."""
    columns = {name: np.tile(data[name], repeat) for name in ("entry", "strata") if name in data}
    covariates = data["covariates"] if covariates is None else covariates
    return PHReg(np.tile(data["time"], repeat), covariates, status=status, ties="breslow", **columns).fit(tol=1e-12)


def test_cox_agrees_with_statsmodels(complete):
    ours = cox.fit(sample(complete), method="cc", variance="model")
    for j, status in enumerate(complete["cause"].T):
        theirs = peer(complete, status)
        assert_allclose(ours.coef[j], theirs.params, rtol=1e-7)
        assert_allclose(ours.se[j], theirs.bse, rtol=1e-7)


def test_model_1_agrees_with_statsmodels(complete):
    ours = cox_shared_effect.fit(sample(complete), method="masked")
    theirs = peer(complete, complete["cause"].any(axis=1))
    assert_allclose(ours.coef, theirs.params, rtol=1e-7)
    assert_allclose(ours.covariance, theirs.cov_params(), rtol=1e-7)


def test_model_2_is_a_cox_fit_on_stacked_data(complete):
    n = len(complete["time"])
    stacked = np.hstack([np.kron(np.eye(3), complete["covariates"]), np.kron(np.eye(3), np.ones((n, 1)))[:, 1:]])
    ours = cox_shared_baseline.fit(sample(complete))
    theirs = peer(complete, complete["cause"].T.ravel(), stacked, 3)
    assert_allclose(np.append(ours.coef, ours.ancillary), theirs.params, rtol=1e-7)
    assert_allclose(ours.joint_covariance, theirs.cov_params(), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("case", ["ipw", "dr", "known", "diagnostic", "shared"])
def test_coefficients_and_curves_along_a_path(case):
    method = case if case in ("ipw", "dr") else "masked"
    data = cohorts.rich("sets" if method == "masked" else "unknown")
    module = cox_shared_effect if case == "shared" else cox
    options = {"method": method, "masking": masking(case) if case in MASKINGS else None}

    def literal(data):
        J, r = reference.attribution(data, method, **MASKINGS.get(case, {}))
        beta = reference.cox(data, data["cause"].any(axis=1)[:, None] if case == "shared" else J, r)
        steps = reference.increments(data, J, r, beta, path, TIMES, 3, proportional=True)
        return np.append(beta, reference.curves(steps, TIMES, product=False)["incidence"])

    estimate = module.fit(sample(data), **options)
    curves = module.curves(sample(data), PATH, TIMES, starts=STARTS, stratum=3, monotone=False, **options)
    assert_allclose(np.append(estimate.coef, curves.estimate), literal(data), atol=1e-9)
    assert_allclose(np.append(estimate.se, curves.se), reference.robust_se(literal, data), rtol=1e-5, atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("kind", MASKINGS)
def test_model_2_maximises_the_papers_likelihood(kind):
    data = cohorts.rich("sets")
    Z = data["covariates"]
    failed = data["cause"].any(axis=1)
    risk = np.array([reference.at_risk(data, t, s) for t, s in zip(data["time"], data["strata"], strict=True)])[failed]
    X = np.column_stack([Z, np.ones(len(Z))])
    in_stratum = (data["strata"] == 3)[failed]

    def literal(data):
        sets, P, _ = reference.masking_matrix(data, **MASKINGS[kind])
        w = data["weights"]
        rows = (data["cause"][failed, None] == sets).all(axis=2) @ P

        def relative(theta, X):
            return np.exp(X @ np.column_stack([theta[:6].reshape(3, 2), [0, *theta[6:]]]).T)

        def score(theta):
            e = relative(theta, X)
            shares = rows * e[failed] / (rows * e[failed]).sum(axis=1)[:, None]
            expected = (w[failed] / (risk @ (w * e.sum(axis=1))) @ risk * w)[:, None] * e
            gradient = (w[failed, None] * shares).T @ X[failed] - expected.T @ X
            return np.append(gradient[:, :2], gradient[1:, 2])

        theta = root(score, np.zeros(8), tol=1e-13).x
        jumps = in_stratum * w[failed] / (risk @ (w * relative(theta, X).sum(axis=1)))
        baseline = (data["time"][failed] <= TIMES[:, None]) @ jumps
        return np.append(theta, np.outer(baseline, relative(theta, np.append(PROFILE, 1))))

    estimate = cox_shared_baseline.fit(sample(data), masking=masking(kind))
    curves = cox_shared_baseline.curves(
        sample(data), PROFILE, TIMES, kind="cumulative_hazard", stratum=3, masking=masking(kind)
    )
    assert_allclose(
        np.concatenate([estimate.coef.ravel(), estimate.ancillary, curves.estimate.ravel()]), literal(data), atol=1e-9
    )
    se = np.append(np.sqrt(np.diag(estimate.joint_covariance)), curves.se)
    assert_allclose(se, reference.robust_se(literal, data), rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_gls_baseline_is_equations_11_and_13():
    data = cohorts.simple(hide="sets")
    time = data["time"]
    Z = data["covariates"]
    times = np.array([0.3, 0.5, 0.7, 1.0])
    width = 0.28
    estimate = cox_shared_effect.fit(sample(data), method="gls")
    sets, P, _ = reference.masking_matrix(data)
    reports = (data["cause"][:, None] == sets).all(axis=2)
    risk = (time >= time[:, None]) * np.exp(Z @ np.asarray(estimate.coef))
    S0 = risk.sum(axis=1)
    S1 = risk @ Z

    def gls(values, covariance):
        seen = np.diag(covariance) > 0
        weighted = np.linalg.solve(covariance[seen][:, seen], P[seen]).T
        return np.linalg.solve(weighted @ P[seen], weighted @ values[seen])

    options = {"method": "gls", "monotone": False}
    cumulative = cox_shared_effect.curves(sample(data), [0, 0], times, kind="cumulative_hazard", **options)
    smoothed = cox_shared_effect.curves(sample(data), [0, 0], times, kind="hazard", bandwidth=width, **options)
    for place, t in enumerate(times):
        dN = reports * (time <= t)[:, None]
        jacobian = dN.T @ (S1 / S0[:, None] ** 2)
        covariance = np.diag(S0**-2 @ dN) + jacobian @ np.asarray(estimate.covariance) @ jacobian.T
        assert_allclose(cumulative.estimate[place], gls(1 / S0 @ dN, covariance), rtol=1e-7)
        kernel = 0.75 * np.maximum(1 - ((t - time) / width) ** 2, 0) / width / S0
        assert_allclose(smoothed.estimate[place], gls(kernel @ reports, np.diag(kernel**2 @ reports)), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("module", [cox, cox_shared_baseline])
@pytest.mark.parametrize("level", [0, 1])
def test_an_infinite_coefficient_leaves_the_other_causes_alone(module, level):
    data = cohorts.simple(hide=None)
    data["cause"][data["covariates"][:, 1] == level, 2] = False
    options = {"method": "cc", "variance": "model"} if module is cox else {}
    estimate = module.fit(sample(data), **options)
    assert estimate.status == crjax.Status.INFINITE_COEFFICIENT
    assert estimate.coef[2, 1] == (-np.inf if level else np.inf)
    assert np.isfinite(estimate.coef).sum() == np.isfinite(estimate.se).sum() == 5
    if module is cox:
        assert_allclose(estimate.coef[0], peer(data, data["cause"][:, 0]).params, rtol=1e-7)
        assert_allclose(estimate.se[0], peer(data, data["cause"][:, 0]).bse, rtol=1e-7)
    curves = module.curves(sample(data), [0.3, level], TIMES, **options)
    assert np.isfinite(curves.se).all()
    assert_allclose(curves.estimate[:, 2], 0, atol=1e-9)


def test_a_covariate_that_orders_the_failures_is_infinite():
    data = cohorts.simple(hide=None)
    data["time"] += np.arange(150) * 1e-4
    data["covariates"][:, 0] = -data["time"]
    estimate = cox.fit(sample(data), method="cc", variance="model")
    assert estimate.status == crjax.Status.INFINITE_COEFFICIENT
    assert (estimate.coef[:, 0] == np.inf).all()


def test_a_cause_that_never_occurs_has_no_coefficients():
    data = cohorts.simple(hide=None)
    data["cause"][:, 1] = False
    estimate = cox.fit(sample(data), method="cc", variance="model")
    assert not estimate.ok
    assert np.isfinite(estimate.coef).tolist() == [[True, True], [False, False], [True, True]]


@pytest.mark.slow
def test_model_based_standard_errors_have_derivatives():
    data = cohorts.simple(hide=None)

    @jax.jit
    def se(power):
        return cox.fit(
            sample(data | {"covariates": (1 + data["covariates"]) ** power}), method="cc", variance="model"
        ).se[0, 0]

    assert_allclose(jax.jit(jax.grad(se))(1.5), (se(1.5 + 1e-5) - se(1.5 - 1e-5)) / 2e-5, rtol=1e-6)


def test_a_term_that_one_cause_says_nothing_about():
    for seed in range(5):
        data = cohorts.simple(seed=seed, hide=None)
        data["cause"][data["time"] <= 0.5, 2] = False
        data["cause"][(data["time"] > 0.5) & data["cause"][:, 0]] = [False, False, True]
        exposed = data["covariates"][:, 1] == 1  # the exposed have all left before the third cause first occurs
        data["cause"][exposed & (data["time"] > 0.5)], data["time"][exposed] = (
            False,
            data["time"][exposed].clip(max=0.5),
        )
        estimate = cox.fit(sample(data), method="cc", variance="model")
        assert np.isnan(estimate.coef).tolist() == [[False, False], [False, False], [False, True]]
        alone = peer(data, data["cause"][:, 2], data["covariates"][:, :1])
        assert_allclose([estimate.coef[2, 0], estimate.se[2, 0]], [alone.params[0], alone.bse[0]], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("module", [cox, cox_shared_baseline])
def test_late_rows_of_vast_relative_risk_do_not_swamp_early_risk_sets(module):
    data = cohorts.rich(None)
    data = cohorts.split(data, np.flatnonzero((data["entry"] < 0.5) & (data["time"] > 0.5)), np.full(175, 0.5))
    data["cause"] = data["cause"].any(axis=1, keepdims=True)
    plain = module.fit(sample(data))
    # The same shift for everyone at risk leaves the partial likelihood unchanged.
    data["covariates"][:, 1] += (data["entry"] >= 0.5) * 40 / float(plain.coef[0, 1])
    shifted = module.fit(sample(data))
    assert shifted.ok
    assert_allclose([shifted.coef, shifted.se], [plain.coef, plain.se], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("module", [cox, cox_shared_baseline])
def test_a_cause_with_no_share_under_a_known_masking_has_no_effects(module):
    data = cohorts.simple(hide="sets")
    data["cause"][data["cause"][:, 2] & ~data["cause"].all(axis=1)] = [False, True, False]
    estimate = module.fit(sample(data), masking=masking("known"))
    assert np.isfinite(estimate.coef).all(axis=1).tolist() == [True, True, False]
