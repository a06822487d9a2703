"""Lives, quantiles and integrals of parametric curves, against SciPy."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq

import crjax
from crjax.core.curves.intervals import Request
from crjax.core.estimates import Variance
from crjax.core.model import Profile
from crjax.estimators import parametric
from crjax.estimators.parametric.families import BuiltIn
from crjax.estimators.parametric.summaries import log_lives
from crjax.runtime.curves import curves
from crjax.runtime.solved import Solved
from tests.estimators.parametric.laws import MIXED, chances, flat, law, laws, log_survival

PROFILE = np.array([0.5, 1])
WEIBULL = ("weibull",) * 3


def delta_method(function, estimate):
    values = flat(estimate)
    jacobian = np.array([(function(values + step) - function(values - step)) / 2e-5 for step in 1e-5 * np.eye(12)])
    # In the einsum, i and j are parameters.
    return np.sqrt(np.einsum("i...,ij,j...->...", jacobian, estimate.joint_covariance, jacobian))


@pytest.mark.long
def test_lives_and_their_limits(sample):
    def expected(values):
        each = laws(MIXED, values, PROFILE)
        return np.log([[one.args[0], one.kwds["scale"], one.median(), one.mean()] for one in each]).T

    estimate = parametric.fit(sample, family=MIXED)
    found = parametric.lives(sample, PROFILE, family=MIXED, level=0.9)
    logs = expected(flat(estimate))
    se = delta_method(expected, estimate)
    assert_allclose(found.estimate, np.exp(logs), rtol=1e-12)
    assert_allclose([found.lower, found.upper], np.exp([logs - 1.6448536 * se, logs + 1.6448536 * se]), rtol=1e-6)


def test_lives_that_are_infinite_or_unknown():
    def lives(name, level, shape, effect=0.0, z=0.0):
        values = np.array([effect, level, shape])
        return np.exp(jax.jit(log_lives)(BuiltIn((name,)), values, np.eye(3), np.array([[z]])))[:, 0, :, 0]

    for slope in (1e-7, 0.3, 50):
        rising = law("gompertz", -2, slope)
        mean = quad(rising.sf, 0, rising.isf(1e-15))[0]
        assert_allclose(lives("gompertz", -2, slope)[0], [np.nan, np.nan, rising.median(), mean], rtol=1e-8)
    assert_allclose(lives("gompertz", 0, -1)[0, 2:], [-np.log(1 - np.log(2)), np.inf])
    assert_allclose(lives("gompertz", 0, -2)[0, 2:], np.inf)
    assert_allclose(lives("loglogistic", 0, -0.1)[:, 3], [np.inf, np.nan])
    assert_allclose(lives("loglogistic", 0, 1, effect=np.inf)[0, :2], [np.e, 1])
    assert_allclose(lives("loglogistic", 0, 1, effect=np.inf, z=1.0)[0, :2], [np.e, np.nan])


def test_b_lives_are_the_delta_method_on_log_time(sample):
    surviving = np.array([0.9999, 0.9, 0.5, 1e-6])

    def expected(values):
        return np.log([one.isf(surviving) for one in laws(WEIBULL, values, PROFILE)]).T

    estimate = parametric.fit(sample, variance="robust")
    found = parametric.quantile(sample, PROFILE, surviving, kind="net_survival")
    logs = expected(flat(estimate))
    assert_allclose(found.estimate, np.exp(logs), rtol=1e-10)
    assert_allclose(np.log(found.upper) - logs, 1.959964 * delta_method(expected, estimate), rtol=1e-6)
    assert_allclose(found.lower * found.upper, found.estimate**2)


def test_an_incidence_that_never_gets_there(sample):
    values = flat(parametric.fit(sample))
    found = parametric.quantile(sample, PROFILE, [0.05, 0.33, 0.9])
    each = laws(WEIBULL, values, PROFILE)
    never = np.array([[0.05], [0.33], [0.9]]) > chances(each, np.zeros(1), np.array([100.0]))
    assert never[1].any() != never[1].all()
    assert (np.isnan([found.estimate, found.se, found.lower, found.upper]) == never).all()
    for target, cause in np.argwhere(~never):
        time = np.array([found.estimate[target, cause]])
        assert_allclose(chances(each, 0 * time, time)[0, cause], [0.05, 0.33][target], atol=1e-8)


def test_a_life_that_the_data_do_not_bound_is_nan(make, columns):
    candidates = columns["cause"].copy()
    group = columns["covariates"][:, 1]
    candidates[(group == 0) & candidates[:, 2]] = [True, False, False]
    sample = make(cause=candidates)
    for level, expected in ((0, [False, False, True]), (1, [False] * 3)):
        found = parametric.quantile(sample, [0, level], [0.9], kind="net_survival")
        assert np.isnan(found.estimate[0]).tolist() == expected
    assert_allclose(parametric.curves(sample, [0, 0], [0.1, 2, 1e9]).estimate[:, 2], 0, atol=1e-9)


@pytest.mark.parametrize(
    ("probabilities", "options", "message"),
    [([0.5], {"kind": "hazard"}, "no quantiles"), ([90], {}, "between 0 and 1"), ([0.5], {"band": True}, "no band")],
)
def test_bad_requests(sample, probabilities, options, message):
    with pytest.raises(crjax.DataError, match=message):
        parametric.quantile(sample, PROFILE, probabilities, **options)


@pytest.mark.long
def test_integrals_and_curves_given_survival(sample):
    each = laws(WEIBULL, flat(parametric.fit(sample)), PROFILE)
    times = np.array([0.1, 0.4, 1.5, 200])
    solved = Solved.of(parametric.build(sample), sample)

    def ours(kind, given):
        request = Request(Variance(), kind=kind, given=given)
        return curves(solved, request, times, Profile(PROFILE[None]), with_se=False)["estimate"]

    for given in (0.0, 0.2):
        ends = np.maximum(times, given)
        surviving = np.exp(log_survival(each, given))
        integral = partial(chances, each, np.full(4, given), ends)
        lost = integral(lambda u, ends=ends: (ends - u)[:, None]) / surviving
        assert_allclose(ours("incidence", given), integral() / surviving, atol=1e-8)
        assert_allclose(ours("time_lost", given), lost, rtol=1e-6, atol=1e-12)
        assert_allclose(ours("restricted_mean", given)[:, 0], ends - given - lost.sum(axis=1), rtol=1e-7, atol=1e-12)
        assert_allclose(ours("net_survival", given).T, [one.sf(ends) / one.sf(given) for one in each], rtol=1e-9)


@pytest.mark.long
def test_jit_vmap_and_grad_in_float32(sample, columns):
    single = {name: column.astype("f4" if column.dtype == float else bool) for name, column in columns.items()}

    def results(z):
        traced = crjax.Sample.from_arrays(**single, n_causes=3)
        system = parametric.quantile(traced, z, [0.9], kind="survival").estimate[0, 0]
        return jax.numpy.stack([system, parametric.lives(traced, z).estimate[3, 2]])

    def expected(z):
        each = laws(WEIBULL, flat(parametric.fit(sample)), z)
        return np.array([brentq(lambda t: log_survival(each, t) - np.log(0.9), 1e-9, 9, xtol=1e-15), each[2].mean()])

    profiles = np.array([PROFILE, -PROFILE], "f4")
    with jax.enable_x64(False):
        traced = jax.jit(jax.vmap(jax.jacrev(lambda z: (results(z),) * 2, has_aux=True))).trace(profiles)
        jacobian, values = map(np.asarray, traced.lower().compile()(profiles))
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert_allclose(values, [expected(z) for z in profiles], rtol=1e-4)
    steps = 1e-5 * np.eye(2)
    assert_allclose(jacobian[0].T, [(expected(PROFILE + h) - expected(PROFILE - h)) / 2e-5 for h in steps], rtol=2e-3)
