"""Parametric curves against adaptive quadrature and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec

import crjax
from crjax.estimators import parametric

TIMES = np.array([0, 1e-6, 0.05, 0.4, 1.5, 30])
PROFILE = np.array([0.5, 1])


def fitted(sample, family="weibull"):
    estimate = parametric.fit(sample, family=family)
    return np.concatenate([np.ravel(estimate.coef), estimate.ancillary])


def incidence(hazards, values, z, start, end):
    """The chance of each cause in (start, end] for a survivor at `start`, integrated over log time; and survival."""

    def at(time):
        hazard, total = (x[0] for x in hazards("weibull", values, [time], z[None]))
        return hazard, np.exp(hazards("weibull", values, [start], z[None])[1].sum() - total.sum())

    def density(log_time):
        hazard, survival = at(np.exp(log_time))
        return hazard * survival * np.exp(log_time)

    limits = np.log([max(start, 1e-200), max(end, 1e-200)])
    return quad_vec(density, *limits, epsabs=1e-13, epsrel=1e-12, points=[-20, -5, 0])[0], at(end)[1]


@pytest.mark.parametrize("power", [1, 3, 0.2])
def test_incidence_is_accurate_for_any_shape(power, make, columns, hazards):
    # A power of time divides the shapes, here to about 0.2 and up to about 8.
    sample = make(time=columns["time"] ** power, entry=columns["entry"] ** power)
    values = fitted(sample)
    times = TIMES**power
    assert np.exp(values[9]) * power < 1
    expected = [incidence(hazards, values, PROFILE, 0, time)[0] for time in times]
    curves = parametric.curves(sample, PROFILE, times)
    assert_allclose(curves.estimate, expected, atol=1e-8)
    survival = parametric.curves(sample, PROFILE, times, kind="survival").estimate
    assert_allclose(curves.estimate.sum(axis=1) + survival[:, 0], 1, atol=1e-13)


def test_other_times_change_no_value(sample):
    alone = parametric.curves(sample, PROFILE, np.full(6, 0.4))
    among = parametric.curves(sample, PROFILE, [1e300, 0.39999, 0, 0.4, 7, 0.1])
    assert_allclose(among.estimate[3], alone.estimate[0], rtol=1e-14)
    assert_allclose(among.se[3], alone.se[0], rtol=1e-12)
    assert_allclose(among.estimate[0].sum(), 1)


def test_standard_errors_are_the_delta_method_on_the_sandwich(sample, hazards):
    values = fitted(sample)
    covariance = parametric.fit(sample, variance="robust").joint_covariance

    def at(values):
        return incidence(hazards, values, PROFILE, 0, 0.4)[0]

    jacobian = np.array([(at(values + step) - at(values - step)) / 2e-4 for step in 1e-4 * np.eye(12)])
    curves = parametric.curves(sample, PROFILE, TIMES)
    assert_allclose(curves.se[3], np.sqrt(np.diagonal(jacobian.T @ covariance @ jacobian)), rtol=1e-5)
    assert (curves.lower[1:] < curves.estimate[1:]).all()
    assert (curves.estimate[1:] < curves.upper[1:]).all()
    assert not curves.upper[0].any()


@pytest.mark.long
def test_hazards_are_exact(sample, hazards):
    hazard, total = hazards("gompertz", fitted(sample, "gompertz"), TIMES / 10, PROFILE[None])
    for kind, expected in (("hazard", hazard), ("net_survival", np.exp(-total))):
        curves = parametric.curves(sample, PROFILE, TIMES / 10, family="gompertz", kind=kind)
        assert_allclose(curves.estimate, expected, rtol=1e-10)


def test_a_covariate_path(sample, hazards):
    values = fitted(sample)
    later = np.array([-1.0, 0])
    first, survival = incidence(hazards, values, PROFILE, 0, 0.05)
    expected = [first + survival * incidence(hazards, values, later, 0.05, time)[0] for time in (0.05, 0.4, 30)]
    curves = parametric.curves(sample, [PROFILE, later], [0.05, 0.4, 30], starts=[0, 0.05])
    assert_allclose(curves.estimate, expected, atol=1e-8)


@pytest.mark.slow
def test_a_negative_hazard_is_levelled_unless_the_raw_curve_is_asked_for(sample, hazards):
    far = np.array([-30.0, 0])
    total = hazards("linear", fitted(sample, "linear"), [0.01], far[None])[1][0]
    assert total[0] < 0
    for monotone, expected in ((False, total), (True, np.maximum(total, 0))):
        curves = parametric.curves(sample, far, [0.01], family="linear", kind="cumulative_hazard", monotone=monotone)
        assert_allclose(curves.estimate[0], expected, rtol=1e-10)


def test_derivatives_in_time_and_in_the_profile(sample, hazards):
    def first_cause(time, z):
        return parametric.curves(sample, z, time[None]).estimate[0, 0]

    in_time, in_z = jax.jit(jax.grad(first_cause, (0, 1)))(jnp.array(0.4), PROFILE)
    values = fitted(sample)
    hazard, total = hazards("weibull", values, [0.4], PROFILE[None])
    assert_allclose(in_time, hazard[0, 0] * np.exp(-total.sum()), rtol=1e-6)
    up, down = (incidence(hazards, values, PROFILE + np.array([step, 0]), 0, 0.4)[0][0] for step in (1e-4, -1e-4))
    assert_allclose(in_z[0], (up - down) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"kind": "hazard", "bandwidth": 1.0}, "hazard is exact"), ({"monotone": "isotonic"}, "no jumps")],
)
def test_options_without_a_meaning_are_refused(sample, options, message):
    with pytest.raises(crjax.DataError, match=message):
        parametric.curves(sample, PROFILE, TIMES, **options)
